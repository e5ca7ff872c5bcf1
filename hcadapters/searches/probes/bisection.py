"""Finding the variables that interact with a group, by bisection."""

from __future__ import annotations

import itertools

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.searches.probes.rounding import Rounding

# A span is given up once this many of its places have failed.
MAX_FAILED = 3


class Bisection(Saveable):
    """At place k, the first k variables of `order` have moved. The `group`'s effect is measured at places.

    Where the effect differs between two places, a variable between them interacts with the group.

    Attributes
    ----------
    values : dict
        For each measured place, the value without and with the group's move. A failure is NaN.
    spans : list of (int, int)
        The pairs of places that are still to be divided.
    has_lost : bool
        Whether failures or rounding have hidden a variable that may interact.
    """

    def __init__(self, group: Array, order: Array, room: float, rounding: Rounding) -> None:
        self.group, self.order, self.room, self.rounding = group, order, room, rounding
        self.rank = np.full(len(group), len(order))
        self.rank[order] = np.arange(len(order))
        self.values: dict[int, list[float]] = {}
        self.failed: list[int] = []
        self.spans = [(-1, len(order) + 1)]  # its ends lie outside, until places near them have values
        self.found: list[int] = []
        self.has_lost = False

    @property
    def is_over_limit(self) -> bool:
        """Whether more variables interact than there is `room` for."""
        return len(self.found) + sum(low >= 0 for low, _ in self.spans) > max(self.room, 0)

    def propose(self, most: int, least: int) -> Array:
        """Return which variables to move, in two rows for each of about `least` to `most` places."""
        count = max(1, least // len(self.spans))
        self.asked = [self._places(*span, count) for span in self.spans[: max(1, most // count)]]
        moved = self.rank < np.concatenate(self.asked)[:, None]
        return np.vstack([moved, moved | self.group])

    def _places(self, low: int, high: int, count: int) -> Array:
        """Return places that divide a span evenly, or the nearest that have not failed."""
        wanted = np.linspace(low, high, count + 2)[1:-1].round().tolist()
        if low < 0:  # the ends, and the first variable alone, which in a chain is the likeliest
            wanted = [0, 1, high - 1]
        places: set[int] = set()
        for at in map(int, wanted):
            near = (at + sign * step for step in range(MAX_FAILED + 1) for sign in (1, -1))
            places.update(itertools.islice((k for k in near if low < k < high and k not in self.values), 1))
        return np.array(sorted(places), int)

    def update(self, values: Array) -> None:
        """Take the values of the proposed rows."""
        places = np.concatenate(self.asked).tolist()
        self.values.update(zip(places, values.reshape(2, -1).T.tolist(), strict=True))
        self.failed += [k for k in places if not np.isfinite(self.values[k]).all()]
        divided, self.spans = self.spans[: len(self.asked)], self.spans[len(self.asked) :]
        for (low, high), asked in zip(divided, self.asked, strict=True):
            inner = [k for k in asked.tolist() if k not in self.failed]
            if low >= 0 and inner:
                if not self._compare([low, *inner, high]):
                    self.has_lost = True
            elif low >= 0:
                self._narrow(low, high)
            elif len(inner) < len(asked) and not self.has_lost:  # the places beside the ends will do
                self.has_lost, self.spans = True, [(low, high)]
            else:
                self._compare(sorted(self.values.keys() - self.failed))

    def _compare(self, places: list[int]) -> bool:
        """Go on in the spans between these places over which the effect changes. Say if there is one."""
        before, after = np.reshape([self.values[k] for k in places], (-1, 2)).T
        changes = self.rounding.tells_apart(before[:-1], after[:-1], before[1:], after[1:])
        for i in np.flatnonzero(changes).tolist():
            self._narrow(places[i], places[i + 1])
        return bool(changes.any())

    def _narrow(self, low: int, high: int) -> None:
        if high - low == 1:
            self.found.append(int(self.order[low]))
        elif sum(low < k < high for k in self.failed) < min(MAX_FAILED, high - low - 1):
            self.spans.append((low, high))
        else:
            self.has_lost = True
