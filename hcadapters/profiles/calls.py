"""Calling the objective for many small runs at once.

Each piece of work is a generator, which yields rows of points and is sent their evaluations. The ends of the
intervals do not depend on each other, so their rows make one batch for the workers, and the result is the
same with any number of those.
"""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Generator, Iterable, Sequence
from typing import TypeVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space
from hcadapters.engine.engine import Engine
from hcadapters.methods.descent import DescentMethod
from hcadapters.run.evaluator import Evaluator
from hcadapters.run.objective import Objective
from hcadapters.run.shield import Shield
from hcadapters.run.watch import ProgressBar
from hcadapters.run.workers import Workers

# So many pieces of work are under way at most, since each holds a Jacobian or a Hessian.
MOST_AT_ONCE = 32

Outcome = TypeVar("Outcome")
Work = Generator[Array, Evaluations, Outcome]


def side_by_side(works: Iterable[Work[None]]) -> Work[None]:
    """Do several pieces of work as one, with their rows in common batches."""
    waiting = iter(works)
    answered: list[tuple[Work[None], Evaluations | None]] = []
    while True:
        asking = []
        for work, answer in itertools.chain(answered, ((work, None) for work in waiting)):
            with contextlib.suppress(StopIteration):
                asking.append((work, next(work) if answer is None else work.send(answer)))
            if len(asking) == MOST_AT_ONCE:
                break
        if not asking:
            return
        evaluations = yield np.concatenate([rows for _, rows in asking])
        ends = itertools.accumulate(len(rows) for _, rows in asking)
        answered = [
            (work, evaluations.take(range(end - len(rows), end)))
            for (work, rows), end in zip(asking, ends, strict=True)
        ]


def counted(work: Work[Outcome]) -> Work[tuple[Outcome, int]]:
    """Do some work, and return its outcome and how many evaluations it took."""
    count = 0
    try:
        points = next(work)
        while True:
            count += len(points)
            points = work.send((yield points))
    except StopIteration as end:
        return end.value, count


class Calls(Engine):
    """An engine whose method is never asked: it counts the calls, and collects each batch's evaluations."""

    def __init__(self, space: Space, x: Array, budget: int | None) -> None:
        super().__init__(DescentMethod, {}, space, x[None], budget, [0], remembers=False)

    def carry_out(
        self, work: Work[None], objective: Objective, workers: Workers, ceiling: int, disp: bool
    ) -> None:
        """Evaluate what `work` asks for, until it ends or the ceiling has no room for its next batch."""
        with contextlib.ExitStack() as stack:
            evaluator = Evaluator(self, objective, Shield(threading.RLock(), None), lambda: False)
            evaluator.workers = workers.open(objective, stack)
            if progress := ProgressBar(self) if disp else None:
                stack.callback(progress.close, self)
            answer = None
            while True:
                try:
                    with np.errstate(all="ignore"):
                        points = next(work) if answer is None else work.send(answer)
                except StopIteration:
                    return
                if len(points) > ceiling - self.record.nfev:
                    return
                self.tickets, self.answers = self.hold(points.copy()), Evaluations.blank(points)
                with np.errstate(all="ignore") if self.record.nfev else contextlib.nullcontext():
                    evaluator.run(self.tickets, points.copy())
                if self.termination.unbounded:
                    raise ValueError("the objective returned -inf, so it has no minimum to profile")
                answer, answer.status = self.answers, None
                if progress:
                    progress.show(self)

    def give(self, tickets: Sequence[int], evaluations: Evaluations) -> None:
        super().give(tickets, evaluations)
        self.answers.put([ticket - self.tickets[0] for ticket in tickets], evaluations)

    def is_excursion(self, ticket: int) -> bool:
        """Whether a point may lie outside the objective's domain: where a side is open, or on a bound."""
        if self.tickets[0] == 0:  # the caller's own points
            return False
        space, x = self.space, self.answers.points[ticket - self.tickets[0]]
        is_on_bound = ((x == space.lower) | (x == space.upper)) & (space.lower < space.upper)
        return bool((is_on_bound | np.isinf(space.upper - space.lower)).any())
