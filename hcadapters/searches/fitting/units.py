"""The units of a curve's data, as sources of starting values.

Most nonlinear parameters of a curve are a place on its axis, a length along it, a rate or a frequency. The
misfit of the best fit so far says which places and which frequencies are still unexplained.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.fft import next_fast_len, rfft

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# Each source with its weight beside those in `starts`, roughly by how common such parameters are.
WEIGHTS = {
    "place": 0.7,
    "misfit": 1.0,  # a place where the misfit is large
    "length": 1.5,
    "rate": 1.0,
    "square": 0.25,  # of a length or a rate, as a variance is
    "large": 0.3,  # a multiple of the coordinate or its inverse, as an activation energy is
    "frequency": 0.4,
    "angular frequency": 0.4,
    "period": 0.4,
    "height": 0.3,  # of the size of the data themselves
}
FREQUENCY_SOURCES = "frequency", "angular frequency", "period"
# Their weights grow by this factor once one frequency explains
OSCILLATION_FACTOR = 4.0
# this share of the variance,
OSCILLATION = 0.3
# with more than this many cycles: fewer may be a trend or a peak.
LEAST_CYCLES = 2.5
# The periodogram has this many cells for each half of its shortest period, off a grid,
CELLS = 2
# and this many frequencies for each that the data resolve.
OVERSAMPLING = 4
# Its cells are at most this many, or twice as many as the data.
MAX_CELLS = 2**16
# Above the usual gap's Nyquist frequency lie so many that only this many peaks count,
PEAKS = 32
# each by this power of its height.
SHARPNESS = 12
# A fit at one of the data's peaks may be an alias. So many other peaks are then tried,
RIVALS = 3
# if they have this share of its height.
RIVAL_HEIGHT = 0.9
# The shortest length is this quantile of the gaps,
SHORT_GAPS = 0.05
# and the longest this many spans.
SPANS = 3.0
# Data lie near a grid if their phases in it have a mean of this length,
NEAR_GRID = 0.5
# and on it from this length.
ON_GRID = 0.999


def _grid(places: Array) -> tuple[float | None, bool]:
    """Return the spacing of any grid that sorted places lie near, and whether they lie on it."""
    gaps, found = np.diff(places), None
    for guess in (gaps.min(), np.median(gaps)):
        multiples = np.rint(gaps / guess)
        gap = float(gaps.sum() / multiples.sum())
        phases = 2 * np.pi * (places - places[0]) / gap
        coherence = np.hypot(np.cos(phases).mean(), np.sin(phases).mean())
        if coherence > ON_GRID:
            return gap, True
        found = gap if coherence > NEAR_GRID else None
    return found, False


def _peaks(heights: Array) -> tuple[Array, Array]:
    """Return the places and heights of the highest peaks, each from a parabola through three values."""
    before, at, after = heights[:-2], heights[1:-1], heights[2:]
    found = np.flatnonzero((at > before) & (at >= after))
    found = found[np.argpartition(-at[found], PEAKS)[:PEAKS]] if len(found) > PEAKS else found
    before, at, after = before[found], at[found], after[found]
    shifts = (after - before) / (2 * at - before - after) / 2
    return found + 1 + shifts, at + (after - before) * shifts / 4


def _cumulative(weights: Array) -> Array:
    sums = weights.cumsum()
    return sums / sums[-1] if sums[-1] > 0 else np.linspace(0, 1, len(sums) + 1)[1:]


class Axis(Saveable):
    """One coordinate of the data, with at least two distinct values. Residuals belong to its `rows`.

    Attributes
    ----------
    places, index : ndarray
        The distinct values, and the place of each residual.
    grid : float or None
        Their spacing, if they lie on a grid or near one.
    cells, per_period : int, float
        The periodogram's cells over the span, and in its shortest period. Uneven places resolve periods far
        below their mean gap.
    misfit, power : ndarray
        Cumulative odds of the places and of the `frequencies`.
    oscillates : bool
        Whether the data, or the residuals of some fit, have plainly shown an oscillation.
    first_peaks : tuple of ndarray
        The frequencies and odds of the peaks in the data themselves.
    """

    def __init__(self, values: Array, rows: Array | slice) -> None:
        self.places, index = np.unique(values, return_inverse=True)
        self.index, gaps = index[rows], np.diff(self.places)
        self.span, self.usual_gap = float(gaps.sum()), float(np.median(gaps))
        self.gap = float(np.quantile(gaps, SHORT_GAPS))
        self.grid, is_on_grid = _grid(self.places)
        most = max(MAX_CELLS, 2 * len(gaps))
        if self.grid and is_on_grid and self.span / self.grid <= most:
            self.cells, self.per_period = round(self.span / self.grid), 2
        else:  # among more frequencies than the square of their number, some fit a few points by chance
            self.cells, self.per_period = min(2 * CELLS * len(gaps) ** 2, most), 2 * CELLS
        self.misfit = _cumulative(np.ones(len(self.places)))
        self.frequencies, self.power = np.array([1 / self.span]), np.ones(1)
        self.first_peaks: tuple[Array, Array] | None = None
        self.oscillates = False

    def follow(self, residuals: Array) -> None:
        """Favour the places and frequencies at which these residuals are large."""
        if len(residuals) != len(self.index):
            return
        centred = residuals - np.median(residuals)
        centred /= abs(centred).max() or 1.0
        smooth = np.convolve(np.bincount(self.index, centred, len(self.places)), [1, 2, 1])[1:-1]
        self.misfit = _cumulative(smooth**4)
        cells = np.rint((self.places - self.places[0]) / self.span * self.cells).astype(int)
        size = next_fast_len(OVERSAMPLING * (self.cells + 1), real=True)
        binned = np.bincount(cells[self.index], centred - centred.mean()).astype(np.float32)
        heights = abs(rfft(binned, size)[: size // self.per_period + 1]).astype(float)
        unit, top = self.cells / size / self.span, int(heights.argmax())
        explained = 2 * heights[top] ** 2 / len(centred) / (centred.var() * len(centred) or 1.0)
        self.oscillates |= bool(explained > OSCILLATION and top * unit * self.span > LEAST_CYCLES)
        heights /= heights[top] or 1.0
        usual = np.arange(1, max(2, min(len(heights), int(0.5 / self.usual_gap / unit))))
        # The weight of the frequency itself keeps a trend from hiding every oscillation.
        lists = [(usual * unit, heights[usual] ** 4 * usual)]
        places, tops = _peaks(heights)
        lists.append((places * unit, tops**SHARPNESS * places))
        # A fit of an alias takes the true frequency out of the residuals, so the data's own peaks stay.
        self.first_peaks = self.first_peaks or lists[-1]
        lists = [(values, odds / odds.sum()) for values, odds in (*lists, self.first_peaks) if odds.sum() > 0]
        if lists:
            self.frequencies, odds = np.hstack([np.array(each) for each in lists])
            self.power = _cumulative(odds)

    def rivals(self, values: Array) -> Iterator[tuple[int, float]]:
        """Yield the index of each of a fit's `values` that lies at a peak, with each rival peak's value.

        A value is read as a frequency, an angular one and a period.
        """
        if not (self.oscillates and self.first_peaks and len(self.first_peaks[0])):
            return
        peaks, odds = self.first_peaks
        heights = (odds / peaks) ** (1 / SHARPNESS)
        for factor, power in (1.0, 1), (2 * np.pi, 1), (1.0, -1):
            is_at = abs(abs(values[:, None] / factor) ** power - peaks) * self.span < 0.5
            others = [k for k in heights.argsort()[::-1] if not is_at[:, k].any()][:RIVALS]
            for index, peak in np.argwhere(is_at).tolist():
                for k in others:
                    if heights[k] >= RIVAL_HEIGHT * max(heights[peak], RIVAL_HEIGHT * heights.max()):
                        yield index, float(factor * peaks[k] ** power)

    def sources(self, sign: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return values from each source, of the shape of `sign`."""
        u, v, w = rng.random((3, *sign.shape))
        jitter = self.gap * (v - 0.5)
        place = self.places[(u * len(self.places)).astype(int)] + jitter
        length = self.gap * (SPANS * self.span / self.gap) ** u
        frequency = self.frequencies[np.searchsorted(self.power, u)]
        large = abs(place) * 10 ** (4 * w - 1)
        return {
            "place": place,
            "misfit": self.places[np.searchsorted(self.misfit, u)] + jitter,
            "length": sign * length,
            "rate": sign / length,
            "square": sign * length ** np.where(v < 0.5, 2, -2),
            "large": sign * np.where(v < 0.6, large, 1 / large),
            "frequency": frequency,
            "angular frequency": 2 * np.pi * frequency,
            "period": 1 / frequency,
        }


class Units(Saveable):
    """The axes of the data, of which there may be none, and the `heights` that the residuals belong to.

    Those are the `rows` of the coordinates that have `count` values.
    """

    def __init__(
        self, coordinates: list[Array], heights: Array, rows: Array | None = None, count: int = 0
    ) -> None:
        self.axes = [
            Axis(values, rows if rows is not None and len(values) == count else slice(None))
            for values in coordinates
            if 0 < np.ptp(values) < np.inf
        ]
        self.heights = heights
        self.follow(heights)

    def follow(self, residuals: Array) -> None:
        """Learn of the residuals of a new best fit."""
        for axis in self.axes:
            axis.follow(residuals)

    def sources(self, sign: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Return values from each source, of the shape of `sign`. A column's values share one axis."""
        u, v = rng.random((2, *sign.shape))
        sources = {"height": self.heights[(u * len(self.heights)).astype(int)] * 10 ** (v - 0.5)}
        choices = rng.integers(len(self.axes) or 1, size=sign.shape[1])
        for index in np.unique(choices) if self.axes else ():
            for name, values in self.axes[index].sources(sign, rng).items():
                sources[name] = (
                    np.where(choices == index, values, sources[name]) if name in sources else values
                )
        return sources
