"""Random points for an acquisition function to choose among."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array

# A mutation changes one variable and, on average, this many more, or this share of all if that is more. Among
# many variables each pick then tests a group of them, which finds the few that matter far sooner.
EXTRA_CHANGES, EXTRA_SHARE = 1.5, 0.2
# Its steps range from the given size down to this share of it, evenly in the logarithm.
STEP_SPAN = 0.05
# The chances that a changed variable is drawn anew, or is taken from another parent, in place of a step.
REDRAW_CHANCE, CROSSOVER_CHANCE = 0.25, 0.15
# A cross takes this share of its variables from the other point, so that most of a good parent stays.
DONOR_SHARE = 0.35
# A local step's factor is at least ten to this power, so that one pick can zoom in by more than a decade.
LEAST_DECADE = -1.2
# Jitter along the axes, as a share of the neighbours' spread, keeps them from flattening into a subspace.
JITTER = 0.3
# The chance that a local step moves a variable is uniform in this range, so a third of them move all.
MOVE_CHANCE_RANGE = (0.1, 1.5)


def _favour_first(count: int, among: int, rng: np.random.Generator) -> Array:
    return (among * rng.random(count) ** 2).astype(np.intp)


def mutations(
    box: Box,
    parents: Array,
    weights: Array,
    count: int,
    size: float,
    uniform_rows: int,
    range_factor: float,
    rng: np.random.Generator,
) -> Array:
    """Return changed copies of `parents`, which come best first.

    A variable is changed in proportion to its weight, given for each parent, and never where that is 0.
    In the first `uniform_rows` rows all the others are drawn anew. Fresh values come from a range
    `range_factor` times as wide as the box, and are clipped.
    """
    which = _favour_first(count, len(parents), rng)
    base, weights = parents[which], (weights / (weights.sum(axis=1, keepdims=True) + 1e-300))[which]
    order, way, fresh = rng.random((3, *base.shape))
    order /= weights + 1e-300
    changes = np.maximum(
        1 + rng.exponential(max(EXTRA_CHANGES, EXTRA_SHARE * box.dimension), (count, 1)),
        order.min(axis=1, keepdims=True),
    )
    changed = order <= changes
    changed[:uniform_rows], way[:uniform_rows] = True, 0.0
    deviations = np.maximum(size * STEP_SPAN ** rng.random((count, 1)), box.grain)
    moved = base + deviations * rng.standard_normal(base.shape)
    fresh = (fresh - 0.5) * np.where(box.categorical, 1.0, range_factor) + (box.lower + 0.5)
    moved = np.where(box.categorical | (way < REDRAW_CHANCE), fresh, moved)
    moved = np.where(way > 1 - CROSSOVER_CHANCE, base[::-1], moved)
    return box.snap(box.clip(np.where(changed & (weights > 0), moved, base)))


def crosses(parents: Array, others: Array, count: int, rng: np.random.Generator) -> Array:
    """Return copies of `parents`, which come best first, each with some variables of one of the `others`."""
    base = parents[_favour_first(count, len(parents), rng)]
    donors = others[rng.integers(len(others), size=count)]
    return np.where(rng.random(base.shape) < DONOR_SHARE, donors, base)


def local_steps(
    box: Box, parents: Array, offsets: Array, count: int, top_decade: float, rng: np.random.Generator
) -> Array:
    """Return `parents` moved by steps that scatter like the rows of `offsets`, times up to 10**top_decade."""
    spread = np.sqrt(np.einsum("ij,ij->j", offsets, offsets) / len(offsets))
    steps = rng.standard_normal((count, len(offsets))).dot(offsets / math.sqrt(len(offsets)))
    steps += rng.standard_normal(steps.shape) * (JITTER * spread)
    steps *= 10 ** rng.uniform(LEAST_DECADE, top_decade, (count, 1))
    steps *= rng.random(steps.shape) < rng.uniform(*MOVE_CHANCE_RANGE, (count, 1))
    return box.snap(box.clip(parents[_favour_first(count, len(parents), rng)] + steps))


def redrawn(box: Box, x: Array, columns: Array, count: int, rng: np.random.Generator) -> Array:
    """Return copies of `x`, each with one of `columns` drawn anew."""
    points, chosen = np.tile(x, (count, 1)), columns[rng.integers(len(columns), size=count)]
    points[np.arange(count), chosen] = box.lower[chosen] + rng.random(count)
    return box.snap(points)
