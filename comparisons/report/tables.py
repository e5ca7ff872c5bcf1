"""Markdown tables, and the ones that every block gets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ..problems.problem import Array
from ..solvers import Solver
from .runs import Runs
from .statistics import holm, quartiles, sign_test

MISSING = "–"


@dataclass(frozen=True)
class Table:
    """A header, rows of finished cells, and a caption."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str

    def markdown(self) -> str:
        """The table, with its caption below."""
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{self.caption.strip()}".rstrip()

    def aligned(self) -> str:
        """The same for a terminal: in columns, and without bold."""
        lines = [[cell.strip("*") for cell in line] for line in (self.header, *self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        text = ["   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines]
        return "\n".join([*text, "", self.caption.strip()])


def number(value: float) -> str:
    """Two digits of a small or a huge figure, and three or more of the others."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞"
    if value == 0 or 0.01 <= value < 1e7:
        return f"{value:.3g}" if value < 999 else f"{value:,.0f}"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def fixed(value: float, decimals: int = 2) -> str:
    """A share, a rank or a ratio."""
    return MISSING if math.isnan(value) else f"{value:.{decimals}f}"


def spread(values: Array) -> str:
    """The median, with the quartiles where they differ from it."""
    low, median, high = map(number, quartiles(values))
    return median if low == high else f"{median} ({low}–{high})"


def summary(runs: Runs) -> Table:
    """A row for each solver, best mean rank first, with a paired test against the block's first solver."""
    first, *others = runs.solvers or runs.block.solvers[:1]
    tests = [sign_test(runs.errors(solver), runs.errors(first)) for solver in others]
    corrected = holm([p for _, _, p in tests])
    verdicts = {
        solver: [f"{wins} : {losses}", number(float(f"{p:.1g}"))]
        for solver, (wins, losses, _), p in zip(others, tests, corrected, strict=True)
    }
    return Table(
        [
            "Solver",
            "Mean rank",
            "Share of targets",
            "Median error (quartiles)",
            f"Wins : losses against {first.name}",
            "p",
        ],
        [
            [
                s.name,
                fixed(runs.rank(s)),
                fixed(runs.share(s)),
                spread(runs.errors(s)),
                *verdicts.get(s, ["", ""]),
            ]
            for s in sorted(runs.solvers, key=runs.rank)
        ],
        runs.caption(),
    )


def by_problem(runs: Runs, cell: Callable[[Solver, str], str], shows: str) -> Table:
    """A cell for each solver and problem, turned so that the table is tall rather than wide."""
    header = ["", *runs.rows]
    lines = [header, *([solver.name, *(cell(solver, row) for row in runs.rows)] for solver in runs.solvers)]
    if len(header) > len(lines):
        lines = [list(line) for line in zip(*lines, strict=True)]
    return Table(lines[0], lines[1:], f"{shows} {runs.caption()}")


def errors(runs: Runs) -> Table:
    """Each solver's error on each problem."""
    return by_problem(runs, lambda solver, row: spread(runs.errors(solver, row)), "Median error (quartiles).")


def captions(blocks: Iterable[Runs]) -> str:
    """A list that says what was run in each block."""
    return "".join(f"\n- {runs.caption()}" for runs in blocks)


def solvers_of(blocks: Iterable[Runs]) -> list[Solver]:
    """The solvers that are present in any of the blocks, in order."""
    return list(dict.fromkeys(solver for runs in blocks for solver in runs.solvers))


def side_by_side(
    columns: Mapping[str, Runs],
    cell: Callable[[Runs, Solver], float],
    shows: str,
    best: Callable[..., float] = max,
    decimals: int = 2,
) -> Table:
    """A column for each block, with its `best` figure in bold."""
    solvers = solvers_of(columns.values())
    lines = [[solver.name] for solver in solvers]
    for runs in columns.values():
        bold = fixed(best((cell(runs, solver) for solver in runs.solvers), default=math.inf), decimals)
        for line, solver in zip(lines, solvers, strict=True):
            text = fixed(cell(runs, solver), decimals)
            line.append(f"**{text}**" if text == bold else text)
    return Table(["Solver", *columns], lines, f"{shows}\n{captions(columns.values())}")
