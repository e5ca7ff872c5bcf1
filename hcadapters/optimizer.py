"""The ask/tell optimiser that every method's class derives from."""

from __future__ import annotations

import contextlib
import functools
import io
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from hcadapters.core import checks
from hcadapters.core.names import Names, read_named_space
from hcadapters.core.options import COMMON, check_options
from hcadapters.core.search import Method
from hcadapters.core.space import read_space
from hcadapters.core.table import Table
from hcadapters.engine import matching, reading, state
from hcadapters.engine.engine import Engine
from hcadapters.run.checkpoint import Checkpoint, other_variables
from hcadapters.run.loop import Loop
from hcadapters.run.objective import Objective
from hcadapters.run.presenting import present
from hcadapters.run.watch import read_callback
from hcadapters.run.workers import read_workers

ALIASES = {"ho": "hypercube", "hos+": "hypercube_plus"}
ARGUMENTS = ("x0", "budget", "seed", "rng", "log", "integrality", "categorical", "box")
LOOP_ARGUMENTS = (
    *("args", "jac", "callback", "constraints", "residuals", "vectorized", "workers"),
    *("target", "max_time", "maxfev", "maxfun", "checkpoint", "disp", "asynchronous", "timeout", "catch"),
)
_classes: dict[str, type[Optimizer]] = {}
Member = TypeVar("Member", bound=Callable[..., Any])


def _locked(member: Member) -> Member:
    @functools.wraps(member)
    def locked(self: Optimizer, *arguments: Any, **keywords: Any) -> Any:
        if self._lock is None:
            return member(self, *arguments, **keywords)
        with self._lock:
            return member(self, *arguments, **keywords)

    return cast(Member, locked)


