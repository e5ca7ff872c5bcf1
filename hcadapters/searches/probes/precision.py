"""The precision of the objective and of each constraint, whatever limits it.

Printed digits, single precision and a solver's tolerance all show as noise on a short line (Moré and Wild,
"Estimating computational noise", 2011). Each output is judged on the shortest line on which it takes enough
values, since on a longer one its curvature would pass for noise.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.differences import DEGREE, noise_level
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.precision import FORWARD_STEP
from hcadapters.core.search import Context
from hcadapters.searches.local.differences import NoiseProbe, usable_steps

# No line is spaced more widely than this share of the variables' sizes, and no difference is longer.
LONGEST_STEP = 1e-2
# Below this share of an output's scale, noise is the rounding of ordinary arithmetic.
CLEAN = 1e-13
# An output's scale is its slope, or this share of its size where that is more, as it is at a minimum.
SIZE_SHARE = 0.01
# Points that the engine has moved off the line explain this many times their distance from it, in slopes.
OFF_LINE = 30.0


class PrecisionProbe(NoiseProbe):
    """Measures near `x`, from a spacing of `step` times the `sizes` of `columns`.

    Attributes
    ----------
    levels, shares : ndarray
        For the value and each constraint, the noise's standard deviation, and that as a share of the output's
        scale. Both are 0 for one that is exact or constant.
    """

    # They are uneven, since evenly spaced values that are rounded may lie on a straight line.
    PLACES = np.array([1.0, 1.73, 3.14, 3.61, 5.1, 6.0])

    def __init__(self, context: Context, x: Array, columns: Array, sizes: Array, step: float) -> None:
        super().__init__(context, x, columns, usable_steps(context, x, columns, step * sizes))
        self.step = step
        self.levels, self.shares = np.zeros((2, 1 + (context.constraint_count or 0)))
        self.is_open = np.ones(len(self.levels), bool)

    def update(self, evaluations: Evaluations) -> None:
        rows, places = evaluations.outputs(), self.PLACES
        off_line = noise_level(places, evaluations.points[:, self.columns] / self.spacing)
        is_last = self.step * self.STRETCH > 2 * LONGEST_STEP
        for i in np.flatnonzero(self.is_open).tolist():
            values = rows[np.isfinite(rows[:, i]), i]
            level, changes = noise_level(places, rows[:, i]), np.count_nonzero(np.diff(values))
            self.is_open[i] = changes <= DEGREE and not math.isnan(level)
            if changes > DEGREE and level > 0:
                rise = float(np.ptp(values)) / float(np.ptp(places))
                spread = self.context.record.best.spread if i == 0 else 0.0
                scale = max((rise - level) / self.step, SIZE_SHARE * max(abs(values).max(), spread))
                if level > CLEAN * scale and level > OFF_LINE * off_line * rise:
                    self.levels[i], self.shares[i] = level, level / scale
        self.done = is_last or not self.is_open.any()
        if not self.done:
            self.spacing, self.step = self.spacing * self.STRETCH, self.step * self.STRETCH

    @property
    def best_step(self) -> float:
        """The forward step that suits the objective and most of the imprecise constraints."""
        imprecise = np.sort(self.shares[1:][self.shares[1:] > 0])
        share = max(self.shares[0], imprecise[len(imprecise) // 2] if len(imprecise) else 0.0)
        return float(np.clip(math.sqrt(share), FORWARD_STEP, LONGEST_STEP))
