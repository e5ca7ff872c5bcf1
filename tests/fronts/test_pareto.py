"""Dominance, hypervolume and the archive, against moocore."""

import moocore
import numpy as np
import pytest
from front_problems import BOX

import hcadapters as hc
from hcadapters.core import pareto
from hcadapters.core.front import MAX_POINTS
from hcadapters.searches.fronts.leaders import RayLeaders, StairLeaders
from hcadapters.searches.fronts.quadratic_regression import QuadraticRegression


def on_sphere(count, objectives, seed=0):
    values = abs(np.random.default_rng(seed).normal(size=(count, objectives)))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    return values[np.lexsort(values.T[::-1])]


def greedy(values, size):
    """Drop the point that adds least, by exact contributions, until `size` are left."""
    while len(values) > size:
        added = moocore.hv_contributions(values, ref=values.max(axis=0) * 1.1)
        added[values.argmin(axis=0)] = np.inf
        values = np.delete(values, added.argmin(), axis=0)
    return values


@pytest.mark.parametrize("objectives", [2, 3, 10])
@pytest.mark.parametrize("count", [0, 1, 255, 256, 700])
def test_dominance_with_ties(objectives, count):
    values = np.random.default_rng(count).integers(8, size=(count, objectives)).astype(float)
    values[:, -1] -= values[:, :-1].sum(axis=1)
    covers = (values[:, None] <= values).all(axis=2)
    beaten = (covers & (~covers.T | np.tri(count, k=-1, dtype=bool).T)).any(axis=0)
    assert sorted(pareto.nondominated(values)) == np.flatnonzero(~beaten).tolist()


@pytest.mark.parametrize("objectives", [3, 5])
def test_rays_measure_the_hypervolume(objectives):
    values = on_sphere(60, objectives)
    volume = pareto.ray_volumes(pareto.ray_lengths(1.1 - values, 4096).max(axis=0), objectives).mean()
    assert volume == pytest.approx(moocore.hypervolume(values, ref=1.1), rel=0.01)


def test_thinning_two_objectives_is_exactly_greedy():
    values = on_sphere(200, 2)
    assert np.array_equal(values[pareto.thin(values, 30)], greedy(values, 30))


@pytest.mark.parametrize("objectives", [3, 4])
def test_thinning_more_objectives_comes_near_to_greedy(objectives):
    values = on_sphere(150, objectives)
    rows = pareto.thin(values, 50)
    ours, exact, blind = (
        moocore.hypervolume(v, ref=1.1) for v in (values[rows], greedy(values, 50), values[::3])
    )
    assert len(set(rows)) == 50
    assert set(values.argmin(axis=0)) <= set(rows)
    assert exact - ours < (exact - blind) / 3


@pytest.mark.parametrize("objectives", [2, 3, 10])
def test_thinning_is_blind_to_units(objectives):
    values = on_sphere(300, objectives)
    units = 2.0 ** np.linspace(-300, 300, objectives).round()
    assert np.array_equal(pareto.thin(values, 40), pareto.thin(values * units, 40))


@pytest.mark.parametrize(("kind", "objectives", "error"), [(StairLeaders, 2, 1e-12), (RayLeaders, 3, 2e-3)])
def test_leaders_know_what_a_point_would_add(kind, objectives, error):
    front, new = on_sphere(30, objectives), on_sphere(20, objectives, 1) * np.linspace(0.9, 1.3, 20)[:, None]
    leaders = kind(1, objectives)
    leaders.insert(np.zeros((30, 1)), front)
    old = leaders.scaled(leaders.values)
    exact = [moocore.hypervolume([*old, row], ref=1.1) for row in leaders.scaled(new)]
    assert leaders.gains(new) == pytest.approx(np.array(exact) - moocore.hypervolume(old, ref=1.1), abs=error)


def test_regression_interpolates_a_smooth_output_and_averages_a_noisy_one():
    rng, regression = np.random.default_rng(0), QuadraticRegression()
    offsets, hessian = rng.normal(size=(120, 3)) / 2, np.array([[4, 1, 0], [1, 2, -1], [0, -1, 3]])
    exact = offsets @ [1, -2, 0] + np.einsum("ki,ij,kj->k", offsets, hessian, offsets) / 2
    for _ in range(40):
        models = regression.fit(offsets, np.column_stack([exact, exact + rng.normal(size=120) / 10]), rng)
    assert models.hessians[0] == pytest.approx(hessian, abs=1e-3)
    assert models.hessians[1] == pytest.approx(hessian, abs=0.3)
    assert models.at(offsets)[:, 0] == pytest.approx(exact, abs=1e-3)
    assert models.jacobian(offsets[5])[0] == pytest.approx(hessian @ offsets[5] + [1, -2, 0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3])
def test_the_front_is_capped_and_does_not_depend_on_grouping_reading_or_saving(objectives, tmp_path):
    rng = np.random.default_rng(0)
    values, points = rng.permutation(on_sphere(4500, objectives)), rng.uniform(-3, 3, (4500, 3))
    whole, pieces = (hc.Auto(BOX, objectives=objectives, seed=0) for _ in range(2))
    whole.tell(points, values)
    for rows in np.array_split(np.arange(4500), 7):
        pieces.tell(points[rows], values[rows])
        assert len(pieces.result.x) == min(rows[-1] + 1, MAX_POINTS)
        pieces.save(tmp_path / "run.npz")
        pieces = hc.load(tmp_path / "run.npz")
    result = whole.result
    assert np.array_equal(result.x, pieces.result.x)
    assert np.array_equal(result.fun.min(axis=0), values.min(axis=0))
    assert moocore.hypervolume(result.fun, ref=1.1) > 0.99 * moocore.hypervolume(values, ref=1.1)
