"""Where to evaluate: on joblib's workers or our own, an executor, a Dask client, or through a map."""

from __future__ import annotations

import concurrent.futures
import contextlib
import itertools
import math
import multiprocessing
import numbers
from collections.abc import Callable, Generator, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hcadapters.core import checks
from hcadapters.core.checks import Array, describe
from hcadapters.run import guard, shipping
from hcadapters.run.objective import Objective
from hcadapters.run.pool import Pool
from hcadapters.run.task import Task

# More processes than this is a slip of the keyboard; a cluster comes as an executor.
MAX_WORKERS = 4096

DAEMONIC = (
    "this process is daemonic, as the workers of multiprocessing.Pool, Dask and Celery are, and Python lets "
    "it start no others. Pass a ThreadPoolExecutor as workers, or run in a process that is not daemonic, "
    "such as a worker of ProcessPoolExecutor, or of Dask with distributed.worker.daemon set to False"
)

Replies = Generator[tuple[int, Any], None, None]


class Mapper(NamedTuple):
    """Workers that take a whole batch.

    `dispatch` yields each row's index and reply, in any order. If it can, it starts no more rows once the
    callable says to stop.
    """

    dispatch: Callable[[Task, Array, Callable[[], bool]], Replies]
    cargo: Objective | shipping.Shipped


@dataclass
class Workers:
    """The arguments that say where and how to evaluate, checked. `given` is None for this process alone."""

    given: Any
    asynchronous: bool
    timeout: float | None
    min_batch: int

    def open(self, objective: Objective, stack: contextlib.ExitStack) -> Pool | Mapper | None:
        """Start the workers, until `stack` closes."""
        given = self.given
        opened: Pool | Mapper | None
        if given is None:
            opened = self._processes(1, objective, stack) if self.timeout else None
        elif isinstance(given, int):
            opened = self._by_number(given, objective, stack)
        elif hasattr(given, "get_executor"):
            opened = self._cluster(given, objective)
        elif hasattr(given, "submit"):
            opened = self._executor(given, objective, stack)
        else:
            opened = Mapper(_through_map(given), objective)
        if isinstance(opened, Pool):
            stack.callback(opened.close)
        return opened

    @property
    def needs_pool(self) -> str | None:
        """The argument for which points must be handed over one at a time, if any."""
        return "timeout" if self.timeout else "asynchronous" if self.asynchronous else None

    def _by_number(
        self, count: int, objective: Objective, stack: contextlib.ExitStack
    ) -> Pool | Mapper | None:
        """Use the kind of workers that joblib is set to."""
        import joblib

        backend = joblib.parallel.get_active_backend()[0]
        kind = type(backend).__name__.removesuffix("Backend")
        if kind == "DaskDistributed":
            return self._cluster(backend.client, objective)
        # Inside one of its own workers joblib falls back on threads, which cannot be killed.
        is_fallback = kind == "Sequential" or (kind == "Threading" and backend.nesting_level)
        are_processes = kind in ("Loky", "Multiprocessing")
        if are_processes and multiprocessing.current_process().daemon and not self.timeout:
            checks.warn(f"workers={count} has no effect, and the points are evaluated in turn: {DAEMONIC}")
            return None
        if (are_processes and (self.needs_pool or objective.catch)) or (is_fallback and self.timeout):
            return self._processes(joblib.cpu_count() if count < 0 else count, objective, stack)
        if kind == "Sequential":
            return None
        if kind == "Multiprocessing" or (kind == "Threading" and self.needs_pool):
            count = joblib.effective_n_jobs(count)
            if count == 1 and not self.timeout:
                return None
            executor: concurrent.futures.Executor
            if are_processes:
                folder = stack.enter_context(guard.guarded_folder(spares_workers=True))
                executor = concurrent.futures.ProcessPoolExecutor(
                    count, initializer=guard.note, initargs=(folder,)
                )
            else:
                executor = concurrent.futures.ThreadPoolExecutor(count)
            stack.callback(executor.shutdown, wait=False)
            return self._executor(executor, objective, stack)
        if self.needs_pool:
            raise ValueError(
                f"{self.needs_pool} cannot go with joblib's {type(backend).__name__}: "
                "pass an executor or a Dask client as workers"
            )
        form = "generator_unordered" if backend.supports_return_generator else "list"
        cargo = shipping.to_local_processes(objective, stack) if are_processes else objective
        parallel = stack.enter_context(
            joblib.Parallel(count, return_as=form, batch_size=1, max_nbytes=None, pre_dispatch="n_jobs")
        )
        # joblib keeps its workers for later calls, and they never notice that their parent was killed.
        kept = stack.enter_context(guard.guarded_folder(spares_workers=True)) if are_processes else None
        noted: set[multiprocessing.process.BaseProcess] = set()

        def dispatch(task: Task, points: Array, stop: Callable[[], bool]) -> Replies:
            rows = itertools.takewhile(lambda _: not stop(), enumerate(points))
            replies = parallel(joblib.delayed(_numbered)(task, row, x) for row, x in rows)
            for child in set(multiprocessing.active_children()) - noted:  # they start with the first task
                noted.add(child)
                if kept and child.name.startswith("LokyProcess"):
                    guard.note(kept, child.pid)
            yield from replies

        return Mapper(dispatch, cargo)

    def _processes(self, count: int, objective: Objective, stack: contextlib.ExitStack) -> Pool:
        from hcadapters.run.processes import Processes

        if multiprocessing.current_process().daemon:
            raise ValueError(f"timeout needs a worker process that can be killed, but {DAEMONIC}")
        return Processes(objective, count, self.timeout, stack.enter_context(guard.guarded_folder()))

    def _cluster(self, client: Any, objective: Objective) -> Pool:
        from hcadapters.run.cluster import Cluster

        return Cluster(client, objective, self.min_batch, self.timeout)

    def _executor(self, executor: Any, objective: Objective, stack: contextlib.ExitStack) -> Pool:
        slots = (_size(executor) or self.min_batch) if self.needs_pool else math.inf
        is_loky = "loky" in type(executor).__module__.split(".")
        if is_loky or isinstance(executor, concurrent.futures.ProcessPoolExecutor):
            cargo = shipping.to_local_processes(objective, stack, by_value=is_loky)
            folder = stack.enter_context(guard.guarded_folder()) if self.timeout else None
            return Pool(executor, cargo, slots, self.timeout, folder)
        is_threads = isinstance(executor, concurrent.futures.ThreadPoolExecutor)
        return Pool(executor, objective, slots, self.timeout, tells_start=is_threads)


