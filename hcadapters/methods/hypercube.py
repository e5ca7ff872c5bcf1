"""Hypercube optimization (HO).

Source: R. H. Abiyev and M. Tunay, "Optimization of High-Dimensional Functions through Hypercube Evaluation",
Computational Intelligence and Neuroscience 2015, article 967320, doi:10.1155/2015/967320.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.options import Option
from hcadapters.core.search import Context
from hcadapters.methods.cube import CubeMethod, check_local_search
from hcadapters.optimizer import Optimizer

# The population is drawn in pieces, so only its time limits it.
MAX_POPULATION = 10_000_000


class HypercubeMethod(CubeMethod):
    OPTIONS: ClassVar = {
        "population": Option(checks.whole(1, MAX_POPULATION), None, 100),
        "tol": Option(checks.real(0, 1), 1e-15, 1e-15),
        "patience": Option(checks.whole(1), 30, 30),
        "value_tol": Option(checks.real(0), 0.0, 0.0),
        "move_tol": Option(checks.real(0), 0.0, 0.0),
        "shrink_threshold": Option(checks.real(0), 0.1, math.inf),
        "move_if_better": Option(checks.flag, False, False),
        "local_search": Option(check_local_search, "final", False),
    }
    PAPER_ITERATIONS = 5000

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        dimension = context.box.dimension
        # Leave ten moves a variable and 100 in all, with enough points that some are likely to improve.
        fitted = max(min((context.budget or 0) // max(10 * dimension, 100), 100), 10, min(dimension, 50))
        self.population: int = options["population"] or fitted
        # Nothing waits for the centre's value, so the default sends it with the next sample.
        self.waits_for_centre = self.paper or options["move_if_better"]
        if not (options["population"] or self.waits_for_centre):
            self.population = context.whole_batches(self.population + 1) - 1

    def begin(self, start: Array | None, score: float) -> None:
        super().begin(start, score)
        self.sampled = self.flat_moves = self.short_moves = 0
        self.centre_is_owed = False

    def propose_step(self) -> Array:
        if self.sampled == self.population:
            return self.midpoint()[None]
        count = min(self.population - self.sampled, self.context.piece)
        points = self.sample_cube(count + self.centre_is_owed, self.context.rng)
        if self.centre_is_owed:
            points[-1] = self.centre
        return points

    def update_step(self, evaluations: Evaluations) -> None:
        improved = self.keep_best(evaluations.points, evaluations.scores)
        if self.sampled == self.population:
            stays = self.options["move_if_better"] and not improved
            self._move(self.centre if stays else evaluations.points[0])
            return
        self.sampled += len(evaluations.scores) - self.centre_is_owed
        self.centre_is_owed = False
        if self.sampled == self.population and not self.waits_for_centre:
            self.centre_is_owed = True
            self._move(self.midpoint())

    def _move(self, centre: Array) -> None:
        options = self.options
        length = 1.0 if self.paper else 2 * self.radius
        displacement = self.move_cube(centre, length, options["shrink_threshold"])
        self.sampled = 0
        # The paper's tolF and tolX.
        self.flat_moves = self.flat_moves + 1 if self.last_score - self.score < options["value_tol"] else 0
        self.short_moves = self.short_moves + 1 if displacement * length < options["move_tol"] else 0
        collapsed = self.radius <= max(options["tol"] * self.context.box.finest, 1e-150)
        self.end_iteration(collapsed or max(self.flat_moves, self.short_moves) >= options["patience"])

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        return self.sample_cube(count, rng)


class Hypercube(Optimizer, name="hypercube", method=HypercubeMethod):
    """Hypercube optimization (HO): sample a cube, move it halfway to the best point, and shrink it.

    It takes the arguments of `Optimizer`, and these options. Values that are not credited to a paper are
    ours.

    Parameters
    ----------
    population : int
        Points an iteration. By default from 10 to 100, by the dimension and the budget. The paper preset
        has 100, the least that the 2015 paper uses.
    tol : float, default 1e-15
        The radius, in sides of the box, that ends an attempt.
    patience : int, default 30
        Iterations in a row without improvement, or within `value_tol` or `move_tol`, that end an attempt.
        The paper gives no value for this or for `tol`.
    value_tol, move_tol : float, default 0
        The paper's tolF and tolX: a gain in value, and a move of the centre, that count as none. It gives
        no values.
    shrink_threshold : float
        Shrink only after a displacement below this. By default 0.1, as in the 2015 paper. The paper preset
        always shrinks, as the 2022 paper does.
    move_if_better : bool, default False
        Move only if the new centre beats the best point, as section 2.3 of the 2015 paper says. The 2022
        paper always moves.
    local_search : False, True or "final"
        Descend by quasi-Newton steps never (the paper preset), from each new best point, or at the end
        of an attempt and of the budget (the default).

    Examples
    --------
    >>> import hcadapters as hc
    >>> optimizer = hc.Hypercube([(-5, 5)] * 2, budget=2000, seed=0, population=20)
    >>> optimizer.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2).x.round(4).tolist()
    [1.0, -2.0]
    """
