"""Everything that competes: the peers, and our methods through each of their public doors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Any

from . import peers, short_runs, source
from .meter import Meter

version = cache(metadata.version)
# A short run goes without these options: it would end within a large population's first generation.
SIZE_OPTIONS = ("population", "maxiter")


@dataclass(frozen=True)
class Solver:
    """A named way to minimise.

    Attributes
    ----------
    name : str
        The name in tables, in stored results and for ``--only``.
    run : callable
        Makes one run, as ``run(meter, seed, **options)``.
    options : dict
        The settings that differ from the defaults.
    packages : tuple of str
        The distributions that it runs on.
    method : str or None
        Which of our methods it is; None for a peer.
    door : str
        For ours, the name in hcadapters through which the method is called.
    restarted : bool
        Whether a run that ends early is followed by another.
    """

    name: str
    run: Callable[..., None]
    options: dict[str, Any] = field(default_factory=dict, compare=False)
    packages: tuple[str, ...] = ()
    method: str | None = None
    door: str = "minimize"
    restarted: bool = True

    def given(self, **options: Any) -> Solver:
        """The same solver with further options."""
        return replace(self, options={**self.options, **options})

    def stamp(self) -> str:
        """Its packages and options. All its stored results are made anew once this changes."""
        parts = [f"{package} {version(package)}" for package in self.packages]
        return ", ".join([*parts, *(f"{name}={value!r}" for name, value in self.options.items())])

    def code(self) -> str:
        """For ours, a digest of the code that it runs on."""
        return source.installed_digest(self.method, self.door, METHODS) if self.method else ""

    def points(self, kind: str) -> str:
        """For ours, the digest of a kind of short run, made with those of its options that are a method's."""
        from hcadapters.core.options import COMMON
        from hcadapters.optimizer import optimizer_class

        assert self.method
        known = {*COMMON, *optimizer_class(self.method)._method.OPTIONS}.difference(SIZE_OPTIONS)
        options = {name: value for name, value in self.options.items() if name in known}
        return short_runs.digest(self.method, kind, options)


def _minimize(meter: Meter, seed: int, vectorized: bool = True, **options: Any) -> None:
    import hcadapters as hc

    problem = meter.problem
    if problem.constraints is not None:
        options.update(constraints=peers.constraint(meter, 0.0), constraint_tol=problem.tolerance)
    if problem.integrality is not None:
        options.update(integrality=problem.integrality)
    vectorized = vectorized and problem.vectorized
    objective = meter.batch if vectorized else meter
    hc.minimize(
        objective, bounds=problem.bounds, budget=meter.budget, seed=seed, vectorized=vectorized, **options
    )


def _sample(meter: Meter, seed: int, **options: Any) -> None:
    from hcadapters.optuna import HCSampler

    peers.study(meter, HCSampler(seed=seed, **options))


def _drop_in(meter: Meter, seed: int) -> None:
    from hcadapters.compat import differential_evolution

    differential_evolution(meter, meter.problem.bounds, seed=seed)


def ours(method: str, label: str = "", **options: Any) -> Solver:
    """One of our methods through `hc.minimize`. It is never restarted: spending the budget is its own job."""
    name = f"{method} ({label})" if label else method
    return Solver(name, _minimize, {"method": method, **options}, method=method, restarted=False)


def sampler(method: str, label: str = "sampler", **options: Any) -> Solver:
    """One of our methods as an optuna sampler. Like optuna's own, it is not told the budget."""
    options = {"method": method, **options}
    return Solver(f"{method} ({label})", _sample, options, ("optuna",), method, "optuna", restarted=False)


def in_nevergrad(name: str) -> Solver:
    """One of our methods, or of nevergrad's optimizers, under the name that nevergrad has registered."""
    method = name if name in METHODS else None
    name = f"HC{name.title().replace('_', '')}" if method else name
    return Solver(name, peers.nevergrad, {"optimizer": name}, ("nevergrad",), method, "nevergrad")


PAPER_METHODS = ("hypercube", "hypercube_plus", "filled_function", "plane_search")
METHODS = ("auto", *PAPER_METHODS)
AUTO = ours("auto")
OURS = tuple(ours(method) for method in METHODS)
PRESETS = {method: ours(method, "paper", preset="paper") for method in PAPER_METHODS}
DROP_IN = Solver("auto (compat)", _drop_in, method="auto", door="compat", restarted=False)

GA = Solver("GA", peers.pymoo_ga, packages=("pymoo",))
PSO = Solver("PSO", peers.minion, {"algorithm": "PSO"}, ("minionpy",))
ADAPTIVE_DES = tuple(
    Solver(name, peers.minion, {"algorithm": algorithm}, ("minionpy",))
    for name, algorithm in {"L-SRTDE": "LSRTDE", "RDEx": "RDEX", "ARRDE": "ARRDE"}.items()
)
NGOPT = in_nevergrad("NGOpt")
DE = Solver("DE", peers.scipy_de, packages=("scipy",))
DE_SMALL = Solver("DE (popsize 2)", peers.scipy_de, {"popsize": 2}, ("scipy",))
DE_100 = Solver("DE (100 members)", peers.scipy_de, {"members": 100, "vectorized": True}, ("scipy",))
DE_ONCE = Solver("DE (one run)", peers.scipy_de, packages=("scipy",), restarted=False)
FCMAES_DE = Solver("DE (fcmaes)", peers.fcmaes_de, packages=("fcmaes",))
ANNEALING = Solver("dual_annealing", peers.dual_annealing, packages=("scipy",))
LBFGSB = Solver("L-BFGS-B", peers.lbfgsb, packages=("scipy",))
# At their default tolerances both stop short of the last targets.
SLSQP = Solver("SLSQP", peers.local_constrained, {"method": "SLSQP", "ftol": 1e-14}, ("scipy",))
# On six printed digits, its differences need a step near the root of their precision.
COARSE_SLSQP = Solver(
    "SLSQP (eps=1e-3)", peers.local_constrained, {"method": "SLSQP", "ftol": 1e-8, "eps": 1e-3}, ("scipy",)
)
COBYQA = Solver("COBYQA", peers.local_constrained, {"method": "COBYQA", "final_tr_radius": 1e-9}, ("scipy",))
BIPOP = Solver("BIPOP-CMA", peers.bipop, packages=("cma",))
LQ_CMA = Solver("lq-CMA-ES", peers.lq_cma, packages=("cma",))
LM_CMA = Solver("LM-CMA", peers.lm_cma, packages=("pypop7",))
BITEOPT = Solver("BiteOpt", peers.biteopt, packages=("fcmaes",))
RANDOM = Solver("random", peers.random_search)
PEERS = (DE, DE_SMALL, ANNEALING, LBFGSB, BIPOP, BITEOPT, GA, PSO, NGOPT, RANDOM)

TPE = Solver("TPESampler", peers.optuna_sampler, {"sampler": "TPESampler"}, ("optuna",))
SAMPLERS = (
    TPE,
    Solver("CmaEsSampler", peers.optuna_sampler, {"sampler": "CmaEsSampler"}, ("optuna", "cmaes")),
    Solver("RandomSampler", peers.optuna_sampler, {"sampler": "RandomSampler"}, ("optuna",)),
)


def peers_but(*left_out: Solver) -> tuple[Solver, ...]:
    """All of `PEERS` except these."""
    return tuple(peer for peer in PEERS if peer not in left_out)
