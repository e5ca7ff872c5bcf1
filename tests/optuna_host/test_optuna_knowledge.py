"""Studies that start from what is known: a default, an edited space, earlier studies."""

import copy
import pickle
import warnings

import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.samplers import PartialFixedSampler, RandomSampler, TPESampler
from optuna.trial import TrialState
from studies import METHODS, bowl, configurations, open_storage, run, steps

from hcadapters.optuna import HCSampler, sources

pytestmark = [
    pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning", "ignore:Fixed parameter")
]
CENTRE = np.array([0.2, 0.85, 0.7, 0.15, 0.8, 0.3])
NAMES = [f"x{i}" for i in range(6)]


def near(centre, low=0, high=1):
    def objective(trial):
        return float(
            np.sum((np.array([trial.suggest_float(name, low, high) for name in NAMES]) - centre) ** 2)
        )

    return objective


def play(sampler, objective, trials, default=None, **study):
    study = optuna.create_study(sampler=sampler, **study)
    if default:
        study.enqueue_trial(default)
    study.optimize(objective, n_trials=trials)
    return study


def earlier(objective, seed, trials=30, **study):
    return play(HCSampler(seed=100 + seed), objective, trials, **study).trials


def typical(measure, seeds=5):
    return np.median([measure(seed) for seed in range(seeds)])


def best_of(trials):
    return min(trial.value for trial in trials)


# A default


@pytest.mark.slow
@pytest.mark.parametrize("depth", [5, -1], ids=["in range", "one value out of range"])
def test_an_enqueued_default_leads_to_a_well_that_a_cold_start_misses(depth):
    def well(trial):
        trial.suggest_int("depth", 2, 12)
        return min(near(CENTRE)(trial), 0.25)

    default = {"depth": depth, **dict(zip(NAMES, CENTRE + 0.1, strict=True))}

    def later(kind):
        return typical(lambda seed: best_of(play(kind(seed=seed), well, 25, default).trials[1:]))

    assert later(HCSampler) < min(0.06, later(TPESampler))  # the default has 0.06


@pytest.mark.slow
def test_a_bad_default_is_left():
    def best(seed):
        return play(
            HCSampler(seed=seed), near(CENTRE), 40, dict(zip(NAMES, 1 - CENTRE, strict=True))
        ).best_value

    assert typical(best) < 0.005


def test_a_late_default_out_of_range_is_tried_in_range():
    study = run(bowl, 4, "auto")
    study.enqueue_trial({"x": 1.5, "y": -2.0})
    study.optimize(lambda t: (t.suggest_float("x", -5, 5) - 1.5) ** 2 + t.suggest_float("y", -1, 5) + 2, 3)
    assert pytest.approx(1.5) in [trial.params["x"] for trial in study.trials[5:]]


# Edits


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["moved", "added", "removed", "fixed"])
def test_an_edit_keeps_what_was_learnt_of_the_other_parameters(edit):
    def with_rate(low, high):
        return lambda t: (
            near(CENTRE)(t) + 0.05 * (np.log10(t.suggest_float("rate", low, high, log=True)) + 2) ** 2
        )

    before = near(CENTRE) if edit == "added" else with_rate(1e-5, 1e-3)
    after = near(CENTRE) if edit == "removed" else with_rate(2e-3, 1e-1)

    def error(seed):
        study = play(HCSampler(seed=seed), before, 40)
        if edit == "fixed":
            study.sampler = PartialFixedSampler({"rate": 0.01}, study.sampler)
        study.optimize(after, n_trials=10)
        later = [near(CENTRE)(optuna.trial.FixedTrial(trial.params)) for trial in study.trials[41:]]
        return np.sort(later)[2]

    assert typical(error, 3) < 0.1  # the third best of nine trials from cold has about 0.6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "hypercube"])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_repeats_as_a_range_is_narrowed_again_and_again(method, seed):
    study = optuna.create_study(sampler=HCSampler(method, seed=seed))
    for ends in [(1, 200), (10, 100), (20, 60), (35, 45), (38, 44)]:
        study.optimize(
            lambda t, ends=ends: (
                (t.suggest_int("a", *ends) - 40) ** 2 / 100 + (t.suggest_int("b", 1, 20) - 4) ** 2
            ),
            n_trials=15,
        )
    assert len(set(configurations(study))) == 75


