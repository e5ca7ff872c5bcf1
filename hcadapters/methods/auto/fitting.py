"""Auto where the objective gives its residuals.

It descends from the user's start, if there is one, in as few evaluations as it can. A multistart search
with variable projection follows. Where that has stopped paying and the box is closed, Auto's ordinary
strategies take every second evaluation: they know more of integers, kinks and ripples.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.fit import Fit
from hcadapters.core.search import Capability, Context, Method
from hcadapters.searches.fitting.gauss_newton import GaussNewton
from hcadapters.searches.fitting.multistart import Multistart
from hcadapters.searches.fitting.starts import Starts
from hcadapters.searches.local.choice import gradient_cost, polish_reserve

# The last polish is kept this share of the budget, and at most this many gradients.
POLISH_SHARE, POLISH_GRADIENTS = 0.2, 10
# The ordinary strategies join after this many fruitless evaluations a variable; with integers, the second.
ALONE = (200, 20)
# After the first attempt, each further one lasts this share of the search's wait.
STRETCH = 0.05
# An iteration, for callbacks and `maxiter`, lasts this many gradients.
ITERATION = 3


class FitMethod(Method):
    """It never starts anew. Its first attempt lasts until the search has settled and the best is polished.

    Attributes
    ----------
    descent : GaussNewton or None
        The descent from the start, while it lasts.
    ordinary : Method or None
        Auto's ordinary strategies, once they have joined. `lead` counts the multistart's evaluations
        beyond theirs.
    """

    CAPABILITIES: ClassVar = Capability.OWN_SCALES

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.search = Multistart(context, Starts(context, context.box.anchor), self.x, options["tol"])
        self.descent: GaussNewton | None = None
        self.ordinary: Method | None = None
        self.is_ordinary_turn = self.ordinary_is_over = self.closed = False
        self.lead = self.used = self.iteration_start = self.attempt_end = 0

    @property
    def wants_check(self) -> bool:
        """The core's check also steps the integers, which matters where constraints tie them to the rest."""
        box = self.context.box
        return self.context.constrained and bool(box.discrete.any()) and not box.is_open

    @property
    def has_confirmed(self) -> bool:
        return self.search.has_converged and self._is_polished() and not self.wants_check

    def begin(self, start: Array | None, score: float) -> None:
        context, search, fit = self.context, self.search, self.context.record.get(Fit)
        super().begin(start, score)
        if context.box.anchor is not None:
            search.x = context.box.clip(context.box.to_working(context.box.anchor))
        if start is not None and fit and fit.score == score:
            search.x, search.score, search.residuals = start, score, fit.residuals
        if start is not None and context.box.anchor is not None:
            self.descent = GaussNewton(context, start, score, self.options["tol"])
        elif start is not None:
            search.waiting.append(start)

    def propose(self) -> Proposal:
        if self.descent:
            return self.descent.propose()
        context, search = self.context, self.search
        is_last = not self.closed and context.is_closing(
            polish_reserve(context, POLISH_SHARE, POLISH_GRADIENTS)
        )
        self.closed |= is_last
        if (is_last or self._is_due()) and not (search.is_polishing or self._is_polished()):
            search.polish()
        self.is_ordinary_turn = self._has_ordinary() and self.lead > 0 and not search.is_polishing
        return self.ordinary.propose() if self.ordinary and self.is_ordinary_turn else search.propose()

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        search, count = self.search, len(evaluations)
        self.keep_best(evaluations.points, evaluations.scores)
        self.used += count
        # The core needs a turn after a polish, to compare the new minimum with any others.
        may_end = not (search.is_polishing and len(search.minima) > 1)
        if self.descent:
            self._follow(self.descent, evaluations)
        elif self.ordinary and self.is_ordinary_turn:
            self.lead -= count
            self.ordinary.receive(proposal, evaluations)
            self.ordinary_is_over, self.ordinary.attempt_is_over = self.ordinary.attempt_is_over, False
            search.adopt(evaluations)
        else:
            search.update(evaluations)
            if self.ordinary:
                self.lead += count
                if evaluations.scores.min() < self.ordinary.score:
                    self.ordinary.hear(evaluations)
        if self.used - self.iteration_start >= ITERATION * gradient_cost(self.context):
            self.context.iterations, self.iteration_start = self.context.iterations + 1, self.used
        if (
            may_end
            and not self.descent
            and self._is_due()
            and self._is_polished()
            and not search.is_polishing
        ):
            self._end_attempt()

    def _follow(self, descent: GaussNewton, evaluations: Evaluations) -> None:
        search = self.search
        search.adopt(evaluations)
        descent.update(evaluations)
        if descent.done:
            self.descent = None
            search.start_from(descent)

    def _is_polished(self) -> bool:
        return not self.search.score < self.search.polished * (1 - 1e-9)

    def _is_due(self) -> bool:
        """Whether an attempt may end, once the best is polished."""
        search = self.search
        if self.options["restarts"] is False:
            return bool(search.minima)
        return search.is_settled and (search.is_exact or self.used >= self.attempt_end)

    def _end_attempt(self) -> None:
        """End an attempt, unless the best fit was found only once: then the ordinary strategies say when."""
        search = self.search
        is_sure = search.is_exact or (search.repeats > 0 and not self.context.box.discrete.any())
        if is_sure or self.ordinary is None or self.ordinary_is_over:
            self.attempt_is_over, self.ordinary_is_over = True, False
            if self.context.budget:
                search.seek_twins()
            self.attempt_end = self.used + math.ceil(STRETCH * search.wait)

    def _has_ordinary(self) -> bool:
        """Start the ordinary strategies if their time has come, and say whether they run."""
        from hcadapters.methods.auto.method import AutoMethod  # it names this class as its variant

        box, search = self.context.box, self.search
        wait = ALONE[int(box.discrete.any())] * box.dimension
        if (
            self.ordinary is None
            and not (box.is_open or search.is_exact)
            and search.used - search.found_at >= wait
        ):
            without = [*self.options["_without"], "model"]  # the opening for small budgets comes too late
            self.ordinary = AutoMethod(self.context, {**self.options, "_without": without})
            self.ordinary.begin(self.x if self.score < math.inf else None, self.score)
        return self.ordinary is not None

    def hear(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if self.search.adopt(evaluations):
            self.search.waiting = [self.search.x]

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        search = self.search
        near = search.minima[0] if search.minima else None
        columns = np.arange(self.context.box.dimension)
        if near and len(search.starts.searched):
            columns = search.starts.choose(near.weak, rng)
        return search.starts.draw(search.x, near, columns, count, rng)[0]
