"""The variables as the user gave them: bounds, scales and kinds."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from hcadapters.core import checks
from hcadapters.core.checks import MAX_DIMENSION, Array
from hcadapters.core.saveable import Saveable
from hcadapters.core.variables import Choice, Integer, Real

# Past this ratio of upper to lower bound, a linear search all but never visits the small values.
LOG_HINT_RATIO = 1e6
# Past this, floats skip integers.
MAX_INTEGER = 2**53
# A bound of an integer variable from here on is how people write "no bound", as with sys.maxsize.
NO_INTEGER_BOUND = 2**62


class Space(Saveable):
    """Checked bounds, infinite where open, and one flag of each kind a variable."""

    def __init__(self, lower: Array, upper: Array, log: Array, integer: Array, categorical: Array) -> None:
        self.lower, self.upper = lower, upper
        self.log, self.integer, self.categorical = log, integer, categorical

    def export(self) -> dict[str, Any]:
        """Return the variables in a form that every later release restores."""
        kinds = {"log": self.log, "integer": self.integer, "categorical": self.categorical}
        return {"lower": self.lower, "upper": self.upper, **kinds}

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> Space:
        return cls(stored["lower"], stored["upper"], stored["log"], stored["integer"], stored["categorical"])

    @property
    def dimension(self) -> int:
        return len(self.lower)

    def count_points(self) -> float:
        """Return how many points the space holds: infinity unless it is wholly discrete and closed."""
        free = self.lower < self.upper
        if (free & ~self.integer).any():
            return math.inf
        with np.errstate(over="ignore"):
            return float(np.prod(self.upper[free] - self.lower[free] + 1))

    def nearest(self, points: Array) -> Array:
        """Return the valid points that are nearest to `points`."""
        return np.clip(np.where(self.integer, np.rint(points) + 0.0, points), self.lower, self.upper)


def read_space(
    bounds: Any,
    x0: Any = None,
    log: Any = None,
    integrality: Any = None,
    categorical: Any = None,
    names: Sequence[str] | None = None,
) -> tuple[Space, Array | None]:
    """Check a description of the variables. Return the space, and `x0` as valid rows."""
    starts = _read_starts(x0)
    pairs = _list_pairs(bounds, None if starts is None else starts.shape[1])
    lower, upper = _read_pairs(pairs).T.copy()
    if starts is not None and starts.shape[1] != len(pairs):
        raise ValueError(
            f"x0 has {starts.shape[1]} variables but bounds has {len(pairs)}: "
            f"variable {min(starts.shape[1], len(pairs))} is missing from one of them"
        )
    is_log = _read_flags("log", log, len(lower))
    is_category = _read_flags("categorical", categorical, len(lower))
    is_integer = _read_flags("integrality", integrality, len(lower)) | is_category

    def label(faulty: Any) -> str:
        return repr(names[int(faulty.argmax())]) if names else str(faulty.argmax())

    def refuse(faulty: Array, cause: str) -> None:
        if faulty.any():
            i = int(faulty.argmax())
            raise ValueError(f"variable {label(faulty)}, with bounds ({lower[i]}, {upper[i]}): {cause}")

    is_open = np.isinf(lower) | np.isinf(upper)
    refuse(np.isnan(lower) | np.isnan(upper), "a bound is NaN; use None or inf for an open side")
    refuse(lower > upper, "the lower bound is above the upper; give one (lower, upper) pair a variable")
    refuse(is_open & (lower == upper), "no finite value lies between the bounds")
    refuse(is_integer & (np.ceil(lower) > upper), "no integer lies between the bounds")
    is_lost = is_integer & (np.maximum(-lower, upper) >= MAX_INTEGER)
    for i in np.flatnonzero(is_lost):
        is_lost[i] = _loses_integers(pairs[i], lower[i], upper[i])
    refuse(
        is_lost, "floats skip integers past the limit of 2**53; search an offset from a fixed number instead"
    )
    refuse(is_log & (lower <= 0) & (upper >= 0), "log needs both bounds above 0, or both below")
    refuse(is_category & is_log, "a categorical variable has no order, so it cannot be log-scaled")
    refuse(is_category & is_open, "a categorical variable needs two finite bounds")
    refuse(is_open & (starts is None), "a side is open, so give x0 as a place to start, or finite bounds")
    wide = hint_at_log(lower, upper) & ~is_category
    if log is None and wide.any():
        checks.warn(
            f"the bounds of variable {wide.argmax()} span over 6 decades: log=True (or one flag a variable) "
            "searches every decade alike, and log=False silences this hint"
        )
    space = Space(
        np.where(is_integer, np.ceil(lower) + 0.0, lower),
        np.where(is_integer, np.floor(upper) + 0.0, upper),
        is_log,
        is_integer,
        is_category,
    )
    if starts is None:
        return space, None
    outside = ((starts < lower) | (starts > upper)).any(axis=0)
    if outside.any():
        checks.warn(f"x0 lies outside the bounds of variable {label(outside)}, and was clipped to them")
    return space, space.nearest(starts)


def _loses_integers(pair: Any, lower: float, upper: float) -> bool:
    """Whether a bound is an integer that its float rounds, and does not just stand for "no bound"."""
    given = [int(end) for end in pair if isinstance(end, numbers.Integral)]
    is_far_side_only = max(lower, -upper) < MAX_INTEGER
    return any(float(end) != end and not (is_far_side_only and abs(end) >= NO_INTEGER_BOUND) for end in given)


def hint_at_log(lower: Any, upper: Any) -> Any:
    """Whether bounds span so many decades that a log scale was probably meant."""
    return (lower > 0) & (upper < np.inf) & (upper / LOG_HINT_RATIO > lower)


def _check_dimension(dimension: int) -> None:
    if dimension > MAX_DIMENSION:
        raise ValueError(f"the problem has more variables than the limit of {MAX_DIMENSION:,}")


def _read_starts(x0: Any) -> Array | None:
    # scipy.optimize.minimize wraps None in an array.
    if x0 is None or (isinstance(x0, np.ndarray) and x0.size == 1 and x0.item() is None):
        return None
    if isinstance(x0, Mapping):
        raise TypeError("x0 is a dict, so bounds must be a dict with the same names")
    starts = np.atleast_2d(checks.real_array("x0", x0))
    if starts.ndim != 2 or not starts.size:
        raise ValueError(f"x0 must be one point or rows of points, got shape {np.shape(x0)}")
    _check_dimension(starts.shape[1])
    faulty = ~np.isfinite(starts).all(axis=0)
    if faulty.any():
        raise ValueError(f"x0 is not finite in variable {faulty.argmax()}")
    return starts


def _list_pairs(bounds: Any, dimension: int | None) -> list[Any]:
    if bounds is None:
        if dimension is None:
            raise ValueError("give bounds, as one (lower, upper) pair a variable, or x0, or both")
        return [(-math.inf, math.inf)] * dimension
    if isinstance(bounds, Bounds):
        if np.ndim(bounds.lb) > 1:
            raise ValueError(f"Bounds must hold one number a variable, got shape {np.shape(bounds.lb)}")
        _check_dimension(np.size(bounds.lb))
        pairs = list(zip(*np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), strict=True))
        if len(pairs) == 1 and dimension:
            pairs *= dimension
    elif isinstance(bounds, str | Mapping | set) or not np.iterable(bounds):
        raise TypeError(f"bounds must be one (lower, upper) pair a variable, got {checks.describe(bounds)}")
    else:
        _check_dimension(len(bounds) if isinstance(bounds, Sized) else 0)
        rows = np.asarray(bounds) if hasattr(bounds, "__array__") else bounds  # a DataFrame yields its labels
        pairs = list(itertools.islice(rows, MAX_DIMENSION + 1))
        _check_dimension(len(pairs))
    if not pairs:
        raise ValueError("bounds is empty: give one (lower, upper) pair a variable")
    return pairs


def _read_pairs(pairs: list[Any]) -> Array:
    with contextlib.suppress(TypeError, ValueError):  # plain numbers need no look at each pair
        table = np.array(pairs)
        if table.dtype.kind in "iuf" and table.shape[1:] == (2,):
            return table.astype(float)
    return np.array([_read_pair(pairs, i) for i in range(len(pairs))])


def _read_pair(pairs: list[Any], i: int) -> tuple[float, float]:
    pair, hint = pairs[i], ""
    if len(pairs) == 2 and isinstance(pair, numbers.Real):
        hint = "; for one variable write [(lower, upper)]"
    elif len(pairs) == 2 and np.iterable(pair) and isinstance(pair, Sized) and len(pair) != 2:
        hint = "; if this is (lows, highs), pass zip(lows, highs) or Bounds(lows, highs)"
    elif isinstance(pair, Real | Integer | Choice):
        hint = f"; a {type(pair).__name__} needs a name, so give the bounds as a dict"
    return read_pair(pair, str(i), hint=hint)


def read_pair(pair: Any, label: str, others: str = "", hint: str = "") -> tuple[float, float]:
    """Return the two bounds of the variable that messages call `label`.

    The error names `others` as further forms that are allowed, and ends with `hint`.
    """
    try:
        low, high = pair
        if isinstance(low, str | complex) or isinstance(high, str | complex):
            raise TypeError
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"the bounds of variable {label} must be a (lower, upper) pair of numbers{others}, "
            f"got {checks.describe(pair)}{hint}"
        ) from None


def _read_flags(name: str, value: Any, dimension: int) -> Array:
    flags = checks.real_array(name, False if value is None else value)
    if flags.shape not in ((), (1,), (dimension,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"{name} must be one bool, or one for each of the {dimension} variables, "
            f"got {checks.describe(value)}"
        )
    if flags.shape == (1,) and dimension > 1 and np.asarray(value).dtype != bool:
        checks.warn(
            f"{name}=[{flags[0]:g}] is one flag for all {dimension} variables, and no index: "
            f"to mark one variable give a bool for each, and for all alike write {name}={bool(flags[0])}"
        )
    return np.broadcast_to(flags, dimension).astype(bool)
