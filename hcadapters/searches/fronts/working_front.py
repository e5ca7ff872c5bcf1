"""What all searches for a front share: the leaders, the newest evaluations, and the worth of a gain.

The leaders also set the scale of the objectives, so their units do not matter.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.front import FrontArchive
from hcadapters.core.pareto import LARGEST
from hcadapters.core.search import Context, Search
from hcadapters.searches.fronts.leaders import Gain, RayLeaders, StairLeaders

# The first scale of the objectives comes from a number of values in this range.
SAMPLE_RANGE = (8, 40)
# A model is fitted to at most this many points, which factorise in under a millisecond.
MAX_POINTS = 250
# In a model, categories beyond this many share the columns of the first.
MAX_CATEGORIES = 32
# The newest this many evaluations are kept for the models.
MEMORY = 1500
# With very many constraints fewer are: 8 MB of them.
MEMORY_NUMBERS = 2**20
# A batch is this share of the run so far, so that its fixed cost soon fades.
BATCH_SHARE = 1 / 60
BATCH_RANGE = (2, 200)
# A point that beats a leader by some margin is credited with a strip that others will then fill, this many
# times as wide as the margin. A slight lead is mostly a local one.
STRIP_RATIO = 30.0
# No strip is wider than this share of the front.
MAX_STRIP = 0.5
# Over this last share of a budget, the time to fill such strips or to finish a search runs out.
CLOSING = 0.5
# An open side moves out for an end that has gained this share of the range.
BOX_GAIN = 0.02
# It waits this many gradients first, in which the ends settle.
BOX_GRADIENTS = 10


def feature_count(box: Box) -> int:
    """Return the models' number of inputs: one for an ordered variable, and one for each category."""
    return int(np.where(box.categorical, np.minimum(box.levels, MAX_CATEGORIES), 1).sum())


def bounded(evaluations: Evaluations) -> Evaluations:
    """Make all values finite. A point without one may still be ranked, by its constraints."""
    finite, values = evaluations.at(evaluations.points), evaluations.values
    finite.values = np.where(values > -np.inf, values.clip(-LARGEST, LARGEST), LARGEST)
    return finite


class WorkingFront(Search):
    """`x` and `score` are the least infeasible point, which matters only until there is a leader.

    Attributes
    ----------
    best : Evaluations
        That point with its values.
    points, outputs : ndarray
        The newest evaluations that have values. A row of outputs holds the objectives, then the constraints.
    model_fit : float
        How well models can learn so many variables, from 1 down to 0.
    """

    def __init__(self, context: Context) -> None:
        box, objectives = context.box, context.objectives
        super().__init__(context, box.lower + 0.5, math.inf)
        self.leaders = (StairLeaders if objectives == 2 else RayLeaders)(box.dimension, objectives)
        self.best = Evaluations.blank(self.x[None], objectives)
        self.points, self.outputs = np.empty((0, box.dimension)), np.empty((0, 0))
        self.model_fit = max(0.0, 1 - feature_count(box) / MAX_POINTS)
        self.first_spent, self.first_ideal = context.spent, np.full(objectives, np.inf)
        self.first_values = np.empty((0, objectives))

    def recall(self) -> None:
        """Learn of the record's front, as far as it lies in the box, which may have grown."""
        box, archive = self.context.box, self.context.record.get(FrontArchive)
        if archive is None:
            return
        points, values = archive.front()
        inside = ((points[:, box.free] >= box.least) & (points[:, box.free] <= box.most)).all(axis=1)
        if not inside.any():
            return
        working, is_first = box.clip(box.to_working(points[inside])), not len(self.leaders)
        found = bounded(Evaluations(working, values[inside], np.zeros(len(working))))
        if is_first:
            self.leaders.calibrate(found.values)
        self.leaders.insert(found.points, found.values)
        self.x, self.score, self.best = working[0], 0.0, found.take([0])
        self.first_ideal = self.leaders.ideal if is_first else self.first_ideal

    def hear(self, evaluations: Evaluations) -> None:
        """Add points that no search proposed."""
        self.add(evaluations)
        if len(evaluations) >= self.context.most_news:
            self.recall()

    def add(self, evaluations: Evaluations, steps: Array | None = None) -> Gain:
        """Take in evaluations, with the step size that each would have as a leader."""
        points, scores, before = evaluations.points, evaluations.scores, self.score
        if self.model_fit:
            self._remember(evaluations)
        if len(self.first_values) < SAMPLE_RANGE[0]:
            found = evaluations.values[(evaluations.values < LARGEST).all(axis=1) & (scores < np.inf)]
            self.first_values = np.concatenate([self.first_values, found[: SAMPLE_RANGE[1]]])
            if len(found) and len(self.leaders) < 2:
                self.leaders.calibrate(self.first_values)
        if self.keep_best(points, scores):
            self.best = evaluations.take([int(scores.argmin())])
        gains, feasible = np.zeros(len(scores)), scores == 0
        if not feasible.any():  # until there is a leader, removing a share of the violation counts as a gain
            return Gain(gains, 1 - self.score / before if 0 < before < math.inf else 0.0, 0.0)
        steps = None if steps is None else steps[feasible]
        gain = self.leaders.insert(points[feasible], evaluations.values[feasible], steps)
        gains[feasible] = gain.gains
        return gain._replace(gains=gains)

    def _remember(self, evaluations: Evaluations) -> None:
        outputs = evaluations.outputs()
        usable = (abs(outputs) < LARGEST).all(axis=1)
        if outputs.shape[1] != self.outputs.shape[1]:  # the constraints have only now become known
            self.points, self.outputs = self.points[:0], outputs[:0]
        kept = min(MEMORY, MEMORY_NUMBERS // outputs.shape[1] + 3)
        self.points = np.concatenate([self.points, evaluations.points[usable]])[-kept:]
        self.outputs = np.concatenate([self.outputs, outputs[usable]])[-kept:]

    def worth(self, gain: Gain) -> float:
        """Return the hypervolume that a gain adds, now and as others follow it."""
        width = min(MAX_STRIP, STRIP_RATIO * gain.lead) * self.horizon()
        return min(gain.volume + width * gain.lead, 1.0)

    def horizon(self) -> float:
        """Return 1 while there is time for long work, falling to 0 at the end of the budget."""
        context = self.context
        if context.remaining == math.inf or not len(self.leaders):
            return 1.0
        return min(1.0, max(context.remaining, 0) / (CLOSING * (context.spent + context.remaining)))

    def batch(self) -> int:
        """Return how many points to add at a time."""
        context = self.context
        return int(min(max(BATCH_SHARE * context.spent, BATCH_RANGE[0]), BATCH_RANGE[1], context.piece))

    def outermost(self) -> Array:
        """Return the ends of the front that have gained in this box. Others may just be drifting."""
        context, leaders = self.context, self.leaders
        if not len(leaders):
            return self.best.points
        has_settled = context.spent - self.first_spent >= BOX_GRADIENTS * (context.box.dimension + 2)
        moved = self.first_ideal - leaders.ideal > BOX_GAIN * leaders.sides
        return leaders.points[leaders.ends[np.flatnonzero(moved & has_settled)]]
