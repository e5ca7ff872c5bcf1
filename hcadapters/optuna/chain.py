"""How samplers share one search through a study's storage.

Each trial stores a *step*: the trial whose state it went on from, the finished trials that it told the
method of, and the point that it got. Steps form a chain that any sampler can replay, and some carry a
snapshot to replay from. A storage has no locks, but it numbers trials, so samplers take turns by number.
If the chain forks all the same, the newest step wins, and the other branch's trials count as outside ones.

Steps and snapshots are versioned JSON. No attribute passes MySQL's limit, and nothing is unpickled. A trial's
cost grows with the number of trials that are unfinished, or enqueued in a row with parameters left open,
which shows only with hundreds of them.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import threading
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial

from hcadapters.core.checks import warn
from hcadapters.optuna import snapshot
from hcadapters.optuna.added import AddedTrials
from hcadapters.optuna.axes import Layout, ParameterAxis, Point, to_parameter
from hcadapters.optuna.ledger import Entry, Ledger
from hcadapters.optuna.memory import Memory
from hcadapters.optuna.search import SamplerSettings, StudySearch
from hcadapters.optuna.spares import spare

# Seconds to wait for an earlier trial's step, which takes milliseconds unless its process was killed.
TURN_TIMEOUT = 2.0
# The storage is read again after half the time waited so far, within these seconds, to spare a database.
MIN_POLL_SECONDS, MAX_POLL_SECONDS = 0.002, 0.05
# Snapshots are spaced so as to add this many bytes to each trial.
SNAPSHOT_BYTES = 100
# With many parameters they may add this many for each, which is a third of what the step takes.
BYTES_A_PARAMETER = 10
# The fewest trials between two snapshots.
MIN_SPACING = 25
# Replaying up to this many steps is cheaper than loading a snapshot, which goes through every trial.
MAX_CATCH_UP = 100
# A replayed point matches to this share of each range, since platforms round differently.
REPLAY_TOLERANCE = 1e-12
# What a step or a snapshot that is not as we wrote it can raise.
DAMAGE = (AttributeError, LookupError, TypeError, ValueError, zlib.error)


def _search_name(settings: SamplerSettings, signs: list[float]) -> str:
    """Return the name under which a search is stored. Any change to this text orphans stored searches."""
    named = [settings if settings.sources else settings[:-1], signs if len(signs) > 1 else signs[0]]
    text = json.dumps(named, sort_keys=True, default=np.ndarray.tolist)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


class Chain:
    """One sampler's copy of a study's search. Hold `turn` while using it.

    Attributes
    ----------
    proposals : dict
        The point of each unfinished trial of this sampler, by number.
    relative : dict
        The parameters that optuna was given for each of them. It reads one only as the objective asks.
    fixed : dict
        The parameters that a sampler around this one sets.
    untold : set
        The trials that were read and that the search has not been told of.
    is_linked : bool
        Whether the stored steps lead to the search's state. If not, the next step starts a new chain.
    """

    def __init__(self, ledger: Ledger, settings: SamplerSettings, entropy: Sequence[int]) -> None:
        self.ledger, self.settings, self.entropy = ledger, settings, entropy
        self.name = _search_name(settings, ledger.signs)
        self.turn = threading.Condition()
        self.proposals: dict[int, Point] = {}
        self.relative: dict[int, dict[str, Any]] = {}
        self.has_checked_sources = False
        self.fixed: Mapping[str, Any] = {}
        self.given_up: set[int] = set()
        self.snapshot_due = 0
        self._start_anew()

    def begin(self, trial: FrozenTrial) -> None:
        """Take the search's next step for a trial that has just been created."""
        if not Entry(trial, self.ledger.signs).is_starting:
            return
        with self._guard():
            self._await_turn(trial.number)
            self._catch_up()
            if self.search.last is None or self.search.last < trial.number:
                self._lead(trial)

    def proposal(self, number: int) -> Point:
        """Return a trial's point. It is a spare if the trial was enqueued, or knew of no parameter."""
        if number not in self.proposals:
            trial = self.ledger.trial(number)
            self.begin(trial)
            if number not in self.proposals:
                entry = Entry(trial, self.ledger.signs)
                self.proposals[number] = entry.proposal or self._outside_point(entry)
        return self.proposals[number]

    def refit(self, trial: FrozenTrial, name: str, axis: ParameterAxis) -> float:
        """Return the value of a trial's point for a parameter whose range may have changed.

        If an edit thereby turns the point into one that was tried, the rest of it is chosen anew.
        """
        search, ledger, number = self.search, self.ledger, trial.number
        point = self.proposal(number)
        planned = search.ranges.axes.get(name) or ParameterAxis.of(ledger.distributions[name])
        value = axis.fit(point[name], planned)
        if value == point[name] or not search.ranges.is_steady(name):
            return value
        entry, busy = Entry(trial, ledger.signs), self._busy(number)
        given = {**ledger.values_of(self.fixed), **ledger.values_of(entry.fixed), **entry.point}
        moved = {**point, **given, name: value}
        if search.memory.find(moved) is not None or busy.find(moved) is not None:
            layout = Layout({**search.layout.axes, name: axis}, search.pins)
            other, is_new = spare(search, layout, busy, number, given)
            moved |= other if is_new else {}
            relative = self.relative.get(number, {})
            for each in relative.keys() & moved.keys() - {name, *given}:
                relative[each] = to_parameter(moved[each], ledger.distributions[each])
        self.proposals[number] = moved
        return moved[name]

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        """Forget a state that an interruption left half changed: the storage has the last good one."""
        try:
            yield
        except BaseException:
            self._start_anew()
            raise
        finally:
            self.turn.notify_all()

    def _start_anew(self) -> None:
        self._adopt(StudySearch(self.settings, self.entropy, self.ledger), is_linked=False)

    def _adopt(self, search: StudySearch, is_linked: bool) -> None:
        self.search, self.is_linked = search, is_linked
        self.added = AddedTrials(self.ledger.tag, search.told.values())
        self.untold = self.ledger.entries.keys() - search.told.keys()

    def _read(self, stop: int) -> None:
        start = len(self.ledger.entries)
        self.ledger.read(stop)
        self.untold.update(range(start, stop))

    def _await_turn(self, number: int) -> None:
        """Wait until every earlier trial has stored its step, or seems dead."""
        ledger, waiting_for, since, timeouts = self.ledger, None, 0.0, 0
        while True:
            self._read(number)
            newest = ledger.newest_step.get(self.name, -1)
            ahead = [n for n in ledger.unfinished if newest < n < number and n not in self.given_up]
            ahead = sorted(n for n in ahead if ledger.entries[n].is_starting)
            if not ahead:
                return
            if ahead[0] != waiting_for:
                waiting_for, since = ahead[0], time.monotonic()
            waited = time.monotonic() - since
            if waited > TURN_TIMEOUT:  # the rest were probably waiting for the same one
                self.given_up.update(ahead if timeouts else ahead[:1])
                timeouts += 1
            else:
                self.turn.wait(min(max(waited / 2, MIN_POLL_SECONDS), MAX_POLL_SECONDS))

    def _steps_back(self, number: int | None) -> Iterator[dict[str, Any]]:
        while number is not None:
            step = self.ledger.entries[number].step
            if step is None or not (step["after"] is None or step["after"] < number):
                raise ValueError(f"trial {number} has lost its step")
            yield step
            number = step["after"]

    def _catch_up(self) -> None:
        """Bring the search to the newest stored step, or as near to it as a replay gets."""
        newest, last = self.ledger.newest_step.get(self.name), self.search.last
        if newest is None or (last is not None and newest <= last):
            return
        try:
            self.is_linked = (self.is_linked and self._replay_onward(newest)) or self._replay_anew(newest)
        except DAMAGE as error:
            warn(
                f"the search that is stored in this study cannot be read ({error!r}): the trials are kept, "
                "and the search goes on from the best of them"
            )
            self._start_anew()
        self.search.last = newest

    def _replay_onward(self, newest: int) -> bool:
        steps: list[dict[str, Any]] = []
        for step in self._steps_back(newest):
            steps.append(step)
            if step["after"] == self.search.last:
                return all(map(self._replay, reversed(steps)))
            if len(steps) == MAX_CATCH_UP:
                break
        return False

    def _replay_anew(self, newest: int) -> bool:
        steps: list[dict[str, Any]] = []
        for step in self._steps_back(newest):
            if "snapshot" in step:
                text = self.ledger.snapshot(step["number"])
                self._adopt(snapshot.load(text, self.settings, self.ledger), is_linked=True)
                self._plan_snapshot(step["number"], len(text))
                return all(map(self._replay, reversed(steps)))
            steps.append(step)
        raise ValueError("no trial has a snapshot")

    def _replay(self, step: dict[str, Any]) -> bool:
        """Repeat a stored step, and say whether it gave the same point."""
        search, number, stored = self.search, step["number"], step["point"]
        finished = [self.ledger.finished(n) for n in snapshot.from_runs(step["told"])]
        self.untold.difference_update(entry.number for entry in finished)
        axes = {name: ParameterAxis(*axis) for name, axis in step["axes"].items()}
        self.added.note(finished)
        if "foreign" in step:
            search.set_foreign(set(snapshot.from_runs(step["foreign"])))
        ticket = search.advance(number, finished, axes, step.get("pins", {}))
        search.exhausted = step["source"] == "repeat"
        if "snapshot" in step:
            self._plan_snapshot(number, step["snapshot"])
        point = search.point(ticket)
        matches = step["source"] != "method" or (
            point is not None
            and all(
                math.isclose(point[name], stored[name], abs_tol=REPLAY_TOLERANCE * (axis.high - axis.low))
                for name, axis in search.layout.axes.items()
            )
        )
        search.settle(number, ticket, None if matches and step["source"] == "method" else stored)
        return matches

    def _plan_snapshot(self, number: int, size: int) -> None:
        allowance = max(SNAPSHOT_BYTES, BYTES_A_PARAMETER * len(self.search.layout.axes))
        self.snapshot_due = number + max(MIN_SPACING, size // allowance)

    def _lead(self, trial: FrozenTrial) -> None:
        search, number, entries = self.search, trial.number, self.ledger.entries
        finished = [entries[n] for n in sorted(self.untold) if n < number and entries[n].is_finished]
        told = [entry.number for entry in finished]
        self.untold.difference_update(told)
        for n in told:
            self.proposals.pop(n, None)
            self.relative.pop(n, None)
        axes = self._new_axes(number)
        for entry in finished if axes else ():
            axes = {name: axis for name, axis in axes.items() if name not in entry.axes}
        after = search.last if self.is_linked else None
        pins = self.ledger.values_of(self.fixed)
        self.added.note(finished)
        foreign = self.added.foreign(search.layout, search.foreign) if finished else search.foreign
        if is_revised := foreign != search.foreign:
            search.set_foreign(foreign)
        ticket = search.advance(number, finished, axes, pins)
        point, source, busy = search.point(ticket), "method", self._busy(number)
        if point is None or busy.find(point) is not None:
            point, is_new = spare(search, search.layout, busy, number, {})
            source = "spare" if is_new else "repeat"
        search.exhausted = source == "repeat"
        search.settle(number, ticket, None if source == "method" else point)
        text = snapshot.dump(search) if after is None or number >= self.snapshot_due else ""
        step: dict[str, Any] = {
            "search": self.name,
            "after": after,
            "told": snapshot.to_runs(told),
            "source": source,
        }
        step |= {"pins": pins} if pins else {}
        step |= {"foreign": snapshot.to_runs(foreign)} if is_revised else {}
        self.ledger.write(
            trial, {**step, "axes": {k: list(v) for k, v in axes.items()}, "point": point}, text
        )
        self.is_linked = True
        if text:
            self._plan_snapshot(number, len(text))
        if point:
            self.proposals[number] = point

    def _others(self, number: int) -> list[Entry]:
        return [self.ledger.entries[n] for n in sorted(self.untold) if n != number]

    def _new_axes(self, number: int) -> dict[str, ParameterAxis]:
        """Return the parameters that only untold trials have used."""
        known = self.search.ranges.axes
        if self.ledger.distributions.keys() <= known.keys():
            return {}
        new = [entry for entry in self._others(number) if not entry.axes.keys() <= known.keys()]
        return {name: axis for entry in new for name, axis in entry.axes.items() if name not in known}

    def _busy(self, number: int) -> Memory:
        """Return the configurations of the untold trials, as far as they can be known yet."""
        busy = Memory()
        for entry in self._others(number) if self.ledger.distributions else ():
            proposal = entry.proposal or self.proposals.get(entry.number, {})
            if entry.is_finished:
                busy.add(entry)
            elif entry.shape in self.search.memory.whole or not entry.point.keys() <= proposal.keys():
                busy.reserve(entry.shape, entry.point, entry.number)
            elif proposal:
                busy.reserve(tuple(proposal), proposal, entry.number)
        return busy

    def _outside_point(self, entry: Entry) -> Point:
        with self._guard():
            self._read(entry.number)
            self._catch_up()
        search, axes = self.search, self._new_axes(entry.number)
        pins = {name: value for name, value in search.pins.items() if name in self.fixed}
        is_current = not axes and pins == search.pins
        layout = search.layout if is_current else Layout({**search.ranges.axes, **axes}, pins)
        given = {**self.ledger.values_of(self.fixed), **entry.point, **self.ledger.values_of(entry.fixed)}
        fixed = {name: value for name, value in given.items() if name in layout.axes}
        return spare(search, layout, self._busy(entry.number), entry.number, fixed)[0]
