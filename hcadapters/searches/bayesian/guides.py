"""Opinions on where the optimum lies that do not come from this run's values: a start, and related runs.

Each *guide* gives any point a score, on the scale of a standard normal, and lower is better. A start scores
by distance. A related run scores by a Gaussian process on the normal scores of its ranks, which are alike
whatever its units (Salinas and others, 2020). A guide's weight follows how well it ranks this run's own
values (Feurer and others, 2018). The weighted scores multiply the expected improvement as a prior does, and
fade as values come in (Hvarfner and others, 2022). Sources also say which variables are likely to matter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.hints import Hints, normal_scores
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.bayesian.beliefs import fitted_process
from hcadapters.searches.bayesian.conditions import Conditions
from hcadapters.searches.bayesian.features import Features
from hcadapters.searches.bayesian.gaussian_process import GaussianProcess, Inputs, Posterior, kernel_between
from hcadapters.searches.bayesian.observations import Observations
from hcadapters.searches.start import Start

# Points around a start scatter by this share of its box, which under nevergrad is about its sigma.
DEVIATION = 0.2
# They have another category with this chance, and that counts as a distance of so many sides.
REDRAW_CHANCE, CATEGORY_DISTANCE = 0.2, 0.3
# A start scores this far below a typical point, as the best of some hundreds would.
START_DEPTH = 3.0
# So many of a run's first points lie around it.
NEAR_POINTS = 2
# A source offers so many of its best rows.
FAVOURITES = 5
# So many of those open a run. They differ by more than this many sides in some variable.
FIRST_FAVOURITES, APART = 2, 0.1
# A row this near to one has tried it.
SAME = 1e-9
# Each is chosen for the sources that are served worst so far, and by this much for its scores and its rank.
TIE_WEIGHT = 0.1
# A run with fewer rows than this has too few to go by. One that an edit has started anew may have more.
NEW_RUN = 4
# The trust in each guide gives way to the evidence of so many values, if their scores differ by about 1.
# A few values near its best say little against a source, which rests on many.
START_ROWS, SOURCE_ROWS = 5.0, 15.0
# A score of -1 multiplies the expected improvement by e to this power, which halves after so many rows.
STRENGTH, FADE_ROWS = 2.0, 15
# After this many times as many rows that is next to nothing, and the guides are dropped to save their time.
LAST_FADES = 4


class StartGuide(Saveable):
    """Scores by the logarithm of a Cauchy density around a start, whose long tails rule nothing out."""

    def __init__(self, start: Start) -> None:
        self.start = start
        self.deviations = DEVIATION * start.widths
        spread = start.box.lower + np.linspace(0.05, 0.95, 10)[:, None]
        self.typical = float(self._distances(spread, np.zeros(spread.shape, bool)).mean())

    def _distances(self, points: Array, inactive: Array) -> Array:
        start = self.start
        offsets = np.where(
            start.box.categorical,
            CATEGORY_DISTANCE * (abs(points - start.x) > start.box.grain / 2),
            points - start.x,
        )
        return (np.log1p((offsets / self.deviations) ** 2) * ~inactive).dot(start.known)

    def __call__(self, points: Array, inactive: Array) -> Array:
        return START_DEPTH * (self._distances(points, inactive) / self.typical - 1)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points around the start."""
        start, box = self.start, self.start.box
        steps = np.maximum(self.deviations, box.grain / 2) * rng.standard_normal((count, box.dimension))
        points = box.reflect(start.x + steps)
        box.redraw(points, start.x, REDRAW_CHANCE, rng)
        return np.where(start.known, points, box.sample(count, rng))


