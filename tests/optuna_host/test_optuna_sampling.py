"""What the sampler proposes in one process."""

import math
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.trial import TrialState
from studies import METHODS, bowl, branches, configurations, grid, run, steps

import hcadapters as hc
from hcadapters.optuna import HCSampler

every_method = pytest.mark.parametrize("method", METHODS)


def late(study, name, count=40):
    return np.array([trial.params[name] for trial in study.trials[-count:]])


def hint(method, trials):
    """PlaneSearch refines only as it finishes, so in a short study it has to know the length."""
    return {"budget": trials} if method == "plane_search" else {}


@every_method
@pytest.mark.slow
def test_finds_the_minimum_and_maximising_mirrors_it(method):
    down = run(bowl, 300, method, **hint(method, 300))
    up = run(lambda trial: -bowl(trial), 60, method, study={"direction": "maximize"}, **hint(method, 300))
    assert down.best_value < 1e-2  # 300 uniform draws get there once in eleven studies
    assert configurations(up) == configurations(down)[:60]


@every_method
@pytest.mark.slow
def test_every_kind_of_parameter_comes_from_the_method(method):
    def objective(trial):
        values = [
            trial.suggest_float("log", 1e-19, 9e-19, log=True) * 1e19,
            trial.suggest_float("huge", -1e308, 1e308) / 1e308,
            trial.suggest_float("narrow", 1e6, 1e6 + 1e-9) - 1e6,
            trial.suggest_float("tenths", 0.1, 0.9, step=0.1),
            trial.suggest_int("fives", -20, 20, step=5),
            trial.suggest_int("wide", 0, 2**63 - 1),
            trial.suggest_int("width", 1, 1000, log=True),
            trial.suggest_int("single", 4, 4),
        ]
        assert 0 <= values[5] < 2**63  # optuna stores the nearest float, which may be 2**63
        values[5] /= 2**63
        return -sum(values) + (trial.suggest_categorical("odd", [None, True, "a", 2.5]) != "a")

    study = run(objective, 50, method)
    for trial, step in zip(study.trials[1:], steps(study)[1:], strict=True):
        stored = {name: trial.distributions[name].to_internal_repr(v) for name, v in trial.params.items()}
        assert all(
            trial.distributions[name]._contains(value) for name, value in stored.items() if name != "wide"
        )
        assert stored == {**step["point"], "single": 4}
        assert trial.params["tenths"] == round(trial.params["tenths"], 1)


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_choices_need_not_be_json():
    assert run(lambda trial: trial.suggest_categorical("f", [min, max, sum])([1, 2]), 3).best_value == 1


@every_method
@pytest.mark.slow
def test_a_good_category_is_learnt(method):
    def objective(trial):
        return bowl(trial) + 30 * (trial.suggest_categorical("c", list("abcd")) != "c")

    studies = (run(objective, 150, method, seed=seed, **hint(method, 150)) for seed in range(5))
    assert np.mean([late(study, "c", 100) == "c" for study in studies]) > 0.5


@every_method
@pytest.mark.filterwarnings("ignore:.*nan")
@pytest.mark.slow
def test_conditional_parameters_are_learnt(method):
    solved = 0
    for seed in range(3):
        study = run(branches, 250, method, seed=seed, **hint(method, 250))
        assert len(set(configurations(study))) == 250
        solved += study.best_value < 1e-3  # random search gets to about 1e-2
        if solved == 2:
            break
    assert solved == 2


def fail_on_the_right(method, failure, seed, trials):
    def objective(trial):
        loss = (trial.suggest_float("x", -5, 5) + 1) ** 2 + trial.suggest_float("y", -5, 5) ** 2
        if trial.params["x"] <= 1:
            return loss
        if failure in ("nan", "inf"):
            return float(failure)
        raise optuna.TrialPruned if failure == "prune" else ArithmeticError

    study = optuna.create_study(sampler=HCSampler(method, seed=seed))
    study.enqueue_trial({"x": 0.5, "y": 4})
    study.optimize(objective, n_trials=trials, catch=[ArithmeticError])
    return study


@every_method
@pytest.mark.slow
def test_late_trials_avoid_a_failing_region(method):
    tried = [late(fail_on_the_right(method, "nan", seed, 100), "x", 60) for seed in range(3)]
    assert np.mean(np.array(tried) > 1) < 0.25  # 0.4 of the box


@pytest.mark.parametrize("failure", ["raise", "prune", "inf"])
def test_every_way_to_fail_steers_the_search_alike(failure):
    study, expected = (fail_on_the_right("hypercube", way, 0, 60) for way in (failure, "nan"))
    assert expected.get_trials(states=[TrialState.FAIL])
    assert configurations(study) == configurations(expected)


