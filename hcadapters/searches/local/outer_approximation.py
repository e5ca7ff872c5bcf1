"""Steps in the integers of a constrained problem, which a mixed-integer linear model chooses.

A *move* gives one integer a neighbouring value. Each move's effect on the objective and the constraints is
measured at the centre, and effects are taken to add up. The continuous variables enter by their tangents.
The best set of moves by that model, which may change many integers at once, is then tried: a descent solves
for the continuous variables. Its end adds a tangent, and its integers are ruled out.

That is outer approximation (Duran and Grossmann, 1986), with differences over whole steps in place of a
relaxation, as in Exler and Schittkowski's MISQP (2007). It needs no convexity: a trial's tangent is lowered
until it cuts off no point that is known, and the constraints are elastic.
"""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.choice import local_search
from hcadapters.searches.local.differences import forward_steps

# A step of the model takes 10 to 100 ms. Beyond this many variables it would take seconds.
MAX_VARIABLES = 200
# A descent after a step only has to show whether the step pays.
STEP_TOL, STEP_PACE = 1e-6, 1e-5
# An integer with more values than this also gets two long moves. A category gets this many moves at most.
FEW_LEVELS = 6
# The most tangents that the model keeps.
TANGENTS = 12
# It rules out the integers of this many last trials.
RULED_OUT = 100
# The price of a violation, where all outputs have slopes of up to 1. Each infeasible trial multiplies it.
PENALTY, PENALTY_GROWTH, MAX_PENALTY = 100.0, 10.0, 1e6
# HiGHS is cut off by nodes, not by time, so that a seed gives the same run on any machine. On models this
# small its presolve and heuristics take most of the time, and some releases print from them.
OPTIONS = {
    "node_limit": 200,
    "mip_rel_gap": 1e-3,
    "presolve": False,
    **{
        f"mip_heuristic_run_{each}": False
        for each in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    },
}
# After this many trials without a gain, the best of them becomes the centre.
TRIALS = 6
# A trial starts from the best of these shares of the model's continuous step. The whole of it would end on
# bounds, where many objectives have no value.
SHARES = (0.99, 0.3, 0.0)
# Two tangents that differ by less than this are one, as those of a linear constraint are.
SAME = 1e-4
# An entry of the model below this, where the largest of its row is 1, is the error of a difference.
NEGLIGIBLE = 1e-7


class Tangent(Saveable):
    """The `outputs` at a point, and their `slopes` by its continuous variables."""

    def __init__(self, x: Array, score: float, outputs: Array, slopes: Array) -> None:
        self.x, self.score, self.outputs, self.slopes = x, score, outputs, slopes


