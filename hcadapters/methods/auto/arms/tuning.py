"""The arms of a run in which every evaluation is costly, as an optuna trial is.

The model leads for the whole run, and takes no notice of the budget. On a stepped or noisy objective it
chooses every point, since other searches would spend trials on near-duplicates. The objective may show that
it is *exact*, as the model converges or in a `SmoothnessTest`, and a discrete space always counts as exact.
Then a descent polishes each new basin, and after some hundreds of evaluations the general searches take over
from it.
"""

from __future__ import annotations

import math
from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.descent import Descent
from hcadapters.methods.auto.arms.model import Bayesian
from hcadapters.methods.auto.policies.lead import Lead
from hcadapters.searches.bayesian.picker import Progress
from hcadapters.searches.probes.smoothness import SmoothnessTest

# The first test of smoothness comes after this many evaluations, by which a model has mostly shown it itself.
FIRST_TEST = 100
# Another comes each time the evaluations have grown by this factor, since the best point may have moved.
TEST_SPACING = 3
# The descent is stopped after this many gradients that gain nothing.
IDLE_GRADIENTS = 6
# A gain below this share of the objective's spread is nothing.
LEAST_GAIN = 1e-12
# The general searches join after this many evaluations, past which they see further than a bounded model.
ALONE = 300
# They then get this many for each of the model's. That grows with the square of the evaluations, so that a
# long study's time a trial falls.
FIRST_RATIO = 0.5


class StudyModel(Bayesian, Lead):
    """The Gaussian process. `is_proven` says whether the objective has shown that it is exact."""

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.is_proven = not len(self.context.box.continuous)

    def suits(self) -> bool:
        return True

    def is_finished(self) -> bool:
        self.is_proven = self.is_proven or self.is_exact
        return False

    def leaves(self) -> float:
        is_due = self.is_proven and self.seen.count >= ALONE and self.score < math.inf
        return FIRST_RATIO * (self.seen.count / ALONE) ** 2 if is_due else 0.0


class Smoothness(Arm):
    """Tests whether the objective is exact, for as long as the model has not seen so."""

    NAME: ClassVar[str] = "smoothness"

    search: SmoothnessTest

    def __init__(self, setup: Setup, model: StudyModel) -> None:
        super().__init__(setup)
        self.model, self.next_test = model, FIRST_TEST

    @property
    def is_ready(self) -> bool:
        model = self.model
        is_due = model.runs > 0 and model.seen.count >= self.next_test and model.score < math.inf
        return not self.done or (is_due and not (model.is_proven or model.seen.is_on_lattice))

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        seen = self.model.seen
        self.search = SmoothnessTest(self.context, x, score, seen.spread)
        self.next_test = TEST_SPACING * seen.count

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        self.model.is_proven |= self.search.passed


class StudyDescent(Descent):
    """Polishes each new basin of an exact objective, until the general searches bring their own descent."""

    def __init__(self, setup: Setup, model: StudyModel) -> None:
        super().__init__(setup)
        self.model = model
        self.progress = Progress(IDLE_GRADIENTS * (len(setup.context.box.continuous) + 2), LEAST_GAIN)

    def _is_outdone(self) -> bool:
        """Whether the best point lies in another basin or category."""
        model = self.model
        return self.score - model.score > self.setup.settings.new_basin * model.seen.spread

    @property
    def is_ready(self) -> bool:
        model = self.model
        return not self.done or (
            model.runs > 0 and model.is_proven and self._is_outdone() and not model.leaves()
        )

    @property
    def turn_length(self) -> float:
        return 0

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.progress.stalled = 0

    def is_outdated(self) -> bool:
        return False

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        self.progress.note(evaluations.scores, self.model.seen)
        self.done |= self._is_outdone() or self.progress.stalled > self.progress.patience
