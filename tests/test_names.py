"""Named variables: wherever a point goes in or out, it is a dict."""

import copy
import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import assert_same_result, every_method, reloaded

import hcadapters as hc

pytestmark = pytest.mark.filterwarnings("error")
KINDS = ["relu", (1, 2), None]
SPACE = {
    "rate": hc.Real(1e-5, 1, log=True),
    "layers": hc.Integer(1, 12),
    "kind": hc.Choice(KINDS),
    "drop": (0, 0.5),
}
FLAGS = {"log": [1, 0, 0, 0], "integrality": [0, 1, 0, 0], "categorical": [0, 0, 1, 0]}
POINT = {"rate": 0.01, "layers": 2, "kind": None, "drop": 0.25}


def loss(p):
    assert (list(p), type(p["rate"]), type(p["layers"])) == (list(SPACE), float, int)
    assert any(p["kind"] is kind for kind in KINDS)
    return math.log10(p["rate"] / 3e-4) ** 2 + abs(p["layers"] - 5) + (p["kind"] is not None) + p["drop"]


def named(x):
    return {"rate": float(x[0]), "layers": int(x[1]), "kind": KINDS[int(x[2])], "drop": float(x[3])}


def solve(fun=loss, **keywords):
    return hc.minimize(fun, **{"bounds": SPACE, "budget": 40, "seed": 0, "method": "hypercube", **keywords})


@every_method
def test_names_change_nothing_in_the_search(method):
    seen = []
    result = solve(method=method, x0=POINT, callback=seen.append)
    bounds = [(1e-5, 1), (1, 12), (0, 2), (0, 0.5)]
    plain = solve(lambda x: loss(named(x)), method=method, bounds=bounds, x0=[0.01, 2, 2, 0.25], **FLAGS)
    assert seen[-1] == result.x == named(plain.x)
    assert loss(result.x) == result.fun
    table = result.evaluations
    assert list(table) == [*SPACE, "fun", "status", "seconds"]
    assert {name: table[name][0] for name in SPACE} == POINT
    assert table["layers"].dtype == np.int64
    np.testing.assert_array_equal(table["fun"], plain.evaluations["fun"])


def test_ask_and_tell_take_dicts_also_through_json():
    optimizer = hc.Hypercube({**SPACE, "kind": hc.Choice(["a", 1, True, None])}, seed=0)
    assert "rate" in repr(optimizer.result)
    points = optimizer.ask(12)
    assert optimizer.pending == points
    assert {repr(p["kind"]) for p in points} == {"'a'", "1", "True", "None"}
    optimizer.abandon(points[0])
    optimizer.tell(dict(reversed(points[1].items())), 3.0)
    optimizer.tell(json.loads(json.dumps(points[:1:-1])), np.arange(10.0))
    assert (optimizer.pending, optimizer.result.x, optimizer.ask(0)) == ([], points[-1], [])
    optimizer.tell(POINT, -1.0)
    assert optimizer.result.x == POINT


@pytest.mark.slow
def test_an_old_runs_table_starts_a_new_run():
    frame = pytest.importorskip("pandas").DataFrame((old := solve()).evaluations)
    optimizer = hc.Auto(SPACE)
    optimizer.tell(frame[list(SPACE)], frame["fun"])
    assert (optimizer.result.x, optimizer.result.nfev) == (old.x, 40)


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda p, least: p["b"] - least, "args": (1,)},
        NonlinearConstraint(lambda p: p["b"], 1, np.inf),
        LinearConstraint([0, 1], 1, np.inf),
        Bounds([-np.inf, 1], np.inf),
    ],
)
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.slow
def test_constraints(constraint, vectorized):
    settings = {"constraints": constraint, "vectorized": vectorized, "method": "auto", "budget": 80}
    result = solve(lambda p: p["a"] ** 2 + p["b"] ** 2, bounds={"a": (-2, 2), "b": (-2, 2)}, **settings)
    assert result.x == pytest.approx({"a": 0, "b": 1}, abs=1e-4)


def test_minima_and_constraints_that_are_kept():
    def fun(p):
        assert p["a"] >= -3
        return (p["a"] ** 2 - 1) ** 2 + p["a"] / 10

    kept = NonlinearConstraint(lambda p: p["a"], -3, np.inf, keep_feasible=True)
    result = solve(fun, bounds={"a": (-5, 5)}, constraints=kept, method="auto", budget=300)
    assert result.minima[0].x == result.x == pytest.approx({"a": -1.0123}, abs=1e-3)
    assert all(fun(each.x) == each.fun for each in result.minima)


