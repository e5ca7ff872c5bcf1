"""Where to start a descent when the magnitudes of the parameters are unknown.

A uniform draw from a box is nearly always of the size of the box, and a parameter seldom is. So each value
comes from one of several sources: the box, its decades, the user's guess, numbers near 1, a known minimum,
and, for a curve, its own units. Each parameter learns which sources give it values that fit.

People list a model's parameters term by term. So the nonlinear ones between two linear ones, a *group*, are
often drawn anew together, and may borrow the values of another group of their length.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.basins import Minimum
from hcadapters.searches.fitting import units as curve
from hcadapters.searches.fitting.units import Units

# Each source with its weight. The outcome is not sensitive to a factor of two in any of them.
WEIGHTS = {
    "uniform": 1.0,
    "decades": 2.0,  # log-uniform, down from a bound toward zero
    "near one": 1.0,
    "any size": 1.0,
    "near guess": 1.0,
    "size of guess": 2.0,
    "size of minimum": 0.5,
    "near minimum": 0.7,
    "borrowed": 1.5,  # the value that a like parameter has at the minimum
    "next integer": 4.0,
    **curve.WEIGHTS,
}
SOURCES = {name: index for index, name in enumerate(WEIGHTS)}
_PRIOR = np.array(list(WEIGHTS.values()))
# The two sources that know nothing count for this much less between two bounds.
BOUNDED = 0.1
# Beside a guess, they count for this much less.
GUESSED = 0.3
# Bounds up to this many decades apart tell a parameter's size.
TELLING_DECADES = 4
# From this many on, they stand for no bounds,
VAGUE_DECADES = 16
# and the sources that draw from them keep this share of their weight.
VAGUE_WEIGHT = 0.05
# The share of values whose sign is turned. Most parameters are written so as to be positive.
NEGATIVE = 0.15
# Draws reach one to three decades below a bound, and this share of them nine.
DEEP = 0.15
# A source's record sets this share of its weight.
LEARNT = 0.6
# That record starts from this many wins, in as many expected.
PRIOR_WINS = 3.0
# The best one in this many draws count as wins.
WINNERS = 5
# The share of a group's draws that are a place and a width: the two are of no use but together.
PEAKS = 0.35
# A borrowed value is off by this share of its scale, so that two terms can split a peak between them.
SPLIT = 0.3


class Starts(Saveable):
    """Draws values for the variables. `guess` is in the user's units.

    Attributes
    ----------
    searched, groups : ndarray, list of ndarray
        The variables that are not solved for, and those split wherever a linear one lies between.
    vagueness : ndarray
        From 0 where the bounds tell a variable's size to 1 where they say nothing of it.
    roles : ndarray
        Equal for variables at the same position in groups of the same length; -1 for linear ones.
    wins, expected : ndarray
        By source and variable, how many draws were among the best, and how many would be by chance.
    """

    def __init__(self, context: Context, guess: Array | None, units: Units | None = None) -> None:
        box = context.box
        self.context, self.units = context, units
        self.guess = None if guess is None else guess[box.free]
        self.lower, self.upper = box.space.lower[box.free], box.space.upper[box.free]
        self.closed = np.isfinite(self.lower) & np.isfinite(self.upper)
        with np.errstate(all="ignore"):
            decades = np.log10(self.upper - self.lower) * ~box.log
            self.vagueness = np.clip(
                (np.nan_to_num(decades, nan=0.0) - TELLING_DECADES) / (VAGUE_DECADES - TELLING_DECADES), 0, 1
            )
        self.wins = np.zeros((len(WEIGHTS), box.dimension))
        self.expected = np.zeros_like(self.wins)
        self.arrange(np.empty(0, int))

    def arrange(self, linear: Array) -> None:
        """Learn which variables are linear."""
        dimension = self.context.box.dimension
        self.searched = np.setdiff1d(np.arange(dimension), linear)
        self.groups = np.split(self.searched, np.flatnonzero(np.diff(self.searched) > 1) + 1)
        self.roles = np.full(dimension, -1)
        for group in self.groups:
            self.roles[group] = len(group) * dimension + np.arange(len(group))

    def choose(self, weak: Array, rng: np.random.Generator) -> Array:
        """Return a few variables to draw anew: a group, neighbours or any, and often the `weak`."""
        weak = weak[self.roles[weak] >= 0]
        if rng.random() < (len(weak) / len(self.searched)) * (len(self.groups) == 1):
            return weak  # on a plateau, only a change of many at once brings them back into play
        columns = weak if len(weak) and rng.random() < 0.5 else self.searched
        if len(self.groups) > 1 and rng.random() < 0.5:
            chosen = columns[rng.integers(len(columns))]
            return next(group for group in self.groups if chosen in group)
        if columns is weak and rng.random() < 0.5:
            return weak
        size = min(len(columns), (1, 2, 2, 3, max(1, len(columns) // 2))[rng.integers(5)])
        if rng.random() < 0.7:
            return columns[rng.integers(len(columns) - size + 1) :][:size]
        return np.sort(rng.choice(columns, size, replace=False))

    def swap(self, x: Array, rng: np.random.Generator) -> Array:
        """Return one row in which two groups, or else two variables, have changed places.

        Two terms that are alike but for their bounds may each have found the other's part of the data.
        """
        box, one = self.context.box, self.groups[rng.integers(len(self.groups))]
        if alike := [group for group in self.groups if len(group) == len(one) and group[0] != one[0]]:
            other = alike[rng.integers(len(alike))]
        else:
            one, other = rng.choice(self.searched, (2, 1), replace=False)
        point = box.to_user(x[None])
        point[0, box.free[np.append(one, other)]] = point[0, box.free[np.append(other, one)]]
        return self._working(point)

    def aliases(self, x: Array) -> list[Array]:
        """Return copies of `x` in which a frequency has moved to another of the data's highest peaks."""
        box, rows = self.context.box, []
        point, columns = box.to_user(x[None]), box.free[self.searched]
        for axis in self.units.axes if self.units else ():
            for index, value in axis.rivals(point[0, columns]):
                moved = point.copy()
                moved[0, columns[index]] = value
                if (box.space.lower <= moved).all() and (moved <= box.space.upper).all():
                    rows.append(self._working(moved)[0])
        return rows

    def _working(self, points: Array) -> Array:
        box = self.context.box
        return box.snap(box.clip(box.to_working(box.space.nearest(points))))

    def draw(
        self, x: Array, near: Minimum | None, columns: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return `count` copies of `x` with new values in `columns`, and the source of each value."""
        box, shape = self.context.box, (count, len(columns))
        lower, upper = self.lower[columns], self.upper[columns]
        turn = np.where(rng.random(shape) < NEGATIVE, -1.0, 1.0)
        sign = np.where(upper <= 0, -1.0, np.where(lower >= 0, 1.0, turn))
        offers = self._from_bounds(columns, sign, rng) | self._from_guess(columns, turn, rng)
        offers |= self._from_minimum(near, columns, turn, rng) if near else {}
        offers |= self.units.sources(sign, rng) if self.units else {}
        values = np.full((len(WEIGHTS), *shape), np.nan)
        for name, offer in offers.items():
            values[SOURCES[name]] = offer
        valid = (lower <= values) & (values <= upper) & np.isfinite(values)
        weights = self._weights(columns)
        odds = (valid * weights[:, None]).cumsum(axis=0)
        sources = (odds > odds[-1] * rng.random(shape)).argmax(axis=0)
        if "misfit" in offers:
            self._pair(columns, sources, valid, weights, rng)
        points = np.repeat(box.to_user(x[None]), count, axis=0)
        points[:, box.free[columns]] = np.take_along_axis(values, sources[None], axis=0)[0]
        return self._working(points), sources

    def _weights(self, columns: Array) -> Array:
        box = self.context.box
        merit = (self.wins[:, columns] + PRIOR_WINS) / (self.expected[:, columns] + PRIOR_WINS)
        weights = _PRIOR[:, None] * (1 - LEARNT + LEARNT * merit)
        vagueness = self.vagueness[columns]
        weights[[SOURCES["uniform"], SOURCES["decades"]]] *= VAGUE_WEIGHT ** (
            vagueness * self.closed[columns]
        )
        blind = BOUNDED ** (1 - vagueness) * (1.0 if self.guess is None else GUESSED)
        weights[[SOURCES["near one"], SOURCES["any size"]]] *= blind
        if self.units and any(axis.oscillates for axis in self.units.axes):
            weights[[SOURCES[name] for name in curve.FREQUENCY_SOURCES]] *= curve.OSCILLATION_FACTOR
        weights[SOURCES["decades"]] *= ~box.log[columns]
        weights[SOURCES["next integer"]] *= box.discrete[columns]
        weights[SOURCES["uniform"] + 1 :] *= ~box.categorical[columns]
        return weights

    def _from_bounds(self, columns: Array, sign: Array, rng: np.random.Generator) -> dict[str, Array]:
        box, lower, upper = self.context.box, self.lower[columns], self.upper[columns]
        (u, v, w), z = rng.random((3, *sign.shape)), rng.standard_normal(sign.shape)
        uniform = np.zeros((len(sign), box.dimension))
        uniform[:, columns] = box.lower[columns] + u
        wall = np.where((lower >= 0) | ((upper > 0) & (w < 0.5)), upper, lower)
        # Beside a single bound, magnitudes count from that bound.
        foot = np.where(self.closed[columns], 0.0, np.clip(0.0, lower, upper))
        return {
            "uniform": np.where(self.closed[columns], box.to_user(uniform)[:, box.free[columns]], np.nan),
            "decades": wall * 10 ** (-u * np.where(v < DEEP, 9, 1 + 2 * v)),
            "near one": foot + sign * 10 ** (z / 2),
            "any size": foot + sign * 10 ** (5 * z),
        }

    def _from_guess(self, columns: Array, turn: Array, rng: np.random.Generator) -> dict[str, Array]:
        if self.guess is None:
            return {}
        guess, u, z = self.guess[columns], rng.random(turn.shape), rng.standard_normal(turn.shape)
        size = np.where(guess == 0, 1.0, guess)
        return {
            "near guess": guess + size * z * 10 ** (-3 * u),
            "size of guess": size * turn * 10 ** (z * np.where(u < 0.7, 0.5, 2.0)),
        }

    def _from_minimum(
        self, near: Minimum, columns: Array, turn: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        box, (u, v), z = self.context.box, rng.random((2, *turn.shape)), rng.standard_normal(turn.shape)
        ends = box.to_user(near.x + np.outer([0, 1, -1], near.scale))[:, box.free]
        at, scale = ends[0], abs(ends - ends[0]).max(axis=0)
        # A value is borrowed from a variable in the same role if there is one, and else from any.
        odds = (self.roles[columns, None] == self.roles) + (self.roles >= 0) / 50
        odds[np.arange(len(columns)), columns] = 1e-9
        lenders = np.column_stack(
            [np.searchsorted(row, v[:, i] * row[-1]) for i, row in enumerate(odds.cumsum(1))]
        )
        return {
            "size of minimum": at[columns] * turn * 10 ** (z / 2),
            "near minimum": at[columns] + SPLIT * scale[columns] * z * 10**u,
            "borrowed": at[lenders] + SPLIT * scale[lenders] * z,
            "next integer": at[columns] + np.sign(z) * np.ceil(abs(z)),
        }

    def _pair(
        self, columns: Array, sources: Array, valid: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        """In some rows, give one variable of each group a place, and another, often the next, a width."""
        for group in self.groups:
            slots = np.flatnonzero((group[:1] <= columns) & (columns <= group[-1:]))
            if len(slots) < 2:
                continue
            rows = np.flatnonzero(rng.random(len(sources)) < PEAKS)
            u = rng.random((4, len(rows)))
            odds = (weights[SOURCES["misfit"], slots] * np.where(slots == slots[-1], 0.4, 1.0)).cumsum()
            first = np.searchsorted(odds, u[0] * odds[-1])
            second = (first + 1 + (u[1] ** 3 * (len(slots) - 1)).astype(int)) % len(slots)
            place = np.where(u[2] < 0.7, SOURCES["misfit"], SOURCES["place"])
            width = np.where(u[3] < 0.8, SOURCES["length"], SOURCES["rate"])
            for slot, source in ((slots[first], place), (slots[second], width)):
                sources[rows, slot] = np.where(valid[source, rows, slot], source, sources[rows, slot])

    def reward(self, columns: Array, sources: Array, squares: Array) -> None:
        """Credit the sources of the best among some draws."""
        if len(squares) >= WINNERS:
            wins = squares < np.sort(squares)[len(squares) // WINNERS] * (1 - 1e-6)
            np.add.at(self.wins, (sources[wins], columns), 1.0)
            np.add.at(self.expected, (sources, columns), wins.mean())
