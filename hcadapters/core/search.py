"""What a method is to the engine: a small object that proposes a batch and is then told its evaluations."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from enum import Flag, auto
from functools import partial
from typing import Any, ClassVar, ParamSpec

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.noise import Noise
from hcadapters.core.options import Option
from hcadapters.core.record import Record
from hcadapters.core.region import Region
from hcadapters.core.saveable import Saveable
from hcadapters.core.tolerance import Tolerance, for_sizes

# Numbers in one piece of a batch that can be split: 8 MB, or 100 points in 10,000 dimensions.
PIECE_NUMBERS = 2**20
# Residuals in one piece: 64 MB, or 8 points with a million each.
PIECE_RESIDUALS = 2**23
# The best this many outside points wait for the method; a model has no use for more.
MAX_NEWS = 1000
# The steps to scattered neighbours range over this many powers of ten.
DECADES = 5.0

Finding = ParamSpec("Finding")


class Capability(Flag):
    """What a method can do beyond what all can."""

    NONE = 0
    SEVERAL_OBJECTIVES = auto()
    NOISE = auto()  # it has a variant for noisy objectives, so the engine finds out whether this is one
    OPEN_PROPOSALS = auto()  # it has `propose_another`, and can `hear` while proposals are open
    OWN_SCALES = auto()  # it finds the variables' magnitudes itself, in a box whose open sides are far


class Context(Saveable):
    """What the engine, a method and all its children share.

    Only the engine writes to it and to the record. A search counts `iterations`, and reports what it finds.
    """

    is_part = False  # whether the box lacks some of the run's free variables

    def __init__(
        self, box: Box, rng: np.random.Generator, options: Mapping[str, Any], record: Record
    ) -> None:
        self.box, self.rng, self.record = box, rng, record
        self.objectives: int = options["objectives"]
        self.minima: int | None = options.get("minima")  # how many to list, where the user asks for that
        self.residual_count = 0  # until an evaluation has come with residuals
        self.min_batch: int = options["min_batch"]
        self.fixed_tolerance: float | None = options["constraint_tol"]
        self.maxiter: int | None = options["maxiter"]
        self.budget: int | None = None  # the total to plan for, where one is known
        self.remaining = math.inf  # evaluations left before the budget or ceiling
        self.spent = 0
        self.workers = 1  # how many points are out at once, as far as the method can make use of that
        self.iterations = 0  # methods count these up
        self.one_attempt = False  # the run will end when the method is first done
        self.constraint_count: int | None = None  # values a point, once a tell has shown how many
        self.has_gradient = self.expects_residuals = False
        self.costly = False  # every evaluation is worth milliseconds of thought, however many there are
        self.region: Region | None = None  # the constraints that points are moved into before they go out
        self.repair_calls = 0  # of the region's functions, to move points inside
        self.converged: list[tuple[Array, float]] = []  # reported minima, until the driver enters them
        self.reports: list[Callable[[], None]] = []  # other findings; none is left when a run is saved

    def pack(self) -> dict[str, Any]:
        return {**vars(self), "region": None, "reports": []}

    def report(self, enter: Callable[Finding, None], *args: Finding.args, **kwargs: Finding.kwargs) -> None:
        """Hand a finding to the engine, which calls an archive's method with it after the search's step."""
        self.reports.append(partial(enter, *args, **kwargs))

    @property
    def constraint_tol(self) -> float | Array:
        """The violation that still counts as feasible: one number, or one a constraint."""
        tolerance = self.record.get(Tolerance)
        return (self.fixed_tolerance or 0.0) if tolerance is None else tolerance.values

    def note_constraint_sizes(self, sizes: Array) -> None:
        """Say how large each constraint's terms are at the best point, for the default tolerance."""
        if tolerance := self.record.get(Tolerance):
            self.report(tolerance.widen, for_sizes(sizes))

    def allow_rounding(self, rounding: Array) -> bool:
        """Widen the default tolerance to what rounding leaves, if nothing is feasible yet. Say if it did."""
        tolerance = self.record.get(Tolerance)
        if tolerance is None or self.record.best.is_feasible or not (rounding > tolerance.values).any():
            return False
        self.report(tolerance.widen, 2 * rounding)
        return True

    def allow_noise(self, noise: Array) -> None:
        """Widen the default tolerance of each constraint to a noise that no point can get below."""
        if tolerance := self.record.get(Tolerance):
            self.report(tolerance.widen, noise)

    def report_minimum(self, x: Array, score: float) -> None:
        """Say that a descent in all continuous variables has converged at a working point."""
        if not (self.is_noisy or self.is_part):  # a descent that noise has stopped has found no minimum
            self.converged.append((x, score))

    @property
    def piece(self) -> int:
        """The most rows that a search should propose at once, where it has the choice."""
        most = min(PIECE_NUMBERS // self.box.space.dimension, PIECE_RESIDUALS // (self.residual_count or 1))
        return max(self.min_batch, most, 2)

    @property
    def most_news(self) -> int:
        """The most points that a method is sure to hear of at once. Of more, it may hear only of the best."""
        return min(MAX_NEWS, self.piece)

    @property
    def constrained(self) -> bool:
        """Whether evaluations come with constraint values."""
        return bool(self.constraint_count)

    @property
    def has_any_constraint(self) -> bool:
        """Whether evaluations come with constraint values, or points are moved into a region."""
        return self.constrained or self.region is not None

    @property
    def has_residuals(self) -> bool:
        return self.expects_residuals or self.residual_count > 0

    @property
    def is_noisy(self) -> bool:
        noise = self.record.get(Noise)
        return noise is not None and noise.is_found

    @property
    def noise(self) -> float:
        """The standard deviation of the values near the best point, or 0 if no noise is known."""
        noise = self.record.get(Noise)
        return noise.level if noise else 0.0

    @property
    def is_out_of_iterations(self) -> bool:
        return self.maxiter is not None and self.iterations >= self.maxiter

    @property
    def width(self) -> int:
        """How many points are evaluated side by side, in batches or as workers come free."""
        return max(self.min_batch, self.workers)

    def whole_batches(self, count: int) -> int:
        """Round a number of rows up to a multiple of `min_batch`, so that no worker idles."""
        return -(-count // self.min_batch) * self.min_batch

    def is_closing(self, reserve: float) -> bool:
        """Whether the run has only `reserve` evaluations, or one iteration, left."""
        return self.remaining <= reserve or (
            self.maxiter is not None and 0 < self.iterations >= self.maxiter - 1
        )


class View(Context):
    """The `whole` run, for a search that has a box of its own. Its minima are in that box's units."""

    def __init__(self, whole: Context, box: Box) -> None:
        self.whole, self.box, self.converged = whole, box, []

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "whole"), name)

    def pack(self) -> dict[str, Any]:
        return vars(self)

    @property
    def iterations(self) -> int:
        """The run's iterations. Steps within a view do not count."""
        return self.whole.iterations

    @iterations.setter
    def iterations(self, count: int) -> None:
        pass


