"""What an adapter may do with an engine. It is not public, and may change with any release.

An adapter reaches an engine in no other way, so the engine's inside can change without it. Beside `Handle` it
imports from engine/ only the reasons why a run ends. tests/test_layers.py holds adapters to that.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.region import Region
from hcadapters.core.space import Space
from hcadapters.core.table import Table
from hcadapters.engine import state
from hcadapters.engine.alternatives import alternatives
from hcadapters.engine.engine import Engine
from hcadapters.engine.termination import End
from hcadapters.optimizer import Optimizer, optimizer_class
from hcadapters.searches.bayesian.surprise import surprises


class Handle:
    """An adapter's access to one run. It checks nothing, and has no state of its own.

    Points are rows in the user's variables. Each goes out with a ticket, by which its evaluation comes back.
    """

    __slots__ = ("_engine",)

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @classmethod
    def of(cls, optimizer: Optimizer) -> Handle:
        """Return the handle of an optimiser's run."""
        return cls(optimizer._engine)

    # Runs without an optimiser, for a host that keeps every evaluation itself

    @classmethod
    def start(
        cls,
        method: str,
        options: Mapping[str, Any],
        space: Space,
        starts: Array | None,
        budget: int | None,
        entropy: Sequence[int],
    ) -> Handle:
        """Start a run of costly evaluations. It keeps no table, and the host keeps points from repeating."""
        kind = optimizer_class(method)._method
        engine = Engine(kind, options, space, starts, budget, entropy, remembers=False)
        engine.expect_costly()
        return cls(engine)

    def dump(self, method: str) -> bytes:
        """Return the run for `resume`. It loses its history, which only a result shows, and which grows."""
        self._engine.forget_history()
        file = io.BytesIO()
        state.write(file, method, self._engine)
        return file.getvalue()

    @classmethod
    def resume(cls, method: str, dumped: bytes, next_ticket: int) -> Handle | None:
        """Return a dumped run, or None if this release had to rebuild it, which voids its tickets."""
        _, engine = state.read(io.BytesIO(dumped), "the engine", {method: optimizer_class(method)._method})
        return cls(engine) if engine.pending.next_ticket == next_ticket and engine.seen is None else None

    @staticmethod
    def surprises(box: Box, points: Array, values: Array, known: int) -> Array:
        """Return the standardised errors of a model of the first `known` working rows at the rest."""
        with np.errstate(all="ignore"):
            return surprises(box, points, values, known)

    # Setting a run up

    def keep(self, archive: Archive) -> None:
        """Have an archive watch the evaluations from now on."""
        self._engine.keep(archive)

    def add_minimum(self, x: Array, value: float) -> None:
        """Enter a minimum that another run on the same problem has found."""
        self._engine.add_minimum(x, value)

    def keep_no_table(self) -> None:
        """Go without the table of evaluations."""
        self._engine.discard(Table)

    def avoid_bounds(self) -> None:
        """Never hand out a point that lies exactly on a bound, x0 and integers aside."""
        self._engine.avoid_bounds()

    def reach_bounds(self) -> None:
        """Let points lie on any bound from the start, and so also nearer to one than a rounding error."""
        self._engine.reach_bounds()

    def confine(self, region: Region | None) -> None:
        """Move all further points inside these constraints, until the budget changes."""
        self._engine.confine(region)

    def set_budget(self, budget: int | None, spent: int | None = None) -> None:
        """Change the budget. A host that counts for itself says what is `spent` of it."""
        self._engine.set_budget(budget, spent)

    def set_margin(self, relative: float, absolute: float) -> None:
        """Say how much an attempt must gain to count as having found something better."""
        self._engine.set_margin(relative, absolute)

    # Reading a run

    @property
    def space(self) -> Space:
        return self._engine.space

    @property
    def objectives(self) -> int:
        return self._engine.context.objectives

    @property
    def constraint_count(self) -> int | None:
        """The number of constraint values a point; None until an evaluation has shown it."""
        return self._engine.constraint_count

    @property
    def constraint_tol(self) -> float | Array:
        """How far above zero a constraint's value still counts as feasible."""
        return self._engine.context.constraint_tol

    @property
    def budget(self) -> int | None:
        return self._engine.budget

    @property
    def spent(self) -> int:
        """How many points have gone out, and were not dropped."""
        return self._engine.termination.spent

    @property
    def end(self) -> End | None:
        """Why nothing is left to take, or None if something is."""
        return self._engine.end

    @property
    def convergence(self) -> float:
        """The attempts in a row that found nothing better, as a share of those that end a run."""
        return self._engine.termination.fruitless / self._engine.driver.kind.PATIENCE

    @property
    def estimate(self) -> tuple[Array, float] | None:
        """Under noise, the recommended point and its estimated value. None if the best value is exact."""
        best = self._engine.record.best
        return (best.x, best.fun) if best.error else None

    @property
    def next_ticket(self) -> int:
        return self._engine.pending.next_ticket

    @property
    def needs_proposal(self) -> bool:
        """Whether the next `take` asks the method for points, since all that it proposed have gone out."""
        return self._engine.pending.in_hand is None

    # Points out

    def take(self) -> tuple[int, Array] | None:
        """Hand out one point with its ticket, or None if the run has ended."""
        tickets, points = self._engine.take(1)
        return (tickets[0], points[0]) if tickets else None

    def hold(self, point: Array) -> int:
        """Make a point pending that the host chose itself, and return its ticket."""
        return self._engine.hold(point[None])[0]

    def point(self, ticket: int) -> Array | None:
        """Return the point that is pending on a ticket, if one is. Do not write to it."""
        return self._engine.pending.point(ticket)

    def is_spare(self, ticket: int) -> bool:
        """Whether a point is pending and the method does not wait for its value."""
        return ticket in self._engine.pending.loose

    def drop(self, ticket: int) -> None:
        """Give up on a pending point, and refund its budget."""
        self._engine.drop([ticket])

    def spare(self) -> Array:
        """Return a point that is worth evaluating, even after the end. It is not made pending."""
        return self._engine.spares(1)[0]

    def alternatives(self, rng: np.random.Generator) -> Iterator[Array]:
        """Yield ever less promising blocks of points, among which to seek an untried one."""
        return alternatives(self._engine.driver, 1, rng)

    # Evaluations in

    def give(self, ticket: int, evaluation: Evaluations) -> None:
        """Take over the evaluation of a pending point."""
        self._engine.give([ticket], evaluation)

    def offer(self, evaluations: Evaluations) -> None:
        """Take over the evaluations of valid points that were never taken. They cost no budget."""
        self._engine.offer(evaluations)
