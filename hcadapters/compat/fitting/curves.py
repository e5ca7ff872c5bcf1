"""The stand-in for `scipy.optimize.curve_fit`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, svd
from scipy.optimize import least_squares as scipy_least_squares
from scipy.optimize import leastsq

from hcadapters.compat.fitting import shared
from hcadapters.compat.fitting.data import Data
from hcadapters.core import checks
from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import Diagnosis
from hcadapters.core.fit import invert_normal_matrix, warn_of_fit, why_hidden
from hcadapters.core.losses import Loss
from hcadapters.methods.global_fit import Better, GlobalFit
from hcadapters.run.model import Model

# MINPACK's statuses from 1 to this say that it has converged.
LAST_CONVERGED = 4
# These say that its steps promise no more gain, whatever the scales. A short step may only be badly scaled.
SMALL_GAIN = (1, 3)


class _Fit(NamedTuple):
    """A fit, with the inverse of J'J where it has one, and what `full_output` adds.

    Its status is 0 or below if it did not converge.
    `factor` has the Jacobian's J'J, and `gradient` is as in `LocalFit`.
    """

    x: Array
    inverse: Array | None
    cost: float
    info: dict[str, Any]
    message: str
    status: int
    factor: Array
    gradient: Array | None


class _Remembering:
    """Calls a function once for each run of equal arguments: MINPACK asks for its start three times."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function, self.key, self.values = function, b"", np.empty(0)

    def __call__(self, x: Array) -> Array:
        if (key := x.tobytes()) != self.key:
            self.values, self.key = self.function(x), key
        return self.values.copy()


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    search: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Take a call written for `scipy.optimize.curve_fit`, and find the best fit. It needs no `p0`.

    Every argument acts on scipy's descent, as it does there. If one from `p0` converges to well-determined
    parameters and leaves residuals that look like noise, its fit is returned at once. Otherwise a global
    search within `bounds` follows, with starts in the units of `xdata`. It leaves the basin of a descent
    from `p0` that has converged only for a gain beyond chance.

    Parameters
    ----------
    f, xdata, ydata, sigma, absolute_sigma, check_finite, method, jac, full_output, nan_policy
        As in scipy. Masked points are left out, of complex values both parts are fitted, and a model's
        quantity takes the unit of `ydata`. Clock times and calendar years work as far as the formula keeps
        the digits.
    p0, bounds : optional
        As in scipy. The search draws some of its starts near `p0`, and stays inside `bounds`. Without `p0`,
        all but an exact fit is searched, and the least cost wins.
    search : bool, optional
        True always searches, and False never does.
    **kwargs
        For scipy's descent. ``loss``, ``f_scale`` and ``callback`` also hold for the search, and ``maxfev``
        or ``max_nfev`` is a ceiling on both together. It counts the descent as scipy does, and every call of
        the search. With less than about 12 (d + 1) calls left, for d parameters, there is no search.

    Returns
    -------
    popt, pcov : ndarray
        The parameters and their covariance; with `full_output`, also scipy's `infodict`, `mesg` and `ier`.
        ``infodict["minima"]`` lists the distinct fits that were reached, as `least_squares` does.

    Raises
    ------
    ValueError
        For NaN or infinity in the data, or a `sigma` of 0.
    TypeError
        For fewer points than parameters, also under bounds.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        Once, if the residuals plainly show structure or far exceed an absolute `sigma`, if the data cannot
        tell some parameters apart, or if one ends on a bound.

    Notes
    -----
    The search ends after 200 d calls without gain, or 900 d while the residuals show structure. It ends
    sooner if the fit is exact, or if 20 descents in a row agree (40 with structure). Above 2,000 points it
    looks at a sample that keeps the outstanding ones, if the model treats each point alone.

    Of equally good fits, if scipy has reached none, the result is the one most like `p0`, or else the
    plainest: positive widths, the lowest frequency, phases within a turn, like terms in rising order.

    The search calls the model where scipy never would. There, an exception, NaN or a change of length is only
    a failed point. Each parameter steps out about a decade at a time, and stops where calls become 20 times
    slower. On any thread and system, a call is cut off after 50 times the usual time, and at least a quarter
    of a second; compiled code must first return to Python.

    The same call gives the same fit, and numpy's global generator is not touched. However the call ends, the
    model's last call is at the best point, unless ``search=False`` or the ceiling forbids it.

    Examples
    --------
    >>> import numpy as np
    >>> from hcadapters.compat import curve_fit
    >>> def line(x, height, centre, width):
    ...     return height * np.exp(-(((x - centre) / width) ** 2))
    >>> x = np.linspace(6500, 6600, 200)
    >>> curve_fit(line, x, line(x, 30, 6563, 2))[0].round(6).tolist()
    [30.0, 6563.0, 2.0]
    """
    if "args" in kwargs:
        raise ValueError(
            "curve_fit passes no args to the model: bind them with functools.partial or a lambda"
        )
    search = shared.read_search(search)
    if not callable(f):
        raise TypeError(f"the model must be a function f(x, *parameters), got {checks.describe(f)}")
    count = len(_parameter_names(f)) if p0 is None else np.size(p0)
    if p0 is None and not count:
        raise ValueError("the model's signature does not show how many parameters follow x: give p0")
    lower, upper = shared.read_bounds(bounds, count)
    start = _default_start(lower, upper) if p0 is None else _read_start(p0)
    method = _read_method(method, lower, upper)
    data = Data(xdata, ydata, sigma, check_finite, nan_policy)
    if data.y.size > 1:  # a single value may stand for many
        _check_enough(data.observed.size * (2 if data.y.dtype.kind == "c" else 1), count)
    model = Model(partial(data.residuals, f), Loss(kwargs.get("loss", "linear"), kwargs.get("f_scale", 1.0)))
    if callable(jac):
        jac = _Remembering(_Slopes(jac, data, model, method == "lm" and bool(kwargs.pop("col_deriv", False))))
    ceiling = kwargs.pop("max_nfev", None) or kwargs.pop("maxfev", None) or None
    kwargs.pop("maxfev", None)

    local, error, descent = None, None, None
    with model, np.errstate(all="ignore"):
        try:
            limit = shared.descent_ceiling(
                ceiling, 200 * (count + 1) if method == "lm" else 100 * count, search
            )
            local = _descend(_Remembering(model), start, (lower, upper), method, jac, limit, kwargs)
        except Exception as raised:
            if search is False or not model.is_to_blame(raised):
                raise
            error = raised
        _check_enough(model.count or count, count)
        if model.best is None:  # the cause may lie in the data
            data.check_coordinates(allows_infinity=True)
        summary = data.summary(model.is_complex, bool(absolute_sigma) and sigma is not None)
        if local and local.status == shared.STOPPED_STATUS:
            raise _failure(local, error, model)
        if local:
            found = local.x, local.info["fvec"], local.factor, local.gradient, local.status > 0
            descent = shared.read_descent(model, summary, *found, {**kwargs, "method": method, "jac": jac})
        uncounted = model.calls - local.info["nfev"] if local else 0
        whole = GlobalFit(model, start, lower, upper, (ceiling or math.inf) + uncounted, summary)
        whole.is_guess, whole.curve = p0 is not None, partial(data.curve, f)
        whole.callback = shared.read_callback(kwargs.get("callback"), model)
        searches = whole.needs_search(descent, search)
        if searches and (better := whole.improve(descent)):
            fit, diagnosis = _ours(better, model.loss, jac, method), better.diagnosis
        elif local and descent and descent.converged:
            fit, diagnosis = local, descent.diagnosis
        else:
            raise _failure(local, error, model)
        if search is not False and model.calls < whole.end:
            model.end_at(fit.x)
        if searches:
            fit.info["nfev"] = model.calls - uncounted
        covariance = _covariance(fit, absolute_sigma)
        # A fit that needed no search is well determined, and leaves noise.
        is_sound = not searches and search is None and not diagnosis.is_exact(model.first)
        if not (is_sound and method == "lm" and fit.inverse is not None):  # that method has no bounds
            _warn(f, fit, diagnosis, whole, is_sound, covariance, search)
    if full_output:
        fit.info["minima"] = whole.minima(fit.x, fit.cost)
    message = shared.STOPPED if whole.is_stopped else fit.message
    return (fit.x, covariance, fit.info, message, fit.status) if full_output else (fit.x, covariance)


class _Slopes:
    """The Jacobian of the weighted residuals, with a row for each that counts."""

    def __init__(self, jac: Callable[..., Any], data: Data, model: Model, is_transposed: bool) -> None:
        self.jac, self.data, self.model, self.is_transposed = jac, data, model, is_transposed

    def __call__(self, parameters: Array) -> Array:
        rows = self.jac(self.data.x, *parameters)
        rows = rows.toarray() if hasattr(rows, "toarray") else np.asarray(rows) * 1.0
        rows = rows.T if self.is_transposed else rows
        return self.model.jacobian(self.data.weigh(np.atleast_1d(rows)[self.data.kept]))


def _parameter_names(f: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ][1:]


def _default_start(lower: Array, upper: Array) -> Array:
    """Return scipy's start: 1, or one step inside a single bound, or midway between two."""
    with np.errstate(all="ignore"):
        below, above = np.isfinite(lower), np.isfinite(upper)
        return np.select([below & above, below, above], [lower / 2 + upper / 2, lower + 1, upper - 1], 1.0)


