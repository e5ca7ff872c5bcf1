"""Each method through nevergrad's own interface."""

import copy
import itertools
import pickle
import pickletools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import nevergrad as ng
import numpy as np
import pytest
from nevergrad.optimization.test_optimizerlib import check_optimizer

import hcadapters as hc
import hcadapters.nevergrad as hcng
from hcadapters.engine import engine
from hcadapters.nevergrad import ConfiguredHC, HCHypercube
from hcadapters.optimizer import optimizer_class

METHODS = {
    "HCAuto": "auto",
    "HCHypercube": "hypercube",
    "HCHypercubePlus": "hypercube_plus",
    "HCFilledFunction": "filled_function",
    "HCPlaneSearch": "plane_search",
}
SMALL_PAPER_PRESETS = {
    "hypercube": {"population": 10},
    "hypercube_plus": {"population": 10},
    "filled_function": {},
    "plane_search": {"grid_size": 5, "patience": 2},
}
OPTIMUM = np.array([1.5, -2.0])
pytestmark = pytest.mark.filterwarnings("ignore::nevergrad.common.errors.InefficientSettingsWarning")


@pytest.fixture(params=METHODS)
def configured(request):
    return ng.optimizers.registry[request.param]


def seeded(parameter, seed=0):
    parameter.random_state = np.random.RandomState(seed)
    return parameter


def square():
    return seeded(ng.p.Array(shape=(2,), lower=-5, upper=5))


def distance(x):
    return float(np.sum((x - OPTIMUM) ** 2))


def left_half(x):
    return bool(x[0] <= 1)


def interrupt(optimizer, candidate, loss):
    if optimizer.num_tell == 7:
        raise KeyboardInterrupt


def step(optimizer, count, function=distance):
    """Ask and tell by turns, and return the values that were asked."""
    values = []
    for _ in range(count):
        candidate = optimizer.ask()
        values.append(candidate.value)
        optimizer.tell(candidate, function(candidate.value))
    return np.array(values)


def until(optimizer, loss):
    """Make `minimize` stop once it is below `loss`: nevergrad's candidates are slow to make."""
    stop = ng.callbacks.EarlyStopping(lambda each: each.current_bests["minimum"].mean < loss)
    optimizer.register_callback("ask", stop)
    return optimizer


def inner(optimizer):
    return optimizer._optimizer


@pytest.mark.slow
def test_nevergrads_own_check(configured):
    np.random.seed(0)  # noqa: NPY002 (it seeds the parametrization that the check makes)
    check_optimizer(configured)


@pytest.mark.parametrize(("name", "method"), METHODS.items())
def test_a_registered_name_asks_what_its_method_asks(name, method):
    assert getattr(hcng, name) is ng.optimizers.registry[name]
    assert repr(getattr(hcng, name)) == name
    alone = []
    hc.minimize(
        lambda x: alone.append(x.copy()) or distance(x),
        [0, 0],
        bounds=[(-5, 5)] * 2,
        method=method,
        budget=80,
        seed=np.random.RandomState(0),
    )
    np.testing.assert_array_equal(step(ng.optimizers.registry[name](square(), budget=80), 80), alone)


@pytest.mark.slow
def test_a_mixed_instrumentation_is_solved(configured):
    def loss(matrix, label, *, rate, options):
        assert label == "constant"
        assert 1e-5 <= rate <= 1
        assert type(options["layers"]) is int
        return (
            np.sum((matrix - [[0.2], [0.9]]) ** 2)
            + (np.log10(rate) + 4) ** 2
            + abs(options["layers"] - 5)
            + (options["kind"] != "c")
        )

    parameters = ng.p.Instrumentation(
        ng.p.Array(shape=(2, 1), lower=0, upper=1),
        "constant",
        rate=ng.p.Log(lower=1e-5, upper=1),
        options=ng.p.Dict(
            layers=ng.p.Scalar(lower=1, upper=6).set_integer_casting(), kind=ng.p.Choice("abc")
        ),
    )
    best = until(configured(seeded(parameters), budget=400), 0.01).minimize(loss)
    assert best.kwargs["options"] == {"layers": 5, "kind": "c"}
    assert loss(*best.args, **best.kwargs) == best.loss < 0.01


def test_an_optimum_far_outside_the_first_box_is_found(configured):
    optimizer = until(configured(seeded(ng.p.Array(shape=(2,))), budget=600), 1e-4)
    best = optimizer.minimize(lambda x: distance(x / 100))
    np.testing.assert_allclose(best.value, 100 * OPTIMUM, rtol=0.01)


