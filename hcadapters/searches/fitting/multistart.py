"""A global least-squares search: descents from screened starts, with the linear parameters solved for.

It first measures the noise and finds the linear parameters. Then each round draws several starts, keeps the
best, and descends from it until the descent cannot catch the best fit. Most rounds are hops: they keep a
known minimum and draw only a few of its variables anew, so a model of many terms is fitted term by term.
Others recombine the best minima. A descent also ends early once it nears a known minimum.

Under constraints, the linear parameters are solved for only to pick starts. Under noise above `NOISY` they
are not solved for at all.

When to stop is read off the residuals. If they look like independent noise, little is left to explain and
a short wait will do. If they have structure, a better fit may exist, and the search goes on for longer.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.diagnosis import LAGS, lagged_products
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Search
from hcadapters.searches.basins import LEAST_ENDS, Basins, Minimum
from hcadapters.searches.fitting.gauss_newton import HANDOVER, GaussNewton, can_interpolate
from hcadapters.searches.fitting.interpolation import Interpolation
from hcadapters.searches.fitting.jacobian import ResidualNoise
from hcadapters.searches.fitting.levenberg_marquardt import LevenbergMarquardt
from hcadapters.searches.fitting.linearity import Evidence, LinearityTest
from hcadapters.searches.fitting.projection import VariableProjection
from hcadapters.searches.fitting.screening import Screening
from hcadapters.searches.fitting.starts import Starts
from hcadapters.searches.fitting.steps import low_median, sizes

# The share of rounds that draw every variable anew: at least, and once hops only lead back to known minima.
FRESH, MOST_FRESH = 0.25, 0.8
# That is judged by about this many of the last hops.
HOP_MEMORY = 3
# The share of fresh rounds that may still borrow values from the best minimum.
BORROWING = 0.3
# The share of hops that swap two terms.
SWAPS = 0.07
# The share of hops with a factor that solve for it while they screen.
FACTORS = 0.6
# The most starts screened for each variable drawn, in a fresh round and in a hop. A third is the average.
FRESH_DRAWS, HOP_DRAWS = 8, 12
# Without bounds, far fewer draws are of any use, and this many times more are made.
UNBOUNDED_DRAWS = 3
MAX_DRAWS = 500
# A round screens for at least this share of what one usually costs, so no dear descent starts blindly.
LEAST_SCREENING = 0.1
# The share of rounds that recombine the best minima.
RECOMBINED = 0.1
# Hops start from this many minima.
KEPT = 5
# The minimum of rank k gets a share of the hops of 1 / k to this power.
RANK_POWER = 1.5
# Each counts as having had this many already, so that a new one of low rank must wait.
PRIOR_HOPS = 3
# Minima whose values agree to this share count as one, and a gain above it as a new best fit.
SAME = 0.01
# `SAME` and `ROUGH_PACE` are multiplied by the `relief`, which is at least this.
LEAST_RELIEF = 3e-3
# A descent ends once an iteration gains less than this share, which is enough to rank its minimum.
ROUGH_PACE = 2e-3
# The best minimum is refined to this share, once it has led for a while.
FINE_PACE = 1e-5
# A variable is weak if a move of its own size changes the residuals by less than this share of their length.
WEAK = 0.1
# Above this relative noise, differences fail and linearity cannot be proved: descents interpolate instead.
NOISY = 1e-5
# The noise is measured along steps of this share of each size, over which no smooth model bends.
NOISE_SPACING = 1e-11
# A relative noise of up to this is rounding, and is not measured again.
CLEAN = 100 * EPSILON
# Noise of up to this many roundings of the parameters is no noise of the model's own.
ROUNDINGS = 30
# Looking at undecided variables again may take this share of the evaluations.
TESTING = 0.15
# After this many descents on a wrong projection, nothing is solved for any more.
MAX_MISMATCHES = 8
# The fruitless evaluations per variable that end the search if the residuals look like noise.
NOISE_WAIT = 200
# If they show structure, a better fit is likelier, and this many do.
STRUCTURE_WAIT = 900
# It also ends after this many descents in a row to the best fit, if each variable has an effect there.
# If the residuals show structure, it takes twice as many.
STREAK = 20
# Such a descent must end within this share of each variable's scale from it.
SAME_PLACE = 0.03
# In fewer than about this many residuals, correlations cannot show structure.
FEW = 12
# A fit is exact if its residuals are within this many times the rounding of the model.
EXACT = 1e3


def structure(residuals: Array) -> float:
    """Return from 0, if the residuals look independent, to 1, by the statistic of Box and Pierce (1970)."""
    count, products = len(residuals), lagged_products(residuals)
    statistic = count * float(np.sum((products[1:] / (products[0] or 1.0)) ** 2))
    # By chance it is about LAGS, and above three times that in one sample of 400.
    return float(np.clip((statistic / LAGS - 1.5) / 1.5, min(FEW / count, 1.0) ** 2, 1.0))


class Multistart(Search):
    """Searches until the caller stops. It is `done` only after `polish`, and then goes on if it is asked to.

    Attributes
    ----------
    residuals : ndarray or None
        Those of the best point.
    noise : float
        The least relative noise that was measured, or infinity.
    used, found_at : int
        The evaluations so far, and those when the best fit was found.
    repeats, streak : int
        The descents that found it again: in all, and in a row until now.
    returns : float
        About what share of the last hops ended at a known level of value.
    refined, polished : float
        The best score after the last fine descent, and after the last polish.
    has_projected : bool
        Whether a descent has ended since the set of linear parameters last changed.
    seeks_twins : bool
        Whether descents that can equal the best go on to their end, and are reported.
    """

    def __init__(self, basins: Basins, starts: Starts, x: Array, tol: float) -> None:
        super().__init__(basins.context, x, math.inf)
        box = basins.context.box
        self.basins, self.starts, self.tol = basins, starts, tol
        self.residuals: Array | None = None
        self.projection = VariableProjection.none(box)
        self.evidence = Evidence(box.continuous.tolist())
        self.noise = self.refined = self.polished = math.inf
        self.structure, self.signal = 1.0, 0.0
        self.used = self.found_at = self.repeats = self.streak = self.tests = self.testing = self.mistakes = 0
        self.child: Search | None = None
        self.drawn: tuple[Array, Array] | None = None
        self.is_refining = self.is_polishing = self.has_converged = self.seeks_twins = False
        self.has_projected = self.is_hopping = False
        self.descents, self.returns = 0, 0.0

    @property
    def is_exact(self) -> bool:
        """Whether the best fit leaves nothing but rounding."""
        return self.score <= (EXACT * EPSILON * (self.projection.signal or self.signal)) ** 2

    @property
    def relief(self) -> float:
        """How far a typical minimum lies above the best, as a share of that, up to 1.

        It is small where most of the sum of squares is the same in every fit, as a likelihood's constant is.
        """
        scores = self.basins.scores
        if len(scores) < LEAST_ENDS or scores[0] <= 0:
            return 1.0
        return float(np.clip(scores[len(scores) // 2] / scores[0] - 1, LEAST_RELIEF, 1.0))

    @property
    def same(self) -> float:
        """The share to which two minima's values agree, if they count as one."""
        return SAME * self.relief

    @property
    def wait(self) -> float:
        """How many evaluations without a better fit suggest that there is none."""
        if not len(self.starts.searched):  # all are linear, and one descent solves for them
            return 0.0 if self.has_projected else float(self.used + 1)
        each = NOISE_WAIT + (STRUCTURE_WAIT - NOISE_WAIT) * self.structure
        return max(each * self.context.box.dimension, self.found_at / 2)

    @property
    def is_settled(self) -> bool:
        """Whether more search is unlikely to find a better fit."""
        if not self.basins:
            return False
        is_only = self.streak >= STREAK * (1 + self.structure) and not len(self.basins[0].weak)
        return is_only or self.is_exact or self.used - self.found_at >= self.wait

    def adopt(self, evaluations: Evaluations) -> bool:
        """Take the best of some points if it leads, and say whether it did."""
        leads = evaluations.residuals is not None and self.keep_best(evaluations.points, evaluations.scores)
        if leads and evaluations.residuals is not None:
            self.residuals = evaluations.residuals[evaluations.scores.argmin()].copy()
        return leads

    def polish(self) -> None:
        """Drop the round under way, and take the best point to its last digits."""
        self.is_polishing, self.done = True, False
        if len(self.projection.columns) and self.score < self.refined:
            self._refine(0.0)
        else:
            self._finish()

    def _refine(self, pace: float) -> None:
        projection = self._for_descents()
        if projection.is_outgrown(self.x):
            projection = VariableProjection.at(self.context.box, self.x, projection.columns, projection.noise)
        self.child = descent = LevenbergMarquardt(self.context, self.x, projection, self.tol)
        descent.least_pace, self.is_refining = pace, True

    def _finish(self) -> None:
        box = self.context.box
        is_known = self.basins and self.basins[0].score * (1 - SAME) <= self.score
        scale = self.basins[0].scale if is_known else sizes(box, self.x)
        self.child = LevenbergMarquardt(
            self.context, self.x, VariableProjection.none(box), self.tol, scale[box.continuous]
        )

    def propose(self) -> Proposal:
        if self.child is None:
            self.done = False
            self._begin_round()
        assert self.child is not None
        return self.child.propose()

    def update(self, evaluations: Evaluations) -> None:
        child = self.child
        assert child is not None
        self.used += len(evaluations)
        self.testing += len(evaluations) * isinstance(child, LinearityTest | ResidualNoise)
        self.adopt(evaluations)
        steps = child.iterations
        child.update(evaluations)
        if child.iterations > steps > 0 and not (self.is_refining or self.is_polishing):
            child.done |= self.basins.ends_descent(child.x, child.score)
        if not child.done:
            return
        self.child = None
        if isinstance(child, Screening):
            self._after_screening(child)
        elif isinstance(child, ResidualNoise):
            self._after_noise(child)
        elif isinstance(child, LinearityTest):
            self._use(child.projection(self.evidence.linear))
        elif isinstance(child, LevenbergMarquardt | Interpolation):
            self._after_descent(child)

    def seek_twins(self) -> None:
        """Look for equally good fits too. A width or a frequency with the other sign is the commonest."""
        if self.seeks_twins:
            return
        self.seeks_twins, box, x = True, self.context.box, self.x
        may_flip = box.has_size & (x != 0) & (box.lower <= -x) & (-x <= box.upper)
        for column in self.starts.searched[may_flip[self.starts.searched]]:
            self.basins.waiting.append(np.where(np.arange(len(x)) == column, -x, x))

    # Rounds

    def _begin_round(self) -> None:
        context, rng, evidence = self.context, self.context.rng, self.evidence
        has_led = self.repeats or self.used > 1.3 * self.found_at + 10 * context.box.dimension
        self.is_hopping = False
        is_undecided = (evidence.dormant or evidence.untested) and self._can_project()
        if self.basins.waiting and not self.tests:
            self._test(self.basins.waiting[-1])
        elif self.basins.waiting:
            self._descend(self.basins.waiting.pop())
        elif (
            self.basins
            and has_led
            and self.score < self.refined * (1 - FINE_PACE)
            and self.projection.noise < NOISY
        ):
            self._refine(FINE_PACE)
        elif self.basins and is_undecided and self.testing < TESTING * self.used:
            self._test(self.starts.draw(self.x, None, np.arange(context.box.dimension), 1, rng)[0][0])
        elif rng.random() < RECOMBINED and len(points := self.basins.recombined(self._count(HOP_DRAWS))):
            self.drawn, self.child = None, Screening(context, points, self.projection)
        elif self.basins and len(self.starts.searched) > 1 and rng.random() > self._fresh_share():
            self._hop()
        else:
            near = self.basins[0] if self.basins and rng.random() < BORROWING else None
            self._screen(self.x, near, self.starts.searched, FRESH_DRAWS, self.projection)

    def _fresh_share(self) -> float:
        """A model of several terms is best fitted term by term, however many hops lead back."""
        return FRESH + (MOST_FRESH - FRESH) * self.returns * (len(self.starts.groups) == 1)

    def _hop(self) -> None:
        self.is_hopping = True
        rng, starts, projection = self.context.rng, self.starts, self.projection
        rows = self.basins.levels(self.same)[: KEPT + 1]
        hops = np.add.reduceat(self.basins.visits, rows)[:KEPT]
        row = rows[((hops + PRIOR_HOPS) * np.arange(1, len(hops) + 1) ** RANK_POWER).argmin()]
        near = self.basins[row]
        self.basins.visits[row] += 1
        if rng.random() < SWAPS and starts.closed[starts.searched].any():
            self._descend(starts.swap(near.x, rng)[0])
            return
        columns = starts.choose(near.weak, rng)
        factors = [column for column in columns.tolist() if column in self.evidence.factors]
        if factors and len(columns) > 1 and rng.random() < FACTORS:
            projection = self.evidence.factors[factors[rng.integers(len(factors))]]
        self._screen(near.x, near, columns, HOP_DRAWS, projection)

    def _screen(
        self, x: Array, near: Minimum | None, columns: Array, draws: int, projection: VariableProjection
    ) -> None:
        if not len(columns):
            self._descend(x)
            return
        count = self._count(draws * float((UNBOUNDED_DRAWS ** self.starts.vagueness[columns]).sum()))
        points, sources = self.starts.draw(x, near, columns, count, self.context.rng)
        self.drawn = columns, sources
        self.child = Screening(
            self.context, points, projection, x if len(columns) < len(self.starts.searched) else None
        )

    def _count(self, most: float) -> int:
        """Return how many starts to screen: a third of `most` on average."""
        context = self.context
        share = context.rng.random() ** 2 if self.tests else 1 / 3
        count = max(
            min(most, MAX_DRAWS) * share, min(most, LEAST_SCREENING * self.used / (self.descents + 1))
        )
        return context.whole_batches(1 + int(min(count, context.remaining / 4)))

    def _after_screening(self, screening: Screening) -> None:
        if self.drawn:
            self.starts.reward(*self.drawn, screening.squares)
        if screening.score < math.inf and self.tests:
            self._descend(screening.x)
        elif screening.score < math.inf:
            self._test(screening.x)

    # Noise and linearity

    def _can_project(self) -> bool:
        region = self.context.region
        return (
            self.projection.noise < NOISY
            and self.mistakes < MAX_MISMATCHES
            and not (region and region.functions)
        )

    def _for_descents(self) -> VariableProjection:
        """Return the projection for a descent. One that ignores the constraints serves only to screen."""
        if self.context.has_any_constraint:
            return VariableProjection.none(self.context.box, self.projection.noise)
        return self.projection

    def _test(self, x: Array) -> None:
        box = self.context.box
        self.tests += 1
        if self.noise > CLEAN:  # a start far out can look noisy, so only a clean measure is final
            self.child = ResidualNoise(
                self.context, x, box.continuous, NOISE_SPACING * sizes(box, x)[box.continuous]
            )
        else:
            self._test_linearity(x)

    def _after_noise(self, probe: ResidualNoise) -> None:
        # Terms that cancel, as a line's do on clock times, are rounded by their own size and not their sum's.
        terms = probe.move / (NOISE_SPACING * probe.stretch)
        is_rounding = probe.noise <= ROUNDINGS * EPSILON * terms
        if not math.isnan(probe.noise) and (signal := max(probe.length, self.projection.signal)):
            self.noise = min(self.noise, EPSILON if is_rounding else probe.noise / signal)
            self.projection.noise = max(self.noise, EPSILON)
        self._test_linearity(probe.point, probe.noise / EPSILON if is_rounding else 0.0)

    def _test_linearity(self, x: Array, signal: float = 0.0) -> None:
        if region := self.context.region:  # the core would move a point at which one of these is set freely
            is_tied = np.asarray(region.rows.any(axis=0))[self.context.box.free]
            self.evidence.untested = [column for column in self.evidence.untested if not is_tied[column]]
        if self._can_project() and (self.evidence.untested or self.evidence.dormant):
            signal = max(signal, self.projection.signal)
            self.child = LinearityTest(self.context, x, self.evidence, self.projection.noise, signal)

    def _use(self, projection: VariableProjection) -> None:
        if not np.array_equal(projection.columns, self.projection.columns):
            self.projection, self.refined, self.has_projected = projection, math.inf, False
            self.starts.arrange(projection.columns)

    def _correct_projection(self, x: Array) -> None:
        """A descent has shown the projection to be wrong at `x`."""
        self.mistakes += 1
        if self.mistakes >= MAX_MISMATCHES:
            self._use(VariableProjection.none(self.context.box, self.projection.noise))
        elif not self.projection.distrust_base():
            self.evidence.untested = list(self.evidence.linear)
            self._test_linearity(x)

    # Descents

    def _descend(self, x: Array) -> None:
        if self.projection.noise >= NOISY and can_interpolate(self.context):
            self.child = Interpolation(self.context, x, math.inf, None, HANDOVER)
            return
        self.child = descent = LevenbergMarquardt(self.context, x, self._for_descents(), self.tol)
        is_listing = self.seeks_twins or self.context.minima
        descent.least_pace = 0.0 if is_listing else ROUGH_PACE * self.relief
        if not is_infeasible(bar := self.basins.bar):
            descent.worth_listing = bar * (1 + self.relief)
            descent.rival = bar * (1 + self.same if is_listing else 1 - 1e-6)

    def _after_descent(self, descent: LevenbergMarquardt | Interpolation) -> None:
        was_refining, self.is_refining = self.is_refining, False
        self.descents += 1
        is_misled = False
        if isinstance(descent, LevenbergMarquardt):
            if descent.is_polish or not self.is_polishing:
                descent.report()
            if descent.is_polish:
                self.polished = self.refined = self.score
                self.is_polishing, self.done, self.has_converged = False, True, descent.converged
                return
            is_misled = descent.misled
            if was_refining and not descent.projection.is_outgrown(descent.x):
                self.refined = self.score
        self.has_projected = True
        if is_misled and not self.is_polishing:
            self._correct_projection(descent.x)
        elif descent.score < math.inf and not is_misled:
            self._note(descent, is_new=not was_refining)
        if self.is_polishing:
            self._finish()

    def start_from(self, descent: GaussNewton) -> None:
        """Take the end of the caller's own thorough descent, whose points were adopted, as a minimum."""
        self.refined = self.polished = descent.score
        if isinstance(last := descent.child, LevenbergMarquardt) and last.score < math.inf:
            self.has_converged = last.converged
            self._note(last, True)

    def _note(self, descent: LevenbergMarquardt | Interpolation, is_new: bool) -> None:
        """Remember where a descent has ended. `is_new` says that it did not just go on from the best fit."""
        box, score, columns = self.context.box, descent.score, descent.columns
        scale = np.maximum(sizes(box, descent.x), box.grain)
        scale[columns] = descent.scale
        effects = descent.effects if len(descent.effects) else np.full(len(columns), np.inf)
        best, last = (self.basins[0].score, self.basins[0].x) if self.basins else (math.inf, descent.x)
        if self.is_hopping:
            has_returned = (abs(self.basins.scores - score) <= self.same * score).any()
            self.returns += (bool(has_returned) - self.returns) / HOP_MEMORY
        self.basins.add(descent.x, score, scale, columns[effects < WEAK * math.sqrt(self.relief * score)])
        is_again = abs(score - best) <= SAME * score and (abs(descent.x - last) <= SAME_PLACE * scale).all()
        self.streak = self.streak + is_new if is_again else 0
        if score < best * (1 - self.same) and self.residuals is not None:
            self.found_at, self.repeats, self.structure = self.used, 0, structure(self.residuals)
            if isinstance(descent, LevenbergMarquardt):  # its sizes lag behind variables that have shrunk
                effects = effects * (sizes(box, descent.x)[columns] / descent.size)
            self.signal = low_median(effects) if np.isfinite(effects).any() else 0.0
            if self.starts.units:
                self.starts.units.follow(self.residuals)
                self.basins.waiting += self.starts.aliases(descent.x)[::-1]
            if (self.evidence.dormant or self.projection.noise > CLEAN) and not self.is_polishing:
                self._test(self.x)
        elif score <= best * (1 + SAME):
            self.repeats += is_new
