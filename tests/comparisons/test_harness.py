"""The harness is fair: it counts for itself, restarts, reports crashes, and keeps results."""

# ruff: noqa: E402 - the comparisons are imported only where their extra is installed

import math
from dataclasses import replace

import numpy as np
import pytest

for extra in ("cma", "cocoex", "fcmaes", "matplotlib", "minionpy", "nevergrad", "pymoo", "threadpoolctl"):
    pytest.importorskip(extra)

from comparisons import runner
from comparisons.cases import Case
from comparisons.measures import quality, scalar_time, spend
from comparisons.meter import Meter, Stop
from comparisons.plan import Block
from comparisons.problems import textbook
from comparisons.problems.constrained import CONSTRAINED
from comparisons.report.runs import Runs, changes
from comparisons.report.tables import summary
from comparisons.solvers import (
    ADAPTIVE_DES,
    COBYQA,
    DE,
    DE_100,
    FCMAES_DE,
    LBFGSB,
    LQ_CMA,
    NGOPT,
    PEERS,
    RANDOM,
    Solver,
    ours,
)
from comparisons.store import Store

CASES = [Case("textbook", "rastrigin", 3, seed, 150, ("shifted",)) for seed in range(3)]


@pytest.mark.parametrize(
    "peer", [*PEERS, *ADAPTIVE_DES, LQ_CMA, COBYQA, DE_100, FCMAES_DE], ids=lambda peer: peer.name
)
def test_a_peer_gets_exactly_the_budget(peer):
    problem, seen = CASES[0].problem(), []

    def function(x):
        seen.append(problem(x))
        return seen[-1]

    budget = 40 if peer is NGOPT else 150
    meter = Meter(replace(problem, function=function, vectorized=False), budget)
    assert spend(peer, meter, 0) == {}
    assert len(seen) == meter.used == budget
    assert meter.error() == min(seen)


@pytest.mark.parametrize("peer", [peer for peer in PEERS if peer is not NGOPT], ids=lambda peer: peer.name)
def test_the_seed_decides_a_peers_run(peer):
    first, again = (quality(CASES[0], peer) for _ in range(2))
    assert first["hits"] == again["hits"]


def test_a_peer_that_stops_is_restarted_from_elsewhere():
    seeds = []
    quality(CASES[0], Solver("brief", lambda meter, seed: (seeds.append(seed), meter(np.zeros(3)))))
    assert len(set(seeds)) == 150


def test_a_batch_is_cut_at_the_budget_and_counted_in_order():
    meter = Meter(textbook("sphere", 1), 3)
    with pytest.raises(Stop):
        meter.batch(np.array([[2.0, 1.0, 3.0, 0.0]]))
    assert (meter.used, meter.progress) == (3, [(1, 4.0), (2, 1.0)])


def test_a_target_ends_the_run_at_the_point_that_reached_it():
    meter = Meter(textbook("sphere", 1), 100, target=1e-8)
    with pytest.raises(Stop):
        meter.batch(np.array([[2.0, 0.0, 3.0]]))
    assert (meter.used, meter.left) == (2, 0)


def test_invalid_points_cost_an_evaluation_and_earn_nothing():
    problem = replace(textbook("sphere", 1), bounds=np.array([[1.0, 5.0]]), integrality=np.array([True]))
    meter = Meter(problem, 10)
    for x in (0.0, 1.5, 3.0):
        meter(np.array([x]))
    assert meter.progress == [(3, 9.0)]


def test_noise_is_judged_by_the_truth_at_the_best_looking_point():
    clean = textbook("sphere", 1)
    meter = Meter(replace(clean, function=lambda x: -x[0], truth=clean.function), 10)
    for x in (1.0, 2.0, 0.0):
        meter(np.array([x]))
    assert meter.error() == 4


