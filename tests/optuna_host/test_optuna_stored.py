"""Studies that earlier releases stored must open. If one does not, raise the VERSION of what changed."""

import gzip
import pickle
import warnings

import optuna
import pytest
from stored_studies import FOLDER, SEED, STUDIES, TRIALS
from studies import bowl, configurations, open_storage, run

from hcadapters.core import checks
from hcadapters.engine import engine
from hcadapters.optimizer import optimizer_class
from hcadapters.optuna import HCSampler
from hcadapters.optuna.ledger import FORMAT

# Each is a format, and after the first release also the core's version.
VERSIONS = [path.stem.removeprefix("sampler-") for path in sorted(FOLDER.glob("sampler-*.pickle"))]


def test_this_release_has_samples():
    assert f"{FORMAT}-core{engine.VERSION}" in VERSIONS


@pytest.fixture(scope="module", params=VERSIONS)
def stored(request, tmp_path_factory):
    journal = tmp_path_factory.mktemp("stored") / "journal.log"
    journal.write_bytes(gzip.decompress((FOLDER / f"studies-{request.param}.log.gz").read_bytes()))
    return open_storage(str(journal))


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("release", ["this", "next"])
@pytest.mark.slow
@pytest.mark.fixed_seeds
def test_a_stored_study_goes_on(stored, name, release, monkeypatch):
    objective, arguments = STUDIES[name]
    if release == "next":
        method = optimizer_class(arguments["method"])._method
        monkeypatch.setattr(method, "VERSION", method.VERSION + 1)
    study = optuna.create_study(sampler=HCSampler(seed=SEED + 1, **arguments))
    study.add_trials(optuna.load_study(study_name=name, storage=stored).trials)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study.optimize(objective, n_trials=8)
        study.sampler = HCSampler(**arguments)
        study.optimize(objective, n_trials=2)
    messages = [str(w.message) for w in caught if w.category is UserWarning and "nan" not in str(w.message)]
    assert [message for message in messages if "another version" not in message] == []
    assert messages or release == "this"

    assert len(set(configurations(study))) == TRIALS + 11
    search = study.sampler._chain(study).search
    assert search.entropy == list(checks.entropy(SEED))  # only the stored state has it
    assert search.told.keys() == set(range(TRIALS + 10)) - {TRIALS}
    if "constraints_func" not in arguments:
        assert search.handle._engine.current_record().best.fun == min(
            t.value for t in study.trials[:-1] if t.values
        )


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.fixed_seeds
def test_a_pickled_sampler_goes_on(version):
    study = optuna.create_study(sampler=pickle.loads((FOLDER / f"sampler-{version}.pickle").read_bytes()))
    study.optimize(bowl, n_trials=20)
    assert configurations(study) == configurations(run(bowl, 20, seed=SEED, **STUDIES["paper-bowl"][1]))
