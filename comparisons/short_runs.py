"""A few short seeded runs of each kind, and digests of their points and answers.

Equal digests say that a change to the library has left a kind of run alone, as far as these runs reach.
Differences in the last bit grow within a run, so no rounding would make two machines agree: a digest
compares only with one from the same processor and the same numpy and scipy.

Any edit of a run here changes its kind's digest, and so makes that kind's stored results stale.
"""

from __future__ import annotations

import hashlib
import math
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from .peers import quiet_study
from .problems.problem import Array

TIMES = np.linspace(0, 5, 40)
# The parameters of a damped wave, and a ripple that no parameters can fit.
WAVE_PARAMETERS = (2.0, 1.3, 4.0)
RIPPLE = 0.01 * np.sin(99 * TIMES)


def _separable(x: Array) -> float:
    return float(np.sum((x - 0.7) ** 2 / 10 + 1 - np.cos(3 * (x - 0.7))))


def _rugged(x: Array) -> float:
    return _separable(x + 0.3 * np.roll(x, 1))


def _valley(x: Array) -> float:
    return float(optimize.rosen(x))


def _kinked(x: Array) -> float:
    return float(np.max(abs(np.cumsum(x - 0.7)) * np.arange(1, len(x) + 1) ** 2))


def _noisy(deviation: float, relative: bool = False) -> Callable[[Array], float]:
    rng = np.random.default_rng(0)
    return lambda x: _rugged(x) + deviation * (_rugged(x) if relative else 1) * rng.standard_normal()


def _inexact(x: Array) -> float:
    """Noise that repeats exactly, as a numerical solver's does."""
    return float(np.sum(np.cumsum(x - 0.7) ** 2)) + 1e-5 * zlib.crc32(x.tobytes()) / 2**32


def _objectives(x: Array, count: int = 2) -> list[float]:
    return [_rugged(x), *(float(np.sum((x + shift) ** 2)) for shift in range(1, count))]


def _wave(times: Array, height: float, decay: float, frequency: float) -> Array:
    return height * np.exp(-times / decay) * np.cos(frequency * times)


def _misfit(parameters: Array) -> Array:
    return _wave(TIMES, *parameters) - _wave(TIMES, *WAVE_PARAMETERS) + RIPPLE


def _box(dimension: int) -> list[tuple[float, float]]:
    return [(-5, 5)] * dimension


