"""Told points that were rounded on the way, and other input that is easily misread."""

import numpy as np
import pytest
from support import BOX, q

import hcadapters as hc
from hcadapters.engine import matching

pytestmark = pytest.mark.filterwarnings("error")


def text(form):
    return lambda points: np.char.mod(form, points).astype(float)


CARRIERS = {
    "%g": text("%g"),
    "%.7g": text("%.7g"),
    "%.12g": text("%.12g"),
    "float32": np.float32,
    "float32, then text": lambda points: text("%.8g")(np.float32(points)),
    "text, then float32": lambda points: np.float32(text("%g")(points)),
}


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize(
    "space",
    [
        {"bounds": [(10, 11), (-1000.5, -999.5), (1e-12, 2e-12), (np.pi, np.pi)]},
        {"bounds": [(1e-30, 1e30), (10**7, 10**8), (0, 1)], "log": [1, 0, 0], "integrality": [0, 1, 0]},
    ],
    ids=["far", "log"],
)
@pytest.mark.slow
def test_rounded_points_match_in_any_order(carrier, space):
    optimizer, rng = hc.Auto(**space, budget=100, seed=0, min_batch=10), np.random.default_rng(0)
    while not optimizer.done:
        told = rng.permutation(CARRIERS[carrier](optimizer.ask())).astype(float)
        for part in (told[:1], told[1:]):
            optimizer.tell(part, np.log1p(abs(part)).std(axis=1))
        assert not len(optimizer.pending)
    assert optimizer.result.nfev == 100


def test_a_warm_start_in_a_narrow_box_far_from_zero_is_no_pending_point():
    optimizer = hc.Auto([(1e6, 1e6 + 1)] * 2, seed=0)
    asked = optimizer.ask(10)
    optimizer.tell([1e6 + 0.123456, 1e6 + 0.654321], 1.0)
    np.testing.assert_array_equal(optimizer.pending, asked)


def test_a_warm_start_between_far_bounds_is_no_pending_point():
    optimizer = hc.Auto([(-1e10, 1e10)] * 2, x0=[1, 1], seed=0)
    optimizer.ask(1)
    optimizer.tell([1.5, -2], 0.0)
    assert optimizer.pending.tolist() == [[1, 1]]


def test_a_large_rounded_tell_compares_each_row_about_once(monkeypatch):
    distances, compared = matching._distances, []
    monkeypatch.setattr(matching, "_distances", lambda *a: compared.append(len(a[1])) or distances(*a))
    optimizer = hc.Hypercube(BOX * 5, seed=0)
    told = np.float32(optimizer.ask(5000))[::-1]
    optimizer.tell(told, values := q(told.T.astype(float)))
    assert (len(optimizer.pending), optimizer.result.nfev) == (0, 5000)
    np.testing.assert_array_equal(optimizer.result.x, told[values.argmin()])
    assert 5000 <= sum(compared) <= 10_000


def test_points_that_keep_missing_get_one_warning():
    optimizer = hc.Hypercube(BOX, seed=0)

    def run():
        for _ in range(60):
            (x,) = optimizer.ask(1).round(2)
            optimizer.tell(x, q(x))

    with pytest.warns(UserWarning, match="match no pending point.*6 significant digits") as caught:
        run()
    assert len(caught) == 1


def test_many_warm_starts_beside_a_few_pending_points_get_no_warning():
    optimizer, rng = hc.Hypercube(BOX, seed=0), np.random.default_rng(0)
    optimizer.ask(8)
    optimizer.tell(points := rng.random((100, 2)), q(points.T))
    assert len(optimizer.pending) == 8


@pytest.mark.parametrize("name", ["categorical", "integrality", "log"])
def test_a_flag_that_looks_like_an_index_gets_a_warning(name):
    with pytest.warns(UserWarning, match=rf"{name}=\[1\] is one flag for all 3 variables, and no index"):
        optimizer = hc.Auto([(1, 5)] * 3, seed=0, **{name: [1]})
    np.testing.assert_array_equal(optimizer.ask(5), hc.Auto([(1, 5)] * 3, seed=0, **{name: [True]}).ask(5))


@pytest.mark.parametrize(
    "wrap", [list, tuple, lambda rows: [[row] for row in rows], lambda rows: [row[0] for row in rows]]
)
def test_masked_values_inside_a_sequence_are_failures(wrap):
    optimizer = hc.Hypercube(BOX, seed=0)
    optimizer.tell(optimizer.ask(2), wrap([np.ma.masked_values([v], -999) for v in (-999, 3)]))
    assert (optimizer.result.fun, optimizer.result.nfail) == (3, 1)


def test_masked_constraint_values_inside_a_list_are_not_feasible():
    optimizer = hc.Hypercube(BOX, seed=0)
    rows = [np.ma.masked_values([v, -1], -999) for v in (-999, -1)]
    optimizer.tell(optimizer.ask(2), [0, 3], constraints=rows)
    assert optimizer.result.fun == 3
