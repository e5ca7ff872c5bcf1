"""What a fit's residuals and Jacobian say of it: whether a better one may exist, and whether it is poor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesvd
from scipy.special import chdtri

from hcadapters.core.checks import Array
from hcadapters.core.fit import NEARLY_DEPENDENT, invert_normal_matrix, on_bounds

# A gain is beyond chance if pure noise gives one as large, somewhere in the data, this seldom.
CHANCE = 0.01
# However few the residuals, a fit that is this many times better is beyond chance.
MAX_CHANCE_RATIO = 10.0
# Correlations of up to this lag show structure.
LAGS = 8
# Residuals are worth a search if noise shows their structure this seldom: a false alarm costs 1,000 fits.
SUSPICIOUS = 1e-4
# They are worth a warning if noise shows it this seldom,
PLAIN = 1e-6
# and it makes up this share of their variance,
PLAIN_SHARE = 0.2
# and they are this share of the signal: a close approximation to a smooth function is no poor fit.
PLAIN_SIZE = 0.01
# A correlation of neighbours above this is structure even where a few residuals make up all of it.
STRONG_CORRELATION = 0.7
# Stated errors are often somewhat too small, so χ² must also be this many times its expected value.
EXCESS = 2.0
# Residuals of this share of the signal are those of an exact fit, to scipy's tolerance.
EXACT = 1e-7
# Without data, a place far from zero inflates the signal. So they must also be this share of the first ones,
EXACT_GAIN = 1e-4
# or this share of the signal.
ROUNDED = 1e-14
# A descent has stopped short if a Gauss-Newton step would gain this share of one residual's variance.
SHORT = 0.1
# Differences resolve a fit if they would do so with this many times their rounding error,
ERROR_MARGIN = 10.0
# and no step changes the residuals by more than this share of the signal.
LONG_STEP = 0.01


def chance_gain(count: int, parameters: int, places: int) -> float:
    """Return the gain in χ² that a search of so many places seldom finds in pure noise.

    The largest of m independent gains is about 2 ln m, and each parameter that is fitted adds one.
    """
    return 2 * math.log(places / CHANCE) + min(parameters, count)


def chance_ratio(count: int, parameters: int, places: int) -> float:
    """Return the ratio of two costs that amounts to `chance_gain`, where the noise's size is unknown."""
    if count <= parameters:
        return 1.0
    return math.exp(
        min(chance_gain(count, parameters, places) / (count - parameters), math.log(MAX_CHANCE_RATIO))
    )


def lagged_products(values: Array) -> Array:
    """Return the sums of the products of values that are 0 to `LAGS` apart."""
    return np.correlate(np.concatenate([values, np.zeros(LAGS)]), values)


def has_structure(residuals: Array, parameters: int, level: float, share: float = 0.0) -> bool:
    """Whether neighbours are correlated, by `share` at least, and more than noise is at this `level`.

    The statistic is that of Box and Pierce (1970), with Diebold's variances (1986), which hold where the
    noise differs from point to point. The first lag is also tested alone, since a misfit is mostly smooth.
    """
    count, total = len(residuals), math.sqrt(residuals.dot(residuals))
    if not total:
        return False
    residuals = residuals / total
    correlations, variances = lagged_products(residuals)[1:], lagged_products(residuals * residuals)[1:]
    # Fitting takes up to about this much out of each correlation.
    bias, first = parameters / count, float(correlations[0])
    excess = np.maximum(np.maximum(correlations, -bias - correlations), 0.0)
    squares = excess * excess / (variances + 1e-300)
    if squares.sum() > chdtri(LAGS, level) and excess.max() > share:
        return True
    if first <= share:
        return False
    limit = chdtri(1, 2 * level) / (1 + bias)
    return squares[0] > limit or (first > STRONG_CORRELATION and count * (1 + bias) * first**2 > limit)


class DataSummary(NamedTuple):
    """What is known of the data behind the residuals.

    Attributes
    ----------
    swing : float
        The length of the weighted data about their mean, or 0 if it is unknown.
    orders : sequence of ndarray
        The orders in which residuals are neighbours, besides the one that they come in.
    is_absolute : bool
        Whether the residuals are in standard deviations.
    """

    swing: float = 0.0
    orders: Sequence[Array] = ()
    is_absolute: bool = False


