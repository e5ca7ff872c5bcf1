"""What is known before a run about where to look: a start with its scale, and the results of related runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.space import Space


def normal_scores(losses: Array) -> Array:
    """Return the normal quantile of each loss's rank. Equal losses share their mean rank."""
    ordered = np.sort(losses)
    return ndtri((ordered.searchsorted(losses) + ordered.searchsorted(losses, "right")) / (2 * len(losses)))


class Hints(Archive, name="hints"):
    """What a host knows, in the user's variables. In a run without this archive, x0 is the one hint.

    Attributes
    ----------
    start : ndarray or None
        A point that is thought to be good. It is NaN in a variable that nothing is known of.
    reach : ndarray or None
        How far from it each variable's optimum is thought to lie at most, if that is known.
    sources : list of (ndarray, ndarray, float)
        For each related run: its points; their losses, of which only the order counts; and a factor on its
        pull. A point may lie outside the bounds, and is NaN in a variable that it lacks.
    """

    def __init__(
        self,
        space: Space,
        start: Array | None = None,
        reach: Array | None = None,
        sources: Sequence[tuple[Array, Array, float]] = (),
    ) -> None:
        super().__init__(space)
        self.start, self.reach, self.sources = start, reach, list(sources)

    def export(self) -> dict[str, Any]:
        return {"start": self.start, "reach": self.reach, "sources": self.sources}

    def restore(self, stored: dict[str, Any]) -> None:
        self.start, self.reach, self.sources = stored["start"], stored["reach"], stored["sources"]
