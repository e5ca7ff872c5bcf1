"""Making evaluations ready for the record: all of one shape, and ranked."""

from __future__ import annotations

import numpy as np

from hcadapters.core import ranking
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.fit import Fit
from hcadapters.core.search import Context
from hcadapters.core.tolerance import Tolerance


def conform(evaluations: Evaluations, context: Context) -> None:
    """Learn the numbers of constraints and residuals, and fill in those that a failure did not give."""
    values, constraints = evaluations.values, evaluations.constraints
    if evaluations.residuals is not None:
        if not context.residual_count:
            context.record.add(Fit(context.box.space))
        context.residual_count = evaluations.residuals.shape[1]
    elif context.residual_count:
        evaluations.residuals = np.full((len(values), context.residual_count), np.nan)
    if context.constraint_count is None and (constraints is not None or (values < np.inf).any()):
        set_constraint_count(0 if constraints is None else constraints.shape[1], context)
    if not context.constraint_count:
        evaluations.constraints = None
    elif constraints is None:
        evaluations.constraints = np.full((len(values), context.constraint_count), np.nan)


def set_constraint_count(count: int | None, context: Context) -> None:
    context.constraint_count = count
    if count and context.fixed_tolerance is None:
        context.record.add(Tolerance(context.box.space, count))


def scores(evaluations: Evaluations, context: Context, learn: bool = False) -> Array:
    """Rank rows. The default tolerance allows for their constraints, and may `learn` from them."""
    constraints = evaluations.constraints
    if constraints is None:
        return ranking.score(evaluations.values, None, 0.0)
    allowed = context.constraint_tol
    if tolerance := context.record.get(Tolerance):
        allowed = tolerance.allowing_for(constraints)
        if learn:
            tolerance.widen(allowed)
    return ranking.score(evaluations.values, constraints, allowed)
