"""Plots of Pareto fronts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.optimize import OptimizeResult

from hcadapters.core.checks import Array

# The markers share this area in points², so that many do not hide each other.
TOTAL_AREA = 4000.0
# One marker stays visible, and no larger than matplotlib's default.
MIN_MARKER_AREA, MAX_MARKER_AREA = 6.0, 36.0
# Lines grow fainter beyond this many, down to the least opacity, so that their density shows.
OPAQUE_LINES, LEAST_OPACITY = 20, 0.1


def draw(results: Sequence[OptimizeResult], names: Sequence[str], ax: Axes) -> None:
    """Draw the objectives against each other, or where the axes are too few for that, side by side.

    A third objective is the colour of a single front, or the depth of three-dimensional axes.
    """
    for i, result in enumerate(results):
        if np.ndim(result.fun) != 2:
            raise ValueError(f'result {i} has one objective, and kind="front" needs a run with objectives=')
    counts = sorted({result.fun.shape[1] for result in results})
    if len(counts) > 1:
        raise ValueError(
            f"these fronts cannot share a plot: they have {counts[0]} and {counts[-1]} objectives"
        )
    fronts, objectives = [result.fun for result in results], counts[0]
    titles = [f"objective {j + 1}" for j in range(objectives)]
    area = float(np.clip(TOTAL_AREA / max(1, *map(len, fronts)), MIN_MARKER_AREA, MAX_MARKER_AREA))
    if ax.name == "3d" and objectives != 3:
        raise ValueError(f"three-dimensional axes need 3 objectives, and this front has {objectives}")
    if objectives == 2 or ax.name == "3d":
        for front, name in zip(fronts, names, strict=True):
            depth = {"zs": front[:, 2]} if objectives == 3 else {}
            ax.scatter(front[:, 0], front[:, 1], s=area, label=name, **depth)
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), titles, strict=False)))
    elif objectives == 3 and len(fronts) == 1:
        dots = ax.scatter(fronts[0][:, 0], fronts[0][:, 1], c=fronts[0][:, 2], s=area, label=names[0])
        ax.figure.colorbar(dots, ax=ax, label=titles[2])
        ax.set(xlabel=titles[0], ylabel=titles[1])
    else:
        _parallel_coordinates(fronts, names, ax)


def _parallel_coordinates(fronts: Sequence[Array], names: Sequence[str], ax: Axes) -> None:
    """Give each objective a vertical axis from its least value to its greatest, and each point a line."""
    values = np.concatenate(fronts)
    places = np.arange(values.shape[1])
    low, high = (values.min(axis=0), values.max(axis=0)) if len(values) else (0.0 * places, 1.0 + 0 * places)
    halves = high / 2 - low / 2  # the whole range may overflow
    for i, (front, name) in enumerate(zip(fronts, names, strict=True)):
        heights = np.divide(front / 2 - low / 2, halves, out=np.full(front.shape, 0.5), where=halves > 0)
        lines = [np.column_stack([places, row]) for row in heights]
        opacity = float(np.clip(OPAQUE_LINES / max(len(front), 1), LEAST_OPACITY, 1.0))
        ax.add_collection(LineCollection(lines, colors=f"C{i}", alpha=opacity, linewidths=0.8))
        ax.plot([], [], color=f"C{i}", label=name)  # the legend's line is not faint
    ax.vlines(places, 0, 1, colors="black", linewidths=0.8)
    for place, least, most in zip(places.tolist(), low, high, strict=True):
        ax.text(place, -0.02, f"{least:.3g}", ha="center", va="top", fontsize="small")
        ax.text(place, 1.02, f"{most:.3g}", ha="center", va="bottom", fontsize="small")
    ax.set_xticks(places, [str(place + 1) for place in places])
    ax.set(xlabel="objective", xlim=(-0.4, places[-1] + 0.4), ylim=(-0.1, 1.1), yticks=[])
