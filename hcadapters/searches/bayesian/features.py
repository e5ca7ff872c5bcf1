"""Points as the inputs of a Gaussian process.

An ordered variable is a place on a line, and each category has a column, so that any two are equally far
apart. An inactive variable has all its columns at zero: whatever value it holds, it adds no distance between
two points that leave it out. A conditional variable has one more column, which says whether it is in use, and
so keeps "inactive" apart from the middle of its range.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.searches.bayesian.gaussian_process import Inputs

# A variable that is left out lies this far from its middle value, as its ends do.
IN_USE_PLACE = 0.5
# Two categories lie 0.7 of a side apart, and their additive effects are as large as an ordered variable's.
CATEGORY_PLACE, CATEGORY_TERM = 0.5, 0.35
# Categories beyond this many share the columns of the first, which bounds the cost.
MAX_CATEGORIES = 256
# An ordered variable's terms are a line, a parabola, and cosines of so many half waves, which let the
# additive model be lopsided. Their heights fall with the frequency, as a smooth function's do.
HALF_WAVES = np.array([3, 4], np.float32)
PARABOLA_HEIGHT, WAVE_HEIGHTS = 2.0, 0.6 * HALF_WAVES**-1.5


class Features(Saveable):
    """The columns for a box, given which of its variables are conditional."""

    def __init__(self, box: Box, conditional: Array) -> None:
        self.box, self.ordered = box, np.flatnonzero(~box.categorical)
        self.optional = np.flatnonzero(~box.categorical & conditional)
        self.sizes = np.minimum(box.levels[box.categories], MAX_CATEGORIES).astype(np.intp)
        self.starts = self.sizes.cumsum() - self.sizes
        slots = np.repeat(box.categories, self.sizes)
        places = np.concatenate([self.ordered, self.optional, slots])
        self.owners = np.concatenate([places, slots, np.tile(self.ordered, 2 + len(HALF_WAVES))])
        self.split = len(places)

    def __call__(self, points: Array, inactive: Array) -> Inputs:
        """Return the features of snapped rows."""
        box, count, ordered = self.box, len(points), len(self.ordered)
        shares = (points - box.lower).T  # a variable a row from here on, so that blocks are contiguous
        columns, first_slot = np.empty((len(self.owners), count)), ordered + len(self.optional)
        if ordered:
            x = shares[self.ordered]
            terms = columns[2 * self.split - first_slot :].reshape(-1, ordered, count)
            terms[0] = centred = x - 0.5
            terms[1] = PARABOLA_HEIGHT * (centred * centred - 1 / 12)
            angles = x.astype(np.float32) * np.float32(np.pi)  # single precision has the faster cosine
            terms[2:] = np.cos(HALF_WAVES[:, None, None] * angles) * WAVE_HEIGHTS[:, None, None]
            if len(self.optional):
                used = 1.0 - inactive.T
                terms *= used[self.ordered]
                columns[ordered:first_slot] = IN_USE_PLACE * used[self.optional]
            columns[:ordered] = terms[0]
        if len(self.sizes):
            codes = (shares[box.categories] * box.levels[box.categories, None]).astype(np.intp)
            slots = codes % self.sizes[:, None] + self.starts[:, None]
            used, rows = ~inactive.T[box.categories], np.arange(count)
            columns[first_slot : 2 * self.split - first_slot] = 0.0
            columns[first_slot + slots, rows] = CATEGORY_PLACE * used
            columns[self.split + slots, rows] = CATEGORY_TERM * used
        return Inputs(columns.T, self.owners, self.split)
