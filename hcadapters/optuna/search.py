"""One method run over all the parameters of a study. The same calls always lead to the same state."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from optuna.trial import TrialState

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import MAX_FEASIBLE
from hcadapters.core.saveable import generator
from hcadapters.core.tolerance import CONSTRAINT_TOL
from hcadapters.handle import Handle
from hcadapters.optuna.axes import Layout, ParameterAxis, Point, Ranges
from hcadapters.optuna.ledger import Entry
from hcadapters.optuna.memory import Memory

# A method that repeats itself gets this many batches or points a trial, and then a spare runs instead.
MAX_BATCHES, MAX_REPEATS = 3, 20
# A pruned trial ranks no better than the median of this many recent complete ones.
RECENT_TRIALS = 25
# Its learning curve is completed from as many, which are sought among so many of the last trials.
CURVE_SEARCH = 500
# Once parameters are pinned, so many of the best trials that had other values are tried with the pinned ones.
PINNED_STARTS = 3
# The random streams of one trial. The engine's own are 0 and 1.
FILL_STREAM, SPARE_STREAM, PARAMETER_STREAM = 2, 3, 4


class SamplerSettings(NamedTuple):
    """The arguments that define a search. Samplers that agree on them share it."""

    method: str
    options: dict[str, Any]
    budget: int | None
    startup: int


class StudySearch:
    """An engine, and what it has been told of a study.

    Attributes
    ----------
    told : dict
        The finished trials that it knows of, by number.
    tickets : dict
        The engine's ticket for each trial that is out.
    last : int or None
        The number of the last trial that it chose a point for.
    pins : dict
        The values that a sampler around ours gives some parameters, whatever we propose.
    exhausted : bool
        Whether every configuration has been tried.
    """

    def __init__(self, settings: SamplerSettings, entropy: Sequence[int]) -> None:
        self.settings, self.entropy = settings, list(entropy)
        self.ranges, self.layout, self.memory = Ranges(), Layout({}), Memory()
        self.constraint_names: list[str] = []
        self.told: dict[int, Entry] = {}
        self.recent_losses: list[float] = []
        self.successes = 0
        self.handle: Handle | None = None
        self.tickets: dict[int, int] = {}
        self.last: int | None = None
        self.pins: Point = {}
        self.exhausted = False

    def rng(self, number: int, stream: int, *more: int) -> np.random.Generator:
        """Return one of a trial's random streams."""
        return generator([*self.entropy, number, *more], stream)

    def advance(
        self, number: int, finished: Sequence[Entry], axes: Mapping[str, ParameterAxis], pins: Point
    ) -> int | None:
        """Learn of finished trials and of running ones' new parameters, and take the method's next point.

        Return its ticket, or None if the method has nothing new to offer.
        """
        self.last = number
        changed = [self.ranges.learn(axes), *map(self._learn, finished), pins != self.pins]
        self.pins = pins
        if any(changed):
            self.layout, self.handle, self.exhausted = Layout(self.ranges.axes, pins), None, False
        if self.handle:
            for entry in finished:
                self._tell(self.handle, entry)
        elif self.layout.axes and self.successes >= self.settings.startup:
            handle = self._start(number)
            for _, entry in sorted(self.told.items()):
                self._tell(handle, entry)
        return None if self.exhausted else self._take(number)

    def settle(self, number: int, ticket: int | None, spare: Point | None) -> None:
        """Give a trial the method's point, or a spare one in its place."""
        if self.handle is None:
            return
        if spare is not None:
            if ticket is not None:
                self.handle.drop(ticket)
            row = self.layout.row(spare)
            ticket = None if row is None else self.handle.hold(row)
        if ticket is not None:
            self.tickets[number] = ticket

    def _learn(self, entry: Entry) -> bool:
        """Note a finished trial, and say whether it changes the problem."""
        self.told[entry.number] = entry
        self.exhausted &= entry.shape in self.memory.tables
        self.memory.review(entry)
        self.memory.add(entry)
        self.successes += entry.state != TrialState.FAIL
        reranks = False
        if entry.state == TrialState.COMPLETE and math.isfinite(entry.loss):
            # Trials that were pruned before any was complete have counted at their last reports.
            reranks = not self.recent_losses and any(math.isfinite(each.loss) for each in self._pruned())
            self.recent_losses = [*self.recent_losses[1 - RECENT_TRIALS :], entry.loss]
        names = sorted(set(entry.constraints or ()).difference(self.constraint_names))
        self.constraint_names += names
        return self.ranges.learn(entry.axes) or bool(names) or reranks

    def _pruned(self) -> list[Entry]:
        return [entry for entry in self.told.values() if entry.state == TrialState.PRUNED]

    def _start(self, number: int) -> Handle:
        method, options, budget, _ = self.settings
        entropy = [*self.entropy, number]
        options = {"constraint_tol": CONSTRAINT_TOL, **options}
        # The memory keeps points from repeating: it knows of branches, and needs no saving.
        self.handle = Handle.start(method, options, self.layout.space, self._starts(), budget, entropy)
        self.tickets = {}
        return self.handle

    def _starts(self) -> Array | None:
        """Return the best trials that the pins rule out, moved onto the pinned values."""
        ruled_out = [
            entry
            for entry in (self.told.values() if self.pins else ())
            if math.isfinite(entry.loss)
            and any(entry.point.get(name, pin) != pin for name, pin in self.pins.items())
        ]
        ruled_out.sort(key=lambda entry: (entry.loss, entry.number))
        rows = [self._row({**entry.point, **self.pins}, entry.number) for entry in ruled_out[:PINNED_STARTS]]
        inside = [row for row in rows if row is not None]
        return np.array(inside) if inside else None

    def _row(self, point: Point, number: int) -> Array | None:
        """Return a trial's point as a whole row. Any value will do for a parameter that it did not use."""
        row = self.layout.row(point) if point else None
        if row is not None and np.isnan(row).any():
            row = np.where(np.isnan(row), self.layout.sample(1, self.rng(number, FILL_STREAM))[0], row)
        return row

    def _fall_after(self, pruned: Entry) -> float:
        """Return the median change in recent complete trials' losses after the step of a pruned one's end.

        Without it, a trial that was only just pruned would look as much worse as a learning curve is high.
        """
        step, last, changes = max(pruned.reports, default=-1), self.last or 0, []
        for entry in map(self.told.get, range(last, last - CURVE_SEARCH, -1)):
            if entry and entry.state == TrialState.COMPLETE and step in entry.reports:
                changes.append(entry.loss - entry.reported_loss(step))
                if len(changes) == RECENT_TRIALS:
                    break
        return statistics.median([change for change in changes if math.isfinite(change)] or [0.0])

    def _evaluation(self, handle: Handle, entry: Entry, row: Array) -> Evaluations:
        loss = max(entry.loss, -MAX_FEASIBLE)  # -inf would end the engine, and a study goes on
        if entry.state == TrialState.PRUNED and self.recent_losses:
            loss = max(loss + self._fall_after(entry), statistics.median(self.recent_losses))
        values = np.maximum([entry.losses], -MAX_FEASIBLE) if len(entry.losses) > 1 else np.array([loss])
        evaluation = Evaluations(row[None], values)
        if not self.layout.axes.keys() <= entry.point.keys():
            evaluation.inactive = np.array([[name not in entry.point for name in self.layout.axes]])
        if self.constraint_names:
            # optuna allows no excess at all, so the engine's tolerance becomes a margin.
            given = [(entry.constraints or {}).get(name, 0.0) for name in self.constraint_names]
            evaluation.constraints = np.array([given], float) + handle.constraint_tol
        return evaluation

    def _tell(self, handle: Handle, entry: Entry) -> None:
        ticket = self.tickets.pop(entry.number, None)
        if ticket is not None and (row := handle.point(ticket)) is not None:
            handle.give(ticket, self._evaluation(handle, entry, row))
        elif (row := self._row(entry.point, entry.number)) is not None:
            handle.offer(self._evaluation(handle, entry, row))

    def _take(self, number: int) -> int | None:
        handle, batches = self.handle, 0
        if handle is None:
            return None
        for _ in range(MAX_REPEATS):
            budget = handle.budget if number < (handle.budget or 0) else None
            handle.set_budget(budget, spent=number)  # the budget counts trials
            if handle.end:  # a paper's stop rule: start afresh, as a default preset would
                handle = self._start(number)
                continue
            batches += handle.needs_proposal
            if batches > MAX_BATCHES:
                break
            if (taken := handle.take()) is None:
                break
            ticket, row = taken
            twin = self.memory.find(self.layout.point(row))
            if twin is None:
                return ticket
            if handle.is_spare(ticket):
                handle.drop(ticket)
                break
            handle.give(ticket, self._evaluation(handle, self.told[twin], row))
        return None

    def point(self, ticket: int | None) -> Point | None:
        """Return the point that is out on a ticket."""
        row = None if self.handle is None or ticket is None else self.handle.point(ticket)
        return None if row is None else self.layout.point(row)
