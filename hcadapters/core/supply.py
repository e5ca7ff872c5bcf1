"""Where points come from: the method's proposals less what the cache knows, and spares."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.cache import Cache
from hcadapters.core.checks import Array
from hcadapters.core.pilot import Pilot
from hcadapters.core.record import score
from hcadapters.core.search import Outcomes

# After this many proposals in a row with nothing new in them, an unseen point is evaluated instead.
MAX_IDLE_PROPOSALS = 10
# Candidates to draw beyond those needed, so that one draw mostly finds enough unseen ones.
SURPLUS = 16
# Three of the largest batches, and below the 32 MiB past which glibc would take no notice.
HEAP_BYTES = 24 * 2**20
# Below this many variables, batches are too small for their pages to matter.
MANY_VARIABLES = 100


def keep_pages(dimension: int) -> None:
    """Have glibc reuse the memory of large batches, whose fresh pages cost as much as all our arithmetic.

    It returns freed memory to the kernel past twice the largest block that it has freed. So free a large
    one, untouched.
    """
    if dimension >= MANY_VARIABLES:
        np.empty(HEAP_BYTES, np.uint8)


def next_points(pilot: Pilot, cache: Cache | None, width: int | None) -> tuple[Array | None, Array]:
    """Return a proposal and those of its points that need evaluating; or None, and no points."""
    context = pilot.context
    for _ in range(MAX_IDLE_PROPOSALS if context.box.dimension else 0):
        proposal = pilot.propose()
        points = context.box.to_user(proposal)
        if cache:
            points = points[cache.claim(points)]
        if len(points):
            return proposal, points
        pilot.update(recall(pilot, cache, proposal, width))
        if pilot.finished or context.iterations >= (context.maxiter or math.inf):
            break
    return None, np.empty((0, context.box.space.dimension))


def recall(pilot: Pilot, cache: Cache | None, proposal: Array, width: int | None) -> Outcomes:
    """Answer a proposal from the cache. Without a cache, the proposal must be empty."""
    if cache is None:
        return Outcomes(proposal, np.empty(0), np.empty(0))
    values, constraints, missing = cache.look_up(pilot.context.box.to_user(proposal), width or 0)
    scores = score(values, constraints, pilot.context.constraint_tol)
    return Outcomes(proposal, scores, values, constraints, None, missing)


def spares(pilot: Pilot, cache: Cache | None, count: int, rng: np.random.Generator) -> Array:
    """Return spare points; with a cache, unseen ones, as far as any are left."""
    if cache is None:
        return pilot.spares(count, rng)
    found = []
    for candidates in _candidates(pilot, cache, count, rng):
        found.append(candidates[cache.claim(candidates, count)])
        count -= len(found[-1])
        if not count or cache.is_exhausted:
            break
    return np.concatenate(found)


def _candidates(pilot: Pilot, cache: Cache, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield ever less promising places to find unseen points."""
    box = pilot.context.box
    yield pilot.spares(count, rng)
    yield pilot.spares(count + SURPLUS, rng)
    yield box.to_user(box.sample(count + SURPLUS, rng))
    yield from cache.walk(count)
    while box.is_open:  # every point of the working box may be known, but there are more outside it
        box = Box(box.space, box.anchor, box.growth * 2)
        yield box.to_user(box.sample(count + SURPLUS, rng))
    yield box.to_user(box.sample(count + SURPLUS, rng))
