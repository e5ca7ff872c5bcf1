"""Saved runs: those of earlier releases open, and damaged ones are refused."""

import hashlib
import io
import json
import pickle
import pickletools
import random
import warnings
import zipfile

import numpy as np
import pytest
from saved import kinds, write
from support import (
    BOX,
    CLASSES,
    Spy,
    assert_same_result,
    drive,
    every_method,
    every_preset,
    q,
    snapshot,
    solve,
)

import hcadapters as hc

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("path", sorted(write.FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_every_stored_run_opens_and_goes_on(path):
    name = path.stem.split("-")[0]
    with warnings.catch_warnings():
        if path.stem != write.stem(name):
            warnings.filterwarnings("ignore", "this run was saved by another version")
        optimizer = hc.load(path)
    assert type(optimizer) is CLASSES[name]
    assert write.contents(optimizer) == json.loads(path.with_suffix(".json").read_text())["contents"]
    before, pending, spy = optimizer.result, optimizer.pending, Spy(write.objective)
    after = optimizer.minimize(spy, constraints=write.LIMIT, maxfev=200)
    np.testing.assert_array_equal(spy.points[: len(pending)], pending)
    assert after.nfev == before.nfev + spy.calls == 200
    assert after.success


@pytest.mark.parametrize("later", [0, 1], ids=["this version", "a later version"])
@pytest.mark.parametrize("path", sorted(kinds.FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_every_stored_kind_of_run_opens_whole_and_goes_on(path, later, monkeypatch):
    monkeypatch.setattr(hc.Auto._method, "VERSION", hc.Auto._method.VERSION + later)
    warnings.filterwarnings("ignore", "this run was saved by another version")
    optimizer, stored = hc.load(path), json.loads(path.with_suffix(".json").read_text())
    found = kinds.contents(optimizer)
    assert found.keys() >= stored.keys()
    if "covariance" in stored:  # it is computed on reading, to the machine's own last digits
        np.testing.assert_allclose(found.pop("covariance"), stored.pop("covariance"), rtol=1e-9)
    np.testing.assert_equal({name: found[name] for name in stored}, stored)
    objective, _, options = kinds.KINDS[path.stem.split("-")[0]]
    budget = stored["nfev"] + 50
    assert optimizer.minimize(objective, budget=budget, **options).nfev == budget


@every_method
@pytest.mark.slow
def test_what_a_method_saves_changes_only_with_its_version(method):
    facts = write.FOLDER / f"{write.stem(method)}.json"
    assert facts.exists(), "this version has no stored run: run python tests/saved/write.py"
    assert write.layout(method) == json.loads(facts.read_text())["layout"], (
        "raise the method's VERSION, or the engine's for a part of the core; then run tests/saved/write.py"
    )


@every_preset
@pytest.mark.parametrize("integrality", [False, True])
def test_a_new_version_of_a_method_keeps_the_record_and_goes_on(method, preset, integrality, monkeypatch):
    arguments = {"x0": [4, 4], "budget": 200, "seed": 0, "preset": preset, "integrality": integrality}
    old = CLASSES[method]([(-50, 50)] * 2, **arguments)
    first = drive(old, evaluations=15)
    out = old.ask(4)
    old.tell(out[2], q(out[2]))
    saved = snapshot(old)
    monkeypatch.setattr(CLASSES[method]._method, "VERSION", CLASSES[method]._method.VERSION + 1)
    with pytest.warns(UserWarning, match="saved by another version"):
        new = hc.load(saved)
    assert_same_result(new.result, old.result)
    spy = Spy()
    result = new.minimize(spy)
    np.testing.assert_array_equal(spy.points[:3], old.pending)
    assert result.nfev == len(first) + 1 + spy.calls <= 200
    assert preset == "paper" or result.nfev == 200
    assert result.fun <= old.result.fun


@every_method
def test_a_pickle_names_only_the_public_loader(method):
    operations = pickletools.genops(pickle.dumps(CLASSES[method](BOX), protocol=3))
    assert [name for code, name, _ in operations if code.name == "GLOBAL"] == ["hcadapters load"]


def sample(method):
    optimizer = CLASSES[method](BOX, budget=100, seed=0)
    drive(optimizer, evaluations=10)
    optimizer.ask(2)
    return snapshot(optimizer)


def npz(save=np.savez, **arrays):
    file = io.BytesIO()
    save(file, **arrays)
    return file.getvalue()


def edited(saved, change):
    """The run after `change` has worked on its manifest, with a digest that fits."""
    with np.load(io.BytesIO(saved)) as members:
        manifest, data = json.loads(members["manifest"].tobytes()), members["data"].tobytes()
    change(manifest)
    text = json.dumps(manifest).encode()
    members = {"manifest": text, "data": data, "digest": hashlib.sha256(text + data).digest()}
    return npz(**{name: np.frombuffer(value, np.uint8) for name, value in members.items()})


def with_other_data(saved):
    with np.load(io.BytesIO(saved)) as members:
        return npz(**{**members, "data": members["data"] + 1})


def with_huge_member(saved):
    file = io.BytesIO(saved)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("more", b"")
        archive.getinfo("more").file_size = 2**40
    return file.getvalue()


def with_first_array(*entry):
    return lambda saved: edited(saved, lambda manifest: manifest["arrays"].insert(0, entry))


def of_unknown_method(manifest):
    manifest["record"]["dict"].append(["method", "simplex"])


@every_method
def test_a_bad_checkpoint_is_named_and_left_untouched(method, tmp_path):
    good, path, spy = sample(method), tmp_path / "run.npz", Spy()
    for spoil, message in [
        (lambda saved: b"", "empty"),
        (lambda saved: saved[: len(saved) // 2], "truncated"),
        (lambda saved: b"x,y\n1,2\n", "not a run saved by hcadapters"),
        (lambda saved: pickle.dumps({"x": 1}), "not a run saved by hcadapters"),
        (lambda saved: npz(x=np.ones(3)), "not a run saved by hcadapters"),
        (lambda saved: npz(np.savez_compressed, manifest=np.ones(3)), "not a run saved by hcadapters"),
        (lambda saved: edited(saved, lambda m: m.update(signature="x")), "not a run saved by hcadapters"),
        (lambda saved: edited(saved, lambda m: m.update(format=99)), "version 99, newer.*upgrade"),
        (lambda saved: edited(saved, of_unknown_method), "'simplex', which is not defined"),
        (with_other_data, "do not match their digest"),
        (with_huge_member, "limit of 8,589,934,592 bytes"),
        (with_first_array("<f8", [10**6, 10**6], "C"), "limit of 8,589,934,592 bytes"),
        (with_first_array("O", [1], "C"), "only numbers"),
    ]:
        path.write_bytes(bad := spoil(good))
        with pytest.raises(ValueError, match=f"cannot load .*run.npz: .*{message}"):
            solve(method, spy, checkpoint=path)
        assert path.read_bytes() == bad
    assert spy.calls == 0


@every_method
def test_damaged_bytes_are_refused_or_harmless(method):
    good, chance, refused = sample(method), random.Random(0), 0
    for _ in range(150):
        bad = bytearray(good)
        # The archive's own headers lie at the two ends.
        at = chance.choice([chance.randrange(len(good)), chance.randrange(200), -chance.randrange(1, 500)])
        at %= len(good)
        bad[at : at + chance.choice([0, 1, 1, 4, len(good)])] = chance.randbytes(chance.choice([0, 1, 1, 4]))
        try:
            assert snapshot(hc.load(bytes(bad))) == good
        except ValueError as error:
            assert str(error).startswith("cannot load the optimiser: ")  # noqa: PT017
            refused += 1
    assert refused > 100


@every_method
def test_a_scrambled_manifest_raises_nothing_but_a_value_error(method):
    good, chance, refused = sample(method), random.Random(0), 0
    junk = [None, -1, 10**30, 0.5, "os.system", [], {}, {"same": 999}, {"part": ["Popen", {"dict": []}]}]

    def scramble(node):
        key = chance.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if node[key] and isinstance(node[key], dict | list) and chance.random() < 0.85:
            scramble(node[key])
        else:
            node[key] = chance.choice(junk)

    for _ in range(40):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this run was saved by another version")
            try:
                hc.load(edited(good, scramble))
            except ValueError:
                refused += 1
    assert refused > 20