@pytest.mark.parametrize("first", [-3.0, 3.0], ids=["before any complete trial", "after one"])
@pytest.mark.slow
def test_an_early_low_report_does_not_make_a_pruned_trial_the_best(first):
    def objective(trial):
        loss = bowl(trial)
        if trial.params["x"] < -1:
            trial.report(-100, 0)
            raise optuna.TrialPruned
        return loss

    def late_median(seed):
        study = optuna.create_study(sampler=HCSampler("hypercube", seed=seed))
        study.enqueue_trial({"x": first, "y": 0.0})
        study.optimize(objective, n_trials=150)
        return np.median(late(study, "x"))

    assert abs(np.median([late_median(seed) for seed in range(3)]) - 1.5) < 0.5


@every_method
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, 1.0])
@pytest.mark.slow
def test_an_objective_without_information_still_gets_new_points(method, value):
    study = run(lambda trial: bowl(trial) * 0 + value, 30, method)
    assert len(set(configurations(study))) == 30


@every_method
@pytest.mark.slow
def test_no_repeat_until_the_space_is_exhausted(method):
    tried = configurations(run(grid, 120, method))
    assert len(set(tried[:100])) == 100


@every_method
@pytest.mark.slow
def test_no_repeat_in_a_tree_of_parameters(method):
    def objective(trial):  # 1 + 3 + 3 * 3 + 4 configurations
        kind = trial.suggest_categorical("kind", ["none", "net", "tree"])
        if kind == "net":
            return sum(trial.suggest_int(f"width{i}", 1, 3) for i in range(trial.suggest_int("layers", 1, 2)))
        return trial.suggest_float("cut", 0, 0.3, step=0.1) if kind == "tree" else -1

    for seed in range(3):
        assert len(set(configurations(run(objective, 20, method, seed=seed))[:17])) == 17


@pytest.mark.slow
def test_the_last_configuration_of_a_large_space_is_found():
    study = optuna.create_study(sampler=HCSampler("hypercube", seed=0))
    space = {"i": IntDistribution(0, 2999)}
    known = [i for i in range(3000) if i != 2345]
    study.add_trials(optuna.create_trial(params={"i": i}, distributions=space, value=i) for i in known)
    assert study.ask(space).params == {"i": 2345}


@pytest.mark.parametrize(("method", "suggest_late"), [*((m, True) for m in METHODS), ("hypercube", False)])
@pytest.mark.slow
def test_ask_and_tell_in_batches_repeats_nothing(method, suggest_late):
    study = optuna.create_study(sampler=HCSampler(method, seed=0))
    for _ in range(4):
        trials = [study.ask() for _ in range(25)] if suggest_late else (study.ask() for _ in range(25))
        for trial, value in reversed([(trial, grid(trial)) for trial in trials]):
            study.tell(trial, value)
    assert len(set(configurations(study))) == 100


@every_method
@pytest.mark.slow
def test_a_trial_that_is_never_told_does_not_stall_the_search(method):
    study = run(bowl, 3, method)
    bowl(study.ask())
    study.optimize(bowl, n_trials=120)
    assert [step["source"] for step in steps(study)].count("method") > 100
    assert len(set(configurations(study))) == 124
    search = study.sampler._chain(study).search
    assert search.handle._engine.record.nfev > 90  # counted as batches close


@every_method
@pytest.mark.slow
def test_threads_share_one_search(method):
    study = optuna.create_study(sampler=HCSampler(method, seed=0))
    study.optimize(bowl, n_trials=100, n_jobs=4)
    assert [step["after"] for step in steps(study)] == [None, *range(99)]
    assert len(set(configurations(study))) == 100


@every_method
@pytest.mark.slow
def test_enqueued_and_added_trials_guide_the_search(method):
    def needle(trial):
        distance = math.dist([trial.suggest_float(f"x{i}", 0, 1) for i in range(6)], [0.9] * 6)
        return min(distance, 0.3)

    near = {f"x{i}": 0.85 for i in range(6)}
    added = optuna.create_trial(
        params=near, distributions=dict.fromkeys(near, FloatDistribution(0, 1)), value=0.1225
    )
    for give in (lambda study: study.enqueue_trial(near), lambda study: study.add_trial(added)):
        bests = []
        for seed in range(4):
            study = run(needle, 3, method, seed=seed)
            give(study)
            study.optimize(needle, n_trials=150)
            bests.append(min(trial.value for trial in study.trials[4:]))
        assert max(bests) < 0.3  # without the trial, one study in six comes upon the needle
        assert min(bests) < 0.12


