"""The dumps of earlier releases open, and their runs go on."""

import gzip
import pickle

import dumps
import nevergrad as ng
import numpy as np
import pytest

from hcadapters.engine import engine

KEPT = sorted(dumps.FOLDER.glob("*.pkl.gz"))


def test_every_method_has_one():
    assert {path.name.split("-")[0] for path in KEPT} == set(dumps.NAMES)


@pytest.mark.filterwarnings("ignore:this run was saved by another version")
@pytest.mark.filterwarnings("ignore::nevergrad.common.errors.InefficientSettingsWarning")
@pytest.mark.parametrize("later", [0, 1], ids=["this version", "a later version"])
@pytest.mark.parametrize("path", KEPT, ids=lambda path: path.name)
def test_a_kept_dump_opens_and_goes_on(path, later, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "VERSION", engine.VERSION + later)
    dump, pending, least = pickle.loads(gzip.decompress(path.read_bytes()))
    (tmp_path / "run.pkl").write_bytes(dump)
    name = path.name.split("-")[0]
    optimizer = ng.optimizers.registry[name].load(tmp_path / "run.pkl")
    inner, best = optimizer._optimizer, optimizer.recommend()
    assert (optimizer.name, optimizer.num_tell, inner.result.nfev) == (name, dumps.TOLD, dumps.TOLD)
    assert dumps.loss(best.value) == inner.result.fun == least
    # The stored rows still stand for the same values.
    pending = pickle.loads(pending)
    rows = [optimizer._coding.point(candidate) for candidate in (best, *pending)]
    np.testing.assert_allclose(rows, [inner.result.x, *inner.pending], atol=1e-12)

    for candidate in pending:
        optimizer.tell(candidate, dumps.loss(candidate.value))
    assert optimizer.num_tell_not_asked == len(inner.pending) == 0
    assert optimizer.minimize(dumps.loss).loss == inner.result.fun <= least
    assert inner.result.nfev == optimizer.num_tell == dumps.BUDGET
