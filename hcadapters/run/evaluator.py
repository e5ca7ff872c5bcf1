"""Evaluating pending points, and telling every value that was computed, whatever goes wrong."""

from __future__ import annotations

import concurrent.futures
import contextlib
import math
import time
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hcadapters.core.checks import Array, warn
from hcadapters.core.evaluations import Evaluations, Status, check_residual_count
from hcadapters.engine.engine import Engine
from hcadapters.run.objective import Objective, read_gradient, read_value
from hcadapters.run.pool import Assignment, Pool
from hcadapters.run.shield import Shield
from hcadapters.run.shipping import Shipped
from hcadapters.run.task import Task, TooLate, read_reply
from hcadapters.run.workers import Mapper

# What a function raises outside its domain, as math.log and math.exp do. The check of a best point probes far
# towards open sides, where the user never expected a call, so there these are silent failures.
DOMAIN_ERRORS = (ValueError, ArithmeticError)


class Evaluator:
    """Evaluates rows in turn, in one vectorised call, through a map, or on a pool.

    After an evaluation that ends past `alarm` on the monotonic clock, it tells what it has and calls
    `attend`, which returns whether to stop. Rows that it did not reach stay pending.

    Attributes
    ----------
    deadline : float
        When, on the monotonic clock, workers are to start no more evaluations.
    is_late : bool
        Whether a worker has found the deadline passed.
    unsaved : bool
        Whether anything was told since the last save; always, without a checkpoint.
    errors : dict
        By ticket, the exceptions of evaluations, and under -1 one from between them. The first ends the run.
    trace : str or None
        The traceback of the first exception that `catch` made a failure of.
    """

    def __init__(
        self, engine: Engine, objective: Objective, shield: Shield, attend: Callable[[], bool]
    ) -> None:
        self.engine, self.objective, self.shield, self.attend = engine, objective, shield, attend
        self.alarm = self.deadline = math.inf
        self.workers: Pool | Mapper | None = None
        self.is_late, self.unsaved = False, shield.save is None
        self.errors: dict[int, BaseException] = {}
        self.trace: str | None = None
        self.has_shown_trace = False
        # The rows that are being evaluated in turn, their results and seconds so far, and how many are told.
        self.turn: tuple[Sequence[int], Array, list[Any], list[float]] | None = None
        self.flushed = 0
        self.constraint_count, self.residual_count = engine.constraint_count, engine.context.residual_count

    def run(self, tickets: Sequence[int], points: Array) -> None:
        """Evaluate a batch."""
        wants_gradient = self.objective.has_gradient and any(map(self.engine.wants_gradient, tickets))
        workers = self.workers
        if isinstance(workers, Pool):
            task = self._task(workers.cargo, wants_gradient, points[0])
            self._on_pool(
                workers, deque(Assignment(*each, task) for each in zip(tickets, points, strict=True))
            )
        elif workers:
            self._through_map(workers, tickets, points, wants_gradient)
        elif self.objective.vectorized:
            self._vectorized(tickets, points, wants_gradient)
        else:
            count = self._in_turn(tickets, points, wants_gradient)
            while not self._must_stop() and count < len(points):
                count += self._in_turn(tickets[count:], points[count:], wants_gradient)

    def run_freely(
        self, pool: Pool, tickets: Sequence[int], points: Array, between: Callable[[], None]
    ) -> None:
        """Give each worker a point as it comes free, these first. Call `between` after each evaluation."""
        first = points[0] if len(points) else None
        assignments = deque(
            self._assignment(pool, ticket, x, first) for ticket, x in zip(tickets, points, strict=True)
        )
        self._on_pool(pool, assignments, between)

    def _must_stop(self) -> bool:
        if self.trace and not self.has_shown_trace:
            self.has_shown_trace = True
            warn(
                "an evaluation counts as failed because of catch. Later ones are only listed in "
                f"result.evaluations.\n{self.trace}"
            )
        is_due = self.alarm < math.inf and (time.monotonic() >= self.alarm or self.is_late)
        return (is_due and self.attend()) or self.engine.termination.unbounded

    def flush(self) -> None:
        """Tell what has finished and is not yet told. The caller holds the shield, or its lock."""
        if self.turn is not None:
            tickets, points, results, seconds = self.turn
            start, new = self.flushed, results[self.flushed :]
            if new:
                stop = self.flushed = start + len(new)
                if isinstance(new[0], float):
                    evaluations = Evaluations(points[start:stop], np.array(new))
                else:
                    evaluations = Evaluations.concatenate(new)
                evaluations.seconds = np.array(seconds[start:stop])
                self._give(tickets[start:stop], evaluations)
        elif isinstance(self.workers, Pool):
            self._give_replies(self.workers.finished())

    def _give(self, tickets: Sequence[int], evaluations: Evaluations) -> None:
        self.unsaved = True
        self.engine.give(tickets, evaluations)

    # In this process

    def _in_turn(self, tickets: Sequence[int], points: Array, wants_gradient: bool) -> int:
        """Evaluate rows until the alarm or -inf, and return how many. This is the hot loop."""
        objective, alarm, clock = self.objective, self.alarm, time.monotonic
        fun, args, bottom = objective.fun, objective.args, -math.inf
        plain = objective.is_plain(wants_gradient) and not objective.catch
        results: list[Any] = []  # floats if plain, and otherwise Evaluations
        seconds: list[float] = []
        self.turn, self.flushed = (tickets, points, results, seconds), 0
        if not self.unsaved:  # SIGTERM is not handled until there is something to save
            points = points[:1]
        try:
            start = clock()
            self.shield.lower(not self.unsaved)
            for x in points:
                if plain:
                    value = fun(x, *args) if args else fun(x)
                    result = value if isinstance(value, float) else (value := read_value(value))
                else:
                    result, value = self._attempt(x, wants_gradient)
                end = clock()
                seconds.append(end - start)
                results.append(result)
                if value == bottom or end >= alarm:
                    break
                start = end
        except Exception as error:
            row = min(len(results), len(points) - 1)
            self.shield.lift()
            if not (isinstance(error, DOMAIN_ERRORS) and self.engine.is_excursion(tickets[row])):
                self.errors[tickets[row]] = error
                raise
            seconds.append(clock() - start)
            results.append(math.nan if plain else objective.failure(points[row], Status.RETURNED))
        finally:
            self.shield.lift()
            if plain and not self.flushed and len(results) == len(tickets):  # as `flush`, but quicker
                self.turn, self.unsaved = None, True
                evaluations = Evaluations(points, np.array(results))
                evaluations.seconds = np.array(seconds)
                self.engine.give(tickets, evaluations)
            else:
                self.flush()
                self.turn = None
        return len(results)

    def _attempt(self, x: Array, wants_gradient: bool) -> tuple[Any, float]:
        """Return an evaluation and its value; or -inf, to leave the loop, if a traceback is to be shown."""
        evaluation, trace = self.objective.attempt(x, wants_gradient)
        self._check(evaluation)
        if trace and not self.trace:
            self.trace = trace
            return evaluation, -math.inf
        return evaluation, evaluation.values[0] if self.objective.objectives == 1 else 0.0

    def _vectorized(self, tickets: Sequence[int], points: Array, wants_gradient: bool) -> None:
        objective = self.objective
        evaluations, constraints, is_caught = None, None, False
        may_repeat = objective.catch or self.engine.is_excursion(tickets[0])
        try:
            self.shield.lower(not self.unsaved)
            start = time.monotonic()
            if objective.constraints:
                constraints = objective.constraint_values(points.T)
            rows = points.copy() if wants_gradient or may_repeat else points
            if constraints is not None and not objective.returns_constraints:
                self._check_width(constraints)
            columns = objective.evaluate_columns(rows, constraints)
            self._check(columns)
            evaluations = columns
            if wants_gradient:
                evaluations.gradients = {}
                for row in np.flatnonzero(evaluations.values < np.inf).tolist():
                    given = objective.call_jac(points[row])
                    evaluations.gradients[row] = read_gradient(given, points.shape[1], evaluations.residuals)
        except BaseException as error:
            self.shield.lift()
            is_listed = objective.catches(error)
            if is_listed:
                self.trace = self.trace or traceback.format_exc()
            elif not (isinstance(error, DOMAIN_ERRORS) and any(map(self.engine.is_excursion, tickets))):
                self.errors[tickets[0]] = error
                raise
            evaluations, is_caught = None, True
            if len(points) == 1:
                evaluations = objective.failure(points[0], Status.RAISED if is_listed else Status.RETURNED)
                evaluations.constraints = (
                    constraints if is_listed and not objective.returns_constraints else None
                )
        finally:
            self.shield.lift()
            if evaluations is not None:
                evaluations.seconds = np.empty(len(points))
                evaluations.seconds.fill((time.monotonic() - start) / len(points))
                self._give(tickets, evaluations)
        if not self._must_stop() and is_caught and len(points) > 1:  # find the points that are to blame
            for half in (slice(len(points) // 2), slice(len(points) // 2, None)):
                if not self.engine.is_interrupted:
                    self._vectorized(tickets[half], points[half], wants_gradient)

    # On workers

    def _task(self, cargo: Objective | Shipped, wants_gradient: bool, first: Array | None) -> Task:
        """Make a task. If the run has no evaluation yet, `first` is evaluated however late it is."""
        task = Task(cargo, wants_gradient)
        if self.deadline < math.inf:
            is_new = not self.engine.record.nfev and not self.engine.current_record().nfev
            task.limit(self.deadline - time.monotonic(), first if is_new else None)
        return task

    def _through_map(
        self, mapper: Mapper, tickets: Sequence[int], points: Array, wants_gradient: bool
    ) -> None:
        stop = False
        task = self._task(mapper.cargo, wants_gradient, points[0])
        excursions = list(map(self.engine.is_excursion, tickets))
        replies = mapper.dispatch(task, points, lambda: stop)
        try:
            self.shield.lower()
            with contextlib.closing(replies):
                for row, reply in replies:
                    is_bare_nan = type(reply) in (float, np.float64) and math.isnan(reply)
                    if is_bare_nan and task.is_too_late(points[row]):
                        reply = TooLate("nan")  # the map has made a plain number of it
                    assignment = Assignment(tickets[row], points[row], task, is_excursion=excursions[row])
                    evaluation = self._read(assignment, reply)
                    self.shield.lift()
                    if evaluation is not None:
                        self._give(tickets[row : row + 1], evaluation)
                    stop = self._must_stop() or stop or bool(self.errors)
                    self.shield.lower()
        except concurrent.futures.BrokenExecutor as error:  # a worker died
            self.errors[tickets[-1] + 1] = error
        finally:
            self.shield.lift()
        self._raise_first_error()

    def _assignment(self, pool: Pool, ticket: int, x: Array, first: Array | None) -> Assignment:
        wants_gradient = self.objective.has_gradient and self.engine.wants_gradient(ticket)
        return Assignment(ticket, x, self._task(pool.cargo, wants_gradient, first))

    def _new_assignment(self, pool: Pool) -> Assignment | None:
        tickets, points = self.engine.take(1)
        if not tickets:
            return None
        return self._assignment(pool, tickets[0], points[0], None if pool.running else points[0])

    def _on_pool(
        self, pool: Pool, assignments: deque[Assignment], between: Callable[[], None] | None = None
    ) -> None:
        """Keep the pool full, with new assignments too if given `between`. Wait for all that have begun."""
        stop = False
        while True:
            while not (stop or self.errors) and pool.has_room:
                assignment = (
                    assignments.popleft() if assignments else self._new_assignment(pool) if between else None
                )
                if assignment is None:
                    break
                # Asked now, since its batch may have closed by the time of the reply.
                assignment.is_excursion = self.engine.is_excursion(assignment.ticket)
                try:
                    pool.start(assignment)
                except Exception as error:  # the executor is broken or shut down
                    self.errors[assignment.ticket] = error
                if pool.ended:  # an executor may run a task as it is submitted
                    break
            if stop or self.errors:
                pool.cancel_queued()
            if not pool.running:
                if stop or self.errors or pool.has_room:
                    break
                if not (assignments or (between and not self.engine.end)):
                    break
                pool.check_stuck()
            self.shield.lower()
            try:
                pool.wait()
            finally:
                self.shield.lift()
            self.flush()
            self._give_replies(pool.overdue())
            try:
                if between and not (stop or self.errors):
                    between()
                stop = self._must_stop() or stop or self.engine.is_interrupted
            except Exception as error:  # the callback's or a full disk's, so wait for the work under way
                self.errors.setdefault(-1, error)
        self._raise_first_error()

    def _give_replies(self, replies: list[tuple[Assignment, Any]]) -> None:
        for assignment, reply in replies:
            evaluation = self._read(assignment, reply)
            # A scheduler's SIGTERM also ends the workers and their programs, which is no fault of the points.
            if evaluation is not None and not (self.shield.is_ending and evaluation.status is not None):
                self._give([assignment.ticket], evaluation)

    def _read(self, assignment: Assignment, reply: Any) -> Evaluations | None:
        """Return the evaluation that a reply holds, or note why it holds none."""
        if isinstance(reply, TooLate):
            self.is_late = True
            return None
        try:
            evaluation, trace = read_reply(
                reply, self.objective, assignment.x, assignment.task.wants_gradient
            )
            self._check(evaluation)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) and not self.shield.up:
                raise
            if assignment.is_excursion and isinstance(error, DOMAIN_ERRORS):
                return self.objective.failure(assignment.x, Status.RETURNED)
            self.errors[assignment.ticket] = error
            return None
        self.trace = self.trace or trace
        return evaluation

    def _raise_first_error(self) -> None:
        if self.errors:
            raise self.errors[min(self.errors)]

    def _check(self, evaluation: Evaluations) -> None:
        if evaluation.constraints is not None:
            self._check_width(evaluation.constraints)
        if evaluation.residuals is not None:
            check_residual_count(evaluation.residuals.shape[1], self.residual_count)
            self.residual_count = evaluation.residuals.shape[1]

    def _check_width(self, constraints: Array) -> None:
        width = constraints.shape[-1]
        if self.constraint_count not in (None, width):
            raise ValueError(
                f"the constraints gave {width} values at a point, "
                f"but {self.constraint_count} at earlier points of this run; an equality counts as two"
            )
        self.constraint_count = width
