"""Shares that follow the gains: the arm that is improving the best point gets most evaluations.

An arm's turn is charged less while it improves the best point about as fast as any other. The arm that found
the best basin gets a larger share. One arm, the polish, runs only from each new best basin, and from the best
point before the budget ends.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import MAX_FEASIBLE
from hcadapters.core.search import Method
from hcadapters.methods.auto.arm import Arm, Landscape, Setup
from hcadapters.methods.auto.policies.shares import Share, ShareAccount, Shares
from hcadapters.methods.auto.portfolio import Account
from hcadapters.searches.local.choice import polish_reserve
from hcadapters.searches.local.curvature import MAX_DENSE


class ByGain(Shares):
    """The first of `arms` is the polish. Where the run is to be one descent, it is done after the opening.

    Attributes
    ----------
    holder : ShareAccount or None
        The arm that found the best basin.
    polished : float
        The score at which the last descent in the lead ended.
    counted, attempt_start : float
        The evaluations by their weight: now, and as the attempt began.
    """

    def __init__(self, setup: Setup, arms: Mapping[Arm, Share], opening: Iterable[Arm] = ()) -> None:
        super().__init__(setup, arms, opening)
        polish = next(iter(arms))
        self.polish = next((each for each in self.accounts if each.arm is polish), None)
        self.holder: ShareAccount | None = None
        self.has_paid = self.has_closed = False
        self.gained = self.counted = self.attempt_start = 0.0

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.polish = self.polish if self.polish in self.accounts else None
        self.polished, self.wants_polish, self.repair_calls = np.inf, True, self.context.repair_calls
        self.is_fresh = True

    def after_opening_arm(self) -> None:
        super().after_opening_arm()
        self.done = self.context.one_attempt and not self.opening

    # Shares

    def shares(self) -> list[float]:
        shares = super().shares()
        if self.holder:
            shares[self.accounts.index(self.holder)] *= self.setup.settings.best_basin_factor
        if self._is_led_in_parts and self.polish:
            shares[0] *= self.setup.settings.rival_factor
        return shares

    def boost(self, account: ShareAccount) -> float:
        settings = self.setup.settings
        gain = account.gain if account.gain > settings.noise_deviations * self.context.noise else 0.0
        account.rate = gain / max(account.used, 1)
        best_rate = max((each.rate for each in self.accounts if not each.arm.done), default=0.0)
        is_competitive = account.rate >= settings.competitive_rate * best_rate
        self.has_paid = is_competitive and gain > settings.rounding * abs(self.score)
        # The step from no value, or from an infeasible point, says nothing of the objective's scale.
        self.gained = self.gained + gain if gain <= MAX_FEASIBLE else 0.0
        if gain > settings.new_basin * self.gained and account is not self.polish:
            self.holder = account
        return 1 + self.has_paid * (account.arm.BOOST - 1) / (1 + (account.spent / self._boost_length()) ** 2)

    def _boost_length(self) -> float:
        """Return the evaluations that halve a boost. BFGS needs 2·d gradients to learn its matrix."""
        settings, dimension = self.setup.settings, self.context.box.dimension
        is_rugged = self.setup.landscape == Landscape.RUGGED
        gradients = settings.rugged_boost_gradients if is_rugged else settings.boost_gradients
        return (gradients + 2 * min(dimension, MAX_DENSE)) * (dimension + 2)

    # The polish

    def queue(self) -> list[ShareAccount]:
        polish, is_last, has_workers = self.polish, self._is_closing(), self.context.workers > 1
        is_wanted = (is_last or self.wants_polish or has_workers) and self.score < self.polished
        self.wants_polish, self.has_closed = False, self.has_closed or is_last
        if polish is None:
            return super().queue()
        arm, arm.incumbent = polish.arm, self.score
        was_resting = arm.done
        if not polish.in_turn:  # one that is left behind would chase an arm that still falls
            arm.done = arm.done or arm.is_outdated()
        if is_wanted:
            if (is_last and not self._is_led_in_parts) or self.is_fresh:
                polish.clock = self.time - self.setup.settings.polish_head_start * self._boost_length()
            elif was_resting or (arm.done and self._is_led_in_parts):
                polish.clock = max(polish.clock, self.time)
            if arm.done and not polish.in_turn:
                arm.start(self.x, self.score)
            self.is_fresh = False
        queue = super().queue()
        # It cannot use all workers, and may trail the others for a while, so among workers it goes first.
        is_favoured = has_workers and (polish.spent < self._boost_length() or polish.rate > 0)
        is_favoured &= not self._is_led_in_parts
        if arm.done:
            queue.remove(polish)
        elif is_favoured or not polish.spent:
            queue.remove(polish)
            queue.insert(sum(each.arm.is_urgent for each in queue) if polish.spent else 0, polish)
        return queue

    def doubt_best(self) -> None:
        self.polished, self.wants_polish = np.inf, True

    def _is_closing(self) -> bool:
        """Whether the time for the last polish has come."""
        context, settings = self.context, self.setup.settings
        if self.has_closed or self.opening:
            return False
        return context.is_closing(polish_reserve(context, settings.polish_share, settings.polish_gradients))

    def review(self, account: Account) -> None:
        if account.arm.done or account.used >= account.arm.turn_length or self._is_closing():
            self.close_turn(account)

    @property
    def _is_led_in_parts(self) -> bool:
        return self.holder is not None and self.holder.arm.is_piecewise

    def _stand_back(self, turn_length: float) -> None:
        """An arm that works in parts has gained. Turns over all variables are dear, and must be earned."""
        self.wants_polish, rival = True, self.setup.settings.rival_factor
        for account in self.accounts:
            if account is self.polish:
                account.rate, account.clock = 0.0, max(account.clock, turn_length / account.arm.BOOST / rival)
            elif account.share and not (account.spent or account.in_turn or account.used):
                account.clock = max(account.clock, turn_length / account.share)

    # Attempts

    def note(self, account: Account | None, evaluations: Evaluations) -> None:
        before, context, weight = self.score, self.context, self.setup.settings.infeasible_weight
        super().note(account, evaluations)
        if account is None:
            self.wants_polish |= self.score < before
            return
        self.counted += len(evaluations.scores) + weight * (context.repair_calls - self.repair_calls)
        self.repair_calls = context.repair_calls
        if evaluations.constraints is not None and self.score <= MAX_FEASIBLE:
            self.counted -= (1 - weight) * int(np.count_nonzero(evaluations.scores > MAX_FEASIBLE))

    def charge(self, account: ShareAccount) -> None:  # type: ignore[override]
        if account.arm.is_piecewise and account.gain:
            self._stand_back(account.arm.turn_length)
        super().charge(account)
        arm, settings, d = account.arm, self.setup.settings, self.context.box.dimension
        if arm.done and arm.score <= self.score:
            self.polished = self.score if arm.POLISHES else self.polished
            self.wants_polish |= arm.score < arm.first_incumbent
        wait = min(settings.wait_base + settings.wait_cubed * d**3, settings.wait_linear * d)
        length = max(wait, settings.wait_share * self.counted) / Method.PATIENCE
        if self.counted - self.attempt_start >= length and not (self.has_paid or self.wants_polish):
            self.attempt_is_over, self.attempt_start = True, self.counted
