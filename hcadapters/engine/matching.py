"""Finding the pending points that told rows answer, though rounding may have changed them on the way."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from hcadapters.core.checks import Array, warn
from hcadapters.core.names import label
from hcadapters.engine.engine import Engine

# In sides of the box: above the rounding of text with six decimals, in a box of ordinary size.
MATCH_TOLERANCE = 1e-6
# A side counts for at most this many times a number's size, since a far bound says nothing of its rounding.
WIDEST_SIDE = 1e3
# Text has at least the digits of "%g". With more than the last, it changes a number by its last bits only.
DIGITS = range(6, 16)
# The relative error of a few operations on floats.
ROUNDING = 1e-15
# As many unmatched rows, with as many points left pending, are more than a few warm starts.
MANY_UNMATCHED = 20


def match(engine: Engine, points: Array) -> tuple[Sequence[int], list[int]]:
    """Return each row's ticket, -1 where it answers nothing pending, and the rows that matched inexactly."""
    batches = engine.pending.batches
    if len(batches) == 1 and not engine.pending.loose:  # usually the oldest points come back, in order
        (batch,) = batches
        start, stop = batch.handed - len(points), batch.handed
        are_all_out = start == batch.size - batch.unsettled and not any(batch.states[start:stop].tobytes())
        if are_all_out and points.tobytes() == batch.points[start:stop].tobytes():
            return range(batch.first + start, batch.first + stop), []
        oldest = batch.rows_out()[: len(points)]
        if np.array_equal(points, batch.points[oldest]):
            return (batch.first + oldest).tolist(), []
    tickets, pending = engine.pending.listed()
    equal: dict[bytes, list[int]] = {}
    for i in reversed(range(len(tickets))):
        equal.setdefault((pending[i] + 0.0).tobytes(), []).append(i)
    found = np.array([(equal.get(row.tobytes()) or [-1]).pop() for row in points + 0.0], int)
    unequal = found < 0
    while (found < 0).any() and _match_nearest(engine, points, pending, found):
        pass
    return [tickets[i] if i >= 0 else -1 for i in found], np.flatnonzero(unequal & (found >= 0)).tolist()


def _match_nearest(engine: Engine, points: Array, pending: Array, found: Array) -> bool:
    """Match rows that have no pending point yet, writing into `found`. Return whether any was matched.

    Rounding takes a point to the nearest of the numbers that it can write, so each pending point looks for
    the nearest told row. Points that became one row answer its copies in the order in which they were asked.
    """
    is_free = np.ones(len(pending), bool)
    is_free[found[found >= 0]] = False
    free = np.flatnonzero(is_free)
    if not len(free):
        return False
    copies: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(found < 0).tolist():
        copies.setdefault(points[row].tobytes(), []).append(row)
    groups = list(copies.values())
    told = points[[rows[0] for rows in groups]]
    slack = _slack(engine, told)
    nearest = _nearest_rows(engine, told, slack, pending[free])
    free, nearest = free[nearest < len(told)], nearest[nearest < len(told)]
    distances = _distances(told[nearest], pending[free], slack[nearest]).max(axis=1)
    answers: dict[int, list[int]] = {}
    for i in np.argsort(distances, kind="stable")[: np.count_nonzero(distances <= 1)].tolist():
        answers.setdefault(nearest[i], []).append(free[i])
    for group, chosen in answers.items():
        rows = groups[group][: len(chosen)]
        found[rows] = sorted(chosen[: len(rows)])
    return bool(answers)


def _nearest_rows(engine: Engine, told: Array, slack: Array, pending: Array) -> Array:
    """Return the nearest told row to each pending point, or len(told) if none can be within its slack."""
    if len(told) == 1:
        return np.zeros(len(pending), int)
    log, told = engine.space.log, np.clip(told, engine.space.lower, engine.space.upper)
    with np.errstate(all="ignore"):
        unit = np.where(log, slack / told, slack).max(axis=0)
        largest = math.sqrt(np.finfo(float).max / told.shape[1]) / 2  # squared distances stay finite
        rows, queries = (
            np.clip(np.where(log, np.log(each), each) / np.where(unit > 0, unit, 1.0), -largest, largest)
            for each in (told, pending)
        )
    return KDTree(rows).query(queries, distance_upper_bound=2 * math.sqrt(told.shape[1]))[1]


def make_valid(engine: Engine, points: Array) -> Array:
    """Undo the rounding that carried rows off the space, and refuse rows that are really outside it."""
    valid = engine.space.nearest(points)
    if np.array_equal(points, valid):
        return valid
    faulty = _distances(points, valid, _slack(engine, points)) > 1
    if faulty.any():
        row, i = np.argwhere(faulty)[0]
        kind = "an integer" if engine.space.integer[i] else "a number"
        raise ValueError(
            f"variable {label(engine.record, i)} of a told point is {points[row, i]}, "
            f"but must be {kind} from {engine.space.lower[i]} to {engine.space.upper[i]}"
        )
    return valid


def _distances(told: Array, valid: Array, slack: Array) -> Array:
    """Return each variable's distance, in units of what rounding may have done to it."""
    with np.errstate(all="ignore"):
        return np.where(told == valid, 0.0, abs(told - valid) / slack)


def _slack(engine: Engine, told: Array) -> Array:
    """Return how far each told number may lie from the one that was asked."""
    box = engine.context.box
    with np.errstate(all="ignore"):
        sides = abs(told)  # all that a fixed variable has
        sides[:, box.free] = box.side * np.where(box.log, sides[:, box.free], 1.0)
        slack = MATCH_TOLERANCE * np.minimum(sides, WIDEST_SIDE * np.maximum(1.0, abs(told)))
        return np.fmax(np.where(engine.space.integer, np.minimum(slack, 0.25), slack), _rounding(abs(told)))


def _rounding(sizes: Array) -> Array:
    """Return what text, float32 or both may have done to numbers, judging by the digits that they have.

    A number with all its digits was not rounded. So in a box that is narrow and far from zero, a warm start
    is not taken for a pending point.
    """
    single = sizes.astype(np.float32)
    half_step = np.spacing(single) / 2
    blur = ROUNDING * sizes + np.where(single == sizes, half_step, 0.0)  # text may have become float32
    decade = 10.0 ** np.floor(np.log10(sizes))
    error = np.zeros_like(sizes)
    for digits in reversed(DIGITS):
        unit = decade * 10.0 ** (1 - digits)
        error = np.where(abs(np.rint(sizes / unit) * unit - sizes) <= blur, unit / 2, error)
    was_single = abs(single - sizes) <= error
    return error + np.where(was_single, half_step, 0.0) + ROUNDING * sizes


class Unmatched:
    """Counts told rows that answer nothing while points are out, and warns once when both pile up."""

    def __init__(self) -> None:
        self.count, self.has_warned = 0, False

    def note(self, engine: Engine, rows: int) -> None:
        if self.has_warned or not rows:
            return
        out = len(engine.pending.listed()[0])
        self.count += rows if out else 0
        if min(self.count, out) >= MANY_UNMATCHED:
            self.has_warned = True
            warn(
                f"{self.count} told points match no pending point, while {out} are still pending. They count "
                "as warm starts, and the search waits for its own. If they are the points that were asked, "
                f"tell them with at least {DIGITS[0]} significant digits"
            )
