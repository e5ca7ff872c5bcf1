"""The trials of a study as its storage has them. Every private name of optuna's that we use is here."""

from __future__ import annotations

import contextlib
import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.samplers import PartialFixedSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from hcadapters.core.checks import warn
from hcadapters.optuna.axes import ParameterAxis, Point

FORMAT = 1
CONSTRAINTS_KEY = "constraints"  # optuna's own
STEP_KEY = "hcadapters:step"
SNAPSHOT_KEY = "hcadapters:snapshot:{}"
OVERFLOW_KEY = "hcadapters:overflow:{}"
# MySQL holds 65,535 bytes in one attribute, and JSON's quoting can double a piece.
PIECE_LENGTH = 30_000
# The fields of a step that grow with the study. They overflow into pieces where they would not fit.
LONG_FIELDS = ("told", "foreign", "axes", "pins", "point")
# Reading more trials than this one by one costs more than listing the whole study.
MAX_SINGLE_READS = 2
# How far from its grid a value may lie, in steps, as in optuna.
GRID_TOLERANCE = 1e-8


def whole_study(study: Study) -> Study:
    """Return the study itself, where Hyperband hands a sampler the view of one bracket."""
    return getattr(study, "_study", study)


def fixed_parameters(study: Study) -> Mapping[str, Any]:
    """Return the values that a `PartialFixedSampler` around ours, or several, put in place of ours."""
    fixed: dict[str, Any] = {}
    sampler = whole_study(study).sampler
    while isinstance(sampler, PartialFixedSampler):
        fixed, sampler = {**sampler._fixed_params, **fixed}, sampler._base_sampler
    return fixed


def store_constraints(
    function: Callable[[FrozenTrial], Sequence[float]], study: Study, trial: FrozenTrial, state: TrialState
) -> None:
    """Store the values of a `constraints_func` where optuna looks for them, or None if it raises.

    optuna is to drop this argument from its own samplers, so none of its code for it is used.
    """
    if state == TrialState.FAIL:
        return
    try:
        values = tuple(map(float, function(trial)))
        if any(map(math.isnan, values)):
            raise ValueError(f"constraints_func returned NaN for trial {trial.number}: {values}")
    except BaseException:
        study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS_KEY, None)
        raise
    study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS_KEY, values)


def constraints_of(trial: FrozenTrial) -> dict[str, float] | None:
    """Return a trial's constraint values by name, or None if they could not be had."""
    listed = trial.system_attrs.get(CONSTRAINTS_KEY, ())
    if listed is None:  # constraints_func raised
        return None
    return getattr(trial, "constraints", None) or {str(i): value for i, value in enumerate(listed)}


def is_feasible(constraints: Mapping[str, float]) -> bool:
    return max(constraints.values(), default=0) <= 0


def _join(attrs: Mapping[str, Any], key: str, length: int) -> str:
    """Return a text that was stored in pieces."""
    return "".join(attrs[key.format(i)] for i in range(math.ceil(length / PIECE_LENGTH)))


