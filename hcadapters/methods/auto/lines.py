"""How Auto repeats its sweeps along the axes."""

from __future__ import annotations

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.searches.lines.brent_step import BrentStep


class Lines(Strategy):
    """Sweeps Brent-STEP through the best point, each time more thoroughly."""

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score, self.search = score, BrentStep(self.context, x, score, self.runs)

    def propose(self) -> Proposal:
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        self.search.update(evaluations)
        self.x, self.score, self.done = self.search.x, self.search.score, self.search.done
