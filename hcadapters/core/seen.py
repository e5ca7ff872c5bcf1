"""The points already evaluated, which keep a search from repeating itself."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space

# About 30 MB, and 45 MB with ten objectives. A larger space forgets its oldest points, and so is never found
# exhausted.
MAX_ENTRIES = 200_000
# Where some variable is continuous, only recent points recur: this many are kept, in at most this many bytes.
RECENT_ENTRIES, RECENT_BYTES = 1000, 2**23
KEY_BYTES = 16
# So many constraint values add 100 MB to a full memory.
FEW_CONSTRAINTS = 64
# Above this dimension a digest costs more than the search. Discrete spaces keep it: old files hold theirs.
WIDE = 50


def _digests(points: Array) -> list[bytes]:
    return [hashlib.blake2b(row.tobytes(), digest_size=KEY_BYTES).digest() for row in points + 0.0]


@lru_cache(maxsize=4)
def _multipliers(dimension: int) -> Array:
    stream = hashlib.shake_128().digest(KEY_BYTES * dimension)
    return np.frombuffer(stream, "<u8").reshape(-1, dimension) | np.uint64(1)


def _checksums(points: Array) -> list[bytes]:
    """Return two weighted sums of each row's bits, several times quicker than a digest."""
    bits = (points + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(32)  # a product loses its highest bits, so two changes of sign would cancel
    return _rows(np.einsum("ij,kj->ik", bits, _multipliers(points.shape[1])))


def _rows(table: Array) -> list[bytes]:
    return [row.tobytes() for row in table]


class Seen(Archive, name="seen"):
    """The score and the values of each point, under a digest of it.

    It keeps the constraints' values too, which local searches need. A space with a continuous variable keeps
    only its recent points. A discrete one keeps all, and so drops the constraints if they are many.

    Attributes
    ----------
    claimed : set
        The points that are about to be evaluated. They belong to the engine's working state.
    size : float
        How many points the space holds.
    cursor : int
        Where the last `walk` ended.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.size = space.count_points()
        self.is_discrete = bool((space.integer | (space.lower == space.upper)).all())
        self.results: dict[bytes, bytes] = {}
        self.claimed: set[bytes] = set()
        self.cursor = 0

    def _keys(self, points: Array) -> list[bytes]:
        is_wide = points.shape[1] > WIDE and not self.is_discrete
        return _checksums(points) if is_wide else _digests(points)

    @property
    def is_exhausted(self) -> bool:
        return len(self.results) + len(self.claimed) >= self.size

    def declare_exhausted(self) -> None:
        """Note that the bounds hold fewer floats than they seemed to, and that none is left."""
        self.size = len(self.results) + len(self.claimed)

    def claim(self, points: Array, most: float = math.inf) -> list[int]:
        """Claim up to `most` rows that are neither known nor claimed, and return their indices."""
        rows: list[int] = []
        for row, key in enumerate(self._keys(points)):
            if key in self.results and not self.is_discrete:  # it must outlast the rest of its batch
                self.results[key] = self.results.pop(key)
            elif len(rows) < most and key not in self.results and key not in self.claimed:
                self.claimed.add(key)
                rows.append(row)
        return rows

    def release(self, points: Array) -> None:
        self.claimed.difference_update(self._keys(points))

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        keys = self._keys(evaluations.points)
        count = 0 if evaluations.constraints is None else evaluations.constraints.shape[1]
        has_many = self.is_discrete and count > FEW_CONSTRAINTS
        table = np.column_stack(
            [evaluations.scores, evaluations.values if has_many else evaluations.outputs()]
        )
        if self.results and (lacking := table.shape[1] - len(next(iter(self.results.values()))) // 8):
            # The earlier points failed before the constraints were known, or an earlier release stored them.
            padding = np.full(max(lacking, 0), np.nan).tobytes()
            self.results = {key: (row + padding)[: table[0].nbytes] for key, row in self.results.items()}
        self.results.update(zip(keys, _rows(table), strict=True))
        self.claimed.difference_update(keys)
        most = MAX_ENTRIES if self.is_discrete else min(RECENT_ENTRIES, RECENT_BYTES // table[0].nbytes + 1)
        if len(self.results) > most:
            for key in list(itertools.islice(self.results, len(self.results) - most * 3 // 4)):
                del self.results[key]

    def look_up(self, points: Array, objectives: int) -> Evaluations:
        """Return what is known of these points. The others are missing."""
        found = list(map(self.results.get, self._keys(points)))
        width = len(next(iter(self.results.values()))) // 8 if self.results else 1 + objectives
        unknown = np.array([np.inf] + [np.nan] * (width - 1)).tobytes() if None in found else b""
        table = np.frombuffer(b"".join(row or unknown for row in found)).reshape(-1, width)
        values = table[:, 1 : 1 + objectives] if objectives > 1 else table[:, 1]
        constraints = table[:, 1 + objectives :].copy() if width > 1 + objectives else None
        status = np.array([row is None for row in found], np.int8) if unknown else None
        return Evaluations(points, values.copy(), table[:, 0].copy(), constraints, status=status)

    def walk(self, count: int) -> Iterator[Array]:
        """Yield the points of a finite space in turn, `count` at a time, from where the last walk ended."""
        if self.size == math.inf:
            return
        levels = [int(n) for n in self.space.upper - self.space.lower + 1]
        total = math.prod(levels)
        for _ in range(total // count + 1):
            points = np.tile(self.space.lower, (count, 1))
            for point in points:
                index = self.cursor = (self.cursor + 1) % total
                for i, level in enumerate(levels):
                    index, digit = divmod(index, level)
                    point[i] += digit
            yield points

    def preview(self, evaluations: Evaluations, before: int) -> Seen:
        return self  # no result reads it

    def export(self) -> dict[str, Any]:
        results = np.frombuffer(b"".join(self.results.values()))
        return {
            "keys": np.frombuffer(b"".join(self.results), np.uint8).reshape(-1, KEY_BYTES),
            "results": results.reshape(len(self.results), -1 if self.results else 0),
            "size": self.size,
            "cursor": self.cursor,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.results = dict(zip(_rows(stored["keys"]), _rows(stored["results"]), strict=True))
        self.size, self.cursor = stored["size"], stored["cursor"]
