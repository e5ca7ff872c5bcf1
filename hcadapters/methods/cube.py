"""The moving, shrinking cube that HO and HOS+ share. Equation numbers are those of the 2015 paper."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Method, Search
from hcadapters.searches.local.choice import can_repair, gradient_cost, local_search, polish_reserve

# The final local search is kept this share of the budget, and at most this many gradients.
POLISH_SHARE, POLISH_GRADIENTS = 0.2, 100
# A gain below this share of the value is rounding, and no reason to go on.
ROUNDING = 1e-14
# Above this dimension, random bits are most of the cost of a sample, and 16 a number are plenty.
MANY_VARIABLES = 100
# After this many moves without a feasible point, the local search looks for one.
INFEASIBLE_MOVES = 10
check_local_search = checks.choice(False, True, "final")


class CubeMethod(Method):
    """A cube with a centre and one radius, since every side is 1, and the optional local search.

    A subclass writes `propose_step` and `update_step`, and calls `end_iteration` after each move.
    """

    # A paper preset's number of iterations, unless `maxiter` says otherwise.
    PAPER_ITERATIONS: ClassVar[int]

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.closed = False  # the search before the budget's end has run

    def begin(self, start: Array | None, score: float) -> None:
        super().begin(start, score)
        box = self.context.box
        self.centre = box.lower + 0.5 if start is None and self.attempts == 1 else self.x
        self.radius = 0.5
        self.moves = self.idle = 0
        self.last_score, self.polished = score, math.inf
        self.finishing = False
        self.local: Search | None = None
        # Only a descent from x0 can tell how far an open side has to move.
        if box.is_open and start is not None and self.options["local_search"]:
            self._polish()

    def propose(self) -> Proposal:
        context = self.context
        if self.options["local_search"] and not (self.local or self.closed):
            reserve = polish_reserve(context, POLISH_SHARE, POLISH_GRADIENTS)
            if context.is_closing(reserve) and self.score < math.inf:
                self.closed = True
                if context.remaining >= 2 * gradient_cost(context) or context.has_gradient:
                    self._polish()
        return self.local.propose() if self.local else Proposal(self.propose_step())

    def update(self, evaluations: Evaluations) -> None:
        if self.local is None:
            self.update_step(evaluations)
            return
        self.local.update(evaluations)
        if self.local.done:
            self.adopt(self.local.x[None], np.array([self.local.score]))
            self.local, self.polished, self.done = None, self.score, self.finishing
            self.last_score = self.score

    def propose_step(self) -> Array:
        raise NotImplementedError

    def update_step(self, evaluations: Evaluations) -> None:
        raise NotImplementedError

    def _polish(self) -> None:
        if self.score < self.polished:
            search = local_search(self.context, self.x, self.score)
            self.local = None if search.done else search

    def sample_cube(self, count: int, rng: np.random.Generator) -> Array:
        """Draw uniform points in the part of the cube that lies in the box."""
        box = self.context.box
        low = np.maximum(self.centre - self.radius, box.lower)
        half = (np.minimum(self.centre + self.radius, box.upper) - low) / 2
        bits, size = 16 if box.dimension > MANY_VARIABLES else 64, count * box.dimension
        draws = rng.bit_generator.random_raw(-(-size * bits // 64)).view(f"int{bits}")[:size]
        points = draws.reshape(count, box.dimension).astype(float)
        points *= half / 2 ** (bits - 1)
        points += low + half
        box.redraw(points, self.x, self.radius if self.score < math.inf else 1.0, rng)
        return points

    def midpoint(self) -> Array:
        """Return the next centre: halfway to the best point, whose categories it takes."""
        middle = (self.centre + self.x) / 2
        categories = self.context.box.categories
        if len(categories):
            self.centre = self.centre.copy()
            middle[categories] = self.centre[categories] = self.x[categories]
        return middle

    def move_cube(self, centre: Array, length: float = 1.0, threshold: float = math.inf) -> float:
        """Move to `centre`, shrinking if the displacement, in units of `length`, is below `threshold`."""
        move = centre - self.centre
        displacement = math.sqrt(move.dot(move) / len(move)) / length  # equations 6 to 9
        if displacement < threshold and (self.paper or self.score < math.inf):
            self.radius *= 1 - 0.2 * math.exp(-3 * displacement)  # equation 10
        self.centre = centre
        return displacement

    def end_iteration(self, converged: bool) -> None:
        """Count an iteration, and apply the stop rules that both papers have."""
        context, options = self.context, self.options
        context.iterations += 1
        self.moves += 1
        rounding = 0.0 if self.paper else ROUNDING * abs(self.score)
        self.idle = 0 if self.score + rounding < self.last_score else self.idle + 1
        self.last_score = self.score
        out_of_moves = self.paper and context.maxiter is None and self.moves >= self.PAPER_ITERATIONS
        may_repair = bool(options["local_search"]) and not self.paper and self.moves >= INFEASIBLE_MOVES
        needs_repair = may_repair and can_repair(context, self.score)
        self.finishing = converged or out_of_moves or needs_repair or self.idle >= options["patience"]
        if options["local_search"] is True or (self.finishing and options["local_search"]):
            self._polish()
        self.done = self.finishing and self.local is None
