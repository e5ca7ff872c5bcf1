"""How far a search may take a model whose time or memory grows with its parameters.

A global search visits parameters that the model's author never had in mind: a blur a million times too wide,
or a rate that makes an equation stiff. So before any parameter takes a new order of magnitude, it alone is
stepped there from the start, and it stops where the calls become slow. That protects compiled code too. What
only a combination of parameters causes is cut off by a `Watchdog`.
"""

from __future__ import annotations

import math
import time

import numpy as np

from hcadapters.core.box import OUT_OF_REACH
from hcadapters.core.checks import Array
from hcadapters.run.model import Model, Residuals
from hcadapters.run.watchdog import Overrun, Watchdog

# A call is slow if it takes this many times as long as one at a good point,
SLOW_FACTOR = 20.0
# and at least this many seconds, in which it cannot have filled much memory.
SLOW_SECONDS = 0.003
# A step counts as slow only if this many timings in a row say so: collecting garbage may delay any call.
TIMINGS = 2
# Up to this many seconds, only processor time counts: the machine may be busy with other work.
BUSY_SECONDS = 0.1
# A call is cut off after this many times as long as one at a good point,
CUT_FACTOR = 50.0
# and at least this many seconds, which is longer than a pause to collect garbage.
CUT_SECONDS = 0.25
# Until a call has given values, one is taken to last this many seconds.
FIRST_SECONDS = 1.0
# A step multiplies a parameter by ten, or by this power of its ratio to the start if that is more.
STEP_POWER = 1 / 8
# A better point sets the usual time only below this share of the best cost so far. A search that creeps
# towards ever slower parameters gains less.
REAL_GAIN = 0.9
# The directions of a step in magnitude.
DOWN, UP = 0, 1


class Reach:
    """Calls a model, within the magnitudes at which it is known to be quick.

    Attributes
    ----------
    usual : float
        The seconds that a call takes at the slowest of the good points.
    edges, beyond : ndarray, shape (2, 2, d)
        By direction, sign and parameter: the last magnitude that was quick, and the seconds that the next
        took, or 0 if it is untried.
    overruns : int
        How many calls were cut off.
    end : float
        The count of the model's calls from which no more are made.
    """

    def __init__(
        self, model: Model, start: Array, lower: Array, upper: Array, watchdog: Watchdog, end: float
    ) -> None:
        self.model, self.start, self.lower, self.upper, self.watchdog = model, start, lower, upper, watchdog
        self.size = np.where(start == 0, 1.0, abs(start))
        self.edges, self.beyond = np.tile(self.size, (2, 2, 1)), np.zeros((2, 2, len(start)))
        self.usual, self.cost, self.overruns = 0.0, math.inf, 0
        self.begin_run(start, end)

    def begin_run(self, x0: Array, end: float) -> None:
        """Stay clear of the open sides of a run from `x0`, so that its box never changes, and set `end`."""
        self.farthest, self.end = np.maximum(abs(x0), 1.0) * (OUT_OF_REACH / 2), end

    def trust(self, x: Array) -> None:
        """Time a point that scipy's descent has evaluated, and allow its magnitudes."""
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            residuals = self.model.attempt(x)
            seconds.append(time.perf_counter() - began)
        if residuals is not None and (cost := self.model.loss.cost(residuals)) < math.inf:
            self.usual, self.cost = max(self.usual, min(seconds)), min(self.cost, cost)
        where, size = ((x < 0).astype(int), np.arange(len(x))), np.where(x == 0, self.size, abs(x))
        self.edges[DOWN][where] = np.minimum(self.edges[DOWN][where], size)
        self.edges[UP][where] = np.maximum(self.edges[UP][where], size)

    def evaluate(self, points: Array, part: Residuals | None = None) -> list[Array | None]:
        """Return the residuals at each row, or None where the call failed or was not made."""
        size, edges = abs(points), np.where(points < 0, self.edges[:, 1:], self.edges[:, :1])
        is_new = ((size > np.minimum(edges[UP], self.farthest)) | ((size < edges[DOWN]) & (size > 0))).any(
            axis=1
        )
        overruns, rows = self.overruns, []
        for x, needs_steps in zip(points, is_new.tolist(), strict=True):
            is_allowed = not (needs_steps or self.overruns > overruns) or self._step_out(x, part)
            residuals, seconds = self._timed(x, part) if is_allowed else (None, 0.0)
            if seconds == math.inf:
                self._retreat(x)
            rows.append(residuals)
        return rows

    def _timed(self, x: Array, part: Residuals | None) -> tuple[Array | None, float]:
        """Return the residuals, and the seconds that they took: infinity for a call that was cut off."""
        model, began = self.model, time.perf_counter()
        if model.calls >= self.end:
            return None, 0.0
        try:
            residuals = self.watchdog.call(self._limit(CUT_SECONDS, CUT_FACTOR), model.attempt, x, part)
        except Overrun:
            self.overruns += 1
            return None, math.inf
        seconds = time.perf_counter() - began
        if model.best and model.best.cost < REAL_GAIN * self.cost:
            self.usual, self.cost = max(self.usual, seconds), model.best.cost
        return residuals, seconds

    def _limit(self, least: float, factor: float) -> float:
        return max(least, factor * (self.usual or FIRST_SECONDS))

    def _step_out(self, x: Array, part: Residuals | None) -> bool:
        """Move the edges out to a point, and say whether they got there."""
        if (abs(x) > self.farthest).any():
            return False
        for j in np.flatnonzero(x).tolist():
            sign = int(x[j] < 0)
            while abs(x[j]) > self.edges[UP, sign, j]:
                if not self._step(UP, sign, j, part):
                    return False
            while abs(x[j]) < self.edges[DOWN, sign, j]:
                if not self._step(DOWN, sign, j, part):
                    return False
        return True

    def _step(self, direction: int, sign: int, j: int, part: Residuals | None) -> bool:
        slow, edge = self._limit(SLOW_SECONDS, SLOW_FACTOR), self.edges[direction, sign, j]
        if self.beyond[direction, sign, j] > slow:
            return False
        factor = 10 ** max(1.0, STEP_POWER * abs(np.log10(edge) - np.log10(self.size[j])))
        size = min(edge * factor, np.finfo(float).max) if direction == UP else edge / factor
        x = self.start.copy()
        x[j] = np.clip(-size if sign else size, self.lower[j], self.upper[j])
        for _ in range(TIMINGS):
            began = time.thread_time()
            seconds = self._timed(x, part)[1]
            if seconds < BUSY_SECONDS:
                seconds = min(seconds, time.thread_time() - began)
            if seconds <= slow:
                self.edges[direction, sign, j], self.beyond[direction, sign, j] = size, 0.0
                return True
            if seconds > self._limit(CUT_SECONDS, CUT_FACTOR):
                break
        self.beyond[direction, sign, j] = seconds
        return False

    def _retreat(self, x: Array) -> None:
        """Blame a call that was cut off on the parameter that is furthest from the best point.

        A change of sign counts as two decades. It then keeps its sign, or goes half as many decades.
        """
        best = self.model.best.x if self.model.best else self.start
        size = np.where(best == 0, self.size, abs(best))
        decades, has_turned = np.log10(np.where(x == 0, size, abs(x)) / size), x * best < 0
        j = int((abs(decades) + 2 * has_turned).argmax())
        if has_turned[j] or abs(decades[j]) > 0.5:
            where = UP if has_turned[j] or decades[j] > 0 else DOWN, int(x[j] < 0), j
            self.edges[where] = 0.0 if has_turned[j] else size[j] * 10 ** (decades[j] / 2)
            self.beyond[where] = math.inf
