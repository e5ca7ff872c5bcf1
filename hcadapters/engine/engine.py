"""The engine of ask and tell. Points go out with a ticket, and their evaluations come back by it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.box import Box
from hcadapters.core.checks import Array, check_size
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.front import FrontArchive
from hcadapters.core.noise import Noise
from hcadapters.core.options import COMMON, fill_options
from hcadapters.core.record import Record
from hcadapters.core.region import Region
from hcadapters.core.saveable import Saveable, generator
from hcadapters.core.search import Capability, Context, Method
from hcadapters.core.seen import KEY_BYTES, Seen
from hcadapters.core.space import Space
from hcadapters.core.tolerance import Tolerance
from hcadapters.engine import intake, supply
from hcadapters.engine.batch import Batch
from hcadapters.engine.driver import Driver
from hcadapters.engine.pending import Pending
from hcadapters.engine.termination import End, StopRules, Termination

# Raise it when the attributes of a saveable class of the core or the engine change: saved runs are rebuilt.
VERSION = 3
# A ceiling of more evaluations a variable than this is a safeguard, and nothing to plan for.
PLANNED_CEILING = 2000


class Engine(Saveable):
    """The ask/tell contract, for callers that keep tickets and pass only valid input.

    The loop and the optimiser may read its attributes, but change them only through its methods. Adapters
    have a `Handle` in its place. `options` are the checked options that the user gave. A host that keeps a
    discrete space from repeating points by its own means passes ``remembers=False``.

    Attributes
    ----------
    settings : dict
        Every option, with the preset's values for those not given.
    starts : ndarray or None
        The user's starting points, until they are in a batch.
    seen : Seen or None
        The points not to repeat. A continuous space keeps them only while its best point lies on a bound.
    """

    def __init__(
        self,
        method: type[Method],
        options: Mapping[str, Any],
        space: Space,
        starts: Array | None,
        budget: int | None,
        entropy: Sequence[int],
        remembers: bool = True,
    ) -> None:
        self.space, self.options, self.entropy, self.starts = space, dict(options), list(entropy), starts
        self.settings = fill_options({**COMMON, **method.OPTIONS}, options)
        box = Box(space, None if starts is None else starts[0].copy())
        check_size("min_batch", self.settings["min_batch"], space.dimension)
        if self.settings["objectives"] > 1 and Capability.SEVERAL_OBJECTIVES not in method.CAPABILITIES:
            raise ValueError("this method minimises one objective: for objectives above 1, use Auto")
        if self.settings["objectives"] > 1 and self.settings["restarts"] is False:
            raise ValueError("restarts=False asks for one descent, and cannot go with several objectives")
        noisy, bears_noise = self.settings["noisy"], Capability.NOISE in method.CAPABILITIES
        if noisy and not bears_noise:
            raise ValueError("this method takes every value for exact: for noisy=True, use Auto")
        if noisy and self.settings["objectives"] > 1:
            raise ValueError("noisy=True works with one objective only, not with objectives above 1")
        method.check(box, self.settings)
        if self.settings.get("minima") and self.settings["restarts"] is None:
            self.settings["restarts"] = True  # even without bounds, which otherwise ask for one descent
        self.record, self.termination = Record(space), Termination(budget)
        self.seen: Seen | None = None
        self.remembers = remembers and not noisy
        self.context = Context(box, generator(entropy, 0), self.settings, self.record)
        self.spare_rng = generator(entropy, 1)
        self.driver = Driver(method, self.settings, self.context, self.termination)
        self.pending = Pending(space.dimension)
        if len(box.continuous) < max(1, box.dimension):
            self._remember()
        if self.context.objectives > 1:
            self.keep(FrontArchive(space, self.context.objectives))
        elif noisy or (noisy is None and bears_noise and remembers and len(box.continuous)):
            self.keep(Noise(space, bool(noisy)))
        self.plan()

    def _remember(self) -> None:
        if self.remembers:
            self.keep(Seen(self.space))
            self.seen = self.record.get(Seen)

    @property
    def constraint_count(self) -> int | None:
        """The number of constraint values a point; None until a tell has shown it."""
        return self.context.constraint_count

    # Where to search

    def confine(self, region: Region | None) -> None:
        """Move all further points inside these constraints, until the loop ends or the budget changes."""
        if region is not self.context.region:
            self.context.region, self.termination.rejections = region, 0

    def avoid_bounds(self) -> None:
        """Never hand out a point that lies exactly on a bound, x0 and integers aside."""
        self.driver.may_touch_bounds = False

    def reach_bounds(self) -> None:
        """Let points lie on any bound from the start, and so also nearer to one than a rounding error."""
        for side in (self.space.lower, self.space.upper):
            self.context.box.touch_bounds(side)

    # How long to run

    @property
    def budget(self) -> int | None:
        return self.termination.budget

    @property
    def remaining(self) -> float:
        """How many more points the budget and the loop's ceiling allow."""
        return self.termination.limit - self.termination.spent

    @property
    def end(self) -> End | None:
        """Why nothing is left to ask, or None if something is."""
        exhausted = self.seen is not None and self.seen.is_exhausted and not self.pending.in_hand
        out_of_iterations = self.context.is_out_of_iterations
        return self.termination.reason(self.record, self.current_record, exhausted, out_of_iterations)

    @property
    def is_interrupted(self) -> bool:
        """Whether even the points that are out should be left unevaluated."""
        return self.termination.unbounded or self.termination.verdict is not None

    def plan(
        self,
        rules: StopRules | None = None,
        one_attempt: bool = False,
        gradient: bool = False,
        residuals: bool = False,
    ) -> None:
        """Say what a loop adds to the run; with no arguments, that there is no loop."""
        context, termination = self.context, self.termination
        termination.rules = rules
        if rules:
            termination.verdict = None
        else:
            context.region, termination.rejections = None, 0
        limit = termination.limit = min(rules.ceiling if rules else math.inf, self.budget or math.inf)
        planned = self.budget or limit <= PLANNED_CEILING * context.box.dimension
        context.budget = int(limit) if planned else None
        context.one_attempt = one_attempt or self.settings["restarts"] is False
        context.has_gradient, context.expects_residuals = gradient, residuals
        supply.keep_pages(self.space.dimension)

    def set_budget(self, budget: int | None, spent: int | None = None) -> None:
        """Change the budget, outside a loop. A host that counts for itself says what is `spent` of it."""
        if spent is not None:
            self.termination.spent = spent
        if budget != self.budget:
            self.termination.budget = budget
            self.plan()

    def expect_costly(self) -> None:
        """Say, before the first ask, that every evaluation is worth milliseconds of thought."""
        self.context.costly = True

    def set_maxiter(self, maxiter: int | None) -> None:
        self.context.maxiter = self.options["maxiter"] = maxiter

    def set_margin(self, relative: float, absolute: float) -> None:
        """Say how much an attempt must gain to count as having found something better."""
        self.termination.margin = relative, absolute

    def stop(self, reason: End) -> None:
        """End the loop, for a reason that only it can know, or with the one that `end` gave."""
        self.termination.verdict = reason

    # Points out

    def take(self, count: int | None = None) -> tuple[Sequence[int], Array]:
        """Hand out up to `count` points, or the natural batch, as tickets and a fresh array."""
        pending, termination = self.pending, self.termination
        if self.end or count == 0:
            return (), np.empty((0, self.space.dimension))
        termination.verdict = None
        if count or pending.batches or self.context.workers > 1:
            self.context.workers = (count or 1) + pending.count_out() if self.driver.takes_more else 1
        batch = pending.in_hand or self._open()
        while batch is None and not pending.batches:  # no point of the last proposals could go out
            if self.end:
                return self.take(0)
            batch = self._open()
        natural = batch.size - batch.handed if batch else pending.batches[-1].size
        count = int(min(count or natural, termination.limit - termination.spent))
        tickets, points = self._hand_out(batch, count)
        while len(points) < count and batch:
            batch = None if self.end else self._open()
            more = self._hand_out(batch, count - len(points))
            tickets, points = [*tickets, *more[0]], np.concatenate([points, more[1]])
        if tickets and tickets[-1] - pending.newest_told > pending.most_out:
            pending.most_out = max(
                pending.most_out, min(tickets[-1] - pending.newest_told, termination.spent)
            )
        return tickets, points

    def _hand_out(self, batch: Batch | None, count: int) -> tuple[Sequence[int], Array]:
        """Hand out up to `count` rows of a batch, or without one, spares."""
        if batch is None:
            points = supply.spares(self.driver, self.seen, count, self.spare_rng)
            tickets = self.pending.hold(points)
        else:
            start, batch.handed = batch.handed, min(batch.size, batch.handed + count)
            tickets = range(batch.first + start, batch.first + batch.handed)
            points = batch.points[start : batch.handed].copy()
        self.termination.spent += len(points)
        return tickets, points

    def _open(self) -> Batch | None:
        """Open a batch. While others are open there is one only if the method has more to offer."""
        context, seen, is_another = self.context, self.seen, bool(self.pending.batches)
        if is_another and not self.driver.takes_more:
            return None
        if self.termination.wants_repeat(self.record) and (noise := self.record.get(Noise)):
            is_out = is_another and len(noise.asked)
            return None if is_out else self.pending.open(None, noise.next_repeat(self.record.best), 0)
        if seen and not is_another and self._has_left_the_bounds():
            self.record.remove(seen)
            seen = self.seen = None
        spent = context.spent = self.termination.spent
        context.remaining = self.termination.limit - spent
        calls, order = context.region.calls if context.region else 0, None
        with np.errstate(all="ignore"):
            if self.starts is None:
                order, points = supply.next_order(self.driver, seen)
            else:
                points, self.starts = supply.starting_points(self.starts, self.driver, seen), None
        own = 0 if order is None else len(points)
        if order and (test := supply.noise_test(self.driver, own, self.spare_rng)) is not None:
            if len(test) == 1 and context.min_batch > 1 and not own % context.min_batch:
                own -= 1  # one more row would cost the workers a round, so the method does without its last
                order.rows = np.arange(own) if order.rows is None else order.rows[:own]
                self._release(points[own])
            points = np.concatenate([points[:own], test])
        if is_another:
            return self.pending.open(order, points, own) if own else None
        if lacking := max(context.min_batch - len(points), supply.owed_spares(self.driver, seen)):
            points = np.concatenate([points, supply.spares(self.driver, seen, lacking, self.spare_rng)])
        if len(points):
            self.termination.rejections = 0
            return self.pending.open(order, points, own)
        if context.region:
            self.termination.rejections += 1 + context.region.calls - calls
        is_all_tried = seen and (not context.region or seen.size <= supply.MAX_CONFINED_WALK)
        if seen and is_all_tried and context.record.nfev + len(seen.claimed):
            seen.declare_exhausted()
        return None

    def _has_left_the_bounds(self) -> bool:
        box = self.context.box
        return 0 < len(box.continuous) == box.dimension and not box.presses_on_bounds(self.record.best.x)

    def hold(self, points: Array) -> range:
        """Make valid rows pending that the host chose itself, and return their tickets."""
        if self.seen:
            self.seen.claim(points)
        return self.pending.hold(points)

    def spares(self, count: int) -> Array:
        """Return points that are worth evaluating, without making them pending."""
        return self.driver.spares(count, self.spare_rng)

    def wants_gradient(self, ticket: int) -> bool:
        batch = self.pending.batch_of(ticket)
        return batch is not None and batch.order is not None and batch.order.proposal.wants_gradient

    def is_excursion(self, ticket: int) -> bool:
        """Whether a point only checks for a way down towards an open side, where there may be no values."""
        batch, driver = self.pending.batch_of(ticket), self.driver
        return bool(batch and batch.order and driver.is_excursion(batch.order.proposal))

    def amend(self, ticket: int, point: Array) -> None:
        """Say that a pending point was evaluated at a slightly different, valid place."""
        held = self.pending.point(ticket)
        assert held is not None
        self._release(held)
        held[:] = point

    def drop(self, tickets: Sequence[int]) -> None:
        """Give up on pending points, and refund their budget."""
        for ticket in tickets:
            if batch := self.pending.batch_of(ticket):
                batch.give_up(ticket - batch.first)
            self._release(batch.points[ticket - batch.first] if batch else self.pending.loose.pop(ticket))
        self.termination.spent -= len(tickets)
        self._close_due()

    def _release(self, point: Array) -> None:
        if self.seen:
            self.seen.release(point[None])

    # Evaluations in

    def give(self, tickets: Sequence[int], evaluations: Evaluations) -> None:
        """Take over the evaluations of pending points. It goes by its own copy of the points."""
        if not len(tickets):
            return
        if evaluations.constraints is not None or evaluations.residuals is not None or not self._is_plain:
            intake.conform(evaluations, self.context)
        pending = self.pending
        batch = pending.batches[0] if len(pending.batches) == 1 else None
        if batch and len(tickets) == batch.size and tickets == range(batch.first, batch.first + batch.size):
            pending.newest_told = max(pending.newest_told, tickets[-1])
            evaluations.points, batch.results, batch.unsettled = batch.points, evaluations, 0
            self._close(batch)
            return
        if -math.inf in evaluations.values.tolist():
            with np.errstate(all="ignore"):
                self.termination.unbounded |= -math.inf in intake.scores(evaluations, self.context).tolist()
        for batch, rows in pending.note_told(tickets).items():
            part = evaluations if len(rows) == len(tickets) else evaluations.take(rows)
            if batch:
                batch.settle([tickets[i] - batch.first for i in rows], part)
            else:
                self._enter_outside(part.at(np.array([pending.loose.pop(tickets[i]) for i in rows])))
        self._close_due()

    def offer(self, evaluations: Evaluations) -> None:
        """Take over the evaluations of valid points that were never asked. They cost no budget."""
        if len(evaluations):
            intake.conform(evaluations, self.context)
            self._enter_outside(evaluations)
            self.pending.note_strangers(len(evaluations))
            self._close_due()

    @property
    def _is_plain(self) -> bool:
        """Whether an evaluation is known to be a value and no more."""
        return self.constraint_count == 0 and not self.context.residual_count

    def _enter(self, evaluations: Evaluations) -> None:
        record, best = self.record, self.record.best
        before = best.score
        record.absorb(evaluations)
        tolerance = None if evaluations.constraints is None else record.get(Tolerance)
        if tolerance and (admitted := tolerance.admit()) is not None:
            best.absorb(admitted, record.nfev - 1)
            self.driver.hear(admitted)
        if best.score < before:
            self.termination.unbounded |= best.score == -math.inf
            self.termination.rejections = 0
            if self.context.box.presses_on_bounds(best.x):
                self.driver.touch_bounds()
                if self.seen is None and self.settings["preset"] != "paper":
                    self._remember()

    def _enter_outside(self, evaluations: Evaluations) -> None:
        with np.errstate(all="ignore"):
            evaluations.scores = intake.scores(evaluations, self.context, learn=True)
            self._enter(evaluations)
        self.driver.hear(evaluations)

    def _close_due(self) -> None:
        for batch in tuple(self.pending.batches):
            if batch.handed == batch.size and self.pending.is_due(batch):
                self._close(batch)
                for point in self.pending.forget_lost(self.context.piece) if self.pending.loose else ():
                    self._release(point)

    def _close(self, batch: Batch) -> None:
        """Enter a batch in its own order, so that the order of tells leaves no trace. Update the method."""
        context, driver, termination, order = self.context, self.driver, self.termination, batch.order
        self.pending.close(batch)
        context.remaining, context.spent = termination.limit - termination.spent, termination.spent
        results = batch.results
        if results is None:
            results = Evaluations.blank(batch.points, context.objectives)
        if not self._is_plain:
            intake.conform(results, self.context)
        with np.errstate(all="ignore"):
            results.scores = intake.scores(results, self.context, learn=True)
            told = results if results.status is None else results.told()
            if len(told.values):
                self._enter(told)
            own = batch.own if order and order.proposal in driver.open else 0
            if own < batch.size and len(extra := results.take(range(own, batch.size)).told()):
                driver.hear(extra)
            if order and own and not termination.unbounded:
                results = results if own == batch.size else results.take(range(own))
                driver.update(order.proposal, supply.answer(order, results, self.seen, context))

    # What was found

    def keep(self, archive: Archive) -> None:
        """Have an archive watch the evaluations from now on."""
        self.record.add(archive)

    def discard(self, kind: type[Archive]) -> None:
        """Stop keeping the archive of a kind, with all that it holds."""
        if (archive := self.record.get(kind)) is not None:
            self.record.remove(archive)

    def replace(self, archive: Archive) -> None:
        """Keep an archive in place of the one of its kind."""
        self.record.archives[archive.NAME] = archive

    def add_minimum(self, x: Array, value: float) -> None:
        """Enter a minimum that another run on the same problem has found."""
        self.driver.asides.enter(value, x, None)

    def forget_history(self) -> None:
        """Drop the list of the best values so far."""
        self.record.best.forget_history()

    def unentered(self) -> Evaluations | None:
        """Return what was told of the open batches, which enters the record only as they close."""
        told = [batch.results.told() for batch in self.pending.batches if batch.results is not None]
        if not told:
            return None
        joined = Evaluations.concatenate(told)
        joined = joined.at(joined.points)  # reading changes no state
        with np.errstate(all="ignore"):
            joined.scores = intake.scores(joined, self.context)
        return joined

    def current_record(self) -> Record:
        """Return the record, with what was told of the open batches."""
        told = self.unentered()
        with np.errstate(all="ignore"):
            return self.record if told is None else self.record.preview(told)

    # Saving

    def export(self) -> dict[str, Any]:
        """Return all that a run is, apart from the inside of its method. Every later release restores it."""
        starts, batch, told = self.starts, self.pending.in_hand, self.unentered()
        if batch and batch.order is None:
            starts = batch.points[batch.handed :]
        return {
            "options": self.options,
            "space": self.space.export(),
            "anchor": self.context.box.anchor,
            "starts": starts,
            "entropy": self.entropy,
            "nit": self.context.iterations,
            "termination": self.termination.export(),
            "constraints": self.constraint_count,
            "residuals": self.context.residual_count,
            "found": self.record.export(),
            "told": None if told is None else told.pack(),
            "pending": self.pending.listed()[1],
        }

    @classmethod
    def rebuild(cls, method: type[Method], stored: Mapping[str, Any]) -> Engine:
        """Make an engine from what `export` returned. Its method starts anew, from the best point."""
        anchor, entropy = stored["anchor"], stored["entropy"]
        starts = None if anchor is None else anchor[None]
        engine = cls(method, stored["options"], Space.restore(stored["space"]), starts, None, entropy)
        engine.record.restore(stored["found"])
        engine.seen = engine.record.get(Seen)
        engine.termination.restore(stored["termination"])
        engine.starts, engine.context.iterations = stored["starts"], stored["nit"]
        intake.set_constraint_count(stored["constraints"], engine.context)
        engine.context.residual_count = stored["residuals"]
        if stored["told"] is not None:
            with np.errstate(all="ignore"):
                engine._enter(Evaluations(**stored["told"]))
        # Move both streams on, or the search would repeat the run's first points.
        for stream, rng in enumerate((engine.context.rng, engine.spare_rng)):
            rng.bit_generator.state = np.random.SFC64([*entropy, stream, engine.termination.spent]).state
        engine.hold(stored["pending"])
        engine.plan()
        return engine

    def pack(self) -> dict[str, Any]:
        claimed = sorted(self.seen.claimed) if self.seen else []
        return {**vars(self), "claimed": np.frombuffer(b"".join(claimed), np.uint8).reshape(-1, KEY_BYTES)}

    def unpack(self, fields: dict[str, Any]) -> None:
        claimed = fields.pop("claimed")
        super().unpack(fields)
        if self.seen:
            self.seen.claimed = {key.tobytes() for key in claimed}
