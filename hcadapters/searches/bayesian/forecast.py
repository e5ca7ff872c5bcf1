"""The models at the moment of a pick, and the promise that they see in candidates.

A candidate's promise is the logarithm of its expected improvement, times its chances of succeeding and of
being feasible (Gelbart, Snoek and Adams, 2014). Evaluations that failed, and those that are still out, are
rows without a value: they only make their surroundings less uncertain.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr, ndtr

from hcadapters.core.checks import Array
from hcadapters.searches.bayesian import targets
from hcadapters.searches.bayesian.beliefs import Beliefs
from hcadapters.searches.bayesian.gaussian_process import Inputs, Posterior, log_expected_improvement
from hcadapters.searches.bayesian.guides import Guides
from hcadapters.searches.regression import median

# The chance of success counts to this power. The gain expected where nothing has a value is far too high.
SUCCESS_POWER = 3.0
# Once the best point lies against failing points, all the gain that is left seems to be among them. So a
# chance below this share of a typical success's costs this much promise a unit, which outweighs any gain.
LEAST_CHANCE, RISK_PENALTY = 0.85, 1e6
# The local process has so many rows, plus so many for each variable that matters, up to this many.
NEIGHBOURS, NEIGHBOURS_A_VARIABLE, MAX_NEIGHBOURS = 6, 4, 70
# It includes rows without a value within this many times the neighbours' median distance.
LOCAL_REACH = 3.0
# Its rows change with every pick, so more steps than this would fit what is gone by the next.
LOCAL_STEPS = 2
# A few rows cannot rule out the corners, where the variance is greatest, and people choose ranges around
# sensible values. So the prior mean is a bowl, of this many standard deviations over all variables.
BOWL = 0.6
# It is half as deep after so many rows, which by then speak for themselves. Guides take its place.
BOWL_ROWS = 24
# A conditional variable keeps a bowl of its own, as its rows stay few.
BRANCH_BOWL = 0.2


class Rows:
    """The rows with a value, then the failed, then the pending. Models are refitted only if it `learns`."""

    def __init__(self, beliefs: Beliefs, guides: Guides, pending: Array, learns: bool) -> None:
        self.beliefs, self.guides, self.learns, seen = beliefs, guides, learns, beliefs.observations
        succeeded = seen.scores < np.inf
        known, self.told = np.flatnonzero(succeeded), len(succeeded)
        self.known, self.scores = len(known), seen.scores[known]
        self.losses, self.excesses = seen.losses(known)
        if (constant := beliefs.constant[known]).any():
            self.scores, self.losses = (
                np.where(constant, each.max(), each) for each in (self.scores, self.losses)
            )
        self.points, self.inactive = seen.points, seen.inactive
        if self.known < self.told or len(pending):
            others = np.concatenate([seen.points[~succeeded], pending])
            self.points = np.concatenate([seen.points[known], others])
            self.inactive = np.concatenate([seen.inactive[known], beliefs.conditions.inactive(others)])
        self.inputs = beliefs.features(self.points, self.inactive)
        self.failure = self._model_failures() if self.known < self.told else None

    def _model_failures(self) -> Posterior:
        """Regress on 1 for a success and -1 for a failure. Failures at random give one chance everywhere."""
        inputs, self.mean_success = self.inputs.take(slice(self.told)), 2 * self.known / self.told - 1
        signs = np.where(np.arange(self.told) < self.known, 1.0, -1.0)[:, None] - self.mean_success
        if self.learns:
            self.beliefs.failure.catch_up(inputs, signs, self.beliefs.observations.count)
        posterior = Posterior(self.beliefs.failure, inputs, self.told)
        means = posterior.learn(signs)[: self.known, 0] + self.mean_success
        deviation = posterior.amplitudes[0] * math.sqrt(posterior.noise)
        self.least_chance = LEAST_CHANCE * float(ndtr(median(means) / deviation))
        return posterior

    def log_success(self, columns: Array) -> Array | float:
        if self.failure is None:
            return 0.0
        means, variances = self.failure.predict(columns)
        deviations = self.failure.amplitudes[0] * np.sqrt(variances + self.failure.noise)
        logs = log_ndtr((means[:, 0] + self.mean_success) / deviations)
        return SUCCESS_POWER * logs - RISK_PENALTY * np.maximum(self.least_chance - np.exp(logs), 0.0)


class Forecast:
    """One process's view of some `members` of the rows, of which the first `known` have a value.

    Attributes
    ----------
    means : ndarray
        The expected target at each member; infinite at one that failed or is infeasible.
    lowest : float
        What a candidate has to beat.
    exploration : float
        A factor on the standard deviations.
    """

    posterior: Posterior

    def __init__(self, rows: Rows, members: Array, known: int) -> None:
        self.rows, self.members, self.known, self.exploration = rows, members, known, 1.0
        self.outputs, self.levels = np.empty((known, 0)), np.empty(0)
        if rows.excesses is not None:
            margins = targets.margins(rows.excesses[members[:known]])
            self.levels = margins.mean(axis=0)
            self.outputs = margins - self.levels

    def _learn(self, target: Array, prior: Array | float) -> None:
        rows, members = self.rows, self.members
        means = self.posterior.learn(np.column_stack([target, self.outputs]))
        self.means = means[:, 0] + prior
        if rows.told > rows.known:
            self.means[(members >= rows.known) & (members < rows.told)] = np.inf
        if rows.excesses is not None:
            excesses = np.concatenate(
                [rows.excesses[members[: self.known]], means[self.known :, 1:] + self.levels]
            )
            self.means[(excesses > 0).any(axis=1)] = np.inf
        self.lowest = float(self.means.min())

    def _predict(self, points: Array, inactive: Array, columns: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def promise(self, points: Array) -> Array:
        """Return the acquisition function of snapped rows."""
        beliefs, posterior = self.rows.beliefs, self.posterior
        inactive = beliefs.conditions.inactive(points)
        columns = beliefs.features(points, inactive).columns
        means, variances = self._predict(points, inactive, columns)
        deviations = np.sqrt(variances)
        promise = log_expected_improvement(
            self.lowest - means[:, 0], deviations * (self.exploration * posterior.amplitudes[0])
        )
        # Under noise, one more value teaches little where the mean is already well known (Huang, Allen,
        # Notz and Zeng, 2006).
        promise += np.log(1e-300 - np.expm1(-0.5 * np.log1p(variances / posterior.noise)))
        if len(self.levels):
            spreads = deviations[:, None] * posterior.amplitudes[1:]
            promise += log_ndtr(-(means[:, 1:] + self.levels) / spreads).sum(axis=1)
        return promise + self.rows.log_success(columns)


class WideForecast(Forecast):
    """All rows, under the warp of their values that the process finds the most likely.

    Attributes
    ----------
    warps : ndarray
        The values under each warp.
    order : ndarray
        The rows with a value, best first, by both that value and the mean, since either can mislead.
    """

    def __init__(self, rows: Rows) -> None:
        known, beliefs = rows.known, rows.beliefs
        super().__init__(rows, np.arange(len(rows.points)), known)
        self.bowl = BOWL / math.sqrt(beliefs.box.dimension) / (1 + (known / BOWL_ROWS) ** 2)
        self.bowl *= 1 - rows.guides.trust
        self.warps, slopes = targets.warped(rows.losses)
        prior = self._prior(rows.points, rows.inactive)
        residuals = self.warps - prior[:known, None]
        if rows.learns:
            outputs = np.column_stack([residuals[:, beliefs.warp], self.outputs])
            beliefs.wide.catch_up(rows.inputs.take(slice(known)), outputs, beliefs.observations.count)
        self.posterior = Posterior(beliefs.wide, rows.inputs, known)
        warp = int((slopes - np.log(self.posterior.misfit(residuals)) / 2).argmax())
        if rows.learns:
            beliefs.warp = warp
        self._learn(residuals[:, warp], prior)
        self.order = np.lexsort((rows.scores, self.means[:known] + self.warps[:, warp]))

    def _prior(self, points: Array, inactive: Array) -> Array:
        beliefs = self.rows.beliefs
        centred = points - (beliefs.box.lower + 0.5)
        heights = np.where(beliefs.conditions.conditional, BRANCH_BOWL, self.bowl) * ~beliefs.box.categorical
        return ((12 * centred * centred - 1) * ~inactive).dot(heights)

    def _predict(self, points: Array, inactive: Array, columns: Array) -> tuple[Array, Array]:
        means, variances = self.posterior.predict(columns)
        means[:, 0] += self._prior(points, inactive)
        return means, variances

    def promise(self, points: Array) -> Array:
        promise, guides = super().promise(points), self.rows.guides
        if len(guides):
            promise += guides.log_prior(points, self.rows.beliefs.conditions.inactive(points))
        return promise


class LocalForecast(Forecast):
    """The best row's neighbours, magnified until their median distance is 1.

    Attributes
    ----------
    unexplained : float
        The median error at a row that is left out, against the median deviation of the rows.
    """

    def __init__(self, rows: Rows) -> None:
        beliefs, inputs, best = rows.beliefs, rows.inputs, int(rows.scores.argmin())
        relevance, owners = beliefs.wide.relevance, inputs.owners[: inputs.split]
        self.centre, self.zoom = inputs.columns[best, : inputs.split], relevance[owners]
        offsets = (inputs.columns[:, : inputs.split] - self.centre) * self.zoom
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        distances[best] = -1.0  # first, even among copies of itself
        relevance = relevance * ~rows.inactive[best]
        matter = relevance.sum() ** 2 / (relevance.dot(relevance) + 1e-300)
        count = min(int(NEIGHBOURS + NEIGHBOURS_A_VARIABLE * matter), MAX_NEIGHBOURS, rows.known)
        nearest = distances[: rows.known].argsort(kind="stable")[:count]
        radius = max(median(distances[nearest]), 1e-15)
        valueless = rows.known + np.flatnonzero(distances[rows.known :] < LOCAL_REACH * radius)
        super().__init__(rows, np.concatenate([nearest, valueless]), count)
        self.zoom = self.zoom / radius
        local = Inputs(self._magnified(inputs.columns[self.members]), np.tile(owners, 3), inputs.split)
        target = targets.capped(rows.losses[nearest] - rows.losses[best])
        if rows.learns:
            outputs = np.column_stack([target, self.outputs])
            beliefs.local.catch_up(local.take(slice(count)), outputs, beliefs.observations.count, LOCAL_STEPS)
        self.posterior = Posterior(beliefs.local, local, count)
        self._learn(target, 0.0)
        deviation = median(abs(target[:, 0] - median(target[:, 0])))
        self.unexplained = (
            median(abs(self.posterior.errors_left_out()[:, 0])) / deviation if deviation else 1.0
        )
        if rows.learns:
            beliefs.unexplained = self.unexplained

    def _magnified(self, columns: Array) -> Array:
        places = (columns[:, : len(self.centre)] - self.centre) * self.zoom
        return np.concatenate([places, places, places * places], axis=1)

    def _predict(self, points: Array, inactive: Array, columns: Array) -> tuple[Array, Array]:
        return self.posterior.predict(self._magnified(columns))
