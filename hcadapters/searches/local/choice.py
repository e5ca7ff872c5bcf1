"""The local search that suits a problem."""

from __future__ import annotations

import math

from hcadapters.core.checks import Array
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Context, Search
from hcadapters.searches.fitting.gauss_newton import GaussNewton, suits_gauss_newton
from hcadapters.searches.local.speculative import SpeculativeQuasiNewton
from hcadapters.searches.local.sqp import Sqp

# The step that ends a final polish: the value is then exact to about the machine's precision.
POLISH_TOL = 1e-10


def uses_sqp(context: Context) -> bool:
    return context.has_any_constraint and len(context.box.continuous) > 0


def can_repair(context: Context, score: float) -> bool:
    """Whether a point is infeasible, and the local search could make it feasible in a few steps.

    Searches that only compare points approach an equality without end.
    """
    return uses_sqp(context) and is_infeasible(score)


def gradient_cost(context: Context) -> int:
    """Return about how many evaluations one iteration on finite differences takes."""
    return len(context.box.continuous) + 2


def polish_reserve(context: Context, share: float, gradients: int) -> float:
    """Return the evaluations to keep for a last local search: a share of the run, up to so many gradients."""
    return min(share * (context.spent + context.remaining), gradients * gradient_cost(context))


def local_search(
    context: Context,
    x: Array,
    score: float,
    tol: float = POLISH_TOL,
    thorough: bool = True,
    units: Array | None = None,
) -> Search:
    """Return a descent from an evaluated point. It is done at once if there is nothing to move.

    `units` are the sizes of the variables, where more is known of them than the box says.
    """
    if suits_gauss_newton(context) and score < math.inf:
        return GaussNewton(context, x, score, tol, thorough)
    if uses_sqp(context):
        return Sqp(context, x, score, tol, units)
    return SpeculativeQuasiNewton(context, x, score, tol, thorough, units=units)
