"""The bookkeeping of ask and tell. Points go out with a ticket, and values come back by it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hcadapters.core.batch import MISSING, TOLD, Batch
from hcadapters.core.box import Box
from hcadapters.core.cache import Cache
from hcadapters.core.checks import Array, check_size
from hcadapters.core.options import COMMON, fill_options
from hcadapters.core.part import Part, generator
from hcadapters.core.pilot import Pilot
from hcadapters.core.record import Record, score
from hcadapters.core.search import Context, Method, Outcomes
from hcadapters.core.space import Space

# Raise it with any change to the attributes of the core's parts: saved runs are then rebuilt.
VERSION = 1
# A batch gives up on its last points once this many times its size in later points are told.
OVERTAKING = 3
# The most long-lost points to wait for. One that is told after all counts as never asked.
MAX_LOST = 10_000
# After this many proposals in a row with nothing new in them, an unseen point is evaluated instead.
MAX_IDLE_PROPOSALS = 10
# A ceiling of more evaluations a variable than this is a safeguard, and nothing to plan for.
PLANNED_CEILING = 2000


class Engine(Part):
    """The ask/tell contract, for callers that keep tickets and pass only valid input.

    `options` are the checked options that the user gave. With `remember`, repeated points are answered
    from a cache in any space, not only in a wholly discrete one.

    Attributes
    ----------
    loose : dict
        Pending points outside the open batch, by ticket: spares, and those that a batch gave up on.
    width : int or None
        The number of constraint values a point; None until a tell has shown it.
    verdict : str or None
        Why a loop stopped short of `done`; forgotten at the next ask.
    """

    def __init__(
        self,
        method: type[Method],
        options: Mapping[str, Any],
        space: Space,
        starts: Array | None,
        budget: int | None,
        entropy: Sequence[int],
        remember: bool = False,
    ) -> None:
        self.space, self.options, self.entropy = space, dict(options), list(entropy)
        self.starts, self.budget = starts, budget
        settings = fill_options({**COMMON, **method.OPTIONS}, options)
        box = Box(space, None if starts is None else starts[0].copy())
        check_size("min_batch", settings["min_batch"], space.dimension)
        method.check(box, settings)
        self.context = Context(box, generator(entropy, 0), settings)
        self.spare_rng = generator(entropy, 1)
        self.record = Record(space.dimension)
        self.pilot = Pilot(method.__name__, settings, self.context, self.record)
        self.cache = Cache(space) if remember or not len(box.continuous) else None
        self.batch: Batch | None = None
        self.loose: dict[int, Array] = {}
        self.width: int | None = None
        self.spent = self.next_ticket = 0
        self.newest_told, self.most_out = -1, 0
        self.unbounded = False
        self.verdict: str | None = None
        self.plan()

    def plan(self, ceiling: float = math.inf, one_descent: bool = False, gradient: bool = False) -> None:
        """Say what a loop adds to the run; with no arguments, that there is no loop."""
        context = self.context
        self.limit = min(ceiling, self.budget or math.inf)
        planned = self.budget or self.limit <= PLANNED_CEILING * context.box.dimension
        context.budget = int(self.limit) if planned else None
        context.one_descent = one_descent or self.pilot.options["restarts"] is False
        context.has_gradient = gradient

    @property
    def end(self) -> str | None:
        """Why nothing is left to ask, or None if something is."""
        if self.unbounded:
            return "unbounded"
        if self.pilot.finished:
            return "converged"
        if (
            self.cache
            and self.cache.is_exhausted
            and not (self.batch and self.batch.handed < self.batch.size)
        ):
            return "exhausted"
        if self.spent >= self.limit:
            return "budget"
        if self.context.maxiter is not None and self.context.iterations >= self.context.maxiter:
            return "maxiter"
        return None

    def pending(self) -> tuple[list[int], Array]:
        """Return the tickets and points that are out, oldest first."""
        out = dict(self.loose)
        if self.batch:
            rows = self.batch.rows_out()
            if not out:
                return (self.batch.first + rows).tolist(), self.batch.points[rows]
            out.update((self.batch.first + row, self.batch.points[row]) for row in rows.tolist())
        tickets = sorted(out)
        return tickets, np.array([out[ticket] for ticket in tickets]).reshape(-1, self.space.dimension)

    def wants_gradient(self, ticket: int) -> bool:
        batch = self.batch
        return batch is not None and batch.wants_gradient and 0 <= ticket - batch.first < batch.own

    def take(self, count: int | None = None) -> tuple[Sequence[int], Array]:
        """Hand out up to `count` points, or the natural batch, as tickets and a fresh array."""
        if self.end or count == 0:
            return (), np.empty((0, self.space.dimension))
        self.verdict = None
        batch = self.batch or self._open()
        start = batch.handed
        count = int(min(count or batch.size - start or batch.size, self.limit - self.spent))
        batch.handed = stop = min(batch.size, start + count)
        tickets: Sequence[int] = range(batch.first + start, batch.first + stop)
        points = batch.points[start:stop].copy()
        if stop - start < count:
            spares = self._fresh_spares(count - len(points))
            tickets, points = [*tickets, *self.hold(spares)], np.concatenate([points, spares])
        self.spent += len(points)
        # Counting only what is out ahead of the newest tell keeps lost points from stretching the wait.
        ahead = min(tickets[-1] - self.newest_told, self.spent) if tickets else 0
        if ahead > self.most_out:
            self.most_out = ahead
        return tickets, points

    def hold(self, points: Array) -> range:
        """Make rows pending outside any batch, and return their tickets."""
        tickets = range(self.next_ticket, self.next_ticket + len(points))
        self.next_ticket = tickets.stop
        self.loose.update(zip(tickets, map(np.copy, points), strict=True))
        return tickets

    def give(
        self,
        tickets: Sequence[int],
        values: Array,
        constraints: Array | None = None,
        gradients: Mapping[int, Array] | None = None,
    ) -> None:
        """Take the results of pending points. `gradients` are by position in `tickets`. Keeps the arrays."""
        if not len(tickets):
            return
        if constraints is not None or self.width != 0:
            constraints = self._conform(values, constraints)
        batch = self.batch
        if batch and tickets == range(batch.first, batch.first + batch.size):
            self.newest_told = max(self.newest_told, tickets[-1])
            batch.values, batch.constraints, batch.unsettled = values, constraints, 0
            batch.states.fill(TOLD)
            if gradients:
                batch.gradients = dict(gradients)
            if self.cache:
                self.cache.store(batch.points, values, constraints)
            self._close(batch)
            return
        self.newest_told = max(self.newest_told, *tickets)
        for i, ticket in enumerate(tickets):
            gradient = gradients.get(i) if gradients else None
            self._give_one(
                ticket, values[i : i + 1], None if constraints is None else constraints[i : i + 1], gradient
            )
        self._close_if_due()

    def _give_one(self, ticket: int, value: Array, constraints: Array | None, gradient: Array | None) -> None:
        batch = self.batch
        if batch is None or ticket in self.loose:
            self._note(
                self.loose.pop(ticket)[None], value, constraints, None if gradient is None else {0: gradient}
            )
            if batch and ticket > batch.first:
                batch.overtaken += 1
            return
        row = ticket - batch.first
        batch.settle(row, TOLD, value[0], None if constraints is None else constraints[0])
        if gradient is not None:
            batch.gradients[row] = gradient
        if self.cache:
            self.cache.store(batch.points[row : row + 1], value, constraints)
        if value[0] == -math.inf and self._score(value, constraints)[0] == -math.inf:
            self.unbounded = True

    def offer(self, points: Array, values: Array, constraints: Array | None = None) -> None:
        """Take the results of valid points that were never asked. They cost no budget."""
        if len(points):
            self._note(points, values, self._conform(values, constraints), None)

    def drop(self, tickets: Sequence[int]) -> None:
        """Give up on pending points, and refund their budget."""
        for ticket in tickets:
            if self.batch is None or ticket in self.loose:
                point = self.loose.pop(ticket)
            else:
                self.batch.settle(ticket - self.batch.first, MISSING)
                point = self.batch.points[ticket - self.batch.first]
            if self.cache:
                self.cache.release(point[None])
        self.spent -= len(tickets)
        self._close_if_due()

    def amend(self, ticket: int, point: Array) -> None:
        """Say that a pending point was evaluated at a slightly different, valid place."""
        if self.batch is None or ticket in self.loose:
            self.loose[ticket] = point.copy()
        else:
            self.batch.points[ticket - self.batch.first] = point

    def current_record(self) -> Record:
        """Return the record, with what was told of the open batch.

        A batch enters the record only as it closes, in its own order, so that the order of tells
        leaves no trace.
        """
        if self.batch is None or self.batch.unsettled == self.batch.size:
            return self.record
        record = self.record.copy()
        self._absorb_told(self.batch, record)
        return record

    def _conform(self, values: Array, constraints: Array | None) -> Array | None:
        """Learn the number of constraints; a failed evaluation need not give them."""
        if self.width is None and (constraints is not None or (values < np.inf).any()):
            self.width = 0 if constraints is None else constraints.shape[1]
            self.context.constrained = self.width > 0
        if not self.width:
            return None
        return np.full((len(values), self.width), np.nan) if constraints is None else constraints

    def _score(self, values: Array, constraints: Array | None) -> Array:
        with np.errstate(all="ignore"):
            return score(values, constraints, self.context.constraint_tol)

    def _note(
        self, points: Array, values: Array, constraints: Array | None, gradients: Mapping[int, Array] | None
    ) -> None:
        scores = self._score(values, constraints)
        self.record.absorb(points, values, scores, constraints, gradients)
        self.unbounded |= self.record.score == -math.inf
        self.pilot.hear(points, scores)
        if self.cache:
            self.cache.store(points, values, constraints)

    def _open(self) -> Batch:
        context = self.context
        context.remaining, context.spent = self.limit - self.spent, self.spent
        with np.errstate(all="ignore"):
            proposal, points = self._next_points()
        own = 0 if proposal is None else len(points)
        if len(points) < context.min_batch:
            points = np.concatenate([points, self._fresh_spares(context.min_batch - len(points))])
        gradient = context.wants_gradient and context.has_gradient
        self.batch = Batch(proposal, points, own, self.next_ticket, gradient)
        self.next_ticket += len(points)
        return self.batch

    def _next_points(self) -> tuple[Array | None, Array]:
        """Return a proposal and those of its points that need evaluating; or None, and other points."""
        cache, context = self.cache, self.context
        if self.starts is not None:
            points, self.starts = self.starts.copy(), None
            return None, points[cache.claim(points)] if cache else points
        for _ in range(MAX_IDLE_PROPOSALS if context.box.dimension else 0):
            proposal = self.pilot.propose()
            points = context.box.to_user(proposal)
            if cache:
                points = points[cache.claim(points)]
            if len(points):
                return proposal, points
            self.pilot.update(self._cached_outcomes(proposal))
            if self.pilot.finished or context.iterations >= (context.maxiter or math.inf):
                break
        return None, np.empty((0, self.space.dimension))

    def _fresh_spares(self, count: int) -> Array:
        """Return spare points; with a cache, unseen ones, as far as any are left."""
        if self.cache is None:
            return self.pilot.spares(count, self.spare_rng)
        found = [np.empty((0, self.space.dimension))]
        for candidates in self._candidates(count, self.cache):
            found.append(candidates[self.cache.claim(candidates, count)])
            count -= len(found[-1])
            if not count or self.cache.is_exhausted:
                break
        return np.concatenate(found)

    def _candidates(self, count: int, cache: Cache) -> Iterator[Array]:
        box, rng = self.context.box, self.spare_rng
        yield self.pilot.spares(count, rng)
        yield self.pilot.spares(count + 16, rng)
        yield box.to_user(box.sample(count + 16, rng))
        yield from cache.walk(count)
        if box.is_open:  # every point of the working box may be known, but there are more outside it
            while True:
                box = Box(box.space, box.anchor, box.growth * 2)
                yield box.to_user(box.sample(count + 16, rng))
        yield box.to_user(box.sample(count + 16, rng))

    def _cached_outcomes(self, proposal: Array) -> Outcomes:
        if self.cache is None:  # the proposal is empty
            return Outcomes(proposal, np.empty(0), np.empty(0))
        values, constraints, missing = self.cache.look_up(self.context.box.to_user(proposal), self.width or 0)
        return Outcomes(proposal, self._score(values, constraints), values, constraints, None, missing)

    def _close_if_due(self) -> None:
        batch = self.batch
        if batch is None or (
            batch.unsettled and batch.overtaken < OVERTAKING * max(batch.size, self.most_out)
        ):
            return
        for row in batch.rows_out().tolist():
            self.loose[batch.first + row] = batch.points[row].copy()
            batch.settle(row, MISSING)
        self._close(batch)
        most = min(MAX_LOST, 4 * self.context.piece) + (OVERTAKING + 1) * self.most_out
        for ticket in list(itertools.islice(self.loose, max(0, len(self.loose) - most))):
            del self.loose[ticket]

    def _absorb_told(self, batch: Batch, record: Record) -> None:
        rows = np.flatnonzero(batch.states == TOLD)
        if len(rows):
            values = batch.values[rows]
            constraints = batch.constraint_table(self.width)[rows] if self.width else None
            gradients = {
                i: batch.gradients[row] for i, row in enumerate(rows.tolist()) if row in batch.gradients
            }
            record.absorb(
                batch.points[rows], values, self._score(values, constraints), constraints, gradients
            )

    def _close(self, batch: Batch) -> None:
        self.batch = None
        context, own, values = self.context, batch.own, batch.values
        context.remaining, context.spent = self.limit - self.spent, self.spent
        constraints = batch.constraint_table(self.width) if self.width else None
        missing = batch.states == MISSING if MISSING in batch.states.tobytes() else None
        with np.errstate(all="ignore"):
            scores = score(values, constraints, context.constraint_tol)
            if missing is None:
                self.record.absorb(batch.points, values, scores, constraints, batch.gradients)
            else:
                self._absorb_told(batch, self.record)
            if own < batch.size:
                extra = own + np.flatnonzero(batch.states[own:] == TOLD)
                self.pilot.hear(batch.points[extra], scores[extra])
                values, scores = values[:own], scores[:own]
                constraints = None if constraints is None else constraints[:own]
                missing = None if missing is None else missing[:own]
            if self.record.score == -math.inf:
                self.unbounded = True
            elif batch.proposal is not None and self.cache:
                self.pilot.update(self._cached_outcomes(batch.proposal))
            elif batch.proposal is not None:
                gradients = self._working_gradients(batch) if batch.wants_gradient else None
                self.pilot.update(Outcomes(batch.proposal, scores, values, constraints, gradients, missing))

    def _working_gradients(self, batch: Batch) -> dict[int, Array]:
        box = self.context.box
        return {
            row: box.gradient(batch.points[row], g) for row, g in batch.gradients.items() if row < batch.own
        }
