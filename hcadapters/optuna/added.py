"""Whether trials that were added to a study had its objective.

People add the trials of a study on other data. Their values then mislead the search, and their best
configuration would never be tried. So a model of the added trials predicts the study's own first ones. If it
errs to one side every time, and several values lie far beyond both it and their neighbours, the added trials
become a source. That is undone if one of their configurations then gives the same value again.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.handle import Handle
from hcadapters.optuna.axes import Layout
from hcadapters.optuna.ledger import Entry
from hcadapters.optuna.sources import spread_by_rank

# So many own trials are compared at most. Any difference shows first where the added ones are dense.
LAST_VERDICT = 15
# Trials of one objective often surprise a model, so a verdict takes so many, and this share of all.
SURPRISES, SURPRISE_SHARE = 4, 0.3
# A surprise is an error of so many standard deviations.
DEVIATIONS = 5.0
# A trial's neighbours are at least so many, and all within this many times the distance of the nearest.
NEIGHBOURS, REACH = 5, 2.0
# A model of fewer added trials than the first says little. Of more than the second, a sample is compared.
LEAST_COMPARED, MAX_COMPARED = 12, 150
# It takes one from each cell of this width, in sides: a descent's close points would make it too sure.
CELL = 0.02
# Two points this near, in sides, are one configuration. Their values are equal to this share.
SAME = 1e-9


def by_origin(entries: Iterable[Entry]) -> list[list[Entry]]:
    """Group trials by the study that ran them, as far as they show it. An enqueued one goes with the next."""
    groups: dict[int | None, list[Entry]] = {}
    origin = None
    for entry in sorted(entries, key=lambda entry: -entry.number):
        origin = origin if entry.origin is None and entry.is_preset else entry.origin
        groups.setdefault(origin, []).append(entry)
    return list(groups.values())


class AddedTrials:
    """The trials that were added to the study with a `tag`, by origin, each with its own that followed."""

    def __init__(self, tag: int, finished: Iterable[Entry]) -> None:
        self.tag = tag
        self.groups: dict[int | None, tuple[list[Entry], list[Entry]]] = {}
        self.enqueued: list[Entry] = []  # the last ones, which show no origin and may have come with the next
        self.note(finished)

    def note(self, finished: Iterable[Entry]) -> None:
        """Take in trials that have finished."""
        for entry in sorted(finished, key=lambda entry: entry.number):
            if entry.is_added_to(self.tag):
                added, own = self.groups.setdefault(entry.origin, ([], []))
                added += [*self.enqueued, entry]
                for _, later in self.groups.values():
                    later[:] = [each for each in later if each not in self.enqueued and later is not own]
            elif _has_value(entry):
                for _, own in self.groups.values():
                    if len(own) <= LAST_VERDICT:
                        own.append(entry)
            is_unmarked = entry.origin is None and entry.is_preset
            self.enqueued = [*self.enqueued[-LAST_VERDICT:], entry] if is_unmarked else []

    def foreign(self, layout: Layout, known: set[int]) -> set[int]:
        """Return the added trials that seem to have another objective, given those `known` to."""
        for added, own in self.groups.values():
            if 0 < len(own) <= LAST_VERDICT and layout.axes and layout.box.dimension:
                verdict, numbers = _differs(own, added, layout), {entry.number for entry in added}
                known = known if verdict is None else known | numbers if verdict else known - numbers
        return known


def _has_value(entry: Entry) -> bool:
    return entry.has_final_loss and bool(entry.point)


def _differs(own: Sequence[Entry], added: Sequence[Entry], layout: Layout) -> bool | None:
    """Return False if a configuration gave the same value in both, and None if nothing is clear yet."""
    added = sorted(filter(_has_value, added), key=lambda entry: entry.number)
    if len(added) < LEAST_COMPARED:
        return None
    added = [added[i] for i in spread_by_rank(np.array([entry.loss for entry in added]), MAX_COMPARED)]
    places, own_places = _places(added, layout), _places(own, layout)
    losses, sides = np.array([entry.loss for entry in added]), []
    for entry, place in zip(own, own_places, strict=True):
        offsets = np.where(layout.box.categorical, abs(places - place) > SAME, places - place)
        offsets = np.where(np.isnan(places) == np.isnan(place), np.nan_to_num(offsets), 1.0)
        distances = np.sqrt((offsets * offsets).sum(axis=1))
        if np.isclose(losses[distances < SAME], entry.loss, SAME, 0).any():
            return False
        ordered = np.sort(distances)
        near = losses[distances <= max(ordered[NEIGHBOURS - 1], REACH * ordered[0])]
        sides.append(int(entry.loss > near.max()) - int(entry.loss < near.min()))
    needed, side = max(SURPRISES, SURPRISE_SHARE * len(own)), max(1, -1, key=sides.count)
    if sides.count(side) < needed:
        return None
    kept = np.unique(np.nan_to_num(places // CELL, nan=np.inf), axis=0, return_index=True)[1]
    if len(kept) < LEAST_COMPARED:
        return None
    values = np.append(losses[kept], [entry.loss for entry in own])
    errors = side * Handle.surprises(
        layout.box, np.concatenate([places[kept], own_places]), values, len(kept)
    )
    is_surprise = (errors > DEVIATIONS) & (np.array(sides) == side)
    return True if (errors > 0).all() and is_surprise.sum() >= needed else None


def _places(entries: Sequence[Entry], layout: Layout) -> Array:
    with np.errstate(all="ignore"):
        return layout.box.to_working(layout.loose_rows([entry.point for entry in entries])).clip(-1e6, 1e6)
