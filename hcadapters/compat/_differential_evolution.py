"""The stand-in for `scipy.optimize.differential_evolution`."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from hcadapters.compat.arguments import changed, read_seed, warn_unused
from hcadapters.compat.constraints import list_constraints
from hcadapters.compat.iterations import Iterations
from hcadapters.compat.problem import BUDGET_STATUS, CALLBACK_STATUS, ScipyProblem
from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.elite import Elite
from hcadapters.core.space import Space, read_space
from hcadapters.handle import Handle
from hcadapters.methods.descent import is_at_minimum
from hcadapters.run.constraints import read_constraints, starred
from hcadapters.run.watch import check_callback, parameters, takes_result

# scipy's population is never smaller.
LEAST_MEMBERS = 5
# The most points in the result's `population`: keeping more in order would slow a cheap objective's run.
MOST_SHOWN = 100
# The ends after which the best point may not be a minimum yet.
CUT_SHORT = (BUDGET_STATUS, CALLBACK_STATUS)
INITS = ("latinhypercube", "sobol", "halton", "random")
# scipy's result has no status, so scripts tell these two cases by its words.
RUNNING, STOPPED = "in progress", "callback function requested stop early"


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
    method: str = "auto",
) -> OptimizeResult:
    """Take a call written for `scipy.optimize.differential_evolution`.

    Parameters
    ----------
    func, bounds, args, x0, integrality, vectorized, rng, seed
        As in scipy. The search never lands on a bound. Its last call of `func` is at the best point, since
        some callers read the answer from their model, and is made in this process unless `workers` is a map.
    maxiter, popsize : int
        An iteration is as many evaluations as scipy's population has members, so these imply a ceiling.
    tol, atol : float
        The run ends sooner once restarts stop gaining more than ``atol + tol * abs(best)``. If either is
        negative, the run goes on to the ceiling. A large one does not end the run before the first restarts,
        so it saves less than in scipy.
    callback : callable, optional
        ``callback(intermediate_result)`` or ``callback(xk, convergence)``, once an iteration. A true return
        or `StopIteration` ends the search, and the polish follows.
    polish : bool or callable
        If the ceiling or the callback ends the search short of a minimum, True adds a descent of at most
        100 (N + 1) evaluations. A callable is run from the best point, as in scipy.
    init : str or array_like
        An array is evaluated first. A name has no effect.
    constraints : constraint or sequence of constraints
        `func` is not called where an inequality fails, so with ``success`` each holds exactly. Equalities
        hold to a tolerance, also one that is written as two opposite inequalities.
    workers : int or map-like callable
        Every call of `func` goes through a map.
    disp : bool
        Show a progress bar.
    strategy, mutation, recombination, updating
        No effect. One warning names those that differ from scipy's defaults.
    method : str
        Which of this library's methods runs.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields. ``population`` holds the best distinct points seen, 100 at most. ``nfev`` counts
        points, not vectorised calls. ``success`` is true also when the ceiling ends the run, and ``status``
        tells which end it was, as in `hcadapters.minimize`.

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> from hcadapters.compat import differential_evolution
    >>> differential_evolution(rosen, [(0, 2)] * 2, seed=0).x.round(4)
    array([1., 1.])
    """
    unused = changed(
        strategy=(strategy, "best1bin"),
        mutation=(mutation, (0.5, 1)),
        recombination=(recombination, 0.7),
        init=(checks.choice(*INITS)("init", init) if isinstance(init, str) else INITS[0], INITS[0]),
        updating=(updating if workers == 1 and not vectorized else "immediate", "immediate"),
    )
    warn_unused(*unused)
    if vectorized and workers != 1:
        checks.warn("workers overrides vectorized, as in scipy")
        vectorized = False
    check_callback(callback)
    space, starts = read_space(bounds, x0, False, integrality)
    starts, members = _first_population(space, starts, init, checks.whole(1)("popsize", popsize))
    generations = 1000 if maxiter is None else checks.whole(0)("maxiter", maxiter)
    tol, atol = checks.real()("tol", tol), checks.real()("atol", atol)
    constraints = list_constraints(constraints, space.dimension)
    problem = ScipyProblem(
        func, starred(args), space, read_seed(rng, seed), constraints, None, bool(vectorized), workers
    ).kept_feasible()
    descends = bool(polish) and not callable(polish)
    # One evaluation is kept for the last call.
    ceiling = max((generations + 1) * members - 1, members)

    optimizer = problem.optimizer(method, starts)
    handle = Handle.of(optimizer)
    handle.set_margin(max(tol, 0), max(atol, 0))
    handle.keep(Elite(handle.space, min(members, MOST_SHOWN)))
    iterations = Iterations(members, generations, first=members)

    def report(intermediate_result: OptimizeResult) -> None:
        convergence = handle.convergence
        for nit in iterations.due(intermediate_result):
            shown = copy.copy(intermediate_result)
            shown.update(nit=nit, message=RUNNING, convergence=convergence, **_violations(problem, shown.x))
            if callback is not None and _call_back(callback, shown):
                raise StopIteration

    limit = {"budget" if min(tol, atol) < 0 else "maxfev": ceiling}
    result = problem.run(optimizer, callback=None if callback is None else report, disp=disp, **limit)
    if result.status == CALLBACK_STATUS:
        result.update(nit=iterations.count, message=STOPPED)
    else:
        result.nit = iterations.finish(result)
    if descends and result.status in CUT_SHORT and not (space.integer.all() or is_at_minimum(result)):
        problem.polish(result, most=problem.polish_cost)
    if callable(polish) and not space.integer.all():
        _polish_with(polish, problem, constraints, result)
    result.population = np.vstack([result.x, *result.population[1:]])
    result.population_energies = np.append(result.fun, result.population_energies[1:])
    problem.evaluate_last(result)
    result.update(_violations(problem, result.x))
    if not result.success and result.get("maxcv"):
        result.message += f" MAXCV = {result.maxcv}"
    return result


def _first_population(
    space: Space, starts: Array | None, init: Any, popsize: int
) -> tuple[Array | None, int]:
    """Return the points to evaluate first, and the size of scipy's population."""
    if isinstance(init, str):
        return starts, max(LEAST_MEMBERS, popsize * max(1, int((space.lower < space.upper).sum())))
    rows = checks.real_array("init", init)
    if rows.ndim != 2 or rows.shape[1] != space.dimension or not rows.size or not np.isfinite(rows).all():
        raise ValueError(f"init must be finite and of shape (S, {space.dimension}), got shape {rows.shape}")
    rows = space.nearest(rows)
    # In scipy, x0 replaces the first row.
    return rows if starts is None else np.concatenate([starts, rows[1:]]), len(rows)


