"""The memory of evaluated points, which keeps a discrete search from repeating itself."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.part import Part
from hcadapters.core.space import Space

# About 30 MB. A larger space forgets its oldest points, and so is never found exhausted.
MAX_ENTRIES = 200_000
KEY_BYTES = 16


def _keys(points: Array) -> list[bytes]:
    return [hashlib.blake2b(row.tobytes(), digest_size=KEY_BYTES).digest() for row in points + 0.0]


def _split(keys: Array) -> list[bytes]:
    return [row.tobytes() for row in keys.reshape(-1, KEY_BYTES)]


class Cache(Part):
    """Results by point, and the points that are claimed: about to be evaluated."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.size = space.count_points()
        self.results: dict[bytes, tuple[float, ...]] = {}  # the value, then any constraint values
        self.claimed: set[bytes] = set()
        self.cursor = 0

    def pack(self) -> dict[str, Any]:
        width = max(map(len, self.results.values()), default=1)
        rows = [row + (math.nan,) * (width - len(row)) for row in self.results.values()]
        return {
            **vars(self),
            "results": (np.frombuffer(b"".join(self.results), np.uint8), np.array(rows).reshape(-1, width)),
            "claimed": np.frombuffer(b"".join(sorted(self.claimed)), np.uint8),
        }

    def unpack(self, fields: dict[str, Any]) -> None:
        keys, rows = fields["results"]
        results = dict(zip(_split(keys), map(tuple, rows.tolist()), strict=True))
        super().unpack({**fields, "results": results, "claimed": set(_split(fields["claimed"]))})

    @property
    def is_exhausted(self) -> bool:
        return len(self.results) + len(self.claimed) >= self.size

    def claim(self, points: Array, most: float = math.inf) -> list[int]:
        """Claim up to `most` rows that are neither known nor claimed, and return their indices."""
        rows: list[int] = []
        for row, key in enumerate(_keys(points)):
            if len(rows) < most and key not in self.results and key not in self.claimed:
                self.claimed.add(key)
                rows.append(row)
        return rows

    def release(self, points: Array) -> None:
        self.claimed.difference_update(_keys(points))

    def store(self, points: Array, values: Array, constraints: Array | None) -> None:
        rows = values[:, None] if constraints is None else np.column_stack([values, constraints])
        for key, row in zip(_keys(points), rows.tolist(), strict=True):
            self.results[key] = tuple(row)
            self.claimed.discard(key)
        if len(self.results) > MAX_ENTRIES:
            for key in list(itertools.islice(self.results, len(self.results) - MAX_ENTRIES * 3 // 4)):
                del self.results[key]

    def look_up(self, points: Array, width: int) -> tuple[Array, Array | None, Array]:
        """Return the rows' values, their `width` constraint values, and which rows are unknown."""
        table, missing = np.full((len(points), 1 + width), np.nan), np.ones(len(points), bool)
        for row, key in enumerate(_keys(points)):
            if result := self.results.get(key):
                table[row, : len(result)], missing[row] = result, False
        return table[:, 0].copy(), table[:, 1:].copy() if width else None, missing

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
