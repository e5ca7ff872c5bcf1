"""A poll around a point at all scales, which needs no gradient.

It steps both ways along each axis and a few random directions, by a ladder of lengths from half the box down
to the variable's last digits. So it sees past plateaus, kinks and variables of the wrong size, where finite
differences see nothing. It is the poll step of a pattern search (Kolda, Lewis and Torczon, "Optimization by
Direct Search", 2003), taken at all step lengths at once. The rises also show each variable's own scale.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON, Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.ranking import MAX_FEASIBLE
from hcadapters.core.search import Context, Search

# Neighbouring rungs differ by this factor.
RUNG = 8.0
# The last is this share of the variable, where a smooth value no longer changes at a minimum.
LAST_RUNG = 1e-8
# Where it still changes by this share of its size, the variable has a finer scale, as a time since 1970 has.
SIGNIFICANT = 1e-8
# The ladder then goes on, down to this many roundings of the variable.
LAST_ROUNDINGS = 4
# A variable's unit is at most this many times the step that shows its scale, or differences would miss that.
MAX_UNIT = 1e4
# A variable that is zero, or nearly, counts as this share of its typical size.
LEAST_SIZE = 1e-12
# Random directions find the way along a ridge that no axis follows.
MAX_RANDOM_DIRECTIONS, RANDOM_RUNGS = 8, 7
# A flat or falling axis is followed outward, past an open side, by this many more rungs.
OUTER_RUNGS = 7
# The edge of a plateau is sought between two rungs by this many bisections, since the next step may be down.
BISECTIONS = 4
# Level ground counts as a plateau from this share of the first step.
LEAST_PLATEAU = 1e-6


def magnitudes(box: Box, x: Array) -> Array:
    """Return the size of each variable itself, however small."""
    return np.where(box.has_size, np.clip(abs(x), LEAST_SIZE * box.typical, box.unit), box.unit)


class Poll(Search):
    """Polls `columns` of an evaluated point, from steps of `first` down.

    With `normals`, orthonormal columns, it steps across them only, and so stays on linear equalities.

    Attributes
    ----------
    lines, steps, changes : ndarray
        For each trial: its direction, which is an axis if it is below the number of columns; its signed
        length; and its score less the base's, or with `normals` its value, as steps leave them by a little.
    lowest : (float, ndarray)
        The least value seen, feasible or not, and its point.
    """

    def __init__(
        self,
        context: Context,
        x: Array,
        score: float,
        columns: Array,
        first: Array,
        normals: Array | None = None,
    ) -> None:
        super().__init__(context, x, score)
        box, rng, count = context.box, context.rng, len(columns)
        self.base, self.base_score, self.columns, self.normals = x, score, columns, normals
        self.last = last = np.maximum(LAST_RUNG * magnitudes(box, x), box.grain)[columns]
        self.first = np.maximum(first[columns] * rng.uniform(0.4, 1.0), last)
        self.mixtures = rng.standard_normal((min(MAX_RANDOM_DIRECTIONS, 2 * (count - 1)), count))
        self.mixtures *= ~box.discrete[columns] * box.scale(x)[columns] / math.sqrt(count)
        rungs = np.ceil(np.log(self.first / last) / math.log(RUNG)).astype(int) + 1
        lines = [np.repeat(np.arange(count), rungs)]
        steps = [
            np.maximum(top / RUNG ** np.arange(n), end)
            for top, n, end in zip(self.first, rungs, last, strict=True)
        ]
        ladder = 0.3 / RUNG ** np.arange(RANDOM_RUNGS)
        lines.append(np.repeat(count + np.arange(len(self.mixtures)), len(ladder)))
        steps.append(np.tile(ladder, len(self.mixtures)))
        self.lines, self.steps, self.changes = np.empty(0, int), np.empty(0), np.empty(0)
        both = np.concatenate(steps)
        self._add(np.tile(np.concatenate(lines), 2), np.append(both, -both))
        self.rounds = 0
        self.lowest = score, x
        self.is_joining = False

    def _add(self, lines: Array, steps: Array) -> None:
        """Queue steps, without those into a wall that the point already touches."""
        box = self.context.box
        axes = self.columns[np.minimum(lines, len(self.columns) - 1)]
        room = np.where(steps > 0, box.upper[axes] - self.base[axes], self.base[axes] - box.lower[axes])
        kept = (lines >= len(self.columns)) | (room > abs(steps) / RUNG)
        self.lines, self.steps = np.append(self.lines, lines[kept]), np.append(self.steps, steps[kept])

    def _moves(self, rows: Array) -> Array:
        lines, count = self.lines[rows], len(self.columns)
        moves = np.zeros((len(rows), count))
        moves[np.flatnonzero(lines < count), lines[lines < count]] = 1.0
        moves[lines >= count] = self.mixtures[lines[lines >= count] - count]
        if self.normals is not None:
            lengths = abs(moves).max(axis=1, keepdims=True)
            moves -= moves.dot(self.normals).dot(self.normals.T)
            moves *= lengths / np.maximum(abs(moves).max(axis=1, keepdims=True), 1e-6 * lengths + 1e-300)
        return moves * self.steps[rows, None]

    def propose(self) -> Proposal:
        if self.is_joining:
            moves = np.zeros((1, len(self.columns)))
            rows = self._best_on_axes()
            moves[0, self.lines[rows]] = self.steps[rows]
        else:
            start = len(self.changes)
            moves = self._moves(np.arange(start, min(len(self.steps), start + self.context.piece)))
        points = np.tile(self.base, (len(moves), 1))
        points[:, self.columns] += moves
        return Proposal(self.context.box.clip(points))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if self.is_joining:
            self.done = True
            return
        if len(evaluations):
            row = int(np.where(evaluations.values < np.inf, evaluations.values, np.inf).argmin())
            if evaluations.values[row] < self.lowest[0]:
                self.lowest = float(evaluations.values[row]), evaluations.points[row].copy()
        found = evaluations.scores if self.normals is None else np.nan_to_num(evaluations.values, nan=np.inf)
        self.changes = np.append(self.changes, found - self.base_score)
        if len(self.changes) == len(self.steps) and self.rounds < OUTER_RUNGS + BISECTIONS:
            self.rounds += 1
            self._follow_plateaus()
            if self.rounds == 1:
                self._extend_ladders()
        if len(self.changes) == len(self.steps):
            self.is_joining = self.normals is None and len(self._best_on_axes()) > 1
            self.done = not self.is_joining

    @property
    def significant(self) -> float:
        """The least change that counts however short its step is: a share of the value and of its range."""
        spread = abs(self.changes[abs(self.changes) < MAX_FEASIBLE]).max(initial=0.0)
        return SIGNIFICANT * (abs(self.base_score) + min(float(spread), 1.0))

    def _extend_ladders(self) -> None:
        """Go on to the last digits of each variable whose shortest step still changes the value."""
        lines, lengths = self.lines[: len(self.changes)], abs(self.steps[: len(self.changes)])
        is_large = (abs(self.changes) > self.significant) & (abs(self.changes) < MAX_FEASIBLE)
        box = self.context.box
        sizes = np.maximum(abs(self.base), magnitudes(box, self.base))
        least = np.maximum(LAST_ROUNDINGS * EPSILON * sizes, box.grain)[self.columns]
        for line in np.flatnonzero(self.last > least).tolist():
            if is_large[(lines == line) & (lengths <= self.last[line])].any():
                steps = self.last[line] / RUNG ** np.arange(1, math.log(self.last[line] / least[line], RUNG))
                self._add(np.full(2 * len(steps), line), np.append(steps, -steps))

    def _best_on_axes(self) -> Array:
        """Return the row of the best trial on each axis that has one below the base."""
        rows = np.flatnonzero((self.changes < 0) & (self.lines < len(self.columns)))
        rows = rows[self.changes[rows].argsort(kind="stable")]
        return rows[np.unique(self.lines[rows], return_index=True)[1]]

    def _follow_plateaus(self) -> None:
        """On each side of an axis that is level or still falls, step further out, or to the level's end."""
        count = len(self.columns)
        rows = self.lines < count
        sides, lengths = (2 * self.lines + (self.steps < 0))[rows], abs(self.steps[rows])
        level, edge, lowest = np.zeros(2 * count), np.full(2 * count, np.inf), np.zeros(2 * count)
        changes, longest = self.changes[rows], np.zeros(2 * count)
        np.maximum.at(longest, sides, lengths)
        is_longest = lengths == longest[sides]
        np.minimum.at(edge, sides[changes != 0], lengths[changes != 0])
        inner = lengths < edge[sides]
        np.maximum.at(level, sides[inner], lengths[inner])
        np.minimum.at(lowest, sides, changes)
        lengths = np.where(edge < np.inf, np.sqrt(level * edge), level * RUNG)
        # Rounding alone makes the shortest steps level.
        is_plateau = (level > LEAST_PLATEAU * self.first.repeat(2)) & (lowest == 0)
        goes_on = np.where(
            edge < np.inf, edge > level * RUNG ** (1.5 / 2**BISECTIONS), self.rounds <= OUTER_RUNGS
        )
        for share in (1 / 2, 1 / 4) if self.rounds == 1 else ():  # equal ends may hide a dip
            chosen = np.flatnonzero(is_plateau)
            self._add(chosen // 2, share * level[chosen] * (1 - 2 * (chosen % 2)))
        falling = sides[is_longest & (changes < 0) & (changes == lowest[sides])]
        if self.rounds <= OUTER_RUNGS:  # the slope may be too slight to count within the box
            self._add(falling // 2, RUNG * longest[falling] * (1 - 2 * (falling % 2)))
        chosen = np.flatnonzero(is_plateau & goes_on)
        self._add(chosen // 2, lengths[chosen] * (1 - 2 * (chosen % 2)))

    def scales(self) -> Array:
        """Return a size for each free variable, such that a step of it changes the value about alike."""
        box = self.context.box
        scales, changes = box.typical.copy(), abs(self.changes)
        rows = np.flatnonzero(
            (self.lines < len(self.columns)) & (changes > 0) & (changes < 1e100 + abs(self.base_score))
        )
        # A step h that changes the value by c suggests a size in proportion to h / sqrt(c), at a common c.
        level = max(self.base_score - self.score, 1e-9 * abs(self.base_score), 1e-300)
        rows = rows[abs(np.log(changes[rows] / level)).argsort(kind="stable")]
        axes, nearest = np.unique(self.lines[rows], return_index=True)
        if len(axes):
            columns, rows = self.columns[axes], rows[nearest]
            sizes = abs(self.steps[rows]) * np.sqrt(level / changes[rows])
            own = np.where(box.has_size, abs(self.x), box.unit)[columns] / sizes
            factor = math.exp(np.log(own[own > 1]).mean()) if (own > 1).any() else 1.0
            scales[columns] = np.clip(sizes * min(factor, MAX_UNIT), 1e-100, 1.0)
        return scales
