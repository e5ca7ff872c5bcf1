"""Workers that take one point at a time: an executor, and what our own processes and Dask share with it."""

from __future__ import annotations

import collections
import contextlib
import math
import os
import queue
import time
import uuid
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from hcadapters.core.checks import Array, warn
from hcadapters.core.evaluations import Status
from hcadapters.run.objective import Objective
from hcadapters.run.shipping import Shipped
from hcadapters.run.task import Lost, Raised, Task

# Running evaluations are looked at this often within one timeout, so one may overrun it by 5%.
LOOKS_PER_TIMEOUT = 20
# Seconds between two looks: more often would cost processor time, and Windows takes Ctrl-C only at a look.
LEAST_LOOK_INTERVAL = 0.005
MOST_LOOK_INTERVAL = 1.0
# With every worker held by an evaluation that timed out, we wait this many timeouts for one to come back: one
# that is merely slow will.
STUCK_TIMEOUTS = 10
# The least such wait, for short timeouts on a busy machine.
STUCK_SECONDS = 30.0


@dataclass(eq=False)
class Assignment:
    """One point on its way. `began` is when it was first seen running, and `mark` is how to find out."""

    ticket: int
    x: Array
    task: Task
    is_excursion: bool = False
    future: Any = None
    mark: str | None = None
    began: float | None = None


class Pool:
    """Runs assignments on an executor, at most `slots` at once. Only `wait` blocks, and it changes nothing.

    An executor cannot stop a task, so one that times out is left behind, and holds its slot until it ends.
    The clock starts when the evaluation does, where that can be seen: a thread's future says so, and a
    process on this machine makes a file in `folder`. Otherwise it starts at submission.
    """

    def __init__(
        self,
        executor: Any,
        cargo: Objective | Shipped,
        slots: float,
        timeout: float | None,
        folder: str | None = None,
        tells_start: bool = False,
    ) -> None:
        self.executor, self.cargo, self.slots, self.timeout = executor, cargo, slots, timeout
        self.folder, self.tells_start = folder, tells_start
        self.running: dict[Future[Any], Assignment] = {}
        self.left_behind: set[Future[Any]] = set()
        self.ended: collections.deque[Future[Any]] = collections.deque()
        self.wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self.stuck_since: float | None = None
        interval = (timeout or math.inf) / LOOKS_PER_TIMEOUT
        self.interval = min(max(interval, LEAST_LOOK_INTERVAL), MOST_LOOK_INTERVAL)

    @property
    def has_room(self) -> bool:
        return len(self.running) + len(self.left_behind) < self.slots

    def start(self, assignment: Assignment) -> None:
        assignment.future, assignment.began, self.stuck_since = self._submit(assignment), None, None
        self.running[assignment.future] = assignment
        assignment.future.add_done_callback(self._note_end)

    def _note_end(self, future: Future[Any]) -> None:
        self.ended.append(future)
        self.wakeups.put(None)

    def wait(self) -> None:
        """Return when an assignment has ended, or it is time to look at those that run."""
        with contextlib.suppress(queue.Empty):
            self.wakeups.get(timeout=self.interval)
            while True:
                self.wakeups.get_nowait()

    def finished(self) -> list[tuple[Assignment, Any]]:
        """Take the assignments that have ended, each with its reply."""
        replies = []
        while self.ended:
            future = self.ended.popleft()
            self.left_behind.discard(future)
            if assignment := self.running.pop(future, None):
                try:
                    reply = future.result()
                except BaseException as error:  # the executor's own, such as a dead worker
                    reply = self._broken(assignment, error)
                if assignment.future is future:  # and not started again
                    self._release(assignment)
                    replies.append((assignment, reply))
        return replies

    def overdue(self) -> list[tuple[Assignment, Any]]:
        """Take the assignments that have run out of time, each with its reply."""
        if self.timeout is None:
            return []
        replies, now = [], time.monotonic()
        for assignment in list(self.running.values()):
            if assignment.began is None:
                assignment.began = now if self._has_begun(assignment) else None
            elif now - assignment.began >= self.timeout and not assignment.future.done():
                del self.running[assignment.future]
                self._stop(assignment)
                replies.append((assignment, Lost(Status.TIMED_OUT, now - assignment.began)))
        return replies

    def check_stuck(self) -> None:
        """Warn when no worker is left, and raise when none has come back for long."""
        if self.running or self.has_room or self.timeout is None:
            return
        cause = (
            "every worker is held by an evaluation that timed out, which an executor cannot stop; "
            "with a number as workers, such evaluations are killed"
        )
        if self.stuck_since is None:
            self.stuck_since = time.monotonic()
            warn(f"the run is waiting, since {cause}")
        elif time.monotonic() - self.stuck_since > max(STUCK_TIMEOUTS * self.timeout, STUCK_SECONDS):
            raise RuntimeError(f"the run cannot go on, since {cause}")

    def cancel_queued(self) -> None:
        """Take back the assignments that have not begun."""
        self.running = {
            future: assignment for future, assignment in self.running.items() if not future.cancel()
        }

    def close(self) -> None:
        for future in (*self.running, *self.left_behind):
            future.cancel()

    def here(self, objective: Objective) -> Objective:
        """Return the objective as this process can call it."""
        return objective

    def _submit(self, assignment: Assignment) -> Future[Any]:
        if self.folder is None:
            return self.executor.submit(assignment.task, assignment.x)
        assignment.mark = os.path.join(self.folder, uuid.uuid4().hex)
        return self.executor.submit(assignment.task, assignment.x, assignment.mark)

    def _has_begun(self, assignment: Assignment) -> bool:
        return (
            os.path.exists(assignment.mark)
            if assignment.mark
            else not self.tells_start or assignment.future.running()
        )

    def _broken(self, assignment: Assignment, error: BaseException) -> Any:
        """Return the reply to an assignment that the executor could not finish."""
        return Raised(error)

    def _release(self, assignment: Assignment) -> None:
        if assignment.mark:
            with contextlib.suppress(OSError):
                os.remove(assignment.mark)

    def _stop(self, assignment: Assignment) -> None:
        self.left_behind.add(assignment.future)
        self._release(assignment)
