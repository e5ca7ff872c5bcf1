"""The openings from a start whose scale is finer than the bounds. Without one they are the usual ones."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import View
from hcadapters.methods.auto.arms.model import Bayesian
from hcadapters.methods.auto.arms.quadratic import FIRST_RADIUS, LEAST_SUCCESS, QuadraticOpening
from hcadapters.searches.bayesian.picker import Picker
from hcadapters.searches.local.trust_region import TrustRegion
from hcadapters.searches.start import Start

# The descent is settling once its radius has fallen to this share of the first, or its steps have begun to
# fail: their rate of success is within this factor of the one that ends it.
SETTLING_RADIUS, SETTLING_SUCCESS = 0.5, 2.0
# So many steps at the scale of the box then test the start. From a bad one, about every third gains.
WIDE_STEPS = 6
# The start's box gets this share of the model's picks, and half of it after so many that gain nothing there.
NEAR_SHARE, NEAR_PATIENCE = 0.9, 100
# Within it the pull of the start halves only after so many rows, since its corners lie many sigmas out.
NEAR_FADE_ROWS = 45


class QuadraticFromStart(QuadraticOpening):
    """Begins at the start's scale. Before it settles or leaves, it takes a few steps at that of the box.

    If one of those gains, the start was bad, and the descent goes on as it would have without it.

    Attributes
    ----------
    wide_steps : int
        How many such steps are still to be taken.
    wide : TrustRegion or None
        The descent that is taking them.
    """

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.wide: TrustRegion | None = None
        self.hint = start = Start.of(self.context)
        self.wide_steps = 0
        if start and start.is_narrow and start.holds(x) and score < math.inf:
            self.search = TrustRegion(self.context, x, score, FIRST_RADIUS, self.tol, start.widths)
            self.wide_steps = WIDE_STEPS

    def propose(self) -> Proposal:
        return self.wide.propose() if self.wide else super().propose()

    def update(self, evaluations: Evaluations) -> None:
        if self.wide:
            self._test_start(self.wide, evaluations)
            return
        super().update(evaluations)
        search, context = self.search, self.context
        is_settling = (
            search.radius < SETTLING_RADIUS * FIRST_RADIUS
            or search.success_rate < SETTLING_SUCCESS * LEAST_SUCCESS
        )
        has_left = self.hint is not None and not self.hint.holds(self.x)
        if (
            self.wide_steps > 0
            and (is_settling or has_left or self.done)
            and not (self.follower or context.constrained)
        ):
            self.wide, self.done = TrustRegion(context, self.x, self.score, FIRST_RADIUS, self.tol), False

    def _test_start(self, wide: TrustRegion, evaluations: Evaluations) -> None:
        wide.update(evaluations)
        self.used += len(evaluations)
        self.wide_steps -= len(evaluations)
        if self.keep_best(evaluations.points, evaluations.scores):
            self.search, self.wide_steps = wide, 0
        if self.wide_steps <= 0 or wide.done:
            self.wide, self.wide_steps, self.done = None, 0, self.search.done


class BayesianFromStart(Bayesian):
    """A model of the whole box cannot resolve the start's, which gets its own while it has the best point."""

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.hint = hint = Start.of(self.context)
        self.near: Picker | None = None
        if hint and hint.is_narrow:
            self.near = Picker(View(self.context, hint.own_box()))
            self.near.guides.fade_rows = NEAR_FADE_ROWS

    def _in_near_box(self, near: Picker, points: Array) -> tuple[Array, Array]:
        """Return which working rows lie in the start's box, and those rows in its units."""
        box, given = near.box, self.context.box.to_user(points)
        rows = np.flatnonzero(((given >= box.space.lower) & (given <= box.space.upper)).all(axis=1))
        return rows, box.clip(box.to_working(given[rows]))

    def hear(self, evaluations: Evaluations) -> None:
        super().hear(evaluations)
        if self.near and len(told := evaluations.told()):
            rows, points = self._in_near_box(self.near, told.points)
            if len(rows):
                self.near.observe(told.take(rows).at(points))

    def pick(self, count: int, out: Array) -> Array:
        near, box, rng = self.near, self.context.box, self.context.rng
        if not (near and self.hint and self.hint.holds(self.x)):
            return super().pick(count, out)
        share = NEAR_SHARE / (1 + (near.progress.stalled / NEAR_PATIENCE) ** 2)
        picks = near.pick(int(rng.binomial(count, share)), self._in_near_box(near, out)[1], rng, learns=True)
        picks = box.clip(box.to_working(near.box.to_user(picks)))
        return np.concatenate([picks, super().pick(count - len(picks), np.concatenate([out, picks]))])
