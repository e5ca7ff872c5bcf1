"""Auto with one arm left out at a time. It decides which arms stay, so it runs on seeds of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcadapters.searches.fronts.variation import MOVES

from .. import fitting, front_solvers, studies
from ..cases import SOLVED, Case
from ..measures import quality
from ..plan import Block, Measure, Size
from ..problems.bits import PROBLEMS
from ..problems.constrained import CONSTRAINED
from ..problems.designs import DESIGNS
from ..problems.fronts import CLASSIC
from ..problems.grouped import GROUPED
from ..problems.problem import Array
from ..problems.studies import KINDS
from ..report.runs import Results, Runs
from ..report.statistics import sign_test
from ..report.suite import Suite
from ..report.tables import MISSING, Table, captions
from ..solvers import AUTO, Solver, sampler
from . import calibration, constrained, fits, fronts, niching, noise, parallel
from .bbob import bbob_cases
from .bits import BITS, BUDGET, BitCase, best_value
from .cec import cec_cases
from .real import real_cases
from .trajectories import trajectory_cases
from .tuning import LONG_KINDS, SEEDS_OF_WIDE, tuning_cases

FULL = Size.FULL
# Its seeds and instances start here, clear of those that the other suites report on.
FIRST_SEED = 100
# The arms of every search of real variables. The others act only on some problems.
GENERAL = ("survey", "descent", "lines", "cma", "planes", "restart")
FRONT = ("survey", "model", "descent", "restart", "lines", "cma", "moves")
# The moves of a front stand in for each other, so they are left out together.
SETS = {"moves": tuple(MOVES)}
# bbob's functions with many minima.
RUGGED = [f"f{n}" for n in range(15, 25)]
# The niching functions that are composed of rugged ones.
RIPPLED = ("F11", "F12", "F13", "F14", "F16")
SIGNIFICANT = 0.05
# The other suites' budgets are divided by this in the quick size.
QUICKER = 5


def _ordered(runs: Runs, solver: Solver, errors: Array, solved: NDArray[np.bool_] | None = None) -> Array:
    """The errors to three digits. Solved runs lie below all others, in the order of their evaluations."""
    solved = abs(errors) <= SOLVED if solved is None else solved
    rounded = [float(f"{error:.3g}") for error in np.nan_to_num(errors, nan=np.inf)]
    return np.where(solved, -1 / np.maximum(runs.values(solver, "evaluations"), 1), rounded)


def _error(runs: Runs, solver: Solver, field: str = "error") -> Array:
    return _ordered(runs, solver, runs.values(solver, field))


def _last_trials_error(runs: Runs, solver: Solver) -> Array:
    return _error(runs, solver, f"error at {runs.block.cases[0].budget}")


def _models_gap(runs: Runs, solver: Solver) -> Array:
    return _ordered(runs, solver, runs.values(solver, "gap"), runs.values(solver, "solved") == 1)


def _volume_left(runs: Runs, solver: Solver) -> Array:
    return _ordered(runs, solver, 1 - runs.values(solver, "hypervolume"))


def _calls(runs: Runs, solver: Solver) -> Array:
    return np.nan_to_num(runs.values(solver, "solved_at"), nan=np.inf)


def _optima_missed(runs: Runs, solver: Solver) -> Array:
    return 1 - runs.values(solver, "peak_ratio")


class Cut(NamedTuple):
    """Cases of another suite, with its solver and measure, and the arms that are left out on them in turn.

    `outcome` gives a figure for each of a solver's runs, and lower is better.
    """

    name: str
    title: str
    cases: Sequence[Case]
    arms: Sequence[str]
    solver: Solver = AUTO
    measure: Measure = quality
    outcome: Callable[[Runs, Solver], Array] = _error


def _without(solver: Solver, arm: str) -> Solver:
    return replace(solver.given(_without=SETS.get(arm, (arm,))), name=f"{solver.name} without {arm}")


def _rugged(dimension: int, per_variable: int, instances: int) -> list[Case]:
    return [case for case in bbob_cases(FULL, dimension, per_variable, instances) if case.name in RUGGED]


def _of(blocks: Sequence[Block], name: str, seeds: int, budget: int = 0) -> list[Case]:
    """The problems of another suite's block, with this many seeds, and with their own budget or another."""
    cases = next(block.cases for block in blocks if block.name == name)
    problems = {case.label: case for case in cases}.values()
    return [replace(case, seed=s, budget=budget or case.budget) for case in problems for s in range(seeds)]


