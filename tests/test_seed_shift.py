"""``pytest --shift-seeds`` reaches every host, the tests' own data and child processes, and nothing else."""

import json
import os
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

DRAWS = """
import json, random, numpy as np, optuna, scipy.optimize
import hcadapters as hc, hcadapters.compat, hcadapters.nevergrad, hcadapters.optuna, hcadapters.scipy
from comparisons.problems import textbook

def points(run):
    seen = []
    run(lambda x: seen.append(float(x[0])) or float(np.cos(9 * x[0])))
    return seen

def nevergrad(f):
    optimizer = hcadapters.nevergrad.HCHypercube(1, budget=20)
    optimizer.parametrization.random_state.seed(0)
    optimizer.minimize(f)

optuna.logging.set_verbosity(optuna.logging.ERROR)
box, study = [(0, 1)], optuna.create_study(sampler=hcadapters.optuna.HCSampler(seed=0))
print(json.dumps({
    "minimize": points(lambda f: hc.minimize(f, bounds=box, seed=0, budget=20)),
    "scipy": points(lambda f: scipy.optimize.minimize(
        f, [0.5], method=hcadapters.scipy.hypercube, bounds=box, options={"seed": 0, "maxfev": 20})),
    "compat": points(lambda f: hcadapters.compat.differential_evolution(f, box, seed=0, maxiter=1)),
    "optuna": points(lambda f: study.optimize(lambda trial: f([trial.suggest_float("x", 0, 1)]), 3)),
    "nevergrad": points(nevergrad),
    "default_rng": np.random.default_rng(0).random(),
    "seed": np.random.seed(0) or np.random.random(),
    "Random": random.Random(0).random(),
    "a comparison's problem": textbook("sphere", 2).shifted(0).function(np.zeros(2)),
}))
"""
INNER = f"""
import pytest
from support import output_of

def test_as_shifted():
    open("shifted.json", "w").write(output_of({DRAWS!r}))

@pytest.mark.fixed_seeds
def test_as_written():
    open("fixed.json", "w").write(output_of({DRAWS!r}))
"""


def test_a_shift_changes_our_seeds_and_the_tests_own_in_a_child_of_a_worker(tmp_path):
    for host in ("optuna", "nevergrad", "xdist"):
        pytest.importorskip(host)
    (tmp_path / "test_inner.py").write_text(INNER)
    subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "conftest", "-n", "1", "--shift-seeds=1", "test_inner.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])},
        check=True,
    )
    shifted, fixed = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("shifted", "fixed"))
    assert [name for name in fixed if shifted[name] == fixed[name]] == ["a comparison's problem"]
    assert fixed["default_rng"] == 0.6369616873214543  # numpy's first number from the seed 0
