"""The stand-in for `scipy.optimize.basinhopping`.

A call with finite bounds says where to look, and our method searches that box. Without them, only
`stepsize` says how far the objective may be trusted. And `take_step` and `accept_test` often hold limits
that no bound states. So such calls keep scipy's hops, and our method goes on from their lowest minimum.
It is not the local minimiser of each hop: its descents check their ends, at several times the cost.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.optimize import basinhopping as scipy_basinhopping

from hcadapters.compat.arguments import changed, entries, read_seed, read_sides, warn_unused
from hcadapters.compat.constraints import list_constraints
from hcadapters.compat.iterations import Iterations
from hcadapters.compat.problem import ScipyProblem
from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.space import read_space
from hcadapters.core.tolerance import CONSTRAINT_TOL
from hcadapters.methods.descent import descend_nearby, is_at_minimum
from hcadapters.optimizer import optimizer_class
from hcadapters.run.constraints import read_constraints
from hcadapters.run.objective import read_value
from hcadapters.run.watch import parameters, read_callback

# The local minimisers that scipy picks by itself, so that naming one asks for nothing special.
USUAL_METHODS = ("NONE", "BFGS", "L-BFGS-B", "SLSQP")
USED_KEYS = {"args", "jac", "bounds", "constraints", "callback"}
# scipy's result has no status, so scripts tell the ends by its words.
COMPLETED = "requested number of basinhopping iterations completed successfully"
STOPPED, SATISFIED = "callback function requested stop early by returning True", "success condition satisfied"


def basinhopping(
    func: Callable[..., Any],
    x0: Any,
    niter: int = 100,
    T: float = 1.0,
    stepsize: float = 0.5,
    minimizer_kwargs: Mapping[str, Any] | None = None,
    take_step: Callable[..., Any] | None = None,
    accept_test: Callable[..., Any] | None = None,
    callback: Callable[..., Any] | None = None,
    interval: int = 50,
    disp: bool = False,
    niter_success: int | None = None,
    rng: Any = None,
    *,
    target_accept_rate: float = 0.5,
    stepwise_factor: float = 0.9,
    seed: Any = None,
    method: str = "auto",
) -> OptimizeResult:
    """Take a call written for `scipy.optimize.basinhopping`.

    With finite bounds in `minimizer_kwargs`, and neither `take_step` nor `accept_test`, the method searches
    the whole box. Otherwise the hops are scipy's, and the method descends from their lowest minimum, at
    first within `stepsize` of it, which takes a few hundred evaluations or more. A gain is kept if
    `accept_test` allows it. If that descent raises, a warning says so and the hops' result stands.

    Parameters
    ----------
    func, x0, take_step, accept_test, rng, seed
        As in scipy.
    niter, niter_success : int
        As in scipy. In a box, an iteration is ``10 * (len(x0) + 1)`` evaluations.
    minimizer_kwargs : dict, optional
        In a box, ``"args"``, ``"jac"``, ``"bounds"``, ``"constraints"`` and ``"callback"`` are used, and
        `func` is not called where an inequality fails. One pair of bounds stands for all variables. If
        ``"method"`` is a function, only scipy's hops run.
    callback : callable, optional
        ``callback(x, f, accept)``, at the start and once an iteration. A true return ends the run. In a box
        it gets each local minimum that is found, and the best point otherwise.
    T, stepsize, interval, target_accept_rate, stepwise_factor
        Steer the hops, as in scipy. In a box they have no effect, and one warning says so.
    disp : bool
        Print each hop, or in a box show a progress bar.
    method : str
        Which of this library's methods runs.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields. After hops, it is their lowest end that keeps the bounds and constraints and
        that `accept_test` allowed, even if its local minimiser was cut short. In a box,
        ``lowest_optimization_result`` has no ``hess_inv``, and under constraints no ``jac`` unless given one.

    Examples
    --------
    >>> import numpy as np
    >>> from hcadapters.compat import basinhopping
    >>> def ripples(x):
    ...     return (x[0] - 2) ** 2 - np.cos(9 * (x[0] - 2))
    >>> basinhopping(ripples, [0.0], niter=30, minimizer_kwargs={"bounds": [(-5, 5)]}, seed=0).x.round(4)
    array([2.])
    """
    for name, share in {"target_accept_rate": target_accept_rate, "stepwise_factor": stepwise_factor}.items():
        if not 0 < share < 1:
            raise ValueError(f"{name} has to be in range (0, 1), got {share!r}")
    optimizer_class(method)  # refuse a wrong name even where it would not run
    niter = checks.whole(0)("niter", niter)
    local = dict(minimizer_kwargs or {})
    source = checks.either_seed(seed, rng)
    if rng is not None and rng is not np.random and not isinstance(rng, np.random.RandomState):
        source = np.random.default_rng(rng)  # what scipy makes of it, where it knows that spelling
    if take_step is None and accept_test is None and niter and _has_box(local):
        unused = changed(
            T=(T, 1.0),
            stepsize=(stepsize, 0.5),
            interval=(interval, 50),
            target_accept_rate=(target_accept_rate, 0.5),
            stepwise_factor=(stepwise_factor, 0.9),
        )
        warn_unused(*unused, *_unused(local))
        problem, start = _read_problem(func, x0, local, read_seed(None, source))
        watch = _Watch(problem, niter, niter_success, callback, local.get("callback"))
        return _search_box(problem, start, method, watch, disp)

    if accept_test is not None and not callable(accept_test):
        raise TypeError(f"accept_test must be callable, got {checks.describe(accept_test)}")
    hops = _Hops(accept_test, local)
    result = scipy_basinhopping(
        *(func, x0, niter, T, stepsize, local, take_step),
        accept_test=lambda *, res_new, res_old: hops.judge(res_new, res_old),  # scipy compares signatures
        callback=callback,
        interval=interval,
        disp=disp,
        niter_success=niter_success,
        seed=source,
        target_accept_rate=target_accept_rate,
        stepwise_factor=stepwise_factor,
    )
    if hops.lowest is not None and hops.lowest.fun < result.fun:
        result.update(x=np.copy(hops.lowest.x), fun=hops.lowest.fun, lowest_optimization_result=hops.lowest)
    if not callable(local.get("method")) and "callback" not in result.message[0]:
        try:
            problem, _ = _read_problem(func, x0, local, read_seed(None, source))
            _descend_last(problem, result, method, getattr(take_step, "stepsize", stepsize), accept_test)
        except Exception as error:  # it may have gone where the hops never would, and their answer is whole
            result.nfev += getattr(error, "partial_result", {}).get("nfev", 0)
            checks.warn(f"the descent after the hops ended with {error!r}, so the result is that of the hops")
    return result


def _has_box(local: dict[str, Any]) -> bool:
    if local.get("bounds") is None or callable(local.get("method")):
        return False
    return bool(np.isfinite(read_sides(local["bounds"])).all())


def _read_problem(
    func: Callable[..., Any], x0: Any, local: dict[str, Any], seed: Any
) -> tuple[ScipyProblem, Array]:
    start = np.atleast_1d(checks.real_array("x0", x0))
    if start.ndim != 1:
        raise ValueError(f"x0 must be one point, got shape {start.shape}")
    sides = read_sides([(None, None)] if local.get("bounds") is None else local["bounds"])
    space, _ = read_space(np.tile(sides, (len(start), 1)) if len(sides) == 1 else sides, start, False)
    args = local.get("args", ())
    constraints = list_constraints(local.get("constraints"), space.dimension)
    args = args if isinstance(args, tuple) else (args,)
    return ScipyProblem(func, args, space, seed, constraints, local.get("jac")), space.nearest(start)


def _unused(local: dict[str, Any]) -> list[str]:
    keys = {key for key, value in local.items() if value is not None} - USED_KEYS
    if str(local.get("method")).upper() in USUAL_METHODS:
        keys.discard("method")
    return entries("minimizer_kwargs", keys)


def _descend_last(
    problem: ScipyProblem, result: OptimizeResult, method: str, step: Any, accept_test: Any
) -> None:
    """Descend from the hops' lowest minimum, at first within a step of it. Take a gain that is accepted."""
    lowest = result.lowest_optimization_result
    if not np.isfinite(lowest.x).all():
        return
    x = problem.space.nearest(lowest.x)
    for descent in descend_nearby(problem, x, abs(step) * np.ones(len(x)), method):
        result.nfev += descent.nfev
        if "njev" in descent:
            result.njev = result.get("njev", 0) + descent.njev
    # A failed minimisation may owe its value to a broken constraint.
    is_better = descent.fun <= lowest.fun or (not lowest.success and bool(problem.constraints))
    is_better = is_better or math.isnan(lowest.fun)
    if descent.success and is_better and _verdict(accept_test, descent, lowest):
        has_jac = "jac" in lowest and "jac" not in descent
        lowest.update({name: descent[name] for name in ("x", "fun", "jac") if name in descent})
        if not lowest.success:
            lowest.update(success=True, status=0, message=descent.message)
        result.update(x=descent.x.copy(), fun=descent.fun, success=True)
        if has_jac:
            _add_gradient(problem, result)


