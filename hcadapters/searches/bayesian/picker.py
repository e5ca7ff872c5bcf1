"""Chooses the next points by expected improvement (Jones, Schonlau and Welch, 1998), in one of four ways.

- *Wide*: the best of mutations of the best points, by a Gaussian process on all rows.
- *Local*: the best of small steps, by a second process on the best point's neighbours alone. Like TuRBO's
  trust region (Eriksson and others, 2019) it lets the search converge.
- *Branch*: the best point of another branch of a conditional space, judged against that branch's own best.
  A branch is drawn by how far it lags and how little it has been tried, so an early leader cannot lock in.
- *Category*: the best point with one category changed. A small effect shows only once the other variables
  are nearly right, when the wide process has long stopped expecting one.

A pick keeps a gap from every earlier point. The gap closes only as far as the local process predicts values
that it has not seen, so an objective with steps or noise never gets a near-duplicate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import MAX_FEASIBLE
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.bayesian import candidates
from hcadapters.searches.bayesian.beliefs import Beliefs, crowding
from hcadapters.searches.bayesian.forecast import Forecast, LocalForecast, Rows, WideForecast
from hcadapters.searches.bayesian.guides import Guides
from hcadapters.searches.bayesian.observations import Observations
from hcadapters.searches.bayesian.targets import MIDDLE_WARP, warped

# With fewer values than this a model says nothing, and points are uniform.
LEAST_VALUES = 3
# Candidates in each round. The second varies the finalists, which are the best of the first.
FIRST_ROUND, SECOND_ROUND, FINALISTS = 150, 80, 6
# In a space of up to so many points, counting so many to a continuous variable, one round finds the best.
SMALL_SPACE, RESOLUTION = 1e6, 100
# A wide pick mutates so many of the best rows.
PARENTS = 5
# So many of its first candidates are uniform, so that no part of the box is out of reach.
UNIFORM_ROWS = 24
# Guides add so many of each kind: around a start; the sources' favourites, their crosses and mutations.
GUIDED_ROWS = 60
# The longest steps of each round, in sides.
FIRST_SIZE, SECOND_SIZE = 0.5, 0.3
# A wide pick's factor on the standard deviations: a fitted process is too sure of itself far from its rows.
WIDE_EXPLORATION = 1.1
# It falls with this power of the crowding, as among many variables nearly all is uncertain.
CROWDING_POWER = 0.3
# Once the leader has stalled, some picks add up to this many times the factor, and so look for another basin.
STALLED_EXPLORATION = 4.0
# Optima often lie on bounds, so fresh values come from a range this much wider than the box, and are clipped.
RANGE_FACTOR = 1.2
# It grows to this in the picks that explore most.
MAX_RANGE_FACTOR = 2.4
# The share of local picks, while the best value falls.
LOCAL_SHARE = 0.33
# They need neighbours to fit, so they wait for so many values, and one more a variable up to a limit.
LOCAL_AFTER, LOCAL_AFTER_MORE = 8, 10
# They are for variables whose least step is below this share of the side: mutations find the others' values.
FINE_GRAIN = 0.02
# They scatter like this share of the neighbours, the nearest.
SHAPE_SHARE = 2 / 3
# The largest factor on that scatter in each round, as a power of ten.
FIRST_DECADE, SECOND_DECADE = 0.2, -0.2
# A local process that leaves more than this share unexplained is no guide.
MAX_UNEXPLAINED = 0.6
# One that leaves less than this shows a smooth objective.
SMOOTH = 0.2
# The gap may then close to this share of the neighbours' distance.
LOCAL_GAP = 0.02
# The gap, in sides. With few variables it is at most this share of the spacing of a grid of all the points.
GAP, GRID_GAP = 0.008, 0.2
# The best candidate mostly keeps it. If not, so many more are checked at a time.
CHECKED_AT_ONCE = 12
# After so many evaluations that gain less than this share of the spread, local picks are half as frequent.
STALL, REAL_GAIN = 20, 1e-4
# The same for the leading branch's claim to picks. Polishing it is worth less than finding a better one.
BRANCH_STALL, BRANCH_GAIN = 8, 1e-2
# The share of the other picks that try another category, and for how many candidates.
CATEGORY_SHARE, CATEGORY_CANDIDATES = 0.15, 64
# The share of picks that draw a branch. It grows once the best value has stalled.
BRANCH_SHARE, STALLED_BRANCH_SHARE = 0.35, 0.7
# A branch with k points and v variables may hide a gain of about this many standard deviations times v / k.
# One whose best is worse than average counts as average, since a bad first point says little.
HIDDEN_GAIN = 0.4
# Within a branch the aim is to learn soon how good it is, so picks explore less and have fewer parents.
BRANCH_EXPLORATION, BRANCH_PARENTS = 0.7, 3
# A new branch begins this near the middle of its own variables' ranges.
FIRST_OFFSET = 0.1
# Each of the first so many picks of a batch knows of those before it. A larger batch takes several at a time.
MAX_ROUNDS = 16
# Only so many of the newest points that are out count, which bounds the cost.
MAX_PENDING = 64


class Progress(Saveable):
    """Counts the evaluations since the best value last fell by a `share` of the objective's spread."""

    def __init__(self, patience: int, share: float) -> None:
        self.patience, self.share = patience, share
        self.stalled, self.milestone = 0, math.inf

    def note(self, scores: Array, observations: Observations) -> None:
        best = float(scores.min(initial=math.inf))
        self.stalled += len(scores)
        if best < self.milestone and self.milestone - best > self.share * observations.spread:
            self.stalled, self.milestone = 0, best

    @property
    def weight(self) -> float:
        """A weight that falls from 1, and is a half after `patience` such evaluations."""
        return 1 / (1 + (self.stalled / self.patience) ** 2)


