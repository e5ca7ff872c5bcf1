"""The stand-in for `scipy.optimize.shgo`.

The method searches the box, starting from shgo's sample. It lists the minima that it converged to, but it
spends little on those that are not the best. So a run of Auto with ``minima=`` follows, from the points of
the sample that promise basins of their own.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.compat.arguments import changed, entries, read_sides, sampled_box, warn_unused
from hcadapters.compat.constraints import list_constraints
from hcadapters.compat.iterations import Iterations
from hcadapters.compat.problem import (
    CALLBACK_STATUS,
    SEARCH_POLISHES,
    UNBOUNDED_STATUS,
    ScipyProblem,
    add_counts,
)
from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.minima import MOST_MINIMA
from hcadapters.core.space import Space, read_space
from hcadapters.handle import Handle
from hcadapters.methods.descent import Descent, is_at_minimum
from hcadapters.methods.topography import FirstPoints
from hcadapters.run.constraints import starred
from hcadapters.run.watch import check_callback

SAMPLINGS = ("simplicial", "sobol", "halton")
# scipy's default for the points of an iteration.
DEFAULT_POINTS = 100
# The listing may cost this many of scipy's local minimisations for each start: one to descend, and the rest
# to confirm the end, and to look between the minima for those that the sample has missed.
LISTING_COST = 6
# With an option that stops the search, the descents get this many times the sample's cost, as in scipy.
QUICK_DESCENTS = 3
# scipy goes on until it reaches `f_min`, for ever if need be. We give up after this many polishes.
F_MIN_POLISHES = 100
# A listed minimum within this share of each side from the best point is the best point, less polished.
SAME_AS_BEST = 1e-4
# Options that only say how scipy's own search is arranged, with its defaults.
IDLE_OPTIONS = {
    "local_iter": False,
    "symmetry": False,
    "minimize_every_iter": True,
    "infty_constraints": True,
}
# A call with one of these wants few evaluations, so its descents are quick ones, and nothing follows them.
STOP_OPTIONS = {"maxfev", "maxev", "maxiter", "maxtime", "minhgrd", "f_min"}
USED_OPTIONS = {*STOP_OPTIONS, "f_tol", "jac", "disp"}
USED_KEYS = {"jac", "constraints", "callback", "bounds", "args"}


def shgo(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    constraints: Any = None,
    n: int | None = 100,
    iters: int | None = 1,
    callback: Callable[..., Any] | None = None,
    minimizer_kwargs: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    sampling_method: Any = "simplicial",
    *,
    workers: Any = 1,
    method: str = "auto",
) -> OptimizeResult:
    """Take a call written for `scipy.optimize.shgo`.

    The method starts from a sample. Then Auto lists minima, from each sample point that is lower than its
    neighbours, and looks between those that it finds. As in scipy, the same call gives the same result.

    Parameters
    ----------
    func, bounds, args
        As in scipy. A bound may be None or infinite: the sample then lies near zero, and the search goes on
        beyond it.
    constraints : constraint or sequence of constraints, optional
        `func` is not called where an inequality fails. Equalities hold to a tolerance.
    n, iters : int
        A sample of ``n * iters`` points is evaluated first. A larger one finds more of the local minima.
    sampling_method : {"simplicial", "sobol", "halton"} or callable
        Draws the sample. ``"simplicial"`` gives the centre of the box and Sobol points.
    callback : callable, optional
        ``callback(xk)`` or ``callback(intermediate_result)``, after each iteration of the method.
    minimizer_kwargs : dict, optional
        ``"jac"``, ``"constraints"`` and ``"callback"`` are used.
    options : dict, optional
        ``"maxfev"`` and ``"maxev"`` limit the search, and as in scipy the local descents go beyond them.
        With ``"maxiter"``, which stands for `iters`, or ``"minhgrd"``, only descents follow the sample.
        ``"f_min"``, ``"f_tol"`` and ``"maxtime"`` end the search. With ``"maxiter"``, ``"minhgrd"`` or
        ``"f_min"``, the default `n` means 2**N + 1 as in scipy, here up to 100. ``"jac"`` and ``"disp"`` are
        used too, and one warning names the rest.
    workers : int or map-like callable
        Every call of `func` goes through a map.
    method : str
        Which of this library's methods runs.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields. ``xl`` and ``funl`` list the distinct local minima found, best first.

    Notes
    -----
    On an easy problem, scipy's default sample costs far fewer evaluations than this search. With an option
    that ends the search, a call costs about what scipy's does: it leaves out the search around the best
    minimum, and the check that each listed point is a minimum and no kink.

    Examples
    --------
    >>> from hcadapters.compat import shgo
    >>> result = shgo(lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], [(-2, 2)])
    >>> result.xl.round(2)
    array([[-1.01],
           [ 0.99]])
    """
    local = {key: value for key, value in (minimizer_kwargs or {}).items() if value is not None}
    settings = {key: value for key, value in (options or {}).items() if value is not None}
    if not callable(sampling_method):
        checks.choice(*SAMPLINGS)("sampling_method", sampling_method)
    callback = local.get("callback", callback)
    check_callback(callback)
    space = _read_box(bounds)
    limits = list_constraints(constraints, space.dimension)
    limits = limits or list_constraints(local.get("constraints"), space.dimension)
    jac = settings.get("jac", local.get("jac"))
    problem = ScipyProblem(func, starred(args), space, 0, limits, jac, workers=workers).kept_feasible()
    warn_unused(*_unused(local, settings))

    size, rounds, most = _read_counts(n, iters, sampling_method, settings, space.dimension)
    lower, upper = sampled_box(space)
    unit = _draw(sampling_method, int(min(size * rounds, most)), space.dimension)
    starts = space.nearest(lower * (1 - unit) + upper * unit)
    deadline = time.monotonic() + checks.real(0)("maxtime", settings.get("maxtime", math.inf))

    optimizer = problem.optimizer(method, starts, restarts=True)
    sample = FirstPoints(space, len(starts))
    Handle.of(optimizer).keep(sample)
    rules = _stop_rules(settings, len(starts), most, problem.polish_cost)
    result = problem.run(optimizer, callback=callback, disp=bool(settings.get("disp")), **rules)
    result.nit = Iterations(size, rounds).finish(result)
    minima = list(result.minima) if len(result.history) else []
    if result.status not in (CALLBACK_STATUS, UNBOUNDED_STATUS):
        is_thorough = not settings.keys() & STOP_OPTIONS
        if result.success and not is_at_minimum(result):
            problem.polish(result, "auto" if is_thorough else Descent)
            minima.append(OptimizeResult(x=result.x, fun=result.fun))
        lowest = sample.lowest_among_neighbours(upper - lower, minima)
        if len(lowest) and (time_left := deadline - time.monotonic()) > 0:
            listing = _descend_from(problem, lowest, minima, len(starts), is_thorough, time_left)
            minima = listing.minima
            add_counts(result, listing)
    _list_minima(result, minima, upper - lower)
    _check_f_min(result, settings)
    result.update(nlfev=result.nfev - len(sample.scores), nljev=result.get("njev", 0), nlhev=0)
    return result


def _descend_from(
    problem: ScipyProblem,
    starts: Array,
    known: list[OptimizeResult],
    sampled: int,
    is_thorough: bool,
    max_time: float,
) -> OptimizeResult:
    """Return a run that adds to the `known` minima. Unless it `is_thorough`, it takes no other `starts`."""
    size = min(MOST_MINIMA, checks.MAX_NUMBERS // problem.space.dimension)
    optimizer = problem.optimizer("auto", starts, minima=size, restarts=is_thorough)
    for each in known:
        Handle.of(optimizer).add_minimum(each.x, each.fun)
    if is_thorough:
        most = LISTING_COST * problem.local_cost * len(starts) + problem.polish_cost
    else:
        most = QUICK_DESCENTS * sampled + problem.local_cost
    return problem.run(optimizer, maxfev=most, max_time=None if max_time == math.inf else max_time)


def _unused(local: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    keys = local.keys() - USED_KEYS
    if str(local.get("method")).upper() == "SLSQP":  # scipy's default
        keys.discard("method")
    idle = changed(**{name: (settings.get(name, usual), usual) for name, usual in IDLE_OPTIONS.items()})
    unknown = settings.keys() - USED_OPTIONS - IDLE_OPTIONS.keys()
    return entries("minimizer_kwargs", keys) + entries("options", [*idle, *unknown])


def _read_box(bounds: Any) -> Space:
    """Return the variables. As in scipy, NaN leaves a side open."""
    sides = read_sides(bounds)
    pairs = np.where(np.isnan(sides), [-math.inf, math.inf], sides)
    anchor = np.nan_to_num(np.clip(0.0, *pairs.T))
    return read_space(pairs, anchor, False)[0]


def _read_counts(
    n: Any, iters: Any, sampling_method: Any, settings: dict[str, Any], dimension: int
) -> tuple[int, int, float]:
    """Return the points of an iteration, the iterations, and the most evaluations before the descents."""
    size = DEFAULT_POINTS if n is None else checks.whole(1)("n", n)
    rounds = checks.ceiling("iters", settings.get("maxiter", iters)) or 1
    most = min(checks.ceiling(name, settings.get(name)) or math.inf for name in ("maxfev", "maxev"))
    ends_with_sample = bool(settings.keys() & {"maxiter", "minhgrd"})
    if (
        (ends_with_sample or "f_min" in settings)
        and size == DEFAULT_POINTS
        and sampling_method == "simplicial"
    ):
        size = min(2**dimension + 1, size)  # scipy reads the default as the corners and the centre
    goes_on = "maxiter" not in settings and (most < math.inf or "f_min" in settings)
    return size, rounds, min(most, size * rounds) if ends_with_sample and not goes_on else most


def _draw(sampling_method: Any, count: int, dimension: int) -> Array:
    """Return about `count` points of the unit cube."""
    from scipy.stats import qmc  # slow to import

    checks.check_size("a sample of n * iters points", count, dimension)
    if callable(sampling_method):
        points = checks.real_array("what sampling_method returns", sampling_method(count, dimension))
        if points.ndim != 2 or points.shape[1] != dimension or not len(points):
            raise ValueError(f"sampling_method must return shape ({count}, {dimension}), got {points.shape}")
        return points
    if sampling_method == "halton":
        return qmc.Halton(dimension, seed=0).random(count)
    # Sobol's first point is a corner, and its second the centre, from which an open box is measured.
    points = qmc.Sobol(dimension, scramble=False).random_base2(max(1, math.ceil(math.log2(count))))
    return points[[1, 0, *range(2, len(points))]][: len(points) if sampling_method == "sobol" else count]


def _stop_rules(settings: dict[str, Any], sampled: int, most: float, polish_cost: int) -> dict[str, Any]:
    """Return the arguments of `Optimizer.minimize` that end the search."""
    rules = {"max_time": settings.get("maxtime")}
    polishes = F_MIN_POLISHES if "f_min" in settings else SEARCH_POLISHES
    ceiling = sampled + polishes * polish_cost if most == math.inf else max(most, sampled)
    if "f_min" not in settings:
        return {**rules, "maxfev": ceiling}
    f_min = checks.real()("f_min", settings["f_min"])
    return {**rules, "budget": ceiling, "target": f_min + _f_min_margin(settings)}


def _f_min_margin(settings: dict[str, Any]) -> float:
    f_min = np.asarray(settings["f_min"]).item()
    return checks.real()("f_tol", settings.get("f_tol", 1e-4)) * (abs(f_min) or 1.0)


def _check_f_min(result: OptimizeResult, settings: dict[str, Any]) -> None:
    """Warn, as scipy does, if the stated minimum proved wrong: the search ended early for it."""
    if (
        "f_min" in settings
        and result.success
        and result.fun < settings["f_min"] - 2 * _f_min_margin(settings)
    ):
        checks.warn(
            f"the value {result.fun} lies well below f_min={settings['f_min']}, and may not be the least"
        )


def _list_minima(result: OptimizeResult, minima: list[OptimizeResult], sides: Array) -> None:
    """Give the result its list of minima, of which its own point is the first."""
    if result.success:
        others = [each for each in minima if np.any(abs(each.x - result.x) > SAME_AS_BEST * sides)]
        minima = [OptimizeResult(x=result.x, fun=result.fun), *others]
    minima = sorted(minima, key=lambda each: each.fun)
    if minima and (not result.success or minima[0].fun < result.fun) and result.status != CALLBACK_STATUS:
        result.update(x=minima[0].x.copy(), fun=minima[0].fun, success=True)
    result.xl = np.array([each.x for each in minima]).reshape(-1, len(sides))
    result.update(funl=np.array([each.fun for each in minima]), minima=minima)
