"""x0 as a hint: Auto looks near it first, and leaves it once the values say so."""

import numpy as np
import pytest

import hcadapters as hc

WIDE = [(-100, 100)]


def typical(function, seeds=3, **arguments):
    return np.median([hc.minimize(function, seed=seed, **arguments).fun for seed in range(seeds)])


def saturating(x):
    return 1 - np.exp(-np.sum((x - 1.3) ** 2) / 4)


@pytest.mark.parametrize("workers", [1, 4])
def test_a_start_inside_wide_bounds_is_searched_at_its_own_scale(workers):
    assert typical(saturating, x0=np.ones(8), bounds=WIDE * 8, budget=80, min_batch=workers) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [{"integrality": [1, 0, 0, 0]}, {"constraints": {"type": "ineq", "fun": lambda x: 1 - x[0]}}],
    ids=["integers", "constraints"],
)
def test_so_it_is_where_the_model_opens(arguments):
    def stepped(x):
        return np.floor(1000 * saturating(x)) / 1000

    assert (
        typical(stepped, x0=np.ones(4), bounds=WIDE * 4, budget=60, **arguments) < 0.04
    )  # from 0.086 to 0.022


@pytest.mark.slow
def test_a_long_run_searches_the_ripples_around_its_start():
    def rippled(x):
        z = x - 1.4
        return min(np.sum(z * z + 0.1 * (1 - np.cos(40 * z))), 20.0)

    assert typical(rippled, x0=np.ones(6), bounds=[(-1000, 1000)] * 6, budget=3000, _without=["lines"]) < 0.1


@pytest.mark.slow
def test_a_bad_start_in_ripples_is_left():
    def ackley(x):
        z = x - 60
        return (
            20 + np.e - 20 * np.exp(-0.05 * np.sqrt(np.mean(z**2))) - np.exp(np.mean(np.cos(2 * np.pi * z)))
        )

    assert typical(ackley, 5, x0=np.ones(4), bounds=WIDE * 4, budget=150) < 8  # the start has 19


def test_the_middle_of_the_box_is_no_hint():
    optimizer = hc.Auto(WIDE * 3, x0=np.zeros(3), budget=100, seed=0)
    optimizer.tell(optimizer.ask(), [1.0])
    assert abs(optimizer.ask()).max() > 10


def test_a_poll_of_zeros_leaves_the_budget_to_the_other_arms():
    def pit(x):
        return min(1.0, np.hypot(x[0] - 0.4, x[1] + 0.4) / 0.2)

    assert typical(pit, x0=np.zeros(10), bounds=[(-1, 1)] * 10, budget=650) < 0.9
