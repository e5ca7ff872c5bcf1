"""Search on planes by attraction and repulsion.

Source: M. A. Bozorgzadeh, A. Rahimi and S. Shiry Ghidary, "A Novel Approach for Global Optimization in High
Dimensions" (in Persian), Amirkabir University of Technology.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.options import Option
from hcadapters.core.search import Method, Search
from hcadapters.optimizer import Optimizer
from hcadapters.searches.local.choice import can_repair, local_search, uses_sqp
from hcadapters.searches.local.nelder_mead import NelderMead
from hcadapters.searches.population.plane import Plane

# Finding neighbours takes the fourth power of the grid's size.
MAX_GRID_SIZE = 50
GRID_SIZE = 5
MAX_PLANE_ITERATIONS = 1000
# A budget is shared out so that each variable is visited this often, if planes can still run this long.
VISITS, USEFUL_ITERATIONS = 4, 10
# Without a budget, the first visit's planes run this long, and each later visit's this many times longer.
FIRST_ITERATIONS, ITERATION_GROWTH = 2, 4
# The finish has this many evaluations a variable, and is kept at most this share of the budget.
FINISH_EVALUATIONS, FINISH_SHARE = 200, 0.2
# A simplex holds the square of its dimension, and gains little above this.
BLOCK = 32


class PlaneSearchMethod(Method):
    OPTIONS: ClassVar = {
        "grid_size": Option(checks.whole(2, MAX_GRID_SIZE), None, 10),
        "patience": Option(checks.whole(1), 5, 100),
        "plane_patience": Option(checks.whole(1), None, 10),
        "strength": Option(checks.real(1e-6, 1e6), None, None),
        "repulsion": Option(checks.flag, True, True),
        "adaptive": Option(checks.flag, False, False),
        "neighbor_refresh": Option(checks.whole(1), 1, 1),
        "local_search": Option(checks.flag, True, True),
        "tol": Option(checks.real(0, 1), 1e-10, 1e-10),
    }

    @classmethod
    def check(cls, box: Box, options: Mapping[str, Any]) -> None:
        checks.check_size("grid_size", (options["grid_size"] or GRID_SIZE) ** 2, box.space.dimension)

    def begin(self, start: Array | None, score: float) -> None:
        super().begin(start, score)
        context, options = self.context, self.options
        self.uses = np.zeros(context.box.dimension, int)
        self.idle = 0
        self.blocks: list[Array] | None = None  # of the finish, once it has begun
        self.child: Search | None = None
        self.grid_size: int = options["grid_size"] or GRID_SIZE
        self.plane_iterations = MAX_PLANE_ITERATIONS
        self.reserve = 0.0
        if self.paper:
            return
        if options["local_search"]:
            self.reserve = min(
                FINISH_EVALUATIONS * len(context.box.continuous), FINISH_SHARE * context.remaining
            )
            # Only a descent from x0 can tell how far an open side has to move.
            if context.box.is_open and start is not None:
                descent = local_search(context, start, score)
                self.child = None if descent.done else descent
        if context.budget:
            width = min(2, context.box.dimension)
            share = (context.remaining - self.reserve) / math.ceil(context.box.dimension / 2)
            self.grid_size = options["grid_size"] or int(np.clip(max(share, 0) ** (1 / width), 2, GRID_SIZE))
            iterations = min(share / self.grid_size**width, VISITS * MAX_PLANE_ITERATIONS)
            self.plane_iterations = max(
                1, int(iterations / np.clip(iterations // USEFUL_ITERATIONS, 1, VISITS))
            )

    def propose(self) -> Proposal:
        if self.child is None:
            self.child = self._next_plane()
        if isinstance(self.child, Plane) and self.child.iteration == 0 and self._is_closing():
            self.child = self._next_finish() or self.child
        return self.child.propose()

    def _is_closing(self) -> bool:
        return not self.paper and self.score < math.inf and self.context.is_closing(self.reserve)

    def _next_plane(self) -> Plane:
        context, size = self.context, self.grid_size
        visit = int(self.uses.min())
        order = self.uses + context.rng.random(len(self.uses))  # least used first, with ties at random
        columns = np.argpartition(order, min(1, len(order) - 1))[:2]
        self.uses[columns] += 1
        if self.paper:
            ticks = np.tile(np.linspace(0, 1, size), (len(columns), 1))
        else:  # a fixed grid would favour the box's middle, and find the same point at each visit
            ticks = (np.arange(size) + context.rng.random((len(columns), 1))) / size
        iterations = self.plane_iterations
        if not (self.paper or context.budget):
            iterations = min(iterations, FIRST_ITERATIONS * ITERATION_GROWTH ** min(visit, 10))
        base = self.x if self.score < math.inf else context.box.sample(1, context.rng)[0]
        return Plane(context, base, self.score, columns, ticks, self.options, iterations)

    def _finishes_whole(self) -> bool:
        """Whether the shared local search takes the place of Nelder-Mead, which would know less."""
        return uses_sqp(self.context) or self.context.has_residuals

    def _next_finish(self) -> Search | None:
        """Return the finish's next local search, if any is left."""
        context, continuous = self.context, self.context.box.continuous
        if self.blocks is None:
            wanted = self.options["local_search"] and len(continuous) and self.score < math.inf
            count = 1 if self._finishes_whole() else math.ceil(len(continuous) / BLOCK)
            self.blocks = np.array_split(continuous, count) if wanted else []
        if not self.blocks:
            return None
        share = context.remaining / len(self.blocks)
        columns = self.blocks.pop(0)
        if self._finishes_whole():
            return local_search(context, self.x, self.score, self.options["tol"])
        allowance = min(FINISH_EVALUATIONS * len(columns), share)
        return NelderMead(context, self.x, self.score, self.options["tol"], columns, allowance)

    def _planes_are_spent(self) -> bool:
        dimension, options = len(self.uses), self.options
        may_repair = options["local_search"] and not self.paper and self.uses.min() > 0
        if may_repair and can_repair(self.context, self.score):
            return True
        return self.idle >= (options["plane_patience"] or max(min(10, 2 * dimension - 1), dimension))

    def update(self, evaluations: Evaluations) -> None:
        child = self.child
        assert child is not None
        child.update(evaluations)
        is_plane = isinstance(child, Plane)
        if not (child.done or (is_plane and self.blocks is None and self.context.remaining <= self.reserve)):
            return
        if child.score < self.score:
            self.x, self.score = child.x, child.score
        if self.blocks is None and not is_plane:
            self.child = None
            return
        if isinstance(child, Plane):
            self.context.iterations += 1
            if child.is_progress(child.base_score, child.score):
                self.idle = 0
            elif self.context.budget or child.idle or child.most_iterations == MAX_PLANE_ITERATIONS:
                self.idle += 1  # a plane that was cut short while still improving proves nothing
            if not self._planes_are_spent():
                self.child = None
                return
        self.child = self._next_finish()
        self.done = self.child is None
        self.context.iterations += self.done and not is_plane


