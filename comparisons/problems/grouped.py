"""Functions whose variables interact in hidden groups: CEC 2013's large-scale suite, and our own."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .problem import DATA_STREAM, Array, Function, Problem, box, column
from .textbook import rastrigin, rosenbrock, schwefel_1_2, sphere

# Overlap leaves f13 and f14 this many variables, though the package takes 1,000.
OVERLAPPING = {13: 905, 14: 905}
# The optimum lies within this share of the box.
INNER = 0.8


def _cec_value(benchmark: Any, function: Callable[[Array], float], x: Array) -> float:
    benchmark.next_run()  # it would count the calls, and write files into the current folder
    return function(np.concatenate([x, np.zeros(1000 - len(x))]))


def cec_2013(number: int) -> Problem:
    """One of the 15 functions of Li et al. (2013), from ``cec2013lsgo``. Only the last one built works."""
    from cec2013lsgo.cec2013 import Benchmark

    benchmark = Benchmark()
    function, about = benchmark.get_function(number), benchmark.get_info(number)
    bounds = box((about["lower"], about["upper"]), OVERLAPPING.get(number, 1000))
    return Problem(f"f{number}", partial(_cec_value, benchmark, function), bounds, vectorized=False)


def _valley(x: Array) -> Any:
    return rosenbrock(x + 1)


class Recipe(NamedTuple):
    """Groups of these `sizes` by turns, with weights that span `decades`, fill a share of the variables.

    Each is rotated, and then stretched by up to `stretch`, unless that is None.
    """

    term: Function
    sizes: Sequence[int]
    stretch: float | None = 1.0
    decades: float = 0.0
    share: float = 1.0
    overlap: int = 0


GROUPED = {
    "ellipsoids": Recipe(sphere, (8, 17, 40, 70), 1e3, decades=4),
    "rastrigins": Recipe(rastrigin, (3, 6, 12), share=0.6),
    "valleys": Recipe(_valley, (10, 15), None, decades=2),
    "overlaps": Recipe(schwefel_1_2, (15, 35), decades=6, overlap=3),
    "one ellipsoid": Recipe(sphere, (10**6,), 1e3),
}


def _sum(term: Function, stacks: list[list[Any]], rest: Any, place: Array, x: Array) -> Any:
    """Each stack holds the columns, matrices and weights of the groups of one size."""
    z = (x - column(place, x)).reshape(len(x), -1)
    total = sphere(z[rest])
    for columns, matrices, weights in stacks:
        turned = (matrices @ z[columns]).swapaxes(0, 1)
        total += weights @ term(turned.reshape(len(turned), -1)).reshape(len(weights), -1)
    return total.reshape(x.shape[1:])[()]


def grouped(name: str, dimension: int, instance: int) -> Problem:
    """One of `GROUPED`, with its variables shuffled. Those outside the groups make a sphere."""
    recipe, rng = GROUPED[name], np.random.default_rng([instance, DATA_STREAM])
    order, end, last = rng.permutation(dimension), 0, round(recipe.share * dimension)
    sizes, by_size = itertools.cycle(recipe.sizes), defaultdict(list)
    while end < last:
        start = max(end - recipe.overlap, 0)
        end = min(start + next(sizes), last)
        matrix = np.eye(size := end - start)
        if recipe.stretch:
            matrix = (
                np.geomspace(1, recipe.stretch, size)[:, None]
                * np.linalg.qr(rng.normal(size=(size, size)))[0]
            )
        by_size[size].append((order[start:end], matrix, 10 ** rng.uniform(0, recipe.decades)))
    stacks = [[np.array(field) for field in zip(*groups, strict=True)] for groups in by_size.values()]
    place = rng.uniform(-5 * INNER, 5 * INNER, dimension)
    function = partial(_sum, recipe.term, stacks, order[end:], place)
    return Problem(name, function, box((-5, 5), dimension), 0.0, place)