class Search(Saveable):
    """A step-wise search in working units. Calls to `propose` and `update` alternate until it is `done`.

    `x` and `score` are the best that it has seen. Arrays that were handed out are never written to again.
    """

    # A descent counts its steps, and the times that it found no way down, if it can tell.
    iterations = stalls = 0
    # A caller may set these. A descent that can tell then gives up once it will not get below the rival's
    # score, or once its steps gain less than this share of its own.
    rival, least_pace = math.inf, 0.0

    def __init__(self, context: Context, x: Array, score: float) -> None:
        self.context = context
        self.x, self.score = x, score
        self.done = False

    def propose(self) -> Proposal:
        """Return the next rows to evaluate, inside the box. There may be none."""
        raise NotImplementedError

    def update(self, evaluations: Evaluations) -> None:
        """Learn from the results of the whole of the last proposal, in its order."""
        raise NotImplementedError

    @property
    def position(self) -> Array:
        """Where it stands. Under constraints, that need not be its best point."""
        return self.x

    def bequeath(self) -> Any:
        """Return what a descent that was cut off has learnt of the function's shape, or None."""
        return None

    def inherit(self, shape: Any) -> None:
        """Begin with what an earlier descent in the same variables has bequeathed, if it can use that."""

    def keep_best(self, points: Array, scores: Array) -> bool:
        """Take the best of these rows if it beats `score`, and say whether it did."""
        if len(scores):
            i = scores.argmin()
            if scores[i] < self.score:
                self.x, self.score = points[i].copy(), float(scores[i])
                return True
        return False