class Diagnosis:
    """A fit, judged by its residuals and its Jacobian.

    Parameters
    ----------
    residuals : ndarray
        Such that their sum of squares is the cost.
    factor, error : ndarray
        Any matrix with the Jacobian's J'J, and the relative error of each column.

    Attributes
    ----------
    deviation : float
        The estimated standard deviation of one residual.
    lengths, effects : ndarray
        How far the residuals move if a parameter moves by 1, and by its own size.
    signal : float
        The length of what the model explains: the data's swing, or else a typical effect, unless they cancel.
    """

    def __init__(
        self, x: Array, residuals: Array, factor: Array, error: Array | float, summary: DataSummary
    ) -> None:
        self.x, self.residuals, self.factor, self.error = x, residuals, factor, error
        self.summary, self.cost = summary, float(residuals.dot(residuals))
        self.spare = len(residuals) - len(x)
        self.deviation = math.sqrt(self.cost / max(self.spare, 1))
        self.lengths = np.sqrt(np.einsum("ij,ij->j", factor, factor))
        self.effects = self.lengths * abs(x)
        self.signal = summary.swing or min(
            sorted(self.effects.tolist())[(len(x) - 1) // 2], float(np.linalg.norm(factor @ x))
        )

    @cached_property
    def independence(self) -> float:
        """The least singular value of the Jacobian, with its columns at unit length."""
        scaled = self.factor / self.lengths
        if len(scaled) < len(self.x) or not math.isfinite(np.vdot(scaled, scaled)):
            return 0.0
        return float(dgesvd(scaled, compute_uv=0)[1][-1])

    def is_exact(self, first: float) -> bool:
        """Whether no other fit could be clearly better, given the cost at the start."""
        length = math.sqrt(self.cost)
        is_sure = self.summary.swing or length <= max(EXACT_GAIN * math.sqrt(first), ROUNDED * self.signal)
        return bool(is_sure and length <= EXACT * self.signal)

    @property
    def sizes(self) -> Array | None:
        """The parameters' magnitudes, over the standard deviation of a residual."""
        return abs(self.x) / self.deviation if self.deviation else None

    def inverse(self, margin: float = 1.0) -> tuple[Array, Array]:
        """Return the inverse of J'J, and which parameters the data do not determine."""
        if not self.lengths.sum() < math.inf:
            return np.full((len(self.x),) * 2, np.inf), np.ones(len(self.x), bool)
        return invert_normal_matrix(self.factor, margin * self.error, self.sizes)

    def on_bounds(self, lower: Array, upper: Array) -> Array:
        """Return which parameters lie on a bound."""
        return on_bounds(self.x, lower, upper, self.deviation / self.lengths)

    def is_resolved(self, steps: Array | float) -> bool:
        """Whether differences over these steps have determined every parameter, and its error."""
        longest = LONG_STEP * max(self.signal, math.sqrt(self.cost))
        if not (steps * self.lengths).max() <= longest:
            return False
        return self.independence >= NEARLY_DEPENDENT or not self.inverse(ERROR_MARGIN)[1].any()

    def has_stopped_short(self, gradient: Array, lower: Array, upper: Array, ftol: float) -> bool:
        """Whether the parameters off their bounds could still gain much, given J'r of a resolved fit."""
        least, gradient = max(SHORT * self.deviation**2, ftol * self.cost / SHORT), gradient / self.lengths
        if gradient.dot(gradient) <= least * self.independence**2:
            return False
        free = ~self.on_bounds(lower, upper)
        step = np.linalg.lstsq((self.factor / self.lengths).T[free], gradient[free], rcond=None)[0]
        return bool(step.dot(step) > least)

    def weak(self) -> Array:
        """Return which parameters explain no more than chance would."""
        count = len(self.residuals)
        gain = chance_gain(count, len(self.x), count)
        return self.spare * np.log1p(self.effects**2 / self.cost) <= gain

    def _has_structure(self, level: float, share: float) -> bool:
        residuals, orders = self.residuals, self.summary.orders
        return has_structure(residuals, len(self.x), level, share) or any(
            has_structure(residuals[order], len(self.x), level, share) for order in orders
        )

    def _exceeds_sigma(self, level: float) -> bool:
        if not (self.summary.is_absolute and self.spare > 0):
            return False
        return self.cost > max(EXCESS * self.spare, chdtri(self.spare, level))

    def leaves_noise(self) -> bool:
        """Whether the residuals look like noise."""
        return self.spare > 0 and not (
            self._has_structure(SUSPICIOUS, 0.0) or self._exceeds_sigma(SUSPICIOUS)
        )

    def flaw(self) -> str:
        """Say what plainly shows the fit to be poor, if anything does."""
        if self._exceeds_sigma(PLAIN):
            return "its residuals far exceed sigma"
        if math.sqrt(self.cost) > PLAIN_SIZE * self.signal and self._has_structure(PLAIN, PLAIN_SHARE):
            return "its residuals show structure"
        return ""
