"""Each kind of run uses its arms, goes on without any one of them, and holds its contests."""

import numpy as np
import pytest
from support import rugged

import hcadapters as hc
from hcadapters.core.saveable import Saveable
from hcadapters.methods.auto.arm import Arm
from hcadapters.methods.auto.policies.contests import Contests
from hcadapters.methods.auto.portfolio import Portfolio

TIMES = np.linspace(0, 3, 20)
MOVES = {
    "between",
    "beyond",
    "average",
    "difference",
    "gaussian",
    "crossover",
    "mutation",
    "segment",
    "redraw",
}


def noisy(fun, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + deviation * rng.standard_normal(np.shape(fun(x)))


def misfit(p):
    return p[0] * np.exp(-(p[1] ** 2) * TIMES) - np.cos(5 * TIMES)


def optimise(fun, bounds, budget, without, costly=False, residuals=False, **options):
    optimizer = hc.Auto(bounds, budget=budget, seed=0, _without=without, **options)
    if costly:
        optimizer._engine.expect_costly()
    return optimizer.minimize(fun, residuals=residuals)


def stepped(x):
    return np.round(rugged(x), 3) + 1e-3 * np.sin(1e9 * x[0])


# Each kind's run, and the arms that it is sure to use.
KINDS = {
    "plain": (
        lambda without: optimise(lambda x: rugged(x + np.roll(x, 1) / 3), [(-5, 5)] * 4, 1500, without),
        {"survey", "descent", "lines", "cma", "planes", "restart"},
    ),
    "few": (lambda without: optimise(rugged, [(-5, 5)] * 2, 70, without), {"quadratic"}),
    "mixed": (
        lambda without: optimise(rugged, [(-5, 5), (0, 1e5)], 700, without, integrality=[1, 0]),
        {"model", "mutation", "integers", "magnitudes"},
    ),
    "wide": (  # the other arms' first turns take from 2000 to about 6000 evaluations
        lambda without: optimise(lambda x: 1 + x @ x + x[0] * x[1], [(-5, 5)] * 90, 12_000, without),
        {"focus"},
    ),
    "fit": (
        lambda without: optimise(misfit, [(-5, 5)] * 2, 2500, without, residuals=True, x0=[1, 1]),
        {"descent", "multistart", "survey", "cma"},
    ),
    "minima": (  # the first funnel comes after 150 to about 600 evaluations
        lambda without: optimise(rugged, [(-5, 5)] * 2, 1500, without, minima=5),
        {"restart", "funnels", "survey"},
    ),
    "grouped": (
        lambda without: optimise(lambda x: rugged(x[:20] + x[20:] / 3), [(-5, 5)] * 40, 1500, without),
        {"groups"},
    ),
    "noisy": (
        lambda without: optimise(noisy(rugged, 1e-9), [(-5, 5)] * 2, 900, without, noisy=True),
        {"exact", "descent", "noisy_cma"},
    ),
    "noisy fit": (
        lambda without: optimise(
            noisy(misfit, 1e-9), [(-5, 5)] * 2, 900, without, residuals=True, noisy=True
        ),
        {"multistart", "noisy_cma"},
    ),
    "stepped tuning": (
        lambda without: optimise(stepped, [(-5, 5)] * 2, 120, without, costly=True),
        {"model", "smoothness"},
    ),
    "tuning": (
        lambda without: optimise(lambda x: np.cosh(x - 1).sum(), [(-5, 5)] * 2, 400, without, costly=True),
        {"descent", "lines"},
    ),
    "front": (
        lambda without: optimise(lambda x: [x @ x, rugged(x)], [(-5, 5)] * 2, 900, without, objectives=2),
        {"survey", "model", "descent", "restart", "lines", "cma", *MOVES},
    ),
}


@pytest.fixture
def used(monkeypatch):
    """The names of the arms whose points have gone out."""
    names, draw = set(), Portfolio._draw

    def noting(portfolio, account):
        names.add(account.arm.name)
        return draw(portfolio, account)

    monkeypatch.setattr(Portfolio, "_draw", noting)
    return names


def test_every_arm_belongs_to_some_kind_of_run():
    def is_ours(kind):
        return issubclass(kind, Arm) and kind.__module__.startswith("hcadapters.")

    assert {arm.NAME for arm in Saveable.classes.values() if is_ours(arm)} - {""} | MOVES == set().union(
        *(arms for _, arms in KINDS.values())
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_ablation_switches_off_any_arm_in_any_kind_of_run(kind, used):
    run, arms = KINDS[kind]
    whole = run([])
    assert used >= arms
    for without in [*([arm] for arm in sorted(arms)), sorted(Arm.names)]:
        used.clear()
        result = run(without)
        assert not used & set(without)
        assert result.nfev == whole.nfev
        assert result.success


def test_the_ablation_names_an_unknown_arm():
    with pytest.raises(ValueError, match=r"_without.*'cma'.*'nothing'"):
        hc.Auto([(0, 1)], _without=["nothing"])


@pytest.mark.parametrize("workers", [1, 4])
def test_contests_come_as_the_run_grows_and_the_last_ends_the_budget(workers, monkeypatch):
    held, hold = [], Contests._hold_contest

    def noting(contests, rows):
        hold(contests, rows)
        held.append((contests.context.spent, contests.contest.last_count))

    monkeypatch.setattr(Contests, "_hold_contest", noting)
    optimizer, fun = hc.Auto([(-5, 5)] * 2, budget=1200, seed=0, noisy=True), noisy(lambda x: x @ x, 3.0)
    while not optimizer.done:
        points = optimizer.ask(workers)
        optimizer.tell(points, [fun(x) for x in points])
    times, last_counts = np.transpose(held)
    assert (np.diff(times[:-1]) >= 0.33 * times[:-2]).all()
    assert 6 <= len(times) <= 12
    assert not last_counts[:-1].any()
    assert 1200 - times[-1] >= last_counts[-1] >= np.sqrt(1200) - 1
