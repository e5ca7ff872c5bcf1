"""Variable projection: the parameters that enter linearly are solved for, and never searched.

Golub and Pereyra (1973) showed that what remains has fewer variables and wider basins. Here the model is a
black box. Its terms come from one evaluation with all linear parameters at zero, and one more for each of
them with that one alone set.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from hcadapters.core.box import EPSILON, Box
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.searches.fitting.steps import TO_BOUND, norm, row_norms, sizes, triangle

# Terms are told from rounding, and from each other, down to this many times the relative noise.
RESOLVED = 100.0
# After this many equal evaluations with the linear parameters at zero, that one is no longer made.
EQUAL_BASES = 3
# Where bounds bind, screening refines its linear parameters by this many sweeps of coordinate descent.
SWEEPS = 3
# A linear parameter stays within this many of its probes, so that no product with a bound overflows.
MAX_PROBES = 1e30
# Added to the unit diagonal of normal equations, this keeps them solvable where two terms coincide.
RIDGE = 1e-12
# A probe, in magnitudes. A term whose weight must be this large still shows with all its digits.
FAR = 1e16
# A magnitude counts as at least 1, up to this many times itself: a tiny weight's huge term must not overflow.
MAX_LIFT = 1e44


def without_logs(box: Box, points: Array) -> Array:
    """Return working points with each log variable at its own value, in which the model may be linear."""
    if not box.log.any():
        return points
    logarithms = np.where(box.log, points * box.side + box.offset, 0.0)
    return np.where(box.log, box.sign * np.exp(box.sign * logarithms), points)


def with_logs(box: Box, points: Array) -> Array:
    """Undo `without_logs`, and clip to the box."""
    if box.log.any():
        logarithms = box.sign * np.log(np.where(box.log, abs(points), 1.0))
        points = np.where(box.log, (logarithms - box.offset) / box.side, points)
    return box.clip(points)


def limits(box: Box) -> Array:
    """Return the lowest and the highest point, without logs. They lie a rounding error inside the bounds."""
    return without_logs(box, box.to_working(box.to_user(np.array([box.lower, box.upper]))))


def zeros_and_probes(box: Box, x: Array) -> tuple[Array, Array]:
    """Return each variable's value nearest to zero, and a step from there far beyond its size at `x`."""
    (lower, upper), size = limits(box), np.where(box.log, abs(without_logs(box, x)), sizes(box, x))
    zeros = np.clip(np.where(box.log, 0.0, -box.offset / box.side / box.factor), lower, upper)
    reach = FAR * np.maximum(np.maximum(size, abs(zeros)), np.minimum(sizes(box, 0 * x), MAX_LIFT * size))
    up, down = np.minimum(reach, upper - zeros), np.minimum(reach, zeros - lower)
    # The far value is negative where it may be, which exposes an absolute value or a clipped one.
    return zeros, TO_BOUND * np.where(down >= up / 2, -down, up)


class Solution(Saveable):
    """A point with its linear parameters solved for.

    Attributes
    ----------
    point, outputs : ndarray
        The point, and the residuals that it should have.
    alive : ndarray of bool
        Which linear parameters have a term that does not vanish there.
    terms, units, room : ndarray
        Those terms at unit length; the step of each parameter that adds its term once; and, in two rows,
        how many such steps it may go down and up.
    size : float
        The summed lengths of all that was added up, which sets the rounding; 0 if nothing was solved.
    """

    def __init__(self, point: Array, outputs: Array) -> None:
        self.point, self.outputs = point, outputs
        self.alive, self.size = np.empty(0, bool), 0.0
        self.terms, self.units, self.room = np.empty((0, 0)), np.empty(0), np.empty((2, 0))


