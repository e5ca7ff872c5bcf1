"""The residuals at a run's best point, and the covariance of the parameters there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from hcadapters.core import checks
from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space

# A Jacobian holds for points within this share of each variable's scale from where it was measured.
NEAR = 0.3
# A direction has no effect if its singular value is within this many times the Jacobian's relative error.
SAFETY = 10.0
# Rounding alone hides a singular value below this,
ALWAYS_HIDDEN = 1e-13
# and no error of the Jacobian is taken to hide one above this.
NEVER_HIDDEN = 1e-4
# A parameter belongs to such a direction if its part in it is above this.
INVOLVED = 1e-3
# Below this singular value, a direction's effect may be no more than an adaptive solver's own error.
NEARLY_DEPENDENT = 3e-3
# That is told by standard errors of this many times the size of each parameter with a large part in it,
VAGUE = 3.0
# where large is above this.
LARGE_PART = 0.1
# Only a linear model's differences have a smaller relative error than this, and its covariance is exact.
LINEAR_ERROR = 1e-12
# A parameter is on its bound within this share of its standard error,
ON_BOUND = 0.01
# or of its own size.
ROUNDING = 1e-10
# A warning names at most this many parameters.
MAX_NAMED = 20


def invert_normal_matrix(jacobian: Array, error: Array | float, sizes: Array | None) -> tuple[Array, Array]:
    """Return the inverse of J'J, and which parameters the data do not determine. Theirs is infinite.

    `jacobian` may be any matrix with the same J'J, such as a triangular factor, and `error` is the relative
    error of each column. The columns are scaled first, so that the parameters' units do not matter. `sizes`
    are the parameters' magnitudes, divided by the standard deviation of a residual.
    """
    lengths = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    lengths[lengths == 0] = 1.0
    _, values, directions = np.linalg.svd(jacobian / lengths, len(jacobian) < len(lengths))
    hidden = np.zeros(len(lengths), bool)
    if len(values) < len(lengths) or values[-1] < NEARLY_DEPENDENT:
        values = np.append(values, np.zeros(len(lengths) - len(values)))
        errors = np.linalg.norm(directions * error, axis=1)
        shows = values > np.clip(SAFETY * errors, ALWAYS_HIDDEN, NEVER_HIDDEN)
        hidden = np.linalg.norm(directions[~shows], axis=0) > INVOLVED
        if sizes is not None:
            is_large = abs(directions) > LARGE_PART
            is_vague = (abs(directions) > VAGUE * values[:, None] * sizes * lengths) | ~is_large
            is_suspect = (values < NEARLY_DEPENDENT) & (errors > LINEAR_ERROR)
            hidden |= is_large[is_suspect & is_vague.all(axis=1)].any(axis=0)
        values, directions = values[shows], directions[shows]
    root = directions / values[:, None] / lengths
    inverse = root.T @ root
    inverse[hidden] = inverse[:, hidden] = np.inf
    return inverse, hidden


def on_bounds(x: Array, lower: Array, upper: Array, errors: Array) -> Array:
    """Return which parameters lie on a bound, given their standard errors while the others are held."""
    reach = np.maximum(ON_BOUND * np.where(errors < np.inf, errors, 0.0), ROUNDING * abs(x))
    return np.minimum(x - lower, upper - x) <= reach


def _listed(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:MAX_NAMED])) + ", ..." * (len(names) > MAX_NAMED)


def why_hidden(names: Sequence[object], count: int, fitted: int) -> str:
    """Say that `count` residuals do not determine the named parameters, among `fitted` ones."""
    if not names:
        return ""
    cause = "the data cannot tell apart" if len(names) > 1 else "the fit does not depend on"
    if count < fitted:
        cause = f"there are fewer residuals ({count}) than parameters ({fitted}), so {cause}"
    return f"{cause} {_listed(names)}"


def warn_of_fit(unknown: str = "", bounded: Sequence[object] = (), poor: str = "") -> None:
    """Give one warning of why the covariance is unknown, of parameters on bounds, and of a poor fit.

    It holds no figures, so Python shows it once for a loop over many fits.
    """
    sentences = [poor] if poor else []
    if bounded:
        sentences.append(
            f"The fit ends on a bound of {_listed(bounded)}, where a standard error means little: "
            "widen the bound, or take an interval from hc.profile."
        )
    if unknown:  # users filter scipy's warning by its first words
        opening = "Covariance of the parameters could not be estimated"
        sentences = (
            [f"{opening}.", *sentences, f"Also, {unknown}"] if sentences else [f"{opening}: {unknown}"]
        )
    if sentences:
        checks.warn(" ".join(sentences), OptimizeWarning)


class Fit(Archive, name="fit"):
    """Keeps one vector of residuals, and the small factor of a Jacobian that a search took close by.

    Attributes
    ----------
    measured, offered : dict or None
        The arguments of the last `measure` that was accepted, and of a later one that may yet be.
    """

    def __init__(self, space: Space, warns: bool = True) -> None:
        super().__init__(space)
        self.x, self.residuals = np.full(space.dimension, np.nan), np.empty(0)
        self.score = self.fun = math.inf
        self.measured: dict[str, Any] | None = None
        self.offered: dict[str, Any] | None = None
        self.has_warned = not warns

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        i = int(evaluations.scores.argmin())
        if evaluations.residuals is not None and evaluations.scores[i] < self.score:
            self.x, self.residuals = evaluations.points[i].copy(), evaluations.residuals[i].copy()
            self.score, self.fun = float(evaluations.scores[i]), float(evaluations.values[i])
            self._accept()

    def measure(self, at: Array, columns: Array, scale: Array, factor: Array, error: Array | None) -> None:
        """Take a Jacobian, unless it is far from the best point or a more exact one is at hand.

        `factor` is its triangular factor in the variables `columns`, for steps of `scale` from `at`.
        `error` is each column's relative error, or None for the rough model of a descent under way.
        """
        self.offered = {"at": at, "columns": columns, "scale": scale, "factor": factor, "error": error}
        self._accept()

    def _accept(self) -> None:
        offered = self.offered
        if offered and self._holds(offered):
            if offered["error"] is not None or not self._holds(self.measured, exact=True):
                self.measured = offered
            self.offered = None

    def _holds(self, measured: dict[str, Any] | None, exact: bool = False) -> bool:
        if measured is None or (exact and measured["error"] is None):
            return False
        reach = np.zeros(len(self.x))
        reach[measured["columns"]] = NEAR * abs(measured["scale"])
        return bool((abs(self.x - measured["at"]) <= reach).all())

    def _covariance(self) -> tuple[Array, Array]:
        """Return the covariance, and the indices of the parameters that the data do not determine."""
        fitted = (self.space.lower < self.space.upper) & ~self.space.integer
        covariance, measured = np.where(np.outer(fitted, fitted), np.nan, 0.0), self.measured
        if measured is None or not self._holds(measured):
            return covariance, np.empty(0, int)
        columns, scale = measured["columns"], measured["scale"]
        spare = len(self.residuals) - len(columns)
        with np.errstate(all="ignore"):
            sizes = abs(self.x[columns] / scale) / self._deviation(spare)
            error = 0.0 if measured["error"] is None else measured["error"]
            inverse, hidden = invert_normal_matrix(measured["factor"], error, sizes)
            scaled = inverse * (self.fun / max(spare, 1)) * scale * scale[:, None]
        covariance[np.ix_(columns, columns)] = np.where(np.isfinite(inverse) & (spare > 0), scaled, np.inf)
        return covariance, np.sort(columns[hidden])

    def _deviation(self, spare: int) -> float:
        return math.sqrt(self.fun / max(spare, 1))

    def warn_once(self, names: Sequence[str] | None) -> None:
        """Name the parameters that are not determined, or lie on a bound. It is for the end of a run."""
        if self.has_warned or not self._holds(self.measured, exact=True):
            return
        assert self.measured is not None
        columns, count, space = self.measured["columns"], len(self.residuals), self.space
        labels = np.array(names or [f"x[{i}]" for i in range(space.dimension)], object)
        hidden = self._covariance()[1]
        with np.errstate(all="ignore"):
            errors = abs(self.measured["scale"]) / np.linalg.norm(self.measured["factor"], axis=0)
            errors *= self._deviation(count - len(columns))
            is_bounded = on_bounds(self.x[columns], space.lower[columns], space.upper[columns], errors)
        bounded = np.setdiff1d(columns[is_bounded], hidden)
        self.has_warned = bool(len(hidden) or len(bounded))
        warn_of_fit(why_hidden(labels[hidden].tolist(), count, len(columns)), labels[bounded].tolist())

    def describe(self) -> dict[str, Any]:
        fields = {"residuals": self.residuals.copy(), "covariance": None}
        if self.space.dimension**2 <= checks.MAX_NUMBERS // 8:
            fields["covariance"] = self._covariance()[0]
        return fields

    def export(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("x", "residuals", "score", "fun", "measured", "offered")
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.x, self.residuals, self.measured = stored["x"], stored["residuals"], stored["measured"]
        self.score, self.fun, self.offered = stored["score"], stored["fun"], stored.get("offered")
