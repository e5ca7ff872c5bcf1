"""What a new engine is told of where to look, beside the trials that count as its own values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.hints import Hints
from hcadapters.optuna.axes import Layout, Point
from hcadapters.optuna.ledger import Entry
from hcadapters.optuna.sources import spread_by_rank

# A model's cost grows with its rows. So the sources share this many, and each has a number in this range.
ALL_ROWS, ROWS_RANGE = 1200, (30, 100)
# A row outside the ranges says less, and is this many times less likely to be kept where some must go.
OUTSIDE_THINNING = 3
# A study's own trials from before an edit had the same objective, and pull this many times as hard.
OWN_FACTOR = 4.0
# A method without a model tries so many of each source's best trials first, and at most so many in all.
STARTS_A_SOURCE, MAX_STARTS = 3, 9


class Related(NamedTuple):
    """Trials whose losses count only against each other."""

    points: Sequence[Point]
    losses: Array
    factor: float = 1.0

    @classmethod
    def of(cls, entries: Iterable[Entry], factor: float = 1.0) -> Related:
        """Return the trials that have a loss. A value outside its own range, as -1 for "none", is unknown."""
        kept = [entry for entry in entries if math.isfinite(entry.loss)]
        losses = [entry.loss if entry.is_sound else math.inf for entry in kept]
        return cls([entry.values_in_range() for entry in kept], np.array(losses), factor)


def hints(layout: Layout, start: Entry | None, related: Sequence[Related]) -> Hints:
    """Return the values that were enqueued for `start`, and a sample of each related study."""
    space, sources = layout.space, []
    count = int(np.clip(ALL_ROWS // max(len(related), 1), *ROWS_RANGE))
    for points, losses, factor in related:
        sample = spread_by_rank(losses, 2 * OUTSIDE_THINNING * count)
        rows, losses = layout.loose_rows([points[i] for i in sample]), losses[sample]
        is_known = ~np.isnan(rows[:, layout.box.free]).all(axis=1)
        rows, losses = rows[is_known], losses[is_known]
        is_inside = ~((rows < space.lower) | (rows > space.upper)).any(axis=1)
        inside, outside = np.flatnonzero(is_inside), np.flatnonzero(~is_inside)
        share = len(outside) / max(len(outside) + OUTSIDE_THINNING * len(inside), 1)
        outside = outside[spread_by_rank(losses[outside], max(int(share * count), count - len(inside)))]
        kept = np.concatenate([inside[spread_by_rank(losses[inside], count - len(outside))], outside])
        if np.isfinite(losses[kept]).any():
            sources.append((rows[kept], losses[kept], factor))
    given = (
        {name: value for name, value in start.values_in_range().items() if name in start.fixed}
        if start
        else {}
    )
    row = layout.loose_rows([given])[0]
    return Hints(space, space.nearest(row) if given else None, None, sources)


def starts(layout: Layout, related: Sequence[Related], rng: np.random.Generator) -> Array:
    """Return the best related trials, moved into the ranges, by turns from each study."""
    orders = [losses.argsort(kind="stable")[:STARTS_A_SOURCE] for _, losses, _ in related]
    points = [
        points[order[rank]]
        for rank in range(STARTS_A_SOURCE)
        for (points, losses, _), order in zip(related, orders, strict=True)
        if rank < len(order) and losses[order[rank]] < math.inf
    ]
    rows = layout.loose_rows(points)
    rows = rows[~np.isnan(rows).all(axis=1)][:MAX_STARTS]
    rows = layout.space.nearest(np.where(np.isnan(rows), layout.sample(1, rng), rows))
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])] if len(rows) else rows