class OuterApproximation(Search):
    """Steps from a point until `patience` trials in a row have gained nothing.

    Attributes
    ----------
    tangents : list of Tangent
        The centre's comes first.
    movers, targets, effects : ndarray
        For each move: its variable, the working value that it gives that, and its change of the outputs.
    tried : list of ndarray
        The discrete variables of each trial.
    """

    def __init__(
        self, context: Context, x: Array, score: float, patience: int, is_solved: bool = True
    ) -> None:
        """Unless `x` `is_solved` for its continuous variables, its own integers may be the first trial."""
        super().__init__(context, x, score)
        box = context.box
        self.patience, self.idle, self.penalty = patience, 0, PENALTY
        self.tangents: list[Tangent] = []
        self.movers, self.targets, self.effects = np.empty(0, np.intp), np.empty(0), np.empty((0, 0))
        self.tried = [box.snap(x[None])[0, box.discrete]] * is_solved
        self.child: Search | None = None
        self.starts: Array | None = None
        self.centres: list[Array] = []
        self._probe(x, is_centre=True)

    @staticmethod
    def suits(context: Context) -> bool:
        box = context.box
        return context.has_any_constraint and len(box.continuous) < box.dimension <= MAX_VARIABLES

    def go_on(self, patience: int) -> None:
        """Take the search up again where it has ended, with more patience."""
        self.patience, self.done = patience, not self.effects.size
        if not self.done:
            self._choose()

    def propose(self) -> Proposal:
        if self.child:
            return self.child.propose()
        return Proposal(self.probes if self.starts is None else self.starts)

    def update(self, evaluations: Evaluations) -> None:
        if self.child:
            self.child.update(evaluations)
        elif self.starts is None:
            self._learn(evaluations)
            return
        else:
            best = evaluations.scores.argmin()
            x, score = evaluations.points[best], float(evaluations.scores[best])
            self.child = local_search(self.context, x, score, STEP_TOL, thorough=False)
            self.child.rival, self.child.least_pace = self.score, STEP_PACE
            self.child.done |= not len(self.context.box.continuous)
        if self.child.done or self.child.score == math.inf:
            self._end_trial(self.child)

    def _end_trial(self, trial: Search) -> None:
        self.child = self.starts = None
        has_gained = self.keep_best(trial.x[None], np.array([trial.score]))
        self.idle = 0 if has_gained else self.idle + 1
        if is_infeasible(trial.score):
            self.penalty = min(self.penalty * PENALTY_GROWTH, MAX_PENALTY)
        if self.idle >= max(self.patience, TRIALS * is_infeasible(self.score)):
            self.done = True
        elif trial.score == math.inf:
            self._choose()
        else:
            self._probe(trial.x, is_centre=has_gained)

    # Measuring

    def _probe(self, x: Array, is_centre: bool, has_slopes: bool = False) -> None:
        """Plan the point itself, differences unless it `has_slopes`, and at a centre the moves."""
        context, box = self.context, self.context.box
        x, columns = box.snap(x[None])[0], box.continuous[: 0 if has_slopes else None]
        steps = forward_steps(context, x, columns)
        values = x[columns] + np.where(x[columns] + steps > box.upper[columns], -steps, steps)
        if is_centre:
            self.movers, self.targets = self._moves(x)
            self.centres.append(x[box.discrete])
            columns, values = np.append(columns, self.movers), np.append(values, self.targets)
        self.probes, self.is_centre = np.tile(x, (1 + len(columns), 1)), is_centre
        self.probes[1 + np.arange(len(columns)), columns] = values
        if is_centre and context.region is not None and len(self.movers):
            self._pair_moves(x, self.probes[-len(self.movers) :])

    def _known_rows(self, x: Array) -> tuple[Array, Array]:
        """Return the region's constraints as rows by the steps and the moves from `x`, and their room."""
        box, region = self.context.box, self.context.region
        assert region is not None
        slopes, room, _ = region.linearise(x, box)
        moved, indices = np.tile(x, (len(self.movers), 1)), np.arange(len(self.movers))
        moved[indices, self.movers] = self.targets
        point = box.to_user(x[None])[0]
        lengths = ((box.to_user(moved) - point) / box.user_side(point))[indices, box.free[self.movers]]
        rows = np.column_stack([slopes[:, box.continuous], slopes[:, self.movers] * lengths])
        scales = abs(rows).max(axis=1, initial=0.0) + 1e-300
        return rows / scales[:, None], np.minimum(room / scales, 1 / NEGLIGIBLE) + NEGLIGIBLE

    def _pair_moves(self, x: Array, probes: Array) -> None:
        """Add a move that makes up for one that breaks a known constraint on the integers alone."""
        (rows, room), count = self._known_rows(x), len(self.context.box.continuous)
        is_rigid = ~rows[:, :count].any(axis=1)
        effects, room = rows[is_rigid, count:].T, room[is_rigid]
        for move in np.flatnonzero((effects > room).any(axis=1)).tolist():
            fits = (effects[move] + effects <= room).all(axis=1) & (self.movers != self.movers[move])
            other = fits.argmax()
            if fits[other]:
                probes[move, self.movers[other]] = self.targets[other]

    def _moves(self, x: Array) -> tuple[Array, Array]:
        box, rng = self.context.box, self.context.rng
        point, movers, values = box.to_user(x[None])[0], list[int](), list[float]()
        for column in np.flatnonzero(box.discrete).tolist():
            at, least, levels = point[box.free[column]], box.least[column], box.levels[column]
            if box.categorical[column]:
                steps = 1 + rng.choice(int(levels) - 1, min(int(levels) - 1, FEW_LEVELS), replace=False)
                found = least + (at - least + steps) % levels
            else:
                stride = np.rint(2 * (levels / 8) ** rng.random()) if levels > FEW_LEVELS else 1
                found = np.unique(np.clip(at + np.array([-stride, -1, 1, stride]), least, box.most[column]))
            values += found[found != at].tolist()
            movers += [column] * (len(values) - len(movers))
        rows, indices = np.tile(point, (len(movers), 1)), np.arange(len(movers))
        rows[indices, box.free[movers]] = values
        return np.array(movers, np.intp), box.to_working(rows)[indices, movers]

    def _made(self, points: Array) -> tuple[Array, Array]:
        """Return which moves each row has made, and whether those are all that it differs by."""
        box = self.context.box
        points, centre = box.snap(points), self.tangents[0].x
        made = abs(points[:, self.movers] - self.targets) < box.grain[self.movers] / 4
        differences = np.count_nonzero((abs(points - centre) > box.grain / 4) & box.discrete, axis=1)
        return made.astype(float), made.sum(axis=1) == differences

    def _learn(self, evaluations: Evaluations) -> None:
        """The engine may have moved the probes inside known constraints, so their changes are regressed."""
        box, points, outputs = self.context.box, evaluations.points, evaluations.outputs()
        outputs[:, 0] = outputs[:, 0] if math.isfinite(outputs[0, 0]) else 0.0
        changes, offsets = outputs[1:] - outputs[0], (points[1:] - points[0])[:, box.continuous]
        is_sound = np.isfinite(changes).all(axis=1)
        is_move = np.arange(len(changes)) >= len(changes) - self.is_centre * len(self.movers)
        if not np.isfinite(outputs[0]).all():
            self.done = self.is_centre
        elif is_move.all() and len(box.continuous):  # an earlier trial has become the centre
            pass
        else:
            rows = is_sound & ~is_move
            slopes = _regress(offsets[rows], changes[rows])
            tangent = Tangent(box.snap(points[:1])[0], float(evaluations.scores[0]), outputs[0], slopes)
            self.tangents.insert(0 if self.is_centre else 1, tangent)
            del self.tangents[TANGENTS:]
        if self.done:
            return
        if self.is_centre:
            made, is_whole = self._made(points[1:])
            rows = is_sound & is_move & is_whole
            effects = _regress(made[rows], changes[rows] - offsets[rows] @ self.tangents[0].slopes.T)
            kept = is_sound[is_move]
            self.movers, self.targets, self.effects = self.movers[kept], self.targets[kept], effects[:, kept]
        elif self.idle % TRIALS == 0 and self._move_on():
            return
        self._choose()

    def _move_on(self) -> bool:
        """Make the best trial that has not been one the centre, and say whether there is any."""
        discrete = self.context.box.discrete
        fresh = [t for t in self.tangents if not any(np.array_equal(t.x[discrete], c) for c in self.centres)]
        if fresh:
            centre = min(fresh, key=lambda each: each.score)
            self.tangents = [centre, *(each for each in self.tangents if each is not centre)]
            self._probe(centre.x, is_centre=True, has_slopes=len(centre.slopes.T) > 0)
        return bool(fresh)

    # The model. Its variables are the continuous steps, the moves, the objective, and each row's violation.

    def _cuts(self) -> tuple[Array, Array, Array]:
        """Return the tangents as rows by the steps and the moves, their values at the centre, and outputs."""
        columns, centre = self.context.box.continuous, self.tangents[0]
        points = np.array([each.x for each in self.tangents])
        made, is_whole = self._made(points)
        usable = [each for each, fits in zip(self.tangents, is_whole, strict=True) if fits]
        places = np.column_stack([(points - centre.x)[:, columns], made])[is_whole]
        outputs = np.array([each.outputs for each in usable])
        rows = np.array([np.column_stack([each.slopes, self.effects]) for each in usable])
        # Lowered so that it exceeds no known output, each other tangent has this value at the centre.
        values = (outputs.T - rows @ places.T).min(axis=2)
        values[0] = centre.outputs
        values[:, 0] -= centre.outputs[0]
        scales = np.maximum(abs(rows[0]).max(axis=1, initial=0.0), 1e-9 * abs(values[0])) + 1e-300
        rows, values = rows / scales[:, None], values / scales
        is_new = abs(rows - rows[0]).max(axis=2, initial=0.0) + abs(values - values[0]) > SAME
        is_new[0] = True
        is_new[1:] &= abs(rows[1:]).max(axis=2, initial=0.0) < 1 / SAME
        return rows[is_new], values[is_new], np.nonzero(is_new)[1]

    def _choose(self) -> None:
        """Solve the model for the next trial."""
        box, centre, region = self.context.box, self.tangents[0], self.context.region
        columns, count, moves = box.continuous, len(centre.outputs), len(self.movers)
        rows, values, outputs = self._cuts()
        rows[abs(rows) < NEGLIGIBLE] = 0.0
        blocks = [(np.column_stack([rows, -np.eye(count)[outputs]]), -values)]
        tried = np.tile(centre.x, (len(self.tried[-RULED_OUT:]), 1))
        tried[:, box.discrete] = np.reshape(self.tried[-RULED_OUT:], (-1, box.discrete.sum()))
        made, is_whole = self._made(tried)
        alternatives = (np.unique(self.movers)[:, None] == self.movers).astype(float)
        for own, limits in (
            (2 * made[is_whole] - 1, made[is_whole].sum(axis=1) - 1),
            (alternatives, np.ones(len(alternatives))),
        ):
            blocks.append((np.pad(own, ((0, 0), (len(columns), count))), limits))
        if region is not None:
            own, room = self._known_rows(centre.x)
            blocks.append((np.pad(own, ((0, 0), (0, count))), room))
        low = np.concatenate(
            [(box.lower - centre.x)[columns], np.zeros(moves), [-np.inf], np.zeros(count - 1)]
        )
        high = np.concatenate([(box.upper - centre.x)[columns], np.ones(moves), np.full(count, np.inf)])
        rows, limits = np.vstack([each for each, _ in blocks]), np.concatenate([each for _, each in blocks])
        sizes = abs(rows).max(axis=1).clip(min=1.0)
        rows, limits = rows / sizes[:, None], limits / sizes
        prices = np.concatenate([np.zeros(len(columns) + moves), [1.0], np.full(count - 1, self.penalty)])
        is_move = np.repeat([0, 1, 0], [len(columns), moves, count])
        with warnings.catch_warnings():  # scipy warns of the options that it passes on unread
            warnings.simplefilter("ignore")
            solution = milp(
                prices,
                integrality=is_move,
                bounds=Bounds(low, high),
                constraints=LinearConstraint(rows, ub=limits),
                options=dict(OPTIONS),
            ).x
        if solution is None:
            self.done = not self._move_on()
            return
        chosen, start = solution[len(columns) : -count] > 0.5, centre.x.copy()
        start[self.movers[chosen]] = self.targets[chosen]
        self.starts = np.tile(start, (len(SHARES) if len(columns) else 1, 1))
        self.starts[:, columns] += np.outer(SHARES[: len(self.starts)], solution[: len(columns)])
        box.clip(self.starts)
        self.tried.append(start[box.discrete])


def _regress(causes: Array, changes: Array) -> Array:
    """Return the least effects of the causes, a column each, that explain the changes of the outputs."""
    scales = abs(causes).max(axis=0, initial=0.0) + 1e-300
    if not causes.size:
        return np.zeros((changes.shape[1], causes.shape[1]))
    return np.linalg.lstsq(causes / scales, changes, rcond=1e-6)[0].T / np.maximum(scales, 1e-100)
