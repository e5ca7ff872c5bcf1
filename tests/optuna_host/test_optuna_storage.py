"""The search lives in the study's storage: resuming, copying, and steps that cannot be replayed."""

import copy
import json
import pickle
import random

import optuna
import pytest
from optuna.trial import TrialState
from studies import METHODS, STEP, bowl, branches, configurations, grid, open_storage, run, steps

from hcadapters.engine import engine
from hcadapters.optuna import HCSampler, chain, ledger

pytestmark = pytest.mark.filterwarnings("error:.*(hcadapters|stored in this study)", "ignore:.*nan")
every_method = pytest.mark.parametrize("method", METHODS)


def edited(study, edit, method="hypercube"):
    """Copy a study through JSON, letting `edit` change each trial's attributes."""
    twin = optuna.create_study(sampler=HCSampler(method, seed=0))
    for trial in study.trials:
        trial.system_attrs = json.loads(json.dumps(trial.system_attrs, allow_nan=False))
        edit(trial.system_attrs)
        twin.add_trial(trial)
    return twin


def small_grid(trial):
    return (trial.suggest_int("i", 0, 6) - 3) ** 2 + (trial.suggest_int("j", 0, 7) - 6) ** 2


@every_method
@pytest.mark.parametrize("objective", [branches, small_grid])
@pytest.mark.slow
def test_a_resumed_study_proposes_what_an_unbroken_one_would(method, objective):
    arguments = {"budget": 45, "constraints_func": lambda trial: [len(trial.params) - 2.5]}
    arguments = arguments if objective is small_grid else {}
    study = run(objective, 1, method, **arguments)
    for count in (1, 7, 17, 1, 30, 8):
        study = edited(study, lambda attrs: None)
        study.sampler = HCSampler(method, seed=count, **arguments)
        study.optimize(objective, n_trials=count)
    assert configurations(study) == configurations(run(objective, 65, method, **arguments))


@every_method
@pytest.mark.slow
def test_samplers_that_take_turns_act_as_one(method):
    def play(samplers):
        rng, storage, out = random.Random(0), optuna.storages.InMemoryStorage(), []
        optuna.create_study(storage=storage, study_name="s")
        views = [optuna.load_study(study_name="s", storage=storage, sampler=s) for s in samplers]
        for turn in range(60):
            study = views[turn % len(views)]
            if rng.random() < 0.05 and turn:  # the first trial that a sampler draws fixes the study's seed
                study.enqueue_trial({"shared": 0.3})
            if rng.random() < 0.05:
                study.sampler = copy.deepcopy(study.sampler)
            trial = study.ask()
            try:
                out.append((trial.number, branches(trial), None))
            except optuna.TrialPruned:
                out.append((trial.number, None, TrialState.PRUNED))
            while out and rng.random() < len(out) / 6:
                study.tell(*out.pop(rng.randrange(len(out))))
        return configurations(study)

    assert play([HCSampler(method, seed=seed) for seed in range(3)]) == play([HCSampler(method, seed=0)])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda study: pickle.loads(pickle.dumps(study))])
@pytest.mark.slow
def test_a_study_can_be_copied_in_the_middle_of_a_trial(clone):
    study = run(bowl, 40, "auto")
    trial = study.ask()
    trial.suggest_float("x", -5, 5)
    twin = clone(trial)
    for each in (trial, twin):
        each.study.tell(each, bowl(each))
        each.study.optimize(bowl, n_trials=10)
    assert configurations(twin.study) == configurations(study)
    assert b"hcadapters.optuna." not in pickle.dumps(study.sampler)


@pytest.mark.parametrize("address", ["sqlite:///{}/study.db", "{}/journal.log"])
@pytest.mark.slow
def test_resuming_from_a_file(address, tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "PIECE_LENGTH", 1000)
    for count in (6, 6, 2):
        study = {"storage": open_storage(address.format(tmp_path)), "study_name": "s", "load_if_exists": True}
        resumed = run(branches, count, "auto", study=study)
    assert configurations(resumed) == configurations(run(branches, 14, "auto"))


@pytest.mark.slow
def test_storage_grows_evenly():
    sizes = [len(json.dumps(trial.system_attrs)) for trial in run(bowl, 900).trials]
    assert sum(sizes[600:]) < 1.1 * sum(sizes[:300]) < 300 * 450


