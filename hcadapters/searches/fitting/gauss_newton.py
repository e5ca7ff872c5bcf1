"""The local search of every method, where the objective gives its residuals.

It opens with a model that interpolates the residuals, which needs the fewest evaluations and bears noise.
With the user's Jacobian, with constraints or in many variables, Levenberg-Marquardt steps open instead. A
thorough search ends with steps on central differences, which give the last digits and the covariance.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import MAX_NUMBERS, Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.fit import Fit
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Context, Search
from hcadapters.searches.fitting.interpolation import Interpolation
from hcadapters.searches.fitting.levenberg_marquardt import LevenbergMarquardt
from hcadapters.searches.fitting.projection import VariableProjection
from hcadapters.searches.local.sqp import Sqp

# The interpolating model is factorised at every evaluation, which above this dimension takes milliseconds.
MAX_INTERPOLATED = 60
# At this resolution it is no more than a forward difference, and central ones do better for the price.
HANDOVER = 1e-4


def suits_gauss_newton(context: Context) -> bool:
    """Whether there are residuals, variables to move, and room for their Jacobian."""
    count = len(context.box.continuous)
    return (
        context.has_residuals and count > 0 and count * max(context.residual_count, 8 * count) <= MAX_NUMBERS
    )


def can_interpolate(context: Context) -> bool:
    """Whether a descent had best open with an interpolating model."""
    return (
        not (context.has_gradient or context.has_any_constraint)
        and len(context.box.continuous) <= MAX_INTERPOLATED
    )


class GaussNewton(Search):
    """Descends from an evaluated point in the continuous variables, to a step of `tol` of their sizes."""

    def __init__(self, context: Context, x: Array, score: float, tol: float, thorough: bool = True) -> None:
        super().__init__(context, x, score)
        self.tol, self.thorough = tol, thorough
        self.child: Interpolation | LevenbergMarquardt | Sqp
        self.scale = np.empty(0)
        if can_interpolate(context):
            fit = context.record.get(Fit)
            is_best = (
                fit is not None
                and fit.score == score
                and np.allclose(context.box.to_working(fit.x), x, 1e-14, 0)
            )
            residuals = fit.residuals if fit and is_best else None
            self.child = Interpolation(context, x, score, residuals, max(tol, HANDOVER))
        else:
            self.child = LevenbergMarquardt(context, x, VariableProjection.none(context.box), tol)
        self.done = not math.isfinite(score)

    def propose(self) -> Proposal:
        return self.child.propose()

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        child = self.child
        child.update(evaluations)
        if not child.done:
            return
        context, is_polish = self.context, isinstance(child, LevenbergMarquardt) and child.is_polish
        if not isinstance(child, Sqp):
            self.scale = child.scale
        if (
            isinstance(child, LevenbergMarquardt)
            and not is_polish
            and context.constrained
            and is_infeasible(self.score)
        ):
            # The residuals may have no value outside the constraints, whose own values must then lead.
            self.child = Sqp(context, self.x, self.score, self.tol)
        elif self.thorough and not is_polish:
            self.child = LevenbergMarquardt(
                context, self.x, VariableProjection.none(context.box), self.tol, self.scale
            )
        else:
            self.done = True
            if isinstance(child, LevenbergMarquardt):
                child.report()
