"""nevergrad's ask and tell, in terms of ours."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from nevergrad.common.errors import NevergradEarlyStopping, NevergradValueError
from nevergrad.optimization import base
from nevergrad.optimization.multiobjective import HypervolumePareto
from nevergrad.parametrization import parameter as p

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.options import MAX_OBJECTIVES
from hcadapters.core.region import Region
from hcadapters.core.search import Capability
from hcadapters.engine.termination import End
from hcadapters.handle import Handle
from hcadapters.nevergrad.coding import Coding
from hcadapters.nevergrad.constraints import cheap_constraints, cheap_region
from hcadapters.optimizer import Optimizer, optimizer_class

# nevergrad turns NaN, +inf and any greater loss into this.
CLIPPED_LOSS = 5e20
# Where a candidate carries its ticket and its point, so that one that never returns leaves nothing behind.
RECEIPT = "hcadapters"


class Adapter(base.Optimizer):
    """What a `ConfiguredHC` makes. Dumps hold its attributes by name, and never this class."""

    _num_objectives: int
    _hypervolume_pareto: HypervolumePareto | None
    # Only nevergrad's own loop catches NevergradEarlyStopping. A user's loop, or a Portfolio's, would break.
    _may_stop = False

    def __init__(
        self, parametrization: Any, budget: int | None = None, num_workers: int = 1, *, config: Any
    ) -> None:
        super().__init__(parametrization, budget=budget, num_workers=num_workers)
        self._configured_optimizer = config
        self._optimizer: Optimizer | None = None
        self._left: float = self.budget or 0  # the budget, less the asks before the one under way
        self._proposed: p.Parameter | None = None  # within an ask: the candidate that nevergrad is checking
        self._violations: Any = None  # within a tell: its constraint_violation

    def __reduce__(self) -> tuple[Any, ...]:
        left_out = ("_coding", "_region", "_may_stop")
        state = {name: value for name, value in vars(self).items() if name not in left_out}
        return self._configured_optimizer, (1,), state

    @cached_property
    def _coding(self) -> Coding:
        return Coding(self.parametrization)

    @cached_property
    def _region(self) -> Region:
        return cheap_region(self._coding)

    def _started(self, objectives: int | None = None) -> Optimizer:
        """Return the method's optimiser. It is made late, since users seed after construction.

        Only a tell shows that there are several objectives. The optimiser is then made anew, and takes the
        points that were out as ones that it never asked for.
        """
        if self._optimizer is None or objectives not in (None, Handle.of(self._optimizer).objectives):
            config = self._configured_optimizer.config()
            options = {"min_batch": max(1, self.num_workers), "constraint_tol": 0.0, **config["options"]}
            kind, options["objectives"] = optimizer_class(config["method"]), objectives
            bears_noise = Capability.NOISE in kind._method.CAPABILITIES and objectives in (None, 1)
            if bears_noise and not self.parametrization.function.deterministic:
                options.setdefault("noisy", True)
            self._optimizer = kind(**self._coding.arguments(), seed=self._rng, **options)
            handle = Handle.of(self._optimizer)
            handle.keep(self._coding.hints(handle.space))
        return self._optimizer

    def _handle(self) -> Handle:
        return Handle.of(self._started())

    def minimize(self, *args: Any, **kwargs: Any) -> p.Parameter:
        """Run as nevergrad's `minimize` does, but stop early once the method has ended."""
        self._may_stop = True
        try:
            return super().minimize(*args, **kwargs)
        finally:
            del self._may_stop

    def ask(self) -> p.Parameter:
        """Return a candidate to evaluate. Outside `minimize` there is one even if the method has ended."""
        if self._may_stop and not self._suggestions and self._handle().end not in (None, End.BUDGET):
            raise NevergradEarlyStopping(self._started().result.message)
        self._left = (self.budget or 0) - self.num_ask
        candidate = super().ask()
        if candidate is self._proposed:
            self._proposed = None
        self._settle_rejected()
        return candidate

    def _internal_ask_candidate(self) -> p.Parameter:
        self._settle_rejected()
        handle = self._handle()
        # Suggestions spend only nevergrad's budget, rejections only ours, and users raise it or ask past it.
        left = self._left
        handle.set_budget(handle.spent + math.ceil(left) if 0 < left < math.inf else None)
        handle.confine(self._region if cheap_constraints(self.parametrization) else None)
        receipt = handle.take()
        candidate = self._proposed = self._coding.candidate(receipt[1] if receipt else handle.spare())
        if receipt:
            candidate._meta[RECEIPT] = receipt
        return candidate

    def _settle_rejected(self) -> None:
        """Close the account of a candidate that nevergrad turned down, and so will never tell.

        One that could not be moved inside the cheap constraints counts as a failure, which the method does
        not repeat. With a tabu list, the candidate may be sound, and is only abandoned.
        """
        candidate, self._proposed = self._proposed, None
        if candidate is not None and RECEIPT in candidate._meta:
            ticket, point = candidate._meta[RECEIPT]
            handle = self._handle()
            if not _holds(handle, ticket, point):
                return
            if self.parametrization.tabu_length:
                handle.drop(ticket)
            else:
                failure = Evaluations.blank(point[None], handle.objectives).values
                handle.give(ticket, Evaluations(point[None], failure))

    def tell(
        self, candidate: p.Parameter, loss: Any, constraint_violation: Any = None, penalty_style: Any = None
    ) -> None:
        """Report a candidate's loss, and the values of any constraints, which hold at or below zero."""
        # Within a Portfolio or a Chaining, several objectives arrive as one drifting number.
        if getattr(candidate, "_losses", None) is not None and candidate.losses.size > 1:
            self._expect(candidate.losses.size)
        self._violations = constraint_violation
        try:
            super().tell(candidate, loss, constraint_violation, penalty_style)
        finally:
            self._violations = None

    def recommend(self) -> p.Parameter:
        """Return the candidate with the least loss. Under noise: Auto's, or that of least mean loss."""
        if self._optimizer and (estimate := self._handle().estimate):
            x, loss = estimate
            believed = self._coding.candidate(x)
            believed.loss = loss
            return believed
        # Our methods may come back to a point, and nevergrad's own choice then favours it: for its smaller
        # variance, or because the loss of a repeat is cut to 1e10.
        seen = self.archive.values()
        if not seen:
            return super().recommend()
        exact = self.parametrization.function.deterministic
        return min(seen, key=lambda entry: entry.parameter.loss if exact else entry.mean).parameter

    def _num_objectives_set_callback(self) -> None:
        count, self._num_objectives = self._num_objectives, 0
        if count > 1:
            self._expect(count)
            # nevergrad would compute one at every tell, for a loss that we ignore.
            self._no_hypervolume = True
        self._num_objectives = count

    def _expect(self, objectives: int) -> None:
        """Get ready for several objectives, or refuse them."""
        method = optimizer_class(self._configured_optimizer.config()["method"])._method
        if Capability.SEVERAL_OBJECTIVES not in method.CAPABILITIES:
            raise NevergradValueError(
                f"this method minimises one objective, but got {objectives}: use HCAuto, or nevergrad's DE"
            )
        if objectives > MAX_OBJECTIVES:
            raise NevergradValueError(f"got {objectives} objectives, and the limit is {MAX_OBJECTIVES}")
        self._started(objectives)

    def _preprocess_multiobjective(self, candidate: p.Parameter) -> float:
        """Offer a candidate to nevergrad's front, which would also take failed and infeasible ones."""
        if self._hypervolume_pareto is None:
            # Without a reference, it would cut the front off at the first losses.
            bounds = np.full(self.num_objectives, np.inf)
            self._hypervolume_pareto = HypervolumePareto(
                upper_bounds=bounds, seed=self._rng, no_hypervolume=True
            )
        is_valid = (abs(candidate.losses) < math.inf).all() and (self._violation_row() <= 0).all()
        if is_valid and candidate.satisfies_constraints(self.parametrization):
            return float(self._hypervolume_pareto.add(candidate))
        return 0.0

    def pareto_front(
        self, size: int | None = None, subset: str = "random", subset_tentatives: int = 12
    ) -> list[p.Parameter]:
        """Return the feasible candidates that no other dominates, or for one objective the best."""
        front = self._hypervolume_pareto
        if front is not None and not len(front.pareto_front()):
            return []  # nevergrad would ask for a recommendation, and raise
        return super().pareto_front(size, subset, subset_tentatives)

    def _internal_tell_candidate(self, candidate: p.Parameter, loss: float) -> None:
        if RECEIPT not in candidate._meta:
            self._internal_tell_not_asked(candidate, loss)
            return
        ticket, point = candidate._meta[RECEIPT]
        handle = self._handle()
        evaluation = self._evaluation(candidate, point, loss)
        if _holds(handle, ticket, point):
            handle.give(ticket, evaluation)
        else:  # it was long lost, or another release has rebuilt the run
            self._started().tell(point, evaluation.values, constraints=evaluation.constraints)

    def _internal_tell_not_asked(self, candidate: p.Parameter, loss: float) -> None:
        handle = self._handle()
        point = self._coding.point(candidate)
        # A point that breaks a cheap constraint must not become the method's best.
        if np.isfinite(point).all() and candidate.satisfies_constraints():
            handle.offer(self._evaluation(candidate, handle.space.nearest(point), loss))

    def _violation_row(self) -> Array:
        return np.array(() if self._violations is None else self._violations, dtype=float).reshape(1, -1)

    def _evaluation(self, candidate: p.Parameter, point: Array, loss: float) -> Evaluations:
        """Return a tell's value and constraint values.

        `loss` includes nevergrad's penalty, which grows with time and is nil for a negative loss. It is used
        only if the number of constraints differs from the first tell's, and then never beats a feasible loss.
        """
        width = self._handle().constraint_count
        constraints = np.zeros((1, width)) if width else None
        given = self._violation_row()
        fits = given.size and width in (None, given.size)
        if fits:
            loss, constraints = candidate.losses[0], given
        elif (given > 0).any() and len(self.archive):
            loss += max(self.current_bests["minimum"].get_estimation("minimum") - candidate.losses[0], 0.0)
        value: Any = loss if loss < CLIPPED_LOSS else math.inf
        if self._handle().objectives > 1:
            # No one number can carry a penalty, so a violation that does not fit counts as a failure.
            value = candidate.losses + (0.0 if fits or (given <= 0).all() else math.nan)
        inactive = self._coding.inactive(candidate)
        return Evaluations(point[None], np.array([value]), constraints=constraints, inactive=inactive)


def _holds(handle: Handle, ticket: int, point: Array) -> bool:
    """Whether `ticket` is pending, and stands for `point`."""
    held = handle.point(ticket)
    return held is not None and held.tobytes() == point.tobytes()
