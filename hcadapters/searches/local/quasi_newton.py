"""A projected BFGS search on finite differences, or on the user's gradient."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.noise import Noise
from hcadapters.core.precision import FORWARD_STEP
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.curvature import Curvature
from hcadapters.searches.local.differences import Differences, GradientCheck, NoiseProbe, usable_steps
from hcadapters.searches.local.line_search import LineSearch

# In the variables' units: short enough to stay in the basin where the search begins.
FIRST_STEP = 0.01
# The range of a forward step that is fitted to the curvature and the rounding of the value.
FITTED_STEP_RANGE = (1e-11, 1e-7)
# A second difference should exceed the noise by a factor in this range: more for a cleaner objective.
SIGNAL_RANGE = (30.0, 1e4)
# A search that has stalled this often is on ground that it cannot model.
MAX_STALLS = 8
# A line search's first trial is at most this many times the last step, since a young matrix overshoots.
REACH = 3.0
# Divided by the root of the dimension, how exactly a line search places its step.
LINE_ACCURACY = 0.2
# A given gradient is checked at a stall, and since a wrong one may creep on, after this many iterations.
FIRST_CHECK = 30
# A search that stalls with a shorter step than this has converged, though its last digits may be noise.
STATIONARY = 1e-4


class QuasiNewton(Search):
    """Descends from an evaluated point in the continuous variables, or in `columns`, to a step of `tol`.

    Steps are measured in `units`, one for each variable of the box: by default their typical sizes.

    Forward differences mislead on noisy or rounded values, and close to a badly conditioned minimum. So
    a `thorough` search does not believe its first stop: it measures the noise there, and goes on with
    central differences whose steps stand clear of that noise.
    """

    def __init__(
        self,
        context: Context,
        x: Array,
        score: float,
        tol: float,
        thorough: bool = True,
        columns: Array | None = None,
        units: Array | None = None,
    ) -> None:
        super().__init__(context, x, score)
        box = context.box
        self.columns = box.continuous if columns is None else columns
        self.units = (box.typical if units is None else units)[self.columns]
        self.zero = 0 * x if units is None else x  # given units hold at x, however far that is from zero
        self.tol, self.thorough = tol, thorough
        self.point, self.value = x, score  # the iterate; a difference may find a point that is a hair better
        self.first_value = self.stall_value = score
        self.curvature = Curvature(len(self.columns), None, context.has_gradient)
        self.gradient: Array | None = None
        self.step: Array | None = None  # from the point of `gradient` to the iterate
        self.exact = False
        self.scale = 0.0  # the first gradient's size, which divides them all so that no product overflows
        self.stiffness = 0.0  # a large recent curvature
        self.stride = FIRST_STEP
        self.noise = 0.0  # as measured at `stall_value`
        self.central_steps: Array | None = None
        self.diagonal: Array | None = None
        self.iterations = self.stalls = self.fruitless_stalls = 0
        self.next_check: float = FIRST_CHECK  # infinite once the given gradient has proved wrong
        self.checked_stall: tuple[bool, float] | None = None
        self.child: Search | None = None
        self.done = not (len(self.columns) and math.isfinite(score))
        if self.done or context.has_gradient:
            return
        if context.noise:  # begin with the steps that a probe would lead to
            self._allow_for(context.noise, FORWARD_STEP)
        else:
            self._differentiate()

    def bequeath(self) -> tuple[Curvature, float] | None:
        return None if self.done or self.stalls else (self.curvature, self.scale)

    def inherit(self, shape: tuple[Curvature, float]) -> None:
        self.curvature, self.scale = shape

    def propose(self) -> Proposal:
        if self.child:
            return self.child.propose()
        return Proposal(self.point[None], wants_gradient=True)

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        child = self.child
        if child is None:
            self._take_gradient(evaluations.gradient_at(0))
            return
        child.update(evaluations)
        if not child.done:
            return
        if isinstance(child, LineSearch):
            self._after_line(child)
        elif isinstance(child, Differences):
            self._after_differences(child)
        elif isinstance(child, NoiseProbe):
            self._after_probe(child, evaluations)
        elif isinstance(child, GradientCheck):
            self._after_check(child)

    def _check(self) -> None:
        self.child = GradientCheck(
            self.context, self.point, self.value, self.columns, self._sizes(), self.given
        )

    def _after_check(self, check: GradientCheck) -> None:
        if check.is_wrong:
            self.exact, self.next_check, self.step, self.stride = False, math.inf, None, FIRST_STEP
            self._forget()
            self._differentiate()
        elif self.checked_stall and self.iterations < self.next_check:
            self._stall(*self.checked_stall)
        else:
            self.next_check *= 2
            self._iterate(self.given)

    def _after_probe(self, probe: NoiseProbe, line: Evaluations) -> None:
        context, level = self.context, float(np.fmax(probe.noise, EPSILON * abs(self.value)))
        if (noise := context.record.get(Noise)) and not (context.one_attempt or context.is_part):
            points, spread = context.box.to_user(line.points), context.record.best.spread
            context.report(noise.note_stall, points, line.values, level, spread)
        self._allow_for(level, FORWARD_STEP * probe.stretch)

    def _take_gradient(self, gradient: Array | None) -> None:
        self.exact = gradient is not None and self.next_check < math.inf and bool(np.isfinite(gradient).all())
        if gradient is None or not self.exact:
            self._differentiate()
            return
        self.given = gradient[self.columns]
        if self.iterations >= self.next_check:
            self._check()
        else:
            self._iterate(self.given)

    @property
    def _is_trusted(self) -> bool:
        """Whether the gradient is better than forward differences."""
        return self.exact or self.central_steps is not None

    def _sizes(self) -> Array:
        """Return the variables' units, or their magnitudes where those are larger."""
        return np.maximum(self.units, self.context.box.magnitudes(self.point - self.zero)[self.columns])

    def _forward_steps(self) -> Array:
        if not (self.thorough and self.stiffness):
            return FORWARD_STEP * self._sizes()
        fitted = 2 * math.sqrt(EPSILON * abs(self.value) / self.scale / self.stiffness)
        return np.minimum(
            max(fitted, FITTED_STEP_RANGE[0]) * self.units, FITTED_STEP_RANGE[1] * self._sizes()
        )

    def _differentiate(self) -> None:
        columns, central = self.columns, self.central_steps is not None
        wanted = self._forward_steps() if self.central_steps is None else self.central_steps
        steps = usable_steps(self.context, self.point, columns, wanted)
        self.child = Differences(self.context, self.point, self.value, columns, steps, central)

    def _signal(self) -> tuple[float, float]:
        """Return the second difference to aim for, and the scale of the objective."""
        noise = self.noise * min(1.0, abs(self.value / self.stall_value)) if self.stall_value else self.noise
        size = max(self.first_value - self.value, abs(self.value), noise)
        if not noise:
            return 0.0, size
        return noise * min(max((size / noise) ** (1 / 3), SIGNAL_RANGE[0]), SIGNAL_RANGE[1]), size

    def _after_differences(self, differences: Differences) -> None:
        gradient, curvatures = differences.derivatives()
        if curvatures is not None and self.central_steps is not None:
            wanted = np.sqrt(self._signal()[0] / abs(curvatures))
            steps = self.central_steps
            wanted = np.where(
                np.isfinite(curvatures), np.fmin(np.fmax(wanted, steps / 100), steps * 10), steps / 4
            )
            self.central_steps = usable_steps(self.context, self.point, self.columns, wanted)
            self.diagonal = curvatures * self.units**2
        self._iterate(gradient)

    def _iterate(self, gradient: Array) -> None:
        gradient = gradient * self.units
        self.scale = self.scale or float(abs(gradient).max())
        gradient = gradient / (self.scale or 1.0)
        if self.step is not None and self.gradient is not None:
            self._learn(self.step, gradient - self.gradient)
        self.gradient, self.step = gradient, None
        self._search_line(gradient)

    def _learn(self, step: Array, change: Array) -> None:
        self.curvature.learn(step, change)
        product = float(step.dot(change))
        if product > 0:
            self.stiffness = max(float(change.dot(change)) / product, self.stiffness / 2)

    def _direction(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the step from `x`, and the gradient without its parts that lead into walls."""
        box, columns = self.context.box, self.columns
        low, high = x[columns] <= box.lower[columns], x[columns] >= box.upper[columns]
        blocked = None
        if low.any() or high.any():
            blocked = (low & (gradient > 0)) | (high & (gradient < 0))
            gradient = np.where(blocked, 0.0, gradient)
            step = self.curvature.direction(gradient, blocked)
            blocked |= (low & (step < 0)) | (high & (step > 0))
        step = self.curvature.direction(gradient, blocked)
        if self.curvature.is_blank:
            step *= self.stride / np.sqrt(step.dot(step))
        return step, gradient

    def _search_line(self, gradient: Array) -> None:
        box, columns = self.context.box, self.columns
        step, gradient = self._direction(self.point, gradient)
        slope = float(gradient.dot(step)) * self.scale
        if not -math.inf < slope < 0:
            is_level = not gradient.any()
            self._stall(is_level and self._is_trusted, 0.0 if is_level and self.scale else math.inf)
            return
        if -slope < EPSILON * abs(self.value) and not self.curvature.is_blank:
            self._stall(True, 0.0)
            return
        direction = step * self.units
        if len(columns) < box.dimension:
            direction = np.zeros(box.dimension)
            direction[columns] = step * self.units
        # A gradient by differences is dear, so a more exact line search pays as the dimension grows.
        accuracy = 0.9 if self.exact else LINE_ACCURACY / math.sqrt(len(columns))
        reach, length = REACH * self.stride, float(abs(step).max())
        self.child = LineSearch(
            self.context, self.point, self.value, direction, slope, self.tol, accuracy, reach, length
        )

    def _after_line(self, line: LineSearch) -> None:
        if not line.step:
            self._stall(line.length < self.tol, line.length)
            return
        self.step = (line.x - self.point)[self.columns] / self.units
        self.point, self.value = line.x, line.score
        self.iterations += 1
        moved = float(abs(self.step).max())
        self.stride = max(moved, 10 * self.tol)
        if moved < self.tol and (self.iterations > 1 or not self.thorough):
            self._stall(line.length < self.tol, line.length)
        else:
            self._take_gradient(line.gradient)

    def _stall(self, converged: bool, length: float) -> None:
        """The search seems over, by a short step or for want of any. Decide whether to believe it.

        `length` is that of the step to where the model puts the minimum.
        """
        if self.exact and self.step is None and self.checked_stall is None:
            self.checked_stall = converged, length
            self._check()
            return
        if length < STATIONARY and self.thorough and len(self.columns) == len(self.context.box.continuous):
            self.context.report_minimum(self.x, self.score)
        self.stalls += 1
        gained = self.stall_value - self.value > 10 * self.noise + 10 * EPSILON * abs(self.value)
        self.fruitless_stalls = 0 if gained else self.fruitless_stalls + 1
        if not self.thorough or (converged and self._is_trusted) or self.stalls > MAX_STALLS:
            self.done = True
        elif not self.exact and (gained or not self._is_trusted):
            steps = usable_steps(self.context, self.point, self.columns, FORWARD_STEP * self.units)
            most = min((steps / self.units).max(), 0.05 / self.units.max())
            spacing = most * self.units / math.sqrt(len(self.columns))
            self.child = NoiseProbe(self.context, self.point, self.columns, spacing)
        elif self.fruitless_stalls > 2 - self.exact:
            self.done = True
        else:
            self._forget()
            self.stall_value = self.value
            self.child = None
            if not self.exact:
                self._differentiate()

    def _forget(self) -> None:
        """Drop the curvature, keeping only what central differences showed of its diagonal."""
        diagonal = None
        if (
            self.diagonal is not None
            and self.scale
            and ((self.diagonal > 0) & (self.diagonal < np.inf)).all()
        ):
            diagonal = self.diagonal / self.scale
        self.curvature = Curvature(len(self.columns), diagonal, self.exact)
        self.gradient = None

    def _allow_for(self, noise: float, spacing: float) -> None:
        self.noise, self.stall_value = noise, self.value
        if self.central_steps is None:
            signal, size = self._signal()
            wanted = math.sqrt(signal / size) if signal else spacing
            self.central_steps = usable_steps(self.context, self.point, self.columns, wanted * self._sizes())
            if noise / FORWARD_STEP > 0.03 * self.scale:  # every gradient so far was mostly noise
                self._forget()
                self.scale, self.stride = 0.0, max(self.stride, wanted)
        self.gradient = None
        self._differentiate()
