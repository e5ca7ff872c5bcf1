"""How Auto uses the descent on models of the objective and the constraints, where evaluations are few."""

from __future__ import annotations

from typing import ClassVar

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.methods.auto.arm import Arm
from hcadapters.methods.auto.arms.quadratic import FIRST_RADIUS, Quadratic
from hcadapters.searches.local.constrained_trust_region import ConstrainedTrustRegion

# A step fits a model to each output, which takes too long past these many variables and constraint values.
MAX_VARIABLES, MAX_CONSTRAINTS = 30, 60
# Below this radius, SQP finds the last digits sooner.
LAST_RADIUS = 1e-4
# A run ends after this many evaluations per variable. One that needs more is creeping.
MAX_EVALUATIONS = 15
# Below this radius, a run that trails the best point will not catch it.
TRAILING_RADIUS = 0.01
# The nearest feasible region may be a bad one, as that of an unstable controller is. So every other run first
# follows the objective alone for this many steps, and so does each while its values span many decades.
LOOSE_STEPS = 12
# New runs start until this share of the model's quota is spent. The rest is for the polish.
SHARE = 0.7


class ConstrainedQuadratic(Arm):
    """Opens a run with descents: the first from the best point, and the others where no basin is known."""

    NAME: ClassVar[str] = "quadratic"

    search: ConstrainedTrustRegion

    def suits(self) -> bool:
        """Workers take differences all at once, and kept equalities would flatten the models' points."""
        context, box, region = self.context, self.context.box, self.context.region
        is_confined = region is not None and (region.functions or region.linear.is_equality.any())
        is_small = box.dimension <= MAX_VARIABLES and 0 < (context.constraint_count or 0) <= MAX_CONSTRAINTS
        has_own = context.width > 1 or is_confined or context.costly or self.setup.is_noise_heavy
        is_plain = not (box.discrete.any() or context.has_residuals or context.one_attempt)
        return is_small and is_plain and not has_own and Quadratic.quota(context) > box.dimension + 2

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score, self.descents = score, 0
        self._descend(x)

    def _descend(self, x: Array) -> None:
        self.setup.basins.note_start(x)
        is_wild = self.descents > 0 and self.search.is_logarithmic
        loose = LOOSE_STEPS if is_wild or self.descents % 2 else 0
        self.search = ConstrainedTrustRegion(self.context, x, FIRST_RADIUS, LAST_RADIUS, loose)
        self.used, self.descents = 0, self.descents + 1

    def update(self, evaluations: Evaluations) -> None:
        context, search, basins = self.context, self.search, self.setup.basins
        search.update(evaluations)
        self.keep_best(evaluations.points, evaluations.scores)
        self.used += len(evaluations)
        is_late = context.spent >= SHARE * Quadratic.quota(context)
        is_trailing = search.score > self.score and search.radius < TRAILING_RADIUS
        if search.done or is_trailing or self.used >= MAX_EVALUATIONS * context.box.dimension:
            basins.add(search.x, search.score)
            self.done = is_late
            if not is_late:
                self._descend(basins.fresh(1)[0])
