"""The points seen in a wide space, whose keys are checksums."""

import itertools

import numpy as np

from hcadapters.core.evaluations import Evaluations
from hcadapters.core.seen import RECENT_ENTRIES, WIDE, Seen
from hcadapters.core.space import Space


def test_a_wide_space_tells_apart_changes_of_sign_order_and_last_digit():
    size = WIDE + 10
    no = np.zeros(size, bool)
    seen, x = Seen(Space(np.full(size, -9.0), np.full(size, 9.0), no, no, no)), np.linspace(0, 1, size)
    rows = [x]
    for pair in map(list, itertools.combinations(range(1, size), 2)):
        for values in (-x[pair], x[pair[::-1]], np.nextafter(x[pair], [2, -2])):
            rows.append(x.copy())
            rows[-1][pair] = values
    assert len(seen.claim(np.array(rows))) == len(rows)
    assert seen.claim(np.asfortranarray(rows)) == []
    assert seen.claim(np.where(x == 0, -0.0, x)[None]) == []


def test_the_oldest_point_outlasts_the_batch_that_repeats_it():
    no = np.zeros(1, bool)
    seen, values = Seen(Space(np.zeros(1), np.full(1, 1e9), no, no, no)), np.arange(RECENT_ENTRIES + 1.0)
    known, new = (Evaluations(part[:, None], part, part) for part in (values[:-1], values[-1:]))
    seen.absorb(known, 0)
    batch = values[[0, -1], None]
    assert seen.claim(batch) == [1]
    seen.absorb(new, RECENT_ENTRIES)
    assert seen.look_up(batch, 1).scores.tolist() == [0, RECENT_ENTRIES]
