"""What a call written for scipy asks to minimise, and the runs that the stand-ins make of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.compat.arguments import WithArgs
from hcadapters.compat.constraints import kept_feasible
from hcadapters.core.checks import Array
from hcadapters.core.space import Space
from hcadapters.engine.termination import End
from hcadapters.handle import Handle
from hcadapters.methods.descent import Descent
from hcadapters.optimizer import Optimizer, optimizer_class

# scipy's local searches run beyond its limits on iterations. Ours get the cost of this many gradients.
POLISH_GRADIENTS = 100
# A descent that runs alone may start far from its minimum, and gets this many times as much.
DESCENT_POLISHES = 3
# A search that nothing else limits may cost this many polishes: most runs in a few variables end before that.
SEARCH_POLISHES = 10
# One of scipy's local minimisations costs about this many gradients.
LOCAL_GRADIENTS = 10

BUDGET_STATUS = End.BUDGET.value[0]
CALLBACK_STATUS = End.CALLBACK.value[0]
UNBOUNDED_STATUS = End.UNBOUNDED.value[0]


@dataclass(frozen=True)
class ScipyProblem:
    """The objective, its variables and constraints, and where it is evaluated.

    Runs keep off the bounds: where scipy's search never lands on one, objectives may raise there.
    """

    func: Callable[..., Any]
    args: tuple[Any, ...]
    space: Space
    seed: Any
    constraints: Sequence[Any] = ()
    jac: Any = None
    vectorized: bool = False
    workers: Any = 1

    @property
    def polish_cost(self) -> int:
        """The evaluations that a ceiling allows for a last descent."""
        return POLISH_GRADIENTS * (self.space.dimension + 1)

    @property
    def local_cost(self) -> int:
        """The evaluations that one of scipy's local minimisations usually takes."""
        return LOCAL_GRADIENTS * (self.space.dimension + 1)

    @property
    def _has_map(self) -> bool:
        return callable(self.workers) and self.workers is not map

    def kept_feasible(self) -> ScipyProblem:
        """Return the problem whose objective is not called where an inequality fails."""
        return replace(self, constraints=kept_feasible(self.constraints, self.space, self.vectorized))

    def within(self, lower: Array, upper: Array) -> ScipyProblem:
        """Return the problem in a part of its box."""
        space = self.space
        lower, upper = np.maximum(lower, space.lower), np.minimum(upper, space.upper)
        return replace(self, space=Space(lower, upper, space.log, space.integer, space.categorical))

    def optimizer(self, method: Any, starts: Array | None, **options: Any) -> Optimizer:
        """Return an optimiser that evaluates `starts` first."""
        space = self.space
        bounds = np.column_stack([space.lower, space.upper])
        optimizer = optimizer_class(method)(
            bounds, x0=starts, seed=self.seed, log=False, integrality=space.integer, **options
        )
        handle = Handle.of(optimizer)
        handle.avoid_bounds()
        # scipy's results hold no table of evaluations, and one call may be several runs.
        handle.keep_no_table()
        return optimizer

    def run(self, optimizer: Optimizer, **rules: Any) -> OptimizeResult:
        """Minimise. `rules` are further arguments of `Optimizer.minimize`."""
        return optimizer.minimize(
            self.func,
            args=self.args,
            jac=self.jac,
            constraints=self.constraints,
            vectorized=self.vectorized,
            workers=partial(ScipyProblem._map, self) if self._has_map else self.workers,
            **rules,
        )

    def _map(self, task: Any, points: Sequence[Array]) -> Any:
        """Show the user's map what scipy shows it: the bare objective, and an array of points."""
        return self.workers(WithArgs(self.func, self.args), np.array(points))

    def descend(self, x: Array, method: Any, most: float = math.inf) -> OptimizeResult:
        """Run one descent from the valid point nearest to `x`, for at most `most` evaluations."""
        optimizer = self.optimizer(method, self.space.nearest(x), restarts=False)
        return self.run(optimizer, maxfev=min(most, DESCENT_POLISHES * self.polish_cost))

    def polish(self, result: OptimizeResult, method: Any = Descent, most: float = math.inf) -> bool:
        """Descend from a result's point, and update the result. Return whether the descent converged."""
        if most < 1:
            return False
        descent = self.descend(result.x, method, most)
        found = descent.history[descent.history[:, 1] < result.history[:, 1].min(initial=math.inf)]
        if len(found):
            if not len(result.history):  # the run itself had found no feasible point
                result.update(success=descent.success, message=descent.message)
            result.history = np.vstack([result.history, found + np.array([result.nfev, 0])])
            result.pop("jac", None)
            result.update({name: descent[name] for name in ("x", "fun", "jac", "maxcv") if name in descent})
        add_counts(result, descent)
        return descent.success and descent.status != BUDGET_STATUS

    def evaluate_last(self, result: OptimizeResult) -> None:
        """Evaluate the result's point once more: some callers read the answer from their model."""
        if not result.fun < math.inf:  # it may lie where the objective must not be called
            return
        if self._has_map:
            list(self._map(None, [result.x]))
        else:
            self.func(result.x[:, None].copy() if self.vectorized else result.x.copy(), *self.args)
        result.nfev += 1


def add_counts(result: OptimizeResult, other: OptimizeResult) -> None:
    """Add another run's evaluations, failures and gradients to a result's."""
    for name in other.keys() & {"nfev", "nfail", "njev"}:
        result[name] = result.get(name, 0) + other[name]
