"""How a run sees the residuals. A curve's are put in the order of its axis, and sampled if it is long."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from hcadapters.core.checks import Array
from hcadapters.core.losses import Loss
from hcadapters.run.model import Residuals
from hcadapters.run.reach import Reach
from hcadapters.searches.fitting.sample import sample
from hcadapters.searches.fitting.units import Units

# The most coordinates that starts are drawn from.
MAX_AXES = 8
# Under a robust loss, a point first counts by how far it lies from the median of this many neighbours.
NEIGHBOURS = 5
# A search of fewer calls than this does not spend any on the test of a sample.
LEAST_CALLS = 100
# A sample's residuals agree with those among all the points to this share.
AGREEMENT = 1e-12


class Curve(NamedTuple):
    """The data behind the residuals.

    Attributes
    ----------
    coordinates, observed : list of ndarray, ndarray
        Each coordinate of the points, as far as any are known, and the points' values.
    weigh : callable
        Divides values by their errors.
    part : callable
        Returns the residuals of some points alone, as a function; or None if they cannot be taken apart.
    is_plain : bool
        Whether the model is given a plain array, as a part's is. That is quicker than a pandas Series.
    """

    coordinates: list[Array]
    observed: Array
    weigh: Callable[[Array], Array]
    part: Callable[[Array], Residuals | None]
    is_plain: bool


class ResidualView(NamedTuple):
    """What a search gets of the model. By default, it gets the plain residuals.

    Attributes
    ----------
    part, size : callable or None, int
        What stands in for the model on a sample of the data, and the number of its residuals.
    rows, weights, loss : optional
        The order in which to put the residuals, their factors, and the loss to turn them into.
    units, gap : optional
        The units of the data, and their spacing if they lie on a grid or near one.
    """

    part: Residuals | None = None
    size: int = 0
    rows: Array | None = None
    weights: Array | None = None
    loss: Loss | None = None
    units: Units | None = None
    gap: float | None = None

    def show(self, residuals: Array) -> Array:
        """Return rows of residuals as the search sees them."""
        if self.loss:
            return self.loss.transform(residuals.ravel()).reshape(residuals.shape)
        residuals = residuals if self.rows is None else residuals[:, self.rows]
        return residuals if self.weights is None else residuals * self.weights


def view_of(curve: Curve, reach: Reach) -> ResidualView:
    """Return the view in which to explore a curve. The model may be called, to see if a sample will do."""
    model, coordinates, observed = reach.model, curve.coordinates[:MAX_AXES], curve.observed
    count, is_complex = len(observed), model.is_complex or observed.dtype.kind == "c"
    if count == 1 or model.count not in (0, count * (1 + is_complex)):
        return ResidualView(units=Units(coordinates, observed.real))

    def both_parts(rows: Array) -> Array:
        return np.concatenate([rows, rows + count]) if is_complex else rows

    is_curve = len(coordinates) == 1 and len(coordinates[0]) == count
    order = np.argsort(coordinates[0], kind="stable") if is_curve else np.arange(count)
    rows = order[sample(observed[order])]
    part = curve.part(rows) if coordinates and (len(rows) < count or not curve.is_plain) else None
    if part is None or not _is_pointwise(reach, part, both_parts(rows), coordinates[0]):
        part, rows = None, order
    heights, weights = np.concatenate([observed.real, observed.imag][: 1 + is_complex]), None
    if model.loss.is_robust and is_curve and not is_complex:
        outlying = heights.copy()
        outlying[order] -= median_filter(heights[order], NEIGHBOURS, mode="mirror")
        weights = np.sqrt(np.maximum(model.loss.weights(curve.weigh(outlying))[0], 0.0))[rows]
    rows = both_parts(rows)
    units = Units(coordinates, heights[rows], rows % count, count)
    view = ResidualView(
        weights=weights, units=units, gap=units.axes[0].grid if is_curve and units.axes else None
    )
    if part is not None:
        return view._replace(part=part, size=len(rows))
    return view if (np.diff(rows) > 0).all() else view._replace(rows=rows)


def _is_pointwise(reach: Reach, part: Residuals, rows: Array, axis: Array) -> bool:
    """Whether the model gives a part of the points the values that it gives them among all.

    A convolution or an integration does not. It is tried at parameters where most terms should show.
    """
    if reach.end - reach.model.calls < LEAST_CALLS:
        return False

    def residuals(parameters: Array) -> Array:
        try:
            return part(parameters)
        except Exception as error:  # whatever it is, the sample is to blame
            raise ValueError from error

    sizes = axis.mean(), np.ptp(axis), 1 / (np.ptp(axis) or 1)
    trials = np.clip([reach.start, *np.outer(sizes, np.ones(len(reach.start)))], reach.lower, reach.upper)
    is_shown = False
    for trial in trials[:, None]:
        if is_shown:  # the steps out to a far trial are cheaper on the sample
            reach.evaluate(trial, residuals)
        whole = reach.evaluate(trial)[0]
        if whole is not None and np.isfinite(whole).all():
            some, tolerance = reach.evaluate(trial, residuals)[0], AGREEMENT * abs(whole).max()
            if some is None or len(some) != len(rows) or not np.allclose(some, whole[rows], 0, tolerance):
                return False
            is_shown = True
    return is_shown