def _verdict(accept_test: Any, new: OptimizeResult, old: OptimizeResult) -> Any:
    if accept_test is None:
        return True
    if parameters(accept_test) == ["res_new", "res_old"]:
        return accept_test(res_new=new, res_old=old)
    return accept_test(f_new=new.fun, x_new=new.x, f_old=old.fun, x_old=old.x)


class _Hops:
    """Keeps the lowest valid end of a hop. scipy forgets those whose local minimiser did not converge."""

    def __init__(self, accept_test: Any, local: dict[str, Any]) -> None:
        self.accept_test, self.local = accept_test, local
        self.lowest: OptimizeResult | None = None

    def judge(self, new: OptimizeResult, old: OptimizeResult) -> Any:
        """Stand in for the caller's `accept_test`."""
        verdict = _verdict(self.accept_test, new, old)
        for end in (old, new) if verdict else (old,):  # the descent from x0 comes only as `old`
            is_lower = -math.inf < end.fun < (math.inf if self.lowest is None else self.lowest.fun)
            if is_lower and (end.success or self._is_feasible(np.asarray(end.x))):
                self.lowest = OptimizeResult({**end, "x": np.copy(end.x)})
        return verdict

    def _is_feasible(self, x: Array) -> bool:
        """A minimiser that failed may have ended anywhere."""
        if self.local.get("bounds") is not None:
            lower, upper = read_sides(self.local["bounds"]).T
            if np.any((x < lower) | (x > upper)):
                return False
        constraints = read_constraints(list_constraints(self.local.get("constraints"), x.size), x.size)
        return all((each.violation(x) <= CONSTRAINT_TOL).all() for each in constraints)


