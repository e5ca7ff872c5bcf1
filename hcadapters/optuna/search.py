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
from hcadapters.optuna import hints
from hcadapters.optuna.added import by_origin
from hcadapters.optuna.axes import Layout, ParameterAxis, Point, Ranges
from hcadapters.optuna.ledger import Entry, Ledger
from hcadapters.optuna.memory import Memory
from hcadapters.optuna.sources import Source

# A method that repeats itself gets this many batches or points a trial, and then a spare runs instead.
MAX_BATCHES, MAX_REPEATS = 3, 20
# A pruned trial ranks no better than the median of this many recent complete ones.
RECENT_TRIALS = 25
# Its learning curve is completed from as many, which are sought among so many of the last trials.
CURVE_SEARCH = 500
# An enqueued trial that takes the lead among so many first trials is a hint. Later its value says enough.
HINT_TRIALS = 30
# The random streams of one trial. The engine's own are 0 and 1.
FILL_STREAM, SPARE_STREAM, PARAMETER_STREAM = 2, 3, 4


class SamplerSettings(NamedTuple):
    """The arguments that define a search. Samplers that agree on them share it."""

    method: str
    options: dict[str, Any]
    budget: int | None
    startup: int
    sources: tuple[Source, ...] = ()


def _best(entries: Sequence[Entry]) -> Entry | None:
    sound = [entry for entry in entries if entry.is_sound and math.isfinite(entry.loss)]
    return min(sound, key=lambda entry: entry.loss, default=None)


class StudySearch:
    """An engine, and what it has been told of a study.

    Attributes
    ----------
    told : dict
        The finished trials that it knows of, by number.
    foreign : set
        Those of them that were added with another objective's values. They count as a source does.
    tickets : dict
        The engine's ticket for each trial that is out.
    last : int or None
        The number of the last trial that it chose a point for.
    pins : dict
        The values that a sampler around ours gives some parameters, whatever we propose.
    exhausted : bool
        Whether every configuration has been tried.
    """

    def __init__(self, settings: SamplerSettings, entropy: Sequence[int], ledger: Ledger) -> None:
        self.settings, self.entropy, self.ledger = settings, list(entropy), ledger
        self.ranges, self.layout, self.memory = Ranges(), Layout({}), Memory()
        self.constraint_names: list[str] = []
        self.told: dict[int, Entry] = {}
        self.foreign: set[int] = set()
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
            for entry in self.own():
                self._tell(handle, entry)
        return None if self.exhausted else self._take(number)

    def own(self) -> list[Entry]:
        """Return the finished trials whose values are this objective's, in order."""
        return [entry for number, entry in sorted(self.told.items()) if number not in self.foreign]

    def set_foreign(self, numbers: set[int]) -> None:
        """Start anew, with these trials as a source. Their configurations may be tried again."""
        self.foreign, self.memory, self.handle, self.exhausted = numbers, Memory(), None, False
        for entry in self.own():
            self.memory.review(entry)
            self.memory.add(entry)
        self.recent_losses = [entry.loss for entry in self.own() if entry.has_final_loss][-RECENT_TRIALS:]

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
        if entry.number in self.foreign:
            return self.ranges.learn(entry.axes)
        self.exhausted &= entry.shape in self.memory.tables
        self.memory.review(entry)
        self.memory.add(entry)
        self.successes += entry.state != TrialState.FAIL
        reranks = False
        if entry.has_final_loss:
            # Trials that were pruned before any was complete have counted at their last reports.
            pruned = (each for each in self.told.values() if each.state == TrialState.PRUNED)
            reranks = not self.recent_losses and any(math.isfinite(each.loss) for each in pruned)
            self.recent_losses = [*self.recent_losses[1 - RECENT_TRIALS :], entry.loss]
        names = sorted(set(entry.constraints or ()).difference(self.constraint_names))
        self.constraint_names += names
        return self.ranges.learn(entry.axes) or bool(names) or reranks or self._is_new_hint(entry)

    def _is_new_hint(self, entry: Entry) -> bool:
        """Whether an enqueued trial has taken the lead, and only a new engine could make the most of it."""
        if not (self.handle and entry.fixed):
            return False
        is_early = self._has_model and len(self.told) <= HINT_TRIALS
        return (is_early or self.layout.row(entry.point) is None) and entry is _best(self.own())

    @property
    def _has_model(self) -> bool:
        """Whether the method reads `Hints`. Any other gets starting points."""
        return self.settings.method == "auto" and "objectives" not in self.settings.options

    def _start(self, number: int) -> Handle:
        settings, layout, related = self.settings, self.layout, self._related()
        entropy, starts = [*self.entropy, number], None
        options = {"constraint_tol": CONSTRAINT_TOL, **settings.options}
        if not self._has_model:
            rows = hints.starts(layout, related, self.rng(0, FILL_STREAM))
            untried = [row for row in rows if self.memory.find(layout.point(row)) is None]
            starts = np.array(untried) if untried else None
        # The memory keeps points from repeating: it knows of branches, and needs no saving.
        self.handle = Handle.start(settings.method, options, layout.space, starts, settings.budget, entropy)
        if self._has_model:
            self.handle.keep(hints.hints(layout, _best([e for e in self.own() if e.fixed]), related))
        self.tickets = {}
        return self.handle

    def _related(self) -> list[hints.Related]:
        """Return the sources and the foreign trials, after this study's own if the space leaves some out."""
        own, ledger = self.own(), self.ledger
        is_cut = any(self.layout.row(entry.point) is None for entry in own if math.isfinite(entry.loss))
        related = [hints.Related.of(own, hints.OWN_FACTOR)] if is_cut else []
        related += map(hints.Related.of, by_origin(self.told[n] for n in self.foreign if n in self.told))
        return related + [
            hints.Related(source.points(ledger.distributions), source.losses(ledger.signs[0]))
            for source in self.settings.sources
        ]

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
