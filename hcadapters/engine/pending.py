"""The points that are out, each under its ticket."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.engine.batch import OPEN, Batch, Order

# A batch stops waiting for its missing points once enough points that were asked after it have been told:
# this many times its size, or this many times the most points that were out at once if that is more.
OVERTAKING = 3
# The most long-lost points to wait for. One that is told after all counts as never asked.
MAX_LOST = 10_000


class Pending(Saveable):
    """Tickets count up from 0, in the order in which points were made.

    Attributes
    ----------
    batches : list of Batch
        The open ones, oldest first. Only the last can have rows left to hand out.
    loose : dict
        The points outside any batch, by ticket: spares, and those that a batch gave up on.
    most_out : int
        The most points that were ever out ahead of the newest tell. Lost points do not count.
    """

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.batches: list[Batch] = []
        self.loose: dict[int, Array] = {}
        self.next_ticket = self.most_out = 0
        self.newest_told = -1

    @property
    def in_hand(self) -> Batch | None:
        """The batch that has rows left to hand out, if any has."""
        batches = self.batches
        return batches[-1] if batches and batches[-1].handed < batches[-1].size else None

    def open(self, order: Order | None, points: Array, own: int) -> Batch:
        batch = Batch(order, points, own, self.next_ticket)
        self.batches.append(batch)
        self.next_ticket += batch.size
        return batch

    def hold(self, points: Array) -> range:
        """Make rows pending outside any batch, and return their tickets."""
        tickets = range(self.next_ticket, self.next_ticket + len(points))
        self.next_ticket = tickets.stop
        self.loose.update(zip(tickets, map(np.copy, points), strict=True))
        return tickets

    def batch_of(self, ticket: int) -> Batch | None:
        """Return the open batch that has a ticket, if one has."""
        for batch in self.batches:
            if 0 <= ticket - batch.first < batch.size:
                return batch
        return None

    def point(self, ticket: int) -> Array | None:
        """Return the point that is out on a ticket, or None if none is."""
        batch = self.batch_of(ticket)
        if batch is None:
            return self.loose.get(ticket)
        row = ticket - batch.first
        return batch.points[row] if row < batch.handed and batch.states[row] == OPEN else None

    def count_out(self) -> int:
        """Return about how many points are being evaluated: long-lost ones do not count."""
        out = min(len(self.loose), self.most_out)
        for batch in self.batches:
            out += batch.unsettled - batch.size + batch.handed
        return out

    def listed(self) -> tuple[list[int], Array]:
        """Return all tickets and points that are out, oldest first."""
        if len(self.batches) == 1 and not self.loose:
            (batch,) = self.batches
            rows = batch.rows_out()
            return (batch.first + rows).tolist(), batch.points[rows]
        out = dict(self.loose)
        for batch in self.batches:
            out.update((batch.first + row, batch.points[row]) for row in batch.rows_out().tolist())
        tickets = sorted(out)
        return tickets, np.array([out[ticket] for ticket in tickets]).reshape(-1, self.dimension)

    def note_told(self, tickets: Sequence[int]) -> dict[Batch | None, list[int]]:
        """Count tells, and return their positions by open batch, or under None if they are loose."""
        groups: dict[Batch | None, list[int]] = {}
        for i, ticket in enumerate(tickets):
            owner = None
            for batch in self.batches:
                if ticket >= batch.first + batch.size:
                    batch.overtaken += 1
                elif ticket >= batch.first:
                    owner = batch
            groups.setdefault(owner, []).append(i)
            if ticket > self.newest_told:
                self.newest_told = ticket
        return groups

    def note_strangers(self, count: int) -> None:
        """Count told points that were never asked, as overtaking each batch after which more was asked.

        They may be that batch's own points, rounded too coarsely to match, for which it would wait in vain.
        """
        passed = [batch for batch in self.batches if self.next_ticket > batch.first + batch.size]
        for batch in passed:
            batch.overtaken += count
        if passed:
            self.newest_told = min(self.newest_told + count, self.next_ticket - 1)

    def is_due(self, batch: Batch) -> bool:
        """Whether a batch that is all handed out is complete, or has waited long enough for the rest."""
        return not batch.unsettled or batch.overtaken >= OVERTAKING * max(batch.size, self.most_out)

    def close(self, batch: Batch) -> None:
        """Take a batch off the list. Its points that are still out stay pending, loose."""
        self.batches.remove(batch)
        for row in batch.rows_out().tolist() if batch.unsettled else ():
            self.loose[batch.first + row] = batch.points[row].copy()
            batch.give_up(row)

    def forget_lost(self, piece: int) -> list[Array]:
        """Drop the oldest loose points that are past the limit, and return them."""
        surplus = len(self.loose) - min(MAX_LOST, 4 * piece) - (OVERTAKING + 1) * self.most_out
        return [self.loose.pop(ticket) for ticket in list(itertools.islice(self.loose, max(0, surplus)))]