def test_a_constrained_point_counts_once_and_only_if_feasible():
    meter = Meter(CONSTRAINED["g11"], 10)
    for y in (0.3, 0.2):  # the equality y = x² is missed on each side
        meter.constraints(np.array([0.5, y]))
    assert (meter.used, meter.error()) == (2, math.inf)
    meter.constraints(np.array([0.0, 5e-5]))
    meter(np.array([0.0, 5e-5]))
    assert (meter.used, meter.error()) == (3, pytest.approx(0.2499))


def crash(meter, seed):
    meter(np.ones(3))
    raise ZeroDivisionError("its own fault")


def run(blocks, folder, **choices):
    store = Store(folder)
    jobs = runner.missing_jobs(blocks, store, **choices)
    runner.run(jobs, store, "the command", 1)
    return [job.solver.name for job in jobs]


def test_a_crash_is_reported(tmp_path):
    block = Block("b", "B", CASES, (RANDOM, Solver("frail", crash)))
    run([block], tmp_path)
    table = summary(Runs(block, Store(tmp_path))).markdown()
    assert "frail crashed** in 3 of 3 runs (`ZeroDivisionError: its own fault`)" in table


def test_an_interrupted_suite_goes_on_and_is_not_compared_until_whole(tmp_path):
    stop_at = [2]

    def interrupted(meter, seed):
        if seed in stop_at:
            raise KeyboardInterrupt
        RANDOM.run(meter, seed)

    block = Block("b", "B", CASES, (DE, Solver("late", interrupted)))
    with pytest.raises(KeyboardInterrupt):
        run([block], tmp_path)
    runs = Runs(block, Store(tmp_path))
    assert runs.solvers == [DE]
    assert "Not run: late" in runs.caption()
    stop_at.clear()
    assert run([block], tmp_path) == ["late"]


def test_only_a_changed_solver_runs_again(tmp_path):
    block = Block("b", "B", CASES[:1], (DE, LBFGSB))
    assert run([block], tmp_path, only=["de"]) == ["DE"]
    assert run([block], tmp_path) == ["L-BFGS-B"]
    assert run([block], tmp_path) == []
    assert run([block], tmp_path, only=["l-bfgs-b"], fresh=True) == ["L-BFGS-B"]
    assert run([replace(block, solvers=(replace(DE, options={"popsize": 3}), LBFGSB))], tmp_path) == ["DE"]
    stored = Store(tmp_path).file(DE)
    assert (stored["command"], stored["versions"]["numpy"]) == ("the command", np.__version__)


def test_only_the_runs_of_a_changed_kind_are_named_and_run_again(tmp_path, monkeypatch):
    def edit(code, plain):
        monkeypatch.setattr(Solver, "code", lambda solver: code if solver.method else "")
        monkeypatch.setattr(Solver, "points", lambda solver, kind: plain if kind == "plain" else "same")
        return changes({block.name: Runs(block, Store(tmp_path)) for block in blocks})

    cases = [CASES[0], replace(CASES[0], budget=400)]  # few evaluations, and plain
    blocks = [
        Block("b", "B", cases, (ours("hypercube"), DE)),
        Block("timed", "T", cases[:1], (ours("plane_search"),), scalar_time),
    ]
    edit("a", plain="a")
    assert len(run(blocks, tmp_path)) == 5
    assert edit("a", plain="on another machine") == ""
    assert edit("b", plain="a") == "Measured with an earlier version: plane_search (time and memory)."
    assert run(blocks, tmp_path) == ["plane_search"]
    assert "version: hypercube (plain); plane_search (time" in edit("c", plain="c")
    assert run(blocks, tmp_path) == ["hypercube", "plane_search"]
    assert edit("c", plain="c") == ""
    assert "hypercube" not in edit("d", plain="c")


def test_short_runs_are_made_with_a_solvers_options():
    kind, paper = "few evaluations", ours("hypercube", preset="paper")
    assert ours("hypercube").points(kind) != paper.points(kind)
    assert ours("hypercube", preset="paper", population=10_000).points(kind) == paper.points(kind)


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "de.json.gz").write_text("half a file")
    with pytest.raises(ValueError, match=r"de\.json\.gz is damaged"):
        Store(tmp_path).file(DE)