def test_an_interrupted_step_changes_nothing(monkeypatch):
    study = run(bowl, 30)
    with monkeypatch.context() as patch:
        patch.setattr(study._storage, "set_trial_system_attr", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            study.ask()
    monkeypatch.setattr(chain, "TURN_TIMEOUT", 0.01)
    study.optimize(bowl, n_trials=20)
    assert [tried for tried in configurations(study) if tried] == configurations(run(bowl, 50))


def test_a_fork_heals(monkeypatch):
    monkeypatch.setattr(chain, "TURN_TIMEOUT", 0.01)
    study = run(bowl, 30)
    slow = optuna.load_study(study_name=None, storage=study._storage, sampler=HCSampler("hypercube"))
    overdue = study._storage.create_new_trial(study._study_id)
    study.optimize(bowl, n_trials=2)
    trial = optuna.Trial(slow, overdue)
    slow.tell(trial, bowl(trial))
    for each in (slow, study, slow):
        each.optimize(bowl, n_trials=1)
    assert [step["after"] for step in steps(study)[30:]] == [29, 29, 31, 32, 33, 34]
    assert steps(study)[33]["told"] == [[30, 30], [32, 32]]


def test_a_read_that_has_a_trials_parameters_but_not_yet_its_step_makes_no_fork(monkeypatch):
    study = run(bowl, 5)
    storage, get_trial = study._storage, study._storage.get_trial
    bowl(optuna.load_study(study_name=None, storage=storage, sampler=HCSampler("hypercube")).ask())
    torn = study.trials[5]
    torn.system_attrs = {}
    first_reads = {torn._trial_id: torn}
    monkeypatch.setattr(storage, "get_trial", lambda i: first_reads.pop(i, None) or get_trial(i))
    study.optimize(bowl, n_trials=1)
    assert not first_reads
    assert steps(study)[6]["after"] == 5


def read_once_as(monkeypatch, storage, stale):
    """Make the next read of each of these trials, alone or in a listing, give this older state of it."""
    first_reads = {trial._trial_id: trial for trial in stale}
    get_trial, get_all_trials = storage.get_trial, storage.get_all_trials
    monkeypatch.setattr(storage, "get_trial", lambda i: first_reads.pop(i, None) or get_trial(i))

    def listing(*args, **kwargs):
        return [first_reads.pop(t._trial_id, t) for t in get_all_trials(*args, **kwargs)]

    monkeypatch.setattr(
        storage, "get_all_trials", lambda *a, **k: (get_all_trials if k.get("states") else listing)(*a, **k)
    )
    return first_reads


@pytest.mark.parametrize("others", [2, 5])
@pytest.mark.parametrize("snapshots", [False, True])
@pytest.mark.slow
def test_trials_that_were_read_before_their_steps_are_read_again(others, snapshots, monkeypatch):
    def play(is_stale):
        study = run(grid, 10)
        other = optuna.load_study(study_name=None, storage=study._storage, sampler=HCSampler("hypercube"))
        for _ in range(others):
            other.ask()
        stale = study.trials[10:-1] if is_stale else []
        for trial in stale:
            trial.system_attrs = {}
        unread = read_once_as(monkeypatch, study._storage, stale)
        study.optimize(grid, n_trials=20)
        assert not unread
        return steps(study)

    if snapshots:
        monkeypatch.setattr(chain, "MIN_SPACING", 1)
        monkeypatch.setattr(chain, "SNAPSHOT_BYTES", 10**9)
    found, expected = play(is_stale=True), play(is_stale=False)
    assert [step["after"] for step in found] == [None, *range(29 + others)]
    assert [step["point"] for step in found] == [step["point"] for step in expected]


def test_a_trial_that_was_read_before_its_new_parameter_is_read_again(monkeypatch):
    study = run(bowl, 10)
    other = optuna.load_study(study_name=None, storage=study._storage, sampler=HCSampler("hypercube"))
    running = other.ask()
    stale = study.trials[10]
    running.suggest_float("z", 0, 1)
    other.ask()
    unread = read_once_as(monkeypatch, study._storage, [stale])
    study.optimize(bowl, n_trials=1)
    assert not unread
    assert (steps(study)[12]["after"], list(steps(study)[12]["point"])) == (11, ["x", "y", "z"])


def long_names(trial, count=1300):
    return sum(trial.suggest_float(f'encoder."层".{i}.' + "weight_decay" * 4, 0, 1) for i in range(count))


@pytest.mark.slow
def test_no_attribute_is_too_long_for_mysql():
    study = run(long_names, 3)
    sizes = [len(json.dumps(value).encode()) for t in study.trials for value in t.system_attrs.values()]
    assert max(sizes) <= 65_535 < sum(sizes) / 3
    study = edited(study, lambda attrs: None)
    study.optimize(long_names, n_trials=2)
    assert [step["after"] for step in steps(study)] == [None, 0, 1, 2, 3]
    assert configurations(study) == configurations(run(long_names, 5))


def test_a_step_that_has_lost_a_piece_gives_a_warning(monkeypatch):
    monkeypatch.setattr(ledger, "PIECE_LENGTH", 500)
    study = run(lambda trial: long_names(trial, 20), 4)
    study = edited(study, lambda attrs: attrs.pop("hcadapters:overflow:1", None))
    with pytest.warns(UserWarning, match="cannot be read"):
        study.optimize(lambda trial: long_names(trial, 20), n_trials=2)
    assert len(set(configurations(study))) == 6


def test_a_retried_trial_keeps_its_point_and_is_no_step():
    study = run(bowl, 25)
    trial = study.ask()
    bowl(trial)
    study.tell(trial, state=TrialState.FAIL)
    retry = getattr(optuna.storages, "RetryHeartbeatStaleTrialCallback", None)
    (retry or optuna.storages.RetryFailedTrialCallback)()(study, study.trials[-1])
    study.sampler = copy.deepcopy(study.sampler)
    study.optimize(bowl, n_trials=2)
    assert study.trials[26].params == trial.params
    assert steps(study)[-1]["after"] == 25


def test_a_replay_that_does_not_match_goes_on_from_there(monkeypatch):
    monkeypatch.setattr(chain, "MIN_SPACING", 100)  # so that no snapshot spares the replay of that step

    def nudge(attrs):
        if attrs[STEP]["number"] == 70:
            attrs[STEP]["point"]["x"] += 1e-3

    study = edited(run(bowl, 75), nudge)
    study.optimize(bowl, n_trials=225)
    assert steps(study)[75]["after"] is None
    assert "snapshot" in steps(study)[75]
    assert study.best_value < 1e-3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda attrs: attrs[STEP].update(format=2), "format 2"),
        (lambda attrs: attrs.pop("hcadapters:snapshot:0", None), "cannot be read"),
        (lambda attrs: attrs.update({"hcadapters:snapshot:0": "[]"}), "cannot be read"),
        (lambda attrs: attrs[STEP].update(told=[[0, 10**12]]), "cannot be read"),
        (lambda attrs: attrs[STEP].update(after=29), "cannot be read"),
        (lambda attrs: attrs[STEP].update(axes=None), "cannot be read"),
    ],
)
@pytest.mark.slow
def test_unreadable_state_gives_a_warning_and_the_trials_are_kept(edit, message):
    study = edited(run(grid, 30), edit)
    with pytest.warns(UserWarning, match=message):
        study.optimize(grid, n_trials=70)
    assert len(set(configurations(study))) == 100


def test_a_new_version_of_the_method_starts_from_the_trials(monkeypatch):
    study = run(bowl, 60, "filled_function")
    monkeypatch.setattr(engine, "VERSION", engine.VERSION + 1)
    study.sampler = copy.deepcopy(study.sampler)
    with pytest.warns(UserWarning, match="another version"):
        study.optimize(bowl, n_trials=30)
    assert len(set(configurations(study))) == 90
    assert study.sampler._chain(study).search.handle._engine.record.best.fun == study.best_value


def test_other_arguments_begin_another_search():
    study = run(bowl, 30)
    study.sampler = HCSampler("filled_function", seed=0)
    study.optimize(bowl, n_trials=20)
    assert (steps(study)[30]["after"], steps(study)[30]["told"]) == (None, [[0, 29]])
    assert study.best_value < 1e-6