def _plain_cuts() -> list[Cut]:
    clusters = [case for case in real_cases(FULL, 10, 10_000) if case.name.startswith("lennard_jones")]
    bits = [BitCase("pbo", f"f{problem}", BITS, seed, BUDGET) for problem in PROBLEMS for seed in range(4)]
    # As printed, the box's middle is the start of Rosenbrock's long chain.
    chains = [Case("textbook", "rosenbrock", 200, seed, 150_000) for seed in range(16)]
    grouped = [Case("grouped", name, 200, seed, 24_000) for name in GROUPED for seed in range(4)]
    decades = [replace(case, changes=("exponential",)) for case in bbob_cases(FULL, 3, 1000, 12)]
    separable = [case for case in bbob_cases(FULL, 20, 1000, 10) if case.name in ("f3", "f4")]
    tables = [replace(case, budget=50) for case in tuning_cases(FULL, 6)]
    workers, on_workers = bbob_cases(FULL, 10, 100, 3), ("quadratic", "descent", "lines", "cma")
    parallel_run = replace(parallel.AUTO, name="auto (workers)"), parallel.on_8_workers
    return [
        Cut("2", "bbob 2-D, many minima", _rugged(2, 300, 15), [arm for arm in GENERAL if arm != "planes"]),
        Cut("5", "bbob 5-D", bbob_cases(FULL, 5, 1000, 4), GENERAL),
        Cut("20", "bbob 20-D, many minima", _rugged(20, 1000, 4), GENERAL),
        Cut("cec", "CEC 2017", cec_cases(2017, 10, 10_000, range(2)), GENERAL),
        Cut("clusters", "Clusters", clusters, GENERAL),
        Cut("trajectories", "Trajectories", trajectory_cases(FULL, 5), GENERAL),
        Cut("few", "bbob 5-D, 100 evaluations", bbob_cases(FULL, 5, 20, 4), ["quadratic"]),
        Cut("tables", "Tuning tables", tables, ["model"]),
        Cut("separable", "bbob 20-D, minima along the axes", separable, ["lines"]),
        Cut("bits", "Pseudo-Boolean problems", bits, ["mutation"], measure=best_value),
        Cut("chains", "Rosenbrock 200-D", chains, ["focus"]),
        Cut("groups", "Hidden groups, 200-D", grouped, ["groups", "focus", "descent", "cma"]),
        Cut("decades", "bbob 3-D, over ten decades", decades, ["magnitudes"]),
        Cut("workers", "bbob 10-D, 8 workers", workers, on_workers, *parallel_run),
    ]


def _constrained_cuts() -> list[Cut]:
    designs = [Case("design", name, 0, seed, 1000) for name in DESIGNS for seed in range(10)]
    smooth = [Case("constrained", name, 0, seed, 1000) for name in CONSTRAINED for seed in range(4)]
    few = _of(constrained.blocks(FULL), "constrained-few", 3)
    models = _of(constrained.blocks(FULL), "minlplib", 1, 2000)
    simulated = constrained.SIMULATED, constrained.model_solved, _models_gap
    return [
        Cut("constrained", "CEC 2006", smooth, ["descent", "restart"]),
        Cut("designs", "Mixed-integer designs", designs, ["integers"]),
        Cut("constrained-few", "CEC 2006 and the designs, 30·d", few, ["quadratic"]),
        Cut("minlplib", "MINLPLib", models, ["descent", "restart", "integers", "cma"], *simulated),
    ]


