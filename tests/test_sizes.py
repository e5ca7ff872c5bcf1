"""Nothing grows with the number of evaluations, and a batch stays small in many dimensions."""

import numpy as np
import pytest
from support import BOX, CLASSES, Spy, drive, every_method, every_preset, output_of, q, snapshot, solve

import hcadapters as hc
from hcadapters.core import seen
from hcadapters.engine import pending


@every_preset
def test_batches_in_ten_thousand_dimensions_come_in_pieces(method, preset):
    """Without bounds, the defaults begin with a gradient, which whole would be 800 MB."""
    spy = []

    def sphere(columns):
        spy.append(columns.nbytes)
        return np.einsum("ij,ij->j", columns, columns)

    bounds = np.tile([-5.0, 5.0], (10_000, 1)) if preset == "paper" else None
    solve(method, sphere, bounds=bounds, x0=np.ones(10_000), budget=500, preset=preset, vectorized=True)
    assert max(spy) < 20e6


@every_method
@pytest.mark.slow
def test_the_state_does_not_grow(method, monkeypatch):
    monkeypatch.setattr("hcadapters.core.table.MAX_BYTES", 20_000)
    optimizer, sizes = CLASSES[method](BOX, budget=8000, seed=0), []
    for count in range(1000, 8001, 1000):
        optimizer.minimize(q, maxfev=count, vectorized=True)
        sizes.append(len(snapshot(optimizer)))
    assert sizes[-1] - max(sizes[:2]) < 6000 * 8  # less than one number an evaluation


def test_the_history_is_thinned_and_keeps_its_ends():
    spy = Spy(lambda x: -spy.calls)
    history = solve("hypercube", spy, budget=25_000, local_search=False).history
    assert 1000 < len(history) <= 10_000
    assert history[[0, -1], 0].tolist() == [1, 25_000]
    np.testing.assert_array_equal(history[:, 1], -history[:, 0])
    assert 0 < np.diff(history[:, 0]).min() <= np.diff(history[:, 0]).max() < 100


def test_the_cache_of_a_discrete_space_has_a_cap(monkeypatch):
    monkeypatch.setattr(seen, "MAX_ENTRIES", 200)
    optimizer = hc.Hypercube([(-99, 99)] * 2, integrality=True, budget=1000, seed=0)
    assert len(drive(optimizer)) == 1000
    assert len(optimizer._engine.seen.results) <= 200


def test_the_cache_does_not_grow_with_the_constraints():
    def size(count, integrality):
        optimizer = hc.Hypercube([(0, 99)] * 20, integrality=integrality, budget=3000, seed=0)
        while not optimizer.done:
            points = optimizer.ask()
            optimizer.tell(points, points.sum(axis=1), constraints=-np.ones((len(points), count)))
        return sum(map(len, optimizer._engine.seen.results.values()))

    assert size(1000, True) == size(seen.FEW_CONSTRAINTS + 1, True) <= size(1, True)
    assert size(3000, np.arange(20) > 0) <= seen.RECENT_BYTES + 8 * 3002


@every_method
def test_an_integer_with_an_open_side_widens_its_box_before_it_runs_out(method):
    optimizer = CLASSES[method]([(0, None)], x0=[3], integrality=True, budget=150, seed=0)
    points = drive(optimizer, lambda x: (x[0] - 7) ** 2)
    assert len(np.unique(points)) == 150 < optimizer._engine.context.box.count
    assert optimizer.result.fun == 0


def test_points_that_never_come_back_are_forgotten_in_the_end(monkeypatch):
    monkeypatch.setattr(pending, "MAX_LOST", 20)
    optimizer = hc.Hypercube(BOX, seed=0, population=3)
    for _ in range(300):
        _, x = optimizer.ask(2)
        optimizer.tell(x, q(x))
    assert 20 <= len(optimizer.pending) < 60


@pytest.mark.slow
def test_importing_loads_no_host():
    code = "import sys, hcadapters, hcadapters.scipy, hcadapters.compat; print(*sys.modules)"
    assert not {"nevergrad", "optuna", "matplotlib", "joblib", "tqdm"} & set(output_of(code).split())