class Entry:
    """What the sampler needs of one trial.

    Attributes
    ----------
    point, axes : dict
        The values and ranges of its parameters, except those with only one value or an endless range.
    loss : float
        The value to minimise, or NaN if there is none. With several objectives it is the first one's.
    losses : list of float
        The same for every objective.
    reports : dict
        Its intermediate values by step, as reported.
    step : dict or None
        What a sampler of ours stored as the trial began.
    is_preset : bool
        Whether it was enqueued or is a retry, and so may start long after its number was given.
    origin : int or None
        The tag of the study in which a sampler of ours chose its point.
    """

    def __init__(self, trial: FrozenTrial, signs: Sequence[float]) -> None:
        attrs, params = trial.system_attrs, dict(trial.params)  # another thread may be adding to them
        self.number, self.state, self.size = trial.number, trial.state, len(params)
        self.is_finished = trial.state.is_finished()
        self.is_preset = "fixed_params" in attrs or "failed_trial" in attrs
        self.fixed: dict[str, Any] = attrs.get("fixed_params", {})
        self.point: Point = {}
        self.axes: dict[str, ParameterAxis] = {}
        for name in sorted(params):
            distribution = trial.distributions[name]
            axis = ParameterAxis.of(distribution)
            if -math.inf < axis.low < axis.high < math.inf:
                value = float(distribution.to_internal_repr(params[name]))
                if axis.step and abs(axis.snap(value) - value) < GRID_TOLERANCE * axis.step:
                    value = axis.snap(value)
                self.point[name], self.axes[name] = value, axis
        self.shape = tuple(self.point)
        self.constraints = constraints_of(trial) if self.is_finished else None
        values = trial.values or ()
        has_loss = (
            len(values) == len(signs) and trial.state != TrialState.FAIL and self.constraints is not None
        )
        self.losses = [each * (values[i] or 0.0) if has_loss else math.nan for i, each in enumerate(signs)]
        self.loss = self.losses[0]
        self.reports, self.sign = trial.intermediate_values, signs[0]
        self.is_marked = STEP_KEY in attrs
        step = attrs.get(STEP_KEY)
        origin = step.get("study") if isinstance(step, dict) else None
        self.origin = origin if isinstance(origin, int) else None
        if not isinstance(step, dict) or step.get("number") != trial.number:  # a retry copies attributes
            step = None
        elif step.get("format") != FORMAT:
            warn(
                f"another release of hcadapters wrote steps of format {step.get('format')}, and this one "
                f"reads {FORMAT}: those trials are kept, and the search goes on from the best of them"
            )
            step = None
        elif "overflow" in step:
            with contextlib.suppress(LookupError, TypeError, ValueError):  # a replay reports what is missing
                step = {**step, **json.loads(_join(attrs, OVERFLOW_KEY, step["overflow"]))}
        self.step: dict[str, Any] | None = step

    def is_added_to(self, study: int) -> bool:
        """Whether the study with this tag may not have run it."""
        return self.origin != study and (self.origin is not None or not self.is_preset)

    @property
    def has_final_loss(self) -> bool:
        """Whether it is complete, with a finite loss."""
        return self.state == TrialState.COMPLETE and math.isfinite(self.loss)

    @property
    def is_sound(self) -> bool:
        """Whether it is complete and feasible."""
        return self.state == TrialState.COMPLETE and is_feasible(self.constraints or {})

    def values_in_range(self) -> Point:
        """Return its point, without the values that were enqueued outside their ranges."""
        if not self.fixed:
            return self.point
        return {name: x for name, x in self.point.items() if self.axes[name].low <= x <= self.axes[name].high}

    def reported_loss(self, step: int) -> float:
        return self.sign * self.reports[step]

    @property
    def proposal(self) -> Point:
        return self.step.get("point", {}) if self.step else {}

    @property
    def is_starting(self) -> bool:
        """Whether a sampler is presumably choosing its point at this moment."""
        return self.state == TrialState.RUNNING and not (self.is_marked or self.is_preset or self.size)