@pytest.mark.parametrize("fixed", [0.25, 5.0], ids=["inside", "outside"])
def test_an_enqueued_trial_is_free_in_a_parameter_that_is_no_longer_fixed(fixed):
    sampler = HCSampler(seed=0)
    study = play(sampler, near(CENTRE), 3)
    study.sampler = PartialFixedSampler({"x0": fixed}, sampler)
    study.optimize(near(CENTRE), n_trials=3)
    study.sampler = sampler
    study.enqueue_trial({"x1": 0.5})
    study.optimize(near(CENTRE), n_trials=1)
    params = study.trials[-1].params
    assert params["x1"] == 0.5
    assert 0 <= params["x0"] <= 1
    assert params["x0"] != fixed


def test_a_trial_may_ask_for_a_parameter_that_was_fixed_as_it_began():
    sampler = HCSampler(seed=0)
    study = play(sampler, near(CENTRE), 3)
    study.sampler = PartialFixedSampler({"x0": 5.0}, sampler)
    trial = study.ask()
    study.sampler = sampler
    assert trial.suggest_float("x0", 0, 1) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_used_up_range_is_narrowed_while_another_trial_adds_a_parameter(seed):
    study = play(HCSampler(seed=seed), lambda t: t.suggest_int("a", 0, 5), 6)
    adding, *narrowing = (study.ask() for _ in range(4))
    adding.suggest_int("a", 0, 5), adding.suggest_int("new", 0, 3)
    study.enqueue_trial({"a": 0})
    study.ask().suggest_int("new", 0, 3)  # the sampler reads the running trials again
    for trial, low in zip(narrowing, [0, 2, 4], strict=True):
        assert trial.suggest_int("a", low, low + 1) in (low, low + 1)


@pytest.mark.slow
@pytest.mark.parametrize("asks_for_all", [False, True])
def test_a_constant_branch_is_left(asks_for_all):
    def objective(trial):
        is_baseline = trial.suggest_categorical("model", ["baseline", "a", "b"]) == "baseline"
        trial.suggest_float("shared", 0, 1)
        value = near(CENTRE)(trial) if asks_for_all or not is_baseline else 0
        return 0.01 if is_baseline else value

    def wasted(seed):
        return sum(t.params["model"] == "baseline" for t in play(HCSampler(seed=seed), objective, 70).trials)

    assert typical(wasted, 3) <= 20


# Added trials


def on_grid(offset):
    return lambda t: (
        sum((t.suggest_int(f"n{i}", 0, 10) - c) ** 2 for i, c in enumerate([3, 7, 6, 2])) / 100 + offset
    )


@pytest.mark.slow
@pytest.mark.parametrize("offset", [1, -0.3])
def test_trials_added_from_other_data_become_a_source(offset):
    def regret(seed):
        study = optuna.create_study(sampler=HCSampler(seed=seed))
        study.add_trials(earlier(on_grid(0), seed, 50, default={"n0": 3, "n1": 7, "n2": 6, "n3": 2}))
        study.optimize(on_grid(offset), n_trials=15)
        return best_of(study.trials[50:]) - offset

    assert typical(regret) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_trials_added_from_the_same_data_are_not_repeated(seed):
    study = optuna.create_study(sampler=HCSampler(seed=seed))
    study.add_trials(earlier(on_grid(0), seed, 40))
    study.optimize(on_grid(0), n_trials=18)
    assert len(set(configurations(study))) == 58


@pytest.mark.slow
def test_the_verdict_on_added_trials_survives_a_resume():
    added = earlier(on_grid(0), 0, 50)

    def tried(is_resumed):
        study = optuna.create_study(sampler=HCSampler(seed=0))
        study.add_trials(added)
        for _ in range(20):
            study.sampler = HCSampler(seed=0) if is_resumed else study.sampler
            study.optimize(on_grid(5), n_trials=3)
        assert any("foreign" in step for step in steps(study))
        return configurations(study)

    assert tried(True) == tried(False)


