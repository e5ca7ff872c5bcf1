"""First points, for a search that knows nothing yet."""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array


def latin_hypercube(box: Box, count: int, rng: np.random.Generator) -> Array:
    """Return rows that put one point in each of `count` equal strata of every variable."""
    strata = rng.random((count, box.dimension)).argsort(axis=0)
    return box.lower + (strata + rng.random(strata.shape)) / count
