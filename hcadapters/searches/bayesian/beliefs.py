"""What has been learnt of the objective: the rows, the branches, and the parameters of three processes."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.bayesian.conditions import Conditions
from hcadapters.searches.bayesian.constant import constant_rows
from hcadapters.searches.bayesian.features import Features
from hcadapters.searches.bayesian.gaussian_process import GaussianProcess, Inputs, LogNormal
from hcadapters.searches.bayesian.observations import MAX_ROWS, Observations
from hcadapters.searches.bayesian.targets import MIDDLE_WARP

# The median length scale is this many sides times the root of the number of variables in use, as distances
# grow so (Hvarfner, Hellsten and Nardi, 2024).
LENGTH = 0.35
# Its prior widens with the logarithm of the number of variables, which lets a few among hundreds turn out to
# be all that matters.
LENGTH_WIDTH, WIDENING = 0.8, 0.15
# The additive part's weight grows with the crowding, since it alone can then learn from so few rows.
ADDITIVE = LogNormal(median=0.3, width=1.0)
# The noise's prior is wide, since objectives range from exact to mostly noise.
NOISE = LogNormal(median=0.01, width=2.0)
# The neighbours of the best point lie well within one length scale, where a smooth function is a polynomial.
LOCAL_LENGTH = LogNormal(median=3.0, width=0.7)
LOCAL_ADDITIVE = LogNormal(median=1.0, width=1.0)
LOCAL_NOISE = LogNormal(median=1e-3, width=3.0)
# Failures that do not go with the variables are all noise to their model, so that is likely from the start.
FAILURE_NOISE = LogNormal(median=0.1, width=2.0)
# A process takes a step of its fit for so many new rows, or for this share of all rows if that is more.
ROWS_A_STEP, SHARE_A_STEP = 1.5, 0.03
# Enough steps to cross a prior, as after a warm start.
MAX_STEPS = 20
# A process that is fitted only once gets so many. More found nothing better.
FIT_STEPS = 12
# The priors and rates here suit up to about this many variables. Past it they are scaled by `crowding`.
FEW_VARIABLES = 8


def crowding(variables: float) -> float:
    """Return how many times more than a few these variables are, and at least 1."""
    return max(1.0, variables / FEW_VARIABLES)


class Learner(GaussianProcess):
    """A process that takes as many steps as the rows since its last fit have earned."""

    fitted_at = 0.0

    def catch_up(self, inputs: Inputs, targets: Array, count: int, most: int = MAX_STEPS) -> None:
        """Fit, given how many rows there have been in all."""
        spacing = max(ROWS_A_STEP, SHARE_A_STEP * min(count, 2 * MAX_ROWS))
        spacing /= math.sqrt(crowding(len(self.logs) - 2))
        steps, rest = divmod(count - self.fitted_at, spacing)
        if steps:
            self.fit(inputs, targets, min(int(steps), most))
            self.fitted_at = count - rest


def _wide_process(count: int, noise: LogNormal = NOISE) -> Learner:
    """Return a process for rows from all over a box of `count` variables."""
    return Learner(count, LogNormal(LENGTH, LENGTH_WIDTH + WIDENING * math.log(count)), ADDITIVE, noise)


def _set_priors(process: Learner, in_use: float) -> None:
    """Set such a process's priors for the mean number of variables that an evaluation uses."""
    process.expect(LENGTH * math.sqrt(in_use), ADDITIVE.median * crowding(in_use))


def fitted_process(inputs: Inputs, targets: Array, inactive: Array) -> Learner:
    """Return such a process for rows that are all there at once."""
    process = _wide_process(inactive.shape[1])
    _set_priors(process, max(float((~inactive).sum(axis=1).mean()), 1.0))
    process.fit(inputs, targets, FIT_STEPS)
    return process


class Beliefs(Saveable):
    """All that is kept between picks.

    Attributes
    ----------
    wide, local, failure : Learner
        The processes of all values, of those near the best, and of whether an evaluation succeeds.
    constant : ndarray of bool
        The rows in constant branches. They count as the worst, so that picks go elsewhere.
    warp : int
        Which warp of the values the wide process last found the most likely.
    unexplained : float
        The local process's typical error at a row that is left out, against the spread of its rows.
    """

    def __init__(self, context: Context) -> None:
        self.box = box = context.box
        self.observations, self.conditions = Observations(context), Conditions(box)
        self.features = Features(box, self.conditions.conditional)
        count = box.dimension
        self.wide, self.failure = _wide_process(count), _wide_process(count, FAILURE_NOISE)
        self.local = Learner(count, LOCAL_LENGTH, LOCAL_ADDITIVE, LOCAL_NOISE)
        self.warp, self.unexplained = MIDDLE_WARP, 1.0
        self.constant = np.zeros(0, bool)
        self._expect(count)

    def _expect(self, in_use: float) -> None:
        self.in_use = in_use
        for process in (self.wide, self.failure):
            _set_priors(process, in_use)

    def add(self, evaluations: Evaluations) -> None:
        """Take in rows that were told."""
        rows = self.observations
        rows.add(evaluations)
        rows.preselect()
        if rows.inactive.any():
            self._review_conditions(len(evaluations))
        if len(rows.scores) > MAX_ROWS:
            inputs = self.features(rows.points, rows.inactive)
            rows.thin((inputs.columns * self.wide.weights(inputs))[:, : inputs.split])
        self.constant = constant_rows(rows, self.conditions)

    def _review_conditions(self, new: int) -> None:
        rows, conditions = self.observations, self.conditions
        whole = rows.scores < np.inf  # an evaluation that failed may have stopped before it used a variable
        mispredicted = conditions.inactive(rows.points[-new:]) != rows.inactive[-new:]
        if mispredicted[whole[-new:]].any():
            conditions.learn(rows.points[whole], rows.inactive[whole])
            self.features = Features(self.box, conditions.conditional)
            self._expect(max(float((~rows.inactive[whole]).sum(axis=1).mean()), 1.0))
