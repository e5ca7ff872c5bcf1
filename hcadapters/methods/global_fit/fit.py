"""The search for a better fit than scipy's, and the choice between the two.

The first run explores the plain residuals, or a sample of them, whose linear parameters can be solved for.
Under a robust loss, a second explores the true cost. The next chooses and polishes on the true cost,
another takes the Jacobian of the plain residuals, and the last lists the other fits that were reached.
"""

from __future__ import annotations

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import DataSummary, Diagnosis, chance_ratio
from hcadapters.core.minima import Minima
from hcadapters.core.search import Context
from hcadapters.methods.global_fit.doubt import LocalFit, is_doubtful
from hcadapters.methods.global_fit.runs import Runs
from hcadapters.methods.global_fit.view import Curve, ResidualView, view_of
from hcadapters.run.model import Model, Point
from hcadapters.run.reach import Reach
from hcadapters.run.watchdog import Watchdog
from hcadapters.searches.fitting.jacobian import Jacobian
from hcadapters.searches.fitting.levenberg_marquardt import LevenbergMarquardt
from hcadapters.searches.fitting.refinement import BETTER, Exploration, Incumbent, OtherFits, Refinement
from hcadapters.searches.fitting.steps import triangle
from hcadapters.searches.fitting.valleys import ValleyJacobian

# Unless the user gives a ceiling, it is this times d + 1 calls: twice the multistart's `STRUCTURE_WAIT`.
MAX_CALLS = 1800
# The calls also stay below this, divided by the entries of the Jacobian: about a minute of arithmetic.
MAX_WORK = 1e10
# This share of the calls is kept for what follows the exploration,
RESERVE_SHARE = 0.3
# and at most the cost of this many Jacobians.
RESERVE_JACOBIANS = 80
# With fewer Jacobians than this to spend, there is no search.
LEAST_JACOBIANS = 12
# Under a robust loss, descents start from this many minima of the plain residuals.
ROBUST_STARTS = 3
# Up to this many other fits are listed, for at most this many Jacobians in all.
OTHER_FITS, LISTING_JACOBIANS = 10, 40
# Where no polish has chosen the steps of the last Jacobian, they and its error are this share.
ROUGH_STEP = 1e-6


class Better(NamedTuple):
    """A fit that takes the place of scipy's, with the Jacobian of its plain residuals."""

    point: Point
    jacobian: Array
    diagnosis: Diagnosis