class SourceGuide(Saveable):
    """Scores by a process on a related run's rows. Beyond their extent, a variable counts as at its end.

    Attributes
    ----------
    favourites : ndarray
        Its best rows, moved into the box.
    factor : float
        How many times the usual pull it has.
    """

    def __init__(self, box: Box, points: Array, losses: Array, factor: float) -> None:
        self.factor = factor
        self.box, working = box, box.to_working(points).clip(-1e100, 1e100)
        self.inactive = ~np.isfinite(working)
        self.lacks = self.inactive.all(axis=0)
        working = np.where(self.inactive, np.nan, working)
        self.low, self.high = np.fmin.reduce(working), np.fmax.reduce(working)
        best = losses.argsort(kind="stable")[:FAVOURITES]
        self.points = np.where(self.inactive, box.lower + 0.5, working)
        rows = self.points[best[losses[best] < np.inf]]
        is_outside = box.clip(rows[0].copy()) != rows[0]
        if is_outside.any():  # the nearest bound is only a guess
            rows = np.insert(rows, 1, np.where(is_outside, box.lower + 0.5, rows[0]), axis=0)
        self.favourites = box.snap(box.clip(rows))
        targets = normal_scores(losses)[:, None]
        inputs = self._inputs(self.points, self.inactive)
        self.process = process = fitted_process(inputs, targets, self.inactive)
        posterior = Posterior(process, inputs, len(targets))
        posterior.learn(targets)
        self.solved = posterior.solved[:, 0]

    @functools.cached_property
    def _features(self) -> Features:
        return Features(self.box, self.inactive.any(axis=0))

    @functools.cached_property
    def _scaled(self) -> Array:
        inputs = self._inputs(self.points, self.inactive)
        return inputs.columns * self.process.weights(inputs)

    def pack(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _inputs(self, points: Array, inactive: Array) -> Inputs:
        """Return features, with the rows' extent shifted and shrunk to fit in the box."""
        box, span = self.box, np.fmax(self.high - self.low, 1.0)
        origin = np.fmin(np.fmax(box.lower, self.high - span), self.low)
        fitted = box.lower + (np.fmin(np.fmax(points, self.low), self.high) - origin) / span
        return self._features(np.where(box.categorical, points, fitted), inactive | self.lacks)

    def __call__(self, points: Array, inactive: Array) -> Array:
        inputs = self._inputs(points, inactive)
        scaled = inputs.columns * self.process.weights(inputs)
        return kernel_between(scaled, self._scaled, inputs.split).dot(self.solved)


class Guides(Saveable):
    """All of a run's guides, each with its weight. A source that ranks backwards has a negative one."""

    def __init__(self, context: Context) -> None:
        self.box = box = context.box
        start, hints = Start.of(context), context.record.get(Hints)
        is_early = context.record.nfev < LAST_FADES * FADE_ROWS
        self.start = StartGuide(start) if start and is_early else None
        self.sources = [SourceGuide(box, *source) for source in (hints.sources if hints and is_early else ())]
        self.weights, self.strength = np.full(len(self), 1 / max(len(self), 1)), STRENGTH
        self.fade_rows = FADE_ROWS

    def __len__(self) -> int:
        return len(self.sources) + (self.start is not None)

    @property
    def trust(self) -> float:
        """How far the guides are borne out, from 0 to 1."""
        return min(max(float(self.weights.sum()), 0.0), 1.0)

    @property
    def source_influence(self) -> float:
        """The same, as it fades, or 0 without sources."""
        return self.trust * self.strength / STRENGTH if self.sources else 0.0

    def _scores(self, points: Array, inactive: Array) -> Array:
        guides: list[Callable[[Array, Array], Array]] = [*self.sources, *filter(None, [self.start])]
        return np.column_stack([guide(points, inactive) for guide in guides])

    def judge(self, seen: Observations) -> None:
        """Regress the normal scores of the run's values on the guides' scores, from equal weights."""
        if seen.count >= LAST_FADES * self.fade_rows:
            self.start, self.sources, self.weights = None, [], np.empty(0)
        if not (len(self) and (known := seen.scores < np.inf).any()):
            return
        scores, count = self._scores(seen.points[known], seen.inactive[known]), len(self)
        scores -= scores.mean(axis=0)
        residuals = normal_scores(seen.scores[known]) - scores.mean(axis=1)
        gram = scores.T.dot(scores) + np.diag(
            np.where(np.arange(count) < len(self.sources), SOURCE_ROWS, START_ROWS)
        )
        self.weights = 1 / count + np.linalg.solve(gram, scores.T.dot(residuals))
        self.weights[len(self.sources) :] = self.weights[len(self.sources) :].clip(0.0)
        self.strength = STRENGTH / (1 + (seen.count / self.fade_rows) ** 2)

    def log_prior(self, points: Array, inactive: Array) -> Array:
        """Return what the guides add to the promise of snapped rows."""
        factors = [*(source.factor for source in self.sources), 1.0][: len(self)]
        return -self.strength * self._scores(points, inactive).dot(self.weights * factors)

    def inform(self, process: GaussianProcess) -> None:
        """Have a process expect the length scales that the sources had."""
        if self.sources:
            shift = np.mean([source.process.logs - source.process.prior for source in self.sources], axis=0)
            process.prior, process.logs = process.prior + shift, process.logs + shift

    def favourites(self) -> Array:
        """Return the sources' best rows."""
        return np.concatenate([each.favourites for each in self.sources])

    def first_points(self, seen: Observations, conditions: Conditions, rng: np.random.Generator) -> Array:
        """Return some untried favourites and, in a new run, points near the start."""
        found = self._untried_favourites(seen, conditions) if self.sources else []
        if self.start and seen.count < NEW_RUN:
            near = self.start.sample(NEAR_POINTS, rng)
            found += [near[0], self.box.sample(1, rng)[0], *near[1:]]  # one from anywhere exposes a bad start
        return np.array(found).reshape(-1, self.box.dimension)

    def _untried_favourites(self, seen: Observations, conditions: Conditions) -> list[Array]:
        """Choose greedily, so that every source is served. Only a new run tries more than their very best."""
        points, found = self.favourites(), list[Array]()
        ranks = np.concatenate([np.arange(len(each.favourites)) for each in self.sources])
        rows = np.concatenate([points, seen.points])
        inactive = conditions.inactive(rows)
        scores = self._scores(rows, inactive)[:, : len(self.sources)]
        scores, reached = scores[: len(points)], scores[len(points) :].min(axis=0, initial=0.0)
        is_open = (ranks == 0) | (seen.count < NEW_RUN)
        for point, unused in zip(seen.points, seen.inactive, strict=True):
            distances = (abs(points - point) * ~(unused | inactive[: len(points)])).max(axis=1)
            is_open &= distances > (APART if distances.min() < SAME else 0.0)
        while is_open.any() and len(found) < FIRST_FAVOURITES:
            totals = (np.minimum(scores, reached) + TIE_WEIGHT * scores).sum(axis=1) + TIE_WEIGHT * ranks
            best = int(np.where(is_open, totals, np.inf).argmin())
            found.append(points[best])
            reached = np.minimum(reached, scores[best])
            is_open &= abs(points - points[best]).max(axis=1) > APART
        return found
