"""Evaluating on a Dask cluster."""

from __future__ import annotations

import contextlib
import math
import time
import uuid
from concurrent.futures import Future
from typing import Any

import distributed

from hcadapters.core.evaluations import Status
from hcadapters.run import shipping
from hcadapters.run.objective import Objective
from hcadapters.run.pool import Assignment, Pool
from hcadapters.run.task import Lost, Raised, Task

# Seconds between two counts of the cluster's threads, each of which asks the scheduler.
COUNT_INTERVAL = 1.0


class Payload(distributed.WorkerPlugin):
    """Holds an objective's bytes on every worker, also on those that join later.

    Unlike scattered data it survives the death of workers, and draws no task to one of them.
    """

    def __init__(self, payload: bytes) -> None:
        self.payload = payload


def _fetch(name: str) -> bytes:
    plugin: Any = distributed.get_worker().plugins[name]
    return plugin.payload


def _evaluate(task: Task, x: Any, positions: bytes, *scattered: Any) -> Any:
    return task(x, None, dict(zip(map(int, positions.split()), scattered, strict=True)))


class Cluster(Pool):
    """Gives the cluster as many points as it has threads, or `least`: one that adapts starts with none."""

    def __init__(self, client: Any, objective: Objective, least: int, timeout: float | None) -> None:
        self.client, self.least, self.counted = client, least, -math.inf
        # Dask puts the data in place of a future only among the arguments of a task.
        self.scattered = {i: arg for i, arg in enumerate(objective.args) if distributed.futures_of(arg)}
        objective = objective.with_args(dict.fromkeys(self.scattered))
        super().__init__(client.get_executor(pure=False), objective, least, timeout)
        if payload := shipping.serialize_if_large(objective, local=False):
            self.cargo = shipping.Shipped(_fetch, f"hcadapters-{uuid.uuid4().hex}")
            register = getattr(client, "register_plugin", None) or client.register_worker_plugin
            register(Payload(payload), name=self.cargo.address)

    @property
    def has_room(self) -> bool:
        if time.monotonic() - self.counted > COUNT_INTERVAL:
            self.slots, self.counted = max(self.least, sum(self.client.nthreads().values())), time.monotonic()
        return super().has_room

    def _submit(self, assignment: Assignment) -> Future[Any]:
        assignment.mark = f"objective-{uuid.uuid4().hex}"  # equal points are separate evaluations
        positions = " ".join(map(str, self.scattered)).encode()
        return self.executor.submit(
            _evaluate, assignment.task, assignment.x, positions, *self.scattered.values(), key=assignment.mark
        )

    def _has_begun(self, assignment: Assignment) -> bool:
        try:
            return any(self.client.call_stack(keys=[assignment.mark]).values())
        except KeyError:  # the scheduler has not heard of it yet
            return False

    def _broken(self, assignment: Assignment, error: BaseException) -> Any:
        if isinstance(error, distributed.KilledWorker):
            return Lost(Status.CRASHED, math.nan, error)
        return Raised(error)

    def _release(self, assignment: Assignment) -> None:
        pass

    def cancel_queued(self) -> None:
        """Dask would cancel the work under way too."""

    def here(self, objective: Objective) -> Objective:
        return objective.with_args(self.client.gather(self.scattered))

    def close(self) -> None:
        super().close()
        if isinstance(self.cargo, shipping.Shipped):
            with contextlib.suppress(Exception):  # the cluster may be gone
                self.client.unregister_worker_plugin(self.cargo.address)
