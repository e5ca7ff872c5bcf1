"""Finding out whether the objective is noisy, and how much.

Noise that changes from call to call shows at a repeated point. The first repeat is of the best point, early
in the run. The second is kept for rare noise, such as outliers, and goes where one is likeliest: to a value
that stood out from its close neighbours, or else to a best value that has long stood unbeaten.

Where the values take only a few levels, as games that are won or lost do, a repeat often agrees by chance.
Then there are more, by turns of the best point and of the nearest one with another value: whatever the odds
of winning there, one of the two is likely to change. A repeat that fails decides nothing.

A solver's noise is the same at a repeated point, so only a table of differences shows it (Moré and Wild,
"Estimating computational noise", 2011). One is made only if a descent has stalled on values that look noisy.
It has two lines, one a thousand times finer than the other. Noise is as large on both, whereas kinks and
ripples shrink with the spacing, and steps leave the finer line flat.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.best import Best
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.differences import inward_direction, noise_level
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space

# The repeats that must agree.
REPEATS = 2
# Up to this many repeats that fail are made again.
MAX_FAILED = 10
# Values that take more levels than this seldom agree by chance.
FEW_LEVELS = 16
# With fewer, repeats go on until they would all have agreed by chance this seldom, up to so many.
CHANCE, MAX_REPEATS = 1e-3, 20
# The first repeat follows this many evaluations.
FIRST_REPEAT = 8
# This keeps the cost of repeats to a twentieth of the budget.
EVALUATIONS_A_REPEAT = 20
# The second is made once the best value has stood for this many gradients,
STANDING = 20
# or at this share of the budget.
LATEST = 0.6
# Differences below the sum of these shares may be the rounding of sums, whose order can change with a batch.
ROUNDING_OF_VALUE, ROUNDING_OF_SPREAD = 1e-10, 1e-14
# A table lies this many sides from the best point, clear of any kink there.
TABLE_OFFSET = 1e-3
# The spacings of its lines, in sides.
COARSE_SPACING, FINE_SPACING = 1e-6, 1e-9
# These leave each line's fit four degrees of freedom.
LINE_POINTS = 7
# The two lines of noise agree within this factor. It is also this far above the values' last binary digit.
AGREEMENT = 30.0
# A table is made only with this many times its size left.
TABLES_LEFT = 10


class Noise(Archive, name="noise"):
    """What is known of the noise, and the evaluations that are to find out more.

    Attributes
    ----------
    is_found : bool
        Whether the objective is noisy, by the user's word or by a test.
    level : float
        The standard deviation near the best point, as last measured; 0 before that.
    repeats_exactly : bool
        Whether the noise is a solver's.
    suspect : (ndarray, float) or None
        A point whose value stood out from its close neighbours'.
    asked : ndarray
        The rows of the test that is under way.
    values : ndarray
        Their values so far, NaN where none has come. A repeat's earlier value is `earlier`.
    outcomes : dict or None
        How often each value has come, for as long as they take few levels. `recent` holds the last such rows.
    gap : float
        The distance between the levels of the values, or 0 if they have none. It is infinite while all are
        equal.
    first : dict
        The result's fields from the test that found the noise, which stand until there is an estimate.
    """

    def __init__(self, space: Space, is_found: bool = False) -> None:
        super().__init__(space)
        self.is_found, self.level, self.repeats_exactly = is_found, 0.0, False
        self.repeats, self.has_table, self.wants_table = 0, False, False
        self.suspect: tuple[Array, float] | None = None
        self.asked, self.values = np.empty((0, space.dimension)), np.empty(0)
        self.earlier = self.spread = 0.0
        self.outcomes: dict[float, int] | None = {}
        self.recent, self.gap, self.failed = (self.asked, self.values), math.inf, 0
        self.first: dict[str, Any] = {"fun_error": math.inf} if is_found else {}

    @property
    def is_settled(self) -> bool:
        """Whether no test is called for, however the run goes on from here without a new stall."""
        return self.is_found or (self.repeats >= REPEATS and self.outcomes is None and not self.wants_table)

    def _wanted_repeats(self) -> float:
        counts = list((self.outcomes or {}).values())
        ties, pairs = sum(n * (n - 1) for n in counts), sum(counts) * (sum(counts) - 1)
        if not self.repeats * (self.repeats + 1) < ties < pairs:  # the repeats themselves tie
            return REPEATS
        return min(max(math.log(CHANCE) / math.log(ties / pairs), REPEATS), MAX_REPEATS)

    def note_measured(self, level: float, has_estimate: bool) -> None:
        """Take the standard deviation of samples at the best point, and whether the result is their mean."""
        self.level, self.first = level, {} if has_estimate else {"fun_error": level or math.inf}

    def note_stall(self, points: Array, values: Array, level: float, spread: float) -> None:
        """Hear of close points in the user's variables, whose differences suggest noise of `level`."""
        finite = np.flatnonzero(np.isfinite(values))
        if self.is_found or not len(finite):
            return
        middle = float(np.median(values[finite]))
        if level > _rounding(middle, spread):
            row = finite[abs(values[finite] - middle).argmax()]
            self.suspect, self.wants_table = (points[row].copy(), float(values[row])), not self.has_table

    def is_due(self, best: Best, nfev: int, remaining: float, total: float, dimension: int) -> bool:
        """Whether to repeat a point now, in a run of `total` evaluations."""
        wanted = self._wanted_repeats()
        if self.repeats >= wanted or total < EVALUATIONS_A_REPEAT * (self.repeats + 1):
            return False
        if self.repeats == 0 or self.suspect or wanted > REPEATS:
            return nfev >= FIRST_REPEAT and remaining > 0 and math.isfinite(best.fun)
        found_at = best.history[-2] if best.history else nfev
        return remaining > 0 and (nfev - found_at >= STANDING * (dimension + 2) or nfev >= LATEST * total)

    def is_in_doubt(self, total: float) -> bool:
        """Whether a single value cannot be believed before a repeat, in a run of `total` evaluations."""
        wanted = self._wanted_repeats()
        done, affordable = self.repeats - (len(self.asked) == 1), total / EVALUATIONS_A_REPEAT
        return not self.is_found and done < (wanted if wanted > REPEATS else 1) and done + 1 <= affordable

    def next_repeat(self, best: Best) -> Array:
        """Return one row to evaluate again."""
        points, values = self.recent
        others = np.flatnonzero(values != best.fun)
        if len(others) and self.repeats % 2 and not self.suspect and self._wanted_repeats() > REPEATS:
            distances = abs(points[others] / 2 - best.x / 2) / (np.ptp(points / 2, axis=0) + 1e-300)
            row = others[distances.max(axis=1).argmin()]
            self.suspect = points[row], float(values[row])
        point, self.earlier = self.suspect or (best.x, best.fun)
        self.repeats, self.suspect = self.repeats + 1, None
        return self._ask(point[None].copy(), best)

    def next_table(self, best: Best, box: Box, remaining: float, rng: np.random.Generator) -> Array:
        """Return the rows of a table of differences, or none if it cannot be afforded."""
        self.wants_table, self.has_table = False, True
        x = box.clip(box.to_working(best.x))
        direction = inward_direction(box, x, box.continuous, rng) * box.unit
        lines = np.outer([COARSE_SPACING, FINE_SPACING], np.arange(1, LINE_POINTS + 1))
        places = TABLE_OFFSET + lines.reshape(-1, 1)
        is_affordable = remaining >= TABLES_LEFT * len(places)
        return self._ask(box.to_user(x + places * direction)[: len(places) * is_affordable], best)

    def _ask(self, rows: Array, best: Best) -> Array:
        self.asked, self.values, self.spread = rows, np.full(len(rows), np.nan), max(best.spread, 0.0)
        return rows

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        if self.outcomes is not None:
            self._count_outcomes(self.outcomes, evaluations)
        if not len(self.asked):
            return
        values = self.values.copy()
        for i, point in enumerate(self.asked):
            for row in np.flatnonzero((evaluations.points == point).all(axis=1))[-1:]:
                value = evaluations.values[row]
                values[i] = value if math.isfinite(value) else math.inf
        self.values = values
        if np.isnan(values).any():
            return
        asked, self.asked = self.asked, self.asked[:0]
        if len(values) > 1:
            self.level = _table_level(values.reshape(-1, LINE_POINTS), self.spread)
            self.is_found = self.repeats_exactly = self.level > 0
            self.first = {"fun_error": self.level} if self.is_found else {}
        elif values[0] == math.inf:
            self.repeats, self.failed = self.repeats - (self.failed < MAX_FAILED), self.failed + 1
        elif _rounding(self.earlier, self.spread) < abs(values[0] - self.earlier):
            self.is_found, self.level = True, float(abs(values[0] - self.earlier)) / math.sqrt(2)
            self.first = {"x": asked[0], "fun": float(values[0]), "fun_error": self.level}

    def _count_outcomes(self, earlier: dict[float, int], evaluations: Evaluations) -> None:
        rows = np.flatnonzero(np.isfinite(evaluations.values))
        outcomes = Counter(earlier) + Counter(evaluations.values[rows].tolist())
        if len(outcomes) > max(len(earlier), 1):
            steps = np.diff(sorted(outcomes))
            multiples = steps / steps.min()
            is_lattice = multiples.max() < 1e3 and abs(multiples - multiples.round()).max() < 1e-6
            self.gap = float(steps.min()) if is_lattice or len(outcomes) <= FEW_LEVELS else 0.0
        self.outcomes = dict(outcomes) if len(outcomes) <= FEW_LEVELS else None
        kept, (points, values) = FEW_LEVELS if self.outcomes else 0, self.recent
        points = np.concatenate([evaluations.points[rows[::-1][:kept]], points])[:kept]
        self.recent = points, np.append(evaluations.values[rows[::-1][:kept]], values)[:kept]

    def describe(self) -> dict[str, Any]:
        return {name: value.copy() if name == "x" else value for name, value in self.first.items()}

    def export(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*STORED, *STORED_LATER)}

    def restore(self, stored: dict[str, Any]) -> None:
        vars(self).update({name: stored[name] for name in STORED})
        vars(self).update({name: stored.get(name, default) for name, default in STORED_LATER.items()})


