"""Runs of single searches on a model, through the engine's loop."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.fit import Fit
from hcadapters.core.options import Option
from hcadapters.core.search import Capability, Context, Method, Search
from hcadapters.handle import Handle
from hcadapters.methods.global_fit.view import ResidualView
from hcadapters.optimizer import Optimizer
from hcadapters.run.model import Point
from hcadapters.run.reach import Reach

# A run ends after this many of its calls were cut off.
MAX_OVERRUNS = 12
# An iteration, for the callback, lasts as long as this many Jacobians.
ITERATION = 3

Kind = TypeVar("Kind", bound=Search)


class OneSearchMethod(Method):
    """Runs the search that the option `search` makes of the context, and no other."""

    OPTIONS: ClassVar = {"search": Option(lambda _, value: value, None, None)}
    CAPABILITIES: ClassVar = Capability.OWN_SCALES

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.search: Search = options["search"](context)

    @property
    def wants_check(self) -> bool:
        return False

    def propose(self) -> Proposal:
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        self.search.update(evaluations)
        self.done = self.search.done


class OneSearch(Optimizer):
    """It has no name that ``method=`` takes."""

    _name, _method = "one search", OneSearchMethod


class _Over(Exception):
    """Ends a run from inside its objective."""


class Runs:
    """Makes runs on a model, and shows a callback the best point every few calls.

    Attributes
    ----------
    is_stopped : bool
        Whether the callback has raised StopIteration. That ends a run, and it is not called again.
    """

    def __init__(self, reach: Reach, callback: Callable[[Point], Any] | None) -> None:
        self.reach, self.model, self.callback = reach, reach.model, callback
        self.reported, self.is_stopped = reach.model.calls, False

    def run(self, make: Callable[[Context], Kind], x0: Array, end: float, view: ResidualView) -> Kind | None:
        """Run a search until it is done or the model's calls reach `end`, and return it if it began."""
        model, reach, made = self.model, self.reach, []
        if end - model.calls < 2:
            return None
        width, most_overruns = view.size or model.count, reach.overruns + MAX_OVERRUNS

        def evaluate(points: Array) -> list[Array | None]:
            if model.calls >= end or reach.overruns >= most_overruns or self._is_asked_to_stop():
                raise _Over
            return reach.evaluate(points, view.part)

        def columns(points: Array) -> Array:
            rows = np.full((points.shape[1], width), np.nan)
            for i, row in enumerate(evaluate(points.T)):
                if row is not None and len(row) == width:
                    rows[i] = row
            return view.show(rows).T

        def single(x: Array) -> Array | float:  # until a call has shown how many residuals there are
            row = evaluate(x[None])[0]
            return math.nan if row is None else view.show(row[None])[0]

        def search(context: Context) -> Kind:
            made.append(make(context))
            return made[-1]

        reach.begin_run(x0, end)
        bounds, budget = np.column_stack([reach.lower, reach.upper]), int(end - model.calls)
        # A fixed seed, since a fit is expected to repeat, and to leave numpy's global generator alone.
        optimizer = OneSearch(bounds, x0=x0, budget=budget, seed=0, log=False, restarts=False, search=search)
        handle = Handle.of(optimizer)
        handle.keep_no_table()
        handle.reach_bounds()  # a height of 1e-19 may lie beside a bound of 0, and failures do no harm
        handle.keep(Fit(handle.space, warns=False))
        with contextlib.suppress(_Over):
            optimizer.minimize(columns if width else single, residuals=True, vectorized=bool(width))
        return made[-1] if made else None

    def _is_asked_to_stop(self) -> bool:
        model = self.model
        if (
            self.callback
            and model.best
            and model.calls >= self.reported + ITERATION * (len(model.best.x) + 1)
        ):
            self.reported = model.calls
            try:
                self.callback(model.best)
            except StopIteration:
                self.callback, self.is_stopped = None, True
                return True
        return False