def test_a_partly_enqueued_trial_is_completed_to_a_new_configuration():
    study = run(grid, 2)
    free = 10 - sum(trial.params["i"] == 3 for trial in study.trials)
    for _ in range(free):
        study.enqueue_trial({"i": 3})
    study.optimize(grid, n_trials=free)
    assert sorted(trial.params["j"] for trial in study.trials if trial.params["i"] == 3) == list(range(10))


@pytest.mark.filterwarnings("ignore:Fixed parameter")
def test_an_enqueued_value_outside_its_range_is_harmless():
    study = run(bowl, 5)
    study.enqueue_trial({"x": 50, "unused": 1})
    study.optimize(bowl, n_trials=20)
    assert abs(late(study, "x", 19)).max() <= 5


@every_method
@pytest.mark.slow
def test_takes_over_from_another_sampler(method):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    study.optimize(grid, n_trials=40)
    before = set(configurations(study))
    study.sampler = HCSampler(method, seed=0)
    study.optimize(grid, n_trials=100 - len(before))
    assert len(set(configurations(study))) == 100


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_inside_partial_fixed_sampler():
    sampler = optuna.samplers.PartialFixedSampler({"y": -2.0}, HCSampler("filled_function", seed=0))
    study = optuna.create_study(sampler=sampler)
    study.optimize(bowl, n_trials=40)
    assert study.best_value < 1e-6


def test_hyperband_brackets_share_one_search():
    def objective(trial):
        loss = bowl(trial)
        for epoch in range(9):
            trial.report(loss + 1 / (epoch + 1), epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    study = run(objective, 60, study={"pruner": optuna.pruners.HyperbandPruner(1, 9), "study_name": "s"})
    assert study.get_trials(states=[TrialState.PRUNED])
    assert [step["after"] for step in steps(study)] == [None, *range(59)]


def test_a_changed_range_is_followed():
    study = run(bowl, 30, "filled_function")
    study.optimize(lambda t: (t.suggest_float("x", 20, 30) - 22) ** 2 + t.suggest_float("y", -5, 5) ** 2, 40)
    assert min(trial.value for trial in study.trials[30:]) < 1e-6


@pytest.mark.slow
def test_a_range_that_depends_on_another_parameter():
    def objective(trial):
        top = trial.suggest_float("top", 1, 10)
        return (top - 6) ** 2 + (trial.suggest_float("under", 0, top) - 2) ** 2

    study = run(objective, 300)
    assert all(trial.params["under"] <= trial.params["top"] for trial in study.trials)
    assert study.best_value < 1e-3


@pytest.mark.slow
def test_a_parameter_added_later_reopens_old_configurations():
    study = run(grid, 100)
    study.optimize(lambda trial: grid(trial) - trial.suggest_int("k", 0, 2), n_trials=300)
    assert len(set(configurations(study))) == 400


@every_method
@pytest.mark.parametrize("arguments", [{"budget": 10}, {"maxiter": 1}, {"restarts": False, "tol": 0.1}])
@pytest.mark.slow
def test_a_study_may_outlast_the_method(method, arguments):
    assert len(set(configurations(run(bowl, 80, method, **arguments)))) == 80


@pytest.mark.slow
def test_a_paper_preset_starts_again_after_its_end():
    study = run(bowl, 400, "filled_function", preset="paper")
    assert len({step["number"] for step in steps(study)[-100:] if step["source"] == "method"}) > 80
    assert (
        study.sampler._chain(study).search.handle._engine.entropy[-1] > 1
    )  # the trial that began the engine
    assert study.best_value < 1e-10


def test_startup_trials_ignore_the_values():
    one, other = (run(f, 30, "filled_function", n_startup_trials=20) for f in (bowl, lambda t: -bowl(t)))
    assert configurations(one)[:20] == configurations(other)[:20]
    assert configurations(one)[20:] != configurations(other)[20:]


def left(trial):
    return [trial.params["x"] + 1]


@every_method
@pytest.mark.slow
def test_constraints(method):
    study = run(bowl, 200, method, constraints_func=left, **hint(method, 200))
    assert study.best_params["x"] <= -1
    assert study.best_value < 6.25 + 0.5


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="it came with optuna 5")
def test_constraints_set_on_the_trial_act_like_the_function():
    def objective(trial):
        loss = bowl(trial)
        trial.set_constraint("left", *left(trial))
        return loss

    tried = configurations(run(objective, 50))
    assert tried == configurations(run(bowl, 50, constraints_func=left)) != configurations(run(bowl, 50))


