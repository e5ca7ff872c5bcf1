"""Why a run ends. Every reason is a member of `End`, and `Termination.reason` alone decides among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from hcadapters.core.best import Best
from hcadapters.core.fit import Fit
from hcadapters.core.noise import Noise
from hcadapters.core.record import Record

# An attempt found something better if it gained this share of the objective's spread: more than polish.
REAL_GAIN = 1e-10
# Without a feasible point, it must have removed this share of the violation.
VIOLATION_GAIN = 0.01
# Under noise, it must also have gained this many standard errors.
SIGNIFICANT = 2.0
# An estimate must lie this many below a target, since it may rest on five values, and a run has many.
TARGET_ERRORS = 4.0
# The search for a point inside the constraints that must be kept ends after this many calls per variable.
CALLS_PER_VARIABLE = 5000
# In a short run it ends sooner: after this many for each evaluation that the run may make.
CALLS_PER_EVALUATION = 100


class End(Enum):
    """A reason to stop, with the result's status and message. Saved runs hold its name, in lower case."""

    CONVERGED = 0, "The search has converged: no step from x, small or large, finds a better point."
    SETTLED = 0, "The search has converged: the estimates of the noisy objective have stopped falling."
    STALLED = (
        0,
        "The search ran out of ideas: it finds nothing better, but has not shown that x is a minimum.",
    )
    INFEASIBLE = 0, "The search ran out of ways to meet the constraints that it must keep."
    EXHAUSTED = 0, "Every point of the space was tried."
    BUDGET = 1, "The budget of evaluations is spent."
    MAXITER = 2, "The ceiling on iterations is reached."
    TARGET = 3, "The target is reached."
    TIME = 4, "The time is up."
    UNBOUNDED = 5, "The objective is unbounded: it returned -inf."
    CALLBACK = 99, "The callback stopped the run."


class StopRules(NamedTuple):
    """What a loop adds to the ends of ask and tell.

    Attributes
    ----------
    ceiling : float
        The most evaluations, which the run need not reach.
    target : float or None
        A feasible value that is good enough.
    patience : int
        Without a budget, the run ends after this many attempts in a row that find nothing better.
    max_failures : float
        Without a budget, the run ends after this many evaluations if all have failed.
    """

    ceiling: float
    target: float | None
    patience: int
    max_failures: float


