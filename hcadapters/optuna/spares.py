"""An untried point for a trial that the method's own sequence has none for. No state changes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hcadapters.optuna.axes import Layout, Point
from hcadapters.optuna.memory import Memory, walk
from hcadapters.optuna.search import SPARE_STREAM, StudySearch

# Without an engine, this many random points are tried before the walk over every configuration.
UNIFORM_DRAWS = 100


def spare(search: StudySearch, layout: Layout, busy: Memory, number: int, fixed: Point) -> tuple[Point, bool]:
    """Return a point with the `fixed` values, and whether it is new to both the search and `busy`."""
    rng, first = search.rng(number, SPARE_STREAM), None
    for candidate in _candidates(search, layout, busy, rng):
        point = {**candidate, **fixed}
        first = first or point
        if search.exhausted and layout is search.layout:
            break
        if search.memory.find(point) is None and busy.find(point) is None:
            return point, True
    return first or {}, False


def _candidates(
    search: StudySearch, layout: Layout, busy: Memory, rng: np.random.Generator
) -> Iterator[Point]:
    if not layout.axes:
        return
    if search.handle and layout is search.layout:
        for rows in search.handle.alternatives(rng):
            yield from map(layout.point, rows)
    else:
        rows = layout.sample(UNIFORM_DRAWS, rng)
        yield from map(layout.point, rows)
    yield from walk(layout, {*search.memory.tables, *busy.tables}, layout.point(rows[0]))
