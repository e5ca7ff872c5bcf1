"""Named variables: turning dicts into the rows that the engine works on, and back."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from hcadapters.core import checks
from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array, describe
from hcadapters.core.record import Record
from hcadapters.core.space import MAX_INTEGER, Space, hint_at_log, read_pair, read_space
from hcadapters.core.variables import MAX_OPTIONS, Choice, Integer, Real

# An option that is nested deeper is saved by position.
MAX_DEPTH = 8


class Absent:
    """Stands for an option that a saved run could not hold. `label` is its name, or that of its type."""

    def __init__(self, label: str) -> None:
        self.label = label


class ChoiceValues:
    """The objects of one `Choice`. A row holds the position of one."""

    def __init__(self, objects: Sequence[Any]) -> None:
        self.objects = list(objects)
        self.are_plain = all(map(_is_plain, self.objects))
        self.are_absent = any(isinstance(each, Absent) for each in self.objects)
        self.column = np.empty(len(self.objects), object)
        self.by_value: dict[tuple[type, Any], int] = {}
        for i, each in enumerate(self.objects):
            self.column[i] = i if self.are_absent else each
            with contextlib.suppress(TypeError):  # it has no hash
                self.by_value.setdefault((type(each), each), i)

    def position(self, value: Any) -> int | None:
        """Find an option. 1, 1.0 and True are three options, but where only one is, it stands for all."""
        value = value.item() if isinstance(value, np.generic) else value
        with contextlib.suppress(TypeError, KeyError):
            return self.by_value[type(value), value]
        for is_same in (lambda a, b: a is b, _are_equal):
            for i, each in enumerate(self.objects):
                if is_same(each, value):
                    return i
        # A table writes NaN for None.
        return self.by_value.get((type(None), None)) if isinstance(value, float) and value != value else None

    def export(self) -> list[list[Any]]:
        return [["value", each] if _is_plain(each) else ["object", _label(each)] for each in self.objects]


def _is_plain(value: Any, depth: int = MAX_DEPTH) -> bool:
    """Whether a saved run gives back an equal object of the same type."""
    if type(value) in (list, tuple, dict):
        items = [*value, *value.values()] if type(value) is dict else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    is_numpy_number = isinstance(value, np.generic) and value.dtype.kind in "biuf" and value.itemsize <= 8
    return value is None or type(value) in (bool, int, float, str, np.str_) or is_numpy_number


def _label(value: Any) -> str:
    if isinstance(value, Absent):
        return value.label
    name = getattr(value, "__name__", None) or getattr(value, "_name_", None)  # a function, class or enum
    return name if isinstance(name, str) else type(value).__name__


def _are_equal(one: Any, other: Any) -> bool:
    try:
        if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
            return np.array_equal(one, other)
        return bool(one == other or (one != one and other != other))
    except Exception:
        return False


class Names(Archive, name="names"):
    """The names of the variables, in order, and by position the options of those that are choices."""

    def __init__(
        self, space: Space, names: Sequence[str] = (), choices: Mapping[int, ChoiceValues] | None = None
    ) -> None:
        super().__init__(space)
        self.names, self.choices = list(names), dict(choices or {})
        self.integers = np.flatnonzero(space.integer & ~space.categorical).tolist()

    def export(self) -> dict[str, Any]:
        return {"names": self.names, "choices": {i: each.export() for i, each in self.choices.items()}}

    def restore(self, stored: dict[str, Any]) -> None:
        self.names = stored["names"]
        self.choices = {
            i: ChoiceValues([value if kind == "value" else Absent(value) for kind, value in options])
            for i, options in stored["choices"].items()
        }

    # Out

    def to_dict(self, x: Array) -> dict[str, Any]:
        """Name one point, or the columns of shape (d, S)."""
        if x.ndim == 2:
            return self.to_columns(x.T)
        values = x.tolist()
        for i in self.integers:
            values[i] = int(values[i]) if values[i] == values[i] else values[i]
        for i, options in self.choices.items():  # before any evaluation, the best point is all NaN
            values[i] = options.column[int(values[i])] if values[i] == values[i] else values[i]
        return dict(zip(self.names, values, strict=True))

    def to_dicts(self, points: Array) -> Any:
        """Name one point, or each of several rows."""
        return self.to_dict(points) if points.ndim == 1 else [self.to_dict(x) for x in points]

    def to_columns(self, points: Array) -> dict[str, Array]:
        columns = list(points.T.copy())
        for i in self.integers:
            if (abs(columns[i]) < 2.0**63).all():
                columns[i] = columns[i].astype(np.int64)
        for i, options in self.choices.items():
            columns[i] = options.column[columns[i].astype(np.intp)]
        return dict(zip(self.names, columns, strict=True))

    # In

    def to_rows(self, points: Any, what: str) -> Array:
        """Read a dict, a sequence of dicts or a DataFrame."""
        return _to_rows(self.names, self.choices, points, what)

    def to_gradient(self, given: Any) -> Any:
        """Put the derivatives of a dict in order. Integers and choices need none."""
        if not isinstance(given, Mapping):
            return given
        _refuse_unknown(given, self.names, "the gradient")
        parts = {name: checks.real_array(f"the derivative by {name!r}", given[name]) for name in given}
        for name, is_whole in zip(self.names, self.space.integer, strict=True):
            if name not in parts and not is_whole:
                raise ValueError(f"the gradient lacks the variable {name!r}")
        return np.stack(np.broadcast_arrays(*(parts.get(name, 0.0) for name in self.names)), axis=-1)

    # Saved runs

    @property
    def absent(self) -> list[str]:
        """The choices whose objects stayed behind when the run was saved."""
        return [self.names[i] for i, options in self.choices.items() if options.are_absent]

    def require_objects(self) -> None:
        if self.absent:
            raise ValueError(
                f"the options of variable {self.absent[0]!r} were saved by position: "
                "to go on, give the space again, as hcadapters.load(path, bounds=space)"
            )

    def difference(self, other: Names) -> str | None:
        """Say what these names have that the others have not, as in "a run with ..."."""
        for i, (mine, theirs) in enumerate(itertools.zip_longest(self.names, other.names)):
            if mine != theirs:
                mine, theirs = ("nothing" if name is None else repr(name) for name in (mine, theirs))
                return f"other variables: {mine} in place {i}, where now there is {theirs}"
        for i in sorted(self.choices.keys() | other.choices.keys()):
            old, new = (each[i].export() if i in each else None for each in (self.choices, other.choices))
            if old != new and repr(old) != repr(new):  # NaN equals nothing
                return f"other options for variable {self.names[i]!r}"
        return None

    def bounds(self) -> dict[str, Any]:
        """Return the dict that gives these variables."""
        space, bounds = self.space, dict[str, Any]()
        for i, name in enumerate(self.names):
            ends = float(space.lower[i]), float(space.upper[i]), bool(space.log[i])
            kind = Integer if space.integer[i] else Real
            bounds[name] = Choice(self.choices[i].objects) if i in self.choices else kind(*ends)
        return bounds


def label(record: Record, i: int) -> str:
    """Return how messages call a variable: by its name in quotes, or else by its number."""
    names = record.get(Names)
    return repr(names.names[i]) if names else str(i)


def read_named_space(
    bounds: Mapping[Any, Any], x0: Any, needs_start: bool = True
) -> tuple[Names, Array | None]:
    """Check a dict of variables. Return their names, which hold the space, and `x0` as valid rows."""
    if not bounds:
        raise ValueError("bounds is empty: give at least one variable")
    pairs, log, whole, choices = [], [], [], {}
    for i, (name, variable) in enumerate(bounds.items()):
        if not isinstance(name, str):
            raise TypeError(f"the names of variables must be strings, got {describe(name)}")
        if isinstance(variable, Choice):
            choices[i] = _read_options(name, variable.options)
            variable = Integer(0, len(choices[i].objects) - 1)
        is_pair = not isinstance(variable, Real | Integer)
        others = ", or a Real, an Integer or a Choice"
        pairs.append(read_pair(variable if is_pair else (variable.low, variable.high), repr(name), others))
        log.append(not is_pair and checks.flag(f"log, of variable {name!r},", variable.log))
        whole.append(isinstance(variable, Integer))
        # As given, since a float rounds 2**53 + 1 down to the limit.
        ends = (variable.low, variable.high) if whole[-1] else ()
        if any(end is not None and MAX_INTEGER < abs(end) < math.inf for end in ends):
            raise ValueError(f"variable {name!r} has a bound past the limit of 2**53 for an Integer")
        if is_pair and hint_at_log(*pairs[-1]):
            checks.warn(
                f"the bounds of variable {name!r} span over 6 decades: Real(low, high, log=True) searches "
                "every decade alike, and Real(low, high) silences this hint"
            )
    names = list(bounds)
    rows = None if x0 is None else _to_rows(names, choices, x0, "x0")
    if not needs_start:  # any valid point will do
        rows = np.clip(1.0, *np.transpose(pairs))
    space, starts = read_space(pairs, rows, log, whole, [i in choices for i in range(len(names))], names)
    return Names(space, names, choices), starts


def _read_options(name: str, given: Any) -> ChoiceValues:
    if isinstance(given, str | bytes | Mapping | set | frozenset) or not np.iterable(given):
        why = ", since a set has no order that a seed could repeat" if isinstance(given, Set) else ""
        raise TypeError(f"the options of variable {name!r} must be a list{why}; got {describe(given)}")
    objects = list(itertools.islice(given, MAX_OPTIONS + 1))
    if not 0 < len(objects) <= MAX_OPTIONS:
        raise ValueError(f"variable {name!r} needs from 1 option to the limit of {MAX_OPTIONS:,}")
    options, seen = ChoiceValues(objects), set()
    for i, each in enumerate(objects):
        key: Any = repr(each) if _is_plain(each) else id(each)
        with contextlib.suppress(TypeError):
            key = (options.by_value.get((type(each), each), i),)
        if key in seen:
            raise ValueError(f"variable {name!r} has the option {describe(each)} twice")
        seen.add(key)
    return options


def _refuse_unknown(given: Mapping[Any, Any], names: list[str], what: str) -> None:
    for key in given.keys() - names:
        raise ValueError(f"{what} has the unknown variable {key!r}. {checks.suggestion(str(key), names)}")


def _to_rows(names: list[str], choices: Mapping[int, ChoiceValues], points: Any, what: str) -> Array:
    if hasattr(points, "to_dict"):  # pandas
        points = points.to_dict("records") if hasattr(points, "columns") else points.to_dict()
    dicts = [points] if isinstance(points, Mapping) or not np.iterable(points) else list(points)
    rows = np.empty((len(dicts), len(names)))
    for row, point in zip(rows, dicts, strict=True):
        if not isinstance(point, Mapping):
            raise TypeError(
                f"the variables have names, so {what} must be a dict or a list of dicts, "
                f"got {describe(points)}"
            )
        _refuse_unknown(point, names, what)
        for i, name in enumerate(names):
            if name not in point:
                raise ValueError(f"{what} lacks the variable {name!r}")
            row[i] = _to_number(point[name], choices.get(i), f"variable {name!r} of {what}")
    return rows


def _to_number(value: Any, options: ChoiceValues | None, what: str) -> float:
    if options:
        position = options.position(value)
        if position is None:
            raise ValueError(f"{what} is {describe(value)}, which is not among {describe(options.objects)}")
        return position
    number = value if type(value) is float else checks.real_array(what, value)
    if np.size(number) != 1 or not np.isfinite(number):
        raise ValueError(f"{what} must be one finite number, got {describe(value)}")
    return number if isinstance(number, float) else number.item()