def _fit_cuts() -> list[Cut]:
    fit = fitting.AUTO, fitting.calls_to_solve, _calls
    calibrated = replace(calibration.FIT, name="auto (PEtab)"), calibration.with_residuals
    models = _of(calibration.blocks(FULL), "calibration-residuals", 3, 1000)
    return [
        Cut("nist", "NIST's fits", _of(fits.blocks(FULL), "fits-nist-200", 8), ["multistart", "cma"], *fit),
        Cut("more-wild", "Moré and Wild's fits", _of(fits.blocks(FULL), "fits-smooth", 1), ["descent"], *fit),
        Cut("petab", "PEtab's models", models, ["multistart"], *calibrated, partial(_error, field="excess")),
    ]


def _noisy_cuts() -> list[Cut]:
    noisy = replace(noise.AUTO, name="auto (noise)"), noise.recommendation
    kinds = {block.name.removeprefix("noise-"): _of([block], block.name, 2) for block in noise.blocks(FULL)}
    short = [replace(case, budget=250) for case in kinds["solver"]]
    return [
        *(
            Cut(f"noise-{kind}", f"bbob, {kind} noise", cases, ["exact", "noisy_cma"], *noisy)
            for kind, cases in kinds.items()
        ),
        Cut("noise-short", "bbob, solver noise, 250 evaluations", short, ["exact"], *noisy),
    ]


def _study_cuts() -> list[Cut]:
    kinds = [kind for kind in KINDS if kind not in SEEDS_OF_WIDE]
    short = [Case("generated", kind, 0, seed, 100) for kind in kinds for seed in range(6)]
    long = [Case("generated", kind, 0, seed, 500) for kind in LONG_KINDS for seed in range(5)]
    tuned, polishing = sampler("auto"), ["smoothness", "descent"]
    study = tuned, studies.study, _last_trials_error
    return [
        Cut("studies", "Studies of 100 trials", short, ["model", *polishing], *study),
        Cut("long-studies", "Studies of 500 trials", long, [*polishing, "cma"], *study),
        Cut("exact-studies", "bbob 5-D, 300 trials", bbob_cases(FULL, 5, 60, 2), polishing, tuned),
    ]


def _minima_cuts() -> list[Cut]:
    listing = niching.AUTO, niching.listed_optima, _optima_missed
    cases = _of(niching.blocks(FULL), "niching", 3, 30_000)
    rippled = [case for case in _of(niching.blocks(FULL), "niching", 8, 30_000) if case.name in RIPPLED]
    return [
        Cut("minima", "Niching functions", cases, ["restart", "funnels"], *listing),
        Cut("ripples", "Niching functions with ripples", rippled, ["funnels"], *listing),
    ]


def _front_cuts() -> list[Cut]:
    front = replace(front_solvers.AUTO, name="auto (front)"), fronts.front_quality
    gap = partial(_error, field="gap")
    # COCO knows the best hypervolume only for its first instances, so these are those that we tune on.
    pairs = [
        replace(case, seed=case.seed - fronts.INSTANCES, budget=5000)
        for case in fronts.biobj_cases(FULL, 5, fronts.ALL_FUNCTIONS)
    ]
    wide = [replace(case, dimension=20, budget=10_000) for case in pairs[::2]]
    # In the last ten, both objectives have many minima.
    rugged = [replace(case, seed=1 + seed) for case in pairs[-10:] for seed in range(fronts.INSTANCES)]
    classic = fronts.pymoo_cases(FULL, [*CLASSIC, *fronts.WFG], [5000], 2)
    axes = fronts.pymoo_cases(FULL, ["zdt4", "dtlz1", "dtlz3"], [5000], 5)
    return [
        Cut("biobj", "bbob-biobj", pairs, FRONT, *front, gap),
        Cut("biobj-20", "bbob-biobj 20-D", wide, ["descent"], *front, gap),
        Cut("biobj-rugged", "bbob-biobj, many minima", rugged, ["restart", "cma"], *front, gap),
        Cut("pymoo", "pymoo's problems", classic, FRONT, *front, _volume_left),
        Cut("axes", "Fronts with minima along the axes", axes, ["lines"], *front, _volume_left),
    ]