@pytest.mark.slow
def test_several_objectives_on_free_workers_with_failures(tmp_path):
    def costs(p):
        return p["a"], (1 - p["a"]) ** 2 + 1 // p["n"]

    space, path = {"a": (0, 1), "n": hc.Integer(0, 2)}, tmp_path / "run"
    how = {"x0": {"a": 0, "n": 0}, "asynchronous": True, "catch": ZeroDivisionError, "checkpoint": path}
    with ThreadPoolExecutor(3) as threads, pytest.warns(UserWarning, match="counts as failed"):
        result = solve(costs, bounds=space, objectives=2, method="auto", budget=60, workers=threads, **how)
    np.testing.assert_array_equal([costs(p) for p in result.x], result.fun)
    assert hc.load(path).result.x == result.x
    table = result.evaluations
    assert list(table) == ["a", "n", "fun0", "fun1", "status", "seconds"]
    np.testing.assert_array_equal(table["status"] == "raised", table["n"] == 0)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = hc.plot(result, kind="slices")
    assert [ax.get_xlabel() for ax in axes] == ["a", "n"] * 2
    assert [ax.get_ylabel() for ax in axes[::2]] == ["fun0", "fun1"]
    pyplot.close("all")


def test_a_fit_with_a_jacobian_by_name():
    t = np.arange(5.0)
    functions = {"fun": lambda p: p["a"] * t + p["b"] - (2 * t + 1), "jac": lambda p: {"b": 1, "a": t}}
    result = solve(bounds={"a": (-5, 5), "b": (-5, 5)}, residuals=True, method="auto", **functions)
    assert result.x == pytest.approx({"a": 2, "b": 1})
    assert result.njev


def test_vectorized_and_on_workers():
    def columns(p):
        assert (p["layers"].dtype, p["kind"].dtype) == (np.int64, object)
        rows = zip(*(column.tolist() for column in p.values()), strict=True)
        return [loss(dict(zip(p, row, strict=True))) for row in rows]

    assert_same_result(solve(columns, vectorized=True), solve())
    with ThreadPoolExecutor(2) as threads:
        assert_same_result(solve(workers=threads), solve())


@pytest.mark.parametrize("form", ["dict", "sequence", "pair"])
def test_gradients(form):
    def fun(p):
        return (p["a"] - 1) ** 2 + p["n"]

    def jac(p):
        return [0, 2 * (p["a"] - 1)] if form == "sequence" else {"a": 2 * (p["a"] - 1)}

    functions = (
        {"fun": lambda p: (fun(p), jac(p)), "jac": True} if form == "pair" else {"fun": fun, "jac": jac}
    )
    result = solve(bounds={"n": hc.Integer(0, 3), "a": (-5, 5)}, method="auto", budget=80, **functions)
    assert result.x == pytest.approx({"n": 0, "a": 1})
    assert result.jac == pytest.approx({"n": 0, "a": 0}, abs=1e-5)


