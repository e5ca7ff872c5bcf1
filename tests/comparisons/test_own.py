"""The head-to-head on a user's own function."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

from comparisons import own
from comparisons.objective import read_bounds
from comparisons.suites.head_to_head import SOLVERS

for extra in own.NEEDED:
    pytest.importorskip(extra)

MODEL = """
import numpy as np
from scipy.optimize import Bounds

PAIRS, BOX, calls = [(-1, 1), (0, 2)], Bounds([-1, 0], [1, 2]), []

def loss(x):
    calls.append(x.copy())
    return np.sum((x - 0.5) ** 2) - 7

def tiny(x):
    return 2.0**-60 * (loss(x) + 7)

def as_people_write_it(x):
    value = loss(x)
    if x[0] < -0.5:
        return np.nan
    x[:] = 99
    return np.array([value])

def late(x):
    return loss(x) if len(calls) < 12 * 40 + 20 else {}["mesh"]

def interrupted(x):
    if len(calls) == 100:
        raise KeyboardInterrupt
    return loss(x)

def vector(x): return x
def nothing(x): pass
def failing(x): return np.nan
def bottomless(x): return -np.inf
def needs_data(x, data): return 0
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "own_model.py").write_text(MODEL)
    (tmp_path / "own_broken.py").write_text("open('data.csv')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def command(name, *more, bounds="own_model:PAIRS"):
        own.main([name, "--bounds", bounds, "--budget", "40", "--seeds", "2", *more])

    yield command
    sys.modules.pop("own_model", None)


def stored_runs():
    with open("head-to-head/runs.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def table():
    with open("head-to-head/report.md", encoding="utf-8") as file:
        rows = [line.strip("| \n").replace("*", "").split(" | ") for line in file if line.startswith("|")]
    return {name: list(map(float, cells)) for name, *cells in rows[2:]}


@pytest.mark.parametrize("name", ["loss", "as_people_write_it"])
def test_the_table_holds_what_each_solver_found_within_the_box_and_the_budget(run, name, capsys):
    run(f"own_model:{name}")
    runs, rows, calls = stored_runs(), table(), np.array(sys.modules["own_model"].calls)
    assert list(rows) == [solver.name for solver in SOLVERS]
    assert len(calls) == sum(int(each["evaluations"]) for each in runs) <= len(SOLVERS) * 2 * 40
    assert ((calls >= [-1, 0]) & (calls <= [1, 2])).all()
    for solver, (_, median, best, worst) in rows.items():
        found = [float(each["value"] or np.inf) for each in runs if each["solver"] == solver]
        assert [median, best, worst] == pytest.approx([np.median(found), min(found), max(found)])
    for each in (each for each in runs if each["x"]):
        assert float(each["value"]) == np.sum((np.array(json.loads(each["x"])) - 0.5) ** 2) - 7
    assert rows["auto"][0] < rows["GA"][0]
    assert "24/24" in capsys.readouterr().err


def test_tiny_values_do_not_all_tie(run):
    run("own_model:tiny")
    assert table()["auto"][0] < table()["GA"][0]


def test_it_runs_from_the_users_folder_on_several_processes(run, tmp_path, monkeypatch):
    run("own_model:loss")
    alone = table()
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    words = [
        "own_model:loss",
        "--bounds",
        "own_model:BOX",
        "--budget",
        "40",
        "--seeds",
        "2",
        "--jobs",
        "2",
        "--out",
        "there/now",
    ]
    subprocess.run([sys.executable, "-m", "comparisons.own", *words], check=True, capture_output=True)
    monkeypatch.chdir(tmp_path / "there")
    (tmp_path / "there" / "now").rename("head-to-head")
    assert table() == alone
    assert (tmp_path / "there/head-to-head/head-to-head.png").read_bytes().startswith(b"\x89PNG")


def test_an_error_is_named_and_the_finished_seeds_are_reported(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("own_model:late")
    assert "own_model:late raised KeyError: 'mesh' (" in (message := capsys.readouterr().err)
    assert "own_model.py, line" in message
    assert all(best == worst for _, _, best, worst in table().values())


def test_an_interruption_keeps_the_finished_runs_and_no_earlier_report(run, tmp_path):
    run("own_model:loss")
    sys.modules["own_model"].calls.clear()
    with pytest.raises(SystemExit, match="130"):
        run("own_model:interrupted")
    assert [each["solver"] for each in stored_runs()] == ["auto", "hypercube"]
    assert [path.name for path in (tmp_path / "head-to-head").iterdir()] == ["runs.csv"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("own_modle:loss", "No module named 'own_modle'"),
        ("own_model:lost", "has no attribute 'lost'"),
        ("own_model", "is a module, not a function"),
        ("own_model.py:loss", "names a file"),
        ("own_broken:loss", "FileNotFoundError"),
        ("own_model:vector", "must return one real number"),
        ("own_model:nothing", "returned None"),
        ("own_model:failing", "NaN or infinity at every point"),
        ("own_model:bottomless", "has no minimum"),
        ("own_model:needs_data", "missing 1 required positional argument: 'data'"),
    ],
)
def test_a_bad_objective_is_named(run, name, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(name)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bounds", "more", "message"),
    [
        ("[(-5, 5)] * 3", [], "give --dimension"),
        ("[(0, 1), (0, 1, 2)]", [], "must be (lower, upper) pairs"),
        ("[0, 1, 2]", [], "must be (lower, upper) pairs"),
        ("[]", [], "must be (lower, upper) pairs"),
        ("own_model:loss", [], "must be (lower, upper) pairs"),
        ("[(0, 1), (5, -5)]", [], "variable 1 has the bounds (5, -5)"),
        ("[(0, None)]", [], "need a finite"),
        ("[(0, 1), (0, 1)]", ["--dimension", "3"], "has 2 pairs, but --dimension is 3"),
        ("(0, 1)", ["--budget", "0"], "at least 1"),
    ],
)
def test_bad_bounds_are_named(run, bounds, more, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("own_model:loss", *more, bounds=bounds)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("text", ["(-1, 2)", "-1,2", " [(-1, 2.0)]", "[[-1, 2], [-1, 2], [-1e0, 2]]"])
def test_one_pair_serves_every_variable(text):
    assert read_bounds(text, 3).tolist() == [[-1, 2]] * 3
