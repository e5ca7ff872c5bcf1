"""How Auto repeats its sweeps along the axes."""

from __future__ import annotations

from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.methods.auto.arm import Arm
from hcadapters.searches.lines.brent_step import BrentStep

# Above this dimension a population learns too slowly to be relied on, and the sweeps get as much as it does.
MANY_VARIABLES, MANY_WEIGHT = 100, 30.0
# In a sum of one-variable terms they get as much as the descent.
ADDITIVE_WEIGHT = 10 / 3


class Lines(Arm):
    """Sweeps Brent-STEP through the best point, each time more thoroughly."""

    NAME: ClassVar[str] = "lines"

    search: BrentStep

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score, self.search = score, BrentStep(self.context, x, score, self.thoroughness())

    def thoroughness(self) -> int:
        return self.runs

    @property
    def is_urgent(self) -> bool:
        """One whole sweep solves a sum of one-variable terms."""
        return self.setup.is_additive and not self.finished_runs

    @property
    def weight(self) -> float:
        if self.context.box.dimension > MANY_VARIABLES:
            return MANY_WEIGHT
        return ADDITIVE_WEIGHT if self.setup.is_additive else 1.0
