"""How far values lie from what other evaluations predict."""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.searches.bayesian.beliefs import fitted_process
from hcadapters.searches.bayesian.features import Features
from hcadapters.searches.bayesian.gaussian_process import Posterior

# This share of a normal's values lie within so many standard deviations.
QUANTILE, NORMAL_QUANTILE = 0.9, 1.64


def surprises(box: Box, points: Array, values: Array, known: int) -> Array:
    """Return the errors, in standard deviations, with which the first `known` rows predict the others.

    Working rows are NaN where a variable is not in use. The deviations are widened until the process is
    right about its own errors at rows that it leaves out.
    """
    inactive, targets = np.isnan(points), values / (abs(values).max() or 1.0)
    filled = box.snap(box.clip(np.where(inactive, box.lower + 0.5, points)))
    inputs = Features(box, inactive.sum(axis=0) > 0)(filled, inactive)
    targets = ((targets - targets[:known].mean()) / (targets[:known].std() + 1e-100))[:, None]
    first = inputs.take(slice(known))
    posterior = Posterior(fitted_process(first, targets[:known], inactive[:known]), first, known)
    posterior.learn(targets[:known])
    left_out = posterior.errors_left_out()[:, 0] * np.linalg.norm(posterior.of_known, axis=0)
    amplitude = max(posterior.amplitudes[0], np.quantile(abs(left_out), QUANTILE) / NORMAL_QUANTILE)
    means, variances = posterior.predict(inputs.columns[known:])
    return (targets[known:] - means)[:, 0] / np.sqrt(variances + posterior.noise) / amplitude