class Method(Search):
    """A whole optimisation method. `done` ends one attempt; the engine then stops, or calls `begin` again.

    A method that never starts anew sets `attempt_is_over` instead, each time that it has had a fair chance
    to find something better.

    Parameters
    ----------
    context : Context
        The box, the random generator, and what is left of the budget.
    options : mapping
        A value for each of `OPTIONS`, and for the options that all methods have.

    Examples
    --------
    >>> from hcadapters import Optimizer
    >>> from hcadapters.core.evaluations import Proposal
    >>> from hcadapters.core.search import Method
    >>> class UniformMethod(Method):
    ...     def propose(self):
    ...         return Proposal(self.context.box.sample(10, self.context.rng))
    ...     def update(self, evaluations):
    ...         self.keep_best(evaluations.points, evaluations.scores)
    >>> class Uniform(Optimizer, name="uniform", method=UniformMethod):
    ...     pass
    >>> Uniform([(0, 1)], budget=100, seed=0).minimize(lambda x: x[0]).fun < 0.1
    True
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {}
    CAPABILITIES: ClassVar[Capability] = Capability.NONE
    # Raise it with any change to the attributes of the method or its children: saved runs are then rebuilt.
    VERSION: ClassVar[int] = 1
    # A run without a budget ends after this many attempts in a row that find nothing better.
    PATIENCE: ClassVar[int] = 3

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, context.box.lower + 0.5, math.inf)
        self.options = dict(options)
        self.paper = options["preset"] == "paper"
        self.attempts = 0
        self.attempt_is_over = False

    @classmethod
    def variant(cls, context: Context) -> type[Method]:
        """Return the class that should run, by what is known of the problem. A new one starts anew."""
        return cls

    @classmethod
    def check(cls, box: Box, options: Mapping[str, Any]) -> None:
        """Refuse options that do not suit the problem, before any evaluation."""

    @property
    def wants_check(self) -> bool:
        """Whether the engine should poll and polish the best point after an attempt."""
        return len(self.context.box.continuous) > 0 and self.options.get("local_search") is not False

    @property
    def has_confirmed(self) -> bool:
        """Whether it has itself shown the best point to be a minimum."""
        return False

    def begin(self, start: Array | None, score: float) -> None:
        """Start an attempt from an evaluated point, or afresh if `start` is None."""
        box = self.context.box
        self.x = box.sample(1, self.context.rng)[0] if start is None else start
        self.score = score
        self.attempts += 1
        self.done = False

    def outermost(self) -> Array | None:
        """Return the working rows that open sides must stay clear of, or None for the run's best point."""
        return None

    def propose_another(self) -> Proposal | None:
        """Return another search's proposal while earlier ones wait for their values, if any has one."""
        return None

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        """Learn from the results of one of the open proposals."""
        self.update(evaluations)

    def hear(self, evaluations: Evaluations) -> None:
        """Learn, between batches, of points that the method did not propose."""
        self.adopt(evaluations.points, evaluations.scores)

    def adopt(self, points: Array, scores: Array) -> None:
        """As `hear`, for a method that needs only the ranking."""
        self.keep_best(points, scores)

    def recent(self) -> Evaluations | None:
        """Return evaluations that the method should hear of again, if it has to start anew in a wider box."""
        return None

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        """Return extra points that are worth evaluating, changing no state."""
        return around(self.context.box, self.x, self.score, count, rng)


def around(box: Box, x: Array, score: float, count: int, rng: np.random.Generator) -> Array:
    """Return neighbours of the best point, or uniform points while there is none."""
    return box.sample(count, rng) if score == math.inf else scatter(box, x, count, rng)


def scatter(box: Box, x: Array, count: int, rng: np.random.Generator) -> Array:
    """Return neighbours of `x` that move one or a few variables, at scales that favour the larger."""
    moved = rng.random((count, box.dimension)) < rng.random((count, 1)) ** 2
    moved[np.arange(count), rng.integers(box.dimension, size=count)] = True
    scale = 0.3 * box.finest ** rng.random((count, 1)) * 10 ** (-DECADES * rng.random((count, 1)) ** 2)
    points = x + moved * np.maximum(scale, box.grain) * rng.standard_normal(moved.shape)
    if len(box.categories):
        points = np.where(moved & box.categorical, box.sample(count, rng), points)
    return box.clip(points)
