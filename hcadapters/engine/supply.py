"""Where points come from: the method's proposals less what was seen before, and spares."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.noise import Noise
from hcadapters.core.ranking import FAILED, score
from hcadapters.core.search import Capability, Context
from hcadapters.core.seen import Seen
from hcadapters.engine.alternatives import alternatives
from hcadapters.engine.batch import Order
from hcadapters.engine.driver import Driver

# After this many proposals in a row with nothing new in them, an unseen point is evaluated instead.
MAX_IDLE_PROPOSALS = 10
# Repeats buy spares once the best point has stood for as long as it took to find, and this long per variable.
STANDING = 100
# They buy at least this many at a time, since a draw has a fixed cost.
LEAST_SPARES = 50
# Candidates to draw beyond those needed, so that one draw mostly finds enough unseen ones.
SURPLUS = 16
# Under known constraints most points of a walk may be moved onto seen ones, so it ends after this many.
MAX_CONFINED_WALK = 2000
# An open box whose integers are all seen doubles at most this often in search of more.
MAX_DOUBLINGS = 60
# Three of the largest batches, and below the 32 MiB past which glibc would take no notice.
HEAP_BYTES = 24 * 2**20
# Below this many variables, batches are too small for their pages to matter.
MANY_VARIABLES = 100


def keep_pages(dimension: int) -> None:
    """Have glibc reuse the memory of large batches, whose fresh pages cost as much as all our arithmetic.

    It returns freed memory to the kernel past twice the largest block that it has freed. So free a large
    one, untouched.
    """
    if dimension >= MANY_VARIABLES:
        np.empty(HEAP_BYTES, np.uint8)


def next_order(driver: Driver, seen: Seen | None) -> tuple[Order | None, Array]:
    """Return a proposal and those of its points that need evaluating; or None, and no points."""
    context = driver.context
    for _ in range(MAX_IDLE_PROPOSALS if context.box.dimension else 0):
        proposal = driver.propose()
        if proposal is None:
            break
        box = driver.box_of(proposal)
        order = Order(proposal, box.to_user(proposal.points))
        if context.region is not None:
            calls = context.region.calls + len(order.points)
            moved, order.violations = confine(driver, order.points, box)
            context.repair_calls += max(0, context.region.calls - calls) if context.region.functions else 0
            if moved.any():
                proposal.points = np.where(moved[:, None], box.to_working(order.points), proposal.points)
            if order.violations is not None:
                order.rows = np.flatnonzero(order.violations == 0)
        if seen is not None and not _needs_more_than_seen(proposal, context, seen):
            rows = np.arange(len(order.points)) if order.rows is None else order.rows
            if len(unseen := seen.claim(order.points[rows])) < len(rows):
                order.rows = rows[unseen]
                driver.repeats += len(rows) - len(unseen)
        points = order.points if order.rows is None else order.points[order.rows]
        if len(points):
            return order, points
        driver.update(proposal, answer(order, None, seen, context))
        if driver.termination.finished or context.is_out_of_iterations:
            break
    return None, np.empty((0, context.box.space.dimension))


def owed_spares(driver: Driver, seen: Seen | None) -> int:
    """Return how many spares to add for the points that the method has proposed again.

    Once a discrete search has tried all that lies near its best point, nearly all its proposals are repeats,
    and it takes ever longer to spend a budget. So then each repeat buys a spare, which costs far less time.
    """
    context, history = driver.context, driver.context.record.best.history
    if driver.repeats < LEAST_SPARES:
        return 0
    repeats, driver.repeats = driver.repeats, 0
    if not (seen and seen.is_discrete and context.budget and history and driver.asides.is_allowed):
        return 0
    has_stood = context.record.nfev - history[-2] > STANDING * context.box.dimension + history[-2]
    return context.whole_batches(min(repeats, context.piece)) * has_stood


def starting_points(starts: Array, driver: Driver, seen: Seen | None) -> Array:
    """Return the user's starting points, to evaluate. Only constraints that must be kept move them."""
    points, region = starts.copy(), driver.context.region
    if region is not None and region.is_hard:
        outside = np.flatnonzero([region.forbids(x) for x in points])
        inside = points[outside]
        violations = confine(driver, inside, driver.context.box)[1]
        points[outside] = inside
        points = points if violations is None else np.delete(points, outside[violations > 0], axis=0)
    return points[seen.claim(points)] if seen else points