def _read_start(p0: Any) -> Array:
    start = checks.real_array("p0", p0).ravel()
    if not (start.size and np.isfinite(start).all()):
        raise ValueError(f"p0 must hold one finite number for each parameter, got {start.tolist()}")
    return start


def _read_method(method: str | None, lower: Array, upper: Array) -> str:
    is_bounded = {*lower.tolist(), *(-upper).tolist()} != {-math.inf}
    if method == "lm" and is_bounded:
        raise ValueError("method='lm' takes no bounds: use 'trf' or 'dogbox'")
    return method or ("trf" if is_bounded else "lm")


def _check_enough(points: int, parameters: int) -> None:
    if points < parameters:
        raise TypeError(  # scipy's type and first words, on which callers rely
            f"The number of func parameters={parameters} exceeds the number of data points={points}: "
            "a fit needs at least as many points as parameters"
        )


def _descend(
    function: _Remembering,
    start: Array,
    bounds: tuple[Array, Array],
    method: str,
    jac: Any,
    ceiling: int | None,
    options: dict[str, Any],
) -> _Fit:
    """Make the descent that scipy's `curve_fit` makes."""
    if method == "lm":
        count, ranks = len(start), np.arange(len(start))
        _check_enough(function(start).size, count)
        x, inverse, info, message, status = leastsq(
            function, start, Dfun=jac, full_output=True, maxfev=ceiling or 0, **options
        )
        factor = (info["fjac"].T[:count] * (ranks[:, None] <= ranks))[:, info["ipvt"].argsort()]
        cost, status = float((info["fvec"] ** 2).sum()), status * (status <= LAST_CONVERGED)
        gradient = None if status in SMALL_GAIN else info["qtf"] @ factor
        return _Fit(x, inverse, cost, info, message, status, factor, gradient)
    fit = scipy_least_squares(function, start, jac or "2-point", bounds, method, max_nfev=ceiling, **options)
    jacobian = fit.jac.toarray() if hasattr(fit.jac, "toarray") else fit.jac
    _, values, directions = svd(jacobian, full_matrices=False)
    kept = values > EPSILON * max(jacobian.shape) * values[0]
    inverse = (directions[kept].T / values[kept] ** 2) @ directions[kept]
    info, factor = {"nfev": fit.nfev, "fvec": fit.fun}, values[:, None] * directions
    return _Fit(fit.x, inverse, 2 * fit.cost, info, fit.message, fit.status, factor, fit.grad)


