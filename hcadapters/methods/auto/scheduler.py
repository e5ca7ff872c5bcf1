"""Auto's scheduler: it gives evaluations to whichever part is paying."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.options import Option
from hcadapters.core.part import Part
from hcadapters.core.search import Context, Method, Outcomes
from hcadapters.methods.auto.descent import FOCUS, Descent, Focus, Hop, Restart
from hcadapters.methods.auto.lines import Lines
from hcadapters.methods.auto.model import Model
from hcadapters.methods.auto.population import Population
from hcadapters.methods.auto.region import Nearby, Region
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.methods.auto.survey import Survey

PARTS = ("model", "descent", "lines", "region", "nearby", "population", "hop", "restart", "focus")
SHARES = {
    "descent": 1.0,
    "lines": 0.3,
    "region": 5.0,
    "nearby": 0.7,
    "population": 1.0,
    "hop": 0.7,
    "restart": 0.7,
    "focus": 0.2,
}
PAYING = 20.0
HOLDER = 4.0
TURN = 10
HEAD_START = 15
MODEL_EVALUATIONS, MODEL_A_VARIABLE, MAX_MODEL_DIMENSION = 300, 30, 64
POLISH_SHARE, POLISH_GRADIENTS = 0.1, 40
PATIENCE = (150, 1000)
REAL = 1e-3
MEMORY = 0.3


def _check_parts(name: str, value: Any) -> list[Any]:
    return [checks.choice(*PARTS)(name, part) for part in value]


class Account(Part):
    def __init__(self, search: Strategy, share: float) -> None:
        self.search, self.share = search, share
        self.clock = 0.0
        self.credit = 0.0
        self.rate = 0.0
        self.used = 0
        self.start_score = math.inf


class AutoMethod(Method):
    OPTIONS: ClassVar = {
        "preset": Option(checks.choice("default"), "default", None),
        "tol": Option(checks.real(0, 1), 1e-11, None),
        "_without": Option(_check_parts, (), None),
    }

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        box, tol = context.box, options["tol"]
        searches: dict[str, Strategy] = {
            "lines": Lines(context),
            "region": Region(context, tol),
            "nearby": Nearby(context, tol),
            "population": Population(context),
        }
        if len(box.continuous):
            searches |= {
                "descent": Descent(context, tol),
                "hop": Hop(context, tol),
                "restart": Restart(context, tol),
            }
        if len(box.continuous) > 4 * FOCUS:
            searches["focus"] = Focus(context, tol)
        self.accounts = {
            name: Account(search, SHARES[name])
            for name, search in searches.items()
            if name not in options["_without"]
        }
        self.opening: Strategy | None = None
        self.account: Account | None = None
        self.polished = math.inf
        self.closed = False
        self.used = self.turn_end = self.turn_start = self.round_start = 0
        self.turn_score = math.inf
        self.holder: Account | None = None
        self.level = math.inf
        self.wants_polish = True

    def begin(self, start: Array | None, score: float) -> None:
        self.done, self.round_start = False, self.used
        if self.descents:
            return
        super().begin(start, score)
        context = self.context
        if context.one_descent and start is not None:
            return
        self.model_end = self._model_allowance()
        self.opening = Model(context) if self.model_end > context.spent else Survey(context)
        self.opening.start(self.x, score, 0)
        if isinstance(self.opening, Model) and start is not None:
            pass

    def _model_allowance(self) -> float:
        context, box = self.context, self.context.box
        if box.dimension > MAX_MODEL_DIMENSION or "model" in self.options["_without"]:
            return 0
        total = context.spent + context.remaining
        if total == math.inf or total <= min(MODEL_EVALUATIONS, MODEL_A_VARIABLE * box.dimension):
            return MODEL_EVALUATIONS
        return MODEL_EVALUATIONS * (1 - len(box.continuous) / box.dimension)

    def propose(self) -> Array:
        if self.opening:
            return self.opening.propose()
        if self.account is None:
            self.account = self._next_turn()
        return self.account.search.propose()

    def update(self, outcomes: Outcomes) -> None:
        self.keep_best(outcomes.points, outcomes.scores)
        self.used += len(outcomes.scores)
        search = self.opening or self.account.search
        search.rival = self.score
        search.update(outcomes)
        if self.opening:
            self._after_opening(self.opening)
        elif search.done or self.used >= self.turn_end or self._is_closing():
            self._end_turn(self.account)
            self.account = None

    def _after_opening(self, opening: Strategy) -> None:
        context = self.context
        context.iterations += 1
        if isinstance(opening, Model):
            if context.spent >= self.model_end or self.used > 2 * self.model_end:
                self.opening = Survey(context)
                self.opening.rival = self.score
                self.opening.start(self.x, self.score, 0)
        elif isinstance(opening, Survey) and opening.done:
            self.opening = None
            self.level = self.score
            if opening.additive and "lines" in self.accounts:
                self.accounts["lines"].clock = -1e3 * context.box.dimension
                self.accounts["lines"].share = 1.0
            if context.box.dimension > 200 and "lines" in self.accounts:
                self.accounts["lines"].share = 5.0

    def _is_closing(self) -> bool:
        context = self.context
        gradient = len(context.box.continuous) + 2
        reserve = min(POLISH_SHARE * (context.spent + context.remaining), POLISH_GRADIENTS * gradient)
        return not self.closed and context.is_closing(reserve)

    def _next_turn(self) -> Account:
        context, accounts = self.context, self.accounts
        unit = context.box.dimension + 2
        descent = accounts.get("descent")
        if self._is_closing():
            self.closed = self.wants_polish = True
        others = [a for a in accounts.values() if a is not descent]
        if descent and self.wants_polish and self.score < self.polished and descent.search.done:
            descent.clock = min(a.clock for a in others if a.clock >= 0) - HEAD_START * unit
            descent.search.start(self.x, self.score, 0)
        self.wants_polish = False
        if descent and not descent.search.done:
            others.append(descent)
        account = min(others, key=lambda a: a.clock)
        length = max(TURN * unit, self.used // 200)
        if descent and descent.used == 0 and not descent.search.done and account is not descent:
            account, length = descent, 3 * unit
        search = account.search
        search.rival = self.score
        if search.done or search.is_outdated():
            allowance = context.remaining * self._share(account) / sum(self._share(a) for a in others)
            search.start(self.x, self.score, allowance if context.budget else math.inf)
            account.start_score = self.score
        self.turn_start, self.turn_end, self.turn_score = self.used, self.used + length, self.score
        return account

    def _share(self, account: Account) -> float:
        return account.share * (HOLDER if account is self.holder else 1.0)

    def _end_turn(self, account: Account) -> None:
        context, search = self.context, account.search
        context.iterations += 1
        used = self.used - self.turn_start
        gain = self.turn_score - self.score if self.score < self.turn_score else 0.0
        account.used += used
        account.rate = gain / max(used, 1)
        leads = gain > 1e-14 * abs(self.score) and account.rate >= 0.1 * max(
            a.rate for a in self.accounts.values() if not a.search.done or a is account
        )
        account.clock += max(used, 1) / (self._share(account) * (PAYING if leads else 1.0))
        is_descent = account is self.accounts.get("descent")
        if gain > REAL * 1e-3 * (self.level - self.score) and not is_descent:
            self.holder = account
        if search.done:
            account.clock = max(
                account.clock,
                min(
                    a.clock
                    for a in self.accounts.values()
                    if a is not account and a is not self.accounts.get("descent")
                ),
            )
            if search.score <= self.score:
                if search.POLISHES:
                    self.polished = self.score
                self.wants_polish = self.score < account.start_score or self.polished == math.inf
        dimension = context.box.dimension
        patience = max(min(PATIENCE[0] * dimension**2, PATIENCE[1] * dimension), 0.6 * self.used)
        if (
            self.used - self.round_start >= patience / self.FRUITLESS_DESCENTS
            and not leads
            and not self.wants_polish
        ):
            self.done = True
        if context.one_descent and search.done:
            self.done = True

    def adopt(self, points: Array, scores: Array) -> None:
        self.keep_best(points, scores)
        if isinstance(self.opening, Model):
            self.opening.observe(points, scores)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        if isinstance(self.opening, Model):
            return self.opening.spares(count, rng)
        return super().spares(count, rng)
