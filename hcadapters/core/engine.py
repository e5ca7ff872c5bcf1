"""The bookkeeping of ask and tell. Points go out with a ticket, and values come back by it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcadapters.core import supply
from hcadapters.core.batch import MISSING, TOLD, Batch
from hcadapters.core.box import Box
from hcadapters.core.cache import Cache
from hcadapters.core.checks import Array, check_size
from hcadapters.core.options import COMMON, fill_options
from hcadapters.core.part import Part, generator
from hcadapters.core.pilot import Pilot
from hcadapters.core.record import Record, score
from hcadapters.core.search import Context, Method
from hcadapters.core.space import Space

# Raise it with any change to the attributes of the core's parts: saved runs are then rebuilt.
VERSION = 1
# A batch gives up on its last points once this many times its size in later points are told.
OVERTAKING = 3
# The most long-lost points to wait for. One that is told after all counts as never asked.
MAX_LOST = 10_000
# A ceiling of more evaluations a variable than this is a safeguard, and nothing to plan for.
PLANNED_CEILING = 2000


class Engine(Part):
    """The ask/tell contract, for callers that keep tickets and pass only valid input.

    `options` are the checked options that the user gave.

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
        self.cache = None if len(box.continuous) else Cache(space)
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
        supply.keep_pages(self.space.dimension)

    @property
    def end(self) -> str | None:
        """Why nothing is left to ask, or None if something is."""
        if self.unbounded:
            return "unbounded"
        if self.pilot.finished:
            return "converged"
        batch = self.batch
        if self.cache and self.cache.is_exhausted and not (batch and batch.handed < batch.size):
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
        return batch is not None and batch.wants_gradient and 0 <= ticket - batch.first < batch.size

    def take(self, count: int | None = None) -> tuple[Sequence[int], Array]:
        """Hand out up to `count` points, or the natural batch, as tickets and a fresh array."""
        if self.end or count == 0:
            return (), np.empty((0, self.space.dimension))
        self.verdict = None
        batch = self.batch or self._open()
        if batch is None:
            return self.take(0)
        start = batch.handed
        count = int(min(count or batch.size - start or batch.size, self.limit - self.spent))
        batch.handed = stop = min(batch.size, start + count)
        tickets: Sequence[int] = range(batch.first + start, batch.first + stop)
        points = batch.points[start:stop].copy()
        if stop - start < count:
            spares = supply.spares(self.pilot, self.cache, count - len(points), self.spare_rng)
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
            gradients = None if gradient is None else {0: gradient}
            self._note(self.loose.pop(ticket)[None], value, constraints, gradients)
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
        if not len(points):
            return
        self._note(points, values, self._conform(values, constraints), None)
        batch = self.batch
        # A caller that has gone on to spares may be telling points that no longer match, after rounding.
        if batch and self.next_ticket > batch.first + batch.size:
            batch.overtaken += len(points)
            self.newest_told = min(self.newest_told + len(points), self.next_ticket - 1)
            self._close_if_due()

    def drop(self, tickets: Sequence[int]) -> None:
        """Give up on pending points, and refund their budget."""
        for ticket in tickets:
            if self.batch is None or ticket in self.loose:
                self._forget(self.loose.pop(ticket))
            else:
                self.batch.settle(ticket - self.batch.first, MISSING)
                self._forget(self.batch.points[ticket - self.batch.first])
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
        self.batch.enter_told(record, self.width, self.context.constraint_tol)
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

    def _open(self) -> Batch | None:
        context, cache = self.context, self.cache
        context.remaining, context.spent = self.limit - self.spent, self.spent
        if self.starts is None:
            with np.errstate(all="ignore"):
                proposal, points = supply.next_points(self.pilot, cache, self.width)
        else:
            proposal, points = None, self.starts[cache.claim(self.starts)] if cache else self.starts.copy()
            self.starts = None
        own = 0 if proposal is None else len(points)
        if len(points) < context.min_batch:
            extra = supply.spares(self.pilot, cache, context.min_batch - len(points), self.spare_rng)
            points = np.concatenate([points, extra])
        if cache and not len(points):  # the bounds hold fewer floats than they seem to
            cache.size = len(cache.results) + len(cache.claimed)
            return None
        gradient = context.wants_gradient and context.has_gradient and own > 0
        self.batch = Batch(proposal, points, own, self.next_ticket, gradient)
        self.next_ticket += len(points)
        return self.batch

    def _close_if_due(self) -> None:
        batch = self.batch
        if not batch or batch.handed < batch.size:
            return
        if batch.unsettled and batch.overtaken < OVERTAKING * max(batch.size, self.most_out):
            return
        for row in batch.rows_out().tolist():
            self.loose[batch.first + row] = batch.points[row].copy()
            batch.settle(row, MISSING)
        self._close(batch)
        most = min(MAX_LOST, 4 * self.context.piece) + (OVERTAKING + 1) * self.most_out
        for ticket in list(itertools.islice(self.loose, max(0, len(self.loose) - most))):
            self._forget(self.loose.pop(ticket))

    def _forget(self, point: Array) -> None:
        if self.cache:
            self.cache.release(point[None])

    def _close(self, batch: Batch) -> None:
        self.batch = None
        context, record, pilot = self.context, self.record, self.pilot
        context.remaining, context.spent = self.limit - self.spent, self.spent
        constraints = batch.constraint_table(self.width) if self.width else None
        missing = batch.states == MISSING if MISSING in batch.states.tobytes() else None
        with np.errstate(all="ignore"):
            scores = score(batch.values, constraints, context.constraint_tol)
            if missing is None:
                record.absorb(batch.points, batch.values, scores, constraints, batch.gradients)
            else:
                batch.enter_told(record, self.width, context.constraint_tol)
            if batch.own < batch.size:
                extra = batch.own + np.flatnonzero(batch.states[batch.own :] == TOLD)
                pilot.hear(batch.points[extra], scores[extra])
            if record.score == -math.inf:
                self.unbounded = True
            elif batch.proposal is not None and self.cache:
                pilot.update(supply.recall(pilot, self.cache, batch.proposal, self.width))
            elif batch.proposal is not None:
                pilot.update(batch.outcomes(batch.proposal, scores, constraints, missing, context.box))
