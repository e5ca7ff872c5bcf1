"""One Levenberg-Marquardt descent on models of the kinetic kind, whose variables are logarithms."""

import zlib

import numpy as np
import pytest
from scipy.optimize import least_squares

from hcadapters.core.box import Box
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.record import Record
from hcadapters.core.search import Context
from hcadapters.core.space import Space
from hcadapters.searches.fitting.levenberg_marquardt import LevenbergMarquardt
from hcadapters.searches.fitting.projection import VariableProjection

TIMES = np.geomspace(0.05, 20, 15)
# The logarithms of a dose, two rates and a second scale.
TRUTH = np.array([0.6, 0.3, -0.7, -0.4])
BOUND = 4.0
every_seed = pytest.mark.parametrize("seed", range(3))


def chain(x):
    """A turns into B, which decays. Both are measured, B on a scale of its own."""
    dose, first, second, scale = 10 ** x[:4]
    gap = abs(first - second) * TIMES + 1e-300
    product = first * TIMES * np.exp(-min(first, second) * TIMES) * -np.expm1(-gap) / gap
    return dose * np.concatenate([np.exp(-first * TIMES), scale * product])


def misfits(x):
    return chain(x) - chain(TRUTH)


def descend(residuals, x0):
    """Return the end of a descent, and its calls."""
    count = len(x0)
    space = Space(np.full(count, -BOUND), np.full(count, BOUND), *np.zeros((3, count), bool))
    options = {"objectives": 1, "min_batch": 1, "constraint_tol": None, "maxiter": None}
    box, calls = Box(space, None), 0
    context = Context(box, np.random.default_rng(0), options, Record(space))
    context.residual_count = len(residuals(x0))
    descent = LevenbergMarquardt(context, box.to_working(x0), VariableProjection.none(box), 1e-8)
    with np.errstate(all="ignore"):
        while not descent.done:
            points = descent.propose().points
            rows = np.array([residuals(x) for x in box.to_user(points)])
            values, calls = np.square(rows).sum(axis=1), calls + len(points)
            descent.update(Evaluations(points, values, values, residuals=rows))
    return box.to_user(descent.x[None])[0], calls


def scipys(residuals, x0):
    result = least_squares(residuals, x0, bounds=(-BOUND, BOUND))
    return result.x, result.nfev + result.njev * len(x0)


@every_seed
def test_a_logarithm_that_starts_near_zero_is_not_held_there(seed):
    start = np.random.default_rng(seed).uniform(-1e-4, 1e-4, 4)
    x, calls = descend(misfits, start)
    assert x == pytest.approx(TRUTH, abs=1e-6)
    assert calls <= 1.5 * scipys(misfits, start)[1]


@every_seed
def test_a_descent_bears_the_noise_of_an_ode_solver_that_nobody_has_measured(seed):
    def integrated(x):
        noise = np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(2 * len(TIMES))
        return chain(x) * (1 + 3e-8 * noise) - chain(TRUTH)

    x, _ = descend(integrated, TRUTH + np.random.default_rng(seed).uniform(-0.7, 0.7, 4))
    assert x == pytest.approx(TRUTH, abs=1e-5)


@every_seed
def test_a_standard_deviation_that_starts_far_too_small_is_raised_in_few_calls(seed):
    rng = np.random.default_rng(seed)
    errors = 100 * rng.standard_normal(20)

    def residuals(x):
        return np.concatenate([errors / 10 ** x[0], np.full(20, np.sqrt(x[0] * np.log(100) + 50)), x[1:] - 1])

    start = np.append(-3.9, rng.uniform(0.5, 1.5, 9))
    x, calls = descend(residuals, start)
    assert 10 ** x[0] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    assert calls < 0.7 * scipys(residuals, start)[1]


@pytest.mark.slow
@every_seed
def test_from_the_same_starts_it_fits_as_often_as_scipys_does(seed):
    starts = np.random.default_rng(seed).uniform(-BOUND, BOUND, (100, 4))
    ours, theirs = (
        np.array([np.abs(solver(misfits, start)[0] - TRUTH).max() < 1e-3 for start in starts])
        for solver in (descend, scipys)
    )
    wins, losses = np.sum(ours & ~theirs), np.sum(theirs & ~ours)
    assert losses - wins <= 2 * np.sqrt(wins + losses)  # a sign test, at two standard deviations


@every_seed
def test_a_descent_lengthens_its_differences_for_a_solver_with_a_loose_tolerance(seed):
    def integrated(x):
        noise = np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(2 * len(TIMES))
        return chain(x) * (1 + 1e-5 * noise) - chain(TRUTH)

    x, _ = descend(integrated, TRUTH + np.random.default_rng(seed).uniform(-0.3, 0.3, 4))
    assert x == pytest.approx(TRUTH, abs=1e-3)
