"""The descent of a refit, in variables that make the deviance a round bowl.

The searches then need not learn the problem's scales and correlations anew at every step of a profile, and
their tolerances mean the same in every problem.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.search import Method
from hcadapters.core.space import Space
from hcadapters.methods.descent import DescentMethod
from hcadapters.searches.local.choice import local_search, uses_sqp
from hcadapters.searches.local.quasi_newton import QuasiNewton

# A refit's variables are 1 at its start, and change by 1 in this many standard errors. The local searches
# begin with steps of a tenth of a variable's size or less.
ERRORS_A_UNIT = 10.0
# The step that ends a refit, in those units. It leaves about a thousandth of deviance.
TOL = 4e-3
# Far smaller steps are needed to meet a curved constraint.
CONSTRAINED_TOL = 1e-9
# A difference of the likelihood is this long, a tenth of a standard error.
DIFFERENCE_STEP = 0.01
# A descent has stalled on a saddle if a difference has lowered the negative log-likelihood by this much.
SADDLE_GAIN = 1e-4
# A refit stays within this many units, a box in which the engine takes no bound for a far one.
REACH = 1e4
# A variable within this many standard errors of a bound keeps an axis to itself, so the bound stays a bound.
NEAR_BOUND = 2.0


class CoarseQuasiNewton(QuasiNewton):
    """Takes long central differences, which neither a solver's noise nor the variables' rounding spoils."""

    def _differentiate(self) -> None:
        self.central_steps = DIFFERENCE_STEP * self.units
        super()._differentiate()

    def _stall(self, converged: bool, length: float) -> None:
        """Go on from a lower point if there is one: on a line of symmetry, central differences cancel."""
        if self.value - self.score > SADDLE_GAIN:
            self.point, self.value, self.step = self.x, self.score, None
            self._differentiate()
        else:
            super()._stall(converged, length)


class RefitMethod(DescentMethod):
    """A short descent in the variables of a `frame`."""

    def begin(self, start: Array | None, score: float) -> None:
        Method.begin(self, start, score)
        context, units = self.context, 1 / self.context.box.side
        if context.has_residuals or uses_sqp(context):
            tol = CONSTRAINED_TOL if context.constrained else TOL
            self.search = local_search(context, self.x, score, tol, thorough=False, units=units)
        else:
            self.search = CoarseQuasiNewton(context, self.x, score, TOL, thorough=False, units=units)


def frame(root: Array, held: int | None, least: Array, most: Array) -> tuple[Array, Space]:
    """Return the step that each variable of a refit stands for, as a column, and their bounds.

    A step s has the deviance |root·s|², and the problem's own bounds allow from `least` to `most`.
    """
    count = len(root)
    moving = np.flatnonzero(np.arange(count) != held)
    errors = np.linalg.norm(np.linalg.inv(np.linalg.qr(root[:, moving])[1]), axis=1)
    is_near = np.minimum(-least, most)[moving] < NEAR_BOUND * errors
    near, far = moving[is_near], moving[~is_near]
    order = np.concatenate([far, near])
    triangle = np.linalg.qr(root[:, order])[1]
    corner = triangle[len(far) :, len(far) :]
    corner[:] = np.diag(np.linalg.norm(corner, axis=0))
    axes = np.zeros((count, count))
    axes[np.ix_(order, order)] = ERRORS_A_UNIT * np.linalg.inv(triangle)
    lower, upper = np.ones(count), np.ones(count)
    lower[far], upper[far] = -REACH, REACH
    for side, step in ((lower, least), (upper, most)):
        side[near] = np.clip(1 + step[near] / axes[near, near], -REACH, REACH)
    return axes, Space(lower, upper, *np.zeros((3, count), bool))
