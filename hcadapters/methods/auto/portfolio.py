"""The portfolio: it runs several arms as one search, and is an arm itself.

No one search suits every function, and which one suits shows only in the values. So several run side by side
(Huberman, Lukose and Hogg, 1997). An *opening* comes first: arms that each run once, to their end. The other
arms then take turns, and a subclass, the *policy*, says whose turn it is.

The portfolio alone knows which proposals are open and whose they are. While points are evaluated one batch at
a time, one arm has the turn. When the caller asks for more while some are out, several have: proposals go out
by rows, and each row comes from the first arm that is not waiting. Results that no arm waits for any more are
news, like the points that a user tells unasked.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import around
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.split import Split


class Account(Saveable):
    """An arm's standing in a portfolio.

    Attributes
    ----------
    out : int
        The rows that it is waiting for.
    split : Split or None
        Its open proposal, if that goes out by rows.
    used, gain
        The evaluations of its present turn, and by how much they have lowered the best score.
    spent : int
        The evaluations of its earlier turns.
    """

    def __init__(self, arm: Arm) -> None:
        self.arm = arm
        self.split: Split | None = None
        self.out = self.used = self.spent = 0
        self.gain, self.in_turn = 0.0, False

    @property
    def is_waiting(self) -> bool:
        """Whether it has nothing to hand out until results come back."""
        if self.split:
            return not self.split.unsent
        return self.out > 0 and not self.arm.CONCURRENT


class Portfolio(Arm):
    """Routes points to arms. `x` and `score` are the best of all that it has received or heard of.

    Attributes
    ----------
    opening : list of Account
        What is left of the opening. The first is running.
    accounts : list of Account
        The other arms, as far as they suit the problem.
    open : dict
        For each proposal that is out, its account, and its row if it is one of a `Split`.
    turn : Account or None
        The last to be chosen, while its turn lasts.
    attempt_is_over : bool
        Whether the arms have had a fair chance to find something better. Whoever reads it resets it.
    """

    CONCURRENT: ClassVar[bool] = True
    LISTENS: ClassVar[bool] = True

    def __init__(self, setup: Setup, accounts: Iterable[Account], opening: Iterable[Arm] = ()) -> None:
        super().__init__(setup)
        self.opening = [Account(arm) for arm in opening if arm.name not in setup.without]
        self.accounts = [each for each in accounts if each.arm.name not in setup.without]
        self.listeners: list[Arm] = []
        self.open: dict[Proposal, tuple[Account, int | None]] = {}
        self.turn: Account | None = None
        self.attempt_is_over = False

    # What a policy writes

    def choose(self) -> Iterator[Account]:
        """Yield the accounts that may go next, the most deserving first, each with its arm started."""
        raise NotImplementedError

    def admits(self, account: Account, proposal: Proposal) -> bool:
        """Whether a new proposal may go out now. If not, it waits until its arm is chosen again."""
        return True

    def note(self, account: Account | None, evaluations: Evaluations) -> None:
        """Take note of evaluations as they come in, before any arm does. News has no account."""
        before = self.score
        if self.keep_best(evaluations.points, evaluations.scores) and account:
            account.gain += before - self.score

    def review(self, account: Account) -> None:
        """Decide how to go on, once an arm has received its results."""
        if account.arm.done or account.used >= account.arm.turn_length:
            self.close_turn(account)

    def charge(self, account: Account) -> None:
        """Judge a turn that has just ended, outside the opening."""

    def after_opening_arm(self) -> None:
        """Take note that an arm of the opening has ended."""

    def doubt_best(self) -> None:
        """Take note that the function has changed a little, so that the best point may be no minimum."""

    @property
    def has_confirmed(self) -> bool:
        """Whether an arm has itself shown the best point to be a minimum."""
        return False

    def outermost(self) -> Array | None:
        """Return the rows that open sides must stay clear of, or None for the best point."""
        return None if self.setup.blocked is None else self.setup.blocked[None]

    # Runs and turns

    def start(self, x: Array, score: float) -> None:
        """Begin from a point. A later run forgets the open proposals, and starts each arm anew."""
        if not self.runs:
            self.accounts = [each for each in self.accounts if each.arm.suits()]
            self.listeners = [each.arm for each in self.accounts if each.arm.LISTENS]
        super().start(x, score)
        self.score = score
        self.forget_proposals()
        for account in self.accounts:
            account.arm.done, account.in_turn = True, False
            if account.arm.ENDLESS:
                account.arm.start(x, score)
        self._open()

    def _open(self) -> None:
        """Start the opening's next arm that suits, if any is left."""
        while self.opening and not self.opening[0].arm.suits():
            del self.opening[0]
        if self.opening:
            self.opening[0].arm.start(self.x, self.score)

    def _open_next(self) -> None:
        recent = self.opening.pop(0).arm.recent()
        self._open()
        self.after_opening_arm()
        if recent is not None:
            self.hear(recent)

    def close_turn(self, account: Account) -> None:
        """End an arm's turn."""
        account.arm.end_turn()
        account.spent += account.used
        account.in_turn, self.turn = False, None
        if not self.opening or account is not self.opening[0]:
            self.charge(account)
        elif account.arm.done:
            self._open_next()
        account.used, account.gain = 0, 0.0

    def end_turn(self) -> None:
        """Its own arms count the iterations."""

    # Points out

    def offer(self, pending: Sequence[Proposal] = ()) -> Proposal | None:
        if self.turn and not self.open and self.context.workers == 1 and (proposal := self._draw(self.turn)):
            return proposal
        # The opening needs few workers, so the others go on, once there is a point to start from.
        may_choose = not self.opening or (self.score < math.inf and not self.context.one_attempt)
        for account in itertools.chain(self.opening[:1], self.choose() if may_choose else ()):
            if not account.is_waiting and (proposal := self._draw(account)):
                is_opening = self.opening and account is not self.opening[0]
                account.in_turn, self.turn = True, None if is_opening or account.arm.CONCURRENT else account
                return proposal
        return None

    def _draw(self, account: Account) -> Proposal | None:
        row = None
        if account.split is None:
            proposal = account.arm.offer(self._pending(account))
            if proposal is None:
                return None
            if len(proposal.points) and not self.admits(account, proposal):
                account.split, self.turn = Split(proposal), None
                return None
            # A proposal with groups was made for workers, which may have gone since.
            is_shared = self.context.workers > 1 and len(proposal.points) > 1
            if (is_shared or proposal.groups is not None) and not account.arm.CONCURRENT:
                account.split = Split(proposal)
        if account.split:
            proposal, row = account.split.next_row()
        assert proposal is not None
        self.open[proposal] = account, row
        account.out += len(proposal.points)
        return proposal

    def _pending(self, account: Account) -> Sequence[Proposal]:
        return [each for each, (owner, _) in self.open.items() if owner is account] if account.out else ()

    def forget_proposals(self, account: Account | None = None) -> None:
        """Stop waiting for an arm's proposals, or for all. Their results will come as news."""
        for each in [account] if account else (*self.opening, *self.accounts):
            for proposal in self._pending(each):
                del self.open[proposal]
            each.out, each.split = 0, None
        if account is None:
            self.turn = None

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array | None:
        for account in (*self.opening[:1], *self.accounts):
            if account.arm.done:
                continue
            if (points := account.arm.spares(count, self._pending(account), rng)) is not None:
                return points
        return None

    def spares_or_neighbours(self, count: int, rng: np.random.Generator) -> Array:
        """Return an arm's spare points or, if no arm has any, neighbours of the best point."""
        points = self.spares(count, (), rng)
        return around(self.context.box, self.x, self.score, count, rng) if points is None else points

    # Evaluations in

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        if proposal not in self.open:
            self.hear(evaluations)
            return
        account, row = self.open.pop(proposal)
        arm, split, count = account.arm, account.split, len(evaluations.scores)
        account.out -= count
        account.used += count
        self.note(account, evaluations)
        is_opening = self.opening and account is self.opening[0]
        for other in [each.arm for each in self.accounts] if is_opening else self.listeners:
            if other is not arm and not other.done:
                other.hear(evaluations)
        if split and row is not None:
            split.settle(row, evaluations)
            if not split.is_complete:
                return
            self.forget_proposals(account)
            proposal, evaluations = split.proposal, split.results
        arm.incumbent = self.score
        arm.receive(proposal, evaluations)
        if arm.done and account.out:
            self.forget_proposals(account)
        self.review(account)

    def hear(self, evaluations: Evaluations) -> None:
        self.note(None, evaluations)
        for account in (*self.opening[:1], *self.accounts):
            if not account.arm.done:
                account.arm.hear(evaluations)
        if self.opening and self.opening[0].arm.done and not self.opening[0].out:
            self._open_next()

    def recent(self) -> Evaluations | None:
        return self.opening[0].arm.recent() if self.opening else None
