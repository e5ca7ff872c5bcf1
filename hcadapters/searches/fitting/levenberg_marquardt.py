"""Gauss-Newton steps in a trust region, with a whole Jacobian at each iterate.

This is Moré's form of the Levenberg-Marquardt method (1978), with these additions:

- A poor trial shows how the residuals bend along its step. A second trial corrects for that bend, which
  follows a curved valley as the geodesic acceleration of Transtrum and Sethna (2012) does.
- Linear parameters are solved for at each trial. Their terms join the Jacobian all but undamped, which gives
  Kaufman's step (1975) while also keeping their bounds.
- A step that falls short, as each does on an exponential, is repeated without a new Jacobian.
- Bounds that lie downhill damp the step, as in Coleman and Li's method (1996).
- Along a very narrow valley, the trust region and the differences are stretched.
- Under constraints a step solves a quadratic programme, and an exact penalty judges it.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.fitting import steps
from hcadapters.searches.fitting.constrained import Penalty
from hcadapters.searches.fitting.jacobian import Jacobian, ResidualNoise, outputs_of, publish
from hcadapters.searches.fitting.projection import Solution, VariableProjection
from hcadapters.searches.fitting.steps import norm, row_norms
from hcadapters.searches.fitting.valleys import NARROW, ValleyJacobian, stretching

# In scales. Above 1, a variable can change its sign in one step.
FIRST_RADIUS, MAX_RADIUS = 1.2, 4.0
# Of the actual gain to the predicted one. The radius grows after a good step, and shrinks after a poor one.
GOOD_RATIO, POOR_RATIO = 0.7, 0.2
# A variable's size falls by at most this factor in an iteration, so that it does not stall on nearing zero.
SIZE_MEMORY = 0.5
# A correction above this share of its step is no longer of second order, and is not tried.
MAX_CORRECTION = 0.75
# Nor is one worth an evaluation unless it would recover this share of the predicted gain.
MIN_RECOVERY = 0.5
# A step is repeated if it left less than this share of the sum of squares, and going on promises the same.
REPEAT_SHARE = 0.5
# The lowest point must also seem to lie this many steps ahead. On an exponential it seems to lie 0.58 ahead.
REPEAT_LENGTH = 0.3
# Forward steps allow for this relative noise at least. An ODE solver has that much at many points, though it
# may show none at the one where it was measured; and steps this long still give a slope five digits.
LEAST_NOISE = 1e-11
# A trial that misses by this share of its predicted change, and by no less for being shorter, shows that the
# differences were noise. They then allow for the next of these, as a solver with a loose tolerance needs.
MISS, NOISE_LEVELS = 0.3, (1e-7, 1e-5)
# Only a trial shorter than this counts. Had the residuals bent, its miss would have fallen by more than this.
SHORT_TRIAL, SLOWER = 0.05, 1.5
# A linear parameter's scale, in lengths of the model: so large that the radius does not hold it back.
LINEAR_SCALE = 1e3
# Forward differences cannot find a gain below this share of the sum of squares.
LEAST_GAIN = 1e-10
# A descent gives up if this many iterations at its present pace would not catch the rival.
CATCH_UP_ITERATIONS = 8.0
# It must be that slow this often in a row, since one short step says little.
SLOW_ITERATIONS = 2
# A descent whose gain grows by this factor is not slow: it may be leaving a plateau.
ACCELERATION = 1.5
# Its pace is also judged by the gains of this many last iterations.
TRAIL = 5
# A single iteration ends it if it promises this share of the `least_pace`.
NEGLIGIBLE = 0.01
# A descent converges quickly if each step promises less than this share of the last one's gain.
QUICK = 0.2
MAX_ITERATIONS = 300
# The noise is measured along steps of this share of the scale, which are about as long as central ones.
NOISE_SPACING = 3e-5
# A forward step of over this share of the scale is taken again, if it could be ten times shorter.
LONG_STEP = 1e-3
# Differences are taken again with better steps at most this often in a descent.
MAX_REVISIONS = 4
# Solved residuals are wrong if they miss the evaluated ones by this many times the noise of their terms.
MISMATCH = 1e4
# An equality counts in the covariance as a residual that is this many times as steep as all others.
EQUALITY_WEIGHT = 100.0


class LevenbergMarquardt(Search):
    """Descends from `x` in the continuous variables. `x` need not have been evaluated.

    Parameters
    ----------
    projection : VariableProjection
        The linear parameters, if any, and the relative noise.
    tol : float
        The step, as a share of each variable's scale, that ends the descent.
    scale : ndarray, optional
        For each variable, a length over which the residuals are about linear. With it the search is a
        polish: it measures the noise and takes central differences.

    Attributes
    ----------
    iterate : Solution
        Where the descent stands, with its residuals and any constraint values. `value` is its sum of squares.
    jacobian, reduced, room : ndarray
        At the iterate: the Jacobian, a row for each live linear parameter and then for each of `columns`;
        its `triangle`, or None while it is being taken; and the bounds on a step.
    stretch : ndarray or None
        The map from the trust region's ball to steps of `columns`. `length` is that of the step in the ball.
    effects : ndarray
        How far the residuals move if one of `columns` moves by its own size.
    rival, least_pace : float
        A caller may set them. The search then gives up if it cannot beat the rival's sum of squares, or once
        an iteration gains less than that share of its own.
    worth_listing : float
        Below this sum of squares it does not give up while it converges quickly.
    converged, misled : bool
        Whether it ended at a minimum, or because the projection's parameters proved not to be linear.
    """

    def __init__(
        self,
        context: Context,
        x: Array,
        projection: VariableProjection,
        tol: float,
        scale: Array | None = None,
    ) -> None:
        super().__init__(context, x, math.inf)
        self.projection, self.tol, self.is_polish = projection, tol, scale is not None
        searched = ~context.box.discrete
        searched[projection.columns] = False
        self.columns = np.flatnonzero(searched)
        self.size = steps.sizes(context.box, x)[self.columns]
        self.scale = self.size if scale is None else scale
        if scale is not None:
            self.size = np.maximum(self.size, scale)
        self.iterate, self.trial = Solution(x, np.empty(0)), x
        self.value = self.rival = math.inf
        self.worth_listing, self.least_noise, self.miss = 0.0, LEAST_NOISE, math.inf
        self.jacobian = self.room = self.effects = self.step = np.empty(0)
        self.free: Array = np.empty(0, bool)
        self.reduced: Array | None = None
        self.pinned = np.empty((0, len(self.columns)))
        self.penalty: Penalty | None = None
        self.central_steps: Array | None = None
        self.radius = FIRST_RADIUS
        self.stretch: Array | None = None
        self.length = self.least_pace = self.gain = self.last_gain = self.damping = self.noise = 0.0
        self.error = np.zeros(len(self.columns))
        self.iterations = self.slow = self.revisions = 0
        self.is_corrected = self.is_repeating = self.awaits_jacobian = self.converged = self.misled = False
        self.has_missed, self.trail = False, list[float]()
        self.child: Jacobian | ResidualNoise | None = None

    def propose(self) -> Proposal:
        if self.child:
            return self.child.propose()
        if self.awaits_jacobian:
            return Proposal(self.iterate.point[None], True)
        return Proposal(self.projection.expand(self.trial[None]), not len(self.projection.columns))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if child := self.child:
            child.update(evaluations)
            if child.done:
                self.child = None
                if isinstance(child, ResidualNoise):
                    self._after_noise(child)
                else:
                    self._after_differences(child)
        elif self.awaits_jacobian:
            self.awaits_jacobian = False
            if self._confirm(outputs_of(evaluations)[0].copy()):
                self._differentiate(evaluations)
        else:
            self._judge(evaluations)

    @property
    def is_narrow(self) -> bool:
        """Whether to look for narrow valleys, which constraints would not let it follow."""
        return bool((self.scale < NARROW * self.size).any()) and not self.context.has_any_constraint

    @property
    def is_at_minimum(self) -> bool:
        """Whether it has converged, and not on a plateau."""
        return self.converged and bool(self.is_polish or self.effects.all())

    def report(self) -> None:
        """Enter the descent's end among the run's minima, if it is one."""
        if self.is_at_minimum:
            self.context.report_minimum(self.x, self.score)

    # Trials

    def _judge(self, evaluations: Evaluations) -> None:
        """Accept a trial, correct it, or try a shorter step."""
        rows, solved = outputs_of(evaluations), None
        if len(self.projection.columns):
            solved = self.projection.solve(self.trial, rows) if evaluations.values.max() < math.inf else None
        elif max(evaluations.values[0], evaluations.scores[0]) < math.inf:
            solved = Solution(evaluations.points[0], rows[0].copy())
        if self.is_repeating:
            self._after_repeat(solved, evaluations)
            return
        if self.reduced is None:
            self.done = solved is None
            if solved:
                self._move_to(solved, math.inf, evaluations)
            return
        gain = self._merit(self.iterate.outputs) - self._merit(solved.outputs) if solved else -math.inf
        ratio, length = gain / self.gain, self.length
        if ratio < POOR_RATIO and solved and not self.is_corrected and self._blames_noise(solved.outputs):
            return
        if ratio < POOR_RATIO / 2 and solved and not self.is_corrected and self._correct(solved.outputs):
            return
        if ratio > GOOD_RATIO:
            self.radius = min(max(self.radius, 2 * length), MAX_RADIUS)
        elif not ratio > POOR_RATIO:
            self.has_missed = True
            self.radius = min(self.radius, length) / (2 if ratio > 0 else 3)
        if solved and gain > 0:
            self._move_to(solved, gain, evaluations)
        else:
            self._plan()

    def _blames_noise(self, outputs: Array) -> bool:
        """Take longer differences if a poor trial shows that they are needed, and say whether it does."""
        if self.is_polish or self.context.has_gradient or self.least_noise >= NOISE_LEVELS[-1]:
            return False
        change = self.step @ self.jacobian
        last, self.miss = self.miss, norm(outputs - self.iterate.outputs - change) / (norm(change) or 1.0)
        if not (self.length < SHORT_TRIAL and MISS < self.miss > last / SLOWER):
            return False
        self.least_noise = next(level for level in NOISE_LEVELS if level > self.least_noise)
        self.radius, self.slow = max(self.radius, 10 * SHORT_TRIAL), 0
        self.trial, self.reduced = self.iterate.point, None  # begin again there, with the linear terms
        return True

    def _squares(self, outputs: Array) -> float:
        residuals = outputs[: self.context.residual_count]
        return float(residuals.dot(residuals))

    def _merit(self, outputs: Array) -> float:
        penalty = self.penalty.of(outputs[self.context.residual_count :]) if self.penalty else 0.0
        return self._squares(outputs) + penalty

    def _correct(self, outputs: Array) -> bool:
        """Plan a second trial that undoes the bend which the first has shown, if that promises enough."""
        assert self.reduced is not None
        bend = outputs - self.iterate.outputs - self.step @ self.jacobian
        if self.penalty:
            change = self.penalty.correction(bend[self.context.residual_count :])
        else:
            matrix, change = self.reduced[:, :-1][:, self.free], np.zeros(len(self.step))
            normal = matrix.T @ matrix
            normal.flat[:: len(normal) + 1] += self.damping + EPSILON * normal.diagonal()
            try:
                change[self.free] = -np.linalg.solve(normal, (self.jacobian @ bend)[self.free])
            except np.linalg.LinAlgError:
                return False
        predicted = self._merit(self.iterate.outputs) - self._merit(outputs + change @ self.jacobian)
        self.is_corrected = bool(
            norm(change) < MAX_CORRECTION * norm(self.step) and predicted > MIN_RECOVERY * self.gain
        )
        if self.is_corrected:
            self._try(np.clip(self.step + change, *self.room))
        return self.is_corrected

    def _plan(self) -> None:
        assert self.reduced is not None
        if self.penalty:
            self.step, self.gain = self.penalty.step(self.reduced, self.radius, *self.room)
            self.length = norm(self.step)
        else:
            model = self.reduced if self.is_polish else steps.with_bound_terms(self.reduced, *self.room)
            self._choose_step(model)
            self.gain = steps.predicted_gain(model, self.step)
        least = LEAST_GAIN * self.value
        if self.is_polish:
            # Noise moves the sum by about this much. It is believed only after a miss: it may be a bend.
            blur = self.has_missed * self.noise * math.sqrt(self.value / self.context.residual_count)
            least = max(blur, EPSILON * self.value)
        if self._is_infeasible():
            self.done = not (self.gain > 0 and norm(self.step) > EPSILON)
        elif not (self.gain > least and norm(self.step) > self.tol):
            self.done = self.converged = True
        elif self.gain < NEGLIGIBLE * self.least_pace * self.value and not self._is_finishing():
            self.done = not self.damping or self.radius < FIRST_RADIUS
        self._try(self.step)
        self.is_corrected = False

    def _choose_step(self, reduced: Array) -> None:
        if self.stretch is not None:
            count, stretched = len(self.iterate.units), reduced.copy()
            stretched[:, count:-1] = reduced[:, count:-1] @ self.stretch
            room = self.room.copy()
            room[:, count:] = [[-np.inf], [np.inf]]
            self.step, self.free, self.damping = steps.bounded_step(stretched, self.radius, *room)
            self.length = norm(self.step)
            self.step[count:] = self.stretch @ self.step[count:]
            if ((self.room[0] <= self.step) & (self.step <= self.room[1])).all():
                return
        self.step, self.free, self.damping = steps.bounded_step(reduced, self.radius, *self.room)
        self.length = norm(self.step)

    def _is_finishing(self) -> bool:
        return self.value < self.worth_listing and self.gain < QUICK * self.last_gain and not self.damping

    def _is_infeasible(self) -> bool:
        return self.penalty is not None and self.penalty.is_violated

    def _try(self, step: Array) -> None:
        self.trial = self.iterate.point.copy()
        self.trial[self.columns] += step[len(self.iterate.units) :] * self.scale
        self.context.box.clip(self.trial)

    def _move_to(self, solved: Solution, gain: float, evaluations: Evaluations) -> None:
        last, last_value = self.iterate, self.value
        self.iterate, self.value, self.last_gain = solved, self._squares(solved.outputs), gain
        self.jacobian, self.reduced = np.empty(0), None
        self.iterations += 1
        if len(self.projection.columns) and self.context.has_gradient:
            self.awaits_jacobian = True
        elif self.value < REPEAT_SHARE * last_value < math.inf and self._falls_short(last):
            self._repeat(last)
        else:
            self._differentiate(evaluations)

    def _falls_short(self, last: Solution) -> bool:
        """Whether the secant from `last` promises much more, for less than a Jacobian would cost."""
        if self.penalty or self.is_polish or self.context.has_gradient:
            return False
        change = self.iterate.outputs - last.outputs
        slope = -float(change.dot(self.iterate.outputs))
        ahead = slope / change.dot(change)
        return bool(ahead > REPEAT_LENGTH and self.value - ahead * slope < REPEAT_SHARE * self.value)

    def _repeat(self, last: Solution) -> None:
        point, columns = self.iterate.point, self.columns
        room = steps.room(self.context.box, point, columns, self.scale)
        step = np.clip((point - last.point)[columns] / self.scale, *room)
        self._try(np.append(np.zeros(len(self.iterate.units)), step))
        self.is_repeating = True

    def _after_repeat(self, solved: Solution | None, evaluations: Evaluations) -> None:
        self.is_repeating = False
        if solved and (gain := self.value - self._squares(solved.outputs)) > 0:
            self._move_to(solved, self.last_gain + gain, evaluations)
        else:
            self._differentiate()

    # Jacobians

    def _differentiate(self, evaluations: Evaluations | None = None) -> None:
        """Take the user's Jacobian if it came with the iterate, or else start on differences."""
        context, columns, iterate, self.miss = self.context, self.columns, self.iterate, math.inf
        given = evaluations.gradients.get(0) if evaluations and evaluations.gradients else None
        if given is not None and not context.constrained and np.isfinite(given).all():
            self._take_jacobian(given.T[columns] * self.size[:, None], self.size)
        elif self.is_polish and self.central_steps is None:
            self.child = ResidualNoise(context, iterate.point, columns, NOISE_SPACING * self.scale)
        else:
            lengths = self._forward_steps(self.scale) if self.central_steps is None else self.central_steps
            known = None if len(self.projection.columns) else iterate.outputs
            kind = ValleyJacobian if self.is_narrow else Jacobian
            self.child = kind(context, iterate.point, known, columns, lengths, self.is_polish)

    def _forward_steps(self, scale: Array) -> Array:
        noise = max(self.projection.noise, self.least_noise)
        return scale * np.sqrt(np.maximum(noise, EPSILON * (self.size / scale)))

    def _after_noise(self, probe: ResidualNoise) -> None:
        self.noise = max(EPSILON * math.sqrt(self.value), 0.0 if math.isnan(probe.noise) else probe.noise)
        self.central_steps = abs(probe.spacing)
        self._differentiate()

    def _after_differences(self, differences: Jacobian) -> None:
        assert differences.outputs is not None
        if len(self.projection.columns) and not self._confirm(differences.outputs):
            return
        if self.revisions < MAX_REVISIONS and len(self.columns) and self._revise(differences):
            self.revisions += 1
            self._differentiate()
            return
        if self.is_polish:
            errors = differences.errors(self.noise)
            self.error = np.where(errors < math.inf, errors, 0.0) / differences.lengthening
        self.pinned = differences.pinned
        self._take_jacobian(differences.changes, differences.steps)

    def _revise(self, differences: Jacobian) -> bool:
        """Choose better steps if these were much too long or too short, and say whether they were."""
        if self.is_polish:
            better = differences.better_steps(self.noise)
            self.central_steps = self.central_steps if better is None else better
            return better is not None
        lengths = abs(differences.steps)
        scale = self.size * self._shares(row_norms(differences.changes) * (self.size / lengths))
        if not ((lengths > LONG_STEP * scale) & (lengths > 10 * self._forward_steps(scale))).any():
            return False
        self.scale = scale
        return True

    def _shares(self, effects: Array) -> Array:
        return steps.linear_shares(effects, math.sqrt(self.value), self.iterate.size or math.inf)

    def _confirm(self, outputs: Array) -> bool:
        """Compare the solved residuals with the evaluated ones, and end the search if they differ."""
        error = norm(outputs - self.iterate.outputs)
        self.done = not error <= MISMATCH * self.projection.noise * self.iterate.size
        self.misled = self.done and math.isfinite(error)
        if not self.done:
            self.iterate.outputs, self.value = outputs, self._squares(outputs)
        return not self.done

    def _take_jacobian(self, changes: Array, lengths: Array) -> None:
        """Scale and reduce the outputs' `changes` over steps of these `lengths`, and plan the next trial."""
        box, iterate, width = self.context.box, self.iterate, self.context.residual_count
        self.size = np.maximum(steps.sizes(box, iterate.point)[self.columns], SIZE_MEMORY * self.size)
        if len(self.columns) and not self.is_polish:
            slopes = row_norms(changes[:, :width]) / abs(lengths)
            self.size = steps.signed_sizes(box, self.columns, self.size, slopes, math.sqrt(self.value))
        changes *= (self.size / lengths)[:, None]
        self.effects = row_norms(changes[:, :width])
        count, unit = len(iterate.units), LINEAR_SCALE * iterate.size
        if count:
            changes = np.concatenate([iterate.terms, changes])
            changes[:count] *= unit
            iterate.terms = np.empty((0, 0))
        reduced = steps.triangle(changes[:, :width], iterate.outputs[:width])
        if not (len(self.columns) and np.isfinite(reduced).all()):
            self.done, self.converged = True, not len(self.columns)
            return
        shares = self._shares(row_norms(reduced[count:, count:-1].T))
        changes[count:] *= shares[:, None]
        reduced[:, count:-1] *= shares
        self.jacobian, self.scale, self.reduced = changes, self.size * shares, reduced
        self.stretch = stretching(reduced[count:, count:-1]) if self.is_narrow else None
        self.room = np.hstack(
            [iterate.room / (unit or 1.0), steps.room(box, iterate.point, self.columns, self.scale)]
        )
        if iterate.alive.all():
            columns = np.append(self.projection.columns, self.columns)
            scale, error = np.append(unit * iterate.units, self.scale), self.error if self.is_polish else None
            publish(self.context, iterate.point, self.value, columns, scale, self._pin(reduced), error)
        if self.context.has_any_constraint:
            self.penalty = self.penalty or Penalty(self.context, len(iterate.outputs) - width)
            self.penalty.linearise(
                iterate.point, self.columns, self.scale, changes[:, width:], iterate.outputs[width:]
            )
        self._plan()
        self._check_pace()

    def _pin(self, reduced: Array) -> Array:
        """Add rows that hold the directions in which equalities leave no freedom, and so no variance."""
        if not len(self.pinned):
            return reduced
        rows = self.pinned * self.scale
        rows *= (EQUALITY_WEIGHT * norm(reduced[:, :-1].ravel()) / row_norms(rows))[:, None]
        return np.vstack([reduced, np.pad(rows, ((0, 0), (0, 1)))])

    def _check_pace(self) -> None:
        self.trail = [*self.trail[-TRAIL:], self.value]
        # A model that keeps promising more than its steps gain is no longer believed.
        kept = (self.trail[0] - self.value) / TRAIL if len(self.trail) > TRAIL else math.inf
        promise = self.gain if self.penalty else min(self.gain, kept)
        pace = max(self.last_gain, promise)
        is_slow = self.value - CATCH_UP_ITERATIONS * pace > self.rival or pace < self.least_pace * self.value
        is_slow = is_slow and promise <= ACCELERATION * self.last_gain and not self._is_infeasible()
        self.slow = self.slow + 1 if is_slow and not self._is_finishing() else 0
        self.done = self.done or self.slow >= SLOW_ITERATIONS or self.iterations >= MAX_ITERATIONS
