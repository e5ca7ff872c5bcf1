"""Auto's scheduler: it gives evaluations to whichever part is paying.

After an opening, the parts take turns. Each has a clock, which a turn moves on by its evaluations divided
by the part's share, and the earliest clock goes next.
"""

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
from hcadapters.methods.auto.descent import Descent, Focus
from hcadapters.methods.auto.hops import Hop, Planes, Restart
from hcadapters.methods.auto.lines import Lines
from hcadapters.methods.auto.model import Model
from hcadapters.methods.auto.population import Population
from hcadapters.methods.auto.region import Nearby, Region
from hcadapters.methods.auto.strategy import ROUGH, Strategy
from hcadapters.methods.auto.survey import Survey
from hcadapters.methods.filled_function import SAME_BASIN
from hcadapters.searches.curvature import MAX_DENSE

# Each part with its shares on the survey's three kinds of ground: a bowl, rough, and clashing.
SHARES: dict[str, tuple[type[Strategy], tuple[float, float, float]]] = {
    "descent": (Descent, (1.0, 1.0, 1.0)),
    "lines": (Lines, (0.3, 0.3, 0.3)),
    "region": (Region, (9.0, 8.0, 1.0)),
    "nearby": (Nearby, (0.5, 1.0, 0.5)),
    "population": (Population, (1.0, 4.0, 1.0)),
    "planes": (Planes, (0.7, 1.0, 3.0)),
    "hop": (Hop, (0.5, 0.7, 3.0)),
    "restart": (Restart, (0.5, 1.0, 1.5)),
    "focus": (Focus, (0.3, 0.3, 0.3)),
}
PARTS = ("model", *SHARES)
# Above this dimension a population learns too slowly to be relied on, and lines get this share.
WIDE, WIDE_LINES_SHARE = 100, 9.0
# The part that found the best basin gets this many times its share. Finding one is a gain above this
# share of all that was gained since the opening.
HOLDER, NEW_BASIN = 3.0, 1e-6
# A turn pays if it gains more than rounding, at this share of the best rate among the running parts.
ROUNDING, COMPETITIVE = 1e-14, 0.1
# A lag halves a share once it reaches this many evaluations a variable, plus this share of the run.
GRACE = (100, 0.1)
# A turn lasts this many gradients, and at least this share of the run.
TURN, LEAST_TURN = 6, 0.005
# A part that creeps on would take everything, so it loses half its haste once it has had this many
# gradients, by the kind of ground, plus two a variable, which BFGS needs to learn its matrix.
STAMINA = (160, 40, 160)
# The clock's head start for the first and the last polish, as a share of that stamina.
HEAD_START = 0.035
# The last polish is kept this share of the budget, and at most this many gradients.
POLISH_SHARE, POLISH_GRADIENTS = 0.1, 40
# Without a budget, a run ends after min(a + b d³, c d) fruitless evaluations, or after this share of the run
# if that is more. They are about what scipy's DE spends: basins multiply with d, until no wait would do.
PATIENCE, PATIENCE_SHARE = (250, 35, 1500), 0.5


def _check_parts(name: str, value: Any) -> list[Any]:
    return [checks.choice(*PARTS)(name, part) for part in value]


class Account(Part):
    """A part with its share, its clock, and its gain an evaluation in its last turn."""

    def __init__(self, search: Strategy, share: float) -> None:
        self.search, self.share = search, share
        self.clock = self.rate = 0.0
        self.spent = 0


