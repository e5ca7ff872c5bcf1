"""Bringing the records of earlier formats up to today's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hcadapters.core import ranking
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable, decode


class Attributes(Saveable):
    """Stands in for any class of an earlier release, so that its attributes can be read."""


def read_record(manifest: Mapping[str, Any], arrays: list[Array]) -> dict[str, Any]:
    """Return the record of a saved run of any format, in today's."""
    record = decode(manifest["record"], arrays)
    if manifest["format"] == 1:
        record = _from_format_1(record, decode(manifest["working"], arrays, find_class=lambda _: Attributes))
    return record


def _from_format_1(record: dict[str, Any], engine: Any) -> dict[str, Any]:
    """Format 1 kept the points already seen, and the count of attempts, only in its working state."""
    best = dict(record.pop("found"))
    if record["constraints"] and 1e150 < best["fun"] < math.inf and best["score"] == 1e150:  # its cap
        best["score"] = float(ranking.score(np.array([best["fun"]]), np.zeros((1, 1)), 0.0)[0])
    counts = {name: best.pop(name) for name in ("nfev", "nfail", "njev")}
    archives = {"best": best}
    if engine.cache is not None:
        keys, rows = engine.cache.results  # each row is a value, and then any constraint values
        constraints = rows[:, 1:] if rows.shape[1] > 1 else None
        with np.errstate(all="ignore"):
            scores = ranking.score(rows[:, 0], constraints, engine.context.constraint_tol)
        archives["seen"] = {
            "keys": keys.reshape(-1, 16),
            "results": np.column_stack([scores, rows[:, 0]]),
            "size": engine.cache.size,
            "cursor": engine.cache.cursor,
        }
    if record["constraints"] and "constraint_tol" not in record["options"]:
        values = np.full(record["constraints"], engine.context.constraint_tol)
        archives["tolerance"] = {"values": values, "first": np.empty((0, len(values))), "borderline": None}
    termination = {name: record.pop(name) for name in ("budget", "spent", "finished", "verdict")}
    termination.update(attempts=engine.pilot.descents, fruitless=engine.pilot.fruitless)
    termination.update(benchmark=engine.pilot.benchmark, unbounded=best["score"] == -math.inf)
    termination.update(verified=math.inf, is_confirmed=False)
    found = {**counts, "archives": archives}
    return {**record, "termination": termination, "found": found, "told": None, "residuals": 0}
