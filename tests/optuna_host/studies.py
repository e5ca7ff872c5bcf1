"""Objectives and helpers for the sampler's tests."""

import optuna

from hcadapters.optuna import HCSampler

METHODS = ["auto", "hypercube", "hypercube_plus", "filled_function", "plane_search"]
STEP = "hcadapters:step"
optuna.logging.set_verbosity(optuna.logging.ERROR)


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1.5) ** 2 + (trial.suggest_float("y", -5, 5) + 2) ** 2


def grid(trial):
    return (trial.suggest_int("i", 0, 9) - 3) ** 2 + (trial.suggest_int("j", 0, 9) - 7) ** 2


def branches(trial):
    """Mixed and conditional, with failed and pruned trials. The minimum is 0, at kind "b"."""
    kind = trial.suggest_categorical("kind", ["a", "b", None])
    loss = (trial.suggest_float("shared", 0, 1, step=0.1) - 0.3) ** 2
    if kind == "a":
        loss += 1 + abs(trial.suggest_int("depth", 1, 64, log=True) - 8) / 64
    elif kind == "b":
        rate = trial.suggest_float("rate", 1e-3, 10, log=True)
        if rate > 5:
            return float("nan")
        loss += (rate - 0.7) ** 2
    else:
        trial.report(2 + loss, 0)
        raise optuna.TrialPruned
    return loss


def run(objective, trials, method="hypercube", *, study=None, **arguments):
    sampler = HCSampler(method, **{"seed": 0, **arguments})
    study = optuna.create_study(sampler=sampler, **(study or {}))
    study.optimize(objective, n_trials=trials)
    return study


def configurations(study):
    return [tuple(sorted(trial.params.items())) for trial in study.trials]


def steps(study):
    return [trial.system_attrs[STEP] for trial in study.trials if STEP in trial.system_attrs]


def open_storage(address):
    """A journal for a path, or else a database."""
    if "://" in address:
        patient = {"connect_args": {"timeout": 60}} if address.startswith("sqlite") else {}
        return optuna.storages.RDBStorage(address, engine_kwargs=patient)
    journal = optuna.storages.journal
    return journal.JournalStorage(journal.JournalFileBackend(address))
