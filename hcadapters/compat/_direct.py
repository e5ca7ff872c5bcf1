"""The stand-in for `scipy.optimize.direct`."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from hcadapters.compat.arguments import changed, read_sides, sampled_box, warn_unused
from hcadapters.compat.iterations import Iterations
from hcadapters.compat.problem import BUDGET_STATUS, CALLBACK_STATUS, ScipyProblem
from hcadapters.core import checks
from hcadapters.core.space import Space, read_space
from hcadapters.methods.descent import is_at_minimum
from hcadapters.run.constraints import starred
from hcadapters.run.watch import check_callback

# scipy's default for maxfun, in evaluations per variable.
DEFAULT_CEILING = 1000
# Evaluations per variable in an iteration: DIRECT divides a few boxes, each at two points a variable.
ITERATION = 4
# A run that a ceiling cuts below this many evaluations per variable has seen too little to claim success.
FAIR_LOOK = 100
# scipy's defaults. They are too fine to say how much a caller wants to spend.
VOL_TOL, LEN_TOL = 1e-16, 1e-6
# To cut every side of its best box in three k times, scipy takes about this many evaluations per variable
# times k squared: each iteration goes one cut deeper, and divides a box of every depth.
DEPTH_COST = 2.0


class Code(IntEnum):
    """scipy's status codes. Its messages are kept too, here and in the checks, since scripts compare them."""

    MAXFUN = 1
    MAXITER = 2
    F_MIN = 3
    VOL_TOL = 4
    LEN_TOL = 5
    NO_VALUE = -5
    STOPPED = -102


BEST_BOX = "of the hyperrectangle containing the lowest function value found is below"
MESSAGES = {
    Code.MAXFUN: "Number of function evaluations done is larger than maxfun={maxfun}",
    Code.MAXITER: "Number of iterations is larger than maxiter={maxiter}",
    Code.F_MIN: "The best function value found is within a relative error={f_min_rtol} "
    "of the (known) global optimum f_min",
    Code.VOL_TOL: f"The volume {BEST_BOX} vol_tol={{vol_tol}}",
    Code.LEN_TOL: f"The side length measure {BEST_BOX} len_tol={{len_tol}}",
}


