"""The finite box that methods search, and the map between it and the user's variables."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.core.space import Space

EPSILON = float(np.finfo(float).eps)
# A variable this many sides from zero is measured from its lower bound, or division would lose its digits.
FAR_FROM_ZERO = 1e3
# An open side moves out once the best point has gone this share of the way to it from x0.
NEAR_OPEN_SIDE = 0.9
WIDENING = 10.0
# A descent that ends this near a wall, in sides, was stopped by it.
AT_WALL = 1e-9
# Open sides stop here, where squares are still finite.
MAX_GROWTH = 1e150
# No descent meets a side that has grown by this much.
OUT_OF_REACH = 1e100
# A bound is *far* if it lies this many times max(1, |x0|) away, as those that stand for "no bound" do.
FAR_BOUND = 1e5
# An x0 below this share of its side gives the size of its variable.
SMALL_START = 1e-3
# A range spans many decades if its ends differ by this ratio, or it is this wide and holds zero.
WIDE_RATIO = 1e4
ALL = slice(None)


class Box(Saveable):
    """The free variables, each divided by its side, so that every side is 1.

    Nothing is subtracted, so zero stays at zero and keeps its digits. Log variables are logarithms, and
    an integer owns the half unit on each side of it.

    An open side lies `growth` times max(1, |x0|) from x0, the `anchor`. So does a far bound, times its
    variable's `radius`, where that is finite. Such sides move out as the best point nears them.

    Many objectives have no value on a bound, such as a logarithm at 0. So points stay a rounding error inside
    each bound, until the best point presses against it.

    Attributes
    ----------
    lower, upper : ndarray
        The box in working units.
    discrete, categorical : ndarray of bool
        Which free variables are rounded, and which of those have no order.
    continuous, categories : ndarray of int
        The indices of the variables that are not rounded, and of those without order.
    levels : ndarray
        How many values a discrete variable has; infinity for the others.
    count : float
        How many points the box holds.
    grain : ndarray
        The least step that changes a variable, apart from the rounding of the working number itself.
    unit : ndarray
        The side before any widening. Tolerances are relative to it; `finest` is the least.
    typical : ndarray
        The size that a variable is taken to have: its `unit`, or its x0 if that is far smaller.
    least, most : ndarray
        The box in the user's units.
    floor, ceiling : ndarray
        How far any point may go, in all the user's variables.
    """

    def __init__(
        self, space: Space, anchor: Array | None, growth: float = 1.0, radius: Array | None = None
    ) -> None:
        self.space, self.anchor, self.growth, self.radius = space, anchor, growth, radius
        self.free = free = np.flatnonzero(space.lower < space.upper)
        self.dimension = len(free)
        self.discrete, self.categorical = space.integer[free], space.categorical[free]
        self.continuous, self.categories = np.flatnonzero(~self.discrete), np.flatnonzero(self.categorical)
        self.log = space.log[free]
        self.sign = np.where(self.log & (space.upper[free] < 0), -1.0, 1.0)  # of a log variable's values
        self.origin = np.clip(0.0, space.lower, space.upper)[free] if anchor is None else anchor[free]
        with np.errstate(all="ignore"):
            self.least, self.most = self._limits(growth)
            self.open_below, self.open_above = self.least > space.lower[free], self.most < space.upper[free]
            self.is_open = bool((self.open_below | self.open_above).any())
            low, high = self._ends(self.least, self.most)
            # A side past the largest float is applied as two factors.
            self.factor = np.where(np.isinf(high - low), 2.0, 1.0)
            self.side = np.maximum(high / self.factor - low / self.factor, 2 * np.spacing(abs(low) / 2))
            self.offset = np.where(np.minimum(abs(low), abs(high)) / FAR_FROM_ZERO > self.side, low, 0.0)
            self.lower, self.upper = self._scale(low), self._scale(high)
            # Round outward, so that the walls map onto the user's bounds exactly.
            self.lower -= np.spacing(abs(self.lower)) * (self._unscale(self.lower) > low)
            self.upper += np.spacing(abs(self.upper)) * (self._unscale(self.upper) < high)
            self.levels = np.where(self.discrete, self.most - self.least + 1, np.inf)
            self.count = float(self.levels.prod()) if self.growth < MAX_GROWTH else np.inf
            whole_step = np.where(self.log, np.log1p(1 / np.maximum(abs(self.least), abs(self.most))), 1.0)
            self.grain = (
                np.where(self.discrete, whole_step, EPSILON * (abs(self.offset) + self.log)) / self.side
            )
            first_low, first_high = self._ends(*self._limits(1.0))
            self.unit = np.fmin((first_high - first_low) / self.side, 1.0)
            start = abs(self._scale(self.origin))
            self.has_size = ~(self.discrete | self.log | (self.offset != 0))  # zero in working units is zero
            is_small = (
                self.has_size & (start > 1e-100) & (start < SMALL_START * self.unit) & (anchor is not None)
            )
            self.typical = np.where(is_small, start, self.unit)
            is_zero = self.has_size & (self.origin == 0)
            if is_small.any() and (is_small | is_zero)[self.has_size].all():  # zeros are in the others' units
                size = abs(self.origin[is_small]).max() / self.side / self.factor
                self.typical = np.where(is_zero, np.clip(size, 1e-100, self.unit), self.typical)
            self.floor, self.ceiling = self._inset_bounds()
        is_inset = (self.floor > space.lower) & (self.ceiling < space.upper)
        self.insets = np.where(is_inset, self.floor, -np.inf), np.where(is_inset, self.ceiling, np.inf)
        self._clip_to_walls()
        self.finest = float(self.unit.min(initial=1.0))
        special = self.discrete | self.log | (self.offset != 0) | (self.factor != 1)
        self.is_plain = self.dimension == space.dimension and not special.any()

    def _reach(self) -> Array:
        """Return how far from the origin each side that can move lies, before any growth."""
        reach = np.maximum(1.0, abs(self.origin))
        return reach if self.radius is None else reach * np.where(self.radius < np.inf, self.radius, 1.0)

    def _limits(self, growth: float) -> tuple[Array, Array]:
        least, most = self.space.lower[self.free], self.space.upper[self.free]
        is_narrowed = False if self.radius is None else self.radius < np.inf
        reach, largest = growth * self._reach(), np.finfo(float).max
        low, high = np.maximum(self.origin - reach, -largest), np.minimum(self.origin + reach, largest)
        low, high = np.where(self.discrete, np.floor(low), low), np.where(self.discrete, np.ceil(high), high)
        least = np.where(np.isinf(least) | is_narrowed, np.maximum(low, least), least)
        return least, np.where(np.isinf(most) | is_narrowed, np.minimum(high, most), most)

    def _inset_bounds(self) -> tuple[Array, Array]:
        space = self.space
        lower, upper = (
            np.maximum(space.lower, -np.finfo(float).max),
            np.minimum(space.upper, np.finfo(float).max),
        )
        width = np.where(space.log, 0.0, np.minimum(upper - lower, 1.0))
        below, above = (2 * EPSILON * np.maximum(abs(end), width) for end in (lower, upper))
        has_room = ~space.integer & (8 * (below + above) < upper - lower)
        return np.where(has_room, lower + below, lower), np.where(has_room, upper - above, upper)

    def _clip_to_walls(self) -> None:
        self.walls = (
            np.maximum(self.least, self.floor[self.free]),
            np.minimum(self.most, self.ceiling[self.free]),
        )

    def presses_on_bounds(self, point: Array) -> bool:
        """Whether a user's point lies on a bound of a continuous variable, or a rounding error from it."""
        return bool(np.count_nonzero(point <= self.insets[0]) or np.count_nonzero(point >= self.insets[1]))

    def is_at_open_side(self, x: Array) -> bool:
        """Whether a working point lies against a wall that is no bound of the user's."""
        margin = AT_WALL * ~self.discrete
        return bool(
            ((x - self.lower < margin) & self.open_below | (self.upper - x < margin) & self.open_above).any()
        )

    def touch_bounds(self, point: Array) -> None:
        """Let points lie on the bounds that a user's point presses on."""
        below, above = point <= self.floor, point >= self.ceiling
        self.floor = np.where(below & (self.space.lower > -np.inf), self.space.lower, self.floor)
        self.ceiling = np.where(above & (self.space.upper < np.inf), self.space.upper, self.ceiling)
        self._clip_to_walls()

    def _ends(self, least: Array, most: Array) -> tuple[Array, Array]:
        return self._warp(least - self.discrete / 2), self._warp(most + self.discrete / 2)

    def _warp(self, values: Array) -> Array:
        warped = np.log(abs(values), out=values.copy(), where=self.log)
        warped *= self.sign
        return warped

    def _scale(self, warped: Array) -> Array:
        return (warped - self.offset) / self.side / self.factor

    def _unscale(self, points: Array) -> Array:
        return points * self.factor * self.side + self.offset

    def to_working(self, points: Array) -> Array:
        """Map valid points of the user's space to working units."""
        return self._scale(self._warp(points.take(self.free, axis=-1)))

    def to_user(self, points: Array) -> Array:
        """Map working rows to new, valid rows of the user's space, even if they hold NaN."""
        if self.is_plain:
            values = points * self.side
        else:
            values = self._unscale(points)
            np.exp(values * self.sign, out=values, where=self.log)
            values *= self.sign
            np.rint(values, out=values, where=self.discrete)
            values += 0.0  # -0.0 and 0.0 are one integer
        np.fmin(np.fmax(values, self.walls[0], out=values), self.walls[1], out=values)
        if self.dimension == self.space.dimension:
            return values
        whole = np.tile(self.space.lower, (len(points), 1))
        whole[:, self.free] = values
        return whole

    def gradient(self, point: Array, gradient: Array) -> Array:
        """Map the gradient at a user's point, or the rows of a Jacobian, to working units."""
        return gradient[..., self.free] * self.user_side(point)[self.free]

    def user_side(self, point: Array) -> Array:
        """Return what one working unit is at a user's point, in each of the user's variables."""
        sides = np.ones(len(point))
        sides[self.free] = np.where(self.log, abs(point[self.free]), 1.0) * self.side
        sides[self.free] = np.minimum(sides[self.free] * self.factor, np.finfo(float).max)
        return sides

    def scale(self, x: Array) -> Array:
        """Return the size of each variable at a working point, for steps and tolerances to follow."""
        return np.maximum(self.typical, self.magnitudes(x))

    def magnitudes(self, x: Array) -> Array:
        """Return how far each variable of a working point is from zero, where that means anything."""
        return np.minimum(abs(x), 1.0) * self.has_size

    def user_scale(self, point: Array) -> Array:
        """Return `scale` at a user's point, in the user's variables."""
        scales = self.user_side(point)
        scales[self.free] *= self.scale(self.to_working(point))
        return scales

    def snap(self, points: Array) -> Array:
        """Move the discrete variables of working rows onto the values that would be evaluated."""
        if len(self.continuous) == self.dimension:
            return points
        return np.where(self.discrete, self.to_working(self.to_user(points)), points)

    def clip(self, points: Array) -> Array:
        """Clip working points to the box, in place."""
        return np.fmin(np.fmax(points, self.lower, out=points), self.upper, out=points)

    def reflect(self, points: Array) -> Array:
        """Mirror working points at the walls, as often as it takes. Points inside keep every digit."""
        outside = np.flatnonzero((points < self.lower) | (points > self.upper))
        if not len(outside):
            return points
        mirrored, lower = points.copy(), self.lower[outside % self.dimension]
        halves = (mirrored.take(outside) - lower) / 2
        mirrored.put(outside, lower + 2 * abs(halves - np.rint(halves)))
        return mirrored

    def bounce(self, points: Array, parents: Array, columns: Array | slice = ALL) -> Array:
        """Move what left the box to halfway between its parent and the wall."""
        clipped = np.minimum(np.maximum(points, self.lower[columns]), self.upper[columns])
        return np.where(clipped == points, points, (clipped + parents) / 2)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw uniform working rows."""
        points = rng.random((count, self.dimension))
        points += self.lower
        return points

    def redraw(self, points: Array, source: Array, chance: float, rng: np.random.Generator) -> None:
        """Give rows the categories of `source`, each redrawn with the given chance."""
        columns = self.categories
        if len(columns):
            kept, fresh = rng.random((2, len(points), len(columns)))
            points[:, columns] = np.where(kept < chance, self.lower[columns] + fresh, source[..., columns])

    def spanning_decades(self) -> Array:
        """Return the variables that reach nearly down to zero from one side, or far out on both."""
        nearest = np.maximum(self.lower, -self.upper)
        is_wide = np.where(nearest >= 0, nearest < 1 / WIDE_RATIO, self.side * self.unit > WIDE_RATIO)
        return np.flatnonzero(self.has_size & is_wide)

    def far_variables(self) -> Array:
        """Return which free variables have a far bound."""
        ends = np.array([self.space.lower[self.free], self.space.upper[self.free]])
        distances = np.where(np.isfinite(ends), abs(ends / 2 - self.origin / 2), 0.0).max(axis=0)
        return (distances / np.maximum(1.0, abs(self.origin)) > FAR_BOUND / 2) & ~(
            self.log | self.categorical
        )

    def resized(self, growth: float, radius: Array | None) -> Box:
        """Return a box with other sides, in which points may lie on the same bounds."""
        box = Box(self.space, self.anchor, growth, radius)
        box.floor, box.ceiling = self.floor, self.ceiling
        box._clip_to_walls()
        return box

    def part(self, columns: Array) -> Box:
        """Return the box of a space that has only these free variables, in the same working units."""
        space, kept = self.space, self.free[columns]
        fields = space.lower, space.upper, space.log, space.integer, space.categorical
        anchor = None if self.anchor is None else self.anchor[kept]
        radius = None if self.radius is None else self.radius[columns]
        box = Box(Space(*(each[kept] for each in fields)), anchor, self.growth, radius)
        box.typical = self.typical[columns]
        return box

    def widened(self, factor: float = WIDENING) -> Box:
        """Return a box whose open sides lie further out. They move together, and keep their proportions."""
        return self.resized(min(self.growth * factor, MAX_GROWTH), self.radius)

    def widest(self) -> Box:
        """Return a box whose open sides and far bounds lie as far out as any search will go."""
        return self.resized(max(self.growth, OUT_OF_REACH), np.where(self.far_variables(), 1.0, np.inf))

    def widened_for(self, point: Array) -> Box:
        """Return a box whose open sides are clear of a user's point: this one, if they are."""
        if not self.is_open:
            return self
        away = (point[self.free] - self.origin) / self._reach()
        needed = max((away * self.open_above).max(), (-away * self.open_below).max()) / NEAR_OPEN_SIDE
        growth = self.growth
        while growth < min(needed, MAX_GROWTH):
            growth *= WIDENING
        return self.resized(growth, self.radius) if growth > self.growth else self
