"""Of equally good fits, the one that the user expects.

Fits often have twins: a width of either sign, a phase beyond a full turn, an aliased frequency, two peaks
swapped. Each such change is tried, and kept if it fits as well and is plainer. Without a guess, plain means
positive, of the lowest frequency and in rising order; with one, it means like the guess.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import chance_ratio
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Search
from hcadapters.searches.fitting.levenberg_marquardt import LevenbergMarquardt

# A parameter that may move by this much just has little effect.
NO_PERIOD = 0.37
# What a phase repeats after: under a square, in radians, in degrees and in turns.
PERIODS = (math.pi, 2 * math.pi, 360.0, 1.0)
# The trials grow with the square of the number of parameters, so only this many first ones are looked at.
MAX_PARAMETERS = 30
# A parameter whose sign is turned keeps its size to this share.
SAME_SIZE = 0.01
# The step that ends a descent, as a share of each parameter's scale.
TOL = 1e-12

# The kinds of change, in the order in which they are tried.
FIND_PERIOD, FOLD_FREQUENCY, FOLD_PERIOD, SWAP, TURN, WRAP = range(6)
FOLDS = FOLD_FREQUENCY, FOLD_PERIOD


def _slopes(descent: LevenbergMarquardt) -> Array:
    """Return the length of each column of a descent's last Jacobian, or NaN where it has none."""
    slopes = np.full(len(descent.x), np.nan)
    if len(descent.effects):
        slopes[descent.columns] = descent.effects / descent.size
    return slopes