class Ledger:
    """The trials read so far, by number. Only new and unfinished ones are read again."""

    def __init__(self, study: Study) -> None:
        self.storage, self.study_id = study._storage, study._study_id
        self.tag = zlib.crc32(study.study_name.encode(errors="replace"))  # `add_trial` copies steps elsewhere
        self.signs = [-1.0 if direction == StudyDirection.MAXIMIZE else 1.0 for direction in study.directions]
        self.entries: dict[int, Entry] = {}
        self.unfinished: set[int] = set()
        self.unchecked: set[int] = set()  # trials whose steps have not been compared with what we read
        self.newest_step: dict[Any, int] = {}  # the number of the last trial of each search
        self.distributions: dict[str, BaseDistribution] = {}

    def read(self, stop: int) -> None:
        """Bring the trials numbered below `stop`, and any that were read before, up to date.

        No storage reads several trials at one instant. So a step may build on more of an earlier trial
        than we saw of it, and then that trial is read again.
        """
        numbers = [*sorted(self.unfinished), *range(len(self.entries), stop)]
        listed = []
        if len(numbers) > MAX_SINGLE_READS:
            listed = self.storage.get_all_trials(self.study_id, deepcopy=False)
        for number in numbers:
            is_listed = number < len(listed) and listed[number].number == number
            self._note(listed[number] if is_listed else self.trial(number))
        while self.unchecked:
            entry = self.entries[self.unchecked.pop()]
            for number in self._stale_for(entry):
                self._note(self.trial(number))

    def _stale_for(self, entry: Entry) -> list[int]:
        """Return the earlier trials that a step's writer must have seen more of than we have."""
        step = entry.step or {}
        after, point = step.get("after"), step.get("point")
        stale = set()
        if isinstance(after, int) and after in self.entries and self.entries[after].step is None:
            stale.add(after)
        if isinstance(point, dict) and not point.keys() <= self.distributions.keys():
            stale.update(number for number in self.unfinished if number < entry.number)
        return sorted(stale)

    def trial(self, number: int) -> FrozenTrial:
        """Fetch one trial."""
        return self.storage.get_trial(
            self.storage.get_trial_id_from_study_id_trial_number(self.study_id, number)
        )

    def finished(self, number: int) -> Entry:
        """Return a trial that another sampler saw finished, perhaps only after our last read."""
        if not self.entries[number].is_finished:
            self._note(self.trial(number))
        if not self.entries[number].is_finished:
            raise ValueError(f"trial {number} is not finished")
        return self.entries[number]

    def values_of(self, parameters: Mapping[str, Any]) -> Point:
        """Return parameters as a point, without those that no trial has used or that optuna will refuse."""
        point: Point = {}
        for name in sorted(parameters.keys() & self.distributions.keys()):
            with contextlib.suppress(TypeError, ValueError):
                value = float(self.distributions[name].to_internal_repr(parameters[name]))
                point |= {name: value} if math.isfinite(value) else {}
        return point

    def _note(self, trial: FrozenTrial) -> None:
        number = trial.number
        old = self.entries.get(number)
        outline = trial.state, len(trial.params), STEP_KEY in trial.system_attrs
        if old and (old.state, old.size, old.is_marked) == outline:
            return
        is_unmarked = not trial.state.is_finished() and STEP_KEY not in trial.system_attrs
        if is_unmarked and trial.params and not (old and old.size):
            # A database reads a trial table by table, so it can miss a step that came before the parameters.
            trial = self.trial(number)
        entry = self.entries[number] = Entry(trial, self.signs)
        (self.unfinished.discard if entry.is_finished else self.unfinished.add)(number)
        self.distributions.update({name: trial.distributions[name] for name in entry.shape})
        if entry.step and not (old and old.step):
            self.unchecked.add(number)
            search = entry.step.get("search")
            self.newest_step[search] = max(number, self.newest_step.get(search, -1))

    def write(self, trial: FrozenTrial, step: dict[str, Any], snapshot: str = "") -> None:
        """Store a step, last, so that no reader finds one whose pieces are incomplete."""
        step = {"format": FORMAT, "number": trial.number, "study": self.tag, **step}
        if snapshot:
            step["snapshot"] = self._write_pieces(trial, SNAPSHOT_KEY, snapshot)
        if len(json.dumps(step)) > 2 * PIECE_LENGTH:
            text = json.dumps(
                {field: step.pop(field) for field in LONG_FIELDS if field in step}, separators=(",", ":")
            )
            step["overflow"] = self._write_pieces(trial, OVERFLOW_KEY, text)
        self.storage.set_trial_system_attr(trial._trial_id, STEP_KEY, step)

    def _write_pieces(self, trial: FrozenTrial, key: str, text: str) -> int:
        for i, start in enumerate(range(0, len(text), PIECE_LENGTH)):
            self.storage.set_trial_system_attr(
                trial._trial_id, key.format(i), text[start : start + PIECE_LENGTH]
            )
        return len(text)

    def snapshot(self, number: int) -> str:
        """Return the snapshot that a trial carries."""
        attrs = self.trial(number).system_attrs
        return _join(attrs, SNAPSHOT_KEY, attrs[STEP_KEY]["snapshot"])