@dataclass
class GlobalFit:
    """One fit.

    Attributes
    ----------
    start : ndarray
        Where scipy's descent began. `is_guess` says that the user chose it.
    end : float
        The count of the model's calls that must not be passed.
    callback : callable, optional
        It gets the best point every few calls of the search, and may raise StopIteration: `is_stopped`.
    curve : callable, optional
        Returns the data behind the residuals.
    reached, others : list
        The minima at which the exploration converged; and those that are not the fit, with their true costs.
    """

    model: Model
    start: Array
    lower: Array
    upper: Array
    end: float
    summary: DataSummary
    is_guess: bool = True
    callback: Callable[[Point], Any] | None = None
    curve: Callable[[], Curve] | None = None
    is_stopped: bool = False
    reached: list[Array] = field(default_factory=list)
    others: list[tuple[Array, float]] = field(default_factory=list)

    def needs_search(self, descent: LocalFit | None, search: bool | None) -> bool:
        """Whether to search after a descent, which is None if it gave no fit. `search` is the user's."""
        if search is False or descent is None or not descent.converged:
            return search is not False
        if descent.diagnosis.is_exact(self.model.first):
            return False
        return (
            search or not self.is_guess or is_doubtful(descent, self.model, self.lower, self.upper, self.end)
        )

    def improve(self, descent: LocalFit | None) -> Better | None:
        """Search, and return a fit that is to take the place of the descent's, if there is one."""
        model, count = self.model, len(self.start)
        if self.end - model.calls < LEAST_JACOBIANS * (count + 1):
            return None
        own, enough, lacks_jacobian = None, math.inf, False
        if descent:
            margin = chance_ratio(model.count, count, model.count) if self.is_guess else 1.0
            own = Incumbent(descent.point.x, descent.point.cost, margin)
        if own and descent and descent.converged:
            enough = own.cost * (1 - BETTER)
            model.best, model.to_beat = descent.point, min(own.cost / own.margin, enough)
            # scipy may have reached the fit, and yet have missed its covariance.
            lacks_jacobian = model.count > count and not descent.diagnosis.is_resolved(descent.steps)
        with self._guarded() as reach:
            for x in (self.start, own.x) if own else (self.start,):
                reach.trust(x)
            runs = Runs(reach, self.callback)
            better = self._search(runs, own, math.inf if lacks_jacobian else enough)
            self.is_stopped = runs.is_stopped
            if better and not better.point.cost < enough:
                is_equal = own is not None and better.point.cost <= own.cost * (1 + BETTER)
                is_of_use = lacks_jacobian and is_equal and not better.diagnosis.inverse()[1].any()
                better = better if is_of_use else None
            if (chosen := better or descent) and not self.is_stopped:
                self._list_others(runs, chosen.point.x, [own.x] if own and better else [])
        if better and self.callback and not self.is_stopped:
            with contextlib.suppress(StopIteration):  # nothing is left to stop
                self.callback(better.point)
        return better

    def minima(self, x: Array, cost: float) -> list[OptimizeResult]:
        """Return the fit and any others, best first. `fun` is the summed loss, and `cost` half of it."""
        fits = sorted([(x.copy(), cost), *self.others], key=lambda each: each[1])
        return [OptimizeResult(x=point, fun=value, cost=value / 2) for point, value in fits]

    def _list_others(self, runs: Runs, x: Array, more: list[Array]) -> None:
        points, runs.callback = [*self.reached[:OTHER_FITS], *more], None
        end = min(self.end - 1, self.model.calls + LISTING_JACOBIANS * (len(x) + 1))
        view = ResidualView(loss=self.model.loss)
        if points and (found := runs.run(lambda c: OtherFits(c, points), x, end, view)):
            self.others = [(found.context.box.to_user(end[None])[0], cost) for end, cost in found.ends]

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[Reach]:
        """Silence the model's warnings, as far as this thread may, and keep its calls short."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            if threading.current_thread() is threading.main_thread():  # the filters are the whole process's
                stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("ignore")
            watchdog = stack.enter_context(Watchdog())
            yield Reach(self.model, self.start, self.lower, self.upper, watchdog, self.end - 1)

    def _search(self, runs: Runs, own: Incumbent | None, enough: float) -> Better | None:
        model, count, guess = self.model, len(self.start), self.start if self.is_guess else None
        view = view_of(self.curve(), runs.reach) if self.curve else ResidualView()
        true_cost = ResidualView(loss=model.loss)
        allowed = self.end - model.calls - 1 if self.end < math.inf else MAX_CALLS * (count + 1)
        allowed = min(allowed, MAX_WORK / count / max(view.size or model.count, count))
        if allowed < LEAST_JACOBIANS * count:
            return None
        end = model.calls + allowed
        last = end - min(RESERVE_SHARE * allowed, RESERVE_JACOBIANS * (count + 1))
        is_robust, known = model.loss.is_robust, [own.x] if own else [self.start] * self.is_guess
        first_end = (model.calls + last) / 2 if is_robust else last
        plain = runs.run(lambda c: Exploration(c, guess, view.units, known), self.start, first_end, view)
        found, chosen = plain.best_points(ROBUST_STARTS) if plain else [], None
        if plain and (listed := plain.context.record.get(Minima)):
            self.reached = list(listed.points)
        if is_robust and not runs.is_stopped:
            starts = [*found[::-1], *known]
            robust = runs.run(lambda c: Exploration(c, guess, None, starts), self.start, last, true_cost)
            found = robust.best_points(1) if robust else found
        if plain and found and not runs.is_stopped:
            chosen = runs.run(
                lambda c: Refinement(c, plain, not is_robust, own, enough, guess, view.gap),
                found[0],
                end - 2 * (count + 1),
                true_cost,
            )
        if runs.is_stopped and model.best:
            return self._describe(runs, model.best.x, None) if model.best.cost < enough else None
        if chosen is None or not chosen.score < enough:
            return None
        x = chosen.polish.iterate.point if chosen.polish else chosen.x
        return self._describe(runs, chosen.context.box.to_user(x[None])[0], chosen.polish)

    def _describe(self, runs: Runs, x: Array, polish: LevenbergMarquardt | None) -> Better | None:
        """Measure the Jacobian of the plain residuals, with the steps of the polish if there was one."""
        loss, error = self.model.loss, np.full(len(x), ROUGH_STEP)
        steps = error * np.where(x == 0, 1.0, abs(x))
        if polish and polish.central_steps is not None:
            steps = polish.central_steps * polish.context.box.user_side(x)
            error = np.where(polish.error > 0, polish.error, error)

        def differences(context: Context) -> Jacobian:
            working, sides = context.box.to_working(x), context.box.user_side(x)
            kind = ValleyJacobian if polish and polish.is_narrow else Jacobian
            return kind(context, working, None, np.arange(len(x)), steps / sides, True)

        runs.callback = None
        found = runs.run(
            differences, x, min(self.end - 1, self.model.calls + MAX_CALLS * len(x)), ResidualView()
        )
        if not (found and found.done and found.changes.size and found.outputs is not None):
            return None
        box, residuals, changes = found.context.box, found.outputs, found.changes
        x = box.to_user(box.to_working(x)[None])[0]
        changes /= (found.steps * box.user_side(x))[:, None]
        factor = triangle(changes * loss.weights(residuals)[1] if loss.is_robust else changes, residuals)
        diagnosis = Diagnosis(x, loss.transform(residuals), factor[:, :-1], error, self.summary)
        return Better(Point(x, residuals, diagnosis.cost), changes.T, diagnosis)
