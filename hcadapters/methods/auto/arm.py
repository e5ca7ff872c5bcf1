"""What Auto asks of a search."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context, Search
from hcadapters.methods.auto.settings import Settings
from hcadapters.searches.basins import Basins


class Landscape(IntEnum):
    """Kinds of function, by what a weighted average of good points gives."""

    FUNNEL = 0  # a better point, so averaging many samples sees through the ripples
    RUGGED = 1  # an ordinary point
    MULTI_FUNNEL = 2  # a bad point, as between two numberings of the same atoms; local searches do best


class Setup(Saveable):
    """What the arms of a recipe share: the problem, the options, and what they have found out about it.

    Attributes
    ----------
    without : list of str
        The names of the arms that the ablation has switched off.
    basins : Basins
        Where descents have ended.
    landscape, is_additive
        What the survey found: the kind of function, and whether it is a sum of one-variable terms.
    blocked : ndarray or None
        Where an open side of the box has stopped a descent on its way to the first feasible point.
    is_noise_heavy : bool
        Whether the noise is so large that only searches that average can see through it.
    """

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        self.context, self.tol = context, options["tol"]
        self.restarts = options["restarts"] is not False
        self.without, self.settings = list(options["_without"]), Settings(dict(options["_settings"]))
        self.basins, self.landscape = Basins(context), Landscape.RUGGED
        self.is_additive = self.is_noise_heavy = False
        self.blocked: Array | None = None

    def within(self, context: Context) -> Setup:
        """Return the same options for a part of the problem, whose arms find things out for themselves."""
        part = copy.copy(self)
        part.context, part.basins = context, Basins(context)
        part.landscape, part.is_additive = Landscape.RUGGED, False
        return part


class Arm(Search):
    """A search that a portfolio runs again and again. `start` begins a run, and `done` ends it.

    Most arms have one proposal open at a time. They write `propose` and `update`, as any search does, or
    leave both to the `search` that they start. A `CONCURRENT` arm writes `offer` and `receive` instead.

    Attributes
    ----------
    x, score
        The best of the present run.
    incumbent, first_incumbent : float
        The best score of the whole portfolio: now, and when this run began.
    allowance : float
        About how many more evaluations this arm will get; infinite without a budget.
    precision : float
        The least gain that matters to the portfolio.
    """

    # The name by which the ablation switches it off. Arms that do one job in several recipes share theirs.
    NAME: ClassVar[str] = ""
    names: ClassVar[set[str]] = set()
    # Whether several of its proposals may be open at once, and come back in any order.
    CONCURRENT: ClassVar[bool] = False
    # Whether it has one run, which starts with the portfolio.
    ENDLESS: ClassVar[bool] = False
    # Whether it hears of the other arms' evaluations too.
    LISTENS: ClassVar[bool] = False
    # Whether a run that ends in the lead has descended as far as a local search can.
    POLISHES: ClassVar[bool] = False
    # How many times its share it gets while it improves the best. One whose runs end soon may take more.
    BOOST: ClassVar[float] = 20.0

    search: Search

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Arm.names |= {cls.NAME} - {""}

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup.context, setup.context.box.lower, math.inf)
        self.setup, self.tol = setup, setup.tol
        self.incumbent = self.first_incumbent = self.allowance = math.inf
        self.precision, self.runs = 0.0, 0
        self.done = True

    @property
    def name(self) -> str:
        return self.NAME

    @property
    def finished_runs(self) -> int:
        return self.runs - (not self.done)

    # When it runs

    def suits(self) -> bool:
        """Whether it has anything to offer on the problem. It is asked once, before its first run."""
        return True

    def start(self, x: Array, score: float) -> None:
        """Begin a run, given the best point so far."""
        self.x, self.score, self.done = x, math.inf, False
        self.incumbent = self.first_incumbent = score
        self.runs += 1

    def is_outdated(self) -> bool:
        """Whether the run only refines a point that another arm has left well behind."""
        return False

    @property
    def is_ready(self) -> bool:
        """Whether it wants evaluations now; if it is done, for a new run."""
        return True

    @property
    def is_urgent(self) -> bool:
        """Whether it goes before the other arms, free of charge."""
        return False

    @property
    def weight(self) -> float:
        """A factor on the share that the recipe gives it, by what only the arm knows."""
        return 1.0

    @property
    def is_piecewise(self) -> bool:
        """Whether it does the other arms' work in parts, so that they only check what it leaves."""
        return False

    @property
    def turn_length(self) -> float:
        """The evaluations after which a turn is judged, and another arm may go."""
        context, settings = self.context, self.setup.settings
        if self.CONCURRENT:
            return 0
        gradients = settings.turn_gradients * (context.box.dimension + 2)
        return max(gradients, settings.least_turn_share * context.spent)

    def end_turn(self) -> None:
        """Note the end of a turn, which is what callbacks and `maxiter` call an iteration."""
        self.context.iterations += 1

    # Points out and in

    def offer(self, pending: Sequence[Proposal]) -> Proposal | None:
        """Return the next proposal, given its own that are open. There is always one while none is."""
        return self.propose()

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        """Learn from the results of one of its open proposals."""
        self.update(evaluations)

    def propose(self) -> Proposal:
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        search = self.search
        search.update(evaluations)
        self.done = search.done
        if search.score <= self.score:
            self.x, self.score = search.x, search.score

    def hear(self, evaluations: Evaluations) -> None:
        """Learn, during a run, of points that it is not waiting for."""

    def recent(self) -> Evaluations | None:
        """Return evaluations that whoever takes over from it should hear of."""
        return None

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array | None:
        """Return extra points that are worth evaluating, if it knows of any, changing no state."""
        return None