def _size(executor: Any) -> int | None:
    """Return how many workers an executor has. The interface has no word for it, but most use this one."""
    size = getattr(executor, "_max_workers", None)
    return size if isinstance(size, int) else None


def _numbered(task: Task, row: int, x: Array) -> tuple[int, Any]:
    return row, task(x)


def _through_map(mapper: Callable[..., Any]) -> Callable[..., Replies]:
    def dispatch(task: Task, points: Array, stop: Callable[[], bool]) -> Replies:
        replies = mapper(task, list(points.copy()))
        fault = f"workers must return one value for each of the {len(points)} points that it is given"
        if not np.iterable(replies) or (isinstance(replies, Sized) and len(replies) != len(points)):
            raise ValueError(f"{fault}, but returned {describe(replies)}")
        count = 0
        for count, reply in enumerate(replies, 1):
            if count > len(points):
                break
            yield count - 1, reply
        if count != len(points):
            raise ValueError(fault)

    return dispatch


def read_workers(given: Any, asynchronous: Any, timeout: Any, vectorized: bool, min_batch: int) -> Workers:
    """Check the arguments, and start nothing."""
    if timeout is not None and checks.real()("timeout", timeout) <= 0:
        raise ValueError(f"timeout must be a number of seconds above 0, got {timeout!r}")
    seconds = None if timeout is None or timeout == math.inf else float(timeout)
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        given = int(given)
        if given != -1 and not 1 <= given <= MAX_WORKERS:
            raise ValueError(
                f"workers must be -1, for all cores, or from 1 to the limit of {MAX_WORKERS}, got {given}"
            )
        given = None if given == 1 else given
    workers = Workers(
        None if given is map else given, checks.flag("asynchronous", asynchronous), seconds, min_batch
    )
    name = workers.needs_pool
    if workers.given is None or type(given) is int or hasattr(given, "get_executor"):
        pass
    elif hasattr(given, "submit"):
        if name and not _size(given) and min_batch == 1:
            checks.warn(
                f"with {name}, this executor gets one point at a time, since it does not say how many "
                "workers it has: give their number as min_batch"
            )
    elif not callable(given):
        raise TypeError(
            "workers must be a number, a map-like callable such as pool.map, an executor or a Dask client, "
            f"got {describe(given)}"
        )
    elif name:
        raise ValueError(
            f"{name} cannot go with a map, which takes whole batches: "
            "pass a number, an executor or a Dask client as workers"
        )
    if vectorized and workers.given is not None:
        raise ValueError("vectorized and workers are two ways to evaluate a batch: choose one")
    if vectorized and name:
        raise ValueError(f"{name} is for single evaluations, and cannot go with vectorized")
    return workers
