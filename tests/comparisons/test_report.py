"""The statistics, the command, and the generated parts of the docs."""

# ruff: noqa: E402 - the comparisons are imported only where their extra is installed

import csv
import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest

for extra in (
    "cma",
    "cocoex",
    "comocma",
    "fcmaes",
    "hpo_benchmarks",
    "ioh",
    "matplotlib",
    "minionpy",
    "nevergrad",
    "optuna",
    "pymoo",
    "sklearn",
):
    pytest.importorskip(extra)

import matplotlib

from comparisons import command
from comparisons.plan import Size
from comparisons.report import coco_logs, docs, statistics
from comparisons.report.runs import Runs
from comparisons.report.tables import Table, number
from comparisons.solvers import LBFGSB
from comparisons.store import Store, slug
from comparisons.suites import SUITES, plans


def test_the_sign_test_is_scipys_and_ignores_ties():
    first, second = np.array([1] * 9 + [3, 3, 2, np.inf]), np.array([2] * 12 + [np.inf])
    assert statistics.sign_test(first, second) == (9, 2, pytest.approx(binomtest(9, 11).pvalue))
    assert statistics.sign_test(first, first) == (0, 0, 1)


def test_holms_correction():
    assert statistics.holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_the_share_of_targets_and_quartiles():
    assert statistics.share_of_targets(np.array([1e-8, 101, np.inf, 1.0])) == pytest.approx((51 + 11) / 204)
    assert statistics.quartiles([np.inf, 1, 2, 3, np.inf]) == (2, 3, np.inf)


def test_numbers():
    values = (0, 1e-8, 2.34e-5, 0.5, 12.34, 999.7, 505_000, 3e9, np.inf, np.nan)
    assert " ".join(map(number, values)) == "0 1e-8 2.3e-5 0.5 12.3 1,000 505,000 3e9 ∞ –"