def test_a_discrete_space_is_covered_once_and_can_be_asked_further(configured):
    optimizer = configured(seeded(ng.p.Tuple(ng.p.Choice(3), ng.p.TransitionChoice(4))), budget=20)
    asked = step(optimizer, 25, lambda pair: distance(np.array(pair)) + pair[0]).tolist()
    everything = [list(pair) for pair in itertools.product(range(3), range(4))]
    assert sorted(asked[:12]) == everything
    assert all(pair in everything for pair in asked)
    assert optimizer.recommend().value == (1, 0)


def test_a_space_of_one_point(configured):
    assert step(configured(ng.p.Choice(["only"]), budget=3), 4, len).tolist() == ["only"] * 4


@pytest.mark.parametrize(("name", "method"), METHODS.items())
def test_without_a_budget_it_asks_what_its_method_asks(name, method):
    alone = optimizer_class(method)([(-5, 5)] * 2, x0=[0, 0], seed=np.random.RandomState(0))
    for x in step(ng.optimizers.registry[name](square()), 80):
        np.testing.assert_array_equal(alone.ask(1)[0], x)
        alone.tell(x, distance(x))


def test_the_search_goes_on_past_the_budget(configured):
    optimizer = configured(square(), budget=3)
    step(optimizer, 3)
    early = inner(optimizer).result
    while optimizer.recommend().loss >= early.fun / 10 and optimizer.num_tell < 200:
        step(optimizer, 5)
    assert not inner(optimizer).done
    assert optimizer.recommend().loss < early.fun / 10


def test_the_method_plans_for_what_is_left_of_a_changed_budget():
    optimizer = HCHypercube(square(), budget=20)
    optimizer.suggest([1.0, 1.0])
    optimizer.minimize(distance)
    assert inner(optimizer).done
    optimizer.budget = 50
    step(optimizer, 29)
    assert not inner(optimizer).done
    step(optimizer, 1)
    assert inner(optimizer).done


@pytest.mark.parametrize(("method", "options"), SMALL_PAPER_PRESETS.items())
def test_a_paper_preset_can_be_asked_past_its_end(method, options):
    optimizer = ConfiguredHC(method, preset="paper", maxiter=1, **options)(square())
    step(optimizer, 1)
    while not inner(optimizer).done:
        step(optimizer, 1)
    late = step(optimizer, 20)
    assert len(np.unique(late, axis=0)) > 10
    assert abs(late).max() <= 5
    assert inner(optimizer).result.nfev == optimizer.num_tell


@pytest.mark.filterwarnings("ignore:Ignoring since timer")
@pytest.mark.parametrize("batch_mode", [True, False])
@pytest.mark.slow
def test_workers(configured, batch_mode):
    optimizer = until(configured(square(), budget=300, num_workers=4), 0.05)
    with ThreadPoolExecutor(4) as executor:
        best = optimizer.minimize(distance, executor=executor, batch_mode=batch_mode)
    assert inner(optimizer).result.nfev == optimizer.num_tell == optimizer.num_ask
    assert best.loss < 0.05


def test_candidates_that_are_lost_or_told_late_or_twice(configured):
    optimizer = configured(square(), budget=300)
    lost = [optimizer.ask() for _ in range(3)]
    step(optimizer, 40)
    assert len(inner(optimizer)._engine.pending.loose) == 3  # the method did not wait for them
    for _ in range(2):
        optimizer.tell(pickle.loads(pickle.dumps(lost[1])), -1.0)
    assert len(inner(optimizer).pending) == 2
    assert inner(optimizer).result.nfev == 42
    np.testing.assert_array_equal(inner(optimizer).result.x, lost[1].value)


@pytest.mark.parametrize("suggested", [True, False])
@pytest.mark.slow
def test_a_point_from_outside_leads_the_search(configured, suggested):
    def well(x):
        return min(distance(x) - 1, 0.0) if distance(x) < 1 else 0.0

    parameter = seeded(ng.p.Array(shape=(2,), lower=-50, upper=50))
    optimizer = configured(parameter, budget=400)
    if suggested:
        optimizer.suggest([1.0, -1.5])
        assert step(optimizer, 1, well).tolist() == [[1.0, -1.5]]
    else:
        optimizer.tell(parameter.spawn_child([1.0, -1.5]), well(np.array([1.0, -1.5])))
    assert until(optimizer, -0.99).minimize(well).loss < -0.99
    assert optimizer.num_tell_not_asked == 1


