"""How least-squares solvers are run and measured. Every call counts, those of finite differences too."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize

from .cases import Case
from .measures import Record, spend
from .meter import Stop
from .problems import curves, nist
from .problems.more_wild import MORE_WILD
from .problems.problem import Array
from .solvers import Solver

# Moré and Wild's test: the share of the way from the start's value to the least that may be left.
SMOOTH_TOLERANCE, NOISY_TOLERANCE = 1e-5, 1e-3
# Each residual is multiplied by 1 plus this times a normal number.
NOISE = 0.01
# The spectra in a timed loop.
LOOP = 20


@dataclass
class ResidualMeter:
    """A problem that counts its calls, and stops the solver at the budget or the target.

    The target is judged without the noise. `solved_at` is the call that reached it.
    """

    residuals: Callable[[Array], Array]
    target: float
    budget: int
    bounds: list[tuple[float, float]] | None = None
    x0: Array | None = None
    noise: np.random.Generator | None = None
    used: int = 0
    solved_at: int | None = None

    @property
    def left(self) -> int:
        return self.budget - self.used

    def __call__(self, x: Array) -> Array:
        if not self.left:
            raise Stop
        self.used += 1
        with np.errstate(all="ignore"):
            residuals = self.residuals(np.asarray(x, float))
            if residuals @ residuals <= self.target:
                self.solved_at = self.used
                raise Stop
        return (
            residuals * (1 + NOISE * self.noise.standard_normal(len(residuals))) if self.noise else residuals
        )

    def start(self, seed: int) -> Array:
        """The problem's own start, or a uniform one."""
        if self.x0 is not None:
            return self.x0.copy()
        return np.random.default_rng(seed).uniform(*np.transpose(self.bounds or []))

    @property
    def sides(self) -> tuple[Any, Any]:
        """The lower bounds, and the upper."""
        return tuple(np.transpose(self.bounds)) if self.bounds else (-np.inf, np.inf)


def _meter(case: Case) -> ResidualMeter:
    if case.family == "nist":
        problem = nist.regression(case.name)
        return ResidualMeter(problem.residuals, problem.target, case.budget, bounds=problem.bounds)
    residuals, x0, least = MORE_WILD[case.name]
    is_noisy = "noisy" in case.changes
    target = least + (NOISY_TOLERANCE if is_noisy else SMOOTH_TOLERANCE) * (
        np.sum(residuals(x0) ** 2) - least
    )
    noise = np.random.default_rng([case.seed, case.budget]) if is_noisy else None
    return ResidualMeter(residuals, target, case.budget, x0=x0, noise=noise)


def calls_to_solve(case: Case, solver: Solver) -> Record:
    """The number of calls that solved the problem, if any did."""
    meter: Any = _meter(case)
    record = spend(solver, meter, case.seed)
    return {
        "evaluations": meter.used,
        **record,
        **({"solved_at": meter.solved_at} if meter.solved_at else {}),
    }


def _fit(solver: Solver, sample: curves.Sample, guess: Array | None) -> tuple[Array | None, float]:
    """The parameters that a solver finds, or None if it says that it has failed, and its processor time."""
    found: list[Array] = []
    _host("ours")  # importing it is no part of a fit's time
    with warnings.catch_warnings(), contextlib.suppress(RuntimeError, ValueError):
        warnings.simplefilter("ignore")
        start = time.process_time()
        solver.run(sample.model, sample.x, sample.y, guess, found)
    return found[0] if found else None, time.process_time() - start


def _is_right(sample: curves.Sample, found: Array | None) -> bool:
    return found is not None and sample.is_right(found)


def _counted_fit(solver: Solver, sample: curves.Sample, guess: Array | None) -> Record:
    calls: list[None] = []

    def counted(*arguments: Any) -> Array:
        calls.append(None)
        return sample.model(*arguments)

    counted.__signature__ = inspect.signature(sample.model)  # type: ignore[attr-defined]
    found, seconds = _fit(solver, sample._replace(model=counted), guess)
    return {"right": _is_right(sample, found), "evaluations": len(calls), "seconds": round(seconds, 4)}


def blind_fit(case: Case, solver: Solver) -> Record:
    """Whether a `curve_fit` without a guess or bounds is right, with its calls and its processor time."""
    return _counted_fit(solver, curves.sample(curves.CURVES[case.name], case.seed), None)


def poorly_guessed_fit(case: Case, solver: Solver) -> Record:
    """The same, from a guess that has only about the right magnitudes."""
    sample = curves.sample(curves.CURVES[case.name], case.seed)
    return _counted_fit(solver, sample, sample.poor_guess(case.seed))


