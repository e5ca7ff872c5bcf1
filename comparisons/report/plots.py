"""Plots of errors, and of the share of targets reached, against evaluations."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from ..measures import LEVELS_A_DECADE, TOP_LEVEL
from ..problems.problem import Array
from ..solvers import ADAPTIVE_DES, DE, GA, METHODS, PEERS, PSO, SAMPLERS, Solver
from .runs import Runs
from .statistics import TARGET_LEVELS
from .tables import number, solvers_of

PANEL_INCHES = (4.2, 3.1)
CURVE_POINTS = 150
# A plot shows the last three decades of evaluations: before them, every solver is still sampling.
WIDEST_RATIO = 1000
FIRST_SHARE = 0.01
# Colours that people with the common kinds of colour blindness can tell apart (Okabe and Ito).
METHOD_COLOURS = dict(zip(METHODS, ("#000000", "#e69f00", "#d55e00", "#0072b2", "#009e73"), strict=True))
PEER_COLOURS: dict[Solver, object] = {
    peer: colormaps["tab10"](i) for group in (PEERS, SAMPLERS) for i, peer in enumerate(group)
}
PEER_COLOURS |= {peer: colormaps["tab20b"](6 * i) for i, peer in enumerate(ADAPTIVE_DES)}
# These stand beside all of our methods, whose colours they must not resemble.
PEER_COLOURS |= {GA: "#cc79a7", PSO: "#7b3294", DE: "#808080"}


def _style(solver: Solver, position: int) -> dict[str, object]:
    """Our defaults are solid, their variants dotted and peers dashed; a solver looks alike in every plot."""
    spare = colormaps["Dark2"](position % 8)
    if solver.method is None:
        return {"color": PEER_COLOURS.get(solver, spare), "linestyle": "--", "linewidth": 1.3}
    if "_without" in solver.options:
        return {"color": spare, "linewidth": 1.3}
    linestyle = ":" if "preset" in solver.options else "-"
    return {
        "color": METHOD_COLOURS[solver.method],
        "linestyle": linestyle,
        "linewidth": 2.6 if solver.method == "auto" else 1.5,
    }


def _levels(runs: Runs, solver: Solver, positions: Sequence[int], grid: Array) -> Array:
    """The level that each run had reached after each number of evaluations in `grid`."""
    curves = []
    for position in positions:
        numbers, levels = np.array([(0, TOP_LEVEL), *runs.records[solver][position]["hits"]]).T
        curves.append(levels[np.searchsorted(numbers, grid, side="right") - 1])
    return np.array(curves)


def _grid(runs: Runs, positions: Sequence[int]) -> Array:
    longest = max(records[at]["evaluations"] for records in runs.records.values() for at in positions)
    return np.unique(np.geomspace(max(1, longest // WIDEST_RATIO), max(longest, 2), CURVE_POINTS).round())


def _targets_panel(runs: Runs, draw: Callable[[Solver, Array, Array], None], axes: Axes) -> None:
    positions = range(len(runs.block.cases))
    grid = _grid(runs, positions)
    for solver in runs.solvers:
        draw(
            solver,
            grid,
            (_levels(runs, solver, positions, grid)[..., None] <= TARGET_LEVELS).mean(axis=(0, 2)),
        )
    axes.set_ylim(bottom=0)
    axes.set_ylabel("share of targets reached")
    axes.set_title(textwrap.fill(runs.block.title, 45), fontsize="medium")


def _convergence_panel(
    runs: Runs, row: str, draw: Callable[[Solver, Array, Array], None], axes: Axes
) -> None:
    grid = _grid(runs, runs.rows[row])
    for solver in runs.solvers:
        median = np.median(_levels(runs, solver, runs.rows[row], grid), axis=0)
        draw(solver, grid, np.where(median < TOP_LEVEL, median / LEVELS_A_DECADE, np.nan))
    _label_errors(axes, "median error", row)


def _typical_panel(runs: Runs, unit: float, draw: Callable[[Solver, Array, Array], None], axes: Axes) -> None:
    """The cases' budgets may differ, so each run is read at the same shares of its own."""
    shares = np.geomspace(FIRST_SHARE, 1, CURVE_POINTS)
    for solver in runs.solvers:
        levels = [
            _levels(runs, solver, [at], np.maximum(shares * case.budget, 1))[0]
            for at, case in enumerate(runs.block.cases)
        ]
        draw(solver, shares, np.mean(levels, axis=0) / LEVELS_A_DECADE + math.log10(unit))
    axes.set_xlabel("share of the budget")
    _label_errors(axes, "error (geometric mean)", runs.block.title)


def _label_errors(axes: Axes, label: str, title: str) -> None:
    """Mark an axis that holds the logarithms of errors."""
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: number(10.0**power)))
    axes.set_ylabel(label)
    axes.set_title(title, fontsize="medium")


def _figure(panels: Sequence[Callable[..., None]], solvers: Sequence[Solver]) -> Figure:
    columns = math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    width, height = PANEL_INCHES
    figure = Figure(
        figsize=(columns * width + 2.2, max(rows * height, 0.24 * len(solvers))), layout="constrained"
    )
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.08)  # type: ignore[union-attr, call-arg]
    lines = {}
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place, xscale="log", xlabel="evaluations")

        def draw(solver: Solver, x: Array, y: Array, axes: Axes = axes) -> None:
            (lines[solver],) = axes.plot(x, y, **_style(solver, solvers.index(solver)))  # type: ignore[arg-type]

        panel(draw, axes)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.margins(x=0.02)  # keeps a last-moment local search off the frame
        axes.grid(alpha=0.25)
    names = [solver.name for solver in solvers]
    figure.legend([lines[solver] for solver in solvers], names, loc="outside right center", frameon=False)
    return figure


def targets(blocks: Sequence[Runs]) -> Figure:
    """The share of targets reached against evaluations, a panel for each block."""
    return _figure([partial(_targets_panel, runs) for runs in blocks], solvers_of(blocks))


def typical_errors(blocks: Sequence[Runs], unit: float = 1.0) -> Figure:
    """The geometric mean of the errors as the budget is spent, a panel for each block.

    `unit` is the value for which a stored error of 1 stands.
    """
    return _figure([partial(_typical_panel, runs, unit) for runs in blocks], solvers_of(blocks))


def convergence(runs: Runs) -> Figure:
    """The median error against evaluations, down to 1e-8, a panel for each problem."""
    return _figure([partial(_convergence_panel, runs, row) for row in runs.rows], runs.solvers)
