"""optuna's parameters as the variables of one space.

A *value* is a parameter as optuna stores it: a number, or a category's index. A *point* holds values by
name. A *coordinate* is what a method sees, which for a parameter with a step is the number of steps.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.space import Space

Point = dict[str, float]
# Each change of a range restarts the method, so each takes this many times more trials than the last.
RANGE_PATIENCE = 4
# That spares a range that has held for so many trials in a row: it was edited, and depends on no parameter.
STEADY_TRIALS = 3


@functools.lru_cache(maxsize=4096)
def _grid_value(low: float, step: float, index: int) -> float:
    """Count in decimals, so that three steps of 0.1 are the 0.3 that a user would enqueue."""
    return float(Decimal(str(low)) + index * Decimal(str(step)))


class ParameterAxis(NamedTuple):
    """The range of one parameter. `kind` is "float", "int" or "category"; a `step` of 0 is none."""

    kind: str
    low: float
    high: float
    step: float
    log: bool

    @classmethod
    def of(cls, distribution: BaseDistribution) -> ParameterAxis:
        if isinstance(distribution, FloatDistribution):  # first, since a miss on an abstract class is slow
            kind = "float"
        elif isinstance(distribution, IntDistribution):
            kind = "int"
        elif isinstance(distribution, CategoricalDistribution):
            return cls("category", 0, len(distribution.choices) - 1, 1, False)
        else:
            raise TypeError(f"HCSampler cannot sample from a {type(distribution).__name__}")
        step = float(distribution.step or 0)
        return cls(kind, float(distribution.low), float(distribution.high), step, bool(distribution.log))

    @property
    def levels(self) -> int:
        """How many values a parameter with a step has."""
        return round((self.high - self.low) / self.step) + 1

    def coordinate(self, value: float) -> float:
        if not self.step:
            return value
        return round(value if self.log else (value - self.low) / self.step)

    def value(self, coordinate: float) -> float:
        if self.log or not self.step:
            return float(coordinate)
        return min(_grid_value(self.low, self.step, int(coordinate)), float(self.high))

    def snap(self, value: float) -> float:
        return self.value(self.coordinate(min(max(value, self.low), self.high)))

    def fit(self, value: float, source: ParameterAxis) -> float:
        """Return a value of `source` as one of this range: itself, or else the one at the same position."""
        if not self.low <= value <= self.high:
            warp = math.log if self.log and source.log else float
            share = (warp(value) - warp(source.low)) / (warp(source.high) - warp(source.low))
            value = (1 - share) * warp(self.low) + share * warp(self.high)
            value = math.exp(value) if warp is math.log else value
        return self.snap(value)


def to_parameter(value: float, distribution: BaseDistribution) -> Any:
    """Return a value as the objective gets it."""
    if isinstance(distribution, IntDistribution):  # past 2**53 a float may miss the grid
        steps = (
            min(max(int(value), distribution.low), distribution.high) - distribution.low
        ) // distribution.step
        return int(distribution.low + steps * distribution.step)
    return distribution.to_external_repr(value)


def _hull(axes: Sequence[ParameterAxis]) -> ParameterAxis:
    last = axes[-1]
    alike = {axis for axis in axes if (axis.kind, axis.log) == (last.kind, last.log)}
    if len(alike) == 1:
        return last
    low, high = min(axis.low for axis in alike), max(axis.high for axis in alike)
    return last._replace(low=low, high=high, step=float(last.kind != "float"))


class Layout:
    """Parameters in the order of their names, and the map between points and a method's rows.

    A parameter with a value in `pins` has only that one.
    """

    def __init__(self, axes: Mapping[str, ParameterAxis], pins: Point | None = None) -> None:
        self.axes = dict(sorted(axes.items()))
        for name, value in (pins or {}).items():
            if name in axes:
                self.axes[name] = axes[name]._replace(low=value, high=value)
        for name, axis in self.axes.items():
            if not (math.isfinite(axis.low) and math.isfinite(axis.high)):
                raise ValueError(f"parameter {name!r} needs a finite range, got {axis.low} to {axis.high}")

    @functools.cached_property
    def space(self) -> Space:
        axes = self.axes.values()
        return Space(
            np.array([axis.coordinate(axis.low) for axis in axes], float),
            np.array([axis.coordinate(axis.high) for axis in axes], float),
            np.array([axis.log for axis in axes], bool),
            np.array([axis.step > 0 for axis in axes], bool),
            np.array([axis.kind == "category" for axis in axes], bool),
        )

    @functools.cached_property
    def box(self) -> Box:
        return Box(self.space, None)

    def point(self, row: Array) -> Point:
        return {name: axis.value(x) for (name, axis), x in zip(self.axes.items(), row.tolist(), strict=True)}

    def row(self, point: Point) -> Array | None:
        """Return a point's coordinates, NaN where it has none; or None if it lies outside the ranges."""
        row = np.full(len(self.axes), np.nan)
        for i, (name, axis) in enumerate(self.axes.items()):
            if name in point:
                if not axis.low <= point[name] <= axis.high:
                    return None
                row[i] = axis.coordinate(point[name])
        return row

    def loose_rows(self, points: Sequence[Point]) -> Array:
        """Return the coordinates of points that may lie outside the ranges, NaN where one has none."""
        rows = np.array([[point.get(name, np.nan) for name in self.axes] for point in points], float)
        rows = rows.reshape(len(points), len(self.axes))
        for column, axis in zip(rows.T, self.axes.values(), strict=True):
            if axis.log:
                column[column <= 0] = np.nan
            if axis.step:
                column[:] = np.rint(column if axis.log else (column - axis.low) / axis.step)
        return rows

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw uniform rows."""
        with np.errstate(all="ignore"):
            return self.box.to_user(self.box.sample(count, rng))


@functools.lru_cache(maxsize=1024)
def _layout_of_one(name: str, axis: ParameterAxis) -> Layout:
    return Layout({name: axis})


def draw(name: str, axis: ParameterAxis, rng: np.random.Generator) -> float:
    """Return a uniform value of one parameter."""
    layout = _layout_of_one(name, axis)
    return layout.point(layout.sample(1, rng)[0])[name]


class Ranges:
    """The range to search for each parameter that a study has used.

    A range that the user changes is followed at once. One that keeps changing, because it depends on
    another parameter, is set ever more rarely to span what the trials since the last change used.
    """

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        self.axes: dict[str, ParameterAxis] = {}
        self.patience: dict[str, int] = {}
        self.drafts: dict[str, tuple[ParameterAxis, int]] = {}  # the next range, and how many trials it spans
        self.steady: dict[str, int] = {}  # for how many trials in a row each range has held
        if saved:
            self.steady = dict(saved.get("steady", {}))
            self.axes = {name: ParameterAxis(*axis) for name, axis in saved["axes"].items()}
            self.patience = dict(saved["patience"])
            self.drafts = {
                name: (ParameterAxis(*axis), count) for name, (axis, count) in saved["drafts"].items()
            }

    def learn(self, used: Mapping[str, ParameterAxis]) -> bool:
        """Note the ranges of one trial, and say whether the space changed."""
        changed = False
        for name, axis in used.items():
            if name not in self.axes:
                self.axes[name], self.steady[name], changed = axis, 1, True
            elif axis == self.axes[name] and name not in self.drafts:
                self.steady[name] = self.steady.get(name, 0) + 1
            else:
                draft, count = self.drafts.pop(name, (axis, 0))
                draft, patience = _hull([draft, axis]), self.patience.get(name, 1)
                factor = 1 if self.is_steady(name) and draft == axis else RANGE_PATIENCE
                if count + 1 < patience:
                    self.drafts[name] = draft, count + 1
                    continue
                self.steady[name] = 1
                if draft != self.axes[name]:
                    self.axes[name], self.patience[name], changed = draft, patience * factor, True
        return changed

    def is_steady(self, name: str) -> bool:
        """Whether a change to a parameter's range would be an edit."""
        return self.steady.get(name, 0) >= STEADY_TRIALS