# Sources


def related(seed, way):
    """Three studies whose optima lie near ours, in other units."""
    centres = CENTRE + 0.04 * np.random.default_rng(seed).standard_normal((3, 6))
    if way == "maximised":
        return [earlier(lambda t, c=c: 7 - near(c)(t), seed, direction="maximize") for c in centres]
    if way == "other parameters":
        return [earlier(lambda t, c=c: near(c)(t) + t.suggest_int("gone", 0, 3) / 50, seed) for c in centres]
    ends = (-0.5, 1.5) if way == "wider ranges" else (0, 1)
    return [earlier(lambda t, c=c: 100 * near(c, *ends)(t) - 50, seed) for c in centres]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["alike", "maximised", "other parameters", "wider ranges"])
def test_sources_shorten_a_study(way):
    def best(seed):
        return play(HCSampler(seed=seed, source_trials=related(seed, way)), near(CENTRE), 10).best_value

    cold = typical(lambda seed: play(HCSampler(seed=seed), near(CENTRE), 10).best_value)
    assert typical(best, 3) < cold / 4


@pytest.mark.slow
def test_misleading_sources_fade():
    def best(seed):
        misleading = [earlier(near(1 - CENTRE), seed)] * 3
        return play(HCSampler(seed=seed, source_trials=misleading), near(CENTRE), 50).best_value

    assert typical(best, 3) < 0.005


@pytest.mark.slow
def test_the_source_that_ranks_well_gets_the_weight():
    given = [play(RandomSampler(seed=0), near(centre), 80).trials for centre in (1 - CENTRE, CENTRE)]
    study = play(HCSampler(seed=0, source_trials=given), near(CENTRE), 25)
    model = study.sampler._chain(study).search.handle._engine.driver.method.portfolio.lead
    bad, good = model.picker.guides.weights
    assert good > max(2 * bad, 0.3)


def made(value, state=TrialState.COMPLETE, **params):
    kinds = {
        name: CategoricalDistribution(["c", x, "b"]) if isinstance(x, str) else FloatDistribution(-99, 99)
        for name, x in params.items()
    }
    return optuna.create_trial(params=params, distributions=kinds, value=value, state=state)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_tries_each_sources_best_and_counts_none_of_its_values(method):
    def objective(trial):
        return bowl(trial) + (trial.suggest_categorical("kind", ["a", "b", "z"]) != "a")

    given = [
        [made(-9, x=1.0, y=-2.0, kind="a"), made(-8, x=4.0, y=4.0, kind="a")],
        [made(-7, x=50.0, y=1.0, kind="z"), made(-99, TrialState.PRUNED, x=0.0, y=0.0, kind="z")],
    ]
    study = run(objective, 5, method, source_trials=given)
    assert study.trials[0].params == {"x": 1.0, "y": -2.0, "kind": "a"}
    assert {"x": pytest.approx(5), "y": pytest.approx(1), "kind": "z"} in [t.params for t in study.trials]
    assert len(set(configurations(study))) == 5
    assert study.sampler._chain(study).search.handle._engine.current_record().best.fun >= 0


def test_an_infeasible_source_trial_is_no_favourite():
    given = run(bowl, 20, constraints_func=lambda trial: [trial.params["x"] + 1]).trials
    assert run(bowl, 1, "auto", source_trials=given).trials[0].params["x"] <= -1


@pytest.mark.slow
def test_a_study_with_sources_resumes_exactly_from_a_database(tmp_path):
    given = related(0, "alike")
    storage = open_storage(f"sqlite:///{tmp_path / 'studies.db'}")
    study = play(HCSampler(seed=0, source_trials=given), near(CENTRE), 1, storage=storage, study_name="s")
    for count in (2, 25, 3):
        sampler = pickle.loads(pickle.dumps(HCSampler(seed=count, source_trials=copy.deepcopy(given))))
        study = optuna.load_study(study_name="s", storage=storage, sampler=sampler)
        study.optimize(near(CENTRE), n_trials=count)
    unbroken = play(HCSampler(seed=0, source_trials=given), near(CENTRE), 31)
    assert configurations(study) == configurations(unbroken)