class Optimizer:
    """A minimiser that is asked for points and told their values.

    Parameters
    ----------
    bounds : sequence of (lower, upper) or scipy.optimize.Bounds or dict, optional
        None or an infinity leaves a side open, which needs `x0`. Equal bounds hold a variable fixed.
        A dict names the variables, each a pair, `Real`, `Integer` or `Choice`. Every point that goes in or
        out is then a dict, and rows of points are a list of dicts.
    x0 : array_like, optional
        One point or several rows, evaluated first. Outside the bounds it is clipped, with a warning.
    budget : int, optional
        The most points to ask. Without it, the optimiser goes on for as long as it is asked.
    seed, rng : int, Generator, RandomState or SeedSequence, optional
        Two spellings of the source of randomness.
    log, integrality, categorical : bool or one bool a variable, optional
        Variables to search on a log scale, to keep whole, and to keep whole without any order.
        `log` needs bounds of one sign.
    box : optional
        The bounds, for callers that drop `bounds`.
    **options
        The method's own, and these.

        preset : "default" or "paper"
            ``"paper"`` gives a paper's algorithm, settings and stop rules.
        restarts : bool
            False ends the run with its first descent, or with Auto's ``minima`` after one from each row of
            `x0`. True restarts also where the default would not.
        tol : float
            The step, relative to each variable's size, that ends one descent.
        maxiter : int
            A ceiling on iterations: cube moves, planes, sweeps, local searches, or turns of Auto's searches.
        objectives : int, default 1
            How many numbers the objective returns, up to 10. Only Auto takes more than one.
        min_batch : int, default 1
            The least number of points in a batch.
        constraint_tol : float
            The violation that still counts as feasible. The default is 1e-8, less for a small constraint,
            and more for an imprecise equality.
        noisy : bool
            Whether the objective has noise. Only Auto takes True, and by default it finds out.

    Notes
    -----
    With named variables, integers are ints, a choice is the object that was given, and errors name the
    variable. `x0`, `tell` and `abandon` take a dict, a list of dicts or a DataFrame, with every variable and
    no other key. A vectorised objective gets a dict of arrays. ``jac`` returns a sequence in the order of the
    names, or a dict that may leave out integers and choices, and ``result.jac`` is a dict. Linear constraints
    and ``result.covariance`` are in the order of the names. A linear constraint on a `Choice` is refused.

    An optimiser can be pickled or copied between any two calls, and a faulty call changes nothing. To share
    it between threads, use a lock of your own.

    Examples
    --------
    Each method has a subclass.

    >>> import hcadapters as hc
    >>> optimizer = hc.Auto([(-5, 5)], budget=100, seed=0)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell(points, [(x[0] - 1) ** 2 for x in points])
    >>> optimizer.result.x.round(3).tolist()
    [1.0]
    """

    _name: ClassVar[str]
    _method: ClassVar[type[Method]]
    # A callback may use the optimiser while a checkpoint's thread is saving it.
    _lock: Any = None

    def __init_subclass__(cls, name: str | None = None, method: type[Method] | None = None) -> None:
        if name and method:
            cls._name, cls._method = name, method
            _classes[name] = cls

    def __init__(
        self,
        bounds: Any = None,
        *,
        x0: Any = None,
        budget: float | None = None,
        seed: Any = None,
        rng: Any = None,
        log: ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        categorical: ArrayLike | None = None,
        box: Any = None,
        **options: Any,
    ) -> None:
        if not hasattr(self, "_method"):
            raise TypeError("Optimizer is the methods' base class: use one of them, such as hcadapters.Auto")
        seed = checks.either_seed(seed, rng)
        if bounds is not None and box is not None:
            raise TypeError("box stands in for bounds: give only one of them")
        for name in options.keys() & LOOP_ARGUMENTS:
            raise TypeError(f"{name} is an argument of minimize(), not of {type(self).__name__}()")
        options = self._check_options(options)
        total = None if budget is None else checks.whole(1)("budget", budget)
        bounds, names = box if bounds is None else bounds, None
        if isinstance(bounds, Mapping):
            for name, flags in (("log", log), ("integrality", integrality), ("categorical", categorical)):
                if flags is not None:
                    raise TypeError(
                        f"bounds must be one (lower, upper) pair a variable to go with {name}=; "
                        "in a dict, give each variable as a Real, an Integer or a Choice"
                    )
            names, starts = read_named_space(bounds, x0)
            space = names.space
        else:
            space, starts = read_space(bounds, x0, log, integrality, categorical)
        self._seeded = seed is not None
        self._engine = Engine(self._method, options, space, starts, total, checks.entropy(seed))
        if names:
            self._engine.keep(names)
        _keep_table(self._engine)

    @classmethod
    def _check_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        table = {**COMMON, **cls._method.OPTIONS}
        return check_options(cls.__name__, table, options, (*ARGUMENTS, *LOOP_ARGUMENTS))

    @classmethod
    def _around(cls, engine: Engine) -> Optimizer:
        optimizer = object.__new__(cls)
        optimizer._engine, optimizer._seeded = engine, True
        _keep_table(engine)
        return optimizer

    @property
    def done(self) -> bool:
        """Whether nothing is left to ask. Tells still count.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> points = optimizer.ask(10)
        >>> optimizer.done
        True
        """
        return self._engine.end is not None

    @property
    @_locked
    def pending(self) -> Any:
        """The points that were asked and neither told nor abandoned, oldest first.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> points = optimizer.ask(3)
        >>> optimizer.tell(points[0], 1.5)
        >>> len(optimizer.pending)
        2
        """
        points, names = self._engine.pending.listed()[1], self._engine.record.get(Names)
        return names.to_dicts(points) if names else points

    @property
    @_locked
    def result(self) -> OptimizeResult:
        """The best point so far, with counts and the history.

        Its field ``evaluations`` is a dict of equal columns, with a row for each evaluation:

        - A column for each variable, under its name or as ``x0``, ``x1``, ...
        - ``fun``, or with several objectives ``fun0``, ``fun1``, ... Residuals are not kept.
        - ``status``: ``"ok"``, ``"failed"``, ``"raised"``, ``"timeout"`` or ``"crashed"``.
        - ``seconds``: NaN for a point that was told, and an even share of a vectorised call.
        - ``constraint0``, ``constraint1``, ...: each finite side of a constraint, feasible at or below zero.
        - ``number``, only if rows are missing: which evaluation this was, from 1.

        A variable keeps its name if it is one of these, and the table's own column gets a trailing ``_``.
        Past 8 MiB the table keeps every second row, then every fourth, and so on, and ``message`` says so.
        It always keeps the best row and the batch in progress. A run that was saved without a table has
        rows from its resumption on.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> optimizer.tell([[0.1, 0.2], [0.3, 0.4]], [7.0, 5.0])
        >>> optimizer.result.x.tolist(), optimizer.result.fun
        ([0.3, 0.4], 5.0)
        """
        return present(self._engine)

    @_locked
    def ask(self, n: int | None = None) -> Any:
        """Return points to evaluate, one a row: the method's natural batch, or `n` of them.

        It never blocks. While a batch is out, Auto gives the points of its other searches, and the papers'
        methods give spare points, which are less well aimed. There are fewer rows only when the budget or a
        discrete space runs out.

        Unless ``noisy=True``, a wholly discrete space repeats no point. One with some integers, or whose
        best point lies on a bound, repeats none of its last 750.

        Parameters
        ----------
        n : int, optional
            How many points to return.

        Returns
        -------
        ndarray of shape (k, d), or with named variables a list of dicts

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> optimizer.ask(3).shape
        (3, 2)
        """
        engine = self._engine
        if n is not None:
            n = checks.whole(0)("n", n)
            checks.check_size("ask(n)", int(min(n, engine.termination.limit)), engine.space.dimension)
        if names := engine.record.get(Names):
            names.require_objects()
            return names.to_dicts(engine.take(n)[1])
        return engine.take(n)[1]

    @_locked
    def tell(
        self,
        points: Any,
        values: ArrayLike | None = None,
        *,
        constraints: ArrayLike | None = None,
        residuals: ArrayLike | None = None,
    ) -> None:
        """Report the values of one point or of rows of points, in any order and grouping.

        Parameters
        ----------
        points : array_like, shape (d,) or (k, d); or a dict, or a list of dicts
            Points that were asked, or any others inside the bounds.
        values : float or array_like, shape (k,)
            NaN and +inf mark failed evaluations. With p objectives the shape is (p,) or (k, p).
        constraints : array_like, shape (m,) or (k, m), optional
            Feasible at or below zero. For an equality h = 0 give both h and -h.
        residuals : array_like, shape (n,) or (k, n), optional
            In place of `values`, which are then the sums of their squares.

        Notes
        -----
        A row answers the oldest pending point that it equals, or else the nearest within 1e-6 of the box's
        sides or within the rounding of its own digits. Any other row is a warm start, which costs no budget.
        If 20 rows match nothing while as many points stay pending, there is one warning.

        The search waits for a batch of n points until 3n points that were asked after it have been told,
        where n is at least the most points that were ever out at once. It then goes on without the missing
        ones, which stay pending. About 10,000 such points are kept, fewer past 400 variables, and an older
        one that turns up is a warm start.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> points = optimizer.ask(3)
        >>> optimizer.tell(points, [2.0, float("nan"), 1.0])
        >>> optimizer.result.fun, optimizer.result.nfail
        (1.0, 1)
        """
        engine = self._engine
        evaluations = reading.read_evaluations(engine, points, values, constraints, residuals)
        rows = evaluations.points
        tickets, inexact = matching.match(engine, rows)
        if not inexact and -1 not in tickets:
            engine.give(tickets, evaluations)
            return
        asked = np.array(tickets) >= 0
        rows[~asked] = matching.make_valid(engine, rows[~asked])
        for row in inexact if len(engine.context.box.continuous) else ():
            engine.amend(tickets[row], engine.space.nearest(rows[row]))
        engine.offer(evaluations.take(np.flatnonzero(~asked)))
        engine.give([ticket for ticket in tickets if ticket >= 0], evaluations.take(np.flatnonzero(asked)))
        self._unmatched.note(engine, int(np.count_nonzero(~asked)))

    @functools.cached_property
    def _unmatched(self) -> matching.Unmatched:
        return matching.Unmatched()

    @_locked
    def abandon(self, points: Any) -> None:
        """Say that pending points will never be told. Their budget is refunded.

        Parameters
        ----------
        points : array_like, shape (d,) or (k, d); or a dict, or a list of dicts
            Points that are pending.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> optimizer.abandon(optimizer.ask(10)[-1])
        >>> optimizer.done
        False
        """
        tickets, _ = matching.match(self._engine, reading.read_points(self._engine, points))
        if -1 in tickets:
            raise ValueError(f"point {tickets.index(-1)} is not pending, so it cannot be abandoned")
        self._engine.drop(tickets)

    def minimize(
        self,
        fun: Callable[..., Any],
        *,
        budget: float | None = None,
        args: Any = (),
        jac: Callable[..., ArrayLike] | bool | None = None,
        callback: Callable[..., Any] | None = None,
        constraints: Any = None,
        residuals: bool = False,
        vectorized: bool = False,
        workers: Any = None,
        asynchronous: bool = False,
        timeout: float | None = None,
        catch: type[BaseException] | tuple[type[BaseException], ...] | None = None,
        target: float | None = None,
        max_time: float | None = None,
        maxfev: float | None = None,
        maxfun: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        disp: bool = False,
    ) -> OptimizeResult:
        """Run the ask/tell loop on `fun`, pending points first.

        Parameters
        ----------
        fun : callable
            ``fun(x, *args)`` returns one number; NaN or +inf is a failed evaluation, and -inf ends the run.
        budget : int, optional
            A new total of evaluations, which the run spends. Without any budget the run ends once
            restarts stop finding anything better.
        args, jac, callback
            As in `scipy.optimize.minimize`.
        constraints : constraint or True, or a list of them
            As in scipy. With True, `fun` returns ``(value, inequalities[, equalities])``, and inequalities
            hold at or below zero.
        residuals : bool
            `fun` returns a vector, whose sum of squares is minimised. `jac` is then its Jacobian.
        vectorized : bool
            Call `fun` with shape (d, S), for S values.
        workers : int, map-like callable, executor or Dask client, optional
            Where to evaluate. The result does not depend on it. A number, or -1 for all cores, means
            processes or the backend that `joblib.parallel_config` has set.
        asynchronous : bool
            Give each worker its next point as soon as it is free. The result then depends on timing.
        timeout : float, optional
            Seconds after which an evaluation counts as failed. Without `workers`, `fun` then runs in one
            worker process. Processes that the run started are killed; an executor's task is left behind.
        catch : exception class or tuple of them, optional
            Exceptions that count as failed evaluations. With it, the death of a worker process does too.
        target : float, optional
            Stop after the batch in which a feasible value is at or below it, so that workers stop where a
            serial run does. An asynchronous run checks after each evaluation.
        max_time : float, optional
            Start no evaluation after this many seconds, the run's very first aside. Those under way are
            finished and kept, as are those that already wait on another machine.
        maxfev, maxfun : int, optional
            Two spellings of a ceiling on evaluations, which the run need not reach.
        checkpoint : path, optional
            A file to resume from, if it exists, and to save to as the run goes.
        disp : bool
            Show a progress bar.

        Returns
        -------
        scipy.optimize.OptimizeResult
            As `result`. An exception that ends the run carries it as ``partial_result``.

        Notes
        -----
        An objective whose pickle, with its `args`, passes 64 KiB goes to each worker once, as does any under
        `asynchronous`, `timeout` or `catch` with a number of workers. Workers then do not see what a callback
        changes in it. Under `asynchronous` or `timeout`, an executor that does not say how many workers it
        has gets ``min_batch`` points at once. A Dask cluster gets as many as it has threads, or ``min_batch``
        if that is more.

        The clock of `timeout` starts when the evaluation does, so a worker's start is not counted. Executors
        other than those of `concurrent.futures` and loky do not show that moment, and their clock starts at
        submission. If tasks that were left behind hold every worker, the run warns and waits, and raises
        after ten timeouts and at least 30 s. With `timeout`, `jac` is not called at the end just to fill
        ``result.jac``, since that call could hang.

        `catch` covers `fun`, `jac` and the constraints, but never Ctrl-C, a callback, a ``keep_feasible``
        constraint, or a return value that is no number. When a vectorised call raises, its batch is halved
        until the points to blame are found. Even without `catch`, a ValueError or ArithmeticError is a silent
        failure at the points with which a run probes far towards an open side.

        The run's own processes end with it, even when it is killed. Only a program that has left both its
        parent and its process group escapes, as a daemon does; on Windows, one that has left its job object
        too. Without `timeout`, `catch` or `asynchronous`, a number of workers uses joblib's processes, which
        stay for joblib's next call unless the run is killed.

        A checkpoint is written as PATH.saving and then renamed, and PATH.lock keeps other runs away. Saves
        are 1 s apart, or 30 times the last one's duration if that is more, and go on beside an evaluation
        that hangs. A map hides finished evaluations until it yields them, which `multiprocessing.Pool.map`
        does only for whole batches. On SIGTERM the run saves, and the signal then does what it would have
        done; while there is unsaved work, it waits for compiled code in the main thread to return. Windows
        sends no SIGTERM. There a save waits for another program that has the file open, and after 30 s
        raises PermissionError.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(-5, 5)], seed=0)
        >>> rough = optimizer.minimize(lambda x: abs(x[0] - 1), target=0.1)
        >>> optimizer.minimize(lambda x: abs(x[0] - 1), budget=500).x.round(4).tolist()
        [1.0]
        """
        total = None if budget is None else checks.whole(1)("budget", budget)
        ceilings = (checks.ceiling("maxfev", maxfev), checks.ceiling("maxfun", maxfun))
        context = self._engine.context
        if names := context.record.get(Names):
            names.require_objects()
        objective = Objective(fun, args, jac, constraints, vectorized, residuals, context, catch)
        loop = Loop(
            self._engine,
            objective,
            read_workers(workers, asynchronous, timeout, objective.vectorized, context.min_batch),
            callback=read_callback(callback),
            ceiling=min(filter(None, ceilings), default=None),
            target=None if target is None else checks.real()("target", target),
            max_time=math.inf if max_time is None else checks.real(0)("max_time", max_time),
            checkpoint=None if checkpoint is None else Checkpoint(checkpoint, self._name),
            disp=bool(disp),
        )
        with loop.checkpoint.claimed() if loop.checkpoint else contextlib.nullcontext():
            if loop.checkpoint:
                loop.engine = loop.checkpoint.resume(self._engine, _methods(), self._seeded)
                _keep_table(loop.engine)
            loop.prepare(total)
            self._engine, self._lock = loop.engine, loop.lock if loop.checkpoint else None
            try:
                return loop.run()
            finally:
                self._lock = None

    @_locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to `path`, atomically, for `hcadapters.load`.

        Parameters
        ----------
        path : path
            The file, which is replaced if it exists.

        Examples
        --------
        >>> import hcadapters as hc
        >>> optimizer = hc.Auto([(0, 1)] * 2, budget=10, seed=0)
        >>> points = optimizer.ask(4)
        >>> optimizer.save("run.npz")
        >>> len(hc.load("run.npz").pending)
        4
        """
        state.save(path, self._name, self._engine)

    @_locked
    def __reduce__(self) -> tuple[Callable[..., Optimizer], tuple[Any, ...]]:
        file = io.BytesIO()
        state.write(file, self._name, self._engine)
        names = self._engine.record.get(Names)
        if names and not names.absent and not all(each.are_plain for each in names.choices.values()):
            return load, (file.getvalue(), names.bounds())
        return load, (file.getvalue(),)

    def __repr__(self) -> str:
        record = self._engine.current_record()
        objectives = self._engine.context.objectives
        found = f"best {record.best.fun:g}" if objectives == 1 else f"{objectives} objectives"
        progress = f"{record.nfev} evaluations, {found}"
        return f"<{type(self).__name__} of {len(record.best.x)} variables: {progress}>"


def load(source: str | os.PathLike[str] | bytes, bounds: Mapping[str, Any] | None = None) -> Optimizer:
    """Open an optimiser from a file that `save` or ``checkpoint=`` wrote, or from that file's bytes.

    Nothing is unpickled. A file that is damaged, foreign or from a newer release raises ValueError.

    Parameters
    ----------
    source : path or bytes
        The file, or its contents.
    bounds : dict, optional
        The run's named variables. The file holds only the positions of a `Choice` of objects that JSON
        cannot hold, so these are needed to get the objects back, and to go on.

    Returns
    -------
    Optimizer

    Examples
    --------
    >>> import hcadapters as hc
    >>> result = hc.minimize(lambda x: x[0] ** 2, bounds=[(-1, 2)], budget=30, checkpoint="saved.npz")
    >>> hc.load("saved.npz").result.nfev
    30
    """
    if isinstance(source, bytes):
        name, engine = state.read(io.BytesIO(source), "the optimiser", _methods())
    else:
        name, engine = state.load(source, _methods())
    if bounds is not None:
        if not isinstance(bounds, Mapping):
            raise TypeError(
                f"load takes bounds only as a dict of named variables, got {checks.describe(bounds)}"
            )
        names = read_named_space(bounds, None, needs_start=False)[0]
        if difference := other_variables(engine, names.space, names):
            raise ValueError(f"bounds does not fit the saved run, which has {difference}")
        engine.replace(names)
    return _classes[name]._around(engine)


load.__module__ = "hcadapters"  # pickles name it, and must never name anything private


def _keep_table(engine: Engine) -> None:
    """A host that drives an engine by itself has its own record of evaluations, and goes without."""
    engine.keep(Table(engine.space, engine.context.objectives))


def _methods() -> dict[str, type[Method]]:
    return {name: kind._method for name, kind in _classes.items()}


def optimizer_class(method: Any) -> type[Optimizer]:
    """Return the class of a method, given by name, as that class, or as its callable for scipy."""
    if getattr(method, "__module__", None) == "hcadapters.scipy":
        method = method.__name__
    if isinstance(method, type) and issubclass(method, Optimizer) and method is not Optimizer:
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name such as 'auto', got {checks.describe(method)}")
    name = method.lower().replace("-", "_")
    name = ALIASES.get(name, name)
    if name not in _classes:
        raise ValueError(f"there is no method {method!r}. {checks.suggestion(name, _classes)}")
    return _classes[name]