def _violations(problem: ScipyProblem, x: Array) -> dict[str, Any]:
    """Return the result's fields on the constraints, if there are any."""
    point = x[:, None] if problem.vectorized else x
    misses = [each.violation(point) for each in read_constraints(problem.constraints, len(x))]
    if not misses:
        return {}
    worst = float(np.concatenate(misses).max(initial=0.0))
    return {"constr": misses, "constr_violation": worst, "maxcv": worst}


def _call_back(callback: Callable[..., Any], result: OptimizeResult) -> Any:
    if takes_result(callback):
        return callback(intermediate_result=result)
    if "convergence" in parameters(callback)[1:]:  # scipy passed it by keyword before 1.12
        return callback(result.x.copy(), convergence=result.convergence)
    return callback(result.x.copy(), result.convergence)


def _polish_with(
    polish: Callable[..., Any], problem: ScipyProblem, constraints: list[Any], result: OptimizeResult
) -> None:
    """Run the caller's local minimiser with the integers held, and take its point if that is better."""
    space = problem.space
    lower, upper = (np.where(space.integer, result.x, side) for side in (space.lower, space.upper))
    local = polish(problem.func, result.x.copy(), bounds=Bounds(lower, upper), constraints=constraints)
    if not isinstance(local, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, "
            f"got {checks.describe(local)}"
        )
    result.nfev += local.get("nfev", 0)
    if local.success and local.fun < result.fun and np.all((lower <= local.x) & (local.x <= upper)):
        before, after = (_violations(problem, x).get("maxcv", 0.0) for x in (result.x, local.x))
        if after <= before:
            result.update(x=local.x, fun=local.fun, jac=local.get("jac"))
