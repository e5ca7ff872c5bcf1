"""Real processes share one study, and one of them is killed."""

import itertools
import multiprocessing
import os
import signal
import uuid

import optuna
import pytest
from optuna.trial import TrialState
from studies import METHODS, bowl, configurations, open_storage, run, steps

from hcadapters.optuna import HCSampler, chain

JOURNAL, SQLITE = "{}/journal.log", "sqlite:///{}/study.db"
POSTGRES = os.environ.get("HCADAPTERS_POSTGRES_URL")
# Trials of each process that survives, and of the one that is killed.
TRIALS, VICTIM_TRIALS = 30, 4
TOTAL = 3 * TRIALS + VICTIM_TRIALS
# Seconds. Only a hang takes this long.
PATIENCE = 300


class Doomed(HCSampler):
    """Dies just as its turn begins, when the others are waiting for it."""

    def before_trial(self, study, trial):
        die()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def load(address, name, method):
    return optuna.load_study(
        study_name=name, storage=open_storage(address), sampler=HCSampler(method, seed=0)
    )


def work_freely(address, name, method, trials, death=None, barrier=None):
    study = load(address, name, method)
    if barrier:
        barrier.wait(PATIENCE)
    study.optimize(bowl, n_trials=trials)
    if death == "sampling":
        study.sampler = Doomed()
    if death:
        bowl(study.ask())
        die()


def work_in_rounds(address, name, method, is_victim, everyone, survivors):
    """All ask at once, and then all tell at once, as they do when trials take equally long."""
    chain.TURN_TIMEOUT = PATIENCE  # or a busy machine would make a process seem dead
    study = load(address, name, method)

    def play(rounds, barrier):
        for _ in range(rounds):
            barrier.wait(PATIENCE)
            trial = study.ask()
            value = bowl(trial)
            barrier.wait(PATIENCE)
            study.tell(trial, value)

    play(VICTIM_TRIALS, everyone)
    everyone.wait(PATIENCE)
    if is_victim:
        bowl(study.ask())
    everyone.wait(PATIENCE)
    if is_victim:
        die()
    play(TRIALS - VICTIM_TRIALS, survivors)


def rounds_in_one_process(method):
    study = run(bowl, 1, method)
    for size in [4] * VICTIM_TRIALS + [0] + [3] * (TRIALS - VICTIM_TRIALS):
        for trial in [study.ask() for _ in range(size)]:
            study.tell(trial, bowl(trial))
        if not size:
            bowl(study.ask())
    return study


@pytest.fixture(scope="module")
def processes():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs POSIX")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["hcadapters.optuna", "optuna.storages._rdb.models", "alembic.command", "pytest"]
    )
    return context


def run_all(processes, target, jobs):
    workers = [processes.Process(target=target, args=job) for job in jobs]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join(PATIENCE)
        return [worker.exitcode for worker in workers]
    finally:
        for worker in workers:
            if worker.is_alive():
                worker.kill()


def on_postgres(other):
    skip = pytest.mark.skipif(not POSTGRES, reason="HCADAPTERS_POSTGRES_URL is not set")
    return pytest.param(POSTGRES, other, marks=skip, id=f"postgres-{other}")


@pytest.mark.parametrize(("address", "method"), [*((JOURNAL, m) for m in METHODS), on_postgres("auto")])
@pytest.mark.slow
def test_four_processes_in_rounds_act_as_one(address, method, tmp_path, processes):
    address, name = address.format(tmp_path), uuid.uuid4().hex
    study = run(bowl, 1, method, study={"storage": open_storage(address), "study_name": name})
    barriers = processes.Barrier(4), processes.Barrier(3)
    jobs = [(address, name, method, i == 0, *barriers) for i in range(4)]
    assert run_all(processes, work_in_rounds, jobs) == [-signal.SIGKILL, 0, 0, 0]

    assert len(study.get_trials(states=[TrialState.COMPLETE])) == TOTAL + 1
    assert configurations(study) == configurations(rounds_in_one_process(method))
    serial = max(run(bowl, TOTAL + 1, method, seed=seed).best_value for seed in range(8))
    assert study.best_value < max(10 * serial, 1e-8)  # seeds differ among themselves by more than ten times


@pytest.mark.parametrize(
    ("address", "death"), [(JOURNAL, "sampling"), (SQLITE, "running"), on_postgres("sampling")]
)
@pytest.mark.slow
def test_four_processes_that_race(address, death, tmp_path, processes):
    """FilledFunction waits for nearly every value, so a stall would show in its result."""
    address, name, barrier = address.format(tmp_path), uuid.uuid4().hex, processes.Barrier(4)
    study = optuna.create_study(storage=open_storage(address), study_name=name)
    lives = [(VICTIM_TRIALS, death), *[(TRIALS, None)] * 3]
    jobs = [(address, name, "filled_function", *life, barrier) for life in lives]
    assert run_all(processes, work_freely, jobs) == [-signal.SIGKILL, 0, 0, 0]

    complete = study.get_trials(states=[TrialState.COMPLETE])
    assert (len(complete), len(study.trials)) == (TOTAL, TOTAL + 1)
    forks = sum(step["after"] != before["number"] for before, step in itertools.pairwise(steps(study)))
    assert forks < 0.1 * TOTAL  # each takes a process that stood still for seconds
    assert len({tuple(trial.params.values()) for trial in complete}) >= TOTAL - forks
    assert study.best_value < 1e-8  # as a serial run's


@pytest.mark.slow
def test_a_new_process_resumes_exactly(tmp_path, processes):
    address = JOURNAL.format(tmp_path)
    study = optuna.create_study(storage=open_storage(address), study_name="s")
    for trials in (33, 10):
        assert run_all(processes, work_freely, [(address, "s", "auto", trials)]) == [0]
    assert configurations(study) == configurations(run(bowl, 43, "auto"))
