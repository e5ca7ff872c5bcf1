"""The trials of related studies, as `source_trials` gives them."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.hints import normal_scores
from hcadapters.optuna.axes import Point
from hcadapters.optuna.ledger import constraints_of, is_feasible

# Each source adds about a millisecond to each of the first trials.
MAX_SOURCES = 100
# Reading so many trials of one source takes seconds.
MAX_TRIALS = 1_000_000
# A source keeps so many, which leaves enough for a model even if most lie outside this study's ranges.
KEPT_TRIALS = 400
# Trials do not say which way their study went. But a sampler's trials get better, and so a trend in their
# values shows it, once that is this many standard errors. Chance is then wrong once in a hundred times.
CLEAR_TREND = 2.33


class Source(NamedTuple):
    """Some finished trials of one study, as plain data.

    Attributes
    ----------
    values : list
        None for a trial that was pruned or infeasible, and so ranks last.
    sign : float
        1 if the study minimised, -1 if it maximised, and 0 if the trials do not show that.
    """

    params: list[dict[str, Any]]
    values: list[float | None]
    sign: float

    def losses(self, sign: float) -> Array:
        """Return the values to minimise. Where the direction is not known, it is that of `sign`."""
        return np.array([math.inf if v is None else (self.sign or sign) * v for v in self.values])

    def best_value(self, name: str, distribution: BaseDistribution, sign: float) -> float | None:
        """Return a parameter's value in the best trial that has one for this distribution."""
        values = (_value(self.params[i].get(name, ()), distribution) for i in self.losses(sign).argsort())
        return next((value for value in values if value is not None), None)

    def points(self, distributions: Mapping[str, BaseDistribution]) -> list[Point]:
        """Return the trials in another study's terms, without the values that mean nothing there."""
        pairs = (
            (
                (name, _value(given, distributions[name]))
                for name, given in each.items()
                if name in distributions
            )
            for each in self.params
        )
        return [{name: value for name, value in each if value is not None} for each in pairs]


def _plain(value: Any) -> Any:
    """Return a parameter as JSON would hold it. Other objects go by their names, which outlast a process."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__qualname__", None) or repr(value).partition(" at 0x")[0]


def _value(given: Any, distribution: BaseDistribution) -> float | None:
    """Categories match by their values, since the choices may have changed."""
    if isinstance(distribution, CategoricalDistribution):
        with contextlib.suppress(ValueError):
            return float([*map(_plain, distribution.choices)].index(given))
    elif isinstance(given, numbers.Real):
        return float(given)
    return None


def spread_by_rank(losses: Array, count: int) -> Array:
    """Return the indices of at most `count` rows: all the very best, and ever fewer of the worse."""
    order, places = losses.argsort(kind="stable"), np.arange(min(count, len(losses)))
    skipped = (len(losses) - len(places)) * (places / max(len(places) - 1, 1)) ** 3
    return order[places + skipped.astype(int)]


def _direction(trials: Sequence[FrozenTrial], values: Array) -> float:
    """Most of a study's gain comes early, so the values are compared with the logarithm of the order."""
    order = np.array([trial.number for trial in trials])
    if len(np.unique(order)) < len(order) or len(np.unique(values)) < 2:
        return 0.0
    trend = np.corrcoef(np.log(order.argsort().argsort() + 5), normal_scores(values))[0, 1]
    return -float(np.sign(trend)) if abs(trend) * math.sqrt(len(values) - 1) > CLEAR_TREND else 0.0


def _source(trials: Sequence[FrozenTrial]) -> Source | None:
    ranked, poor = list[FrozenTrial](), list[FrozenTrial]()
    for trial in (trial for trial in trials if trial.params):
        if len(trial.values or ()) > 1:
            raise ValueError(
                f"source_trials must have one objective, and trial {trial.number} has {len(trial.values)}"
            )
        if trial.state == TrialState.COMPLETE and math.isfinite(trial.values[0]):
            excesses = constraints_of(trial)
            (ranked if excesses is not None and is_feasible(excesses) else poor).append(trial)
        elif trial.state in (TrialState.COMPLETE, TrialState.PRUNED):
            poor.append(trial)
    if not ranked:
        return None
    values = np.array([trial.value for trial in ranked])
    sign, everything = _direction(ranked, values), [*ranked, *poor]
    # Without a direction, either end may be the good one.
    ends = [np.append(each * values, np.full(len(poor), np.inf)) for each in ([sign] if sign else [1, -1])]
    kept = np.unique(np.concatenate([spread_by_rank(losses, KEPT_TRIALS // len(ends)) for losses in ends]))
    return Source(
        [{name: _plain(value) for name, value in everything[i].params.items()} for i in kept],
        [float(values[i]) if i < len(values) else None for i in kept],
        sign,
    )


def _listed(given: Any, limit: int, what: str) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        advice = ": pass study.trials" if hasattr(given, "trials") else ""
        raise TypeError(
            "source_trials must be a study's trials, or a list of several studies' trials, "
            f"but holds {checks.describe(given)}{advice}"
        )
    found = list(itertools.islice(given, limit + 1))
    if len(found) > limit:
        raise ValueError(f"source_trials has more {what} than the limit of {limit:,}")
    return found


def read_sources(source_trials: Any) -> tuple[Source, ...]:
    """Check one study's trials, or several studies'. Warn once of those that have nothing to tell."""
    if source_trials is None:
        return ()
    given = _listed(source_trials, MAX_TRIALS, "trials")
    is_one = all(isinstance(each, FrozenTrial) for each in given)
    studies = [given] if is_one else _listed(given, MAX_SOURCES, "studies")
    sources = []
    for study in studies:
        trials = _listed(study, MAX_TRIALS, "trials in one study")
        for stray in (each for each in trials if not isinstance(each, FrozenTrial)):
            raise TypeError(f"source_trials must hold optuna's FrozenTrials, got {checks.describe(stray)}")
        sources.append(_source(trials))
    if empty := [i for i, source in enumerate(sources) if source is None]:
        which = "source_trials" if is_one else f"source_trials at {empty}"
        checks.warn(f"{which} has no complete, feasible trial with parameters, and is not used")
    return tuple(source for source in sources if source)