# Saved runs use these names.
STORED = (
    *("is_found", "level", "repeats_exactly", "repeats", "has_table", "wants_table", "suspect"),
    *("asked", "values", "earlier", "spread", "first"),
)
# The names that older ones lack, each with what stands in for it.
STORED_LATER = {"outcomes": None, "recent": (np.empty((0, 0)), np.empty(0)), "gap": 0.0, "failed": 0}


def _rounding(value: float, spread: float) -> float:
    return ROUNDING_OF_VALUE * abs(value) + ROUNDING_OF_SPREAD * spread


def _table_level(lines: Array, spread: float) -> float:
    """Return the standard deviation of the noise that rows of equally spaced values show, or 0 for none."""
    coarse, fine = (noise_level(np.arange(len(line)), line) for line in lines)
    if math.isnan(coarse + fine):
        return 0.0
    values = lines[np.isfinite(lines)]
    fractions, exponents = np.frexp(values)
    digits = (abs(fractions) * 2.0**53).astype(np.int64)
    last_digit = float(np.ldexp(digits & -digits, exponents - 53).min())
    least = max(_rounding(float(values[0]), spread), AGREEMENT * last_digit, coarse / AGREEMENT)
    return fine if fine > least and np.diff(lines[-1][np.isfinite(lines[-1])]).all() else 0.0
