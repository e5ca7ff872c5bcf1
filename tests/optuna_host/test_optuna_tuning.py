"""Auto on studies as people write them. Where TPE is the bar, it runs on the same seeds."""

import math
import warnings

import numpy as np
import optuna
import pytest
from optuna.samplers import PartialFixedSampler, RandomSampler, TPESampler
from studies import METHODS, bowl, configurations, grid, run, steps

from hcadapters.optuna import HCSampler

pytestmark = [pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")]


def floats(trial, count, prefix="x"):
    return np.array([trial.suggest_float(f"{prefix}{i}", 0, 1) for i in range(count)])


def study_of(sampler, objective, trials):
    study = optuna.create_study(sampler=sampler)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # optuna's, on a NaN
        study.optimize(objective, n_trials=trials)
    return study


def mean_best(kind, make_objective, trials, seeds):
    studies = (study_of(kind(seed=seed), make_objective(seed), trials) for seed in range(seeds))
    return np.mean([study.best_value for study in studies])


def median_best(kind, make_objective, trials, seeds):
    studies = (study_of(kind(seed=seed), make_objective(seed), trials) for seed in range(seeds))
    return np.median([study.best_value for study in studies])


def least_distance(study):
    """The least distance between two trials, in the variable that differs most."""
    points = np.array([list(trial.params.values()) for trial in study.trials])
    return abs(points[:, None] - points).max(axis=2)[np.triu_indices(len(points), 1)].min()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_categories_with_small_effects_are_tried_again(seed):
    def objective(trial):
        wrong = [trial.suggest_categorical(name, list("abcd")) != "c" for name in ("first", "second")]
        return np.sum((floats(trial, 8) - 0.3) ** 2) + np.dot(wrong, [0.03, 0.02])

    assert run(objective, 100, "auto", seed=seed).best_value < 0.01


def ten_models(seed):
    rng = np.random.default_rng(seed)
    floors, centres = 0.05 * rng.permutation(10), rng.uniform(0.1, 0.9, (10, 3))

    def objective(trial):
        model = trial.suggest_categorical("model", range(10))
        return floors[model] + 2 * np.sum((floats(trial, 3, f"model{model}_") - centres[model]) ** 2)

    return objective


@pytest.mark.slow
def test_the_best_of_ten_models_is_found_ahead_of_tpe():
    ours = mean_best(HCSampler, ten_models, 100, 4)
    assert ours < min(0.025, mean_best(TPESampler, ten_models, 100, 4))


@pytest.mark.slow
def test_failures_at_random_do_not_steer():
    def make(seed):
        rng = np.random.default_rng(seed)
        return lambda trial: np.sum((floats(trial, 5) - 0.3) ** 2) + (math.nan if rng.random() < 0.2 else 0)

    assert median_best(HCSampler, make, 60, 5) < median_best(TPESampler, make, 60, 5) / 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_failures_that_go_with_a_parameter_do(seed):
    def objective(trial):  # the values fall towards the failures, and on into them
        x = floats(trial, 4)
        return math.nan if x[0] > 0.5 else np.sum((x - 0.7) ** 2)

    study = study_of(HCSampler(seed=seed), objective, 70)
    assert np.mean([trial.value is None for trial in study.trials[30:]]) < 0.4
    assert study.best_value < 0.04 + 0.02


@pytest.mark.slow
def test_five_parameters_among_thirty_are_found_in_thirty_trials():
    def make(seed):
        rng = np.random.default_rng(seed)
        chosen, centre = rng.choice(30, 5, replace=False), rng.uniform(0.1, 0.9, 5)
        return lambda trial: np.sum((floats(trial, 30)[chosen] - centre) ** 2)

    ours, tpe, random = (mean_best(kind, make, 30, 6) for kind in (HCSampler, TPESampler, RandomSampler))
    assert ours < min(tpe, random / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "limit"), [(64, 3), (65, 3), (250, 6)])
def test_no_number_of_parameters_is_a_cliff(count, limit):
    def objective(trial):
        return sum([abs(trial.suggest_int(f"n{i}", 0, 20) - 6) for i in range(count)][:5])

    assert run(objective, 100, "auto", budget=100).best_value <= limit  # 100 uniform draws get to 10


def accuracy(trial):
    """Stepped, as an error rate on 300 examples is."""
    return round(300 * (0.05 + np.sum((floats(trial, 3) - 0.3) ** 2))) / 300


def noisy(trial):
    return np.sum((floats(trial, 3) - 0.3) ** 2) + 0.01 * np.random.default_rng(trial.number).normal()


@pytest.mark.slow
@pytest.mark.parametrize("objective", [accuracy, noisy])
def test_steps_and_noise_get_no_near_duplicates(objective):
    assert least_distance(run(objective, 350, "auto", budget=350)) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_an_svc_gets_no_probes(seed):
    datasets, svm = pytest.importorskip("sklearn.datasets"), pytest.importorskip("sklearn.svm")
    x, y = datasets.load_digits(return_X_y=True)

    def objective(trial):
        c, gamma = 10 ** (8 * floats(trial, 2) - [3, 8])
        return -svm.SVC(C=c, gamma=gamma).fit(x[:100], y[:100]).score(x[-200:], y[-200:])

    assert least_distance(run(objective, 60, "auto", seed=seed, budget=60)) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("objective", [bowl, accuracy, ten_models(0)], ids=["smooth", "stepped", "branches"])
