"""The table of a run's evaluations.

Each column only grows at its end. So adding rows costs one copy, and a result can hold the table as it was by
noting the columns and their number of rows. The narrow columns are runs of bytes, which grow quickest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Status
from hcadapters.core.names import Names
from hcadapters.core.ranking import FAILED
from hcadapters.core.space import Space

# 70,000 rows of 10 variables, or 1,000 of 1,000. Writing more would show in the own time of large problems.
MAX_BYTES = 8 * 2**20
# Kept however wide a row is: the first, the best and some others.
LEAST_ROWS = 4
# Room for points grows by this factor. Pages that are not yet written cost nothing.
GROWTH = 16
# Points are moved in pieces of this size, which stay in the processor's cache.
CACHED_BYTES = 2**16
# The narrow columns, each with its type and what stands in a row that has nothing to say.
COLUMNS: dict[str, tuple[Any, Any]] = {
    "values": (np.float64, np.nan),
    "scores": (np.float64, np.inf),
    "seconds": (np.float64, np.nan),
    "constraints": (np.float64, np.nan),
    "status": (np.int8, Status.RETURNED),
    "numbers": (np.int64, 0),
}
WORDS = {Status.RAISED: "raised", Status.TIMED_OUT: "timeout", Status.CRASHED: "crashed"}


class Table(Archive, name="table"):
    """Every evaluation; or past `MAX_BYTES`, every `stride`-th and the best.

    Attributes
    ----------
    points : ndarray
        The first `count` rows are in use. While `is_lent` to a result, those must stay as they are.
    data, widths : dict
        By narrow column, the bytes, and the numbers in a row. An optional column may end early.
    first : int
        How many evaluations came before the table was kept.
    """

    def __init__(self, space: Space, objectives: int = 1) -> None:
        super().__init__(space)
        self.data = {name: bytearray() for name in COLUMNS}
        self.widths = {**dict.fromkeys(COLUMNS, 1), "values": objectives, "constraints": 0}
        self.points, self.is_lent = np.empty((0, space.dimension)), False
        self.count = self.first = 0
        self.stride, self.best = 1, np.inf
        self.capacity = self._capacity()

    def _capacity(self) -> int:
        return max(MAX_BYTES // (8 * (self.space.dimension + sum(self.widths.values()))), LEAST_ROWS)

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        if self.stride == 1:
            if self.count + len(evaluations.scores) <= len(self.points) and self.count:
                self._append(evaluations, None)
                return
            if not self.count:
                self.first = before
        self._learn_width(evaluations)
        while True:
            rows = self._rows_to_keep(evaluations.scores, before)
            if self.count + len(rows) <= self.capacity:
                break
            self._thin()
        if rows:
            if self.count + len(rows) > len(self.points):
                room = GROWTH * (self.count + len(rows))
                self._move(np.arange(self.count), room if room < self.capacity // 4 else self.capacity)
            if self.stride > 1:
                self.data["numbers"] += np.array([before + 1 + row for row in rows], np.int64).tobytes()
            index = slice(rows.start, None, rows.step) if isinstance(rows, range) else rows
            self._append(evaluations, index)
            if self.stride > 1:
                self.best = min(self.best, *evaluations.scores[index].tolist())

    def _learn_width(self, evaluations: Evaluations) -> None:
        if evaluations.constraints is not None and not self.widths["constraints"]:
            self.widths["constraints"] = evaluations.constraints.shape[1]
            self.capacity = self._capacity()
            self.points = self.points[: max(self.count, self.capacity)]

    def _rows_to_keep(self, scores: Array, before: int) -> range | list[int]:
        rows = range(-before % self.stride, len(scores), self.stride)
        if self.stride == 1:
            return rows
        best = int(scores.argmin())
        return sorted([best, *rows]) if scores[best] < self.best and best not in rows else rows

    def _append(self, evaluations: Evaluations, rows: slice | list[int] | None) -> None:
        data, count = self.data, self.count
        points, values, scores = evaluations.points, evaluations.values, evaluations.scores
        if rows is not None:
            points, values, scores = points[rows], values[rows], scores[rows]
        stop = count + len(scores)
        self.points[count:stop] = points
        data["values"] += (written := values.tobytes())
        data["scores"] += written if scores is values else scores.tobytes()
        if (seconds := evaluations.seconds) is not None:
            if len(data["seconds"]) < 8 * count:
                self._fill("seconds")
            data["seconds"] += (seconds if rows is None else seconds[rows]).tobytes()
        if evaluations.constraints is not None or evaluations.status is not None:
            self._learn_width(evaluations)
            for name in ("constraints", "status"):
                if (column := getattr(evaluations, name)) is not None:
                    self._fill(name)
                    data[name] += (column if rows is None else column[rows]).tobytes()
        self.count = stop

    def _fill(self, name: str) -> None:
        kind, blank = COLUMNS[name]
        lacking = self.count * self.widths[name] - len(self.data[name]) // np.dtype(kind).itemsize
        if lacking:
            self.data[name] += np.full(lacking, blank, kind).tobytes()

    def _thin(self) -> None:
        """Drop the rows that were once the best; and unless that frees a quarter, every other row too."""
        columns = self._columns(shared=True)
        numbers, scores = columns["numbers"][:, 0] - 1, columns["scores"][:, 0]
        if np.count_nonzero(numbers % self.stride) <= self.capacity // 4:
            self.stride *= 2
        kept = numbers % self.stride == 0
        if self.count:
            kept[scores.argmin()], self.best = True, float(scores.min())
        self.data = {name: bytearray(column[kept].tobytes()) for name, column in columns.items()}
        self._move(np.flatnonzero(kept), self.capacity)

    def _move(self, rows: Array, room: int) -> None:
        """Keep these points only, in an array of so many rows."""
        old, room = self.points, max(min(room, self.capacity), len(rows))
        if self.is_lent or len(old) != room:
            self.points, self.is_lent = np.empty((room, old.shape[1])), False
        self.count = len(rows)
        piece = max(1, CACHED_BYTES // (8 * old.shape[1]))
        for start in range(0, self.count, piece):
            stop = min(start + piece, self.count)
            self.points[start:stop] = old.take(rows[start:stop], axis=0)

    def _columns(self, shared: bool = False) -> dict[str, Array]:
        """Return each column with a row an evaluation. No row can be added while `shared` ones exist."""
        columns = {}
        for name, (kind, blank) in COLUMNS.items():
            size, stored = self.count * self.widths[name], self.data[name]
            column = np.frombuffer(stored if shared else stored[: size * np.dtype(kind).itemsize], kind)
            if len(column) < size:
                column = np.concatenate([column, np.full(size - len(column), blank, kind)])
            columns[name] = column.reshape(self.count, self.widths[name])
        if self.stride == 1:
            columns["numbers"] = self.first + 1 + np.arange(self.count, dtype=np.int64)[:, None]
        return columns

    def preview(self, evaluations: Evaluations, before: int) -> Table:
        return self  # a result asks for a snapshot

    def export(self) -> dict[str, Any]:
        data = {name: np.frombuffer(bytes(stored), COLUMNS[name][0]) for name, stored in self.data.items()}
        counts = {"count": self.count, "first": self.first, "stride": self.stride, "best": self.best}
        return {"points": self.points[: self.count], "data": data, "widths": self.widths, **counts}

    def restore(self, stored: dict[str, Any]) -> None:
        self.data = {
            name: bytearray(stored["data"][name].astype(kind, copy=False).tobytes())
            for name, (kind, _) in COLUMNS.items()
        }
        self.points = stored["points"]
        self.widths, self.count, self.first = stored["widths"], stored["count"], stored["first"]
        self.stride, self.best, self.capacity = stored["stride"], stored["best"], self._capacity()

    def snapshot(self, names: Names | None, later: Evaluations | None, before: int) -> Columns:
        """Return the table as it is now, with `later` rows that have not yet entered, copying only those."""
        twin, self.is_lent = object.__new__(Table), True
        vars(twin).update(vars(self), widths=dict(self.widths))
        if later is not None:
            fields = {name: field for name, field in later.pack().items() if name in ("points", *COLUMNS)}
            later = Evaluations(**{name: field.copy() for name, field in fields.items()})
        count = twin.count + (0 if later is None else len(later))
        return Columns(lambda: twin._present(names, later, before), count, self.space)

    def _present(self, names: Names | None, later: Evaluations | None, before: int) -> dict[str, Array]:
        columns = {**self._columns(), "points": self.points[: self.count].copy()}
        if later is not None:
            rest = Table(self.space, self.widths["values"])
            rest.widths["constraints"], rest.first = self.widths["constraints"], before
            rest.points = np.empty_like(later.points)
            rest._append(later, None)
            more = {**rest._columns(), "points": later.points}
            if not self.widths["constraints"]:
                columns["constraints"] = np.full((self.count, rest.widths["constraints"]), np.nan)
            columns = {name: np.concatenate([column, more[name]]) for name, column in columns.items()}
        values = columns["values"]
        failed = (columns["scores"][:, 0] == FAILED) | ~(values < np.inf).all(axis=1)
        status = np.array(["ok", "failed"], object)[failed.astype(np.intp)]
        for code, word in WORDS.items():
            status[columns["status"][:, 0] == code] = word
        own = {
            **({"fun": values[:, 0]} if values.shape[1] == 1 else _numbered("fun", values)),
            "status": status,
            "seconds": columns["seconds"][:, 0],
            **_numbered("constraint", columns["constraints"]),
            **({"number": columns["numbers"][:, 0]} if self.count < before else {}),
        }
        table = names.to_columns(columns["points"]) if names else _numbered("x", columns["points"])
        for name, column in own.items():
            while name in table:  # a variable keeps its name
                name += "_"
            table[name] = column
        return table


def _numbered(prefix: str, rows: Array) -> dict[str, Array]:
    return {f"{prefix}{i}": column for i, column in enumerate(rows.T)}


class Columns(dict[str, Array]):
    """A dict of equal columns that is filled when first used: a callback gets a result at every iteration."""

    def __init__(self, make: Callable[[], dict[str, Array]], rows: int, space: Space) -> None:
        self._make: Callable[[], dict[str, Array]] | None = make
        self.rows, self.space = rows, space

    def _fill(self) -> None:
        if make := self._make:
            dict.update(self, make())
            self._make = None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __eq__(self, other: object) -> bool:
        return dict(self) == (dict(other) if isinstance(other, Columns) else other)

    def __iter__(self) -> Iterator[str]:
        self._fill()
        return super().__iter__()


def _filling(name: str) -> Callable[..., Any]:
    def method(self: Columns, *arguments: Any, **keywords: Any) -> Any:
        self._fill()
        return getattr(dict, name)(self, *arguments, **keywords)

    return method


for _name in (
    *("__contains__", "__delitem__", "__getitem__", "__ior__", "__len__", "__ne__", "__or__", "__repr__"),
    *("__reversed__", "__ror__", "__setitem__", "clear", "copy", "get", "items", "keys", "pop", "popitem"),
    *("setdefault", "update", "values"),
):
    setattr(Columns, _name, _filling(_name))
