"""Auto as the engine sees it: a method that picks a recipe, and passes everything on to its portfolio."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.minima import MOST_MINIMA
from hcadapters.core.options import Option
from hcadapters.core.search import Capability, Context, Method
from hcadapters.methods.auto import recipes
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.portfolio import Portfolio
from hcadapters.methods.auto.settings import check_settings
from hcadapters.searches.fitting.gauss_newton import suits_gauss_newton


def _check_arms(name: str, value: Any) -> list[Any]:
    return [checks.choice(*sorted(Arm.names))(name, arm) for arm in value]


class AutoMethod(Method):
    """It never starts anew. Each subclass is a kind of run, with its recipe and what that can do."""

    OPTIONS: ClassVar = {
        "preset": Option(checks.choice("default"), "default", None),
        "tol": Option(checks.real(0, 1), 1e-11, None),
        "minima": Option(checks.whole(1, MOST_MINIMA), None, None),
        # For the ablation: arms to switch off, and fields of `Settings` to override.
        "_without": Option(_check_arms, (), None),
        "_settings": Option(check_settings, (), None),
    }
    CAPABILITIES: ClassVar = Capability.OPEN_PROPOSALS | Capability.SEVERAL_OBJECTIVES | Capability.NOISE
    VERSION: ClassVar = 4
    RECIPE: ClassVar[Callable[[Setup], Portfolio]] = recipes.plain

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.portfolio = type(self).RECIPE(Setup(context, options))

    @classmethod
    def variant(cls, context: Context) -> type[Method]:
        if context.objectives > 1:
            return FrontMethod
        if context.is_noisy:
            return NoisyMethod
        if context.minima:
            return MinimaMethod
        if suits_gauss_newton(context):
            return FitMethod
        return TuningMethod if context.costly and not context.one_attempt else cls

    @classmethod
    def check(cls, box: Box, options: Mapping[str, Any]) -> None:
        if not options["minima"]:
            return
        checks.check_size("minima", options["minima"], box.space.dimension)
        for is_given, what in [
            (options["objectives"] > 1, "several objectives, which have a front instead"),
            (options["noisy"], "noisy=True, under which no descent converges"),
            (
                options["restarts"] is False and box.anchor is None,
                "restarts=False, unless x0 gives the starts",
            ),
            (not len(box.continuous), "a space without any continuous variable, in which no descent runs"),
        ]:
            if is_given:
                raise ValueError(f"minima cannot go with {what}")

    def begin(self, start: Array | None, score: float) -> None:
        if self.attempts:  # the one descent has ended, and the caller asks for more
            self.done = self.portfolio.done = False
            self.portfolio.forget_proposals()
        else:
            super().begin(start, score)
            self.portfolio.start(self.x, score)

    def propose(self) -> Proposal:
        context = self.context  # only the ablation can leave no arm that is ready
        return self.portfolio.offer() or Proposal(self.spares(context.min_batch, context.rng))

    def propose_another(self) -> Proposal | None:
        return self.portfolio.offer()

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        portfolio = self.portfolio
        portfolio.receive(proposal, evaluations)
        self.done = portfolio.done
        if portfolio.attempt_is_over:
            self.attempt_is_over, portfolio.attempt_is_over = True, False

    def hear(self, evaluations: Evaluations) -> None:
        self.portfolio.hear(evaluations)

    def recent(self) -> Evaluations | None:
        return self.portfolio.recent()

    def outermost(self) -> Array | None:
        return self.portfolio.outermost()

    @property
    def has_confirmed(self) -> bool:
        return self.portfolio.has_confirmed and not self.wants_check

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        return self.portfolio.spares_or_neighbours(count, rng)


class MinimaMethod(AutoMethod):
    RECIPE = recipes.minima

    @property
    def wants_check(self) -> bool:
        return super().wants_check and self.options["restarts"] is not False


class FitMethod(AutoMethod):
    CAPABILITIES: ClassVar = Capability.OWN_SCALES
    RECIPE = recipes.fit

    @property
    def wants_check(self) -> bool:
        """The engine's check steps the integers, which matters where constraints tie them to the rest."""
        box = self.context.box
        return self.context.constrained and bool(box.discrete.any()) and not box.is_open


class TuningMethod(AutoMethod):
    CAPABILITIES: ClassVar = Capability.OPEN_PROPOSALS
    RECIPE = recipes.tuning


class NoisyMethod(AutoMethod):
    CAPABILITIES: ClassVar = Capability.NOISE | Capability.OPEN_PROPOSALS
    RECIPE = recipes.noisy

    @property
    def wants_check(self) -> bool:
        return False  # a poll would follow the luckiest value


class FrontMethod(AutoMethod):
    CAPABILITIES: ClassVar = Capability.SEVERAL_OBJECTIVES | Capability.OPEN_PROPOSALS
    RECIPE = recipes.front