class Trace:
    """Runs a method with its options, and digests the points that it evaluates and its answers."""

    def __init__(self, method: str, options: dict[str, Any]) -> None:
        self.method, self.options, self.hash = method, options, hashlib.sha256()

    def note(self, numbers: Any) -> None:
        self.hash.update(np.asarray(numbers, float).tobytes())

    def watched(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def noting(x: Array) -> Any:
            self.note(x)
            return function(np.asarray(x, float))

        return noting

    def minimize(
        self, function: Callable[[Array], Any], bounds: Any, budget: int | None, **more: Any
    ) -> None:
        import hcadapters as hc

        settings = {"method": self.method, "seed": 0, **self.options, **more}
        result = hc.minimize(self.watched(function), bounds=bounds, budget=budget, **settings)
        for field in ("x", "fun", "fun_error"):
            self.note(result.get(field, ()))

    def study(
        self,
        objective: Callable[[Any], Any],
        trials: int,
        workers: int = 1,
        sources: Any = None,
        default: Any = None,
        **more: Any,
    ) -> Any:
        import optuna

        from hcadapters.optuna import HCSampler

        sampler = HCSampler(self.method, seed=0, source_trials=sources, **self.options)
        study = quiet_study(sampler, **more)
        if default:
            study.enqueue_trial(default)
        running: list[optuna.Trial] = []
        for _ in range(trials):
            running += [study.ask() for _ in range(workers - len(running))]
            trial = running.pop(0)
            try:
                study.tell(trial, objective(trial))
            except optuna.TrialPruned:
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
            self.note(list(trial.params.values()))
        return study.trials

    def nevergrad(self, function: Callable[[Array], Any], space: Any, budget: int, workers: int = 1) -> None:
        from hcadapters.nevergrad import ConfiguredHC

        space.random_state = np.random.RandomState(0)
        optimizer = ConfiguredHC(self.method, **self.options)(space, budget, workers)
        for _ in range(budget // workers):
            for candidate in [optimizer.ask() for _ in range(workers)]:
                optimizer.tell(candidate, self.watched(function)(candidate.value))
        for candidate in optimizer.pareto_front():
            self.note(candidate.value)


def _plain(trace: Trace) -> None:
    trace.minimize(_rugged, _box(5), 3000)
    trace.minimize(_separable, _box(10), 2000)
    trace.minimize(_valley, _box(20), 3000)
    trace.minimize(_kinked, _box(3), 1000)
    trace.minimize(_rugged, _box(2), None, maxfev=5000)  # to the method's own end


def _few_evaluations(trace: Trace) -> None:
    for function, dimension, budget in ((_rugged, 4, 40), (_valley, 5, 100), (_rugged, 5, 500)):
        trace.minimize(function, _box(dimension), budget)
    trace.minimize(_separable, _box(20), 400)


def _many_variables(trace: Trace) -> None:
    trace.minimize(_rugged, _box(70), 6000)
    trace.minimize(_valley, _box(160), 8000)
    trace.minimize(_separable, _box(1000), 6000)
    trace.minimize(lambda x: sum(map(_rugged, x.reshape(5, -1).T)), _box(60), 3000)


def _wide_ranges(trace: Trace) -> None:
    trace.minimize(lambda x: _rugged(np.log10(x)), [(1e-5, 1e5)] * 3, 1500)


def _flawed(trace: Trace) -> None:
    trace.minimize(lambda x: round(_rugged(x), 2), _box(5), 1000)
    trace.minimize(lambda x: math.nan if math.sin(1e4 * x.sum()) > 0.95 else _rugged(x), _box(5), 1000)


def _constrained(trace: Trace) -> None:
    ball = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    sphere = optimize.NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [4, 0.5], [4, np.inf])
    trace.minimize(_rugged, _box(3), 600, constraints=ball)
    trace.minimize(_valley, _box(5), 800, constraints=sphere)
    trace.minimize(_rugged, _box(4), 500, constraints=sphere, integrality=[True, False, False, False])


def _printed(trace: Trace) -> None:
    def outputs(x: Array) -> tuple[float, float, float]:
        return float(f"{_valley(x):g}"), float(f"{x[0] * x[1]:g}") - 0.5, float(f"{x @ x - 4:g}")

    trace.minimize(outputs, _box(4), 120, constraints=True)
    trace.minimize(outputs, _box(4), 1000, constraints=True, integrality=[False, False, True, True])


def _discrete(trace: Trace) -> None:
    trace.minimize(_rugged, _box(4), 800, integrality=[True, True, False, False])
    for function in (_valley, _separable):  # long enough for descents in the real variables to converge
        trace.minimize(function, _box(10), 2000, integrality=[True, False] * 5)
    trace.minimize(_rugged, _box(6), 50, integrality=True)
    trace.minimize(lambda x: float(abs(np.diff(x)).sum() + x[0]), [(0, 1)] * 40, 1000, integrality=True)


def _fit(trace: Trace) -> None:
    rng = np.random.default_rng(0)
    trace.minimize(_misfit, [(0.1, 9)] * 3, 1500, residuals=True)
    trace.minimize(_misfit, None, 120, x0=np.ones(3), residuals=True)
    trace.minimize(
        lambda x: _misfit(x) * rng.normal(1, 0.01, len(TIMES)), None, 120, x0=[1, 1, 3], residuals=True
    )


def _noise(trace: Trace) -> None:
    trace.minimize(_noisy(0.3), _box(3), 1500)
    trace.minimize(_noisy(0.01, relative=True), _box(5), 1500)
    trace.minimize(_noisy(1e-8), _box(3), 1000)
    trace.minimize(_inexact, _box(3), 1500)


def _minima(trace: Trace) -> None:
    trace.minimize(_rugged, _box(2), 4000, minima=20)


def _front(trace: Trace) -> None:
    above = optimize.NonlinearConstraint(lambda x: x[0] * x[1], 0.2, np.inf)
    trace.minimize(_objectives, _box(4), 1500, objectives=2)
    trace.minimize(_objectives, _box(20), 600, objectives=2)
    trace.minimize(partial(_objectives, count=3), _box(3), 500, objectives=3, constraints=above)


def _workers(trace: Trace) -> None:
    from hcadapters.optimizer import optimizer_class

    rng, objective = np.random.default_rng(0), trace.watched(_rugged)
    for workers, budget, is_told in ((8, 200, True), (8, 200, False), (32, 1500, True)):
        kind = optimizer_class(trace.method)
        optimizer = kind(_box(5), budget=budget if is_told else None, seed=0, **trace.options)
        running = list(optimizer.ask(workers))
        for _ in range(budget):
            x = running.pop(rng.integers(len(running)))
            optimizer.tell(x, objective(x))
            running.extend(optimizer.ask(1))


def _floats(trial: Any, count: int) -> Array:
    return np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(count)])


def _training(trial: Any) -> float:
    """A loss with parameters of every sort, one of them on a branch, and a learning curve to prune."""
    import optuna

    branch = trial.suggest_categorical("branch", [0, 1, 2])
    rate, depth = trial.suggest_float("rate", 1e-5, 1, log=True), trial.suggest_int("depth", 1, 8)
    extra = trial.suggest_float("extra", -2, 2) if branch else 0.0
    loss = _rugged(np.array([math.log10(rate) + 3, depth / 3, extra])) + branch / 10
    trial.report(loss + 1, 1)
    if trial.should_prune():
        raise optuna.TrialPruned
    return loss


