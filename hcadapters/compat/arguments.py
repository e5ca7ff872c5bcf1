"""Reading the arguments that several of scipy's global optimisers share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from hcadapters.core import checks
from hcadapters.core.checks import Array
from hcadapters.core.space import Space

# A bound this many times further from zero than the other, or than 1, is how people write "no bound".
NO_BOUND = 1e15
# A sample reaches this far along such a side, in the same unit.
OPEN_REACH = 10.0


@dataclass(frozen=True)
class WithArgs:
    """A function of the point alone. Unlike a closure, it can be pickled."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any] | None = None

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.args, **(self.kwargs or {}))


def changed(**arguments: tuple[Any, Any]) -> list[str]:
    """Return the names whose pair holds a value that differs from scipy's default."""
    return [name for name, (given, default) in arguments.items() if not np.array_equal(given, default)]


def entries(name: str, keys: Iterable[str]) -> list[str]:
    """Name entries of the dict that is called `name`."""
    return [f"{name}[{key!r}]" for key in keys]


def warn_unused(*names: str) -> None:
    """Warn, once, of arguments that mean nothing here."""
    if names:
        listed = ", ".join(sorted(names))
        checks.warn(f"hcadapters runs its own method, on which these have no effect: {listed}")


def read_seed(rng: Any, seed: Any) -> Any:
    """Return the seed that was given. Without one, draw it: callers seed scipy through `np.random.seed`."""
    if all(source is None or source is np.random for source in (rng, seed)):
        return np.random.randint(2**31, size=4)  # noqa: NPY002
    return checks.either_seed(seed, rng)


def read_sides(bounds: Any) -> Array:
    """Return bounds as rows of (lower, upper), with an infinity for None."""
    try:
        pairs = np.broadcast(bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        rows = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
        sides = [np.asarray(side, float).item() for row in rows for side in row]  # arrays of size 1 pass
        return np.reshape(sides, (len(rows), 2))
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be one (lower, upper) pair a variable, got {checks.describe(bounds)}"
        ) from None


def sampled_box(space: Space) -> tuple[Array, Array]:
    """Return the sides between which to start. The search itself goes on beyond an open or a far one."""
    anchor = space.nearest(np.zeros(space.dimension))
    unit = np.maximum(1.0, abs(anchor))
    lower = np.where(space.lower / unit <= -NO_BOUND, anchor - OPEN_REACH * unit, space.lower)
    return lower, np.where(space.upper / unit >= NO_BOUND, anchor + OPEN_REACH * unit, space.upper)
