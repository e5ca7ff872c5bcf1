"""The stand-in for `scipy.optimize.least_squares`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.optimize import least_squares as scipy_least_squares

from hcadapters.compat.arguments import WithArgs
from hcadapters.compat.fitting import shared
from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import DataSummary
from hcadapters.core.fit import ROUNDING, warn_of_fit
from hcadapters.core.losses import Loss
from hcadapters.methods.global_fit import Better, GlobalFit
from hcadapters.run.model import Model

# lmfit makes a few calls of its own, which count towards its ceiling.
LMFIT_CALLS = 5


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    search: bool | None = None,
) -> OptimizeResult:
    """Take a call written for `scipy.optimize.least_squares`, and find the global minimum.

    Every argument acts on scipy's descent from `x0`, as it does there. If that converges to well-determined
    parameters and leaves residuals that look like noise, its result is returned at once. Otherwise a global
    search within `bounds` follows, for the least `loss`. It leaves the basin of a descent that has converged
    only for a gain beyond chance. A problem with a sparse Jacobian gets the descent alone.

    Parameters
    ----------
    fun, x0, bounds, loss, f_scale, args, kwargs, verbose, callback
        As in scipy, for the descent and the search alike. If `callback` raises `StopIteration` in the search,
        the best point so far is returned, with status -2.
    jac, method, ftol, xtol, gtol, x_scale, diff_step, tr_solver, tr_options, jac_sparsity, workers
        For scipy's descent.
    max_nfev : int, optional
        A ceiling on `nfev`, which counts the descent as scipy does, and every call of the search. The
        search takes at most half of it.
    search : bool, optional
        True always searches, and False never does.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With scipy's fields. ``minima`` lists the distinct fits that were reached, best first, each with its
        `x`, its `cost`, and twice that as `fun`. One may be lower than the result, by a gain that was no more
        than chance.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If the residuals plainly show structure.

    Notes
    -----
    Those of `curve_fit` tell when the search ends, and how it guards its calls of `fun`.

    scipy's default step of 1.5e-8 is too long for a parameter below about 1e-6. Its Jacobian then cannot be
    trusted, so a search follows even from a good guess. Rescale such a parameter, or pass ``search=False``.

    Examples
    --------
    >>> import numpy as np
    >>> from hcadapters.compat import least_squares
    >>> t = np.linspace(0, 10, 100)
    >>> fit = least_squares(lambda p: p[0] * np.sin(p[1] * t) - 2 * np.sin(7 * t), [1, 1], bounds=(0, 20))
    >>> fit.x.round(6).tolist()
    [2.0, 7.0]
    """
    search = shared.read_search(search)
    model = Model(WithArgs(fun, args, kwargs), Loss(loss, f_scale))
    settings = {
        "ftol": ftol,
        "xtol": xtol,
        "gtol": gtol,
        "loss": loss,
        "f_scale": f_scale,
        "verbose": verbose,
    }
    # None is no value for some of these in older releases of scipy, and others do not exist there.
    optional = {"x_scale": x_scale, "diff_step": diff_step, "tr_solver": tr_solver, "tr_options": tr_options}
    optional |= {"jac_sparsity": jac_sparsity, "callback": callback, "workers": workers}
    settings |= {name: value for name, value in optional.items() if value is not None}
    settings |= {
        "method": method,
        "jac": _Slopes(WithArgs(jac, args, kwargs), model) if callable(jac) else jac,
    }
    default = 100 * np.size(x0) * (np.size(x0) + 1 if method == "lm" else 1)
    local, error = None, None
    with model:
        try:
            ceiling = shared.descent_ceiling(max_nfev, default, search)
            local = scipy_least_squares(model, x0, bounds=bounds, max_nfev=ceiling, **settings)
        except Exception as raised:
            if search is False or not model.is_to_blame(raised):
                raise
            error = raised
        start = np.array(x0, float, ndmin=1)
        lower, upper = shared.read_bounds(bounds, len(start))
        # lmfit allows us twice the calls after which it aborts, and it counts those of the differences too.
        end = math.inf if max_nfev is None else max_nfev / 2 - LMFIT_CALLS
        fit = GlobalFit(model, start, lower, upper, end, DataSummary())
        fit.callback = None if method == "lm" else shared.read_callback(callback, model)
        with np.errstate(all="ignore"):
            result = _improve(fit, local, settings, search, max_nfev or math.inf)
        if result is None:
            assert error is not None
            raise error
    return result


class _Slopes:
    """The user's Jacobian, with a row for each residual that counts."""

    def __init__(self, jac: Callable[[Array], Any], model: Model) -> None:
        self.jac, self.model = jac, model

    def __call__(self, x: Array) -> Any:
        if not self.model.count:  # some releases of scipy call this first
            self.model(x.copy())
        return self.model.jacobian(self.jac(x))


def _improve(
    fit: GlobalFit,
    local: OptimizeResult | None,
    settings: dict[str, Any],
    search: bool | None,
    ceiling: float,
) -> OptimizeResult | None:
    """Return the result after any search, or None if there is no fit."""
    model, descent, better, result = fit.model, None, None, local
    # A sparse Jacobian says that the problem is large, and the search's is dense.
    is_final = local is not None and (
        not isinstance(local.jac, np.ndarray) or local.status == shared.STOPPED_STATUS
    )
    if local is not None and not is_final:
        descent = shared.read_descent(
            model, fit.summary, local.x, local.fun, local.jac, local.grad, local.success, settings
        )
    uncounted = 0 if local is None else model.calls - local.nfev
    searches = not is_final and fit.needs_search(descent, search)
    if searches and (better := fit.improve(descent)):
        result = _describe(better, fit, settings["jac"], local)
    if result is None:
        return None
    if search is not False and model.calls - uncounted < ceiling:
        model.end_at(result.x)
    if searches:
        result.nfev = model.calls - uncounted
    if fit.is_stopped:
        result.update(status=shared.STOPPED_STATUS, message=shared.STOPPED, success=False)
    result.minima = fit.minima(result.x, 2 * result.cost) if result.success else []
    if better and settings["verbose"]:
        print(f"{result.message}\nFunction evaluations {result.nfev}, final cost {result.cost:.4e}.")
    if (judged := better or descent) and result.success and (searches or search is False):
        warn_of_fit(poor=shared.poor_fit(judged.diagnosis, search, "x0"))
    return result


def _describe(better: Better, fit: GlobalFit, jac: Any, local: OptimizeResult | None) -> OptimizeResult:
    """Put a fit of ours in the form of scipy's results, all but `nfev`."""
    x, residuals, cost = better.point
    jacobian = np.array(jac(x.copy()), float, ndmin=2) if callable(jac) else better.jacobian
    weights, factors = fit.model.loss.weights(residuals)
    gradient = jacobian.T @ (weights * residuals)
    jacobian *= factors[:, None]
    reach = ROUNDING * abs(x)
    active = (fit.upper - x <= reach).astype(int) - (x - fit.lower <= reach)
    is_free = active * gradient >= 0
    return OptimizeResult(
        x=x,
        cost=cost / 2,
        fun=residuals,
        jac=jacobian,
        grad=gradient,
        optimality=float(abs(gradient[is_free]).max(initial=0.0)),
        active_mask=active,
        njev=None if local is None or local.njev is None else local.njev + callable(jac),
        status=2,
        message=shared.FOUND,
        success=True,
    )