class PlaneSearch(Optimizer, name="plane_search", method=PlaneSearchMethod):
    """Search two variables at a time with a grid of points that attract and repel their neighbours.

    It takes the arguments of `Optimizer`, and these options. The values in ``preset="paper"`` are the
    paper's, except for `tol`; `strength` is our reading of a garbled line.

    Parameters
    ----------
    grid_size : int
        The paper's N: points along each axis. By default 5, or fewer for a small budget; 10 in the paper.
    patience : int
        The paper's S: iterations without progress that end a plane. By default 5; 100 in the paper.
    plane_patience : int
        The paper's c: planes without progress that end an attempt. By default d, or up to 10 where d is
        smaller; 10 in the paper.
    strength : float, optional
        The paper's alpha: a move's length, as a share of the distance to the neighbour. By default it falls
        from 0.9 towards 0.8 within each plane.
    repulsion : bool, default True
        Whether a point moves away from a worse neighbour.
    adaptive : bool, default False
        Scale each move by the relative difference of the two values (the paper's equation 3, in place of 2).
    neighbor_refresh : int, default 1
        Iterations between searches for neighbours.
    local_search : bool, default True
        Finish with Nelder-Mead; under constraints with SQP, and in a fit with Gauss-Newton steps.
    tol : float, default 1e-10
        The simplex's size, in sides of the box, that ends the finish.

    Examples
    --------
    >>> import hcadapters as hc
    >>> optimizer = hc.PlaneSearch([(-5, 5)] * 2, budget=2000, seed=0, grid_size=4)
    >>> optimizer.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2).x.round(4).tolist()
    [1.0, -2.0]
    """