def test_a_constraint_is_met_exactly():
    study = run(bowl, 100, "filled_function", constraints_func=left)
    assert 6.25 <= study.best_value < 6.25 + 1e-6


@pytest.mark.slow
def test_constraints_func_needs_none_of_optunas_code_for_it():
    code = """
import optuna
del optuna.samplers._base._process_constraints_after_trial
from hcadapters.optuna import HCSampler
study = optuna.create_study(sampler=HCSampler(seed=0, constraints_func=lambda trial: [trial.params["x"] + 1]))
study.optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2, n_trials=30)
assert -2 < study.best_params["x"] <= -1
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_constraints_func_is_called_for_complete_and_pruned_trials_only():
    study = optuna.create_study(sampler=HCSampler(seed=0, constraints_func=lambda trial: np.array([-1, 2])))
    for state, value in ((TrialState.COMPLETE, 1.0), (TrialState.PRUNED, None), (TrialState.FAIL, None)):
        study.tell(study.ask(), value, state)
    assert [trial.system_attrs.get("constraints") for trial in study.trials] == [(-1, 2), (-1, 2), None]


def test_a_failing_constraints_func_loses_no_trial():
    study = run(bowl, 5, constraints_func=lambda trial: [math.nan if trial.number == 5 else -1])
    with pytest.raises(ValueError, match="NaN"):
        study.optimize(bowl, n_trials=1)
    study.optimize(bowl, n_trials=20)
    assert len(study.get_trials(states=[TrialState.COMPLETE])) == 26


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState, np.random.SeedSequence])
def test_seeds_repeat(seed):
    first, again, other = (configurations(run(bowl, 5, seed=seed(n))) for n in (0, 0, 1))
    assert first == again != other


def test_one_sampler_serves_several_studies():
    sampler = HCSampler(hc.Hypercube, rng=0)
    studies = [optuna.create_study(sampler=sampler) for _ in range(2)]
    for _ in range(20):
        studies[0].optimize(bowl, n_trials=1)
        studies[1].optimize(grid, n_trials=1)
    assert list(map(configurations, studies)) == [configurations(run(f, 20)) for f in (bowl, grid)]


def test_a_papers_method_refuses_several_objectives():
    study = optuna.create_study(sampler=HCSampler("hypercube"), directions=["minimize"] * 2)
    with pytest.raises(ValueError, match="NSGAIISampler"):
        study.optimize(lambda trial: (bowl(trial), 0), n_trials=1)
    assert study.trials[0].state == TrialState.FAIL


def test_an_endless_range_is_refused_and_the_study_goes_on():
    study = run(bowl, 3)
    with pytest.raises(ValueError, match="'z' needs a finite range"):
        study.optimize(lambda trial: trial.suggest_float("z", 0, math.inf), n_trials=1)
    study.optimize(bowl, n_trials=3)
    assert study.trials[-1].state == TrialState.COMPLETE


def test_an_added_trial_with_an_endless_range_is_harmless():
    study = run(bowl, 3)
    space = {"x": FloatDistribution(0, math.inf)}
    study.add_trial(optuna.create_trial(params={"x": 1.0}, distributions=space, value=3.0))
    study.optimize(bowl, n_trials=5)
    assert len(set(configurations(study))) == 9


def test_an_option_that_does_not_suit_the_space_is_refused():
    study = run(bowl, 1, "filled_function", directions=[[1, 0, 0]])
    with pytest.raises(ValueError, match="3 columns for 2 variables"):
        study.optimize(bowl, n_trials=1)
    assert study.trials[1].state == TrialState.FAIL


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "hypercub"}, ValueError, "Did you mean 'hypercube'"),
        ({"method": "hypercube", "populaton": 5}, TypeError, "Did you mean 'population'"),
        ({"n_startup_trial": 5}, TypeError, "Did you mean 'n_startup_trials'"),
        ({"n_startup_trials": -1}, ValueError, "n_startup_trials"),
        ({"budget": 0}, ValueError, "budget"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 0, "rng": 0}, TypeError, "only one"),
        ({"constraints_func": [0]}, TypeError, "constraints_func must be callable"),
        ({"x0": [0]}, TypeError, "takes no x0"),
        ({"workers": 2}, TypeError, "takes no workers"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        HCSampler(**arguments)


@pytest.mark.slow
def test_without_optuna_the_import_says_what_to_install():
    code = "import sys; sys.modules['optuna'] = None; import hcadapters.optuna"
    assert (
        "pip install optuna"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
