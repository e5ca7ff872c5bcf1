"""Branches in which the objective is constant, as for a baseline model. They have nothing left to teach."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.searches.bayesian.conditions import Conditions
from hcadapters.searches.bayesian.observations import Observations

# A branch is constant if it has so many rows, all with one value. Fewer may have met one step of a staircase.
LEAST_ROWS = 5
# They must span this share of its variables' ranges, on average.
LEAST_SPAN = 0.4
# Any category may be a branch, since some objectives ask for parameters that they then ignore. Looking at
# no more variables than this bounds the cost.
MAX_SWITCHES = 16


def constant_rows(seen: Observations, conditions: Conditions) -> Array:
    """Return which rows lie in a constant branch, unless all do."""
    box, scores, found = conditions.box, seen.scores, np.zeros(len(seen.scores), bool)
    known = scores < np.inf
    categories = [] if box.categorical.all() else box.categories[:MAX_SWITCHES].tolist()
    switches = list(dict.fromkeys([*conditions.parents, *categories]))
    ordered = np.sort(scores[known]) if switches else scores[:0]
    tied = ordered[LEAST_ROWS - 1 :][ordered[LEAST_ROWS - 1 :] == ordered[: 1 - LEAST_ROWS]]
    if not len(tied):
        return found
    is_tied = np.isin(scores, tied)
    for switch in switches[:MAX_SWITCHES]:
        labels, used = conditions.branches(switch, seen.points[:, switch]), known & ~seen.inactive[:, switch]
        for label in set(labels[used & is_tied].tolist()).difference(labels[used & ~is_tied].tolist()):
            rows = used & (labels == label)
            others = ~seen.inactive[rows].any(axis=0) & (np.arange(box.dimension) != switch)
            if rows.sum() >= LEAST_ROWS and not np.ptp(scores[rows]) and others.any():
                found |= rows & (np.ptp(seen.points[rows][:, others], axis=0).mean() >= LEAST_SPAN)
    return found & (known & ~found).any()