def test_trials_that_start_together_from_sources_differ():
    study = optuna.create_study(sampler=HCSampler(seed=0, source_trials=[run(bowl, 12).trials] * 2))
    for _ in range(2):
        for trial in [study.ask() for _ in range(6)]:
            study.tell(trial, bowl(trial))
    assert len(set(configurations(study))) == 12


@pytest.mark.slow
def test_a_long_source_is_thinned_and_keeps_its_best():
    points = np.random.default_rng(0).uniform(-5, 5, (10_000, 2)).tolist()
    given = [made((x - 1.5) ** 2 + (y + 2) ** 2, x=x, y=y) for x, y in points]
    study = run(bowl, 5, "auto", source_trials=given)
    assert study.trials[0].value == best_of(given)
    assert len(pickle.dumps(study.sampler)) < 30_000


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "no complete"),
        ([[made(1, x=0.0)], [made(None, TrialState.FAIL, x=0.0)], []], r"at \[1, 2\] has no complete"),
        ([[made(1, x=0.0)], [made(1, other=0.0)]], "1 of the 2 studies .* none of this study's parameters"),
    ],
)
def test_unusable_sources_get_one_warning(given, message):
    with pytest.warns(UserWarning, match=message) as caught:
        run(bowl, 6, "auto", source_trials=given)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "given",
    [
        [made(1, x=0.0), made(1, x=1.0)],
        [made(1e308, x=99.0, y="text"), made(-1e308, x=-99.0, y="text"), made(np.inf, x=0.0, y="text")],
        [made(1, x=1.0, y=1.0), made(2, x=1.0, y=1.0), made(3, y=2.0)],
    ],
    ids=["constant", "extreme", "repeated"],
)
def test_odd_sources_do_no_harm(given):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(set(configurations(run(bowl, 12, "auto", source_trials=given)))) == 12


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (optuna.create_study(), TypeError, "pass study.trials"),
        ([optuna.create_study()], TypeError, "pass study.trials"),
        ("old.db", TypeError, "must be a study's trials"),
        ([[{"x": 1}]], TypeError, "FrozenTrials"),
        ([[]] * (sources.MAX_SOURCES + 1), ValueError, "limit of 100"),
        (
            [
                optuna.create_trial(
                    params={"x": 0}, distributions={"x": FloatDistribution(0, 1)}, values=[1, 2]
                )
            ],
            ValueError,
            "one objective",
        ),
    ],
)
def test_bad_sources_are_refused(given, error, message):
    with pytest.raises(error, match=message):
        HCSampler(source_trials=given)


def test_sources_are_refused_with_several_objectives():
    sampler = HCSampler(source_trials=[made(1, x=0.0)])
    with pytest.raises(ValueError, match="source_trials works with one objective"):
        play(sampler, lambda trial: (bowl(trial), 0), 1, directions=["minimize"] * 2)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("n_trials", "as budget"),
        ("constant_liar", "not needed"),
        ("x0", "enqueue_trial"),
        ("noisy", "estimates the noise"),
    ],
)
def test_other_samplers_arguments_get_advice(name, advice):
    with pytest.raises(TypeError, match=advice):
        HCSampler(**{name: 1})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_evaluator_that_the_docs_show_finds_the_parameter_that_matters(seed):
    pytest.importorskip("sklearn")

    def objective(trial):
        return np.dot([3, 0.3, 0, 0], [(trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "abcd"])

    evaluator = optuna.importance.FanovaImportanceEvaluator(seed=0, n_trees=8)
    found = optuna.importance.get_param_importances(
        run(objective, 40, "auto", seed=seed), evaluator=evaluator
    )
    assert max(found, key=found.get) == "a"