def _cuts() -> dict[str, list[Cut]]:
    """The cuts of each kind of run. A front's arms are its own, and the other kinds share theirs."""
    return {
        "Plain": _plain_cuts(),
        "Constrained": _constrained_cuts(),
        "Fit": _fit_cuts(),
        "Noisy": _noisy_cuts(),
        "optuna": _study_cuts(),
        "Minima": _minima_cuts(),
        "Front": _front_cuts(),
    }


def blocks(size: Size) -> list[Block]:
    """A block for each cut. Tiny leaves out those that need a folder of data."""
    found = []
    for cut in (cut for cuts in _cuts().values() for cut in cuts):
        cases = [
            replace(
                case,
                seed=case.seed + FIRST_SEED * (case.family != "biobj"),
                budget=size.pick(14, case.budget // QUICKER, case.budget),
            )
            for case in cut.cases[:: size.pick(len(cut.cases), 4, 1)]
        ]
        if size is not Size.TINY or cases[0].family not in ("minlplib", "petab"):
            solvers = [cut.solver, *(_without(cut.solver, arm) for arm in cut.arms)]
            found.append(Block(f"ablation-{cut.name}", cut.title, cases, solvers, cut.measure))
    return found


class Verdict(NamedTuple):
    """The runs of a block that end better with an arm and without it, and the sign test's p."""

    title: str
    better: int
    worse: int
    p: float

    def __str__(self) -> str:
        count = f"{self.better} : {self.worse}"
        return f"**{count}**" if self.p < SIGNIFICANT else count


def verdicts(cut: Cut, runs: Runs) -> dict[str, Verdict]:
    """The verdict on each arm of a block."""
    whole, *others = runs.block.solvers
    return {
        solver.name.split()[-1]: Verdict(
            runs.block.title, *sign_test(cut.outcome(runs, whole), cut.outcome(runs, solver))
        )
        for solver in others
        if {whole, solver} <= {*runs.solvers}
    }


def tables(results: Results) -> dict[str, Table]:
    """A table for each kind of run, and one of where each arm earns and costs most."""
    shows = (
        "The runs that end better with the arm : those that end better without it, by the error to three "
        f"digits, or if both solve the problem, by the evaluations. Bold: p < {SIGNIFICANT} by a sign test."
    )
    found, by_arm = {}, dict[str, list[Verdict]]()
    for kind, cuts in _cuts().items():
        ran = [(cut, results[name]) for cut in cuts if (name := f"ablation-{cut.name}") in results]
        shown, judged = [runs for _, runs in ran], [verdicts(cut, runs) for cut, runs in ran]
        arms = list(dict.fromkeys(arm for each in judged for arm in each))
        rows = [
            [runs.block.title, *(str(each.get(arm, MISSING)) for arm in arms)]
            for runs, each in zip(shown, judged, strict=True)
        ]
        found[f"ablation-{kind.lower()}"] = Table([kind, *arms], rows, f"{shows}\n{captions(shown)}")
        for arm, verdict in (pair for each in judged for pair in each.items()):
            by_arm.setdefault(f"{arm} (front)" if kind == "Front" else arm, []).append(verdict)
    rows = []
    for arm, all_cuts in by_arm.items():
        best = min(all_cuts, key=lambda each: (each.better <= each.worse, each.p))
        worst = min(all_cuts, key=lambda each: (each.better >= each.worse, each.p))
        costs = worst.better < worst.worse and worst.p < SIGNIFICANT
        rows.append([arm, f"{best.title}, {best}", f"{worst.title}, {worst}" if costs else ""])
    return {"ablation": Table(["Arm", "Earns most on", "Costs most on"], rows, shows), **found}


SUITE = Suite("ablation", "Auto with one arm left out at a time, in every kind of run.", blocks, tables)
