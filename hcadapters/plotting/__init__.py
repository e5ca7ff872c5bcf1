"""Plots of results."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

from scipy.optimize import OptimizeResult

from hcadapters.core import checks
from hcadapters.core.checks import describe
from hcadapters.profiles.result import Profile

# Each kind is a module with a function `draw`, and needs this field of a result. They import matplotlib.
KINDS = {"convergence": "history", "slices": "evaluations", "front": "history"}


def plot(
    *results: OptimizeResult | Profile,
    kind: str = "convergence",
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw how runs went, or the profiles of a fit.

    Parameters
    ----------
    *results : OptimizeResult or Profile
        Results of this library's methods; or of `profile`, which get a panel a variable and need no `kind`.
    kind : str
        ``"convergence"`` draws the best value against the number of evaluations, one line a result.
        ``"slices"`` draws every evaluation's value against each variable, coloured by when it was found.
        Failures stand along the top, and infeasible points are grey. Where an ordinary axis would hide the
        late gains, both kinds space the values by the logarithm of their distance from the best: the lowest
        tick is then the best value, and "+0.01" means that much above it.
        ``"front"`` draws the Pareto front of a run with several objectives.
    labels : sequence of str, optional
        A name for each, shown in a legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Slices and profiles need one for each variable, and without
        any show the first 24 variables.

    Returns
    -------
    matplotlib.axes.Axes
        For slices and profiles, an array of them.

    Examples
    --------
    >>> import hcadapters as hc
    >>> result = hc.minimize(lambda p: p["a"] ** 2 + p["b"], bounds={"a": (-1, 1), "b": (0, 1)}, budget=50)
    >>> [panel.get_xlabel() for panel in hc.plot(result, kind="slices")]
    ['a', 'b']
    """
    checks.choice(*KINDS)("kind", kind)
    if not results:
        raise TypeError("plot needs at least one result")
    if all(isinstance(each, Profile) for each in results):
        if kind != "convergence":
            raise ValueError(f"a profile is drawn in one way only: leave out kind={kind!r}")
        kind = "profile"
    for i, result in enumerate(results if kind in KINDS else ()):
        if isinstance(result, Profile):
            raise TypeError(f"argument {i} is a profile, which cannot share a plot with the result of a run")
        if not isinstance(result, OptimizeResult) or KINDS[kind] not in result:
            raise TypeError(
                f"argument {i} is not a result of hcadapters, with {KINDS[kind]}: {describe(result)}"
            )
        if kind == "convergence" and getattr(result.get("fun"), "ndim", 0) == 2:
            raise ValueError(f'result {i} has several objectives, so draw it with kind="front"')
    names = [labels] if isinstance(labels, str) else labels
    if names is None:
        names = [f"result {i + 1}" for i in range(len(results))]
    if len(names) != len(results):
        raise ValueError(f"got {len(names)} labels for {len(results)} results")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("hcadapters.plot needs matplotlib: pip install matplotlib") from error
    draw = importlib.import_module(f"{__name__}.{kind}").draw
    # A label is text: matplotlib would leave out one that starts with "_", and read "$" as a formula.
    names = [f" {name}" if str(name).startswith("_") else str(name) for name in names]
    has_legend = labels is not None or len(results) > 1
    if kind == "profile":
        ax = draw(results, names, ax, has_legend)
        legends = [ax[0].get_legend()]
    elif kind == "slices":
        ax = draw(results, names, ax)
        legends = [*ax[0].figure.legends, ax[0].get_legend()]
    else:
        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        draw(results, names, ax)
        legends = [ax.legend()] if has_legend else []
    for legend in filter(None, legends):
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax
