"""The reader of PEtab's models, on one whose solution is known, and the calibration suite's tables."""

# ruff: noqa: E402 - the comparisons are imported only where their extra is installed

import csv
import shutil

import numpy as np
import pytest
from scipy.stats import lognorm, norm

for extra in ("cocoex", "libsbml", "matplotlib", "roadrunner", "threadpoolctl"):
    pytest.importorskip(extra)

from comparisons import command
from comparisons.plan import Size
from comparisons.problems import petab
from comparisons.problems.formulas import Formula
from comparisons.report.runs import Runs
from comparisons.store import Store
from comparisons.suites import calibration


def exact(x):
    """The decay chain's negative log-likelihood, from its solution in closed form."""
    (k1, k2, scale, sigma), value = 10 ** x[[0, 1, 3, 4]], 0.0
    with (petab.DECAY_CHAIN / "measurementData.tsv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            time, measured = float(row["time"]), float(row["measurement"])
            first = {"low": 2, "high": x[2]}[row["simulationConditionId"]] / 2
            a = first * np.exp(-k1 * time)
            b = first * k1 / (k2 - k1) * (np.exp(-k1 * time) - np.exp(-k2 * time))
            if row["observableId"] == "product":
                value -= norm.logpdf(measured, scale * b + 0.2, sigma)
            else:
                value -= lognorm.logpdf(measured, 0.05 * np.log(10), scale=a + b)
    return value


def changed(folder, file, old, new):
    shutil.copytree(petab.DECAY_CHAIN, folder, dirs_exist_ok=True)
    text = (folder / file).read_text(encoding="utf-8")
    assert old in text
    (folder / file).write_text(text.replace(old, new), encoding="utf-8")
    return petab.Calibration(folder)


def test_the_likelihood_is_the_exact_one_and_the_residuals_add_up_to_it():
    model = petab.load(petab.DECAY_CHAIN)
    assert model.bounds.tolist() == [[-3, 3], [-3, 3], [1, 20], [-2, 2], [-3, 1]]
    points = model.nominal + np.random.default_rng(0).uniform(-0.25, 0.25, (5, 5))
    values, residuals = zip(*map(model.evaluate, points), strict=True)
    assert values == pytest.approx([exact(x) for x in points], rel=1e-5)
    assert np.ptp(np.square(residuals).sum(axis=1) / 2 - values) < 1e-9
    assert model.evaluate(points[0])[0] == values[0]


def test_a_failed_simulation_is_a_failed_evaluation_and_leaves_no_trace(tmp_path):
    model = changed(tmp_path, "parameters.tsv", "k2\tlog10", "k2\tlin")
    before = model.evaluate(model.nominal)[0]
    value, residuals = model.evaluate(np.array([0, -1e4, 8, 0, 0]))
    assert value == np.inf
    assert residuals.shape == (24,)
    assert not np.isfinite(residuals).all()
    assert model.evaluate(model.nominal)[0] == before < np.inf


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a ** 2 + b - 1 - a", -4),
        ("a * b * a / (a * b) + (a * b) ^ 2", 38),
        ("log(exp(a)) + log10(1000) + sqrt(8 * a) + pow(a, b) + abs(a - b)", 18),
    ],
)
def test_formulas(text, value):
    assert Formula.parse(text).evaluate({"a": np.full(2, 2.0), "b": 3.0}) == pytest.approx([value] * 2)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("observables.tsv", "log10", "logit", "observableTransformation logit"),
        ("observables.tsv", "observableTransformation", "noiseDistribution", "noiseDistribution"),
        ("observables.tsv", "total", "sin(total)", "with sin"),
        ("observables.tsv", "total", "totl", "uses totl"),
        ("observables.tsv", "total", "total +", "no formula"),
        ("measurementData.tsv", "noiseParameters", "preequilibrationConditionId", "preequilibration"),
        ("measurementData.tsv", "\t6\t", "\tinf\t", "steady state"),
        ("experimentalCondition.tsv", "high_dose", "hi_dose", "hi_dose is neither"),
        ("experimentalCondition.tsv", "\tdose", "\tcell", "cell is neither"),
    ],
)
def test_what_is_not_read_is_refused_by_name(tmp_path, file, old, new, message):
    with pytest.raises(ValueError, match=message):
        changed(tmp_path, file, old, new)


def test_without_the_folder_the_runs_are_left_out_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv(petab.FOLDER_VARIABLE, raising=False)
    arguments = ["calibration", "--only", "peers", "--out", str(tmp_path), "--no-plots"]
    command.main(arguments)
    assert "30 runs are left out: they need --petab DIR" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        command.main([*arguments, "--petab", str(tmp_path)])
    assert "it lacks Armistead" in capsys.readouterr().err


def test_a_win_needs_the_margin(tmp_path):
    block, store = calibration.blocks(Size.QUICK)[0], Store(tmp_path)
    pairs = [(-2, 0), (0, 0.6), (3, np.inf), (0, 0.4), (0.4, 0), (1.2, 0.6), *[(5, 5)] * 4]
    for job, end in zip(block.jobs(), np.ravel(pairs).tolist(), strict=True):
        store.add(job, {"excess": end}, "")
    table = calibration.tables({block.name: Runs(block, store)})["calibration-residuals"]
    assert [row[2:] for row in table.rows] == [["1.40", "4 of 10", "–"], ["1.60", "5 of 10", "3 : 1"]]
