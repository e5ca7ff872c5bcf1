"""The best point of a run, and the history of its improvements."""

from __future__ import annotations

import array
import copy
import math
import statistics
from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import FAILED, MAX_EXACT, is_infeasible
from hcadapters.core.space import Space

MAX_HISTORY = 10_000
# The median of this many first values stands for a typical one.
FIRST_VALUES = 25


class Best(Archive, name="best"):
    """With several objectives it holds only the first feasible point, or the least infeasible one."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.x = np.full(space.dimension, np.nan)
        self.fun = self.score = math.inf
        self.maxcv = 0.0
        self.error = 0.0  # under noise, the standard error of `fun`
        self.gradient: Array | None = None
        self.history = array.array("d")  # evaluation number and value, by turns
        self.first_values: list[float] = []

    @property
    def is_feasible(self) -> bool:
        """Whether the point has a value and meets the constraints."""
        return self.score < FAILED and not (self.maxcv > 0 and is_infeasible(self.score))

    @property
    def spread(self) -> float:
        """How far the best value lies below a typical one: the objective's own scale."""
        return statistics.median(self.first_values) - self.fun if self.first_values else 0.0

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        scores, constraints = evaluations.scores, evaluations.constraints
        values = evaluations.values if evaluations.values.ndim == 1 else scores
        if len(self.first_values) < FIRST_VALUES:
            typical = values[np.isfinite(scores) & (scores == values)][:FIRST_VALUES]
            self.first_values = self.first_values + typical.tolist()
        if self.error:
            return
        i = int(scores.argmin())
        if MAX_EXACT < scores[i] < FAILED and constraints is not None and not is_infeasible(scores[i]):
            i = int(np.where(scores == scores[i], values, np.inf).argmin())  # such scores have fewer digits
            if self.is_feasible and not values[i] < self.fun:
                return
        elif not scores[i] < self.score and not math.isnan(self.x[0]):
            return
        for row, score in enumerate(scores[: i + 1].tolist()):
            if score < self.score or (row == i and score < FAILED):
                self.score = score
                if constraints is None or not is_infeasible(score):
                    self.history.extend((before + row + 1, values[row]))
        if len(self.history) > 2 * MAX_HISTORY:
            self._thin_history()
        self.x, self.fun = evaluations.points[i].copy(), float(values[i])
        self.maxcv = 0.0 if constraints is None else float(constraints[i].max(initial=0.0))
        self.gradient = evaluations.gradient_at(i)

    def believe(self, x: Array, fun: float, error: float, maxcv: float, nfev: int) -> None:
        """Take a feasible point and an estimate of its value. From now on no single value can displace it."""
        self.x, self.fun, self.error, self.maxcv, self.gradient = x, fun, error, maxcv, None
        self.score = min(fun, MAX_EXACT) if maxcv > 0 else fun
        while self.history and self.history[-1] <= fun:  # single values that noise had lowered
            del self.history[-2:]
        self.history.extend((nfev, fun))

    def _thin_history(self) -> None:
        """Keep rows that are evenly spread over the run, on a linear and on a log axis."""
        rows = np.array(self.history).reshape(-1, 2)
        first, last, count = rows[0, 0], rows[-1, 0], MAX_HISTORY // 4
        marks = np.append(np.linspace(first, last, count), np.geomspace(first, last, count))
        kept = np.unique(np.searchsorted(rows[:-1, 0], marks))
        self.history = array.array("d", rows[kept].tobytes())

    def forget_history(self) -> None:
        """Drop the history, for a host that keeps its own."""
        self.history = array.array("d")

    def preview(self, evaluations: Evaluations, before: int) -> Best:
        twin = copy.copy(self)
        twin.history = self.history[:]
        twin.absorb(evaluations, before)
        return twin

    def describe(self) -> dict[str, Any]:
        fields = {"x": self.x.copy(), "fun": self.fun, "history": np.array(self.history).reshape(-1, 2)}
        fields["fun_error"] = self.error
        return fields if self.gradient is None else {**fields, "jac": self.gradient.copy()}

    def export(self) -> dict[str, Any]:
        return {
            "x": self.x,
            "fun": self.fun,
            "score": self.score,
            "maxcv": self.maxcv,
            "error": self.error,
            "gradient": self.gradient,
            "history": np.array(self.history),
            "first_values": self.first_values,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.x, self.fun, self.score = stored["x"], stored["fun"], stored["score"]
        self.maxcv, self.gradient = stored["maxcv"], stored["gradient"]
        self.history = array.array("d", stored["history"].tobytes())
        self.first_values, self.error = stored["first_values"], stored.get("error", 0.0)
