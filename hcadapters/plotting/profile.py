"""Profiles: a panel a variable, with the deviance, its threshold and the interval."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator

from hcadapters.core.checks import Array
from hcadapters.plotting.slices import MOST_VARIABLES, PANELS_A_ROW, new_axes
from hcadapters.profiles.result import Profile, label, remarks

# The panels' height, in thresholds.
HEIGHT = 1.6
# A side without an end is shown this many times as far as the other, or as the variable's own size.
OPEN_SIDE = 10.0
# The room beside an interval, as a share of its width.
MARGIN = 0.12
POINTS_A_STEP = 20


def draw(profiles: Sequence[Profile], names: Sequence[str], ax: Any, has_legend: bool) -> Array:
    """Draw a panel for each variable that has a profile, and return the axes."""
    keys = list(dict.fromkeys(key for each in profiles for key in each.curves))
    if not keys:
        raise ValueError("there is nothing to draw: none of the variables that were asked for is free")
    shown = keys[:MOST_VARIABLES] if ax is None else keys
    axes = new_axes(len(shown), 1) if ax is None else np.ravel(ax)
    if len(axes) != len(shown):
        raise ValueError(f"these profiles need {len(shown)} axes as ax, got {len(axes)}")
    top = HEIGHT * np.nanmax([1.0, *(each.threshold for each in profiles)])
    for place, (key, panel) in enumerate(zip(shown, axes, strict=True)):
        drawn = [(i, each) for i, each in enumerate(profiles) if key in each.curves]
        is_log = all(key in each._log_scaled and each.x[key] > 0 for _, each in drawn)
        views = np.array([_view(each, key, is_log) for _, each in drawn])
        limits = views[:, 0].min(), views[:, 1].max()
        if is_log:
            panel.set_xscale("log")
            _label_log_axis(panel, *limits)
        else:
            panel.locator_params(axis="x", nbins=4)
            panel.ticklabel_format(axis="x", scilimits=(-3, 4))
        panel.set(xlim=limits, ylim=(-0.04 * top, top))
        for row, (i, each) in enumerate(drawn):
            _draw_profile(panel, each, key, f"C{i}", names[i], is_log)
            if text := "\n".join(remarks(each, key)):
                style: dict[str, Any] = {"color": "crimson" if len(profiles) == 1 else f"C{i}", "va": "top"}
                panel.text(0.5, 0.97 - 0.14 * row, text, transform=panel.transAxes, ha="center", **style)
        panel.set_xlabel(label(key), parse_math=False)
        if ax is not None or not place % PANELS_A_ROW:
            panel.set_ylabel("deviance")
    if ax is None:
        levels = " and ".join(dict.fromkeys(f"{100 * each.level:.4g}%" for each in profiles))
        part = f" of the first {len(shown)} of {len(keys):,} variables" if len(shown) < len(keys) else ""
        axes[0].figure.suptitle(f"{levels} intervals{part}")
    if has_legend:
        axes[0].legend()
    return axes


def _view(profile: Profile, key: Any, is_log: bool) -> Array:
    """Return the stretch to show: the interval with a margin, and a part of any side without an end."""
    warp = np.log if is_log else np.asarray
    best, ends = float(warp(profile.x[key])), warp(np.array(profile.intervals[key]))
    places, sides = warp(profile.curves[key][:, 0]), np.array([-1, 1])
    reaches = abs(ends - best)
    is_closed = np.array(profile.ends[key]) == "threshold"
    size = 1.0 if is_log else max(abs(best), reaches[is_closed].max(initial=0.0)) or 1.0
    walked = abs(np.array([places.min(initial=best), places.max(initial=best)]) - best)
    most = OPEN_SIDE * size
    reaches = np.where(is_closed | (reaches <= most), reaches, np.minimum(most, walked))
    view = best + sides * (reaches + (MARGIN * reaches.sum() or size))
    return np.exp(view) if is_log else view


def _label_log_axis(ax: Axes, low: float, high: float) -> None:
    """Within two decades matplotlib labels either a single tick, or so many that they collide."""
    if high < 5 * low:
        formatter = ticker.ScalarFormatter()
        formatter.set_powerlimits((-3, 4))
        ax.xaxis.set(major_locator=ticker.MaxNLocator(4), major_formatter=formatter)
    elif high < 100 * low:
        ax.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 3)), major_formatter="{x:g}")
    else:
        return
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _draw_profile(ax: Axes, profile: Profile, key: Any, colour: str, name: str, is_log: bool) -> None:
    places, deviances = profile.curves[key].T
    between, heights = _smooth(places, deviances, is_log)
    # Nothing is known of the profile in a gap, between the walks from two fits.
    is_within = (profile.intervals[key][0] < between) & (between < profile.intervals[key][1])
    heights = np.where(is_within & (heights > profile.threshold), np.nan, heights)
    ax.plot(between, heights, color=colour, label=name)
    ax.plot(places, deviances, ".", color=colour)
    ax.axhline(profile.threshold, color="0.4", linestyle="--", linewidth=0.8)
    ends = np.clip(profile.intervals[key], *ax.get_xlim())
    ax.axvspan(*ends, color=colour, alpha=0.1, linewidth=0)
    for end, exact, reason, arrow in zip(ends, profile.intervals[key], profile.ends[key], "<>", strict=True):
        if end != exact:
            ax.plot(end, profile.threshold, arrow, color="crimson", clip_on=False, zorder=3)
        elif reason != "threshold":
            ax.axvline(end, color="crimson", linewidth=1.2)


def _smooth(places: Array, deviances: Array, is_log: bool) -> tuple[Array, Array]:
    """Interpolate in the root of the deviance, signed around each minimum, where a parabola is a line."""
    nodes, rows = np.unique(np.log(places) if is_log else places, return_index=True)
    if len(nodes) < 2:
        return places, deviances
    deviances = deviances[rows]
    between = np.linspace(nodes[:-1], nodes[1:], POINTS_A_STEP, axis=1)
    heights = np.empty_like(between)
    peaks = 1 + np.flatnonzero(deviances[1:-1] > np.maximum(deviances[:-2], deviances[2:]))
    for first, last in itertools.pairwise([0, *peaks, len(nodes) - 1]):
        valley = deviances[first : last + 1]
        roots = np.sqrt(valley - valley.min()) * np.sign(np.arange(len(valley)) - valley.argmin())
        curve = PchipInterpolator(nodes[first : last + 1], roots)
        heights[first:last] = curve(between[first:last]) ** 2 + valley.min()
    return np.exp(between.ravel()) if is_log else between.ravel(), heights.ravel()