def tiny(suite, folder, *more):
    command.main([suite, "--size", "tiny", "--out", str(folder), "--jobs", "1", *more])
    with (folder / suite / "runs.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


@pytest.mark.parametrize("suite", SUITES)
def test_a_tiny_suite_runs_whole(suite, tmp_path):
    if suite == "plans":
        pytest.importorskip("nevergrad.benchmark", reason="it needs torch", exc_type=ImportError)
    rows = tiny(suite, tmp_path, "--no-plots")
    assert len(rows) == sum(len(block.jobs()) for block in SUITES[suite].blocks(Size.TINY))
    assert [row for row in rows if row.get("crash")] == []
    report = (tmp_path / suite / "report.md").read_text(encoding="utf-8")
    assert f"python -m comparisons {suite} --size tiny" in report
    assert "Not run" not in report
    assert any((tmp_path / suite).glob("coco/*/auto/*.info")) == (suite == "bbob")


@pytest.mark.parametrize("suite", SUITES)
def test_no_two_solvers_of_a_suite_share_a_file(suite):
    solvers = [solver for size in Size for block in SUITES[suite].blocks(size) for solver in block.solvers]
    first = {slug(solver.name): solver for solver in solvers}
    assert [s.name for s in solvers if (s, s.options) != (other := first[slug(s.name)], other.options)] == []


def test_ranks_in_nevergrads_plans_go_by_problem_and_put_a_crash_last(tmp_path):
    block = replace(SUITES["plans"].blocks(Size.QUICK)[0], solvers=plans.QUICK[:2])
    store, crash = Store(tmp_path), {"loss": np.nan, "crash": "TypeError"}
    losses = [crash, {"loss": 5}, *({"loss": loss} for loss in (70, 70, -2, -1, 1, 9))]
    for job, record in zip(block.jobs(), losses, strict=True):
        store.add(job, record, "")
    table = plans.tables({block.name: Runs(block, store)})["plans"]
    assert table.rows == [["DE", "**1.38**"], ["TwoPointsDE", "1.62"]]
    assert "DE crashed** in 1 of 4 runs" in table.caption


def test_memory_is_measured_inside_a_worker_too(tmp_path):
    rows = tiny("large", tmp_path, "--only", "auto", "--jobs", "2", "--no-plots")
    assert [float(row["megabytes"]) > 20 for row in rows if row["megabytes"]] == [True]


def test_processes_plots_and_a_report_alone(tmp_path):
    assert tiny("constrained", tmp_path, "--report") == []
    rows = tiny("constrained", tmp_path, "--only", "DE", "--jobs", "2", "--no-plots")
    assert {row["solver"] for row in rows} == {"DE"}
    assert tiny("constrained", tmp_path, "--report") == rows
    plots = {path.name for path in (tmp_path / "constrained").glob("*.png")}
    assert plots == {f"constrained{end}.png" for end in ("", "-targets", "-convergence")} | {
        "designs-convergence.png"
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "DEE"], "names no solver"),
        (["--jobs", "0"], "at least 1"),
        (["--fresh", "--report"], "choose one"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        tiny("real", tmp_path, *arguments)
    assert message in capsys.readouterr().err


# Importing cocopp fetches its lists of archives unless it cannot, so it is denied the means.
READ_LOGS = """
import json, sys, urllib.request
def offline(*arguments): raise OSError("offline")
urllib.request.urlretrieve = urllib.request.urlopen = offline
import cocopp
sets = [data for folder in sys.argv[1:] for data in cocopp.pproc.DataSetList(folder)]
print(json.dumps({f"f{data.funcId} {data.dim}-D": list(data.detEvals([10])[0]) for data in sets}))
"""


def test_cocopp_reads_the_logs(tmp_path):
    store = Store(command.FULL_RESULTS / "bbob")
    blocks = [b for b in SUITES["bbob"].blocks(Size.FULL) if b.name in ("bbob-5-1000", "bbob-160-300")]
    expected = {}
    for runs in (Runs(replace(block, solvers=[LBFGSB]), store) for block in blocks):
        coco_logs.write(runs, tmp_path / runs.block.name)
        for row, positions in runs.rows.items():
            hits = [runs.records[LBFGSB][at]["hits"] for at in positions]
            expected[row] = [next((n for n, level in each if level <= 5), np.nan) for each in hits]
    folders = [tmp_path / block.name / "l-bfgs-b" for block in blocks]
    output = subprocess.check_output(
        [sys.executable, "-c", READ_LOGS, *folders],
        cwd=tmp_path,
        env={**os.environ, "XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()},
        text=True,
    )
    read = json.loads(output.splitlines()[-1])
    assert len(read) == 48
    for row, reached_ten in expected.items():
        np.testing.assert_array_equal(np.sort(read[row]), np.sort(reached_ten))


def test_markers_are_filled_and_checked():
    tables = {"t": Table(["a"], [["1"]], "Caption.")}
    page = docs.fill("x\n<!-- table: t -->\nold\n<!-- /table -->\ny", tables)
    assert page == "x\n<!-- table: t -->\n| a |\n| --- |\n| 1 |\n\nCaption.\n<!-- /table -->\ny"
    with pytest.raises(ValueError, match="no table is named 'u'"):
        docs.fill(page.replace(": t", ": u"), tables)
    with pytest.raises(ValueError, match="lacks its closing marker"):
        docs.fill("<!-- table: t -->\nprose\n" + page, tables)


def test_the_docs_tables_are_those_of_the_stored_results(monkeypatch):
    monkeypatch.setattr(docs, "changes", lambda results: "")  # depends on the machine and the peers
    tables, _ = docs.generated(docs.load(command.FULL_RESULTS))
    for path in docs.pages(command.CHECKOUT):
        page = re.sub(r"\n\nMeasured with an earlier version: .*", "", path.read_text(encoding="utf-8"))
        assert docs.fill(page, tables) == page, f"{path.name} is behind: run python -m comparisons docs"