class VariableProjection(Saveable):
    """The linear parameters, and how to solve for them. There may be none.

    Attributes
    ----------
    columns, zeros, probes : ndarray
        The linear variables; the value of each that is nearest to zero; and the step from there that shows
        its term, which is long so that the data do not drown the term in rounding. Both are `without_logs`.
    noise : float
        The noise of the residuals, as a share of their length.
    base : ndarray or None
        The residuals with the linear parameters at `zeros`, while they have never differed.
    """

    def __init__(self, box: Box, columns: Array, zeros: Array, probes: Array, noise: float) -> None:
        self.columns, self.zeros, self.probes, self.noise = columns, zeros, probes, noise
        self.box = box
        ends = (limits(box)[:, columns] - zeros) / probes
        self.least, self.most = np.clip(np.sort(ends, axis=0), -MAX_PROBES, MAX_PROBES)
        self.base: Array | None = None
        self.equal_bases = 0 if len(columns) else -1

    @classmethod
    def none(cls, box: Box, noise: float = EPSILON) -> VariableProjection:
        """Return the projection that solves for nothing."""
        return cls(box, np.empty(0, int), np.empty(0), np.empty(0), noise)

    @classmethod
    def at(cls, box: Box, x: Array, columns: Array, noise: float) -> VariableProjection:
        """Return the projection whose probes suit the linear parameters' sizes at `x`."""
        zeros, probes = zeros_and_probes(box, x)
        return cls(box, columns, zeros[columns], probes[columns], noise)

    def is_outgrown(self, x: Array) -> bool:
        """Whether a weight at `x` is so far from its probe that its term is about to vanish or overflow.

        That of an exponential in calendar years can be 1e-150, or 1e150.
        """
        if not len(self.columns):
            return False
        ratios = abs(zeros_and_probes(self.box, x)[1][self.columns] / self.probes)
        return bool(((ratios > FAR) | (ratios < 1 / MAX_LIFT)).any())

    @property
    def cost(self) -> int:
        """The evaluations that one point takes."""
        return len(self.columns) + (self.equal_bases < EQUAL_BASES)

    @property
    def signal(self) -> float:
        """The length of the base, which is as a rule that of the data; 0 if it is unknown."""
        return 0.0 if self.base is None else norm(self.base)

    def distrust_base(self) -> bool:
        """Evaluate the base at every point from now on, and return whether that is a change."""
        trusted, self.equal_bases, self.base = self.equal_bases >= EQUAL_BASES, -1, None
        return trusted

    def expand(self, points: Array) -> Array:
        """Return the `cost` rows to evaluate for each of `points`."""
        if not len(self.columns):
            return points
        rows = np.repeat(points[:, None], self.cost, axis=1)
        rows[:, :, self.columns] = self._values(np.eye(self.cost, len(self.columns)))
        return rows.reshape(-1, points.shape[1])

    def _values(self, shares: Array) -> Array:
        """Return the linear parameters, in working units, at these rows of shares of their probes."""
        points = np.ones((len(shares), self.box.dimension))
        points[:, self.columns] = self.zeros + shares * self.probes
        return with_logs(self.box, points)[:, self.columns]

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Return the terms and the base from the residuals of `expand`'s rows, of one point or several."""
        count = len(self.columns)
        base = rows[..., count, :] if rows.shape[-2] > count or self.base is None else self.base
        return rows[..., :count, :] - base[..., None, :], base

    def are_equal(self, rows: Array, other: Array) -> Array:
        """Return which rows of residuals equal another, or others, but for rounding."""
        return np.linalg.norm(rows - other, axis=-1) <= RESOLVED * EPSILON * np.linalg.norm(other, axis=-1)

    def learn_base(self, rows: Array) -> None:
        """Note whether the base is the same at several points, whose rows are stacked."""
        for base in rows[:, -1] if 0 <= self.equal_bases < EQUAL_BASES else ():
            if self.equal_bases >= 0 and np.isfinite(base).all():
                if self.base is None or self.are_equal(base, self.base):
                    self.base, self.equal_bases = base.copy(), self.equal_bases + 1
                else:
                    self.distrust_base()

    def estimate(self, rows: Array) -> tuple[Array, Array]:
        """Return about the least sum of squares at several points, and the linear parameters that give it.

        It takes the normal equations, which are quick and good enough to rank the points.
        """
        terms, base = self._split(rows)
        gram = terms @ terms.transpose(0, 2, 1)
        length = np.sqrt(np.einsum("kii->ki", gram))
        alive = (length > RESOLVED * self.noise * np.linalg.norm(base, axis=-1)[..., None]) & (
            length < np.inf
        )
        length = np.where(alive, length, 1.0)
        gram = np.where(alive[:, None] & alive[..., None], gram / length[:, None] / length[..., None], 0.0)
        gram += RIDGE * np.eye(len(self.columns))
        pull = np.where(alive, -(terms @ base[..., None])[..., 0] / length, 0.0)
        free = np.linalg.solve(gram, np.nan_to_num(pull)[..., None])[..., 0]
        least, most = self.least * length, self.most * length
        weights = np.clip(free, least, most)
        for j in list(range(len(self.columns))) * SWEEPS if (weights != free).any() else ():
            change = (pull[:, j] - np.einsum("ki,ki->k", gram[:, j], weights)) / gram[:, j, j]
            weights[:, j] = np.minimum(np.maximum(weights[:, j] + change, least[:, j]), most[:, j])
        residuals = ((weights / length)[:, None] @ terms)[:, 0] + base
        squares = np.einsum("ij,ij->i", residuals, residuals)
        return np.where(squares < np.inf, squares, np.inf), self._values(weights / length)

    def solve(self, x: Array, rows: Array) -> Solution | None:
        """Solve at `x`, given the residuals of its rows; or return None if they overflow."""
        terms, base = self._split(rows)
        length, size = row_norms(terms), norm(base)
        if not length.sum() + size < np.inf:
            return None
        alive = length > RESOLVED * self.noise * size
        terms, length = terms if alive.all() else terms[alive], length[alive]
        terms /= length[:, None]
        least, most = self.least[alive] * length, self.most[alive] * length
        weights = -terms @ base
        if len(terms) > 1:
            reduced = triangle(terms, base)
            matrix, target = reduced[:, :-1], -reduced[:, -1]
            weights = np.linalg.lstsq(matrix, target, RESOLVED * self.noise)[0]
            if ((weights < least) | (weights > most)).any():
                unit = size or 1.0
                weights = (
                    unit * lsq_linear(matrix, target / unit, (least / unit, most / unit), "bvls", 1e-14).x
                )
        weights = np.minimum(np.maximum(weights, least), most)
        point, shares = x.copy(), np.zeros(len(alive))
        shares[alive] = weights / length
        point[self.columns] = self._values(shares[None])[0]
        values = abs(self.zeros + shares * self.probes) * self.box.side[self.columns]
        slopes = np.where(self.box.log[self.columns], values, 1.0)
        solution = Solution(point, base + weights @ terms)
        solution.alive, solution.size = alive, size + float(abs(weights) @ (1 + size / length))
        solution.terms, solution.units = terms, (self.probes / slopes)[alive] / length
        solution.room = np.array([least, most]) - weights
        return solution
