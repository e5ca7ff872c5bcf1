"""Profile-likelihood intervals: how far each variable can move while the others make up for it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from hcadapters.core import checks
from hcadapters.core.checks import Array, describe
from hcadapters.core.names import Names, read_named_space
from hcadapters.core.space import Space, read_space
from hcadapters.profiles.analysis import Analysis
from hcadapters.profiles.calls import Calls
from hcadapters.profiles.likelihood import Likelihood
from hcadapters.profiles.result import Profile, label, summarise
from hcadapters.run.constraints import known_region
from hcadapters.run.objective import Objective
from hcadapters.run.workers import read_workers

# Every refit factorises a square matrix of the free variables, and there are several refits for each.
MAX_VARIABLES = 1000
# Every fit within the threshold costs a refit at every end.
MAX_FITS = 10_000
# Without a budget, the work ends after this many evaluations for each end, times the free variables.
DEFAULT_CEILING = 20_000


def profile(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    residuals: bool = False,
    level: float = 0.95,
    variables: Any = None,
    constraints: Any = (),
    log: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    budget: float | None = None,
    seed: Any = None,
    workers: Any = None,
    disp: bool = False,
) -> Profile:
    """Find a profile-likelihood interval for each variable of a fit.

    A variable is stepped away from the fit, and the others are minimised again, until the objective has risen
    to a threshold. A wider search then looks for a lower point there, and the steps go on from any.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the negative log-likelihood, or with `residuals` the residuals.
    x0 : array_like or dict or OptimizeResult, or a list of them
        The fit. Given several, as rows, as ``result.minima`` or as a whole result, the intervals also span
        each that is within the threshold.
    args : tuple
        Further arguments of `fun`.
    bounds, constraints, log, integrality
        As in `minimize`. Integers and choices are held as they are in `x0`.
    residuals : bool
        `fun` returns a vector of residuals with a common, unknown variance. The threshold is then the F
        test's, and otherwise half a quantile of the chi-squared distribution.
    level : float
        The confidence level, between 0 and 1. One standard deviation is 0.6827.
    variables : sequence of int or of str, optional
        The variables that get an interval; by default all.
    budget : int, optional
        The most evaluations. The wider searches share up to half of what the first steps leave.
    seed : int, Generator, RandomState or SeedSequence, optional
        The source of the wider searches' randomness.
    workers : int, map-like callable, executor or Dask client, optional
        Where to evaluate. The ends are sought side by side, and the result does not depend on it.
    disp : bool
        Show a progress bar.

    Returns
    -------
    Profile
        It prints as a table, and `plot` draws it. Its fields are these.

        intervals : ndarray of shape (d, 2), or with named variables a dict of pairs
            NaN for a variable that was not asked for, which the dict leaves out, and for an integer.
        ends : ndarray of str, or a dict, of the same shape
            Why each end lies where it does. Only at ``"threshold"`` has the interval closed. Otherwise it has
            reached a ``"bound"``, ``"infinity"``, or ``"infeasible"`` points, which break the constraints or
            have no value; or it is ``"unfinished"``, ``"held"`` or ``"not asked"``.
        curves : dict
            By index or name, rows of the variable's value and the deviance: 1 at one standard error.
        level, threshold : float
            The confidence level, and the deviance at which an interval closes.
        x, fun, improved
            The best fit, its value, and whether that is clearly better than `x0`'s.
        nfev, success, message
            The evaluations, whether no end is unfinished, and remarks.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If a better point than `x0` turns up, or an end is left unfinished.

    Notes
    -----
    The wider search can miss a basin, and the interval is then too narrow. Pass the result of a run with
    ``minima=`` to include the basins that it found. A mixture whose parts can swap places has such basins,
    unless a constraint orders them. A flat profile counts as unbounded once it has been followed to 10,000
    times the variable's size.

    The level is exact for a linear model with normal errors, and approximate otherwise, above all for a fit
    on a bound. If the residuals' errors are known, profile half the sum of their squares, without
    `residuals`.

    The objective must give the same value for the same point. A plainly random one is refused; an ODE
    solver's error does no harm while it is small beside the threshold. The evaluations grow with the square
    of the number of variables, so choose `variables` or give a `budget` for a large model. There is no
    ``jac``, ``vectorized`` or ``checkpoint``.

    At the 95% level, as a share of an end's distance from the fit, the ends differ by less than 0.001% from
    the exact ones of polynomials of degree 1, 2 and 5. On 40 fits of four nonlinear curves, they differ by at
    most 0.003% from lmfit's ``conf_interval``, and 0.12% from iminuit's MINOS. In 2,000 simulations each
    (standard error 0.5%), 94.35% of the intervals held a decay's rate, from the residuals of six points, and
    95.45% a Weibull shape, from the likelihood of 50 lifetimes. The script ``tests/fitting/test_profile.py``
    measures these figures.

    Examples
    --------
    The rate of a Poisson process that gave three events:

    >>> import numpy as np
    >>> import hcadapters as hc
    >>> found = hc.profile(lambda x: x[0] - 3 * np.log(x[0]), [3.0], bounds=[(0, None)])
    >>> found.intervals.round(2).tolist()
    [[0.75, 7.78]]
    """
    if not 0 < checks.real()("level", level) < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does for 95%, got {level!r}")
    total = None if budget is None else checks.whole(1)("budget", budget)
    space, names, fits = _read_variables(bounds, _points_of(x0), log, integrality)
    keys = names.names if names else range(space.dimension)
    asked = list(range(space.dimension)) if variables is None else _read_choice(variables, space, names)
    calls = Calls(space, fits[0], total)
    if names:
        calls.keep(names)
    objective = Objective(fun, args, None, constraints, False, residuals, calls.context)
    region = known_region(objective.constraints, space.dimension, False)
    likelihood = Likelihood(space, fits[0], objective.returns_residuals, region, checks.entropy(seed))
    count = len(likelihood.free)
    if not count:
        raise ValueError("there is nothing to profile: every variable is fixed, an integer or a choice")
    if count > MAX_VARIABLES:
        raise ValueError(f"there are {count:,} free variables, past a profile's limit of {MAX_VARIABLES:,}")
    differs = (fits != fits[0]) & space.integer
    if differs.any():
        checks.warn(
            f"the fits with another value of {label(keys[differs.any(axis=0).argmax()])} than the first "
            "are left out, since integers and choices are held"
        )
    indices = np.flatnonzero(np.isin(likelihood.free, asked)).tolist()
    analysis = Analysis(likelihood, calls, indices, float(level))
    work = analysis.run(fits[~differs.any(axis=1)], objective)
    ceiling = total or DEFAULT_CEILING * (2 * len(indices) + 1) * count
    calls.carry_out(work, objective, read_workers(workers, False, None, False, 1), ceiling, bool(disp))
    found = summarise(analysis, names, asked)
    if found.improved or not found.success:
        checks.warn(found.message, OptimizeWarning)
    return found


def _points_of(x0: Any) -> Any:
    """Put the points of any results in their place."""
    if isinstance(x0, OptimizeResult):
        x0 = [x0, *x0.get("minima", ())]
    if isinstance(x0, list | tuple):
        return [each.x if isinstance(each, OptimizeResult) else each for each in x0]
    return x0


def _read_variables(bounds: Any, x0: Any, log: Any, integrality: Any) -> tuple[Space, Names | None, Array]:
    if x0 is None or (isinstance(x0, list) and not x0):
        raise ValueError("x0 holds no point: give the result of a fit, or its x")
    names = None
    if not isinstance(bounds, Mapping):
        space, fits = read_space(bounds, x0, log, integrality)
    elif log is None and integrality is None:
        names, fits = read_named_space(bounds, x0)
        space = names.space
    else:
        raise TypeError("log and integrality cannot go with a dict of bounds: give each a Real or an Integer")
    assert fits is not None
    if len(fits) > MAX_FITS:
        raise ValueError(f"x0 holds {len(fits):,} fits, past the limit of {MAX_FITS:,}")
    return space, names, fits


def _read_choice(variables: Any, space: Space, names: Names | None) -> list[int]:
    """Return the indices of the variables that were asked for, in order."""
    chosen = set()
    for each in [variables] if isinstance(variables, str) or not np.iterable(variables) else variables:
        if names and isinstance(each, str):
            if each not in names.names:
                raise ValueError(f"there is no variable {each!r}. {checks.suggestion(each, names.names)}")
            i = names.names.index(each)
        elif isinstance(each, numbers.Integral) and not isinstance(each, bool):
            if not -space.dimension <= int(each) < space.dimension:
                raise ValueError(f"variables has the index {each}, but there are {space.dimension} variables")
            i = int(each) % space.dimension
        else:
            raise TypeError(f"variables must hold {'names' if names else 'indices'}, got {describe(each)}")
        if space.integer[i]:
            raise ValueError(
                f"variable {repr(names.names[i]) if names else i} is an integer or a choice, which has no "
                "profile: it is held as in x0"
            )
        chosen.add(i)
    if not chosen:
        raise ValueError("variables is empty: leave it out to profile them all")
    return sorted(chosen)
