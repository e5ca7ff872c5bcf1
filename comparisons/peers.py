"""One run of each peer, through its own library and at its defaults unless a comment says otherwise.

Each takes the meter and a seed. Peers that need a starting point get a random one: the middle of the box
is the optimum of most textbook functions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from .meter import Meter, Stop
from .problems.problem import Array

if TYPE_CHECKING:
    from optuna import Study, Trial

# pycma's advice is about a quarter of the range; its bbob runs use a fifth.
CMA_FIRST_STEP = 0.2
CMA_RESTARTS = 9


def _random_point(meter: Meter, rng: np.random.Generator) -> Array:
    lower, upper = meter.problem.lower, meter.problem.upper
    return lower + (upper - lower) * rng.random(len(lower))


def _from_unit_cube(meter: Meter, unit: Array) -> Array:
    lower, upper = meter.problem.lower, meter.problem.upper
    return np.minimum(lower + (upper - lower) * unit, upper)


def _bounds(meter: Meter) -> optimize.Bounds:
    return optimize.Bounds(meter.problem.lower.copy(), meter.problem.upper.copy())


def constraint(meter: Meter, slack: float) -> optimize.NonlinearConstraint:
    """The problem's constraints in scipy's form, each loosened by `slack`."""
    problem = meter.problem
    assert problem.constraints is not None
    lower = np.full(len(problem.constraints(problem.lower)), -np.inf)
    lower[len(lower) - problem.equalities :] = -slack
    return optimize.NonlinearConstraint(meter.constraints, lower, np.full(len(lower), slack))


def random_search(meter: Meter, seed: int) -> None:
    """Uniform points."""
    rng = np.random.default_rng(seed)
    while True:
        meter(_random_point(meter, rng))


def scipy_de(meter: Meter, seed: int, members: int = 0, vectorized: bool = False, **options: Any) -> None:
    """scipy's differential evolution, polish included. `members` fixes the size of the population."""
    if members:
        rng = np.random.default_rng(seed)
        options["init"] = np.array([_random_point(meter, rng) for _ in range(members)])
    if vectorized:
        options.update(vectorized=True, updating="deferred")
    if meter.problem.constraints is not None:
        options["constraints"] = constraint(meter, meter.problem.tolerance)
    if meter.problem.integrality is not None:
        options["integrality"] = meter.problem.integrality
    optimize.differential_evolution(
        meter.batch if vectorized else meter, _bounds(meter), seed=seed, **options
    )


def dual_annealing(meter: Meter, seed: int) -> None:
    """scipy's dual annealing."""
    optimize.dual_annealing(meter, meter.problem.bounds, seed=seed)


def lbfgsb(meter: Meter, seed: int, **options: Any) -> None:
    """scipy's L-BFGS-B on finite differences, its ceilings lifted so that they do not cut a descent short."""
    start = _random_point(meter, np.random.default_rng(seed))
    ceilings = {"maxfun": meter.budget, "maxiter": meter.budget}
    optimize.minimize(meter, start, method="L-BFGS-B", bounds=_bounds(meter), options=ceilings | options)


def local_constrained(meter: Meter, seed: int, method: str, **options: Any) -> None:
    """One of scipy's local methods that take constraints, on the box scaled to the unit cube.

    They know no integers. So those are relaxed first, then rounded up or down at random, the nearer way
    being likelier, and held while the other variables are solved for again.
    """
    problem, rng = meter.problem, np.random.default_rng(seed)
    start = _random_point(meter, rng)
    x = _descend(meter, start, np.ones(problem.dimension, dtype=bool), method, options)
    if (whole := problem.integrality) is not None:
        x[whole] = np.floor(x[whole] + rng.random(whole.sum()))
        meter(x)
        if not whole.all():
            _descend(meter, x, ~whole, method, options)


def _descend(meter: Meter, start: Array, free: Any, method: str, options: dict[str, Any]) -> Array:
    """Minimise over the variables that the mask `free` marks, and give the point reached."""
    problem = meter.problem
    lower, upper = problem.lower[free], problem.upper[free]

    def point(unit: Array) -> Array:
        x = start.copy()
        x[free] = np.clip(lower + (upper - lower) * np.nan_to_num(unit), lower, upper)
        return x

    constraints = []
    if problem.constraints is not None:
        # They end on a limit or just past it, so they get half of the slack that the meter allows.
        limits = constraint(meter, problem.tolerance / 2)
        equal = np.isfinite(limits.lb)
        limits.lb[equal] = limits.ub[equal] = 0.0
        constraints = [
            optimize.NonlinearConstraint(lambda unit: meter.constraints(point(unit)), limits.lb, limits.ub)
        ]
    # Steps in the unit cube suit an objective of about unit size.
    size = np.nan_to_num(abs(meter(start))) or 1.0
    result = optimize.minimize(
        lambda unit: meter(point(unit)) / size,
        (start[free] - lower) / (upper - lower),
        method=method,
        bounds=[(0, 1)] * len(lower),
        constraints=constraints,
        options=options,
    )
    return point(result.x)


