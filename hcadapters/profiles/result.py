"""What `profile` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.names import Names
from hcadapters.profiles.analysis import Analysis

# What is said of an end at which the profile has not crossed the threshold.
REMARKS = {
    "bound": "open to the {side} bound",
    "infinity": "not bounded {way}",
    "infeasible": "open until infeasible {way}",
    "unfinished": "{side} end not found",
}
# Enough digits are printed to show this many of the distance from the best value to the nearer end.
SHOWN_DIGITS = 3


@dataclass(repr=False, eq=False)
class Profile:
    """Profile-likelihood intervals. `hcadapters.profile` describes the fields."""

    intervals: Any
    ends: Any
    curves: dict[Any, Array]
    level: float
    threshold: float
    x: Any
    fun: float
    improved: bool
    nfev: int
    success: bool
    message: str
    _log_scaled: list[Any]
    _held_in_by: dict[Any, list[Any]]  # the other variables that have run into a bound at a closed end

    def __repr__(self) -> str:
        rows = [["", "best", "lower", "upper", ""]]
        for key in self.curves:
            numbers = [self.x[key], *self.intervals[key]]
            digits, remark = _digits(self, key), ", ".join(remarks(self, key))
            rows.append([label(key), *(f"{each:.{digits}g}" for each in numbers), remark])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), remark]).rstrip()
            for name, *numbers, remark in rows
        ]
        return "\n".join([f"{100 * self.level:.10g}% profile-likelihood intervals", *lines, self.message])


def remarks(profile: Profile, key: Any) -> list[str]:
    """Say what is unusual about a variable's interval, if anything."""
    sides = zip(profile.ends[key], ("lower", "upper"), ("below", "above"), strict=True)
    found = [REMARKS[end].format(side=side, way=way) for end, side, way in sides if end in REMARKS]
    if others := profile._held_in_by.get(key):
        found.append(f"limited by a bound of {label(others[0])}")
    places, deviances = profile.curves[key].T
    inside = places[deviances < profile.threshold]
    if len(inside) and (deviances[(inside[0] < places) & (places < inside[-1])] > profile.threshold).any():
        found.append("has gaps")
    return found


def label(key: Any) -> str:
    return key if isinstance(key, str) else f"x[{key}]"


def _digits(profile: Profile, key: Any) -> int:
    best, ends = profile.x[key], zip(profile.intervals[key], profile.ends[key], strict=True)
    distances = [abs(end - best) for end, reason in ends if reason == "threshold" and end != best]
    ratio = abs(best) / min(distances, default=math.inf)
    return min(SHOWN_DIGITS + math.ceil(math.log10(max(ratio, 10))), 17)


def summarise(analysis: Analysis, names: Names | None, asked: list[int]) -> Profile:
    """Describe what the work has found for the variables `asked`, even if it was cut short."""
    likelihood, centre = analysis.likelihood, analysis.centre
    space, free = likelihood.space, likelihood.free
    x = likelihood.to_user(centre.at) if centre else likelihood.x.copy()
    keys: list[Any] = names.names if names else list(range(space.dimension))
    intervals, ends = np.full((space.dimension, 2), np.nan), np.full((space.dimension, 2), "held", "U10")
    ends[np.setdiff1d(np.arange(space.dimension), asked)] = "not asked"
    fixed = [i for i in asked if space.lower[i] == space.upper[i] and not space.categorical[i]]
    intervals[fixed] = x[fixed, None]

    def in_user_units(index: int, places: list[float]) -> Array:
        rows = np.tile(likelihood.from_user(x), (len(places), 1))
        rows[:, index] = places
        return likelihood.to_user(rows)[:, free[index]]

    curves, held_in_by = {}, {}
    for index in analysis.indices:
        i, (down, up) = free[index], (analysis.walks.get((index, side), []) for side in (-1, 1))
        intervals[i], ends[i] = (space.lower[i], space.upper[i]), "unfinished"
        if down:
            intervals[i] = in_user_units(index, [down[-1].end, up[-1].end])
            ends[i] = down[-1].reason, up[-1].reason
            held_in_by[keys[i]] = [keys[j] for j in free[down[-1].held_in_by() | up[-1].held_in_by()]]
        walks = [*down, *up, *(walk for walk in analysis.returns if walk.index == index)]
        points = [point for walk in walks for point in walk.inside + walk.outside if point.value < math.inf]
        points.sort(key=lambda point: point.value)
        places, rows = np.unique(in_user_units(index, [p.at[index] for p in points]), return_index=True)
        curves[keys[i]] = np.column_stack([places, [likelihood.deviance(points[row].value) for row in rows]])
    success = not (ends == "unfinished").any()
    return Profile(
        intervals={keys[i]: tuple(intervals[i].tolist()) for i in asked} if names else intervals,
        ends={keys[i]: tuple(ends[i].tolist()) for i in asked} if names else ends,
        curves=curves,
        level=analysis.level,
        threshold=float(likelihood.threshold),
        x=names.to_dict(x) if names else x,
        fun=centre.value if centre else math.nan,
        improved=analysis.better_points > 0,
        nfev=analysis.calls.record.nfev,
        success=success,
        message=_message(analysis, success, [label(keys[i]) for i in np.flatnonzero(space.integer)]),
        _log_scaled=[keys[i] for i in free if space.log[i]],
        _held_in_by=held_in_by,
    )


def _message(analysis: Analysis, success: bool, held: list[str]) -> str:
    sentences = []
    if analysis.better_points and analysis.given and analysis.centre:
        sentences.append(
            f"A better point than x0 turned up, with the value {analysis.centre.value:.10g} for "
            f"{analysis.given.value:.10g}: it is the profile's x, and the intervals are taken from there."
        )
    if analysis.has_no_minimum:
        sentences.append("Better points kept turning up, so the objective may have no minimum, or be noisy.")
    elif not success:
        sentences.append(
            f"Some ends were not found in {analysis.calls.record.nfev:,} evaluations, "
            "and stand at the nearest value that is known to lie outside, or at the bound."
        )
    elif not all(walks[-1].is_confirmed for walks in analysis.walks.values()):
        sentences.append("The budget ran out before the wider search at every end was over.")
    if held:
        sentences.append(f"Integers and choices were held as in x0: {', '.join(held)}.")
    return " ".join(sentences) or f"It took {analysis.calls.record.nfev:,} evaluations."
