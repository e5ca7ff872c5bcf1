"""`minimize`: one call, in the manner of scipy's."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from hcadapters.core.checks import describe
from hcadapters.core.variables import Choice, Integer, Real
from hcadapters.optimizer import LOOP_ARGUMENTS, Optimizer, optimizer_class


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    args: Any = (),
    method: str | type[Optimizer] | None = "auto",
    jac: Callable[..., ArrayLike] | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> OptimizeResult:
    """Find the global minimum of a black-box function.

    The positional arguments are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns one number; NaN or +inf is a failed evaluation. It returns a vector with
        ``residuals=True``, for a fit, or with ``objectives=k``, for a Pareto front.
    x0 : array_like, optional
        One point or several rows, evaluated first. Needed only where a bound is open.
    args : tuple
        Further arguments of `fun` and `jac`.
    method : str
        ``"auto"``, ``"hypercube"``, ``"hypercube_plus"``, ``"filled_function"`` or ``"plane_search"``.
    jac : callable or True, optional
        The gradient, which replaces finite differences.
    hess, hessp
        Accepted, since some callers always pass them. No method uses second derivatives.
    bounds : sequence of (lower, upper) or scipy.optimize.Bounds or dict
        A dict names the variables, each a pair, `Real`, `Integer` or `Choice`. Points are then dicts.
    constraints : constraint or True, or a list of them
        As in scipy. With True, `fun` returns ``(value, inequalities[, equalities])``, and inequalities hold
        at or below zero.
    tol : float, optional
        The step, relative to each variable's size, that ends one descent.
    callback : callable, optional
        As in `scipy.optimize.minimize`.
    options : dict, optional
        Any of `keywords`.
    **keywords
        The arguments of `Optimizer` (``budget``, ``seed``, ``log``, ...), of `Optimizer.minimize`
        (``workers``, ``target``, ``checkpoint``, ...), and the method's options.

    Returns
    -------
    scipy.optimize.OptimizeResult

    Examples
    --------
    >>> import hcadapters as hc
    >>> result = hc.minimize(lambda x: (x[0] - 1) ** 2, bounds=[(-5, 5)], budget=500, seed=0)
    >>> round(float(result.x[0]), 4)
    1.0
    """
    kind = optimizer_class("auto" if method is None else method)
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, got {describe(options)}")
    named = {"args": args, "jac": jac, "bounds": bounds, "constraints": constraints, "tol": tol}
    named |= {"x0": x0, "callback": callback, **keywords}
    settings = {name: value for name, value in named.items() if not _is_unset(value) or name in keywords}
    for name, value in (options or {}).items():
        if settings.get(name) is not None:
            raise TypeError(f"{name} is given twice: in options and as an argument")
        settings[name] = value
    if settings.get("bounds") is None and settings.get("box") is None and _looks_like_bounds(x0):
        raise TypeError("the second argument is x0, but this looks like bounds: pass it as bounds=")
    loop = {name: settings.pop(name) for name in LOOP_ARGUMENTS if name in settings}
    return kind(**settings).minimize(
        fun, **{name: value for name, value in loop.items() if value is not None}
    )


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, tuple) and not value)


def _looks_like_bounds(x0: Any) -> bool:
    if isinstance(x0, Bounds | zip):
        return True
    if isinstance(x0, Mapping):
        return any(isinstance(each, tuple | list | Real | Integer | Choice) for each in x0.values())
    try:
        pairs = np.asarray(x0, float)
    except (TypeError, ValueError):
        return False
    return pairs.ndim == 2 and pairs.shape[1] == 2 and not (pairs[:, 0] > pairs[:, 1]).any()