def test_a_checkpoint_holds_names_and_plain_options(tmp_path):
    first = solve(checkpoint=tmp_path / "run", maxfev=20)
    assert hc.load(tmp_path / "run").result.x == first.x
    assert set(hc.load(tmp_path / "run").result.evaluations["kind"]) == set(KINDS)
    assert_same_result(solve(checkpoint=tmp_path / "run"), solve())
    for change, message in [
        ({**SPACE, "drop": (0, 1)}, "other bounds, first in variable 'drop'"),
        ({**SPACE, "kind": hc.Choice(KINDS[::-1])}, "other options for variable 'kind'"),
        ({**SPACE, "more": (0, 1)}, "nothing in place 4, where now there is 'more'"),
        (dict(reversed(SPACE.items())), "'rate' in place 0, where now there is 'drop'"),
        ([(0, 1)] * 4, "named variables"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(checkpoint=tmp_path / "run", bounds=change)


def test_other_objects_are_saved_by_position(tmp_path):
    def fun(p):
        return p["f"](p["x"]) + p["w"][0]

    weights, path = [np.ones(2), np.zeros(2)], tmp_path / "run"
    space = {"f": hc.Choice([math.exp, math.sin]), "w": hc.Choice(weights), "x": hc.Real(-2, None)}
    result = solve(fun, bounds=space, x0={"f": math.exp, "w": [1, 1], "x": 0}, checkpoint=path)
    assert result.x["f"] is math.sin
    assert result.x["w"] is weights[1]
    bare = hc.load(path)
    assert (bare.result.x["f"], bare.result.nfev) == (1, 40)
    assert "'f', 'w' are given by position" in bare.result.message
    for call in (bare.ask, lambda: bare.minimize(fun), lambda: reloaded(bare).tell(result.x, 0)):
        with pytest.raises(ValueError, match=r"variable 'f' were saved by position.*bounds=space"):
            call()
    whole = hc.load(path, bounds=space)
    assert reloaded(whole).result.x["f"] is copy.deepcopy(whole).result.x["f"] is math.sin
    assert solve(fun, bounds=space, x0=result.x, checkpoint=path, budget=50).x["w"] is weights[1]
    with pytest.raises(ValueError, match="other options for variable 'f'"):
        hc.load(path, bounds={**space, "f": hc.Choice([math.sin, math.exp])})


@pytest.mark.parametrize(
    "variable",
    [
        *(hc.Real(1, 0), hc.Real(0, 1, log=True), hc.Real("0", 1), hc.Real(0, None), hc.Real(1, 2, "yes")),
        *(hc.Integer(0.2, 0.8), hc.Integer(0, 2**60), hc.Choice([]), hc.Choice("abc"), hc.Choice({1, 2})),
        *(hc.Choice([1, 2, 1]), hc.Choice([[1], [1]]), hc.Choice(range(10**12)), ["a", "b"], [1, 2, 3], 5),
    ],
    ids=repr,
)
def test_a_faulty_variable_is_named(variable):
    with pytest.raises((TypeError, ValueError), match="variable 'mine'"):
        hc.Auto({"fine": (0, 1), "mine": variable})


def test_faulty_points_and_calls_are_named():
    optimizer = hc.Hypercube(SPACE)
    for call, message in [
        (lambda: optimizer.tell({**POINT, "layers": 13}, 0), "variable 'layers' of a told point is 13"),
        (lambda: optimizer.tell({**POINT, "layers": 1.5}, 0), "variable 'layers'.*an integer"),
        (lambda: optimizer.tell({**POINT, "drop": "0.1"}, 0), "variable 'drop' of a told point must be"),
        (lambda: optimizer.tell({**POINT, "drop": np.nan}, 0), "variable 'drop'.*finite"),
        (lambda: optimizer.tell({**POINT, "kind": "gelu"}, 0), "variable 'kind'.*'gelu'.*not among"),
        (lambda: optimizer.tell({**POINT, "rat": 1}, 0), "unknown variable 'rat'. Did you mean 'rate'"),
        (lambda: optimizer.tell([0.1, 1, 1, 0], 0), "must be a dict or a list of dicts"),
        (lambda: solve(x0={"rate": 0.1}), "x0 lacks the variable 'layers'"),
        (lambda: solve(x0=POINT, bounds=None), "x0 is a dict, so bounds must be"),
        (lambda: solve(log=True), "to go with log="),
        (lambda: solve(bounds={1: (0, 1)}), "names of variables must be strings"),
        (lambda: solve(bounds=[hc.Real(0, 1)]), "a Real needs a name"),
        (lambda: solve(constraints=LinearConstraint([1, 1, 1, 1], 0, 1)), "linear in 'kind'"),
        (lambda: solve(lambda p: (0, {"rate": 0}), jac=True), "gradient lacks the variable 'drop'"),
        (lambda: hc.minimize(loss, SPACE), "looks like bounds"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert optimizer.result.nfev == 0
    with pytest.warns(UserWarning, match="outside the bounds of variable 'drop'"):
        hc.Auto(SPACE, x0={**POINT, "drop": 9})
    with pytest.warns(UserWarning, match=r"variable 'c' span over 6 decades: Real\("):
        hc.Auto({"c": (1e-9, 1)})


@pytest.mark.parametrize(
    "ends", [(2**53 + 1, 2**53 + 1), (-(2**53) - 1, 0), (np.int64(2**53 + 1), None), (2**62 + 1, 2**62 + 9)]
)
def test_bounds_that_mean_integers_past_those_of_floats_are_refused(ends):
    for variables in (
        {"bounds": {"n": hc.Integer(*ends)}},
        {"bounds": [(0.5, 1), ends], "integrality": [False, True]},
        {
            "bounds": Bounds(ends[0], np.inf if ends[1] is None else ends[1]),
            "integrality": True,
        },
    ):
        with pytest.raises(ValueError, match=r"past the limit of 2\*\*53"):
            hc.Auto(**variables)


@pytest.mark.parametrize("ends", [(2**53 - 1, 2**53), (0, 2**63 - 1), (-1e18, 10**18)])
def test_bounds_at_that_limit_or_far_beyond_it_pass(ends):
    assert ends[0] <= int(hc.Auto([ends], integrality=True, seed=0).ask(1)[0, 0]) <= ends[1]
