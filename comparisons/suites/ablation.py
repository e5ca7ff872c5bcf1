"""Auto with one part left out at a time. It decides which parts stay, so it runs on the tuning seeds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..cases import SOLVED, Case
from ..plan import Block, Size
from ..problems.bits import PROBLEMS
from ..problems.constrained import CONSTRAINED
from ..problems.designs import DESIGNS
from ..problems.problem import Array
from ..report.runs import Results, Runs
from ..report.statistics import sign_test
from ..report.suite import Suite
from ..report.tables import MISSING, Table, captions
from ..solvers import AUTO, Solver, ours
from .bbob import bbob_cases
from .bits import BITS, BUDGET, BitCase
from .cec import cec_cases
from .real import real_cases
from .trajectories import trajectory_cases
from .tuning import tuning_cases

# Its seeds and instances start here, clear of those that the other suites report on.
FIRST_SEED = 100
# The parts of every search of real variables. The others act only on some problems.
GENERAL = ("survey", "descent", "lines", "cma", "planes", "restart")
LOCAL = ("descent", "restart")
# bbob's functions with many minima.
RUGGED = [f"f{n}" for n in range(15, 25)]
SIGNIFICANT = 0.05


def _without(part: str) -> Solver:
    return ours("auto", f"without {part}", _without=(part,))


def _rugged(dimension: int, per_variable: int, instances: int) -> list[Case]:
    return [case for case in bbob_cases(Size.FULL, dimension, per_variable, instances) if case.name in RUGGED]


def _cuts() -> list[tuple[str, str, Sequence[Case], Sequence[str]]]:
    """Each cut's name, title, cases and parts."""
    full = Size.FULL
    clusters = [case for case in real_cases(full, 6, 10_000) if case.name.startswith("lennard_jones")]
    designs = [Case("design", name, 0, seed, 1000) for name in DESIGNS for seed in range(10)]
    constrained = [Case("constrained", name, 0, seed, 1000) for name in CONSTRAINED for seed in range(4)]
    bits = [BitCase("pbo", f"f{problem}", BITS, 0, BUDGET) for problem in PROBLEMS]
    # As printed, the box's middle is the start of Rosenbrock's long chain.
    chains = [Case("textbook", "rosenbrock", 200, seed, 150_000) for seed in range(8)]
    decades = [replace(case, changes=("exponential",)) for case in bbob_cases(full, 3, 1000, 4)]
    separable = [case for case in bbob_cases(full, 20, 1000, 10) if case.name in ("f3", "f4")]
    return [
        ("2", "bbob 2-D, many minima", _rugged(2, 300, 15), [p for p in GENERAL if p != "planes"]),
        ("5", "bbob 5-D", bbob_cases(full, 5, 1000, 4), GENERAL),
        ("20", "bbob 20-D, many minima", _rugged(20, 1000, 3), GENERAL),
        ("cec", "CEC 2017 10-D", cec_cases(2017, 10, 10_000, range(2)), GENERAL),
        ("clusters", "Clusters", clusters, GENERAL),
        ("trajectories", "Trajectories", trajectory_cases(full, 5), GENERAL),
        ("constrained", "CEC 2006", constrained, LOCAL),
        ("few", "bbob 5-D, 20·d", bbob_cases(full, 5, 20, 4), ("quadratic",)),
        ("tables", "Tuning tables", [replace(case, budget=50) for case in tuning_cases(full, 6)], ("model",)),
        ("separable", "bbob 20-D, many minima along the axes", separable, ("lines",)),
        ("designs", "Mixed-integer designs", designs, ("integers",)),
        ("bits", "Pseudo-Boolean problems", bits, ("mutation",)),
        ("chains", "Rosenbrock 200-D", chains, ("focus",)),
        ("decades", "bbob 3-D, over ten decades", decades, ("magnitudes",)),
    ]


def blocks(size: Size) -> list[Block]:
    """Cuts of the other suites."""
    found = []
    for name, title, cases, parts in _cuts():
        chosen = [
            replace(case, seed=FIRST_SEED + case.seed, budget=size.pick(12, case.budget // 5, case.budget))
            for case in cases[:: size.pick(len(cases), 4, 1)]
        ]
        found.append(Block(f"ablation-{name}", title, chosen, [AUTO, *map(_without, parts)]))
    return found


def _outcomes(runs: Runs, solver: Solver) -> Array:
    """Figures that order runs: the error to three digits, and below those of solved runs, their effort."""
    errors = np.array([float(f"{error:.3g}") for error in runs.errors(solver)])
    return np.where(errors > SOLVED, errors, -1 / np.maximum(runs.values(solver, "evaluations"), 1))


def _verdict(cuts: Sequence[Runs], solver: Solver) -> str:
    present = [runs for runs in cuts if {AUTO, solver} <= {*runs.solvers}]
    if not present:
        return MISSING
    whole, without = (np.concatenate([_outcomes(runs, each) for runs in present]) for each in (AUTO, solver))
    better, worse, p = sign_test(whole, without)
    return f"**{better} : {worse}**" if p < SIGNIFICANT else f"{better} : {worse}"


def tables(results: Results) -> dict[str, Table]:
    """What each part earns."""
    broad = [runs for runs in results.values() if _without(LOCAL[0]) in runs.block.solvers]
    narrow = [runs for runs in results.values() if runs not in broad]
    shows = (
        "The runs that end better with the part : those that end better without it, by the error to three "
        f"digits, or if both reach 1e-8, by the evaluations. Bold: p < {SIGNIFICANT} by a sign test."
    )
    grid = [
        [part, *(_verdict([runs], _without(part)) for runs in broad), _verdict(broad, _without(part))]
        for part in GENERAL
    ]
    rows = [
        [solver.options["_without"][0], runs.block.title, _verdict([runs], solver)]
        for runs in narrow
        for solver in runs.block.solvers[1:]
    ]
    header = ["Part", *(runs.block.title for runs in broad), "All"]
    return {
        "ablation": Table(header, grid, f"{shows}\n{captions(broad)}"),
        "ablation-special": Table(["Part", "Problems", "With : without"], rows, captions(narrow)),
    }


SUITE = Suite("ablation", "Auto with one part left out at a time.", blocks, tables)