def _pycma(minimize: Callable[..., Any], meter: Meter, seed: int, **settings: Any) -> None:
    """Run one of pycma's functions on the box scaled to the unit cube."""
    rng = np.random.default_rng(seed)
    minimize(
        lambda unit: meter(_from_unit_cube(meter, unit)),
        lambda: rng.random(meter.problem.dimension),
        CMA_FIRST_STEP,
        {"bounds": [0, 1], "seed": seed + 1, "verbose": -9},  # pycma takes a seed of 0 from the clock
        restarts=CMA_RESTARTS,
        **settings,
    )


def bipop(meter: Meter, seed: int) -> None:
    """pycma's BIPOP-CMA-ES."""
    import cma

    _pycma(cma.fmin2, meter, seed, bipop=True)


def lq_cma(meter: Meter, seed: int) -> None:
    """pycma's lq-CMA-ES, which ranks most of a generation by a linear or quadratic model."""
    import cma

    _pycma(cma.fmin_lq_surr2, meter, seed)


def lm_cma(meter: Meter, seed: int) -> None:
    """pypop7's LM-CMA, in the unit cube. It knows no bounds, so its points are mirrored at them."""
    from pypop7.optimizers.es.lmcma import LMCMA

    dimension = meter.problem.dimension
    problem = {
        "fitness_function": lambda unit: meter(_from_unit_cube(meter, 1 - abs(unit % 2 - 1))),
        "ndim_problem": dimension,
        "lower_boundary": np.zeros(dimension),
        "upper_boundary": np.ones(dimension),
    }
    options = {
        "max_function_evaluations": meter.left,
        "seed_rng": seed,
        "sigma": CMA_FIRST_STEP,
        "verbose": 0,
    }
    LMCMA(problem, options).optimize()


def minion(meter: Meter, seed: int, algorithm: str) -> None:
    """One of minionpy's algorithms, in C++, told the budget."""
    import minionpy

    def values(rows: list[list[float]]) -> list[float]:
        return meter.batch(np.array(rows).T).tolist()

    bounds = [(low, high) for low, high in meter.problem.bounds.tolist()]
    try:
        getattr(minionpy, algorithm)(values, bounds, maxevals=meter.left, seed=seed).optimize()
    except RuntimeError as error:  # it turns every exception of the objective into one of these
        if str(error).startswith(Stop.__name__):
            raise Stop from None
        raise


def _fcmaes(minimize: Callable[..., Any], meter: Meter, seed: int) -> None:
    result = minimize(
        meter, bounds=_bounds(meter), max_evaluations=meter.left, rg=np.random.default_rng(seed)
    )
    if result.status == -1:
        raise RuntimeError("fcmaes caught an exception and gave up")


def biteopt(meter: Meter, seed: int) -> None:
    """fcmaes's BiteOpt, in C++."""
    from fcmaes import bitecpp

    _fcmaes(bitecpp.minimize, meter, seed)


def fcmaes_de(meter: Meter, seed: int) -> None:
    """fcmaes's differential evolution, in C++."""
    from fcmaes import decpp

    _fcmaes(decpp.minimize, meter, seed)


def pymoo_ga(meter: Meter, seed: int) -> None:
    """pymoo's genetic algorithm."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Metered(Problem):
        def _evaluate(self, x: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = meter.batch(x.T)

    problem = Metered(n_var=meter.problem.dimension, xl=meter.problem.lower, xu=meter.problem.upper)
    minimize(problem, GA(), ("n_eval", meter.left), seed=seed)


def nevergrad(meter: Meter, seed: int, optimizer: str) -> None:
    """One of nevergrad's optimizers, told the budget."""
    import nevergrad as ng

    start = _random_point(meter, np.random.default_rng(seed))
    space = ng.p.Array(init=start, lower=meter.problem.lower, upper=meter.problem.upper)
    space.random_state = np.random.RandomState(seed)
    np.random.seed(seed)  # noqa: NPY002 - some of NGOpt's parts draw from the global state
    search = ng.optimizers.registry[optimizer](space, budget=meter.left)
    for _ in range(meter.left):
        candidate = search.ask()
        search.tell(candidate, meter(candidate.value))


def quiet_study(sampler: Any, **settings: Any) -> Study:
    """An optuna study that logs no trials."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    return optuna.create_study(sampler=sampler, **settings)


def suggest_point(trial: Trial, bounds: Array, categorical: NDArray[np.bool_] | None = None) -> Array:
    """A trial's point in a box. With `categorical` the box is a table, whose ordered values are integers."""

    def suggest(i: int, low: float, high: float) -> float:
        if categorical is None:
            return trial.suggest_float(f"x{i}", low, high)
        if categorical[i]:
            return trial.suggest_categorical(f"x{i}", range(int(high) + 1))
        return trial.suggest_int(f"x{i}", 0, int(high))

    return np.array([suggest(i, *sides) for i, sides in enumerate(bounds.tolist())], dtype=float)


def study(meter: Meter, sampler: Any) -> None:
    """Run an optuna study."""
    box = meter.problem.bounds, meter.problem.categorical
    quiet_study(sampler).optimize(lambda trial: meter(suggest_point(trial, *box)), n_trials=meter.left)


def optuna_sampler(meter: Meter, seed: int, sampler: str) -> None:
    """One of optuna's own samplers."""
    import optuna

    study(meter, getattr(optuna.samplers, sampler)(seed=seed))