class Picker(Saveable):
    """The policy, with what it has learnt."""

    def __init__(self, context: Context) -> None:
        self.box, self.beliefs, self.guides = context.box, Beliefs(context), Guides(context)
        self.guides.inform(self.beliefs.wide)
        self.progress, self.leader_progress = Progress(STALL, REAL_GAIN), Progress(BRANCH_STALL, BRANCH_GAIN)
        self.is_small = bool(np.log(np.minimum(self.box.levels, RESOLUTION)).sum() <= math.log(SMALL_SPACE))

    def observe(self, evaluations: Evaluations) -> None:
        """Take in rows that were told, whoever proposed them."""
        self.beliefs.add(evaluations)
        seen = self.beliefs.observations
        self.guides.judge(seen)
        scores, constants = evaluations.scores, seen.scores[self.beliefs.constant]
        for progress in (self.progress, self.leader_progress):
            if len(constants):  # progress is that of the other branches
                progress.milestone = math.inf if progress.milestone in constants else progress.milestone
                scores = np.where(np.isin(scores, constants), np.inf, scores)
            progress.note(scores, seen)

    @property
    def values_known(self) -> int:
        return int(np.count_nonzero(self.beliefs.observations.scores < np.inf))

    @property
    def is_smooth(self) -> bool:
        """Whether values near the best one could lately be predicted from their neighbours."""
        return self.beliefs.unexplained < SMOOTH and not self.beliefs.observations.is_on_lattice

    def pick(self, count: int, pending: Array, rng: np.random.Generator, learns: bool) -> Array:
        """Return `count` rows, given those that are out. No state changes unless it `learns`."""
        if self.values_known < LEAST_VALUES:
            return self.box.snap(self.box.sample(count, rng))
        picks, each = pending[:0], -(-count // MAX_ROUNDS)
        while len(picks) < count:
            rows = Rows(self.beliefs, self.guides, np.concatenate([pending, picks])[-MAX_PENDING:], learns)
            picks = np.concatenate([picks, _Pick(self, rows, min(each, count - len(picks)), rng).choose()])
        return picks


class _Pick:
    """One round of picking. Each way returns up to `count` rows, and none where it does not apply."""

    def __init__(self, picker: Picker, rows: Rows, count: int, rng: np.random.Generator) -> None:
        self.box, self.beliefs, self.rows, self.count, self.rng = picker.box, picker.beliefs, rows, count, rng
        self.local_weight, self.leader_weight = picker.progress.weight, picker.leader_progress.weight
        self.gap = min(GAP, GRID_GAP * self.beliefs.observations.count ** (-1 / self.box.dimension))
        self.range_factor = RANGE_FACTOR
        self.is_small, self.nothing = picker.is_small, rows.points[:0]

    def choose(self) -> Array:
        box, rng = self.box, self.rng
        draws = rng.random(3)
        branch_share = STALLED_BRANCH_SHARE - (STALLED_BRANCH_SHARE - BRANCH_SHARE) * self.leader_weight
        if draws[0] < branch_share and len(found := self._branch()):
            return found
        if draws[1] < LOCAL_SHARE * self.local_weight and len(found := self._local()):
            return found
        wide = WideForecast(self.rows)
        if draws[2] < CATEGORY_SHARE and len(found := self._category(wide)):
            return found
        wide.exploration = WIDE_EXPLORATION / crowding(self.beliefs.in_use) ** CROWDING_POWER
        stall = (1 - self.leader_weight) * rng.random()
        wide.exploration *= 1 + STALLED_EXPLORATION * stall**2
        # Sources know which bounds are good, so while they lead, more candidates may lie on one.
        self.range_factor += (MAX_RANGE_FACTOR - RANGE_FACTOR) * max(stall, self.rows.guides.source_influence)
        if len(found := self._by_mutation(wide, self.rows.points[wide.order[:PARENTS]])):
            return found
        anywhere = box.snap(box.sample(FIRST_ROUND + self.count, rng))
        return found if len(found := self._best(wide, anywhere)) else anywhere[: self.count]

    def _best(self, forecast: Forecast, points: Array, vary: Callable[[Array], Array] | None = None) -> Array:
        """Return the most promising of `points`, and of variations of the best, that keep the gap."""
        promise = forecast.promise(points)
        if vary:
            more = vary(points[np.argsort(-promise, kind="stable")[:FINALISTS]])
            points = np.concatenate([points, more])
            promise = np.concatenate([promise, forecast.promise(more)])
        return self._apart(points[np.argsort(-promise, kind="stable")])

    def _apart(self, points: Array) -> Array:
        """Return the first rows that keep the gap from the earlier points and from each other."""
        box, rows, found, block = self.box, self.rows, self.nothing, 1
        scales = np.where(box.discrete, 1 / np.maximum(box.grain, 1e-12), 1.0)  # any whole step is a gap
        taken = np.concatenate(
            [np.where(rows.inactive, np.nan, rows.points), self.beliefs.observations.dropped]
        )
        while len(points):
            distances = np.fmax.reduce(
                abs(points[:block].T[:, :, None] - taken.T[:, None]) * scales[:, None, None], initial=0.0
            )
            is_apart = distances.min(axis=1) > self.gap
            if not is_apart.any():
                points, block = points[block:], CHECKED_AT_ONCE
                continue
            first = int(is_apart.argmax())
            point, points = points[first, None], points[first + 1 :]
            found = np.concatenate([found, point])
            if len(found) == self.count:
                break
            taken = np.concatenate([taken, np.where(self.beliefs.conditions.inactive(point), np.nan, point)])
        return found

    def _by_mutation(self, forecast: Forecast, parents: Array, kept: int | None = None) -> Array:
        """Mutate the variables in use, the more relevant the more often, but never the one that is `kept`."""
        relevance, guides = self.beliefs.wide.relevance, self.rows.guides
        if kept is not None:
            relevance[kept] = 0.0

        def mutate(parents: Array, count: int, size: float, uniform_rows: int) -> Array:
            weights = relevance * np.where(self.beliefs.conditions.inactive(parents), 1e-9, 1.0)
            return candidates.mutations(
                self.box,
                parents,
                weights,
                count + self.count,
                size,
                uniform_rows,
                self.range_factor,
                self.rng,
            )

        first = np.concatenate([parents[-1:], mutate(parents, FIRST_ROUND, FIRST_SIZE, UNIFORM_ROWS)])
        if kept is None and guides.sources:
            favourites = self.rng.permutation(guides.favourites())[:GUIDED_ROWS]
            crosses = candidates.crosses(parents, favourites, GUIDED_ROWS, self.rng)
            first = np.concatenate(
                [first, favourites, crosses, mutate(favourites, GUIDED_ROWS, SECOND_SIZE, 0)]
            )
        if kept is None and guides.start:
            first = np.concatenate([first, self.box.snap(guides.start.sample(GUIDED_ROWS, self.rng))])
        return self._best(
            forecast,
            first,
            None if self.is_small else lambda best: mutate(best, SECOND_ROUND, SECOND_SIZE, 0),
        )

    def _local(self) -> Array:
        box, rows = self.box, self.rows
        movable = ~box.categorical & ~rows.inactive[rows.scores.argmin()]
        is_early = rows.known <= LOCAL_AFTER + min(box.dimension, LOCAL_AFTER_MORE)
        if is_early or not (movable & (box.grain < FINE_GRAIN)).any():
            return self.nothing
        local = LocalForecast(rows)
        if local.unexplained > MAX_UNEXPLAINED:
            return self.nothing
        centre = rows.points[local.members[local.means[: local.known].argmin()], None]
        nearest = local.members[: int(SHAPE_SHARE * local.known)]
        offsets = (rows.points[nearest] - centre) * (movable & ~rows.inactive[nearest])
        wide_gap, distances = self.gap, np.sort(abs(offsets).max(axis=1))
        if local.unexplained < SMOOTH and not self.beliefs.observations.is_on_lattice:
            self.gap = min(self.gap, LOCAL_GAP * float(distances[len(distances) // 2]))

        def steps(parents: Array, count: int, decade: float) -> Array:
            return candidates.local_steps(box, parents, offsets, count + self.count, decade, self.rng)

        first = steps(centre, FIRST_ROUND, FIRST_DECADE)
        found = self._best(local, first, lambda best: steps(best, SECOND_ROUND, SECOND_DECADE))
        self.gap = wide_gap
        return found

    def _category(self, wide: WideForecast) -> Array:
        best = wide.order[0]
        plain = self.box.categorical & ~self.rows.inactive[best]
        plain[self.beliefs.conditions.parents] = False
        if not plain.any() or plain.all():  # among categories alone, this is what a wide pick does
            return self.nothing
        x, columns = self.rows.points[best], np.flatnonzero(plain)
        return self._best(wide, candidates.redrawn(self.box, x, columns, CATEGORY_CANDIDATES, self.rng))

    def _draw_branch(self, best: int) -> tuple[int, Array, Array] | None:
        """Return a parent, the rows in one of its other branches, and the best point moved into that."""
        rows, rng, conditions = self.rows, self.rng, self.beliefs.conditions
        parents = [parent for parent in conditions.parents if not rows.inactive[best, parent]]
        if not parents:
            return None
        parent = parents[rng.integers(len(parents))]
        grafts = candidates.redrawn(self.box, rows.points[best], np.array([parent]), CATEGORY_CANDIDATES, rng)
        labels, firsts = np.unique(conditions.branches(parent, grafts[:, parent]), return_index=True)
        inside = conditions.branches(parent, rows.points[:, parent]) == labels[:, None]
        inside &= ~rows.inactive[:, parent]
        counts = inside.sum(axis=1) + 1e-9
        variables = inside.dot((~rows.inactive).sum(axis=1)) / counts
        is_eligible = rows.scores <= max(rows.scores[best], MAX_FEASIBLE)
        values = warped(rows.losses)[0][:, MIDDLE_WARP] * is_eligible
        attainable = (inside[:, : rows.known] * values).min(axis=1, initial=0.0)
        attainable -= HIDDEN_GAIN * rng.exponential(size=len(labels)) * np.maximum(variables - 1, 1) / counts
        if rng.random() > self.leader_weight:
            attainable[inside[:, best]] = np.inf
        drawn = int(attainable.argmin())
        return None if inside[drawn, best] else (parent, inside[drawn], grafts[firsts[drawn]])

    def _branch(self) -> Array:
        box, rows, best = self.box, self.rows, int(self.rows.scores.argmin())
        if not (drawn := self._draw_branch(best)):
            return self.nothing
        parent, members, graft = drawn
        own = np.flatnonzero(members[: rows.known])
        own = own[rows.scores[own].argsort(kind="stable")[:BRANCH_PARENTS]]
        middle = box.lower + 0.5 + FIRST_OFFSET * self.rng.standard_normal(len(graft))
        source = rows.points[own[0]] if len(own) else np.where(box.categorical, graft, middle)
        graft = box.snap(box.clip(np.where(rows.inactive[best], source, graft)[None]))
        if not members.any():
            return graft
        wide = WideForecast(rows)
        within = float(wide.means[members].min())
        wide.lowest, wide.exploration = within if within < math.inf else wide.lowest, BRANCH_EXPLORATION
        return self._by_mutation(wide, np.concatenate([rows.points[own], graft]), kept=parent)
