"""The ordering of points, and the record of what a run has found."""

from __future__ import annotations

import array
import math
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.part import Part

MAX_HISTORY = 10_000
# An infeasible point scores its violation times this, so that one float orders all points and still
# keeps every digit of the violation. Under constraints, values are capped below any such score.
INFEASIBLE = 1e200
MAX_FEASIBLE = 1e150
VIOLATION_RANGE = (1e-40, 1e40)
# The median of this many first values stands for a typical one.
FIRST_VALUES = 25


def score(values: Array, constraints: Array | None, tolerance: float) -> Array:
    """Order points: feasible ones by value, then infeasible ones by total violation, then failures."""
    if constraints is None:
        return values if math.isfinite(values.dot(values)) else np.where(values < np.inf, values, np.inf)
    excess = np.maximum(constraints - tolerance, 0.0).sum(axis=1)
    infeasible = INFEASIBLE * np.clip(excess, *VIOLATION_RANGE)
    scores = np.where(excess > 0, infeasible, np.minimum(values, MAX_FEASIBLE))
    return np.where((values < np.inf) & ~np.isnan(excess), scores, np.inf)


class Record(Part):
    """Counts, the best point in the user's variables, and the history of improvements."""

    def __init__(self, dimension: int) -> None:
        self.nfev = self.nfail = self.njev = 0
        self.x = np.full(dimension, np.nan)
        self.fun = self.score = math.inf
        self.maxcv = 0.0
        self.gradient: Array | None = None
        self.history = array.array("d")  # evaluation number and value, by turns
        self.first_values: list[float] = []
        # Only on request, since it costs time: the best distinct points, each with its score and value.
        self.elite: list[tuple[float, float, Array]] = []
        self.elite_size = 0

    def pack(self) -> dict[str, Any]:
        return {**vars(self), "history": np.array(self.history), "first_values": list(self.first_values)}

    def unpack(self, fields: dict[str, Any]) -> None:
        super().unpack({**fields, "history": array.array("d", fields["history"].tobytes())})

    def copy(self) -> Record:
        twin = Record(0)
        twin.unpack(self.pack())
        return twin

    @property
    def is_feasible(self) -> bool:
        """Whether the best point has a value and meets the constraints."""
        return self.score < math.inf and self.score in (self.fun, MAX_FEASIBLE)

    @property
    def spread(self) -> float:
        """How far the best value lies below a typical one: the objective's own scale."""
        return statistics.median(self.first_values) - self.fun if self.first_values else 0.0

    def absorb(
        self,
        points: Array,
        values: Array,
        scores: Array,
        constraints: Array | None,
        gradients: Mapping[int, Array] | None,
    ) -> None:
        """Count evaluations, in order."""
        if scores is not values:
            self.nfail += int(np.count_nonzero(scores == np.inf))
        if gradients:
            self.njev += len(gradients)
        if len(self.first_values) < FIRST_VALUES:
            self.first_values += values[np.isfinite(scores) & (scores == values)][:FIRST_VALUES].tolist()
        i = int(scores.argmin())
        if scores[i] < self.score or not self.nfev:
            best = self.score
            for row, value in enumerate(scores[: i + 1].tolist()):
                if value < best:
                    best = value
                    if constraints is None or value <= MAX_FEASIBLE:
                        self.history.extend((self.nfev + row + 1, value))
            if len(self.history) > 2 * MAX_HISTORY:
                self._thin_history()
            self.x, self.fun, self.score = points[i].copy(), float(values[i]), best
            self.maxcv = 0.0 if constraints is None else float(constraints[i].max(initial=0.0))
            self.gradient = gradients.get(i) if gradients else None
        self.nfev += len(values)
        if self.elite_size and (len(self.elite) < self.elite_size or scores[i] < self.elite[-1][0]):
            self._renew_elite(points, values, scores)

    def _renew_elite(self, points: Array, values: Array, scores: Array) -> None:
        rows = scores.argsort(kind="stable")[: self.elite_size].tolist()
        entries = [(float(scores[row]), float(values[row]), points[row].copy()) for row in rows]
        distinct: dict[bytes, tuple[float, float, Array]] = {}
        for entry in sorted(self.elite + entries, key=lambda entry: entry[0]):
            distinct.setdefault(entry[2].tobytes(), entry)
        self.elite = list(distinct.values())[: self.elite_size]

    def _thin_history(self) -> None:
        """Keep rows that are evenly spread over the run, on a linear and on a log axis."""
        rows = np.array(self.history).reshape(-1, 2)
        first, last, count = rows[0, 0], rows[-1, 0], MAX_HISTORY // 4
        marks = np.append(np.linspace(first, last, count), np.geomspace(first, last, count))
        kept = np.unique(np.searchsorted(rows[:-1, 0], marks))
        self.history = array.array("d", rows[kept].tobytes())
