"""The map between a parametrization's candidates and rows of a method's variables.

nevergrad's standardized data will not do: in it, bounds reflect, and choices are drawn at random. So each
array is read and written where its bounds and its rounding apply, which takes nevergrad's private layers.

A dump holds rows but not this map, which is rebuilt on loading. A row must keep its meaning in every release.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from nevergrad.parametrization import _datalayers as layers
from nevergrad.parametrization import parameter as p
from nevergrad.parametrization._layering import Layered
from nevergrad.parametrization.choice import BaseChoice
from nevergrad.parametrization.container import Container
from scipy.optimize import Bounds

from hcadapters.core.checks import Array
from hcadapters.core.hints import Hints
from hcadapters.core.space import Space

# An open side starts this many sigmas from the initial value: nevergrad takes a range to span six.
REACH = 3.0
# An initial value and a sigma within this share of nevergrad's own choice were not set by the user.
UNSET = 1e-9
# The weight of a chosen option. Another is drawn, by a copy of the candidate, once in 1e13 times.
CERTAIN = 30.0
# A bound that a formula follows is kept at this relative distance, some fifty roundings, so that an
# exponential does not pass it and an inverse tanh stays finite.
EDGE = 1e-14
# How far past a bound nevergrad lets an integer lie.
INTEGER_SLACK = 1e-12
# A Log without bounds stays between this and its inverse, and so is never 0 or infinite.
LARGEST_LOG = 1e300

MONOTONE = (layers.Add, layers.Multiply, layers.Exponent)
Path = tuple[Any, ...]


class Variables(NamedTuple):
    """What a method is told of some variables. Each field has an entry a variable, or one for all.

    `reach` is `REACH` sigmas, and `is_hint` says whether the user has chosen the start or its sigma.
    """

    start: Array
    lower: Any = -math.inf
    upper: Any = math.inf
    log: Any = False
    integer: Any = False
    categorical: Any = False
    reach: Any = math.inf
    is_hint: Any = True


class Standardized:
    """A parameter of an unknown class, through the standardized data that every parameter has."""

    def __init__(self, reference: p.Parameter) -> None:
        self.reference = reference
        self.variables = Variables(np.zeros(reference.dimension))

    def read(self, leaf: p.Parameter) -> Array:
        return leaf.get_standardized_data(reference=self.reference) / REACH

    def write(self, leaf: p.Parameter, values: Array) -> None:
        leaf.set_standardized_data(REACH * values, reference=self.reference)


class ChoiceWeights:
    """The weights of a `Choice`, as one categorical variable a repetition."""

    def __init__(self, reference: p.Data) -> None:
        weights = reference._value
        self.variables = Variables(
            weights.argmax(axis=1),
            0,
            weights.shape[1] - 1,
            categorical=True,
            is_hint=np.ptp(weights, axis=1) > 0,
        )

    def read(self, leaf: p.Data) -> Array:
        return leaf.value

    def write(self, leaf: p.Data, values: Array) -> None:
        chosen = values.astype(int)
        leaf._value = np.zeros(leaf._value.shape)
        leaf._value[np.arange(len(chosen)), chosen] = CERTAIN
        leaf._layers[1]._cache = chosen  # spares the draw


class Numbers:
    """An array or a scalar, as its last bound or its rounding sees it.

    So a `Log` is searched by its exponent, unless it is rounded. A method puts an open side max(1, |x0|)
    from x0, and that must come to `REACH` sigmas: a real variable is measured from its initial value in
    that unit, and an integer, which cannot be scaled, from that far below it.
    """

    def __init__(self, reference: p.Data, unordered: bool) -> None:
        self.shape = reference._value.shape
        self.depth = _depth(reference)
        inner, outer = reference._layers[1 : self.depth + 1], reference._layers[self.depth + 1 :]
        self.inverses = [step for layer in reversed(inner) for step in _inverse(layer)]
        if outer and type(outer[0]) is layers.Exponent:
            limit = abs(outer[0].backward(LARGEST_LOG))
            self.inverses.insert(0, lambda values: np.minimum(np.maximum(values, -limit), limit))
        start, far, lower, upper = _landmarks(reference, inner)
        integer = isinstance(reference._layers[self.depth], layers.Int)
        log = any(isinstance(layer, layers.Exponent) for layer in inner)
        if integer:
            lower, upper = np.ceil(lower - INTEGER_SLACK), np.floor(upper + INTEGER_SLACK)
            if isinstance(inner[-2] if len(inner) > 1 else None, layers.Exponent):
                lower = np.maximum(lower, 1.0)  # a Log is positive
        elif any(isinstance(layer, layers.ForwardableOperation) for layer in outer):
            lower, upper = _inset(lower, upper)
        measured = (np.isinf(lower) | np.isinf(upper)) & (not (integer and log))
        reach = np.maximum(abs(far - start), EDGE * abs(start))
        self.origin = np.where(measured, np.rint(start) - np.ceil(reach) if integer else start, 0.0)
        self.unit = np.where(measured & (not integer), reach, 1.0)
        start, lower, upper = (np.array([start.clip(lower, upper), lower, upper]) - self.origin) / self.unit
        log, reach = log & (lower > 0) & ~measured, reach / self.unit
        reach = np.where(log, start * np.log1p(reach / np.maximum(start, 1.0)), reach)  # on the log scale
        is_hint = measured | ~_is_unset(reference, inner)
        self.variables = Variables(start, lower, upper, log, integer, unordered, reach, is_hint)

    def read(self, leaf: p.Data) -> Array:
        return (leaf._layers[self.depth]._layered_get_value().ravel() - self.origin) / self.unit

    def write(self, leaf: p.Data, values: Array) -> None:
        values = (self.origin + self.unit * values).reshape(self.shape)
        for inverse in self.inverses:
            values = inverse(values)
        leaf._value = values


def _is_bound(layer: Layered) -> bool:
    return type(layer) in (layers.Bound, layers.BoundLayer)


def _squashing(layer: Any) -> Any:
    """Return the transform of a bound that maps the whole line into its range, or None."""
    is_squashing = isinstance(layer, layers.Bound) and layer._method not in ("clipping", "bouncing")
    return layer._transform if is_squashing else None


def _ends(bound: layers.BoundLayer) -> tuple[Any, Any]:
    lower, upper = bound.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _depth(data: p.Data) -> int:
    """Return the index of the last bound or rounding that only invertible layers precede, or 0."""
    depth = 0
    for index, layer in enumerate(data._layers[1:], 1):
        if isinstance(layer, layers.Int):
            return index
        if _is_bound(layer):
            depth = index
        elif type(layer)._layered_get_value is not Layered._layered_get_value and type(layer) not in MONOTONE:
            break
    return depth


def _landmarks(data: p.Data, inner: list[Any]) -> list[Array]:
    """Return the initial value, the value `REACH` sigmas on, and both bounds, as `inner` leaves them."""
    start = data._value
    marks = [start, start + REACH * data.sigma.value, start - math.inf, start + math.inf]
    for layer in inner:
        if formula := layer if type(layer) in MONOTONE else _squashing(layer):
            with np.errstate(over="ignore"):
                marks = [formula.forward(mark) for mark in marks]
            marks[2:] = np.minimum(*marks[2:]), np.maximum(*marks[2:])
        if _is_bound(layer):
            marks[2:] = [np.clip(mark, *_ends(layer)) for mark in marks[2:]]
    return [np.ravel(mark) for mark in marks]


def _is_unset(data: p.Data, inner: list[Any]) -> Array:
    """Return which initial values are nevergrad's own: 0 or the middle of a range that their sigma spans.

    That is judged at the first bound, before any rounding or exponential that follows it.
    """
    depth = next((i for i, layer in enumerate(inner, 1) if _is_bound(layer)), 0)
    is_untouched = np.ravel((data._value == 0) & (data.sigma.value == 1))
    if not depth or _squashing(inner[depth - 1]):  # a formula maps the usual sigma onto the whole range
        return is_untouched
    start, far, lower, upper = _landmarks(data, inner[:depth])
    with np.errstate(invalid="ignore"):
        half = upper / 2 - lower / 2
        is_middle = abs(start - (lower + half)) <= UNSET * half
    return (is_middle | is_untouched) & (abs(far - start) >= (1 - UNSET) * half)


def _inset(lower: Any, upper: Any) -> tuple[Array, Array]:
    size = np.maximum(*(np.where(np.isinf(end), 0.0, np.abs(end)) for end in (lower, upper)))
    margin = np.minimum(EDGE * size, upper / 4 - lower / 4)
    return lower + margin, upper - margin


def _inverse(layer: Any) -> Iterator[Callable[[Array], Array]]:
    """Yield the steps from a layer's output to its input. Each bound clips what rounding carried past it."""
    if type(layer) is layers.Exponent:
        yield lambda values: layer.backward(np.maximum(values, sys.float_info.min))
    elif type(layer) in MONOTONE:
        yield layer.backward
    elif _is_bound(layer):
        squashing = _squashing(layer)
        lower, upper = _inset(*_ends(layer)) if squashing else _ends(layer)
        yield lambda values: np.minimum(np.maximum(values, lower), upper)
        if squashing:
            yield squashing.backward


