"""A user's own objective and bounds, from the words of a command line to a metered run."""

from __future__ import annotations

import ast
import math
import pkgutil
import traceback
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .cases import Case
from .measures import Record, spend
from .meter import Meter, Stop
from .problems.problem import Array, Problem
from .solvers import Solver


def _imported(name: str) -> Any:
    """The object that ``module:name`` stands for."""
    module, colon, _ = name.partition(":")
    if module.endswith(".py") or "/" in module or "\\" in module:
        raise ValueError(f"{name} names a file: give its module, as in model:loss, and run from its folder")
    try:
        return pkgutil.resolve_name(name)
    except (Exception, SystemExit) as error:  # a module may raise anything as it loads
        hint = "" if colon else "; write it as module:name"
        raise ValueError(f"cannot import {name} ({type(error).__name__}: {error}){hint}") from error


def read_objective(name: str) -> Any:
    """The function that ``module:name`` stands for."""
    if not callable(objective := _imported(name)):
        raise ValueError(f"{name} is a {type(objective).__name__}, not a function; write it as module:name")
    return objective


def read_bounds(text: str, dimension: int | None) -> Array:
    """(d, 2) bounds from pairs as Python spells them, or from their name. One pair may serve them all."""
    expected = (
        f"--bounds must be (lower, upper) pairs, such as '[(-5, 5), (0, 1)]', or module:name, not {text}"
    )
    given = _imported(text) if ":" in text and text[0].isalpha() else None
    try:
        given = ast.literal_eval(text.strip()) if given is None else given
        pairs = np.column_stack([given.lb, given.ub]) if isinstance(given, Bounds) else given
        bounds = np.array(pairs, dtype=float, ndmin=2)
    except (ValueError, SyntaxError, TypeError) as error:
        raise ValueError(f"{expected}. To repeat one pair, give --dimension") from error
    if bounds.shape[1:] != (2,):
        raise ValueError(expected)
    if dimension is not None and len(bounds) not in (1, dimension):
        raise ValueError(f"--bounds has {len(bounds)} pairs, but --dimension is {dimension}")
    for index, (lower, upper) in enumerate(bounds):
        if not -math.inf < lower < upper < math.inf:
            raise ValueError(
                f"variable {index} has the bounds ({lower:g}, {upper:g}), but GA, PSO and DE need a finite "
                "lower bound below a finite upper one"
            )
    return np.tile(bounds, (dimension, 1)) if dimension and len(bounds) == 1 else bounds


@dataclass(frozen=True)
class OwnCase(Case):
    """Its `name` is the objective's, so that each process can import that for itself."""

    bounds: tuple[tuple[float, ...], ...] = ()


class _ValueMeter(Meter):
    """Meters an objective whose minimum is unknown, so `progress` holds values in place of errors.

    Attributes
    ----------
    x : ndarray or None
        The best point.
    fault : str
        What the objective did wrong, if anything. It ends the run, since solvers would each hide it their
        own way.
    """

    def __init__(self, case: OwnCase) -> None:
        super().__init__(
            Problem(case.name, self._value, np.array(case.bounds), vectorized=False), case.budget
        )
        self.objective = read_objective(case.name)
        self.x: Array | None = None
        self.fault = ""

    def _value(self, x: Array) -> float:
        if self.problem.is_outside(x):
            return math.inf
        try:
            returned = self.objective(np.array(x, dtype=float))
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f" ({place.filename}, line {place.lineno})" * (place.filename != __file__)
            raise self._stop(f"raised {type(error).__name__}: {error}{where}", x) from error
        try:
            value = float(np.asarray(returned).item())
        except (TypeError, ValueError) as error:
            raise self._stop(f"must return one real number, but returned {returned!r:.80}", x) from error
        if value == -math.inf:
            raise self._stop("returned -inf, so it has no minimum", x)
        return math.inf if math.isnan(value) else value

    def _stop(self, fault: str, x: Array) -> Stop:
        self.fault = f"{self.problem.name} {fault}, at x = {np.array2string(x, separator=', ', threshold=20)}"
        self.budget = self.used
        return Stop()

    def _improve(self, number: int, x: Array, value: float) -> None:
        self._best, self.x = value, x.copy()
        self.progress.append((number, value))


def values(case: Case, solver: Solver) -> Record:
    """Each (evaluation, value) that was a new lowest, and the best point."""
    assert isinstance(case, OwnCase)
    meter = _ValueMeter(case)
    record = spend(solver, meter, case.seed)
    if meter.fault:
        raise ValueError(meter.fault)
    return {"progress": meter.progress, "x": meter.x, "evaluations": meter.used, **record}
