"""The evaluations that the models learn from, and what they show of the objective's resolution."""

from __future__ import annotations

import statistics

import numpy as np

from hcadapters.core import ranking
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.bayesian.gaussian_process import squared_distances

# A model's cost grows with the cube of its rows.
MAX_ROWS = 160
# Thinning leaves so many, so that it is not due again with every new row.
THINNED_ROWS = 144
# Thinning spares so many of the best rows, and of the newest.
SPARED_ROWS = 32
# So many numbers of the rows that it drops are kept, or picks would fill the very holes that it leaves.
# That is thousands of rows in the few dimensions where two picks can meet by chance.
DROPPED_NUMBERS = 12_000
# Constraints beyond this many share an output, as their maximum.
MAX_OUTPUTS = 6
# Larger values are clipped, so that any difference of two is finite.
LARGEST = 1e300
# The median of this many first values stands for a typical one.
FIRST_VALUES = 25
# A lattice is sought in so many of the least gaps between values.
LATTICE_GAPS = 6
# Its step may be as small as the very least gap divided by this.
LATTICE_PARTS = 200
# Chance puts all those gaps this near a lattice less than once in a billion times.
LATTICE_TOLERANCE = 1e-3
# So many distinct best values within this share of the objective's spread rule out noise and steps.
CONVERGED_VALUES, CONVERGED_SHARE = 5, 1e-5


class Observations(Saveable):
    """Evaluated rows in working units, oldest first.

    Attributes
    ----------
    values, scores : ndarray
        As in `Evaluations`. A row whose score is infinite has failed.
    excesses : ndarray, shape (k, m)
        By how much each constraint is broken; zero or less where it holds.
    dropped : ndarray
        The newest points that were thinned out, NaN where a variable was inactive.
    count : int
        How many rows were ever added.
    """

    def __init__(self, context: Context) -> None:
        self.context, dimension = context, context.box.dimension
        self.points, self.inactive = np.empty((0, dimension)), np.empty((0, dimension), bool)
        self.values, self.scores, self.excesses = np.empty(0), np.empty(0), np.empty((0, 0))
        self.dropped = np.empty((0, dimension), np.float32)
        self.first_values: list[float] = []
        self.count = 0

    def add(self, evaluations: Evaluations) -> None:
        """Add rows that were told."""
        points, scores, inactive = evaluations.points, evaluations.scores, evaluations.inactive
        excesses = np.zeros((len(points), self.excesses.shape[1]))
        if (given := evaluations.constraints) is not None and (outputs := min(given.shape[1], MAX_OUTPUTS)):
            given = np.nan_to_num(given - self.context.constraint_tol).clip(-LARGEST, LARGEST)
            excesses = np.column_stack([given[:, i::outputs].max(axis=1) for i in range(outputs)])
            if self.excesses.shape[1] != outputs:
                self.excesses = np.zeros((len(self.scores), outputs))
        values = np.minimum(np.maximum(evaluations.values, -LARGEST), LARGEST)
        self.points = np.concatenate([self.points, self.context.box.snap(points)])
        self.inactive = np.concatenate(
            [self.inactive, np.zeros(points.shape, bool) if inactive is None else inactive]
        )
        self.values = np.concatenate([self.values, values])
        self.scores = np.concatenate([self.scores, scores])
        self.excesses = np.concatenate([self.excesses, excesses])
        self.count += len(points)
        if len(self.first_values) < FIRST_VALUES:
            self.first_values += values[(scores < np.inf) & (values == values)][:FIRST_VALUES].tolist()

    def _keep(self, rows: Array) -> None:
        gone = np.delete(np.where(self.inactive, np.nan, self.points), rows, axis=0).astype(np.float32)
        self.dropped = np.concatenate([self.dropped, gone])[-1 - DROPPED_NUMBERS // gone.shape[1] :]
        for name in ("points", "inactive", "values", "scores", "excesses"):
            setattr(self, name, getattr(self, name)[rows])

    def preselect(self) -> None:
        """Cut a long warm start to what `thin` can afford: the best, the newest, and a spread."""
        count = len(self.scores)
        if count > 3 * MAX_ROWS:
            best = self.scores.argsort(kind="stable")[:MAX_ROWS]
            spread = np.arange(0, count, count // MAX_ROWS)
            self._keep(np.unique(np.concatenate([best, spread, np.arange(count - SPARED_ROWS, count)])))

    def thin(self, places: Array) -> None:
        """Drop the rows that lie nearest to a better one, so that every basin and branch keeps its best."""
        ranks = self.scores.argsort(kind="stable").argsort()
        squares = squared_distances(places, places)
        failed = self.scores == np.inf  # a failure beside a success marks the border, and is no repetition
        squares[(ranks[:, None] <= ranks) | (failed[:, None] != failed)] = np.inf
        isolation = squares.min(axis=1)
        isolation[ranks < SPARED_ROWS] = isolation[-SPARED_ROWS:] = np.inf
        self._keep(np.sort(isolation.argsort(kind="stable")[-THINNED_ROWS:]))

    def losses(self, rows: Array) -> tuple[Array, Array | None]:
        """Return what to minimise in rows that did not fail, and their excesses if those are to be modelled.

        Until some row is feasible, the loss is the violation.
        """
        values, scores = self.values[rows], self.scores[rows]
        if ranking.is_infeasible(scores.min()):
            return scores / ranking.INFEASIBLE, None
        # The objective may not have been called where a constraint is broken.
        values = np.where(values == values, values, np.fmax.reduce(values))
        return values, self.excesses[rows] if self.excesses.shape[1] else None

    def _feasible_values(self) -> Array:
        return np.sort(self.values[self.scores == self.values])

    @property
    def spread(self) -> float:
        """How far the best value lies below a typical one."""
        values = self._feasible_values()
        return max(statistics.median(self.first_values) - values[0], 0.0) if len(values) else 0.0

    @property
    def has_ties(self) -> bool:
        """Whether two of the best quarter of the values are equal."""
        values = self._feasible_values()
        return bool((np.diff(values[: len(values) // 4 + 2]) == 0).any())

    @property
    def is_on_lattice(self) -> bool:
        """Whether the values are multiples of one step, as accuracies are, or have only single precision."""
        values = np.unique(self._feasible_values())
        if len(values) <= LATTICE_GAPS:
            return False
        gaps = np.sort(np.diff(values))[:LATTICE_GAPS]
        multiples = np.arange(1, LATTICE_PARTS + 1)[:, None] * (gaps / gaps[0])
        is_whole = (abs(multiples - np.rint(multiples)) < LATTICE_TOLERANCE) & (multiples < 1e9)
        above_rounding = gaps[0] > 1e-10 * abs(values[0])
        has_step = above_rounding and is_whole.all(axis=1).any()
        return bool(has_step or (values.astype(np.float32) == values).all())

    @property
    def has_converged(self) -> bool:
        """Whether the best values differ, but by next to nothing."""
        values = np.unique(self._feasible_values())[:CONVERGED_VALUES]
        return len(values) == CONVERGED_VALUES and bool(
            values[-1] - values[0] < CONVERGED_SHARE * self.spread
        )
