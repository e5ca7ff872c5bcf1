"""Auto where every evaluation is costly, as an optuna trial is: the model leads for the whole run.

The model takes no notice of the budget. On a stepped or noisy objective it chooses every point, since other
searches would spend trials on near-duplicates. The objective may show that it is *exact*, as the model
converges or in a `SmoothnessTest`, and a discrete space always counts as exact. Then the model has helpers:

- A descent polishes the best point, and each later one in another basin.
- After some hundreds of evaluations an ordinary Auto takes a growing share, since its populations and
  restarts see further than a model of bounded size.

The model hears of all that they find, and fills in while a helper waits for values.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Capability, Context, Method, Search
from hcadapters.methods.auto.descent import Descent
from hcadapters.methods.auto.method import AutoMethod
from hcadapters.methods.auto.model import Model
from hcadapters.searches.bayesian.picker import Progress
from hcadapters.searches.probes.smoothness import SmoothnessTest

# The first test of smoothness comes after this many evaluations, and another each time they have tripled.
FIRST_TEST, TEST_SPACING = 100, 3
# The descent gets this many evaluations for each of the model's.
DESCENT_RATIO = 4.0
# It is stopped after so many gradients that gain less than this share of the objective's spread.
IDLE_GRADIENTS, LEAST_GAIN = 6, 1e-12
# It runs again after a gain of this share of the spread, which means another basin or category.
NEW_BASIN = 1e-6
# Auto joins in after this many evaluations, with so many for each of the model's. The ratio grows with the
# square of the evaluations, so that a long study's time a trial falls.
ALONE, FIRST_RATIO = 300, 0.5


class TuningMethod(Method):
    """The model and at most one helper, which take turns by `credit`.

    Attributes
    ----------
    waiting : int
        How many of the helper's proposals are open.
    credit : float
        The evaluations that the helper has earned and not spent.
    polished : float
        The score at which the last descent ended.
    news : Evaluations or None
        The best point, if the helper has yet to hear of it.
    """

    OPTIONS: ClassVar = AutoMethod.OPTIONS
    CAPABILITIES: ClassVar = Capability.OPEN_PROPOSALS

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        continuous = len(context.box.continuous)
        self.model = Model(context, options["tol"])
        self.helper: Search | None = None
        self.waiting = 0
        self.news: Evaluations | None = None
        self.credit, self.polished, self.next_test = 0.0, math.inf, FIRST_TEST
        self.progress = Progress(IDLE_GRADIENTS * (continuous + 2), LEAST_GAIN)
        self.is_exact = not continuous

    def begin(self, start: Array | None, score: float) -> None:
        super().begin(start, score)
        self.model.start(self.x, score)
        if "model" in self.options["_without"]:
            self.helper, self.credit = self._new_auto(), math.inf

    def propose(self) -> Proposal:
        self.helper = helper = self.helper or self._new_helper()
        if helper and self.credit >= 0 and (proposal := self._ask(helper)):
            self.waiting, self.credit = self.waiting + 1, self.credit - len(proposal.points)
            return proposal
        proposal = self.model.propose()
        if self.credit < 0:
            is_auto = isinstance(helper, Method)
            ratio = FIRST_RATIO * (self.model.seen.count / ALONE) ** 2 if is_auto else DESCENT_RATIO
            self.credit += ratio * len(proposal.points)
        return proposal

    def propose_another(self) -> Proposal | None:
        return self.propose()

    def _ask(self, helper: Search) -> Proposal | None:
        if not isinstance(helper, Method):
            return None if self.waiting else helper.propose()
        if self.news:
            helper.hear(self.news)
            self.news = None
        return helper.propose_another() if self.waiting else helper.propose()

    def _new_helper(self) -> Search | None:
        context, seen = self.context, self.model.seen
        self.is_exact = self.is_exact or self.model.is_exact
        if self.score == math.inf:
            return None
        if not self.is_exact:
            if seen.count < self.next_test:
                return None
            self.next_test = TEST_SPACING * seen.count
            return None if seen.is_on_lattice else SmoothnessTest(context, self.x, self.score, seen.spread)
        may_descend = Descent.suits(context) and "descent" not in self.options["_without"]
        if may_descend and self.polished - self.score > NEW_BASIN * seen.spread:
            descent, self.progress.stalled = Descent(context, self.options["tol"]), 0
            descent.start(self.x, self.score)
            return descent
        return self._new_auto() if seen.count >= ALONE else None

    def _new_auto(self) -> AutoMethod:
        auto = AutoMethod(self.context, {**self.options, "_without": ["model", *self.options["_without"]]})
        auto.begin(self.x if self.score < math.inf else None, self.score)
        return auto

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        helper = self.helper
        if helper is None or proposal.owner is self.model:
            self._note(evaluations)
            self.model.expect(proposal)
            self.model.update(evaluations)
            self.context.iterations += 1
            return
        self.waiting -= 1
        self.keep_best(evaluations.points, evaluations.scores)
        self.model.observe(evaluations)
        if isinstance(helper, Method):
            helper.receive(proposal, evaluations)
            return
        helper.update(evaluations)
        if isinstance(helper, SmoothnessTest) and helper.done:
            self.helper, self.is_exact = None, helper.passed
        elif isinstance(helper, Descent):
            self.progress.note(evaluations.scores, self.model.seen)
            is_outdone = helper.score - self.score > NEW_BASIN * self.model.seen.spread
            if helper.done or is_outdone or self.progress.stalled > self.progress.patience:
                self.helper, self.polished = None, helper.score

    def hear(self, evaluations: Evaluations) -> None:
        self._note(evaluations)
        self.model.observe(evaluations)

    def _note(self, evaluations: Evaluations) -> None:
        if self.keep_best(evaluations.points, evaluations.scores):
            self.news = evaluations.take([int(evaluations.scores.argmin())])

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        return self.model.spares(count, rng)