class AutoMethod(Method):
    """To the core a descent is a stretch of turns, after which it decides whether to go on."""

    OPTIONS: ClassVar = {
        "preset": Option(checks.choice("default"), "default", None),
        "tol": Option(checks.real(0, 1), 1e-11, None),
        "_without": Option(_check_parts, (), None),  # for the ablation
    }
    VERSION: ClassVar = 2

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.accounts = {
            name: Account(kind(context, options["tol"]), shares[ROUGH])
            for name, (kind, shares) in SHARES.items()
            if kind.suits(context) and name not in options["_without"]
        }
        self.opening: list[Strategy] = []  # parts that run to their end, one after another
        self.turn: Account | None = None
        self.holder: Account | None = None
        self.opening_score = self.turn_score = self.polished = math.inf
        self.wants_polish, self.closed = True, False
        self.used = self.turn_start = self.stretch_start = 0
        self.time = 0.0

    def begin(self, start: Array | None, score: float) -> None:
        self.done, self.stretch_start = False, self.used
        if self.descents:
            return
        super().begin(start, score)
        context = self.context
        kinds: list[type[Strategy]] = [Survey] if "model" in self.options["_without"] else [Model, Survey]
        if context.one_descent:
            mixed = len(context.box.continuous) < context.box.dimension
            kinds = [Survey] if start is None else []
            kinds += [Descent, Lines, Descent] if mixed else [Descent]
        self.opening = [kind(context, self.options["tol"]) for kind in kinds]
        self._open()

    def _open(self) -> None:
        """Start the opening's next part that suits, if any is left."""
        while self.opening and not self.opening[0].suits(self.context):
            del self.opening[0]
        if self.opening:
            self.opening[0].start(self.x, self.score)
        self.opening_score = self.turn_score = self.score

    def propose(self) -> Array:
        if self.opening:
            return self.opening[0].propose()
        self.turn = self.turn or self._next_turn()
        return self.turn.search.propose()

    def update(self, outcomes: Outcomes) -> None:
        self.keep_best(outcomes.points, outcomes.scores)
        self.used += len(outcomes.scores)
        search = self.turn.search if self.turn else self.opening[0]
        search.rival = self.score
        search.update(outcomes)
        length = max(TURN * (self.context.box.dimension + 2), LEAST_TURN * self.used)
        is_over = search.done or self.used - self.turn_start >= length or self._is_closing()
        if self.turn and is_over:
            self._end_turn(self.turn)
        elif not self.turn and search.done:
            self._end_opener()
        if is_over or isinstance(search, Model):
            self.context.iterations += 1
            self.turn, self.turn_start, self.turn_score = None, self.used, self.score

    def _end_opener(self) -> None:
        opener = self.opening.pop(0)
        self._open()
        self.done = self.context.one_descent and not self.opening
        if not isinstance(opener, Survey):
            return
        for name, account in self.accounts.items():
            account.search.ground, account.share = opener.ground, SHARES[name][1][opener.ground]
            if name == "lines" and self.context.box.dimension > WIDE:
                account.share = WIDE_LINES_SHARE
            if name == "lines" and opener.is_additive:  # one whole sweep, before all but a first descent
                account.clock, account.share = -math.inf, max(account.share, 1.0)

    def _is_closing(self) -> bool:
        context = self.context
        gradient = len(context.box.continuous) + 2
        reserve = min(POLISH_SHARE * (context.spent + context.remaining), POLISH_GRADIENTS * gradient)
        return not (self.closed or self.opening) and context.is_closing(reserve)

    def _next_turn(self) -> Account:
        context, descent = self.context, self.accounts.get("descent")
        is_last = self._is_closing()
        if is_last:
            self.closed = self.wants_polish = True
        is_first = False
        if descent and self.wants_polish and self.score < self.polished:
            is_first = not descent.search.runs
            if is_first or is_last:
                descent.clock = self.time - self._stamina(descent.search) * HEAD_START
            elif descent.search.done:  # it saves up no time while it rests
                descent.clock = max(descent.clock, self.time)
            if descent.search.done:
                descent.search.start(self.x, self.score)
        self.wants_polish = False
        ready = [each for each in self.accounts.values() if each is not descent or not each.search.done]
        account = descent if descent and is_first else min(ready, key=lambda each: each.clock)
        self.time = max(self.time, account.clock)
        search = account.search
        search.rival = self.score
        if context.budget:
            search.allowance = context.remaining * self._share(account) / sum(map(self._share, ready))
        if search.done or search.is_outdated():
            search.start(self.x, self.score)
        return account

    def _share(self, account: Account) -> float:
        grace = GRACE[0] * self.context.box.dimension + GRACE[1] * self.used
        return account.share * (HOLDER if account is self.holder else 1.0) / (1 + account.search.lag / grace)

    def _stamina(self, search: Strategy) -> float:
        dimension = self.context.box.dimension
        return (STAMINA[search.ground] + 2 * min(dimension, MAX_DENSE)) * (dimension + 2)

    def _end_turn(self, account: Account) -> None:
        search, used = account.search, max(self.used - self.turn_start, 1)
        gain = self.turn_score - self.score if self.score < self.turn_score else 0.0
        account.rate = gain / used
        rates = [each.rate for each in self.accounts.values() if not each.search.done]
        pays = gain > ROUNDING * abs(self.score) and account.rate >= COMPETITIVE * max(rates, default=0.0)
        account.spent += used
        haste = 1 + (search.HASTE - 1) / (1 + (account.spent / self._stamina(search)) ** 2) if pays else 1.0
        account.clock += used / (self._share(account) * haste)
        if gain > NEW_BASIN * (self.opening_score - self.score) and not isinstance(search, Descent):
            self.holder = account
        if search.done:
            account.clock = max(account.clock, self.time)
            if search.score <= self.score and search.POLISHES:
                self.polished = self.score
            self.wants_polish |= self.score == search.score < search.first_rival
        (a, b, c), d = PATIENCE, self.context.box.dimension
        patience = max(min(a + b * d**3, c * d), PATIENCE_SHARE * self.used)
        is_due = self.used - self.stretch_start >= patience / self.FRUITLESS_DESCENTS
        self.done = is_due and not (pays or self.wants_polish)

    def adopt(self, points: Array, scores: Array) -> None:
        before = self.x
        if self.keep_best(points, scores):
            self.wants_polish |= math.dist(before, self.x) > SAME_BASIN
        if self.opening and isinstance(self.opening[0], Model):
            self.opening[0].observe(points, scores)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        if self.opening and isinstance(self.opening[0], Model):
            return self.opening[0].spares(count, rng)
        return super().spares(count, rng)
