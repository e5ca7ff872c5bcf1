"""Whether scipy's descent from a guess leaves any doubt that a search could settle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import Diagnosis
from hcadapters.run.model import Model, Point
from hcadapters.searches.fitting.steps import norm

# A term is faint if halving the weak parameters changes any parameter's effect by more than this factor.
FAINT = 1.4
# That effect is measured over this share of the parameter's standard error.
PROBE = 0.1


class LocalFit(NamedTuple):
    """Where scipy's descent has ended.

    Attributes
    ----------
    steps : ndarray or float
        Those of its differences, or 0 if the user gave the Jacobian.
    gradient : ndarray or None
        J'r there, unless the descent has itself shown that no step gains much.
    ftol : float
        The share of the cost that the user was content to leave.
    """

    point: Point
    diagnosis: Diagnosis
    steps: Array | float
    gradient: Array | None
    ftol: float
    converged: bool


def is_doubtful(descent: LocalFit, model: Model, lower: Array, upper: Array, end: float) -> bool:
    """Whether a descent has left structure, stopped short, or ended at ill-determined parameters.

    The last test may call the model, as long as its calls stay below `end`.
    """
    diagnosis, gradient = descent.diagnosis, descent.gradient
    if not (diagnosis.leaves_noise() and diagnosis.is_resolved(descent.steps)):
        return True
    if gradient is not None and diagnosis.has_stopped_short(gradient, lower, upper, descent.ftol):
        return True
    has_room = model.calls + 2 * (len(lower) + 1) < end
    return has_room and _is_faint(diagnosis, model, lower, upper)


def _is_faint(diagnosis: Diagnosis, model: Model, lower: Array, upper: Array) -> bool:
    """Whether a term explains no more than chance. An offset or a phase near zero is no such term."""
    weak, x = diagnosis.weak(), diagnosis.x
    if not weak.any():
        return False
    steps = PROBE * diagnosis.deviation / diagnosis.lengths

    def slopes(at: Array) -> Array:
        ends = np.where(at + steps <= upper, at + steps, np.maximum(at - steps, lower))
        first, point, changes = model.attempt(at), at.copy(), np.full(len(x), np.nan)
        for j, end in enumerate(ends):
            point[j] = end
            if first is not None and (row := model.attempt(point)) is not None:
                changes[j] = norm(row - first)
            point[j] = at[j]
        return changes / abs(ends - at)

    # Under a robust loss the lengths are weighted, so the fit itself is measured too.
    before = slopes(x) if model.loss.is_robust else diagnosis.lengths
    ratios = slopes(np.minimum(np.maximum(x / (1 + weak), lower), upper)) / before
    return not all(1 / FAINT < ratio < FAINT for ratio in ratios.tolist())
