"""optuna studies: lookup tables, YAHPO's surrogates, scikit-learn's models, and generated kinds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from .. import informed, peers
from ..cases import Case
from ..plan import Block, Size
from ..problems import yabbob, yahpo
from ..problems.estimators import ESTIMATORS
from ..problems.studies import KINDS
from ..problems.tuning import TABLES
from ..report import regrets
from ..report.regrets import REGRET_FLOOR, regret
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import MISSING, Table, captions, fixed, number, side_by_side
from ..solvers import PAPER_METHODS, SAMPLERS, TPE, Solver, in_nevergrad, sampler
from ..studies import PARALLEL, PRUNED, study
from .plans import STRONG, rank

OURS = sampler("auto")
PAIR = (OURS, TPE)
GP = Solver("GPSampler", peers.optuna_sampler, {"sampler": "GPSampler"}, ("optuna",))
# Auto's constants were chosen on seeds below this one.
FIRST_SEED = 1000
# TPE takes seconds on these, so they get fewer seeds, and the widest only runs serially.
WIDEST = "5 of 200 floats"
SEEDS_OF_WIDE = {"5 of 65 integers": 3, WIDEST: 2}
# After 30 trials, one lucky or unlucky run decides a mean of a few.
SHORT_SEEDS = 20
LONG_KINDS = ["ripples", "noisy", "ten models", "layers"]
# The rows of the overview: a block, and the numbers of trials that each row is the geometric mean of.
OVERVIEW: dict[str, list[tuple[int, ...]]] = {
    "tuning": [(50,), (100,)],
    "tuning-lcbench": [(25,), (50,), (100,), (25, 50, 100)],
    "tuning-xgboost": [(25,), (50,), (100,)],
    "tuning-sklearn": [(30,), (60,)],
    "tuning-short": [(30,)],
    "tuning-generated": [(100,)],
    "tuning-long": [(500,)],
}
COLD = sampler("auto", "cold")
# It refuses sources with categories, so it runs on lcbench alone.
WARM_CMA = Solver(
    "CmaEsSampler (three sources)",
    peers.optuna_sampler,
    {"sampler": "CmaEsSampler", "given": informed.SOURCES},
    ("optuna", "cmaes"),
)
# What is known at the start shows most in a short study, and the harm of what is wrong in a longer one.
INFORMED: dict[int, tuple[Solver, ...]] = {
    15: (
        COLD,
        sampler("auto", "three sources", given=informed.SOURCES),
        sampler("auto", "their best trials enqueued", given=informed.ENQUEUED),
        WARM_CMA,
        sampler("auto", "good default", given=informed.GOOD),
        replace(TPE.given(given=informed.GOOD), name="TPESampler (good default)"),
    ),
    60: (
        COLD,
        sampler("auto", "three misleading sources", given=informed.MISLEADING),
        sampler("auto", "bad default", given=informed.BAD),
    ),
}


def tuning_cases(size: Size, seeds: int) -> list[Case]:
    """Each table with `seeds` seeds."""
    return [
        Case("tuning", name, 0, seed, size.pick(14, 100, 100))
        for name in size.pick(["cifar10"], list(TABLES), list(TABLES))
        for seed in range(size.pick(1, 1, seeds))
    ]


def _cases(family: str, names: Iterable[str], seeds: int, trials: int, mode: str = "") -> list[Case]:
    changes = (mode,) if mode else ()
    return [
        Case(family, name, 0, FIRST_SEED + seed, trials, changes) for name in names for seed in range(seeds)
    ]


def _table_blocks(size: Size) -> list[Block]:
    fresh = _cases(
        "tuning", size.pick(["cifar10"], [*TABLES], [*TABLES]), size.pick(1, 2, 12), size.pick(14, 100, 100)
    )
    return [
        Block("tuning", "Tuning tables", fresh, (*PAIR, GP) if size is Size.FULL else PAIR),  # GP needs torch
        Block(
            "tuning-others",
            "Tuning tables",
            tuning_cases(size, 5),
            (*map(sampler, PAPER_METHODS), *SAMPLERS),
        ),
    ]


def _study_blocks(size: Size) -> list[Block]:
    trials, kinds = size.pick(14, 100, 100), size.pick(["layers"], [*KINDS], [*KINDS])
    generated = [
        case
        for mode in ("", PARALLEL, PRUNED)
        for kind in kinds
        for case in _cases("generated", [kind], size.pick(1, 1, SEEDS_OF_WIDE.get(kind, 10)), trials, mode)
        if not (mode and kind == WIDEST)
    ]
    short = _cases("generated", kinds, size.pick(1, 2, SHORT_SEEDS), size.pick(12, 30, 30))
    long = _cases(
        "generated", size.pick(["noisy"], LONG_KINDS, LONG_KINDS), size.pick(1, 1, 2), size.pick(16, 300, 500)
    )
    models = _cases(
        "estimator",
        size.pick(["tree"], [*ESTIMATORS], [*ESTIMATORS]),
        size.pick(1, 1, 4),
        size.pick(12, 60, 60),
    )
    fewer = size.pick("", "", "most of the ten seeds, on the two widest kinds")
    return [
        Block("tuning-short", "Short generated studies", short, PAIR, study),
        Block("tuning-generated", "Generated studies", generated, PAIR, study, fewer),
        Block("tuning-long", "Long generated studies", long, PAIR, study),
        Block("tuning-sklearn", "scikit-learn's models", models, PAIR, study),
    ]


def _yahpo_blocks(size: Size) -> list[Block]:
    trials = size.pick(14, 100, 100)
    lcbench = [f"lcbench {position}" for position in range(size.pick(1, 18, 18))]
    xgboost = [f"rbv2_xgboost {position}" for position in range(0, size.pick(1, 60, 60), 3)]
    blocks = [
        Block("tuning-lcbench", "lcbench", _cases("yahpo", lcbench, size.pick(1, 1, 3), trials), PAIR, study),
        Block("tuning-xgboost", "xgboost", _cases("yahpo", xgboost, size.pick(1, 1, 2), trials), PAIR, study),
    ]
    few = _cases("yahpo", lcbench[::2], 1, trials)
    slow = Block("tuning-gp", "lcbench", few, (*PAIR, GP), study, "more tasks and seeds, for GPSampler")
    return blocks + size.pick([], [], [slow])


def _informed_blocks(size: Size, has_yahpo: bool) -> list[Block]:
    works = {"tables": ("tuning", [*TABLES], 6)}
    for title, scenario, seeds in [("lcbench", "lcbench", 8), ("xgboost", "rbv2_xgboost", 4)] * has_yahpo:
        works[title] = "yahpo", [f"{scenario} {i}" for i in informed.YAHPO_POSITIONS[scenario]], seeds
    return [
        Block(
            f"informed-{title}-{trials}",
            f"{title}, from what is known",
            _cases(
                family,
                names[size.pick(-1, 0, 0) :],
                size.pick(1, 1, seeds),
                size.pick(trials // 5, trials, trials),
            ),
            [solver for solver in solvers if solver != WARM_CMA or title == "lcbench"],
            informed.informed,
        )
        for title, (family, names, seeds) in works.items()
        for trials, solvers in INFORMED.items()
    ]


def _yabbob_block(size: Size) -> Block:
    kinds: list[tuple[str, ...]] = [(), ("rotated",)]
    cases = [
        Case("yabbob", name, 10, FIRST_SEED, size.pick(12, 100, 800), changes)
        for name in yabbob.NAMES[: size.pick(1, 4, None)]
        for changes in kinds[: size.pick(1, 1, 2)]
    ]
    return Block(
        "yabbob", "`yabbob`, 10-D", cases, [in_nevergrad("auto"), *STRONG], informed.recommended_loss
    )


def blocks(size: Size) -> list[Block]:
    """A budget does not change Auto's first 300 trials, so one study gives the regret at every length."""
    has_yahpo = size is Size.FULL or yahpo.is_at_hand()
    cold = _table_blocks(size) + _study_blocks(size) + (_yahpo_blocks(size) if has_yahpo else [])
    return [*cold, *_informed_blocks(size, has_yahpo), _yabbob_block(size)]