Block = Standardized | ChoiceWeights | Numbers


def _blocks(parameter: p.Parameter, path: Path = (), unordered: bool = False) -> Iterator[tuple[Path, Block]]:
    """Yield the parts of a parametrization that hold variables, each with the keys that lead to it."""
    if isinstance(parameter, Container):
        transition = isinstance(parameter, p.TransitionChoice)
        for key, part in sorted(parameter._content.items()):
            if not (transition and key == "transitions"):  # they steer mutation, and are no part of the value
                yield from _blocks(part, (*path, key), transition and parameter._ref is not None)
    elif not parameter.dimension:
        return
    elif not isinstance(parameter, p.Data):
        yield path, Standardized(parameter)
    elif isinstance(parameter._layers[1], layers.SoftmaxSampling):
        yield path, ChoiceWeights(parameter)
    else:
        yield path, Numbers(parameter, unordered)


def _follow(parameter: Any, path: Path) -> Any:
    for key in path:
        parameter = parameter[key]
    return parameter


class Coding:
    """The variables of a whole parametrization, in one row."""

    def __init__(self, parametrization: p.Parameter) -> None:
        self.parametrization = parametrization
        self.parts: list[tuple[Path, Block, slice]] = []
        stop = 0
        for path, block in _blocks(parametrization):
            start, stop = stop, stop + len(block.variables.start)
            self.parts.append((path, block, slice(start, stop)))
        self.dimension = stop
        # Variables inside an option of a choice, each with the path of that choice and the option's index.
        self.optional = [
            (columns, path[:depth], path[depth + 1])
            for path, _, columns in self.parts
            for depth, key in enumerate(path)
            if key == "choices" and isinstance(_follow(parametrization, path[:depth]), BaseChoice)
        ]

    def _whole(self) -> Variables:
        columns = zip(*(np.broadcast_arrays(*block.variables) for _, block, _ in self.parts), strict=True)
        return Variables(*map(np.concatenate, columns))

    def hints(self, space: Space) -> Hints:
        """Return the initial values that the user has chosen, with their scales."""
        whole = self._whole()
        return Hints(space, np.where(whole.is_hint, space.nearest(whole.start), np.nan), whole.reach)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that describe these variables to an optimiser."""
        whole = self._whole()
        return {
            "bounds": Bounds(whole.lower, whole.upper),
            "x0": whole.start,
            "log": whole.log,
            "integrality": whole.integer,
            "categorical": whole.categorical,
        }

    def candidate(self, point: Array) -> p.Parameter:
        """Return a new candidate that has the values of a row."""
        child = self.parametrization.spawn_child()
        for path, block, columns in self.parts:
            block.write(_follow(child, path), point[columns])
        return child

    def point(self, candidate: p.Parameter) -> Array:
        """Return the row of any candidate."""
        values = [block.read(_follow(candidate, path)) for path, block, _ in self.parts]
        return np.concatenate(values, dtype=float)

    def inactive(self, candidate: p.Parameter) -> Array | None:
        """Return a row that marks the variables of options that were not chosen; None if there are none."""
        if not self.optional:
            return None
        inactive = np.zeros((1, self.dimension), bool)
        for columns, path, option in self.optional:
            inactive[0, columns] |= option not in _follow(candidate, path).indices.value
        return inactive
