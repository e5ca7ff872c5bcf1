"""Real edits of a copy of the library make just those stored runs stale whose kind of run they change."""

# ruff: noqa: E402 - the comparisons are imported only where their extra is installed

import json
import os
import shutil
import subprocess
import sys

import pytest

for extra in ("cma", "cocoex", "fcmaes", "matplotlib", "nevergrad", "optuna", "pymoo", "threadpoolctl"):
    pytest.importorskip(extra)

from comparisons import command, short_runs
from comparisons.kinds import kinds_of
from comparisons.plan import Size
from comparisons.suites import SUITES

# The first job of a method in each of these blocks is stored.
JOBS = {
    "plain": ("bbob-5-1000", "auto"),
    "constrained": ("constrained", "auto"),
    "noisy": ("noise-additive", "auto"),
    "front": ("fronts-5-100", "auto"),
    "time": ("overhead-scalar", "auto"),
    "hypercube": ("bbob-5-1000", "hypercube"),
    "hypercube's time": ("overhead-scalar", "hypercube"),
}
PROGRAM = f"""
import json, pathlib, sys
from comparisons.plan import Size
from comparisons.store import Store
from comparisons.suites import SUITES

blocks = {{b.name: (name, b) for name, suite in SUITES.items() for b in suite.blocks(Size.FULL)}}
stale = []
for label, (block, solver) in {JOBS!r}.items():
    suite, block = blocks[block]
    store = Store(pathlib.Path(sys.argv[1], suite))
    job = next(job for job in block.jobs() if job.solver.name == solver)
    if store.get(job) is None:
        store.add(job, {{}}, "")
        store.save()
    stale += [label] if store.changes(job) else []
print(json.dumps(stale))
"""


def stale_after(edit, stored, folder):
    """Add a line to a file in a copy of the library, and return the jobs that are stale under that copy."""
    for package in ("hcadapters", "comparisons"):
        shutil.copytree(
            command.CHECKOUT / package, folder / package, ignore=shutil.ignore_patterns("results")
        )
    for file, line in edit.items():
        path = folder / "hcadapters" / file
        path.write_text(f"{path.read_text(encoding='utf-8')}{line}\n", encoding="utf-8")
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM, os.fspath(stored)], cwd=folder))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    results = tmp_path_factory.mktemp("results")
    assert stale_after({}, results, tmp_path_factory.mktemp("unedited")) == []
    return results


@pytest.mark.parametrize(
    ("edit", "stale"),
    [
        ({"searches/fronts/variation.py": "END_SHARE *= 2"}, ["front", "time"]),
        ({"core/noise.py": "TABLE_OFFSET *= 2"}, ["noisy", "time", "hypercube's time"]),
        ({"core/noise.py": "# A comment."}, []),
        ({"core/noise.py": "UNUSED = 1"}, ["time", "hypercube's time"]),
    ],
    ids=["fronts", "noise", "comment", "no point"],
)
@pytest.mark.slow
def test_what_an_edit_makes_stale(stored, edit, stale, tmp_path):
    assert stale_after(edit, stored, tmp_path) == stale


def test_every_job_has_short_runs_unless_it_measures_time_or_memory():
    for suite in SUITES.values():
        for block in suite.blocks(Size.FULL):
            for job in (job for job in block.jobs() if job.solver.method):
                assert set(kinds_of(job)) <= short_runs.kinds(job.solver.method).keys(), block.name
                assert kinds_of(job) or suite.timed or "memory" in block.name, block.name
                assert not (kinds_of(job) and suite.name in ("overhead", "hosts", "longruns")), block.name


@pytest.mark.slow
def test_the_command_prints_digests_that_another_process_repeats(capsys):
    command.main(["digests", "--only", "auto"])
    lines = capsys.readouterr().out.splitlines()
    assert len({line.split()[-1] for line in lines}) == len(short_runs.FOR_AUTO)
    again = [sys.executable, "-m", "comparisons", "digests", "--only", "auto"]
    assert subprocess.check_output(again, cwd=command.CHECKOUT, text=True).splitlines() == lines
    command.main(["digests", "--only", "auto", "--kinds", "plain"])
    assert capsys.readouterr().out.splitlines() == lines[:1]
