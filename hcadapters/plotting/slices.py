"""Slice plots: the value of every evaluation against each variable."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from scipy.optimize import OptimizeResult

from hcadapters.core.checks import Array
from hcadapters.core.tolerance import CONSTRAINT_TOL
from hcadapters.plotting import scale

# More panels than this cannot be read on one screen.
MOST_VARIABLES, PANELS_A_ROW = 24, 4
# In inches: a full row of panels fits a laptop's screen.
PANEL_WIDTH, PANEL_HEIGHT = 2.9, 2.7
# The shape of the objective shows in this many decades below the median; deeper ones show only the polish.
DECADES = 2
# Failures have no value, so they stand at these heights of the panel, and the values stay below the last.
FAILURES = {"failed": ("x", 0.97), "raised": ("+", 0.97), "timeout": ("v", 0.93), "crashed": ("s", 0.93)}
VALUES_HEIGHT = 0.86
FAILURE_STYLE = {"color": "crimson", "markersize": 4.5, "fillstyle": "none"}
# Past this many dots a vector file is slow to open, so they are drawn as an image.
MANY_DOTS = 5000
LONGEST_LABEL, MOST_LABELS = 14, 12


class Run:
    """One result's table, read by the order of its columns, since a variable may have any name."""

    def __init__(self, result: OptimizeResult) -> None:
        table = result.evaluations
        self.space, columns = getattr(table, "space", None), list(table)
        status = max(i for i, name in enumerate(columns) if name.rstrip("_") == "status")
        count = status - (np.shape(result.fun)[1] if np.ndim(result.fun) == 2 else 1)
        self.variables = {name: table[name] for name in columns[:count]}
        self.objectives = {name: table[name] for name in columns[count:status]}
        self.status = table[columns[status]]
        later = {name.rstrip("_"): table[name] for name in columns[status:]}
        self.numbers = later.get("number", np.arange(1, len(self.status) + 1))
        allowed = np.max(result.get("maxcv", 0.0), initial=0.0) if result.success else 0.0
        self.feasible = self.status == "ok"
        for name, column in later.items():
            if name.startswith("constraint"):
                size = min(1.0, abs(column[np.isfinite(column)]).max(initial=0.0))
                self.feasible &= column <= max(allowed, CONSTRAINT_TOL * size)


def draw(results: Sequence[OptimizeResult], names: Sequence[str], ax: Any) -> Array:
    """Draw a panel for each variable and objective, and return the axes in that order."""
    runs = [Run(result) for result in results]
    variables, objectives = list(runs[0].variables), list(runs[0].objectives)
    if any([*run.variables, *run.objectives] != variables + objectives for run in runs):
        raise ValueError("slices of several results need the same variables and objectives in each")
    shown = variables[:MOST_VARIABLES] if ax is None else variables
    axes = new_axes(len(shown), len(objectives)) if ax is None else np.ravel(ax)
    if len(axes) != len(shown) * len(objectives):
        raise ValueError(f"slices needs {len(shown) * len(objectives)} axes as ax, got {len(axes)}")
    dots = None
    for objective, row in zip(objectives, axes.reshape(len(objectives), -1), strict=True):
        for i, (variable, panel) in enumerate(zip(shown, row, strict=True)):
            dots = _draw_panel(panel, runs, names, variable, objective)
            if runs[0].space is not None and runs[0].space.log[i]:
                panel.set_xscale("log")
            if ax is None and i % PANELS_A_ROW:
                panel.set_ylabel("")
                panel.tick_params(labelleft=False)
    figure = axes[0].figure
    handles, labels = axes[0].get_legend_handles_labels()
    if ax is None:
        if len(runs) == 1 and len(runs[0].status):
            figure.colorbar(dots, ax=list(axes), label="evaluation", aspect=30, pad=0.02)
        if len(shown) < len(variables):
            figure.suptitle(f"The first {len(shown)} of {len(variables):,} variables")
        if handles:
            figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
    elif handles:
        axes[0].legend()
    return axes


