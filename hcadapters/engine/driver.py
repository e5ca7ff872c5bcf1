"""The life of a method: its box, its start, its restarts, and what it hears of between batches."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Capability, Context, Method, Search
from hcadapters.engine.asides import Asides
from hcadapters.engine.termination import Termination
from hcadapters.searches.local.verification import Verification
from hcadapters.searches.probes.magnitudes import MagnitudeSearch

# A box that was narrowed to the variables' magnitudes gives way to the bounds, for one attempt, after each of
# these numbers of fruitless attempts in a row.
WIDE_ATTEMPTS = frozenset({1, 4, 16, 64})
# Such an attempt reaches no further than this, which is how people write "no bound".
WIDE_RADIUS = 1e20


class Driver(Saveable):
    """Holds the method, and decides when it starts anew.

    Attributes
    ----------
    open : list of Proposal
        The proposals whose results the method or an aside is waiting for.
    news : list of Evaluations
        Points that it did not propose, and has not yet heard of.
    repeats : int
        The proposed points that were seen before, since spares were last added for such.
    narrow : Box or None
        The box to go back to, while an attempt searches the far bounds.
    """

    def __init__(
        self, kind: type[Method], options: Mapping[str, Any], context: Context, termination: Termination
    ) -> None:
        self.kind, self.options, self.context, self.termination = kind, dict(options), context, termination
        self.method: Method | None = None
        self.open: list[Proposal] = []
        self.news: list[Evaluations] = []
        self.news_count = self.repeats = 0
        self.asides = Asides(context, options["preset"] != "paper" and context.objectives == 1)
        self.narrow: Box | None = None
        self.may_touch_bounds = True

    def box_of(self, proposal: Proposal) -> Box:
        """Return the box in whose units an open proposal is."""
        return self.asides.box if proposal is self.asides.proposal else self.context.box

    def is_excursion(self, proposal: Proposal) -> bool:
        """Whether a proposal belongs to the check of the best point, in a space that lacks some bound."""
        space = self.context.box.space
        is_check = proposal is self.asides.proposal and self.asides.is_checking
        return is_check and bool(np.isinf(space.lower).any() or np.isinf(space.upper).any())

    def touch_bounds(self) -> None:
        """Let points lie on the bounds that the best point presses on."""
        for box in (self.context.box, self.asides.box) if self.may_touch_bounds else ():
            box.touch_bounds(self.context.record.best.x)

    def pack(self) -> dict[str, Any]:
        return {**vars(self), "news": [Evaluations.concatenate(self.news)] if self.news else []}

    @property
    def takes_more(self) -> bool:
        """Whether the method may have another proposal while some are open."""
        return self.method is not None and Capability.OPEN_PROPOSALS in self.method.CAPABILITIES

    def hear(self, evaluations: Evaluations) -> None:
        """Note ranked points, in the user's variables, that the method did not propose."""
        self.news.append(evaluations)
        self.news_count += len(evaluations)
        most = self.context.most_news
        if self.news_count > 2 * most:
            news = Evaluations.concatenate(self.news)
            self.news, self.news_count = [news.take(news.scores.argsort(kind="stable")[:most])], most

    def propose(self) -> Proposal | None:
        """Return the next proposal. There is always one while none is open."""
        asides = self.asides
        if asides.needs_magnitudes and Capability.OWN_SCALES in self.kind.variant(self.context).CAPABILITIES:
            asides.needs_magnitudes = False
        proposal = asides.propose() or self._propose_own()
        if proposal is not None:
            self.open.append(proposal)
        if self.context.reports:
            self._enter_reports()
        return proposal

    def _enter_reports(self) -> None:
        reports, self.context.reports = self.context.reports, []
        for enter in reports:
            enter()

    def _propose_own(self) -> Proposal | None:
        context, best = self.context, self.context.record.best
        if self.asides.search and (self.method is None or self.method.done):
            return None
        if context.box.is_open and best.score < math.inf:
            box, rows = context.box, self.method.outermost() if self.method else None
            for point in [best.x] if rows is None else box.to_user(rows):
                box = box.widened_for(point)
            # Integers may run out, which no best point near a side need show.
            self._change_box(box.widened() if context.record.nfev > box.count / 2 else box)
        kind = self.kind.variant(context)
        if self.method is None or type(self.method) is not kind:
            self._forget_proposals()
            if Capability.OWN_SCALES in kind.CAPABILITIES:
                context.box, self.narrow = context.box.widest(), None
            if context.is_noisy and not best.error:
                self.termination.forget_gains()
            self.method = kind(context, self.options)
            known = best.score < math.inf
            self.method.begin(context.box.clip(context.box.to_working(best.x)) if known else None, best.score)
        if self.news:
            self._deliver(self.method, context.box)
        is_waiting = len(self.open) > (self.asides.proposal is not None)
        proposal = self.method.propose_another() if is_waiting else self.method.propose()
        return Proposal(proposal) if isinstance(proposal, np.ndarray) else proposal  # bare points will do

    def _change_box(self, box: Box) -> None:
        if box is not self.context.box:
            if self.method and (recent := self.method.recent()):
                self.hear(recent.at(self.context.box.to_user(recent.points)))
            self.context.box, self.method = box, None
            self._forget_proposals()

    def _forget_proposals(self) -> None:
        """Stop waiting for the method's proposals. Their results will come as news."""
        self.open = [self.asides.proposal] if self.asides.proposal else []

    def _deliver(self, method: Method, box: Box) -> None:
        news = Evaluations.concatenate(self.news)
        self.news, self.news_count = [], 0
        free = news.points[:, box.free]
        inside = ((free >= box.least) & (free <= box.most)).all(axis=1)
        if inside.any():
            news = news if inside.all() else news.take(np.flatnonzero(inside))
            method.hear(_in_working_units(news, box.clip(box.to_working(news.points)), box))

    def update(self, proposal: Proposal, evaluations: Evaluations) -> None:
        """Take the ranked results of an open proposal, with points in the user's variables."""
        self.open.remove(proposal)
        if proposal is self.asides.proposal:
            self._update_aside(proposal, evaluations)
            return
        method, context = cast(Method, self.method), self.context
        method.receive(proposal, _in_working_units(evaluations, proposal.points, context.box))
        if context.reports:
            self._enter_reports()
        if context.converged:
            self.asides.collect_minima(context)
        if method.done or method.attempt_is_over:
            if method.done:
                self._forget_proposals()
            if not self.asides.is_checking:
                self._review()

    def _update_aside(self, proposal: Proposal, evaluations: Evaluations) -> None:
        box, best, before = self.asides.box, self.context.record.best, cast(Search, self.asides.search).score
        ended = self.asides.update(_in_working_units(evaluations, proposal.points, box))
        self._enter_reports()
        if len(evaluations) and best.score == evaluations.scores.min() < before:
            self.hear(evaluations.take([int(evaluations.scores.argmin())]))
        if isinstance(ended, MagnitudeSearch) and (radius := ended.radius()) is not None:
            self._change_box(box.resized(box.growth, radius))
        elif isinstance(ended, Verification):
            if self.context.box.widened_for(best.x) is self.context.box:
                self.termination.note_check(ended.score, ended.is_confirmed)
            if self.method is None:
                self.termination.count_attempt(best)
            else:
                self._review(may_check=False)

    def _review(self, may_check: bool = True) -> None:
        """An attempt is over: check the best point, if it is new and has not outgrown the box."""
        box, best, method = self.context.box, self.context.record.best, cast(Method, self.method)
        if method.has_confirmed or self.asides.has_checked(best):
            self.termination.note_check(best.score, True)
        is_new = may_check and best.score < math.inf and not self.termination.is_verified(best)
        if best.score < math.inf and (wider := box.widened_for(best.x)) is not box:
            self._change_box(wider)  # it ended at a wall that is about to move
        elif is_new and method.wants_check and self.asides.is_allowed:
            self.open = [each for each in self.open if each is not self.asides.proposal]
            self.asides.start_check()
        else:
            self._end_attempt(method)

    def _end_attempt(self, method: Method) -> None:
        context, termination = self.context, self.termination
        method.attempt_is_over = False
        termination.count_attempt(context.record.best)
        if context.objectives > 1:  # a front has no point to check: it has converged once it stands still
            termination.note_check(0.0, True)
        if self.options["restarts"] is False:
            termination.finished, self.open = True, []
        elif self.narrow is not None:
            self._change_box(self.narrow.resized(self.narrow.growth, self.narrow.radius))
            self.narrow = None
        elif (
            (radius := context.box.radius) is not None
            and termination.fruitless in WIDE_ATTEMPTS
            and not context.one_attempt
            and Capability.OWN_SCALES not in method.CAPABILITIES
        ):
            box = self.narrow = context.box
            self._change_box(box.resized(box.growth, np.maximum(radius, WIDE_RADIUS)))
        elif method.done:
            method.begin(None, math.inf)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        """Return extra points in the user's variables, changing no state."""
        box = self.context.box
        with np.errstate(all="ignore"):
            return box.to_user(self.method.spares(count, rng) if self.method else box.sample(count, rng))


def _in_working_units(evaluations: Evaluations, points: Array, box: Box) -> Evaluations:
    """Return evaluations as a search sees them, given their points in working units."""
    working = evaluations.at(points)
    if evaluations.gradients:
        found = sorted(evaluations.gradients.items())
        working.gradients = {row: box.gradient(evaluations.points[row], each) for row, each in found}
    if evaluations.inactive is not None:
        working.inactive = evaluations.inactive[:, box.free]
    return working
