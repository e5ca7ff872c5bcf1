"""Each method as a `method=` for `scipy.optimize.minimize`.

>>> from scipy.optimize import minimize, rosen
>>> from hcadapters.scipy import auto
>>> result = minimize(rosen, [0, 0], method=auto, bounds=[(-2, 2)] * 2, options={"maxfev": 2000, "seed": 0})

`options` takes every keyword of `hcadapters.minimize`.
"""

from __future__ import annotations

from typing import Any

from scipy.optimize import OptimizeResult

from hcadapters.functional import minimize

__all__ = ["auto", "filled_function", "hypercube", "hypercube_plus", "plane_search"]

# These are plain functions on purpose. An object with a `lower` method would satisfy `shgo`, but lmfit's
# `minimize` would then run Nelder-Mead in its place, in silence.


def auto(fun: Any, x0: Any, args: Any = (), **keywords: Any) -> OptimizeResult:
    """Minimise with `hcadapters.Auto`."""
    return minimize(fun, x0, args, "auto", **keywords)


def hypercube(fun: Any, x0: Any, args: Any = (), **keywords: Any) -> OptimizeResult:
    """Minimise with `hcadapters.Hypercube`."""
    return minimize(fun, x0, args, "hypercube", **keywords)


def hypercube_plus(fun: Any, x0: Any, args: Any = (), **keywords: Any) -> OptimizeResult:
    """Minimise with `hcadapters.HypercubePlus`."""
    return minimize(fun, x0, args, "hypercube_plus", **keywords)


def filled_function(fun: Any, x0: Any, args: Any = (), **keywords: Any) -> OptimizeResult:
    """Minimise with `hcadapters.FilledFunction`."""
    return minimize(fun, x0, args, "filled_function", **keywords)


def plane_search(fun: Any, x0: Any, args: Any = (), **keywords: Any) -> OptimizeResult:
    """Minimise with `hcadapters.PlaneSearch`."""
    return minimize(fun, x0, args, "plane_search", **keywords)
