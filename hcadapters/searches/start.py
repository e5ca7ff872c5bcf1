"""A run's starting point as a hint: where to look first, and at what scale."""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import NEAR_OPEN_SIDE, Box
from hcadapters.core.checks import Array
from hcadapters.core.hints import Hints
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.core.space import Space

# A start narrows the search if it leaves some variable less than this share of its side.
NARROW = 0.7
# A smaller width than this share of a side would leave the steps few digits.
LEAST_WIDTH = 1e-9


class Start(Saveable):
    """A point in working units, and the box around it that would be searched first if it had no bounds.

    Attributes
    ----------
    known : ndarray of bool
        The variables that it says anything of.
    widths : ndarray
        The sides of that box. None is longer than the variable's own, or shorter than four of its steps.
    """

    def __init__(self, context: Context, point: Array, reach: Array | None) -> None:
        self.box = box = context.box
        self.known = ~np.isnan(point[box.free])
        middle = box.to_user(box.lower[None] + 0.5)[0]
        point = np.where(np.isnan(point), middle, point)
        self.x = box.clip(box.to_working(point))
        widths = np.inf if reach is None else 2 * (reach / box.user_side(point))[box.free]
        widths = np.fmin(np.maximum(widths, np.maximum(4 * box.grain, LEAST_WIDTH * box.unit)), box.unit)
        self.widths = np.where(self.known & ~box.categorical, widths, box.unit)

    @classmethod
    def of(cls, context: Context) -> Start | None:
        """Return the run's start, if it has one. A bare x0 reaches as far as it would without bounds."""
        if context.is_part:  # its searches begin at the best point
            return None
        hints, box = context.record.get(Hints), context.box
        point, reach = (hints.start, hints.reach) if hints else (box.anchor, None)
        if point is None or np.isnan(point[box.free]).all():
            return None
        if hints is None:
            if np.array_equal(point, box.space.lower / 2 + box.space.upper / 2):
                return None  # hosts demand an x0, and the middle is what people give who have none
            reach = np.where(box.space.log, np.inf, np.maximum(1.0, abs(point)))
        return cls(context, point, reach)

    @property
    def is_narrow(self) -> bool:
        """Whether it gives a finer scale than the bounds do."""
        return bool((self.widths < NARROW * self.box.unit).any())

    def holds(self, x: Array) -> bool:
        """Whether a working point lies well inside its box. Once the best one does not, the hint is spent."""
        is_inside = abs(x - self.x) <= NEAR_OPEN_SIDE * self.widths / 2
        return bool(is_inside[self.widths < NARROW * self.box.unit].all())

    def own_box(self) -> Box:
        """Return its box, as far as that lies in the run's. It has the same free variables."""
        box, space = self.box, self.box.space
        reach = np.where(self.widths < NARROW * box.unit, self.widths / 2, 1.0)
        lower, upper = box.to_user(box.clip(np.array([self.x - reach, self.x + reach])))
        is_lost = lower >= upper  # to rounding
        lower[box.free] = np.where(is_lost[box.free], box.least, lower[box.free])
        upper[box.free] = np.where(is_lost[box.free], box.most, upper[box.free])
        return Box(Space(lower, upper, space.log, space.integer, space.categorical), None)
