"""Which configurations have been tried.

A point has a value for every parameter of the study, but a trial uses only some: its *shape*. A point
that agrees with a trial on that trial's shape would take the objective down the same branches, so it is
the same configuration, whatever its other values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from optuna.trial import TrialState

from hcadapters.optuna.axes import Layout, Point
from hcadapters.optuna.ledger import Entry

Shape = tuple[str, ...]
# The longest walk over one shape's grid, about a second. Random draws find what is left of a larger one.
MAX_WALK = 200_000


class Memory:
    """The number of the first trial of each configuration.

    Attributes
    ----------
    whole : set
        Shapes that the objective is known to stop at. One failure does not show that: it may be a crash.
    outgrown : set
        Shapes that the objective seems to have added parameters to.
    """

    def __init__(self) -> None:
        self.tables: dict[Shape, dict[tuple[float, ...], int]] = {}
        self.whole: set[Shape] = set()
        self.outgrown: set[Shape] = set()

    def add(self, entry: Entry) -> None:
        """Remember a finished trial, and what was proposed for it, in case that differed."""
        shape = entry.shape
        table = self.tables.setdefault(shape, {})
        if entry.state != TrialState.FAIL or tuple(entry.point.values()) in table:
            self.whole.add(shape)
        for point in (entry.point, {**entry.point, **entry.proposal}):
            key = tuple(map(point.__getitem__, shape))
            table[key] = min(entry.number, table.get(key, entry.number))

    def reserve(self, shape: Shape, point: Point, number: int) -> None:
        """Remember the configuration that an unfinished trial seems to have."""
        self.tables.setdefault(shape, {})[tuple(map(point.__getitem__, shape))] = number
        self.whole.add(shape)

    def review(self, entry: Entry) -> None:
        """Before `add`, mark the shapes that a trial extends though none of its values explains why."""
        self.outgrown.discard(entry.shape)
        if entry.shape in self.tables:
            return
        for shape, table in self.tables.items():
            if set(shape) < set(entry.shape) and all(
                entry.point[name] in values
                if entry.axes[name].kind == "category"
                else min(values) <= entry.point[name] <= max(values)
                for name, values in zip(shape, zip(*table, strict=True), strict=True)
            ):
                self.outgrown.add(shape)

    def find(self, point: Point) -> int | None:
        """Return the number of the first trial with this configuration, if there is one."""
        found = (
            table.get(tuple(map(point.get, shape)))  # type: ignore[arg-type]
            for shape, table in self.tables.items()
            if shape and (shape in self.whole or len(shape) == len(point)) and shape not in self.outgrown
        )
        return min((number for number in found if number is not None), default=None)


def walk(layout: Layout, shapes: set[Shape], base: Point) -> Iterator[Point]:
    """Yield `base` with every combination of each shape's discrete values.

    Any branch that no trial took leaves a known one at a parameter of some shape, so none is missed.
    """
    for shape in sorted(shapes):
        # A running trial may have used a parameter that the layout does not have yet.
        axes = {name: axis for name in shape if (axis := layout.axes.get(name)) and axis.step}
        for index in range(min(math.prod(axis.levels for axis in axes.values()), MAX_WALK)):
            point, rest = dict(base), index
            for name, axis in axes.items():
                rest, level = divmod(rest, axis.levels)
                point[name] = axis.value(axis.coordinate(axis.low) + level)
            yield point