def _on_tables(runs: Runs) -> Table:
    """The regret halfway and at the end, also as a ratio to TPE's."""
    trials = runs.block.cases[0].budget
    rows = [
        [solver.name]
        + [fixed(regret(runs, solver, field), 3) for field in ("halfway", "error")]
        + [fixed(regret(runs, solver, field) / regret(runs, TPE, field)) for field in ("halfway", "error")]
        for solver in runs.solvers
    ]
    header = [
        "Sampler",
        *(f"{what}, {n} trials" for what in ("Regret", "Ratio to TPE") for n in (trials // 2, trials)),
    ]
    caption = f"Mean over seeds plus {REGRET_FLOOR}, then the geometric mean over tables. {runs.caption()}"
    return Table(header, rows, caption)


def _fields(runs: Runs, counts: Iterable[int]) -> list[str]:
    """The records' fields for these numbers of trials. A small size has only its own end."""
    budget = runs.block.cases[0].budget
    if runs.block.measure is not study:
        return ["halfway" if count < budget else "error" for count in counts]
    return [f"error at {min(count, budget)}" for count in counts]


def _optima(results: Results) -> dict[str, float]:
    surrogates = [runs for runs in results.values() if runs.block.cases[0].family == "yahpo"]
    surrogates = [runs for runs in surrogates if runs.block.measure is study]
    return regrets.lowest_errors(surrogates, _fields(surrogates[0], [100])[0]) if surrogates else {}


def _overview(results: Results) -> Table:
    rows, optima = [], _optima(results)
    shown = {name: results[name] for name in OVERVIEW if name in results}
    for name, runs in shown.items():
        for counts in OVERVIEW[name]:
            ours, tpe = (regrets.by_problem(runs, solver, _fields(runs, counts), optima) for solver in PAIR)
            figures = [regrets.ratio(ours, tpe), fixed(regrets.share_won(ours, tpe))]
            rows.append([runs.block.title, ", ".join(map(str, counts)), *figures])
    caption = (
        f"Regret is the mean over seeds plus {REGRET_FLOOR}, then the geometric mean over problems; in "
        "brackets, a 90% interval from resampling the seeds, which is too narrow where they are few. "
        "On lcbench and xgboost it counts from the "
        "lowest error of any run, and on scikit-learn's models it is the validation error. A tie counts as "
        f"half a win. No seed here was used to choose Auto's constants.\n{captions(shown.values())}"
    )
    return Table(
        ["Work", "Trials", "Regret, as a ratio to TPE's", "Share of pairs of runs won"], rows, caption
    )


def _kinds(results: Results) -> Table:
    short, usual, long = (results[f"tuning-{name}"] for name in ("short", "generated", "long"))
    columns = {
        "30 trials": (short, "", 30),
        "100": (usual, "", 100),
        "100, 8 at once": (usual, f"{PARALLEL} ", 100),
        "100, pruned": (usual, f"{PRUNED} ", 100),
        "500": (long, "", 500),
    }

    def cell(runs: Runs, row: str, count: int) -> str:
        if row not in runs.rows:
            return MISSING
        means = (runs.values(solver, _fields(runs, [count])[0], row).mean() for solver in PAIR)
        return " : ".join(fixed(mean, 3) for mean in means)

    rows = [[kind, *(cell(runs, mode + kind, n) for runs, mode, n in columns.values())] for kind in KINDS]
    caption = (
        "The mean true error of the trial that looks best, `HCSampler` : `TPESampler`. Each seed draws "
        "another instance. Trials that run at once take uneven times, and pruning is by `MedianPruner`."
    )
    return Table(["Kind of study", *columns], rows, caption)


def _against_gp(results: Results) -> Table:
    runs, optima = results["tuning-gp"], _optima(results)
    rows = [
        [
            solver.name,
            *(
                fixed(regrets.overall(regrets.by_problem(runs, solver, _fields(runs, [n]), optima)), 4)
                for n in (50, 100)
            ),
            number(runs.values(solver, "seconds").mean()),
        ]
        for solver in runs.solvers
    ]
    header = ["Sampler", "Regret, 50 trials", "Regret, 100 trials", "Processor seconds a study"]
    return Table(header, rows, runs.caption())


def _informed(results: Results) -> Table:
    """Each solver's regret as a ratio to a cold start's."""
    shown = {name: runs for name, runs in results.items() if name.startswith("informed-")}
    titles, optima = [*dict.fromkeys(name.split("-")[1] for name in shown)], _optima(results)

    def field(runs: Runs) -> str:
        return f"error at {runs.block.cases[0].budget}"

    for runs in (runs for runs in shown.values() if runs.block.cases[0].family == "yahpo"):
        optima |= {
            row: min(lowest, optima.get(row, lowest))
            for row, lowest in regrets.lowest_errors([runs], field(runs)).items()
        }

    def cell(runs: Runs, solver: Solver) -> str:
        if solver not in runs.solvers:
            return MISSING
        return regrets.ratio(
            *(regrets.by_problem(runs, each, [field(runs)], optima) for each in (solver, COLD))
        )

    rows = [
        [solver.name, str(trials), *(cell(shown[f"informed-{title}-{trials}"], solver) for title in titles)]
        for trials, solvers in INFORMED.items()
        for solver in solvers[1:]
    ]
    sizes = ", ".join(
        f"{title} {len(runs.rows)} problems × {len(runs.block.cases) // len(runs.rows)}"
        for title, runs in ((title, shown[f"informed-{title}-15"]) for title in titles)
    )
    caption = (
        f"Regret as a ratio to that of Auto from a cold start, with its 90% interval. Runs: {sizes}. "
        f"A source is Auto's study of {informed.SOURCE_TRIALS} trials on another data set, and a misleading "
        "one is mirrored in every range. A good default is one source's best trial, and a bad one the worst "
        f"of {informed.RANDOM_TRIALS} random trials. `CmaEsSampler` refuses sources with categories."
    )
    return Table(["Sampler, and what it is given", "Trials", *titles], rows, caption)


def tables(results: Results) -> dict[str, Table]:
    """An overview of all kinds of work, and a table for each."""
    found = {name: _on_tables(results[name]) for name in ("tuning", "tuning-others")}
    found |= {
        "tuning-work": _overview(results),
        "tuning-kinds": _kinds(results),
        "tuning-informed": _informed(results),
    }
    shows = "Mean rank by the loss of the recommendation; 1 is best."
    found["tuning-yabbob"] = side_by_side({"Mean rank": results["yabbob"]}, rank, shows, best=min)
    return found | ({"tuning-gp": _against_gp(results)} if "tuning-gp" in results else {})


SUITE = Suite(
    "tuning", "optuna studies: tables, YAHPO, scikit-learn's models, generated kinds.", blocks, tables
)