@pytest.mark.slow
def test_cheap_constraints(configured):
    parameter = square()
    parameter.register_cheap_constraint(left_half)
    optimizer = configured(parameter, budget=250)
    optimizer.tell(parameter.spawn_child(OPTIMUM), 0.0)
    asked = []
    best = until(optimizer, 0.25 + 0.05).minimize(lambda x: asked.append(x[0]) or distance(x))
    assert max(asked) <= 1
    assert best.loss == inner(optimizer).result.fun < 0.25 + 0.05
    assert not len(inner(optimizer).pending)


def above_the_plane(x):
    return float(x.sum() - 5)


def is_above_the_plane(x):
    return bool(x.sum() >= 5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("check", [above_the_plane, is_above_the_plane])
def test_points_are_moved_inside_a_cheap_constraint(check, seed):
    parameter = ng.p.Array(shape=(10,))
    parameter.random_state.seed(seed)
    parameter.register_cheap_constraint(check)
    asked = []
    best = ConfiguredHC("auto")(parameter, budget=300).minimize(
        lambda x: asked.append(x.sum()) or float(x @ x)
    )
    assert min(asked) >= 5
    assert best.value.sum() >= 5
    if check is above_the_plane:
        assert best.loss == pytest.approx(2.5, abs=1e-6)


def test_a_rejected_discrete_point_is_not_proposed_until_the_ask_gives_up():
    calls = []

    def even(value):
        calls.append(value)
        return value % 2 == 0

    parameter = seeded(ng.p.TransitionChoice(8))
    parameter.register_cheap_constraint(even)
    assert set(step(HCHypercube(parameter, budget=10), 10, float)) == {0, 2, 4, 6}
    assert len(calls) < 200


@pytest.mark.slow
def test_a_candidate_that_nevergrad_repairs_itself():
    def near(x):
        return bool(distance(x) < 1e-12)  # no slope leads there

    parameter = square()
    parameter.register_cheap_constraint(near)
    optimizer = HCHypercube(parameter, budget=100)
    optimizer._constraints_manager.update(max_trials=4)
    with pytest.warns(ng.errors.FailedConstraintWarning):
        step(optimizer, 5)
    assert optimizer.num_tell == 5
    assert not len(inner(optimizer).pending)


def test_a_tabu_list_marks_no_point_as_failed():
    parameter = square()
    parameter.tabu_length, parameter.tabu_congruence = 3, np.round
    optimizer = HCHypercube(parameter, budget=30)
    step(optimizer, 30)
    assert inner(optimizer).result.nfail == len(inner(optimizer).pending) == 0


@pytest.mark.slow
def test_a_constraint_layer():
    layer = ng.ops.constraints.Constraint(lambda x: x[0] - 1, optimizer="OnePlusOne")
    losses = []
    for seed in range(3):
        optimizer = HCHypercube(seeded(layer(square()), seed), budget=150)
        assert step(optimizer, 150)[:, 0].max() <= 1
        losses.append(optimizer.recommend().loss)
    assert np.median(losses) < 1


@pytest.mark.slow
def test_constraint_values_reach_the_method(configured):
    """nevergrad's penalty is nil for a negative loss, so it alone would lead the search astray."""
    optimizer = configured(square(), budget=300)
    best = optimizer.minimize(lambda x: distance(x) - 100, constraint_violation=[lambda x: x[0] - 1])
    np.testing.assert_allclose(best.value, [1, -2], atol=1e-3)


@pytest.mark.parametrize("counts", [(0, 1), (1, 0), (1, 2), (None, 1), (2, None)])
@pytest.mark.slow
def test_the_number_of_constraints_may_change(counts):
    losses = []
    for seed in range(3):
        optimizer = HCHypercube(seeded(square(), seed), budget=150)
        for count in [counts[0]] + 149 * [counts[1]]:
            candidate = optimizer.ask()
            violations = None if count is None else [candidate.value[0] - 1] * count
            optimizer.tell(candidate, distance(candidate.value), violations)
        losses.append(optimizer.recommend().loss)
        assert inner(optimizer).result.fun == losses[-1]
    assert np.median(losses) < 1


@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.LossTooLargeWarning")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.slow
def test_failed_evaluations_count_as_such(configured, bad):
    optimizer, asked = until(configured(square(), budget=200), 0.01), []
    optimizer.minimize(lambda x: asked.append(x[0]) or (bad if x[0] <= 0 else distance(x)))
    assert inner(optimizer).result.nfail == sum(first <= 0 for first in asked) > 0
    assert optimizer.recommend().loss < 0.01


def test_minus_infinity_is_kept_and_asks_go_on():
    optimizer = HCHypercube(square(), budget=30)
    with np.errstate(invalid="ignore"):
        asked = step(optimizer, 30, lambda x: -np.inf if x[0] > 1 else 0.0)
    assert np.isfinite(asked).all()
    assert optimizer.recommend().value[0] > 1


@pytest.mark.parametrize(("deterministic", "scale"), [(False, 1.0), (True, 1e15)])
def test_a_poor_point_is_not_recommended_for_being_seen_twice(deterministic, scale):
    parameter = square()
    parameter.function.deterministic = deterministic
    optimizer = HCHypercube(parameter, budget=10)
    for x in ([5.0, 5.0], [1.0, -2.0], [5.0, 5.0]):
        optimizer.tell(parameter.spawn_child(x), scale * distance(x))
    assert optimizer.recommend().value.tolist() == [1, -2]


def test_the_recommendation_for_a_noisy_function_goes_by_the_mean():
    parameter = square()
    parameter.function.deterministic = False
    optimizer = HCHypercube(parameter, budget=10)
    for x, loss in (([5.0, 5.0], 0.0), ([1.0, -2.0], 1.0), ([5.0, 5.0], 4.0)):
        optimizer.tell(parameter.spawn_child(x), loss)
    assert optimizer.recommend().value.tolist() == [1, -2]


def test_an_objective_may_change_its_argument():
    def spoil(x):
        value = distance(x)
        x[:] = 0
        return value

    optimizer, twin = (HCHypercube(square(), budget=40) for _ in range(2))
    step(optimizer, 40, spoil)
    step(twin, 40)
    np.testing.assert_array_equal(inner(optimizer).result.x, inner(twin).result.x)


@pytest.mark.slow
def test_seeding_after_construction(configured):
    def run(seed):
        optimizer = configured(ng.p.Tuple(ng.p.Choice(9), ng.p.Scalar()), budget=40)
        optimizer.parametrization.random_state.seed(seed)
        return step(optimizer, 12, lambda pair: distance(np.array(pair))).tolist()

    assert run(0) == run(0) != run(1)


@pytest.mark.slow
def test_a_loaded_dump_goes_on_as_the_original_does(configured, tmp_path):
    optimizer = configured(square(), budget=100, num_workers=3)
    step(optimizer, 20)
    pending = [optimizer.ask() for _ in range(3)]
    optimizer.dump(tmp_path / "run.pkl")
    runs = []
    for each in (configured.load(tmp_path / "run.pkl"), copy.deepcopy(optimizer), optimizer):
        for candidate in reversed(pending):
            each.tell(candidate, distance(candidate.value))
        runs.append((repr(each), each.num_tell_not_asked, step(each, 30).tolist()))
    assert runs[0] == runs[1] == runs[2]


def test_a_dump_names_only_public_names(configured):
    optimizer = ng.optimizers.Chaining([configured, HCHypercube], [5])(square(), budget=10)
    step(optimizer, 8)
    # Protocol 2 spells out every global in one instruction.
    named = {arg for op, arg, _ in pickletools.genops(pickle.dumps(optimizer, 2)) if op.name == "GLOBAL"}
    ours = {name for name in named if "hcadapters" in name}
    assert ours == {"hcadapters load", "hcadapters.nevergrad ConfiguredHC"}


def test_pending_candidates_outlive_a_rebuild_by_another_release(configured, monkeypatch):
    optimizer = configured(square(), budget=100)
    step(optimizer, 1)
    pending = [optimizer.ask() for _ in range(4)]  # their tickets will be those of their neighbours
    dump = pickle.dumps(optimizer)
    monkeypatch.setattr(engine, "VERSION", engine.VERSION + 1)
    with pytest.warns(UserWarning, match="another version"):
        loaded = pickle.loads(dump)
    for rank, candidate in enumerate(pending):
        loaded.tell(candidate, rank - 10.0)
    assert not len(inner(loaded).pending)
    np.testing.assert_array_equal(inner(loaded).result.x, pending[0].value)
    step(loaded, 10)
    assert inner(loaded).result.nfev == 15


def test_a_dump_before_the_first_ask_keeps_name_and_options():
    optimizer = ConfiguredHC("HO", population=7).set_name("Small")(square(), budget=30)
    loaded = pickle.loads(pickle.dumps(optimizer))
    assert loaded.name == repr(loaded._configured_optimizer) == "Small"
    np.testing.assert_array_equal(step(loaded, 30), step(optimizer, 30))


def test_callbacks(configured, tmp_path):
    optimizer = configured(square(), budget=30)
    logger = ng.callbacks.ParametersLogger(tmp_path / "log.json")
    optimizer.register_callback("tell", logger)
    optimizer.register_callback("ask", ng.callbacks.EarlyStopping(lambda each: each.num_ask >= 12))
    optimizer.minimize(distance)
    assert [row["#optimizer"] for row in logger.load()] == [configured.name] * 12


def test_a_run_resumes_from_the_dump_of_a_callback(configured, tmp_path):
    optimizer = configured(square(), budget=25)
    optimizer.register_callback("tell", ng.callbacks.OptimizerDump(tmp_path / "run.pkl"))
    optimizer.register_callback("tell", interrupt)
    with pytest.raises(KeyboardInterrupt):
        optimizer.minimize(distance)
    resumed = configured.load(tmp_path / "run.pkl")
    resumed.remove_all_callbacks()
    assert resumed.minimize(distance).loss == configured(square(), budget=25).minimize(distance).loss
    assert resumed.num_tell == 25


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.slow
def test_chaining(configured, first):
    links = [configured, ng.optimizers.RandomSearch][:: 1 if first else -1]
    chain = ng.optimizers.Chaining(links, [20])(square(), budget=25 if first else 220)
    if first:
        asked = step(chain, 25)
        np.testing.assert_array_equal(asked[:20], step(configured(square(), budget=20), 20))
        assert inner(chain.optimizers[0]).result.nfev == 20
    else:
        assert until(chain, 0.01).minimize(distance).loss < 0.01
        assert inner(chain.optimizers[1]).result.nfev == chain.num_tell


@pytest.mark.slow
def test_portfolio(configured):
    members = [configured, "TwoPointsDE", "HCHypercube"]
    portfolio = ng.families.ConfPortfolio(optimizers=members)(square(), budget=240, num_workers=2)
    best = until(portfolio, 0.05).minimize(distance)
    assert best.loss < 0.05
    for member in portfolio.optims[::2]:
        assert (inner(member).result.nfev, inner(member).result.fun) == (portfolio.num_tell, best.loss)
        assert 0 < member.num_ask < portfolio.num_ask


def test_a_split_among_optimizers(configured):
    split = ng.families.ConfSplitOptimizer(
        num_optims=2, multivariate_optimizer=configured, monovariate_optimizer=configured
    )(seeded(ng.p.Array(shape=(3,))), budget=12)
    best = split.minimize(lambda x: distance(x[:2]) + x[2] ** 2)
    for part in split.optims:
        assert (inner(part).result.nfev, inner(part).result.fun) == (12, best.loss)


def test_several_objectives_are_refused_and_nothing_is_lost():
    optimizer = HCHypercube(square(), budget=10)
    candidate = optimizer.ask()
    for told in (candidate, ng.p.MultiobjectiveReference()):
        with pytest.raises(ValueError, match=r"one objective, but got 2.*DE"):
            optimizer.tell(told, [1.0, 2.0])
    optimizer.tell(candidate, [3.0])
    assert (optimizer.num_tell_not_asked, optimizer.recommend().loss) == (0, 3.0)
    portfolio = ng.families.ConfPortfolio(optimizers=[HCHypercube, "DE"])(square(), budget=10)
    with pytest.raises(ValueError, match="one objective"):
        portfolio.minimize(list)


@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("hypercub", {}, ValueError, "Did you mean 'hypercube'"),
        ("hypercube", {"populaton": 5}, TypeError, "Did you mean 'population'"),
        ("hypercube", {"population": 0}, ValueError, "population"),
        ("hypercube", {"seed": 0}, TypeError, "seed .* come from the parametrization"),
        ("auto", {"budget": 10}, TypeError, "budget .* nevergrad's own arguments"),
    ],
)
def test_bad_configurations_are_refused_at_once(method, options, error, message):
    with pytest.raises(error, match=message):
        ConfiguredHC(method, **options)


def test_a_configuration_has_a_name_and_an_identity():
    paper = ConfiguredHC(hc.Hypercube, preset="paper")
    assert repr(paper) == paper(2).name == "ConfiguredHC('hypercube', preset='paper')"
    assert paper == ConfiguredHC("HO", preset="paper") != HCHypercube


@pytest.mark.slow
def test_importing_without_nevergrad_says_what_to_install():
    code = (
        "import sys, hcadapters; assert 'nevergrad' not in sys.modules\n"
        "sys.modules['nevergrad'] = None; import hcadapters.nevergrad"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install nevergrad" in done.stderr.splitlines()[-1]
