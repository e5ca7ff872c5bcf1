"""A cube around the best points whose candidates a small model screens, for when evaluations are few."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from hcadapters.core.checks import Array
from hcadapters.core.search import Outcomes
from hcadapters.methods.auto.process import Process, normal_scores
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.methods.auto.survey import latin_hypercube

FIRST_POINTS = 8
# The model's cost grows with the cube of its data. Past this it keeps the best half and the newest.
MAX_DATA = 100
REFIT_EVERY = 4
CANDIDATES, PARENTS = 200, 3
# A candidate changes about this many variables, by steps from the first of these sizes down to the second.
CHANGES, STEP_RANGE = 2.0, (0.5, 0.02)
# More points at once than this are picked without regard to each other.
MAX_BELIEVED = 16


class Model(Strategy):
    """Picks the candidate of greatest expected improvement, as TuRBO does within its trust region."""

    def start(self, x: Array, score: float, allowance: float) -> None:
        super().start(x, score, allowance)
        box = self.context.box
        self.points, self.scores = np.empty((0, box.dimension)), np.empty(0)
        self.process = Process(box.categorical)
        self.design = latin_hypercube(box, self.context.whole_batches(FIRST_POINTS), self.context.rng)
        self.unfitted = 0

    def observe(self, points: Array, scores: Array) -> None:
        self.keep_best(points, scores)
        self.points = np.concatenate([self.points, self.context.box.snap(points)])
        self.scores = np.concatenate([self.scores, scores])
        self.unfitted += len(scores)
        if len(self.scores) > MAX_DATA:
            priority = np.arange(len(self.scores))
            priority[self.scores.argsort(kind="stable")[: MAX_DATA // 2]] += len(priority)
            kept = np.sort(priority.argsort()[-MAX_DATA:])
            self.points, self.scores = self.points[kept], self.scores[kept]

    def propose(self) -> Array:
        if len(self.design) and len(self.scores) < FIRST_POINTS:
            return self.design[: max(FIRST_POINTS - len(self.scores), self.context.min_batch)]
        if self.unfitted >= max(REFIT_EVERY, len(self.scores) // 12):
            self.process.fit(self.points, normal_scores(self.scores))
            self.unfitted = 0
        return self.spares(self.context.min_batch, self.context.rng)

    def update(self, outcomes: Outcomes) -> None:
        told = slice(None) if outcomes.missing is None else ~outcomes.missing
        self.design = self.design[:0]
        self.observe(outcomes.points[told], outcomes.scores[told])

    def _candidates(self, count: int, rng: np.random.Generator) -> Array:
        box, best = self.context.box, self.scores.argsort(kind="stable")[:PARENTS]
        parents = self.points[best[(len(best) * rng.random(count) ** 2).astype(np.intp)]]
        # Steps reach down to the distance between the best points, so that the search can converge.
        least = min(STEP_RANGE[1], max(float(np.ptp(self.points[best], axis=0).max()) / 10, 1e-9))
        sizes = STEP_RANGE[0] * (least / STEP_RANGE[0]) ** rng.random((count, 1))
        changed = rng.random(parents.shape) < rng.exponential(CHANGES, (count, 1)) / box.dimension
        changed[np.arange(count), rng.integers(box.dimension, size=count)] = True
        moved = box.clip(parents + np.maximum(sizes, box.grain) * rng.standard_normal(parents.shape))
        redrawn = box.categorical | (rng.random(parents.shape) < 0.2)
        return box.snap(np.where(changed, np.where(redrawn, box.sample(count, rng), moved), parents))

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        if len(self.scores) < FIRST_POINTS // 2 or self.score == math.inf:
            return self.context.box.sample(count, rng)
        candidates = self._candidates(CANDIDATES + 2 * count, rng)
        targets, whitener = normal_scores(self.scores), self.process.whitener(self.points)
        similar = self.process.kernel(candidates, self.points)
        known = similar.max(axis=1) > 1 - 1e-13
        whitened = similar.dot(whitener.T)
        gains = targets.min() - whitened.dot(whitener.dot(targets))
        variances = 1 - np.einsum("ij,ij->i", whitened, whitened)
        picks: list[int] = []
        while True:
            deviations = np.sqrt(np.maximum(variances, 1e-12))
            z = gains / deviations
            promise = np.where(
                known, -1.0, gains * ndtr(z) + deviations * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            )
            promise[picks] = -2.0
            if len(picks) >= min(count - 1, MAX_BELIEVED):
                return candidates[[*picks, *(-promise).argsort(kind="stable")[: count - len(picks)]]]
            # Believe the model at the pick, so that the next one goes elsewhere.
            picks.append(pick := int(promise.argmax()))
            similar = self.process.kernel(candidates, candidates[pick, None])[:, 0]
            column = (similar - whitened.dot(whitened[pick])) / math.sqrt(
                deviations[pick] ** 2 + self.process.noise
            )
            whitened, variances = np.column_stack([whitened, column]), variances - column**2
            known |= similar > 1 - 1e-13