class Termination:
    """The counts and flags that can end a run.

    An *attempt* is a fair try at finding something better: a method's way from one start to its
    convergence, or for a method that never starts anew, as many evaluations as it says.

    Attributes
    ----------
    spent : int
        The points that were handed out and not abandoned.
    limit : float
        The lesser of the budget and the loop's ceiling.
    attempts, fruitless : int
        How many attempts have ended with a value known, and how many of the last ones found nothing better.
    benchmark : float
        The best score when an attempt last found something better.
    margin : (float, float)
        A relative and an absolute gain that an attempt must also exceed to count as better.
    finished : bool
        Whether the method has ended, and may not start again.
    verified : float
        The best score when the best point was last checked by a search without gradients.
    is_confirmed : bool
        Whether that check found it to be a local minimum.
    rejections : int
        The calls of the constraints that must be kept, since a new point was last found inside them.
    verdict : End or None
        Why the last loop stopped. It is forgotten at the next ask.
    """

    def __init__(self, budget: int | None) -> None:
        self.budget, self.limit = budget, budget or math.inf
        self.rules: StopRules | None = None
        self.spent = self.attempts = self.fruitless = 0
        self.benchmark, self.margin = math.inf, (0.0, 0.0)
        self.finished = self.unbounded = self.is_confirmed = False
        self.verified, self.rejections = math.inf, 0
        self.verdict: End | None = None

    def note_check(self, score: float, is_confirmed: bool) -> None:
        """Note that the best point was checked at this score, and whether it is a local minimum."""
        self.verified, self.is_confirmed = score, is_confirmed

    def is_verified(self, best: Best) -> bool:
        """Whether the best point has gained no more than polish since it was checked."""
        return best.score >= self.verified - REAL_GAIN * abs(best.score)

    def _most_rejections(self, record: Record) -> float:
        most = min(
            CALLS_PER_VARIABLE * (record.space.dimension + 1), CALLS_PER_EVALUATION * max(self.limit, 10)
        )
        return most / 5 if record.best.is_feasible else most  # the first point matters most

    def _settled(self, best: Best) -> End:
        if best.error:  # under noise no poll can confirm a point
            return End.SETTLED
        return End.CONVERGED if self.is_confirmed and self.is_verified(best) else End.STALLED

    def count_attempt(self, best: Best) -> None:
        if best.score == math.inf:  # an attempt in which every evaluation failed proves nothing
            return
        self.attempts += 1
        least = self.margin[0] * abs(best.score) + self.margin[1] + REAL_GAIN * best.spread
        least += SIGNIFICANT * best.error
        if best.score < self.benchmark - (least if best.is_feasible else VIOLATION_GAIN * best.score):
            self.benchmark, self.fruitless = best.score, 0
        else:
            self.fruitless += 1

    def forget_gains(self) -> None:
        """Judge later attempts afresh, since the best values so far may have been luck."""
        self.benchmark, self.fruitless = math.inf, 0

    def meets_target(self, record: Record) -> bool:
        """Whether the best value meets the loop's target. Under noise, only an estimate clear of it does."""
        best, target = record.best, self.rules.target if self.rules else None
        if target is None or not (best.fun + TARGET_ERRORS * best.error <= target and best.is_feasible):
            return False
        return bool(best.error) or not ((noise := record.get(Noise)) and noise.is_found)

    def wants_repeat(self, record: Record) -> bool:
        """Whether the best value meets the target, but may be noise. Neither x0 nor a fit is tested."""
        if not self.meets_target(record) or record.nfev == 1 or record.get(Fit):
            return False
        noise = record.get(Noise)
        return noise is not None and noise.is_in_doubt(self.limit)

    def reason(
        self, record: Record, current: Callable[[], Record], exhausted: bool, out_of_iterations: bool
    ) -> End | None:
        """Return why to hand out no more points, or None to go on.

        `record` changes only between batches, so workers stop where a serial run does. `current` gives it
        with what was told of the open ones.
        """
        if self.unbounded:
            return End.UNBOUNDED
        end = None
        if self.finished:
            end = self._settled(record.best)
        elif self.rejections and self.rejections >= self._most_rejections(record):
            end = End.INFEASIBLE
        elif exhausted:
            end = End.EXHAUSTED
        elif self.spent >= self.limit:
            end = End.BUDGET
        elif out_of_iterations:
            end = End.MAXITER
        rules = self.rules
        if rules is None:
            return end
        may_reach = rules.target is not None and self.verdict is not End.CALLBACK
        if may_reach and self.meets_target(current() if end or self.verdict else record):
            return End.TARGET if end or self.verdict or not self.wants_repeat(record) else None
        if self.verdict or self.budget:
            return self.verdict or end
        if self.attempts and self.fruitless >= rules.patience:
            return self._settled(record.best)
        return End.BUDGET if record.nfev >= rules.max_failures and record.best.score == math.inf else end

    def export(self) -> dict[str, Any]:
        """Return what outlasts a loop, in a form that every later release restores."""
        return {
            "budget": self.budget,
            "spent": self.spent,
            "attempts": self.attempts,
            "fruitless": self.fruitless,
            "benchmark": self.benchmark,
            "finished": self.finished,
            "verified": self.verified,
            "is_confirmed": self.is_confirmed,
            "unbounded": self.unbounded,
            "verdict": self.verdict and self.verdict.name.lower(),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.budget, self.spent = stored["budget"], stored["spent"]
        self.attempts, self.fruitless = stored["attempts"], stored["fruitless"]
        self.benchmark, self.finished = stored["benchmark"], stored["finished"]
        self.unbounded, self.verified = stored["unbounded"], stored["verified"]
        self.is_confirmed = stored["is_confirmed"]
        self.verdict = stored["verdict"] and End[stored["verdict"].upper()]
