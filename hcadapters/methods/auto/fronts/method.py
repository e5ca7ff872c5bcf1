"""A run of Auto on several objectives: a first sample, then turns among the sources of points.

All sources feed one set of leaders, which also sets the scale of the objectives, so their units do not
matter. A short run belongs mostly to the quadratic models and to points between neighbours. The longer a run
is, the more goes to the searches that can leave a basin: CMA-ES, sweeps along the axes, restarts and the
population.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from hcadapters.core import pareto
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.front import FrontArchive
from hcadapters.core.search import Capability, Context, Method, scatter
from hcadapters.engine.driver import MAX_NEWS
from hcadapters.methods.auto.fronts.model import MAX_POINTS, FrontModel, feature_count
from hcadapters.methods.auto.fronts.niches import NichedPopulation
from hcadapters.methods.auto.fronts.scalarised import (
    FrontCmaEs,
    FrontDescents,
    FrontRestarts,
    FrontSweeps,
    Scalarised,
)
from hcadapters.methods.auto.fronts.shares import Shares
from hcadapters.methods.auto.fronts.source import Source
from hcadapters.searches.fronts import variation
from hcadapters.searches.fronts.leaders import Progress, RayLeaders, StairLeaders
from hcadapters.searches.fronts.stall import Stall
from hcadapters.searches.probes.design import latin_hypercube

SOURCES: dict[str, type[Source]] = {
    "model": FrontModel,
    "descent": FrontDescents,
    "restart": FrontRestarts,
    "lines": FrontSweeps,
    "cma": FrontCmaEs,
    "population": NichedPopulation,
}
# The least share of each source in a short and in a long run, beside 1 that is shared out by their gains.
LEAST_SHARES = {
    "model": (2.0, 0.5),
    "descent": (0.01, 0.05),
    "restart": (0.0, 0.08),
    "lines": (0.0, 0.15),
    "cma": (0.0, 0.2),
    "population": (0.02, 0.25),
    **dict.fromkeys(variation.MOVES, (0.015, 0.015)),
}
# Descents take over from the models as the variables grow too many for those, up to this share.
WIDE_DESCENT = 2.0
# A run is halfway from short to long at this many evaluations a variable. A discrete one, which the models
# fit less well, counts this much.
LONG, DISCRETE = 170, 0.3
# The searches with small batches cost most time, and have done most of their work by this many evaluations a
# variable. Their least shares then fade.
FADING = 1500
# The first sample has two points a variable, within this range.
SAMPLE_RANGE = (8, 40)
# A batch of moves is this share of the run so far, within this range: its fixed cost then soon fades.
BATCH_SHARE, BATCH_RANGE = 1 / 60, (2, 200)
# A point that beats a leader by some margin is credited with a strip that others will then fill: this
# many times as wide as the margin, up to this share of the front. A slight lead is mostly a local one.
STRIP_RATIO, STRIP = 30.0, 0.5
# Over this last share of a budget, the time to fill such strips or to finish a search runs out.
CLOSING = 0.5
# An open side moves out for an end that has gained this share of the range, after about so many gradients.
BOX_GAIN, BOX_GRADIENTS = 0.02, 10


class FrontMethod(Method):
    """A proposal's `owner` is the name of its source or move, and its note.

    Attributes
    ----------
    best : Evaluations
        The least infeasible point, which is also `x`. It matters only until there is a leader.
    turns : dict
        For each source whose turn is under way, its evaluations so far and the blocks of them worth keeping.
    """

    CAPABILITIES: ClassVar = Capability.SEVERAL_OBJECTIVES | Capability.OPEN_PROPOSALS

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        dimension = context.box.dimension
        self.leaders = (StairLeaders if context.objectives == 2 else RayLeaders)(
            dimension, context.objectives
        )
        self.sources = {
            name: kind(context, self.leaders) for name, kind in SOURCES.items() if kind.suits(context)
        }
        for source in self.sources.values():
            if isinstance(source, Scalarised):
                source.tol = max(source.tol, options["tol"])
        first_costs = {name: 0.0 if name == "model" else dimension + 2.0 for name in self.sources}
        self.shares = Shares({**first_costs, **dict.fromkeys(variation.MOVES, 1.0)})
        self.stall = Stall(context, self.leaders)
        self.turns: dict[str, tuple[int, list[Evaluations]]] = {}
        self.model_fit = max(0.0, 1 - feature_count(context.box) / MAX_POINTS)
        self.best = Evaluations.blank(self.x[None], context.objectives)
        self.first_spent, self.first_ideal = context.spent, np.full(context.objectives, np.inf)
        self.first_values = np.empty((0, context.objectives))
        self.sampled = 0  # the points that it has sampled or heard of, failures aside

    def begin(self, start: Array | None, score: float) -> None:
        """Take over the front of the run so far, as after a new release or a wider box."""
        super().begin(start, math.inf)
        if self._recall():
            self.first_ideal = self.leaders.ideal

    def _recall(self) -> bool:
        """Learn of the record's front, as far as it lies in the box. Return whether any of it does."""
        box, archive = self.context.box, self.context.record.get(FrontArchive)
        if archive is None:
            return False
        points, values = archive.front()
        inside = ((points[:, box.free] >= box.least) & (points[:, box.free] <= box.most)).all(axis=1)
        if not inside.any():
            return False
        working = box.clip(box.to_working(points[inside]))
        found = self._bounded(Evaluations(working, values[inside], np.zeros(len(working))))
        if not len(self.leaders):
            self.leaders.calibrate(found.values)
        self.leaders.insert(found.points, found.values)
        self.x, self.score, self.best = working[0], 0.0, found.take([0])
        return True

    def outermost(self) -> Array:
        """Return the ends of the front that have gained in this box. Others may just be drifting."""
        context, leaders = self.context, self.leaders
        if not len(leaders):
            return self.best.points
        has_settled = context.spent - self.first_spent >= BOX_GRADIENTS * (context.box.dimension + 2)
        moved = self.first_ideal - leaders.ideal > BOX_GAIN * leaders.sides
        return leaders.points[leaders.ends[np.flatnonzero(moved & has_settled)]]

    def propose(self) -> Proposal:
        context, box = self.context, self.context.box
        wanted = min(max(2 * box.dimension, SAMPLE_RANGE[0]), SAMPLE_RANGE[1], context.piece)
        if self.sampled < wanted // 2 or self.score == math.inf:
            count = context.whole_batches(max(wanted - self.sampled, 1))
            proposal = Proposal(box.snap(latin_hypercube(box, count, context.rng)))
            proposal.owner = "sample", None
            return proposal
        return cast(Proposal, self.propose_another())

    def propose_another(self) -> Proposal | None:
        if self.score == math.inf:
            return None
        context, leaders = self.context, self.leaders
        ready = [name for name, source in self.sources.items() if source.is_ready]
        name = next((name for name in self.turns if name in ready), None)
        if name is None:
            name = self.shares.choose(
                ready + list(variation.MOVES) * bool(len(leaders)), self._least_shares()
            )
        if name in self.sources:
            proposal = self.sources[name].propose(self.best)
        else:
            count = context.whole_batches(int(min(self._batch(), max(context.remaining, 1))))
            points, rows = variation.vary(name, context.box, leaders, count, context.rng)
            proposal = Proposal(points)
            proposal.owner = variation.Parents(name, leaders, rows, points)
        self.shares.charge(name, max(len(proposal.points), 1))
        proposal.owner = name, proposal.owner
        return proposal

    def _batch(self) -> int:
        return int(
            min(max(BATCH_SHARE * self.context.spent, BATCH_RANGE[0]), BATCH_RANGE[1], self.context.piece)
        )

    def _horizon(self) -> float:
        """Return 1 while there is time for long work, falling to 0 at the end of the budget."""
        context = self.context
        if context.remaining == math.inf or not len(self.leaders):
            return 1.0
        return min(1.0, max(context.remaining, 0) / (CLOSING * (context.spent + context.remaining)))

    def _least_shares(self) -> dict[str, float]:
        context, horizon = self.context, self._horizon()
        box = context.box
        turning = LONG * (len(box.continuous) + DISCRETE * (box.dimension - len(box.continuous)))
        length = (context.budget or 2 * context.spent) / turning
        # With more variables than the models can learn, the searches are all that there is.
        short = self.model_fit / (1 + length**4)
        least = {name: short * first + (1 - short) * last for name, (first, last) in LEAST_SHARES.items()}
        least["descent"] += WIDE_DESCENT * (1 - self.model_fit) ** 2
        for name in ("descent", "restart", "lines"):
            least[name] /= 1 + context.spent / (FADING * box.dimension)
        for name, source in self.sources.items():
            least[name] = (least[name] + (1 - short) * source.claim) * max(horizon, 0.1)
        return least

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        name, note = proposal.owner
        evaluations, count = self._bounded(evaluations), max(len(evaluations), 1)
        if name != "sample" and self.context.constrained and len(self.leaders):
            self.shares.note_feasibility(name, count, bool((evaluations.scores == 0).any()))
        if name == "sample":
            self.hear(evaluations)
        elif name in variation.MOVES:
            progress = self._learn(evaluations, note.steps)
            note.review(self.leaders, evaluations, progress.gains)
            self._reward(name, progress, count)
        else:
            source = self.sources[name]
            source.update(evaluations, note)
            used, blocks = self.turns.pop(name, (0, []))
            if source.is_informative(evaluations):
                blocks.append(evaluations)
            if source.is_under_way and used + count < max(self._batch(), self.context.box.dimension + 2):
                self.turns[name] = used + count, blocks
                return
            joined = Evaluations.concatenate(blocks or [evaluations.take([])])
            joined = joined.at(self.context.box.snap(joined.points))
            self._reward(name, self._learn(joined), used + count)
        self.context.iterations += 1
        self.attempt_is_over = self.stall.check(count, self.score)

    def hear(self, evaluations: Evaluations) -> None:
        evaluations = self._bounded(evaluations)
        self.sampled += int(np.count_nonzero(evaluations.scores < np.inf))
        self.sources["population"].update(evaluations, None)
        self._learn(evaluations)
        if len(evaluations) >= min(MAX_NEWS, self.context.piece):  # the core may have left some out
            self._recall()

    def _bounded(self, evaluations: Evaluations) -> Evaluations:
        """Make all values finite. A point without one may still be ranked, by its constraints."""
        bounded, values = evaluations.at(evaluations.points), evaluations.values
        bounded.values = np.where(
            values > -np.inf, values.clip(-pareto.LARGEST, pareto.LARGEST), pareto.LARGEST
        )
        return bounded

    def _learn(self, evaluations: Evaluations, steps: Array | None = None) -> Progress:
        """Show evaluations to the models and the leaders."""
        points, scores, before = evaluations.points, evaluations.scores, self.score
        if isinstance(model := self.sources.get("model"), FrontModel):
            model.observe(evaluations)
        if len(self.first_values) < SAMPLE_RANGE[0]:
            found = evaluations.values[(evaluations.values < pareto.LARGEST).all(axis=1) & (scores < np.inf)]
            self.first_values = np.concatenate([self.first_values, found[: SAMPLE_RANGE[1]]])
            if len(found) and len(self.leaders) < 2:
                self.leaders.calibrate(self.first_values)
        if self.keep_best(points, scores):
            self.best = evaluations.take([int(scores.argmin())])
        gains, feasible = np.zeros(len(scores)), scores == 0
        if not feasible.any():  # until there is a leader, removing a share of the violation counts as a gain
            return Progress(gains, 1 - self.score / before if 0 < before < math.inf else 0.0, 0.0)
        steps = None if steps is None else steps[feasible]
        progress = self.leaders.insert(points[feasible], evaluations.values[feasible], steps)
        gains[feasible] = progress.gains
        return progress._replace(gains=gains)

    def _reward(self, name: str, progress: Progress, count: int) -> None:
        width = min(STRIP, STRIP_RATIO * progress.lead) * self._horizon()
        self.shares.reward(name, min(progress.volume + width * progress.lead, 1.0), count)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        box, leaders = self.context.box, self.leaders
        if self.score == math.inf or self.sampled < SAMPLE_RANGE[0]:
            return box.sample(count, rng)
        if not len(leaders):
            return scatter(box, self.x, count, rng)
        names = list(variation.MOVES)
        weights = np.array([self.shares.of[name].share for name in names]) + 1e-9
        counts = rng.multinomial(count, weights / weights.sum())
        moves = [(name, n) for name, n in zip(names, counts.tolist(), strict=True) if n]
        return np.concatenate([variation.vary(name, box, leaders, n, rng)[0] for name, n in moves])