def direct(
    func: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    eps: float = 1e-4,
    maxfun: int | None = None,
    maxiter: int = 1000,
    locally_biased: bool = True,
    f_min: float = -math.inf,
    f_min_rtol: float = 1e-4,
    vol_tol: float = VOL_TOL,
    len_tol: float = LEN_TOL,
    callback: Callable[..., Any] | None = None,
    method: str = "auto",
) -> OptimizeResult:
    """Take a call written for `scipy.optimize.direct`.

    As in scipy, the first point is the centre of the box, no point lies on a bound, and the same call
    gives the same result. Where a bound is 1e15 or more, the first point lies near zero instead. The messages
    are scipy's, although no box is divided.

    Parameters
    ----------
    func, bounds, args
        As in scipy.
    maxfun, maxiter : int
        Imply a ceiling on evaluations; an iteration is four a variable. The run ends sooner once restarts
        stop finding anything better.
    f_min, f_min_rtol : float
        The run ends at a value within this relative error of `f_min`; absolute, if `f_min` is 0.
    vol_tol, len_tol : float
        One that is coarser than scipy's default limits the search to about the evaluations that scipy needs
        to meet it: 2 N k**2, if it takes k cuts in three to make each side that short. A descent follows,
        within `maxfun`.
    callback : callable, optional
        ``callback(xk)`` with the best point, once an iteration.
    eps, locally_biased
        No effect. One warning names those that differ from scipy's defaults.
    method : str
        Which of this library's methods runs.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields. ``status`` is one of these.

        1, 2
            `maxfun` or `maxiter` came before a descent converged at the best point, or before 100 N
            evaluations or the fewer that a tolerance implies. There is no ``success``.
        3
            `f_min` is reached.
        4, 5
            The search has converged. It names `vol_tol` or `len_tol`, whichever a shrinking box meets first.
        -5, -102
            Every evaluation failed, or the callback raised `StopIteration`.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from hcadapters.compat import direct
    >>> result = direct(rosen, [(-2, 3)] * 2)
    >>> result.x.round(4), result.success
    (array([1., 1.]), True)
    """
    space = _read_box(bounds)
    dimension = space.dimension
    tolerances = {"vol_tol": vol_tol, "len_tol": len_tol, "f_min_rtol": f_min_rtol}
    for name, value in tolerances.items():
        if not 0 <= checks.real()(name, value) <= 1:
            raise ValueError(f"{name} must be between 0 and 1. It is {value!r}")
    maxfun = DEFAULT_CEILING * dimension if maxfun is None else _read_count("maxfun", maxfun)
    maxiter = _read_count("maxiter", maxiter)
    if not isinstance(locally_biased, bool | np.bool_):
        raise ValueError(f"locally_biased must be True or False. It is {checks.describe(locally_biased)}")
    f_min = checks.real()("f_min", f_min)
    check_callback(callback)
    warn_unused(*changed(eps=(eps, 1e-4), locally_biased=(locally_biased, True)))

    iterations = Iterations(ITERATION * dimension, maxiter)
    ceiling = min(maxfun, iterations.size * maxiter)
    # The sides, as shares of the whole, at which the best point's box meets each tolerance.
    sides = {Code.VOL_TOL: vol_tol ** (1 / dimension), Code.LEN_TOL: 2 * len_tol}
    is_coarse = {Code.VOL_TOL: vol_tol > VOL_TOL, Code.LEN_TOL: len_tol > LEN_TOL}
    met = max(sides, key=lambda code: (is_coarse[code], sides[code]))
    enough = _cost_of_side(sides[met], dimension) if is_coarse[met] else math.inf

    def report(intermediate_result: OptimizeResult) -> None:
        for _ in iterations.due(intermediate_result):
            if callback is not None:
                callback(intermediate_result.x.copy())

    target = f_min + f_min_rtol * (abs(f_min) or 1.0) if math.isfinite(f_min) else None
    problem = ScipyProblem(func, starred(args), space, seed=0)
    result = problem.run(
        problem.optimizer(method, np.mean(sampled_box(space), axis=0)),
        maxfev=max(1, min(ceiling, enough)),
        target=target,
        callback=None if callback is None else report,
    )
    has_converged = result.nfev < min(ceiling, enough) or (
        is_at_minimum(result) and ceiling >= min(FAIR_LOOK * dimension, enough)
    )
    if result.success and result.status == BUDGET_STATUS and not has_converged:
        has_converged = problem.polish(result, most=ceiling - result.nfev)
        try:
            report(result)
        except StopIteration:
            result.status = CALLBACK_STATUS
    if result.status == CALLBACK_STATUS:
        status = Code.STOPPED
    elif not result.success:
        status = Code.NO_VALUE
    elif result.fun <= (-math.inf if target is None else target):
        status = Code.F_MIN
    elif not has_converged:
        status = Code.MAXFUN if ceiling == maxfun else Code.MAXITER
    else:
        status = met
    if status in MESSAGES and result.fun > -math.inf:
        result.message = MESSAGES[status].format(maxfun=maxfun, maxiter=maxiter, **tolerances)
    nit = iterations.count if status == Code.STOPPED else iterations.finish(result)
    result.update(nit=nit, status=int(status), success=status >= Code.F_MIN)
    return result


def _cost_of_side(side: float, dimension: int) -> int:
    """Return about how many evaluations scipy takes until its best box has this share of each side."""
    depth = max(1.0, -math.log(side, 3))
    return 1 + math.ceil(DEPTH_COST * dimension * depth**2)


def _read_box(bounds: Any) -> Space:
    if isinstance(bounds, str) or not (isinstance(bounds, Bounds) or np.iterable(bounds)):
        raise ValueError(
            f"bounds must be a sequence or instance of Bounds class, got {checks.describe(bounds)}"
        )
    sides = read_sides(bounds)
    if not len(sides):
        raise ValueError("DIRECT requires at least one dimension, got 0: bounds is empty")
    if not np.all(sides[:, 0] <= sides[:, 1]):
        raise ValueError(f"Bounds are not consistent min < max: {checks.describe(bounds)}")
    if np.isinf(sides).any():
        raise ValueError(f"Bounds must not be inf. They are {checks.describe(bounds)}")
    return read_space(sides, None, False)[0]


def _read_count(name: str, value: Any) -> int:
    try:
        count = checks.whole(-(2**63))(name, value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be of type int. It is {checks.describe(value)}") from None
    if count < 0:
        raise ValueError(f"{name} must be > 0. It is {count}")
    return count
