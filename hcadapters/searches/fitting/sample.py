"""Which points of long data a search looks at."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array

# Up to this many points are all used.
SAMPLE = 2000
# Of more, the sample grows with this power: 24,000 of a million.
SAMPLE_POWER = 0.4
# Points that stand out add at most this share to it.
OUTSTANDING = 0.25
# A point is compared with the median of a stretch of this many gaps of the sample.
STRETCH = 16
# The median absolute deviation of normal noise, in standard deviations.
MEDIAN_DEVIATION = 0.6745


def sample(heights: Array) -> Array:
    """Return positions in data that are in the order of their axis.

    One comes from each of some equal stretches, since evenly spaced ones would alias. They would miss a
    narrow peak, so those are added that lie further from their neighbours than noise does.
    """
    count = len(heights)
    if count <= SAMPLE:
        return np.arange(count)
    size = int(SAMPLE * (count / SAMPLE) ** SAMPLE_POWER)
    edges = np.arange(size + 1) * count // size
    spread = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    width = STRETCH * math.ceil(count / size)
    stretches = np.pad(heights, (0, -count % width), "reflect").reshape(-1, width)
    distances = abs(stretches - np.median(stretches.real, axis=1)[:, None]).ravel()[:count]
    least = np.median(distances) / MEDIAN_DEVIATION * math.sqrt(2 * math.log(count))
    outstanding = np.flatnonzero(distances > least)
    return np.union1d(spread, outstanding[distances[outstanding].argsort()[-int(OUTSTANDING * size) :]])
