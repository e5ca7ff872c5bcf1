"""Which point to believe best under noise, and an unbiased estimate of its value.

A value that won a comparison is too low on average. So a candidate is evaluated anew before it is compared
with the incumbent, and a point that won on those values is evaluated anew once more. Only then does the run's
record hear of it. The estimate is thus a mean of values that had no say in choosing the point.
"""

from __future__ import annotations

import math
from typing import cast

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.noise import Noise
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.searches.local.restoration import Restoration
from hcadapters.searches.probes.measurement import Measurement

# A search's later point replaces its earlier one unless it is worse by this many standard errors: the search
# has seen far more values than the comparison.
SUCCESSOR_Z = 1.65
# Another search's point must be better by this many, which chance gives once in a hundred.
RIVAL_Z = 2.3


class Contest(Arm):
    """`x` and `score` are the incumbent and its estimate. It is `done` while no contest is under way.

    Attributes
    ----------
    measured : Measurement or None
        The values of the incumbent.
    level : float
        The standard deviation of the noise, as last measured.
    restoration : Restoration or None
        What makes the candidate feasible, before its `measurement`.
    is_judging : bool
        Whether the values of `measurement` will decide the contest, or only estimate its winner.
    has_won : bool
        Whether the last contest's candidate won.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.level = setup.context.noise
        self.measured: Measurement | None = None
        self.restoration: Restoration | None = None
        self.count = self.last_count = 0
        self.is_successor = self.is_judging = self.has_won = False

    @property
    def noise(self) -> Noise:
        return cast(Noise, self.context.record.get(Noise))

    def hold(self, x: Array, is_successor: bool, count: int, last_count: int = 0) -> None:
        """Set a candidate against the incumbent on `count` values, and estimate the winner on `last_count`.

        Without `last_count`, a successor that is not clearly worse keeps its values, and any other winner
        gets `count` new ones. Without `count`, the candidate wins if it is feasible.
        """
        self.count, self.last_count, self.is_successor = count, last_count, is_successor
        self.is_judging, self.done = True, False
        x = self.context.box.snap(x[None])[0]
        self.restoration = Restoration(self.context, x) if self.context.constrained else None
        if self.restoration is None:
            self._measure(x, count or last_count)

    def _measure(self, x: Array, count: int) -> None:
        count = int(max(1, min(self.context.whole_batches(count), self.context.remaining)))
        self.measurement = Measurement(self.context, x, count, self.noise.repeats_exactly)

    @property
    def turn_length(self) -> float:
        return math.inf

    def end_turn(self) -> None:
        """A contest is no iteration of the search."""

    def propose(self) -> Proposal:
        return (self.restoration or self.measurement).propose()

    def update(self, evaluations: Evaluations) -> None:
        step = self.restoration or self.measurement
        step.update(evaluations)
        if not step.done:
            return
        if self.restoration:
            self.restoration = None
            self._measure(step.x, self.count or self.last_count)
        elif self.is_judging:
            self._judge(self.measurement)
        else:
            self._publish(self.measurement)

    def _judge(self, candidate: Measurement) -> None:
        incumbent, self.is_judging = self.measured, False
        if incumbent is None or (candidate.is_feasible and not self.count):
            self.has_won, is_fair = True, not (self.count and self.last_count)
        else:
            self.has_won = candidate.advantage(incumbent) > (-SUCCESSOR_Z if self.is_successor else RIVAL_Z)
            is_fair = self.has_won and self.is_successor and not self.last_count
        if is_fair:
            self._publish(candidate)
        elif self.context.remaining > 1:
            winner = candidate if self.has_won else cast(Measurement, incumbent)
            self._measure(winner.x, self.last_count or self.count)
        else:
            self.has_won, self.done = False, True

    def _publish(self, measurement: Measurement) -> None:
        self.done = True
        best = self.context.record.best
        # A measurement that went wrong must not displace a point that has a value, or is feasible.
        if measurement.score == math.inf or (best.is_feasible and not measurement.is_feasible):
            self.has_won = False
            return
        self.measured, self.x, self.score = measurement, measurement.x, measurement.score
        self.level = level = measurement.deviation if len(measurement.values) > 1 else self.noise.level
        error = measurement.error if len(measurement.values) > 1 else level or math.inf
        # Values of a few levels may all agree by chance, so the error allows for one more that would not.
        error = math.hypot(error, self.noise.gap / len(measurement.values))
        context = self.context
        context.report(self.noise.note_measured, level, measurement.is_feasible)
        if measurement.is_feasible:
            x = context.box.to_user(measurement.x[None])[0]
            context.report(best.believe, x, measurement.mean, error, measurement.maxcv, context.record.nfev)