def _ours(better: Better, loss: Loss, jac: Any, method: str) -> _Fit:
    """Put a fit of ours in the form of scipy's."""
    x, residuals, cost = better.point
    jacobian = jac(x).reshape(len(residuals), -1) if callable(jac) else better.jacobian
    if loss.is_robust:
        jacobian = jacobian * loss.weights(residuals)[1][:, None]
    (packed, _), factor, order = qr(jacobian, mode="raw", pivoting=True)
    info: dict[str, Any] = {"fvec": residuals}
    gradient = jacobian.T @ residuals
    if method == "lm":
        projected = np.linalg.lstsq(factor.T, gradient[order], rcond=None)[0]
        info |= {"fjac": packed.T, "ipvt": order + _first_pivot(), "qtf": projected}
    factor = factor[:, order.argsort()]
    inverse = invert_normal_matrix(factor, better.diagnosis.error, better.diagnosis.sizes)[0]
    return _Fit(x, inverse, cost, info, shared.FOUND, 1, factor, gradient)


def _first_pivot() -> int:
    """Return what scipy's `ipvt` counts from: 1 while its MINPACK was in Fortran, and 0 since."""
    return int(leastsq(lambda x: x, [1.0], full_output=True)[2]["ipvt"][0])


def _failure(local: _Fit | None, error: Exception | None, model: Model) -> Exception:
    if error is not None:
        return error
    if model.best is None:
        return RuntimeError(
            "Optimal parameters not found: the model gave NaN or infinity wherever it was tried"
        )
    return RuntimeError(f"Optimal parameters not found: {local.message if local else ''}")


def _covariance(fit: _Fit, absolute_sigma: bool) -> Array:
    """Scale the covariance as scipy does."""
    spare = len(fit.info["fvec"]) - len(fit.x)
    if fit.inverse is None or np.isnan(fit.inverse).any() or not (absolute_sigma or spare > 0):
        return np.full((len(fit.x), len(fit.x)), np.inf)
    if absolute_sigma:
        return fit.inverse
    return np.multiply(fit.inverse, fit.cost / spare, out=fit.inverse, where=np.isfinite(fit.inverse))


def _warn(
    f: Callable[..., Any],
    fit: _Fit,
    diagnosis: Diagnosis,
    whole: GlobalFit,
    is_sound: bool,
    covariance: Array,
    search: bool | None,
) -> None:
    """Warn once of whatever makes the fit or its covariance doubtful."""
    points, count = len(fit.info["fvec"]), len(fit.x)
    hidden = np.zeros(count, bool) if is_sound else diagnosis.inverse()[1]
    bounded = diagnosis.on_bounds(whole.lower, whole.upper) & ~hidden
    poor = "" if is_sound or whole.is_stopped else shared.poor_fit(diagnosis, search, "p0")
    is_unknown = np.isinf(covariance).all()
    if not (poor or is_unknown or (hidden | bounded).any()):
        return
    names = _parameter_names(f)
    labels = np.array(names if len(names) == count else [f"p[{i}]" for i in range(count)], object)
    unknown = why_hidden(labels[hidden].tolist(), points, count)
    if is_unknown and not unknown:
        unknown = "no point is left over to show the noise" if points == count else "the Jacobian is singular"
    warn_of_fit(unknown, labels[bounded].tolist(), poor)
