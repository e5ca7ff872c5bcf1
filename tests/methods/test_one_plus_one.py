"""The discrete search, alone and within Auto."""

import numpy as np
import pytest

import hcadapters as hc
from hcadapters.core.evaluations import Evaluations
from hcadapters.engine.driver import Driver
from hcadapters.searches.population.one_plus_one import OnePlusOne


def search(fun, bounds, most, **options):
    """Search from the lower bounds until the value is 0, and return the evaluations that it took."""
    context = hc.Auto(bounds, integrality=True, seed=0, **options)._engine.context
    start = np.array(bounds, float)[:, 0]
    state = OnePlusOne(context, context.box.to_working(start), fun(start))
    while state.score > 0 and state.used < most:
        points = state.propose().points
        values = np.array([fun(x) for x in context.box.to_user(points)], float)
        state.update(Evaluations(points, values, scores=values))
    return state.used if state.score == 0 else np.inf


def hidden(count, levels):
    return np.random.default_rng(5).integers(levels, size=count)


def leading(target):
    return lambda x: len(x) - np.append(x != target, True).argmax()


def test_sweeps_count_ones_in_a_few_evaluations_a_bit():
    """Flipping bits at random would take about e n ln n, which is 1,250."""
    target = hidden(100, 2)
    assert search(lambda x: np.sum(x != target), [(0, 1)] * 100, 1000) < 300


def test_groups_try_the_bits_without_effect_at_once():
    """The plain (1+1) algorithm takes 0.86 n², which is 1,400."""
    assert search(leading(hidden(40, 2)), [(0, 1)] * 40, 1400) < 700


def test_a_choice_goes_through_its_options():
    target = hidden(8, 20)
    assert search(lambda x: np.sum(x != target), [(0, 19)] * 8, 1000, categorical=True) < 400


@pytest.mark.parametrize("log", [False, True])
def test_steps_adapt_to_a_wide_range_of_integers(log):
    assert search(lambda x: np.abs(x - [700, 3, 9001]).sum(), [(1, 10_000)] * 3, 1500, log=log) < 1500


def test_it_drifts_across_a_plateau():
    """Only whole blocks of three count, so no single flip gains."""
    assert search(lambda x: 6 - x.reshape(6, 3).all(axis=1).sum(), [(0, 1)] * 18, 1500) < 1500


def test_a_batch_merges_the_gains_of_its_children():
    target = hidden(200, 2)
    assert search(lambda x: np.sum(x != target), [(0, 1)] * 200, 4000, min_batch=40) <= 30 * 40


@pytest.mark.parametrize("heat", [0.0, 1.0])
def test_only_an_anneal_goes_uphill_and_it_cools_to_the_minimum(heat):
    context = hc.Auto([(0, 1)] * 20, integrality=True, seed=0)._engine.context
    state, parents = OnePlusOne(context, context.box.to_working(np.zeros(20)), 0.0, heat, 200), []
    while not state.done:
        points = state.propose().points
        values = context.box.to_user(points).sum(axis=1)
        state.update(Evaluations(points, values, scores=values))
        parents.append(state.value)
    assert (max(parents) > 0, parents[-1], state.score) == (heat > 0, 0, 0)


@pytest.mark.slow
def test_auto_solves_leading_ones():
    fun = leading(hidden(64, 2))
    for seed in range(2):
        assert (
            hc.minimize(fun, bounds=[(0, 1)] * 64, integrality=True, budget=3000, target=0, seed=seed).fun
            == 0
        )


@pytest.mark.slow
def test_auto_solves_two_thousand_bits():
    target = hidden(2000, 2)
    result = hc.minimize(
        lambda x: np.sum(x != target), bounds=[(0, 1)] * 2000, integrality=True, budget=4000, target=0, seed=0
    )
    assert result.fun == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("dimension", [3, 5])
def test_a_long_solved_integer_run_takes_few_proposals_for_its_budget(dimension, seed, monkeypatch):
    """Own time goes by the proposals, and nearly all near the best point are repeats."""
    proposals, propose = [], Driver.propose
    monkeypatch.setattr(Driver, "propose", lambda driver: proposals.append(1) or propose(driver))
    result = hc.minimize(
        lambda x: x @ x, bounds=[(-9, 10)] * dimension, integrality=True, budget=5000, seed=seed
    )
    assert (result.fun, result.nfev) == (0, 5000)
    assert len(proposals) < 2000
