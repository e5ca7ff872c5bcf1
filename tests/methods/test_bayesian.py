"""The Gaussian process, the conditions, and the model as the opening of `minimize`."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import pdist
from scipy.stats import norm

import hcadapters as hc
from hcadapters.core.evaluations import Evaluations
from hcadapters.methods.auto.arms.model import Bayesian
from hcadapters.searches.bayesian.beliefs import Beliefs
from hcadapters.searches.bayesian.conditions import Conditions
from hcadapters.searches.bayesian.features import Features
from hcadapters.searches.bayesian.gaussian_process import GaussianProcess, Posterior, log_expected_improvement
from hcadapters.searches.bayesian.observations import MAX_ROWS, Observations
from hcadapters.searches.probes.smoothness import SmoothnessTest


def context_of(bounds, **arguments):
    return hc.Auto(bounds, seed=0, **arguments)._engine.context


def told(points, values, **more):
    return Evaluations(points, values, scores=np.where(values == values, values, np.inf), **more)


@pytest.fixture
def mixed():
    """A category of four, an integer from 1 to 5, and four floats."""
    bounds = [(0, 3), (1, 5), *[(0, 1)] * 4]
    return context_of(bounds, integrality=np.arange(6) < 2, categorical=np.arange(6) < 1)


def sample(context, count):
    return context.box.snap(context.box.sample(count, context.rng))


def left_out(box, points):
    """The first float needs one of two categories, the second a depth of 3, and the third both and more."""
    kind, depth, first = box.to_user(points).T[:3]
    used = np.ones(points.shape, bool)
    used[:, 2], used[:, 3] = np.isin(kind, [0, 2]), depth >= 3
    used[:, 4] = used[:, 2] & used[:, 3]
    used[:, 5] = used[:, 2] & (first > 0.5)
    return ~used


def test_the_gradient_is_that_of_the_likelihood(mixed):
    points = sample(mixed, 25)
    inactive = left_out(mixed.box, points)
    inputs = Features(mixed.box, inactive.any(axis=0))(points, inactive)
    targets, process = mixed.rng.normal(size=(25, 2)), GaussianProcess(6, (0.7, 1), (0.3, 1), (0.05, 1))
    start = process.logs + mixed.rng.normal(size=8) / 2

    def likelihood(logs):
        process.logs = logs
        posterior = Posterior(process, inputs, 25)
        return (
            2 * np.log(posterior.whitener.diagonal()).sum() - 25 / 2 * np.log(posterior.misfit(targets)).sum()
        )

    expected = [(likelihood(start + step) - likelihood(start - step)) / 2e-4 for step in 1e-4 * np.eye(8)]
    process.logs = start
    np.testing.assert_allclose(process._gradient(inputs, targets), expected, atol=1e-4)


def test_the_process_learns_which_variables_matter():
    context, process = context_of([(0, 1)] * 3), GaussianProcess(3, (0.7, 1), (0.3, 1), (0.01, 2))
    points, inactive = sample(context, 40), np.zeros((40, 3), bool)
    process.fit(Features(context.box, inactive[0])(points, inactive), np.sin(9 * points[:, 1:2]), 20)
    first, second, third = process.relevance
    assert second > 5 * max(first, third)


@pytest.mark.parametrize("gain", [2.0, 0.0, -3.0, -15.0])
def test_the_expected_improvement_is_its_integral(gain):
    integral = quad(lambda g: g * norm.pdf(g, gain, 2), 0, np.inf, epsabs=0)[0]
    assert log_expected_improvement(np.array(gain), np.array(2.0)) == pytest.approx(np.log(integral))


def test_hopeless_candidates_are_still_ranked():
    assert (np.diff(log_expected_improvement(-np.geomspace(1, 1e9, 200), np.ones(200))) < 0).all()


def test_an_inactive_variable_adds_no_distance(mixed):
    points, inactive = np.repeat(sample(mixed, 1), 2, axis=0), np.zeros((2, 6), bool)
    inactive[:, [0, 3]] = True
    points[:, [0, 3]] = mixed.box.lower[[0, 3]] + [[0.125], [0.875]]
    first, second = Features(mixed.box, inactive[0])(points, inactive).columns
    np.testing.assert_array_equal(first, second)


def test_conditions_are_learnt_on_categories_thresholds_and_each_other(mixed):
    errors = []
    for _ in range(8):
        points, fresh = sample(mixed, 150), sample(mixed, 500)
        conditions = Conditions(mixed.box)
        conditions.learn(points, left_out(mixed.box, points))
        assert conditions.parents in ([0, 1, 2], [0, 1, 2, 3])  # that 3 is in use says as much as the depth
        wrong = conditions.inactive(fresh) != left_out(mixed.box, fresh)
        assert not wrong[:, :5].any()
        errors.append(wrong.mean())
    assert np.mean(errors) < 0.005  # a threshold on a float is known only roughly


@pytest.mark.parametrize(("rows", "is_unused"), [(slice(40), False), (slice(40, None), True)])
def test_a_variable_that_was_added_or_removed_has_no_parent(mixed, rows, is_unused):
    inactive, conditions = np.zeros((80, 6), bool), Conditions(mixed.box)
    inactive[rows, 5] = True
    conditions.learn(sample(mixed, 80), inactive)
    assert conditions.parents == []
    assert (conditions.inactive(sample(mixed, 20))[:, 5] == is_unused).all()


def test_thinning_keeps_the_best_the_newest_and_every_category(mixed):
    points, beliefs = sample(mixed, 2000), Beliefs(mixed)
    values = 10 * mixed.box.to_user(points)[:, 0] + mixed.rng.random(2000)
    beliefs.add(told(points, values))
    kept = beliefs.observations.values
    assert len(kept) <= MAX_ROWS
    assert {*np.sort(values)[:20], *values[-20:]} <= set(kept)
    assert np.bincount((kept // 10).astype(int)).min() > 10


@pytest.mark.parametrize(
    ("spoil", "is_stepped"),
    [
        (lambda v: v, False),
        (lambda v: 1e6 + v**8, False),
        (lambda v: np.round(v * 1797) / 1797, True),
        (lambda v: 1 - np.round(v * 20_000) / 20_000, True),
        (lambda v: v.astype(np.float32).astype(float), True),
    ],
)
def test_a_lattice_of_values_is_noticed(mixed, spoil, is_stepped):
    for _ in range(20):
        seen = Observations(mixed)
        seen.add(told(sample(mixed, 25), spoil(mixed.rng.random(25))))
        assert seen.is_on_lattice == is_stepped


@pytest.mark.parametrize(
    ("noise", "step", "passes"), [(0, 1e-15, True), (1e-3, 1e-15, False), (0, 1e-3, False)]
)
@pytest.mark.parametrize("frequency", [5, 40])
def test_the_test_of_smoothness(frequency, noise, step, passes):
    context = context_of([(0, 1)] * 3)
    for x in sample(context, 20):
        test = SmoothnessTest(context, x, 0.0, spread=1.0)
        while not test.done:
            points = test.propose().points
            values = np.sin(frequency * points).sum(axis=1) + noise * context.rng.normal(size=len(points))
            test.update(told(points, np.round(values / step) * step))
            assert 0 <= points.min() <= points.max() <= 1
            assert passes or abs(points[1] - points[0]).max() > 1e-3
        assert test.passed == passes


def test_the_models_part_has_no_cliff():
    def quota(dimension, budget):
        context = context_of([(0, 1)] * dimension)
        context.remaining = budget
        return Bayesian.quota(context)

    assert abs(np.diff([quota(5, budget) for budget in range(1, 400, 3)])).max() <= 3
    by_dimension = np.array([quota(dimension, 200) for dimension in range(10, 2000, 20)])
    assert (by_dimension[1:] > 0.85 * by_dimension[:-1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("count", [64, 65, 150])
def test_minimize_finds_five_integers_among_many(count):
    found = hc.minimize(
        lambda x: abs(x[:5] - 6).sum(), bounds=[(0, 20)] * count, integrality=True, budget=100, seed=0
    )
    assert found.fun <= 4  # 100 uniform draws get to 10


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "levels"), [(60, 300), (60, 10_000), (120, 300)])
def test_minimize_takes_no_differences_of_a_stepped_objective(budget, levels):
    tried, repeats, close = [], [], []

    def accuracy(x):
        tried.append(x.copy())
        return np.round(levels * np.sum((x - 0.3) ** 2)) / levels

    for seed in range(9):
        tried.clear()
        assert hc.minimize(accuracy, bounds=[(0, 1)] * 2, budget=budget, seed=seed).fun < 1e-3
        points = np.unique(tried, axis=0)
        gaps = pdist(points, "chebyshev")
        assert gaps.min() > 1e-6
        repeats.append(len(tried) - len(points))
        close.append(np.count_nonzero(gaps < 1e-3))
    assert np.median(repeats) <= budget / 20  # the share that may test for noise
    assert np.mean(close) < 5  # a search that refines a plateau leaves some twenty such pairs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_minimize_tries_categories_again(seed):
    def objective(x):
        return np.sum((x[2:] - 0.3) ** 2) + np.dot(x[:2] != 2, [0.03, 0.02])

    bounds, categorical = [(0, 3)] * 2 + [(0, 1)] * 8, np.arange(10) < 2
    assert hc.minimize(objective, bounds=bounds, categorical=categorical, budget=100, seed=seed).fun < 0.01


def test_the_model_serves_workers_that_finish_in_any_order():
    optimizer, out = hc.Auto([(0, 1)] * 3, budget=50, seed=0), []
    for turn in range(40):
        out.append(optimizer.ask(1)[0])
        if len(out) == 6:
            point = out.pop(turn % 3)
            optimizer.tell([point], [np.round(np.sum((point - 0.3) ** 2), 3)])
    engine = optimizer._engine
    assert (len(engine.driver.method.portfolio.open), len(engine.pending.loose)) == (5, 0)
    assert optimizer.result.fun <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [1e300, 1e6, np.inf])
def test_outliers_do_not_flatten_the_model(outlier):
    def objective(x):
        return outlier if x[0] > 0.7 else np.sum((x - 0.3) ** 2)

    assert hc.minimize(objective, bounds=[(0, 1)] * 4, budget=40, seed=0).fun < 1e-2