def well_guessed_fits(case: Case, solver: Solver) -> Record:
    """The processor time of a loop over spectra from good guesses, and that of scipy's function in turn.

    It has only the spectra that scipy fits rightly.
    """
    pair, seconds, wrong = [solver, SCIPYS_OWN[solver]], np.zeros(2), 0
    for seed in range(case.seed * LOOP, (case.seed + 1) * LOOP):
        sample = curves.sample(curves.CURVES[case.name], seed)
        guess = sample.good_guess(seed)
        if not _is_right(sample, _fit(pair[1], sample, guess)[0]):
            continue
        # Whichever goes second finds the caches warmer, so they take turns.
        fits = {each: _fit(each, sample, guess) for each in (pair if seed % 2 else pair[::-1])}
        seconds += [fits[each][1] for each in pair]
        wrong += not _is_right(sample, fits[solver][0])
    return {"wrong": wrong, "seconds": round(seconds[0], 6), "scipy_seconds": round(seconds[1], 6)}


def faint_line(case: Case, solver: Solver) -> Record:
    """Whether a fit from the true parameters stays on a faint line."""
    sample = curves.sample(curves.FAINT_LINES[case.name], case.seed)
    found = _fit(solver, sample, sample.truth)[0]
    return {"kept": found is not None and sample.is_on_line(found)}


def _auto(meter: ResidualMeter, seed: int, **options: Any) -> None:
    import hcadapters as hc

    hc.minimize(
        meter, meter.x0, bounds=meter.bounds, residuals=True, budget=meter.budget, seed=seed, **options
    )


def _least_squares(meter: ResidualMeter, seed: int) -> None:
    with contextlib.suppress(ValueError):  # it refuses a start, or a Jacobian, that is not finite
        optimize.least_squares(meter, meter.start(seed), bounds=meter.sides)


def _differential_evolution(meter: ResidualMeter, seed: int) -> None:
    def squares(x: Array) -> float:
        return float(np.nan_to_num(np.sum(meter(x) ** 2), nan=math.inf))

    optimize.differential_evolution(squares, meter.bounds, seed=seed)


def _dfols(meter: ResidualMeter, seed: int) -> None:
    import dfols

    np.random.seed(seed)  # noqa: NPY002
    box = {"bounds": meter.sides, "scaling_within_bounds": True} if meter.bounds else {}
    with contextlib.suppress(ValueError):  # its linear algebra refuses residuals that are not finite
        dfols.solve(meter, meter.start(seed), maxfun=meter.budget + 1, do_logging=False, **box)


@cache
def _host(name: str) -> Any:
    return optimize if name == "scipy" else importlib.import_module("hcadapters.compat")


def _curve_fit(
    host: str, model: Callable[..., Array], x: Array, y: Array, guess: Any, found: list[Array]
) -> None:
    found.append(_host(host).curve_fit(model, x, y, guess)[0])


def _fit_residuals(
    host: str, model: Callable[..., Array], x: Array, y: Array, guess: Array, found: list[Array]
) -> None:
    found.append(_host(host).least_squares(lambda p: model(x, *p) - y, guess).x)


AUTO = Solver("auto (residuals)", _auto, method="auto", restarted=False)
MULTISTART = Solver("least_squares (random starts)", _least_squares, packages=("scipy",))
LEAST_SQUARES = Solver("least_squares", _least_squares, packages=("scipy",), restarted=False)
DE = Solver("DE", _differential_evolution, packages=("scipy",))
DFOLS_MULTISTART = Solver("DFO-LS (random starts)", _dfols, packages=("DFO-LS",))
DFOLS = Solver("DFO-LS", _dfols, packages=("DFO-LS",), restarted=False)
CURVE_FIT = Solver("curve_fit (compat)", partial(_curve_fit, "ours"), method="auto", door="compat")
SCIPY_CURVE_FIT = Solver("curve_fit (scipy)", partial(_curve_fit, "scipy"), packages=("scipy",))
OUR_LEAST_SQUARES = Solver(
    "least_squares (compat)", partial(_fit_residuals, "ours"), method="auto", door="compat"
)
SCIPY_LEAST_SQUARES = Solver("least_squares (scipy)", partial(_fit_residuals, "scipy"), packages=("scipy",))
SCIPYS_OWN = {CURVE_FIT: SCIPY_CURVE_FIT, OUR_LEAST_SQUARES: SCIPY_LEAST_SQUARES}
