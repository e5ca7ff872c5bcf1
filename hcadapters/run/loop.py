"""The loop that `minimize` runs: ask, evaluate, tell, until a stop rule holds."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.core.checks import warn
from hcadapters.engine.engine import Engine
from hcadapters.engine.result import make_result
from hcadapters.engine.termination import End, StopRules
from hcadapters.run import limits
from hcadapters.run.checkpoint import Checkpoint
from hcadapters.run.constraints import known_region
from hcadapters.run.evaluator import Evaluator
from hcadapters.run.objective import Objective, read_gradient
from hcadapters.run.pool import Pool
from hcadapters.run.presenting import present
from hcadapters.run.shield import Shield
from hcadapters.run.watch import BAR_INTERVAL, ProgressBar
from hcadapters.run.workers import Workers

# Without a budget or a ceiling, a run ends after this many evaluations times (dimension + 1).
DEFAULT_CEILING = 20_000
# Without a budget, a run warns once this many evaluations have all failed.
FAILURES_TO_WARN = 100
# Without a ceiling either, it ends after this many, which find a region of 0.1% of the box 19 times in 20.
FAILURES_TO_END = 3000
CATCH_HINT = (
    "The point is still pending in the checkpoint, and is the first to be evaluated when the run resumes. "
    "If it always fails so, pass catch={} to count it as a failed evaluation and go on."
)


@dataclass
class Loop:
    """One call of `minimize`, with its arguments checked."""

    engine: Engine
    objective: Objective
    workers: Workers
    callback: Callable[[OptimizeResult], Any] | None
    ceiling: int | None
    target: float | None
    max_time: float
    checkpoint: Checkpoint | None
    disp: bool
    # Held by whichever thread is using the engine, in a run with a checkpoint.
    lock: threading.RLock = field(default_factory=threading.RLock)

    def prepare(self, budget: int | None) -> None:
        """Set a new budget and make the first save; or refuse what cannot work, and change nothing."""
        engine = self.engine
        limits.refuse_change(engine, self.objective, may_call=not self.workers.timeout)  # it may hang
        if engine.context.has_residuals and not self.objective.returns_residuals:
            raise ValueError("this run's earlier points had residuals: pass residuals=True again")
        if self.target is not None and engine.context.objectives > 1:
            raise ValueError("target is for one objective, and cannot go with several objectives")
        previous = engine.budget
        engine.set_budget(budget or previous)
        try:
            if self.checkpoint:
                self.checkpoint.save(engine)
        except OSError:
            engine.set_budget(previous)
            raise

    def run(self) -> OptimizeResult:
        engine = self.engine
        self.deadline = time.monotonic() + self.max_time
        self.progress: ProgressBar | None = None
        self.reported, self.iterations = -1, engine.context.iterations
        self.may_warn = not engine.budget
        self.saver_error: Exception | None = None
        self.shield = Shield(self.lock, self._save if self.checkpoint else None)
        self.evaluator = Evaluator(engine, self.objective, self.shield, self._attend)
        limits.remember(engine, self.objective)
        self._plan()
        with contextlib.ExitStack() as stack:
            stack.callback(engine.plan)
            if self.checkpoint:
                stack.enter_context(self.checkpoint.watched(self._save_meanwhile))
            stack.enter_context(self.shield)
            try:
                if self.disp:
                    self.progress = ProgressBar(engine)
                    stack.callback(self.progress.close, engine)
                self.evaluator.deadline = self.deadline
                self.evaluator.workers = self.workers.open(self.objective, stack)
                self._attend()
                self._search()
                return self._finish()
            except BaseException as error:
                self.shield.lift()
                self.evaluator.flush()
                with contextlib.suppress(AttributeError):  # a frozen exception
                    error.partial_result = present(engine)  # type: ignore[attr-defined]
                # The caller must see the first error; the last good file stays if this save fails too.
                with contextlib.suppress(OSError):
                    self._save()
                if self.checkpoint and any(
                    error is each for ticket, each in self.evaluator.errors.items() if ticket >= 0
                ):
                    _hint_at_catch(error)
                raise

    def _save(self) -> None:
        if self.checkpoint:
            self.evaluator.flush()
            self.checkpoint.save(self.engine)
            self.evaluator.unsaved = False

    def _save_meanwhile(self) -> None:
        """Save from the checkpoint's thread what has finished, while the loop waits for something else."""
        with self.lock:
            try:
                if self.checkpoint and time.monotonic() >= self.checkpoint.due:
                    self.evaluator.flush()
                    if self.evaluator.unsaved:
                        self._save()
            except OSError:
                pass  # the save stays due, so the loop tries it too, and reports
            except Exception as error:
                self.saver_error = error

    def _plan(self) -> None:
        engine, options = self.engine, self.engine.settings
        unbounded = np.isinf(engine.space.lower).all() and np.isinf(engine.space.upper).all()
        default_ceiling = DEFAULT_CEILING * (engine.context.box.dimension + 1)
        has_own_end = engine.budget or (options["preset"] == "paper" and not options["restarts"])
        one_attempt = bool(unbounded) and not engine.budget and options["restarts"] is None
        # The search for a front judges its own progress, which the best score does not show.
        ends_at_once = one_attempt or options["restarts"] is False or engine.context.objectives > 1
        rules = StopRules(
            ceiling=self.ceiling or (math.inf if has_own_end else default_ceiling),
            target=self.target,
            patience=0 if ends_at_once else engine.driver.kind.PATIENCE,
            max_failures=math.inf if self.ceiling else FAILURES_TO_END,
        )
        engine.confine(
            known_region(self.objective.constraints, engine.space.dimension, self.objective.vectorized)
        )
        engine.plan(rules, one_attempt, self.objective.has_gradient, self.objective.returns_residuals)

    def _search(self) -> None:
        engine, evaluator = self.engine, self.evaluator
        tickets: Sequence[int]
        tickets, points = engine.pending.listed()
        # A new budget may be too small for the points that are out.
        count = 0 if engine.is_interrupted else max(0, len(tickets) + int(min(0, engine.remaining)))
        if self.workers.asynchronous and isinstance(evaluator.workers, Pool):
            evaluator.run_freely(
                evaluator.workers, tickets[:count], points[:count], self._between_evaluations
            )
        elif count:
            evaluator.run(tickets[:count], points[:count])
        while True:
            if self.callback or self.may_warn:
                self._between_batches()
            tickets, points = engine.take()
            if tickets:
                evaluator.run(tickets, points)
            elif end := engine.end:
                engine.stop(end)
                return

    def _between_batches(self) -> None:
        """Call the callback after an iteration, and warn of an objective without values."""
        engine, record = self.engine, self.engine.record
        if self.may_warn and record.nfev >= FAILURES_TO_WARN:
            self.may_warn = False
            if record.best.score == math.inf:  # not even a constraint's value shows the way
                more = (
                    "" if self.ceiling else f"; the run ends at {FAILURES_TO_END:,}, unless it has a budget"
                )
                warn(f"the first {record.nfev} evaluations have all failed, giving no finite value{more}")
        if self.callback and engine.context.iterations != self.iterations:
            self.iterations = engine.context.iterations
            self._report()

    def _between_evaluations(self) -> None:
        """Between asynchronous evaluations. These need not wait for the end of a batch to meet the target."""
        self._between_batches()
        if self.target is not None and not self.engine.is_interrupted:
            termination, record = self.engine.termination, self.engine.current_record()
            if termination.meets_target(record) and not termination.wants_repeat(record):
                self.engine.stop(End.TARGET)

    def _attend(self) -> bool:
        """Do what the clock calls for, set the next alarm, and return whether the time is up."""
        engine, now = self.engine, time.monotonic()
        alarms = [self.deadline]
        if self.saver_error:
            raise self.saver_error
        if self.checkpoint:
            if now >= self.checkpoint.due:
                self._save()
            alarms.append(self.checkpoint.due)
        if self.progress:
            self.progress.show(engine)
            alarms.append(now + BAR_INTERVAL)
        self.evaluator.alarm = min(alarms)
        if (now >= self.deadline or self.evaluator.is_late) and engine.current_record().nfev:
            engine.stop(End.TIME)
        return engine.is_interrupted

    def _report(self) -> None:
        if self.callback and (result := present(self.engine)).nfev != self.reported:
            self.reported = result.nfev
            self.shield.lower()
            try:
                self.callback(result)
            except StopIteration:
                self.engine.stop(End.CALLBACK)
            finally:
                self.shield.lift()

    def _finish(self) -> OptimizeResult:
        self._report()
        self._save()
        result, objective, workers = present(self.engine), self.objective, self.evaluator.workers
        self.shield.lower()
        lacks_gradient = objective.jac and objective.returns_number and "jac" not in result
        if lacks_gradient and math.isfinite(result.fun) and not self.workers.timeout:
            objective = workers.here(objective) if isinstance(workers, Pool) else objective
            x = make_result(self.engine).x
            try:
                gradient = read_gradient(objective.call_jac(x), len(x))
            except BaseException as error:
                if not objective.catches(error):
                    raise
            else:
                return present(self.engine, jac=gradient, njev=result.get("njev", 0) + 1)
        return result


def _hint_at_catch(error: BaseException) -> None:
    if isinstance(error, KeyboardInterrupt):
        return
    is_death = isinstance(error, BrokenExecutor)
    hint = CATCH_HINT.format("Exception" if is_death else type(error).__name__)
    if sys.version_info >= (3, 11):
        with contextlib.suppress(AttributeError):  # a frozen exception
            error.add_note(hint)
    else:  # tracebacks show no notes yet
        logging.getLogger("hcadapters").warning(hint)