def test_a_budget_leaves_the_trials_as_they_are(objective):
    without = configurations(run(objective, 60, "auto"))
    for budget in (20, 60, 5000):
        assert configurations(run(objective, 60, "auto", budget=budget)) == without


@pytest.mark.slow
def test_a_smooth_valley_is_descended_to_its_floor():
    def rosenbrock(trial):
        x = 4 * floats(trial, 3) - 2
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    assert run(rosenbrock, 400, "auto").best_value < 1e-8


@pytest.mark.slow
def test_the_model_goes_on_helping_past_300_trials():
    study = study_of(RandomSampler(seed=0), noisy, 600)
    study.sampler = HCSampler(seed=0)
    study.optimize(noisy, n_trials=30)
    errors = [np.sum((np.array(list(trial.params.values())) - 0.3) ** 2) for trial in study.trials[600:]]
    assert np.sum(np.array(errors) < 0.01) >= 5  # a uniform draw does once in 240 times


@pytest.mark.slow
def test_a_resumed_study_goes_on_with_the_same_helpers():
    study = run(bowl, 1, "auto")
    for count in (54, 250, 25):
        study.sampler = HCSampler(seed=count)
        study.optimize(bowl, n_trials=count)
    assert configurations(study) == configurations(run(bowl, 330, "auto"))


@pytest.mark.slow
def test_trials_that_run_at_once_are_the_models_own_and_lie_apart():
    study = optuna.create_study(sampler=HCSampler(seed=0))
    running = []
    for _ in range(70):
        trial = study.ask()
        running.append((trial, noisy(trial)))
        if len(running) == 8:
            study.tell(*running.pop(trial.number % 3))
    assert not study.sampler._chain(study).search.handle._engine.pending.loose
    assert least_distance(study) > 1e-3
    assert study.best_value < 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_constraint_values_guide_the_model(seed):
    def excess(trial):
        return [3.5 - sum(trial.params.values())]

    study = run(lambda trial: np.sum(floats(trial, 5) ** 2), 60, "auto", seed=seed, constraints_func=excess)
    assert excess(study.best_trial)[0] <= 0
    assert study.best_value < 5 * 0.7**2 + 0.05


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[pytest.mark.slow] * (m == "auto")) for m in METHODS]
)
def test_partial_fixed_sampler_repeats_nothing(method):
    def objective(trial):
        return grid(trial) + trial.suggest_int("k", 0, 2) + (trial.suggest_categorical("c", "xyz") == "x")

    sampler = PartialFixedSampler({"j": 2, "c": "y"}, HCSampler(method, seed=0))
    assert len(set(configurations(study_of(sampler, objective, 30)))) == 30


def test_fixing_a_parameter_later_goes_on_from_the_best_trials_and_resumes():
    def play(is_resumed):
        study = run(grid, 30)
        study.sampler = PartialFixedSampler({"j": 0}, study.sampler)
        for _ in range(2):
            study.optimize(grid, n_trials=2)
            if is_resumed:
                study.sampler = PartialFixedSampler({"j": 0}, HCSampler("hypercube"))
        return study

    study = play(is_resumed=True)
    assert configurations(study) == configurations(play(is_resumed=False))
    assert len(set(configurations(study))) == 34
    best = min(study.trials[:30], key=lambda trial: trial.value)
    assert (("i", best.params["i"]), ("j", 0)) in configurations(study)[:31]
    assert [step["after"] for step in steps(study)] == [None, *range(33)]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pruned_trials_curve_is_completed_as_the_others_went(sign):
    study = optuna.create_study(sampler=HCSampler(seed=0), direction="minimize" if sign > 0 else "maximize")
    for report, value in [(11, 1), (12, 2), (13, 3), (15, None), (4, None)]:
        trial = study.ask()
        bowl(trial)
        trial.report(sign * report, 0)
        study.tell(trial, value and sign * value, None if value else optuna.trial.TrialState.PRUNED)
    study.ask()
    model = study.sampler._chain(study).search.handle._engine.driver.method.portfolio.lead
    assert model.seen.values.tolist() == [1, 2, 3, 5, 2]  # the last is no better than the median


def test_every_parameter_may_be_fixed():
    study = study_of(PartialFixedSampler({"x": 1.5, "y": 7.0}, HCSampler(seed=0)), bowl, 4)
    assert [trial.value for trial in study.trials] == [81] * 4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["multivariate", "n_jobs", "max_tim", "group", "random_state"])
def test_a_foreign_argument_is_answered_with_ours_alone(method, name):
    with pytest.raises(TypeError, match=f"HCSampler has no argument '{name}'") as caught:
        HCSampler(method, **{name: True})
    hint = str(caught.value).split(". ", 1)[1]
    offered = hint.removeprefix("Choose from ").removeprefix("Did you mean ").strip("'?.").split(", ")
    for own in set(offered) - {"method", "n_startup_trials"}:
        HCSampler(method, **{own: None})