def _tuning(trace: Trace) -> None:
    trace.study(_training, 60)
    trace.study(lambda trial: _rugged(np.array([trial.suggest_int(name, -4, 4) for name in "abcd"])), 50)
    trace.study(lambda trial: _rugged(_floats(trial, 5)), 50, workers=8)


def _informed(trace: Trace) -> None:
    earlier = trace.study(lambda trial: _rugged(_floats(trial, 4) + 0.1), 25)
    trace.study(lambda trial: _rugged(_floats(trial, 4)), 20, sources=earlier)
    trace.study(lambda trial: _rugged(_floats(trial, 4)), 20, default=earlier[-1].params)


def _long_study(trace: Trace) -> None:
    trace.study(lambda trial: _rugged(_floats(trial, 2)), 400)


def _optuna_front(trace: Trace) -> None:
    trace.study(lambda trial: _objectives(_floats(trial, 5)), 60, directions=["minimize"] * 2)


def _nevergrad(trace: Trace) -> None:
    from nevergrad import p

    trace.nevergrad(_rugged, p.Array(shape=(3,)), 400)
    trace.nevergrad(_valley, p.Array(shape=(10,), lower=-5, upper=5), 400, workers=20)
    trace.nevergrad(_rugged, p.TransitionChoice(3, repetitions=10), 100)


def _nevergrad_noisy(trace: Trace) -> None:
    from nevergrad import p

    space = p.Array(shape=(3,))
    space.function.deterministic = False
    trace.nevergrad(_noisy(0.3), space, 400)


def _nevergrad_front(trace: Trace) -> None:
    from nevergrad import p

    trace.nevergrad(_objectives, p.Array(shape=(3,)), 200)


def _scipy(trace: Trace) -> None:
    import hcadapters.scipy

    method, options = getattr(hcadapters.scipy, trace.method), {"seed": 0, "maxfev": 900, **trace.options}
    trace.note(optimize.minimize(trace.watched(_rugged), np.zeros(3), method=method, options=options).x)


def _drop_in(name: str, second: Any, trace: Trace, **keywords: Any) -> None:
    from hcadapters import compat

    objective = trace.watched(_misfit if name == "least_squares" else _rugged)
    trace.note(getattr(compat, name)(objective, second, **keywords).x)


def _curve_fit(trace: Trace) -> None:
    from hcadapters.compat import curve_fit

    def wave(times: Array, height: float, decay: float, frequency: float) -> Array:
        trace.note([height, decay, frequency])
        return _wave(times, height, decay, frequency)

    for guess in (None, [2, 1, 3.9]):
        trace.note(curve_fit(wave, TIMES, _wave(TIMES, *WAVE_PARAMETERS) + RIPPLE, guess)[0])


FOR_EVERY_METHOD: dict[str, Callable[[Trace], None]] = {
    "plain": _plain,
    "few evaluations": _few_evaluations,
    "many variables": _many_variables,
    "wide ranges": _wide_ranges,
    "flawed": _flawed,
    "constrained": _constrained,
    "discrete": _discrete,
    "fit": _fit,
    "noisy": _noise,
    "workers": _workers,
    "tuning": _tuning,
    "long study": _long_study,
    "nevergrad": _nevergrad,
    "nevergrad noisy": _nevergrad_noisy,
    "scipy": _scipy,
}
FOR_AUTO: dict[str, Callable[[Trace], None]] = {
    **FOR_EVERY_METHOD,
    "minima": _minima,
    "printed": _printed,
    "informed tuning": _informed,
    "front": _front,
    "optuna front": _optuna_front,
    "nevergrad front": _nevergrad_front,
    "differential_evolution": partial(_drop_in, "differential_evolution", _box(3), seed=0),
    "dual_annealing": partial(_drop_in, "dual_annealing", _box(2), seed=0, maxfun=1000),
    "direct": partial(_drop_in, "direct", _box(2), maxfun=500),
    "shgo": partial(_drop_in, "shgo", _box(2), n=16),
    "basinhopping": partial(_drop_in, "basinhopping", [0.0, 0.0], niter=5, seed=0),
    "least_squares": partial(_drop_in, "least_squares", [1.0, 1.0, 1.0]),
    "curve_fit": _curve_fit,
}
_digests: dict[str, str] = {}


def kinds(method: str) -> dict[str, Callable[[Trace], None]]:
    """The kinds of run that a method can make."""
    return FOR_AUTO if method == "auto" else FOR_EVERY_METHOD


def digest(method: str, kind: str, options: dict[str, Any]) -> str:
    """The digest of a kind's short runs. They are made once a process."""
    from threadpoolctl import threadpool_limits

    key = repr((method, kind, options))
    if key not in _digests:
        trace = Trace(method, options)
        with threadpool_limits(1), warnings.catch_warnings():  # threads would change the order of sums
            warnings.simplefilter("ignore")
            kinds(method)[kind](trace)
        _digests[key] = trace.hash.hexdigest()[:12]
    return _digests[key]