def _needs_more_than_seen(proposal: Proposal, context: Context, seen: Seen) -> bool:
    has_more = context.has_residuals or (proposal.wants_gradient and context.has_gradient)
    return proposal.may_repeat or (has_more and not seen.is_discrete)


def answer(order: Order, own: Evaluations | None, seen: Seen | None, context: Context) -> Evaluations:
    """Return the results of all rows of an order, given the ranked results of those that were evaluated."""
    if own is not None and order.rows is None:
        return own
    if seen is None:
        results = Evaluations.blank(order.points, context.objectives)
        results.scores = np.full(len(results), FAILED)
    else:
        results = seen.look_up(order.points, context.objectives)
    if own is not None and order.rows is not None:
        results.put(order.rows.tolist(), own)
    if order.violations is not None:
        rows = np.flatnonzero(order.violations)
        rejected = _rejected(order.points[rows], order.violations[rows], context)
        results.put(rows.tolist(), Evaluations(rejected.points, rejected.values, rejected.scores))
    if context.constraint_count and results.constraints is None:
        results.constraints = np.full((len(results), context.constraint_count), np.nan)
    return results


def _rejected(points: Array, violations: Array, context: Context) -> Evaluations:
    """Return ranked results for points that the objective may not be called at."""
    values = Evaluations.blank(points, context.objectives).values
    return Evaluations(points, values, score(values, violations[:, None], 0.0), violations[:, None])


def confine(driver: Driver, points: Array, box: Box) -> tuple[Array, Array | None]:
    """Move rows into the region, in place. Return which moved, and the violations if any is outside."""
    context = driver.context
    assert context.region is not None
    best = context.record.best
    moved, violations = context.region.repair(points, box, best.x if best.is_feasible else None)
    if not violations.any():
        return moved, None
    rows = np.flatnonzero(violations)
    if not context.record.nfev:  # until one is evaluated, the result shows the point that came nearest
        best.absorb(_rejected(points[rows], violations[rows], context), 0)
    return moved, violations


def noise_test(driver: Driver, rows: int, rng: np.random.Generator) -> Array | None:
    """Return points that show whether the objective is noisy, if some should follow a batch of `rows`."""
    context, record, method = driver.context, driver.context.record, driver.method
    noise = record.get(Noise)
    if noise is None or noise.is_settled or method is None or Capability.NOISE not in method.CAPABILITIES:
        return None
    if len(noise.asked) and len(driver.open) > 1:  # the last test may still be out
        return None
    remaining, total = context.remaining - rows, context.spent + context.remaining
    if noise.is_due(record.best, record.nfev, remaining, total, context.box.dimension):
        # Among many workers the quadratic model may do all the descending, and it reports no stall.
        noise.wants_table |= context.workers > 1 and noise.repeats > 0 and not noise.has_table
        return noise.next_repeat(record.best)
    if not noise.wants_table:
        return None
    # A table's points could leave a region that must be kept.
    return noise.next_table(record.best, context.box, remaining if context.region is None else 0, rng)


def spares(driver: Driver, seen: Seen | None, count: int, rng: np.random.Generator) -> Array:
    """Return spare points that are unseen and inside the region, as far as any can be found."""
    context, found = driver.context, []
    if seen is None and context.region is None:
        return driver.spares(count, rng)
    for candidates in _candidates(driver, seen, count, rng):
        if context.region is not None:
            with np.errstate(all="ignore"):
                violations = confine(driver, candidates, context.box)[1]
            candidates = candidates if violations is None else candidates[violations == 0]
        found.append(candidates[:count] if seen is None else candidates[seen.claim(candidates, count)])
        count -= len(found[-1])
        if not count or (seen is not None and seen.is_exhausted):
            break
    return np.concatenate(found)


def _candidates(driver: Driver, seen: Seen | None, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield ever less promising places to find unseen points."""
    box, region = driver.context.box, driver.context.region
    yield from alternatives(driver, count, rng)
    if seen is None or not seen.is_discrete:
        return
    walk = seen.walk(max(count, SURPLUS) if region else count)
    yield from itertools.islice(walk, MAX_CONFINED_WALK // SURPLUS) if region else walk
    for _ in range(MAX_DOUBLINGS if box.is_open else 0):  # there are more points outside the working box
        box = box.widened(2)
        yield box.to_user(box.sample(count + SURPLUS, rng))
    yield box.to_user(box.sample(count + SURPLUS, rng))
