"""The arms of a front that keep no memory: the first sample, and moves from the leaders."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.fronts.arm import FrontArm
from hcadapters.searches.fronts import variation
from hcadapters.searches.fronts.working_front import SAMPLE_RANGE, WorkingFront
from hcadapters.searches.probes.design import latin_hypercube

# A move's first batch comes once its share has earned this many evaluations, so the models go first.
FIRST_WAIT = 0.3


class FrontSample(FrontArm):
    """Samples two points per variable. Half as many that have values will do, whoever proposed them."""

    NAME: ClassVar[str] = "survey"

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        context = self.context
        self.wanted = min(int(np.clip(2 * context.box.dimension, *SAMPLE_RANGE)), context.piece)
        self.found = 0

    def offer(self, pending: Sequence[Proposal]) -> Proposal | None:
        box, count = self.context.box, self.context.whole_batches(max(self.wanted - self.found, 1))
        return None if pending else Proposal(box.snap(latin_hypercube(box, count, self.context.rng)))

    def update(self, evaluations: Evaluations) -> None:
        self.front.add(evaluations)
        self.hear(evaluations)

    def hear(self, evaluations: Evaluations) -> None:
        self.found += int(np.count_nonzero(evaluations.scores < np.inf))
        self.done = self.found >= self.wanted // 2 and self.front.score < math.inf


class Move(FrontArm):
    """Batches of one of `variation.MOVES`."""

    PAYS_LATE: ClassVar[bool] = False

    def __init__(self, setup: Setup, front: WorkingFront, move: str) -> None:
        super().__init__(setup, front)
        self.move = move

    @property
    def name(self) -> str:
        return self.move

    @property
    def first_wait(self) -> float:
        return FIRST_WAIT

    @property
    def is_ready(self) -> bool:
        return len(self.leaders.names) > 0

    def propose(self) -> Proposal:
        context = self.context
        count = context.whole_batches(int(min(self.front.batch(), max(context.remaining, 1))))
        points, parents = variation.vary(self.move, context.box, self.leaders, count, context.rng)
        return variation.Children(self.move, self.leaders, points, parents)

    def receive(self, proposal: variation.Children, evaluations: Evaluations) -> None:  # type: ignore[override]
        gain = self.front.add(evaluations, proposal.steps)
        proposal.review(self.leaders, evaluations, gain.gains)
        self.gain = self.front.worth(gain)

    def end_turn(self) -> None:
        self.context.iterations += 1

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array:
        return variation.vary(self.move, self.context.box, self.leaders, count, rng)[0]


Arm.names |= variation.MOVES.keys()
