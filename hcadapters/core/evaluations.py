"""The two things that all layers pass each other: points to evaluate, and points with their results."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# Ten times the largest fit that we test, and 80 MB a point.
MAX_RESIDUALS = 10_000_000
VECTOR_HINT = "; for several objectives pass objectives=, and for the errors of a fit, residuals="


class Status(IntEnum):
    """How an evaluation went. One that returned NaN has still RETURNED. Saved runs hold these numbers."""

    RETURNED = 0
    MISSING = 1  # it was never told, and so is no failure
    RAISED = 2
    TIMED_OUT = 3
    CRASHED = 4  # its process died


# The arrays with a row a point, and what stands in a row that has nothing to say. Saved runs use these names.
COLUMNS: Mapping[str, Any] = {
    "values": np.nan,
    "scores": np.inf,
    "constraints": np.nan,
    "residuals": np.nan,
    "status": Status.RETURNED,
    "inactive": False,
    "seconds": np.nan,
}
_MISSING = bytes([Status.MISSING])
_columns = operator.attrgetter(*COLUMNS)


class Proposal(Saveable):
    """Points that a search wants evaluated, in working units, and what it wants to know of them.

    A method that keeps several proposals open may set `owner`, to tell whose results have come back.

    Parameters
    ----------
    points : ndarray, shape (k, d)
        Rows inside the context's box.
    wants_gradient : bool
        Whether to call the user's gradient too, if there is one.

    Examples
    --------
    >>> import numpy as np
    >>> from hcadapters.core.evaluations import Proposal
    >>> Proposal(np.zeros((5, 2))).points.shape
    (5, 2)
    """

    owner: Any = None
    quorum = 1.0  # the share of the rows that will do, where waiting for the rest would idle workers
    groups: Array | None = None  # or a label a row, where any one row of each label will do
    may_repeat = False  # True to evaluate even points that are known, as when measuring noise

    def __init__(self, points: Array, wants_gradient: bool = False) -> None:
        self.points, self.wants_gradient = points, wants_gradient


class Evaluations(Saveable):
    """A block of k points with all that is known of them. It holds the arrays that it is given, uncopied.

    Attributes
    ----------
    points : ndarray, shape (k, d)
        In the user's variables, except where a search receives them: there they are what it proposed.
    values : ndarray, shape (k,), or (k, p) with several objectives
        NaN or +inf where an evaluation failed.
    scores : ndarray, shape (k,)
        The ranking, which the engine adds. Compare points by it alone.
    constraints : ndarray, shape (k, m), or None
        Feasible up to the context's `constraint_tol`.
    residuals : ndarray, shape (k, n), or None
        Where they are given, a value is the sum of their squares.
    gradients : dict or None
        By row, where there is one: the gradient, or the (n, d) Jacobian of the residuals.
    status : ndarray of int8, shape (k,), or None
        A `Status` a row. None means that all have returned.
    inactive : ndarray of bool, shape (k, d), or None
        The variables that an evaluation did not use, as in a branch that a trial did not take.
    seconds : ndarray, shape (k,), or None
        How long each evaluation took, where our own loop made it.
    """

    __slots__ = (
        "constraints",
        "gradients",
        "inactive",
        "points",
        "residuals",
        "scores",
        "seconds",
        "status",
        "values",
    )

    def __init__(
        self,
        points: Array,
        values: Array,
        scores: Any = None,
        constraints: Array | None = None,
        residuals: Array | None = None,
        gradients: dict[int, Array] | None = None,
        status: Array | None = None,
        inactive: Array | None = None,
        seconds: Array | None = None,
    ) -> None:
        self.points, self.values = points, values
        self.scores: Array = scores
        self.constraints, self.residuals, self.gradients = constraints, residuals, gradients
        self.status, self.inactive, self.seconds = status, inactive, seconds

    def pack(self) -> dict[str, Any]:
        """Return the fields that are given, as arguments of the class."""
        return {name: field for name in self.__slots__ if (field := getattr(self, name)) is not None}

    def unpack(self, fields: dict[str, Any]) -> None:
        Evaluations.__init__(self, **fields)

    @classmethod
    def blank(cls, points: Array, objectives: int = 1) -> Evaluations:
        """Return rows that are all missing, for `put` to fill."""
        count = len(points)
        values = np.full((count, objectives) if objectives > 1 else count, np.nan)
        return cls(points, values, status=np.full(count, Status.MISSING.value, np.int8))

    @classmethod
    def concatenate(cls, blocks: Sequence[Evaluations]) -> Evaluations:
        """Join one or more blocks. A column that some of them lack is filled in."""
        if len(blocks) == 1:
            return blocks[0]
        joined: dict[str, Any] = {}
        for name in ("points", *COLUMNS):
            parts = [getattr(block, name) for block in blocks]
            lacking = [i for i, part in enumerate(parts) if part is None]
            if len(lacking) < len(parts):
                model = next(part for part in parts if part is not None)
                for i in lacking:
                    parts[i] = np.full((len(blocks[i]), *model.shape[1:]), COLUMNS[name], model.dtype)
                joined[name] = np.concatenate(parts)
        start = 0
        for block in blocks:
            if block.gradients:
                joined.setdefault("gradients", {}).update((start + i, g) for i, g in block.gradients.items())
            start += len(block.values)
        return cls(**joined)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def missing(self) -> Array | None:
        """Which rows were never told, or None if all were."""
        if self.status is None or _MISSING not in self.status.tobytes():
            return None
        return self.status == Status.MISSING

    def outputs(self) -> Array:
        """Return a row a point of its value and then its constraint values."""
        return np.column_stack([self.values] if self.constraints is None else [self.values, self.constraints])

    def at(self, points: Array) -> Evaluations:
        """Return the same results for the same points in other units. The arrays are shared."""
        more = self.constraints, self.residuals, self.gradients, self.status, self.inactive, self.seconds
        return Evaluations(points, self.values, self.scores, *more)

    def gradient_at(self, row: int) -> Array | None:
        """Return the gradient of a row's value, if it came with that or with its residuals' Jacobian."""
        given = self.gradients.get(row) if self.gradients else None
        return given if given is None or self.residuals is None else 2 * self.residuals[row] @ given

    def take(self, rows: Array | Sequence[int]) -> Evaluations:
        """Return a copy of the rows with these indices."""
        rows = np.asarray(rows, np.intp)
        columns = {name: column[rows] for name, column in self.pack().items() if name != "gradients"}
        part = Evaluations(**columns)
        if gradients := self.gradients:
            part.gradients = {i: gradients[row] for i, row in enumerate(rows.tolist()) if row in gradients}
        return part

    def put(self, rows: Sequence[int], source: Evaluations) -> None:
        """Write the results of `source` into the rows with these indices. The points stay as they are."""
        at, taken = (rows[0], 0) if len(rows) == 1 else (rows, ...)  # one row is much quicker so
        if self.status is not None:
            self.status[at] = 0  # RETURNED, unless the source says otherwise
        for name, column in zip(COLUMNS, _columns(source), strict=True):
            if column is not None:
                if getattr(self, name) is None:
                    setattr(self, name, np.full((len(self), *column.shape[1:]), COLUMNS[name], column.dtype))
                getattr(self, name)[at] = column[taken]
        if source.gradients:
            self.gradients = self.gradients or {}
            self.gradients.update((int(rows[i]), gradient) for i, gradient in source.gradients.items())

    def told(self) -> Evaluations:
        """Return the rows that are not missing."""
        missing = self.missing
        return self if missing is None else self.take(np.flatnonzero(~missing))


def sum_of_squares(residuals: Array) -> Array:
    """Return the value of each row of residuals. One that overflows is a failure."""
    with np.errstate(all="ignore"):
        return np.einsum("ij,ij->i", residuals, residuals)


def check_residual_count(count: int, earlier: int) -> None:
    """Refuse a number of residuals that is none, too many, or not that of earlier points."""
    if not 0 < count <= MAX_RESIDUALS:
        raise ValueError(
            f"got {count:,} residuals a point, but need from 1 to the limit of {MAX_RESIDUALS:,}"
        )
    if earlier and count != earlier:
        raise ValueError(
            f"the residuals changed length: got {count} at a point, but {earlier} at earlier ones"
        )
