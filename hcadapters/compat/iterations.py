"""scipy's iterations, counted in evaluations: our methods' own iterations have other sizes."""

from __future__ import annotations

from collections.abc import Iterator

from scipy.optimize import OptimizeResult

from hcadapters.engine.result import NOT_ENDED


class Iterations:
    """Counts at most `most` iterations of `size` evaluations, after a start of `first` evaluations.

    Attributes
    ----------
    count : int
        How many have been counted, which is the result's ``nit``.
    """

    def __init__(self, size: int, most: float, first: int = 0) -> None:
        self.size, self.most, self.first = size, most, first
        self.count = 0

    def _reached(self, result: OptimizeResult) -> int:
        """The iteration under way counts once the run has ended, so the last callback sees the end."""
        whole = max(result.nfev - self.first - 1, 0) // self.size
        return int(min(whole + (result.status != NOT_ENDED[0]), self.most))

    def due(self, result: OptimizeResult) -> Iterator[int]:
        """Count, one by one, the iterations that a run has made since the last call."""
        while self.count < self._reached(result):
            self.count += 1
            yield self.count

    def finish(self, result: OptimizeResult) -> int:
        """Count the iterations of a run that has ended by itself."""
        self.count = self._reached(result)
        return self.count
