"""The statistics behind the tables."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..measures import LAST_LEVEL, LEVELS_A_DECADE
from ..problems.problem import Array

# COCO's 51 targets run from 1e2 down to 1e-8.
TARGET_LEVELS = np.arange(2 * LEVELS_A_DECADE, LAST_LEVEL - 1, -1)
TARGETS = 10.0 ** (TARGET_LEVELS / LEVELS_A_DECADE)
# Takes the place of infinity, which cannot be interpolated.
STAND_IN = 1e300


def share_of_targets(errors: Array) -> float:
    """The share of the targets that runs with these errors have reached."""
    return float(np.mean(errors[:, None] <= TARGETS))


def quartiles(values: ArrayLike) -> tuple[float, float, float]:
    """The lower quartile, the median and the upper quartile. Infinite values are allowed."""
    found = np.percentile(np.minimum(values, STAND_IN), [25, 50, 75])
    low, median, high = np.where(found > STAND_IN / 10, np.inf, found).tolist()
    return low, median, high


def geometric_mean(values: ArrayLike) -> float:
    """The geometric mean of positive values."""
    return float(np.exp(np.mean(np.log(values))))


def sign_test(first: Array, second: Array) -> tuple[int, int, float]:
    """On how many cases `first` is lower and higher than `second`, and the exact two-sided p-value.

    Only signs count, since errors on different problems share no scale and may be infinite.
    """
    wins, losses = int(np.sum(first < second)), int(np.sum(first > second))
    tail = sum(math.comb(wins + losses, k) for k in range(min(wins, losses) + 1))
    return wins, losses, min(1.0, 2 * tail / 2 ** (wins + losses))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction for making several tests at once."""
    corrected, highest = list(p_values), 0.0
    for rank, index in enumerate(np.argsort(p_values)):
        corrected[index] = highest = max(highest, min(1.0, (len(p_values) - rank) * p_values[index]))
    return corrected
