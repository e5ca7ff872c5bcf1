"""Worker processes of our own, each of which can be killed, or die, without harm to the others."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import time
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any

import joblib
import psutil
from joblib.externals.loky import ProcessPoolExecutor

from hcadapters.core.evaluations import Status
from hcadapters.run import guard, shipping
from hcadapters.run.objective import Objective
from hcadapters.run.pool import Assignment, Pool
from hcadapters.run.task import Lost, Raised

# Seconds that an idle worker gets to end by itself, and so to flush its files.
GRACE = 2.0
# As under joblib, the workers share the cores among their numerical libraries, unless the user has said how.
THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
)


class Worker:
    """One process. A pool of loky's breaks as a whole when a process dies, so each has a pool to itself."""

    def __init__(self, folder: str, environment: dict[str, str]) -> None:
        self.folder = folder
        self.executor = ProcessPoolExecutor(1, initializer=guard.enlist, initargs=(folder,), env=environment)
        self.started = self.executor.submit(os.getpid)
        self.pid: int | None = None

    def find_pid(self, mark: str | None = None) -> int | None:
        """Return the process's number, if it has started. loky may have replaced the first one."""
        if self.pid is None and self.started.done() and not self.started.exception():
            self.pid = self.started.result()
        with contextlib.suppress(OSError, ValueError):
            self.pid = int(Path(mark).read_text()) if mark else self.pid
        return self.pid

    def kill(self) -> None:
        if pid := self.find_pid():
            guard.kill(self.folder, pid)
        self.executor.shutdown(kill_workers=True)


class Processes(Pool):
    """A worker that overruns is killed with its children, and one that is killed or dies is replaced."""

    def __init__(self, objective: Objective, count: int, timeout: float | None, folder: str) -> None:
        try:
            payload = shipping.serialize(objective)
        except Exception as error:
            raise TypeError(
                f"the objective and its args must go to a worker process, but cannot be pickled ({error}); "
                "a ThreadPoolExecutor as workers needs no pickling"
            ) from error
        super().__init__(None, shipping.through_file(payload, folder), count, timeout, folder)
        share = str(max(1, joblib.cpu_count() // count))
        environment = {name: os.environ.get(name, share) for name in THREAD_LIMITS if count > 1}
        self.new_worker = lambda: Worker(folder, environment)
        self.idle: list[Worker] = []
        self.busy: dict[Assignment, Worker] = {}
        self.retried: set[Assignment] = set()
        self.next_look = 0.0

    def _submit(self, assignment: Assignment) -> Future[Any]:
        while len(self.idle) + len(self.busy) < self.slots:
            self.idle.insert(0, self.new_worker())
        worker = self.busy[assignment] = self.idle.pop()
        self.executor = worker.executor
        try:
            return super()._submit(assignment)
        except BrokenExecutor as error:  # it died while idle
            future: Future[Any] = Future()
            future.set_exception(error)
            return future

    def overdue(self) -> list[tuple[Assignment, Any]]:
        """Also kill the children of a dead worker: while they hold its pipes, loky sees no death."""
        if time.monotonic() < self.next_look:
            return super().overdue()
        self.next_look = time.monotonic() + self.interval
        for assignment, worker in self.busy.items():
            if pid := worker.find_pid(assignment.mark):
                with contextlib.suppress(psutil.Error):
                    if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                        guard.kill(worker.folder, pid)
        return super().overdue()

    def _broken(self, assignment: Assignment, error: BaseException) -> Any:
        if not isinstance(error, BrokenExecutor):
            return Raised(error)
        assert assignment.mark is not None
        seconds = time.time() - os.path.getmtime(assignment.mark) if self._has_begun(assignment) else None
        self._kill(assignment)
        if seconds is not None:
            codes = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
            how = f", with exit code {codes[1]}" if codes else ""
            death = RuntimeError(f"a worker process was terminated during an evaluation{how}")
            return Lost(Status.CRASHED, seconds, death)
        if assignment in self.retried:
            return Raised(error)
        self.retried.add(assignment)  # the point is not to blame
        self.start(assignment)
        return None

    def _release(self, assignment: Assignment) -> None:
        if worker := self.busy.pop(assignment, None):
            worker.find_pid(assignment.mark)
            self.idle.append(worker)
        self.retried.discard(assignment)
        super()._release(assignment)

    def _kill(self, assignment: Assignment) -> None:
        worker = self.busy.pop(assignment)
        worker.find_pid(assignment.mark)
        worker.kill()

    def _stop(self, assignment: Assignment) -> None:
        self._kill(assignment)
        self._release(assignment)

    def cancel_queued(self) -> None:
        """No assignment waits behind another here."""

    def close(self) -> None:
        for assignment in list(self.busy):
            self._kill(assignment)
        ready = [worker for worker in self.idle if worker.find_pid()]
        children: list[psutil.Process] = []
        for worker in ready:
            with contextlib.suppress(psutil.Error):
                children += psutil.Process(worker.pid).children(recursive=True)
        endings = [threading.Thread(target=worker.executor.shutdown, daemon=True) for worker in ready]
        for ending in endings:
            ending.start()
        deadline = time.monotonic() + GRACE
        for ending in endings:
            ending.join(max(0.0, deadline - time.monotonic()))
        for child in children:
            with contextlib.suppress(psutil.Error):
                child.kill()
        for worker in self.idle:
            worker.kill()
