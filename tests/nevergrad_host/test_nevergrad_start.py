"""The initial value and its sigma say where to look first."""

import pickle

import nevergrad as ng
import numpy as np
import pytest

from hcadapters.nevergrad import HCAuto
from hcadapters.nevergrad.coding import Coding


def best(parameter, function, budget, seed):
    parameter.random_state = np.random.RandomState(seed)
    return HCAuto(parameter, budget=budget).minimize(function).loss


def saturating(x):
    return float(1 - np.exp(-np.sum((x - 1.3) ** 2) / 4))


def in_wide_bounds(size, sigma=0.3):
    return ng.p.Array(init=np.ones(size), lower=-100, upper=100).set_mutation(sigma=sigma)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sigma_inside_wide_bounds_sets_the_first_scale(seed):
    assert best(in_wide_bounds(10), saturating, 60, seed) < 0.02  # the start has 0.2


@pytest.mark.slow
def test_it_does_beside_a_choice_and_an_integer():
    def loss(x, kind, count):
        return saturating(x) + 0.1 * (kind != "b") + abs(count - 503) / 100

    def space():
        count = ng.p.Scalar(500, lower=0, upper=10_000).set_mutation(sigma=3).set_integer_casting()
        return ng.p.Instrumentation(in_wide_bounds(3), ng.p.Choice("abc"), count)

    assert np.median([best(space(), loss, 70, seed) for seed in range(3)]) < 0.02


@pytest.mark.slow
def test_the_deepest_well_near_the_start_is_found():
    wells = [(2, [1, 1], 0.2), (1.5, [-1, -1], 0.5), (1, [1, -1], 1)]

    def loss(x):
        return float(np.ceil(-100 * sum(d * np.exp(-np.sum((x - c) ** 2) / w) for d, c, w in wells)) / 100)

    found = [best(ng.p.Array(shape=(2,)).set_bounds(-20, 20), loss, 100, seed) < -1.7 for seed in range(9)]
    assert sum(found) >= 5  # 100 uniform points find it once in a hundred runs


def moved(parameter, value):
    parameter.value = value
    return parameter


@pytest.mark.filterwarnings("ignore:Bounds are")
@pytest.mark.parametrize(
    ("make", "is_hint"),
    [
        (lambda: ng.p.Scalar(lower=1, upper=8).set_integer_casting(), False),
        (lambda: ng.p.Array(shape=(2,), lower=-1, upper=3), False),
        (lambda: ng.p.Array(shape=(2,)).set_bounds(0, 1), False),
        (lambda: ng.p.Log(lower=1e-5, upper=1), False),
        (lambda: ng.p.Log(lower=1, upper=1000).set_integer_casting(), False),
        (lambda: ng.p.Choice("abc"), False),
        (lambda: ng.p.TransitionChoice("abcd"), False),
        (lambda: ng.p.Scalar(3, lower=1, upper=8), True),
        (lambda: ng.p.Scalar(lower=1, upper=8).set_mutation(sigma=0.1), True),
        (lambda: ng.p.Log(init=0.1, lower=1e-5, upper=1), True),
        (lambda: moved(ng.p.Choice("abc"), "b"), True),
        (lambda: moved(ng.p.TransitionChoice("abcde"), "a"), True),
    ],
)
def test_only_what_the_user_has_set_is_a_hint(make, is_hint):
    assert (Coding(make())._whole().is_hint == is_hint).all()


@pytest.mark.parametrize("budget", [60, 25], ids=["quadratic", "model"])
def test_a_dump_keeps_the_hint(budget):
    def play(is_reloaded):
        space = in_wide_bounds(2) if budget == 60 else ng.p.Tuple(in_wide_bounds(2), ng.p.Choice("ab"))
        space.random_state = np.random.RandomState(0)
        optimizer, losses = HCAuto(space, budget=budget), []
        for turn in range(24):
            optimizer = pickle.loads(pickle.dumps(optimizer)) if is_reloaded and turn % 5 == 1 else optimizer
            candidate = optimizer.ask()
            losses.append(saturating(candidate.value if budget == 60 else candidate.value[0]))
            optimizer.tell(candidate, losses[-1])
        return losses

    assert play(True) == play(False)