def new_axes(variables: int, objectives: int) -> Array:
    """Return the panels of a new figure, one for each objective and variable."""
    columns, rows = min(variables, PANELS_A_ROW), math.ceil(variables / PANELS_A_ROW)
    size = PANEL_WIDTH * columns + 1.5, PANEL_HEIGHT * rows * objectives + 0.5
    grid = pyplot.subplots(rows * objectives, columns, figsize=size, squeeze=False, layout="constrained")[1]
    grid = grid.reshape(objectives, -1)
    for spare in grid[:, variables:].flat:
        spare.remove()
    return grid[:, :variables].ravel()


def _draw_panel(ax: Axes, runs: list[Run], names: Sequence[str], variable: str, objective: str) -> Any:
    places, dots = _places(ax, [run.variables[variable] for run in runs]), None
    for i, (run, x, name) in enumerate(zip(runs, places, names, strict=True)):
        y, good = run.objectives[objective], run.feasible
        style: dict[str, Any] = {"s": 14, "linewidths": 0, "rasterized": len(y) > MANY_DOTS}
        if (infeasible := (run.status == "ok") & ~good).any():
            ax.scatter(x[infeasible], y[infeasible], color="0.8", label="infeasible" * (i == 0), **style)
        if len(runs) == 1:
            colours = ListedColormap(pyplot.get_cmap("viridis_r")(np.linspace(0.1, 1, 64)))
            norm = Normalize(1, run.numbers.max(initial=2))
            dots = ax.scatter(x[good], y[good], c=run.numbers[good], cmap=colours, norm=norm, **style)
        else:
            ax.scatter(x[good], y[good], color=f"C{i}", alpha=0.6, label=name, **style)
        if good.any():
            best = np.flatnonzero(good)[y[good].argmin()]
            star: dict[str, Any] = {"marker": "*", "s": 130, "color": "orange", "edgecolors": "black"}
            ax.scatter(x[best], y[best], linewidths=0.6, zorder=3, label="best" * (i == 0), **star)
    values = np.concatenate([run.objectives[objective][run.feasible] for run in runs])
    scale.choose(ax, values, DECADES)
    ax.autoscale_view()
    status, x = np.concatenate([run.status for run in runs]), np.concatenate(places)
    if (status != "ok").any():
        transform = ax.yaxis.get_transform()
        low, high = transform.transform(np.array(ax.get_ylim()))
        ax.set_ylim(*transform.inverted().transform(np.array([low, low + (high - low) / VALUES_HEIGHT])))
    marks: dict[str, Any] = {**FAILURE_STYLE, "transform": ax.get_xaxis_transform()}
    for word, (marker, height) in FAILURES.items():
        if len(failed := x[status == word]):
            ax.plot(failed, np.full(len(failed), height), marker, label=word, **marks)
    ax.set_xlabel(variable, parse_math=False)
    ax.set_ylabel("value" if len(runs[0].objectives) == 1 else objective)
    return dots


def _places(ax: Axes, columns: list[Array]) -> list[Array]:
    """Return where each row goes along the x axis. The options of a choice get a labelled place each."""
    if columns[0].dtype != object:
        if columns[0].dtype.kind == "i":
            ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        return columns
    options = list({id(option): option for column in columns for option in column}.values())
    are_numbers = all(isinstance(option, int | float) for option in options)
    labels: dict[str, str] = {}
    for option in sorted(options, key=None if are_numbers else _label):
        labels[repr(option)] = _label(option)
    position = dict(zip(labels, range(len(labels)), strict=True))
    by_id = {id(option): position[repr(option)] for option in options}
    step, texts = max(1, math.ceil(len(labels) / MOST_LABELS)), list(labels.values())
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 2 * LONGEST_LABEL else {}
    )
    ax.set_xticks(range(0, len(texts), step), texts[::step], parse_math=False, **slant)
    ax.set_xlim(-0.5, max(len(texts), 1) - 0.5)
    # Spread each option's dots over a band, early ones on the left.
    return [
        np.array([by_id[id(o)] for o in column]) + np.linspace(-0.2, 0.2, len(column)) for column in columns
    ]


def _label(option: Any) -> str:
    text = str(getattr(option, "__name__", option))
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"
