"""What a front needs to `Repair` its promising but infeasible points.

Most of a constrained front lies on the constraints' boundary, so a step along it ends a little outside, and
with an equality always does.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.searches.local.restoration import Repair

__all__ = ["Repair", "margins"]


def margins(limits: Array) -> Array:
    """Return how far inside each constraint it is safe to aim, given rows of their values less the tolerance.

    Two constraints with a constant sum are the sides of a band, and allow a third of its width.
    """
    spans = np.ptp(limits, axis=0)
    sums = limits[:8, :, None] + limits[:8, None, :]
    opposite = np.ptp(sums, axis=0) <= 1e-10 * np.minimum(spans[:, None], spans)
    return np.where(opposite, np.maximum(-sums[0], 0.0) / 3, np.inf).min(axis=1, initial=np.inf)