class _Watch:
    """Counts the iterations of a search in a box, calls back, and applies `niter_success`."""

    def __init__(
        self, problem: ScipyProblem, niter: int, patience: int | None, callback: Any, local_callback: Any
    ) -> None:
        self.iterations = Iterations(problem.local_cost, niter + 1)  # the first is scipy's descent from x0
        self.patience = math.inf if patience is None else patience
        self.callback = callback if callable(callback) else None
        self.local_callback = read_callback(local_callback)
        self.lowest, self.last_gain = math.inf, 1
        self.shown: set[float] = set()
        self.message = COMPLETED

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        result = intermediate_result
        if self.local_callback:
            with contextlib.suppress(StopIteration):  # in scipy it ends only one local minimisation
                self.local_callback(result)
        for count in self.iterations.due(result):
            has_gained = bool(result.success and result.fun < self.lowest)
            if has_gained:
                self.lowest, self.last_gain = result.fun, count
            if self.callback:
                news = () if has_gained else (each for each in result.minima if each.fun not in self.shown)
                point = next(iter(news), result)
                self.shown.add(point.fun)
                if self.callback(point.x.copy(), point.fun, has_gained or count == 1) and count > 1:
                    self.message = STOPPED
                    raise StopIteration
            if count - self.last_gain > self.patience:
                self.message = SATISFIED
                raise StopIteration


def _search_box(
    problem: ScipyProblem, start: Array, method: str, watch: _Watch, disp: bool
) -> OptimizeResult:
    problem = problem.kept_feasible()
    iterations = watch.iterations
    optimizer = problem.optimizer(method, start)
    lowest = problem.run(optimizer, budget=iterations.size * iterations.most, callback=watch, disp=disp)
    if not is_at_minimum(lowest):  # scipy's result always comes from a whole local minimisation
        problem.polish(lowest)
    lowest.success = bool(len(lowest.history))
    result = OptimizeResult(
        x=lowest.x.copy(),
        fun=lowest.fun,
        success=lowest.success,
        message=[watch.message if lowest.success else lowest.message],
        nit=max(1, iterations.count - 1),
        nfev=lowest.nfev,
        njev=lowest.get("njev", 0),
        minimization_failures=int(not lowest.success),
        lowest_optimization_result=lowest,
    )
    if "jac" not in lowest:
        _add_gradient(problem, result)
    return result


def _add_gradient(problem: ScipyProblem, result: OptimizeResult) -> None:
    """Give the lowest minimum a gradient, as scipy's usual local minimisers do, where probes are safe."""
    lowest, space = result.lowest_optimization_result, problem.space
    if problem.constraints or not math.isfinite(lowest.fun):
        return
    x = lowest.x
    steps = math.sqrt(np.finfo(float).eps) * np.maximum(abs(x), 1.0)
    up, down = space.upper - x, x - space.lower
    steps = np.minimum(steps, np.maximum(up, down) / 2) * np.where(up < down, -1, 1)
    lowest.jac = np.zeros(len(x))
    for i in np.flatnonzero(steps):
        probe = x.copy()
        probe[i] += steps[i]
        lowest.jac[i] = (read_value(problem.func(probe, *problem.args)) - lowest.fun) / steps[i]
        result.nfev += 1
