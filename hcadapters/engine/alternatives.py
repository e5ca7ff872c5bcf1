"""Where to look for an untried point when the method's own is known already. No state changes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.search import scatter
from hcadapters.engine.driver import Driver

# Points to draw from each source beyond those needed.
MORE_SPARES = 3  # the method's own may cost milliseconds each
NEIGHBOURS = 32  # around the best point
UNIFORM = 100  # anywhere in the box, where most are new until it is nearly exhausted


def alternatives(driver: Driver, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield ever less promising blocks of at least `count` points, in the user's variables."""
    box, best = driver.context.box, driver.context.record.best
    yield driver.spares(count, rng)
    yield driver.spares(count + MORE_SPARES, rng)
    with np.errstate(all="ignore"):
        blocks = [box.sample(count + UNIFORM, rng)]
        if best.score < np.inf and box.dimension:
            blocks.insert(0, scatter(box, box.clip(box.to_working(best.x)), count + NEIGHBOURS, rng))
        blocks = [box.to_user(block) for block in blocks]
    yield from blocks
