"""How far values can be off, as their own digits show."""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable


class Rounding(Saveable):
    """Bounds the error of a sum of `terms` terms, from some of its `values`.

    Values that all have few digits, or few decimals, were printed so. Single precision shows likewise.
    `size` is about what the terms add up to if none cancel.
    """

    def __init__(self, values: Array, terms: int, size: float) -> None:
        self.size = size
        values = values[np.isfinite(values) & (values != 0)]
        printed = [Decimal(repr(value)).normalize().as_tuple() for value in values.tolist()]
        self.digits = max((len(each.digits) for each in printed), default=17)
        self.step = 10.0 ** min((int(each.exponent) for each in printed), default=-300)
        is_single = len(values) > 0 and self.digits > 9 and np.array_equal(values, values.astype(np.float32))
        # The errors of a long sum grow like a random walk. Single precision has too few digits to allow that.
        self.share = 2 * float(np.finfo(np.float32).eps) if is_single else EPSILON * math.sqrt(terms) / 2

    def bound(self, values: Array) -> Array:
        """Return the largest error of each value."""
        last_digit = 10.0 ** (np.floor(np.log10(abs(values))) + 1 - self.digits)
        return np.maximum(last_digit, self.step) / 2 + self.share * np.maximum(abs(values), self.size)

    def tells_apart(self, *corners: Array | float) -> Array:
        """Return where two changes, each from one value to another, differ. It is false where one is NaN."""
        values = np.array(np.broadcast_arrays(*corners))
        return abs((values[1] - values[0]) - (values[3] - values[2])) > self.bound(values).sum(axis=0)