class Twins(Search):
    """Moves from a descent's end to the plainest point whose score is at most `ceiling`.

    All variables must be free.

    Parameters
    ----------
    guess : ndarray or None
        In the user's units, as are all points here but `x`.
    groups : list of ndarray
        The nonlinear parameters, term by term.
    gap : float or None
        The spacing of the data, if they lie on a grid or near one.

    Attributes
    ----------
    changes : list of tuple
        The kind and the parameters of each change that is left, the one under way first.
    trials : list of tuple
        The ways to make that change: a point, and whether to descend from it. The first that fits is taken.
    phases : dict
        The period of each parameter that has one.
    """

    def __init__(
        self,
        found: LevenbergMarquardt,
        ceiling: float,
        guess: Array | None,
        groups: list[Array],
        gap: float | None,
    ) -> None:
        context, x = found.context, found.x
        super().__init__(context, x, found.score)
        self.ceiling, self.guess, self.projection, self.gap = ceiling, guess, found.projection, gap
        self.slopes = _slopes(found)
        self.point = context.box.to_user(x[None])[0]
        self.centre = np.zeros(len(x)) if guess is None else guess
        groups = [group for group in groups if len(group) and group[-1] < MAX_PARAMETERS]
        self.nonlinear = nonlinear = [int(j) for group in groups for j in group]
        others = [j for j in range(min(len(x), MAX_PARAMETERS)) if j not in nonlinear]
        if guess is not None and len(groups) == 1:
            groups = list(groups[0][:, None])
        self.changes: list[tuple] = [(kind, j) for kind in (FIND_PERIOD, *FOLDS) for j in nonlinear]
        self.changes += [(SWAP, a, b) for a, b in itertools.combinations(groups, 2) if len(a) == len(b)]
        self.changes += [(TURN, j) for j in nonlinear + others] + [(WRAP, j) for j in nonlinear]
        self.phases: dict[int, float] = {}
        self.trials: list[tuple[Array, bool]] = []
        self.descent: LevenbergMarquardt | None = None
        self._begin_change()

    def _begin_change(self) -> None:
        space = self.context.box.space
        while self.changes:
            self.trials = [
                (point, descends)
                for point, descends in self._trials(*self.changes[0])
                if (space.lower <= point).all() and (point <= space.upper).all() and np.isfinite(point).all()
            ]
            if self.trials:
                return
            self.changes.pop(0)
        self.done = True

    def propose(self) -> Proposal:
        box, (point, descends) = self.context.box, self.trials[0]
        x = box.clip(box.to_working(point))
        if descends and self.descent is None:
            self.descent = LevenbergMarquardt(self.context, x, self.projection, TOL)
            self.descent.rival = 2 * self._most()
        return self.descent.propose() if self.descent else Proposal(x[None])

    def update(self, evaluations: Evaluations) -> None:
        x, score, slopes = evaluations.points[0], float(evaluations.scores[0]), self.slopes
        if descent := self.descent:
            descent.update(evaluations)
            if not descent.done:
                return
            x, score, slopes, self.descent = descent.x, descent.score, _slopes(descent), None
        trial = self.trials.pop(0)[0]
        if (score <= self._most() and self._take(trial, x, score, slopes)) or not self.trials:
            self.changes.pop(0)
            self._begin_change()

    def _most(self) -> float:
        """Return a twin's score. Near a grid, an alias differs a little, and may fit better by chance."""
        is_fold = self.changes[0][0] in FOLDS
        return self.ceiling * (chance_ratio(self.context.residual_count, len(self.x), 1) if is_fold else 1.0)

    def _take(self, trial: Array, x: Array, score: float, slopes: Array) -> bool:
        """Learn from a trial that has ended at an equally good `x`, and say whether the change is made."""
        (kind, j, *_), point = self.changes[0], self.context.box.to_user(x[None])[0]
        if kind == FIND_PERIOD:
            step = min((NO_PERIOD, *PERIODS), key=lambda each: abs(self.point[j] + each - trial[j]))
            self.phases |= {} if step == NO_PERIOD else {j: step}
            return True
        if kind in FOLDS and not self._is_folded(kind, j, point[j], slopes[j]):
            return False
        if kind == TURN and not (self._signs(point) < self._signs(self.point) and self._is_near(point, j)):
            return False
        self.x, self.point, self.score, self.ceiling = x, point, score, max(self.ceiling, score * (1 + 1e-9))
        self.slopes = slopes
        return True

    def _is_near(self, point: Array, j: int) -> bool:
        """Whether a parameter has kept its size: a descent may have gone on to an alias."""
        return j in self.phases or math.isclose(abs(point[j]), abs(self.point[j]), rel_tol=SAME_SIZE)

    def _is_folded(self, kind: int, j: int, value: float, slope: float) -> bool:
        """Whether a descent has ended at a plainer alias of the kind that it was sent to.

        Aliases lie so densely that a wrong reading finds one too. But a frequency's effect is the same at
        each, and a period's falls with its square.
        """
        before, centre, change = self.point[j], self.centre[j], slope / self.slopes[j]
        is_frequency = abs(np.log(change)) < abs(np.log(change * (value / before) ** 2))
        if kind == FOLD_FREQUENCY:
            return bool(is_frequency and abs(value - centre) < abs(before - centre))
        rate = 1 / centre if centre else 0.0
        return bool(not is_frequency and abs(1 / value - rate) < abs(1 / before - rate))

    def _trials(self, kind: int, j: int | Array, other: Array | None = None) -> Iterator[tuple[Array, bool]]:
        if isinstance(j, np.ndarray):
            assert other is not None
            yield from ((point, True) for point in self._swaps(j, other))
        elif kind in FOLDS:
            yield from ((point, True) for point in self._folds(kind, j))
        elif kind == FIND_PERIOD:
            yield from ((self._with(j, self.point[j] + step), False) for step in (NO_PERIOD, *PERIODS))
        elif kind == TURN and self._is_wrong(self.point)[j]:
            before = self._signs(self.point)
            yield from ((point, False) for point in self._turns(j) if self._signs(point) < before)
            if j in self.nonlinear:
                yield self._with(j, -self.point[j]), True
        elif (
            kind == WRAP and j in self.phases and (value := self._wrapped(j, self.phases[j])) != self.point[j]
        ):
            yield self._with(j, value), False

    def _with(self, j: int, value: float, x: Array | None = None) -> Array:
        point = (self.point if x is None else x).copy()
        point[j] = value
        return point

    def _wrapped(self, j: int, period: float) -> float:
        return float(self.point[j] - period * np.rint((self.point[j] - self.centre[j]) / period))

    def _aliases(self, kind: int, j: int) -> list[float]:
        """Read a parameter as a frequency and an angular one, or as a period, and fold it below Nyquist's."""
        value, centre, gap = self.point[j], self.centre[j], self.gap
        if gap is None or not value:
            return []
        folded = [self._wrapped(j, 1 / gap), self._wrapped(j, 2 * math.pi / gap)]
        if kind == FOLD_PERIOD:
            folded = [1 / (1 / value - np.rint((1 / value - (1 / centre if centre else 0.0)) * gap) / gap)]
        return [each for each in folded if not math.isclose(each, value)]

    def _folds(self, kind: int, j: int) -> Iterator[Array]:
        """Yield each alias, then each with a quarter turn of a phase: a term out of phase gets no weight."""
        points = [self._with(j, value) for value in self._aliases(kind, j)]
        yield from points
        for k, period in self.phases.items():
            if abs(k - j) == 1:
                yield from (self._with(k, point[k] + period / 4, point) for point in points)

    def _is_wrong(self, x: Array) -> Array:
        return x * np.where(self.centre < 0, -1, 1) < 0

    def _signs(self, x: Array) -> tuple[int, int, list[bool]]:
        """Rank a point by its wrong signs.

        Those of phases count last. On a grid a frequency may pass for a phase, but is listed before its own.
        """
        wrong = self._is_wrong(x)
        periodic = [bool(wrong[j]) for j in self.phases]
        nonlinear = int(wrong[self.nonlinear].sum())
        return nonlinear - sum(periodic), int(wrong.sum()) - nonlinear, periodic

    def _turns(self, j: int) -> Iterator[Array]:
        """Yield points with the sign of `j` turned: alone, with half a turn of a phase, with another sign."""
        turned = self._with(j, -self.point[j])
        yield turned
        for k, period in self.phases.items():
            if k != j:
                yield self._with(k, turned[k] + period / 2, turned)
                yield self._with(k, period / 2 - turned[k], turned)
        for k in range(min(len(turned), MAX_PARAMETERS)):
            if k != j:
                yield self._with(k, -turned[k], turned)

    def _disorder(self, x: Array, one: Array, other: Array) -> float:
        if self.guess is None:
            return float(abs(x[one[0]]) - abs(x[other[0]]))
        both = np.append(one, other)
        return float(np.nansum(abs(abs(x) - abs(self.guess))[both] / abs(self.guess[both])))

    def _swaps(self, one: Array, other: Array) -> Iterator[Array]:
        """Yield the point with two like terms swapped, if that is more in rising order, or in the guess's."""
        moved = np.array([one, other])
        weights = moved[:, :1] - 1  # as a rule, a term's weight is listed just before it
        if weights.min() >= 0 and not np.isin(weights, self.nonlinear).any():
            moved = np.hstack([weights, moved])
        point = self.point.copy()
        point[moved] = self.point[moved[::-1]]
        if self._disorder(point, one, other) < self._disorder(self.point, one, other):
            yield point
