"""The stand-in for `scipy.optimize.dual_annealing`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from hcadapters.compat.arguments import changed, entries, read_seed, warn_unused
from hcadapters.compat.constraints import list_constraints
from hcadapters.compat.iterations import Iterations
from hcadapters.compat.problem import BUDGET_STATUS, CALLBACK_STATUS, ScipyProblem
from hcadapters.core import checks
from hcadapters.core.space import read_space
from hcadapters.methods.descent import is_at_minimum
from hcadapters.run.constraints import starred
from hcadapters.run.watch import check_callback

# Scripts look for "stop early" in scipy's message.
STOPPED = "The callback asked to stop early."


def dual_annealing(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    maxiter: int = 1000,
    minimizer_kwargs: Mapping[str, Any] | None = None,
    initial_temp: float = 5230.0,
    restart_temp_ratio: float = 2.0e-5,
    visit: float = 2.62,
    accept: float = -5.0,
    maxfun: float = 1e7,
    rng: Any = None,
    no_local_search: bool = False,
    callback: Callable[..., Any] | None = None,
    x0: Any = None,
    *,
    seed: Any = None,
    method: str = "auto",
) -> OptimizeResult:
    """Take a call written for `scipy.optimize.dual_annealing`.

    Parameters
    ----------
    func, bounds, args, x0, rng, seed
        As in scipy. The search never lands on a bound, and its last call of `func` is at the best point.
    maxiter, maxfun : int
        Imply a ceiling on evaluations; an iteration is two a variable. The run ends sooner once restarts
        stop finding anything better.
    minimizer_kwargs : dict, optional
        ``"jac"`` and ``"constraints"`` are used.
    callback : callable, optional
        ``callback(x, f, context)``, for better points. A true return ends the run.
    no_local_search : bool
        Spend no more than the iterations. Otherwise the search gets 10 (N + 1) more evaluations, and if it
        ends short of a minimum, a descent of at most 100 (N + 1) follows, all within `maxfun`.
    initial_temp, restart_temp_ratio, visit, accept
        No effect. One warning names those that differ from scipy's defaults.
    method : str
        Which of this library's methods runs.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields. ``success`` is true also when the ceiling ends the run, and ``status`` tells
        which end it was, as in `hcadapters.minimize`.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from hcadapters.compat import dual_annealing
    >>> dual_annealing(rosen, [(0, 2)] * 2, seed=0).x.round(4)
    array([1., 1.])
    """
    local = dict(minimizer_kwargs or {})
    jac, constraints = local.pop("jac", None), local.pop("constraints", None)
    if str(local.get("method")).upper() == "L-BFGS-B":  # scipy's default
        del local["method"]
    unused = changed(
        initial_temp=(initial_temp, 5230.0),
        restart_temp_ratio=(restart_temp_ratio, 2.0e-5),
        visit=(visit, 2.62),
        accept=(accept, -5.0),
    )
    warn_unused(*unused, *entries("minimizer_kwargs", local.keys() - {"bounds", "args"}))
    check_callback(callback)
    space, starts = read_space(bounds, x0, False)
    constraints = list_constraints(constraints, space.dimension)
    problem = ScipyProblem(func, starred(args), space, read_seed(rng, seed), constraints, jac)
    iterations = Iterations(2 * space.dimension, checks.whole(0)("maxiter", maxiter))
    most = checks.ceiling("maxfun", maxfun) or math.inf
    # scipy runs a local search after its first iteration, and after each that gains.
    ceiling = min(
        most, 1 + iterations.size * iterations.most + (0 if no_local_search else problem.local_cost)
    )
    reported = math.inf

    def report(intermediate_result: OptimizeResult) -> None:
        nonlocal reported
        if callback is not None and intermediate_result.success and intermediate_result.fun < reported:
            reported = intermediate_result.fun
            if callback(intermediate_result.x, reported, 0):
                raise StopIteration

    optimizer = problem.optimizer(method, starts)
    result = problem.run(optimizer, maxfev=max(1, ceiling - 1), callback=None if callback is None else report)
    is_stopped, nit = result.status == CALLBACK_STATUS, iterations.finish(result)
    if result.status == BUDGET_STATUS and not (no_local_search or is_at_minimum(result)):
        problem.polish(result, most=min(most - 1 - result.nfev, problem.polish_cost))
        with contextlib.suppress(StopIteration):  # nothing is left to stop
            report(result)
    result.update(
        nit=nit, message=[STOPPED if is_stopped else result.message], njev=result.get("njev", 0), nhev=0
    )
    if result.nfev < most:
        problem.evaluate_last(result)
    return result
