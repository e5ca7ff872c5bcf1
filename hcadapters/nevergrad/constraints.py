"""nevergrad's cheap constraints, as a region that points are moved into."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from nevergrad.parametrization import parameter as p

from hcadapters.core.checks import Array
from hcadapters.core.region import Region, Sides
from hcadapters.nevergrad.coding import Coding


def cheap_constraints(parameter: p.Parameter) -> list[tuple[p.Parameter, Callable[[Any], Any]]]:
    """Return each registered function with the part that it checks, at any depth."""
    found = [(parameter, check) for check in parameter._constraint_checkers]
    for _, part in parameter._subobjects.items():
        found += cheap_constraints(part)
    return found


def cheap_region(coding: Coding) -> Region:
    """Return the region in which every cheap constraint gives True, or a number of 0 or more."""

    def sides(point: Array) -> Sides:
        given = [check(part.value) for part, check in cheap_constraints(coding.candidate(point))]
        values = np.array(
            [each - 0.5 if isinstance(each, bool | np.bool_) else each for each in given], float
        )
        return Sides(-values, np.zeros(len(values), bool), np.ones(len(values), bool))

    return Region.of_functions([sides], coding.dimension)
