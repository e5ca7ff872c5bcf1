"""What an arm is in a run with several objectives."""

from __future__ import annotations

from typing import ClassVar

from hcadapters.core.evaluations import Evaluations
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.searches.fronts.working_front import WorkingFront


class FrontArm(Arm):
    """It works from the front's leaders, and adds a turn's evaluations to them as the turn ends.

    Attributes
    ----------
    gain : float
        What its last turn was worth.
    """

    CONCURRENT: ClassVar[bool] = True
    ENDLESS: ClassVar[bool] = True
    # Whether its gains take time to show, so that its least share falls as the budget ends.
    PAYS_LATE: ClassVar[bool] = True

    def __init__(self, setup: Setup, front: WorkingFront) -> None:
        super().__init__(setup)
        self.front, self.leaders = front, front.leaders
        self.blocks: list[Evaluations] = []
        self.gain = 0.0

    @property
    def first_wait(self) -> float:
        """The evaluations that its share must earn before its first turn."""
        return self.context.box.dimension + 2

    def least_share(self, share: float, lateness: float) -> float:
        """Return what it gets without any gain. `lateness` is 0 in a short run, and 1 in a long one."""
        return share

    def update(self, evaluations: Evaluations) -> None:
        self.blocks.append(evaluations)

    def end_turn(self) -> None:
        super().end_turn()
        self.gain = 0.0
        if self.blocks:
            joined, self.blocks = Evaluations.concatenate(self.blocks), []
            self.gain = self.front.worth(self.front.add(joined.at(self.context.box.snap(joined.points))))
