"""The tuning suite's studies, its statistics, and its folder of YAHPO's data."""

# ruff: noqa: E402 - the comparisons are imported only where their extra is installed

import math

import numpy as np
import pytest

for extra in ("cocoex", "hpo_benchmarks", "matplotlib", "sklearn", "threadpoolctl"):
    pytest.importorskip(extra)
optuna = pytest.importorskip("optuna")

from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from comparisons import command, informed
from comparisons.cases import Case
from comparisons.plan import Size
from comparisons.problems import yabbob, yahpo
from comparisons.problems.studies import KINDS, Outcome, generated
from comparisons.report import regrets
from comparisons.studies import PARALLEL, PRUNED, WORKERS, play
from comparisons.suites import SUITES


def random_study():
    return optuna.create_study(sampler=optuna.samplers.RandomSampler(0), pruner=optuna.pruners.MedianPruner())


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_draws_an_instance(kind):
    first, again, other = (generated(kind, seed)(random_study().ask()).error for seed in (0, 0, 1))
    assert 0 < first == again != other


def test_the_error_is_that_of_the_trial_that_looks_best():
    outcomes = iter([Outcome(math.nan, 0.0), Outcome(2.0, 5.0), Outcome(1.0, 7.0), Outcome(3.0, 1.0)])
    assert play(random_study(), lambda trial: next(outcomes), 4) == [math.inf, 5, 7, 7]


def test_workers_overlap_and_pruned_trials_do_not_count():
    study, running = random_study(), []

    def objective(trial):
        running.append(len(study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.RUNNING])))
        return Outcome(1.0, 1.0)

    play(study, objective, 20, PARALLEL)
    assert (len(running), max(running)) == (20, WORKERS)
    study = random_study()
    errors = play(study, generated("smooth", 0), 30, PRUNED)
    assert study.get_trials(states=[optuna.trial.TrialState.PRUNED])
    assert errors[-1] == study.best_value


def test_ratios_and_shares():
    ours, theirs = [np.array([[0.099], [0.099]])], [np.array([[0.199], [0.199]])]
    assert regrets.ratio(ours, theirs) == "0.50 (0.50–0.50)"
    assert regrets.ratio([np.array([[0.099], [0.299]])], theirs) == "1.00 (0.50–1.50)"
    assert regrets.share_won([np.array([[1.0], [2.0]])], [np.array([[2.0], [3.0]])]) == 3.5 / 4


def test_without_yahpos_folder_its_runs_are_left_out_by_name(monkeypatch, capsys):
    monkeypatch.delenv(yahpo.FOLDER_VARIABLE, raising=False)
    jobs = [job for block in SUITES["tuning"].blocks(Size.FULL) for job in block.jobs()]
    assert {job.case.family for job in jobs} - {job.case.family for job in command._runnable(jobs)} == {
        "yahpo"
    }
    assert "--yahpo DIR" in capsys.readouterr().err


def test_a_wrong_folder_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main(["tuning", "--size", "tiny", "--out", str(tmp_path), "--yahpo", str(tmp_path)])
    assert "model.onnx" in capsys.readouterr().err


def test_sources_come_from_other_data_sets_and_a_misleading_one_is_mirrored():
    case = Case("tuning", "cifar10", 0, 0, 15)
    studies = informed.sources(case)
    assert [len(trials) for trials in studies] == [informed.SOURCE_TRIALS] * 2
    own = informed._objective("tuning", "cifar10")
    for trials in studies:
        assert any(own(optuna.trial.FixedTrial(t.params)).value != t.value for t in trials)
    kinds = {
        "n": IntDistribution(0, 9),
        "r": FloatDistribution(1, 100, log=True),
        "c": CategoricalDistribution("ab"),
    }
    trial = optuna.create_trial(params={"n": 2, "r": 2.0, "c": "b"}, distributions=kinds, value=1)
    assert informed.mirrored(trial).params == {"n": 7, "r": 50, "c": "a"}


def test_a_seed_draws_an_instance_of_yabbob():
    pytest.importorskip("nevergrad")
    first, again, other = (yabbob.function("cigar", 10, True, seed)(np.ones(10)) for seed in (0, 0, 1))
    assert first == again != other
