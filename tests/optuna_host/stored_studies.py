"""Stores studies in this release's format, for later releases to open: ``python stored_studies.py``.

Run it under the oldest optuna that we support, whenever the format or the core's version changes. Never
replace a released file.
"""

import gzip
import pickle
import tempfile
from pathlib import Path

from studies import METHODS, bowl, branches, grid, open_storage, run

from hcadapters.engine.engine import VERSION
from hcadapters.optuna import HCSampler
from hcadapters.optuna.ledger import FORMAT

FOLDER = Path(__file__).parent / "stored"
SEED, TRIALS = 7, 30


def in_the_corner(trial):
    return [trial.params["x"] + 1, trial.params["y"] + 3]


# Each study's objective, and its sampler's arguments.
STUDIES = {
    **{
        f"{method}-{objective.__name__}": (objective, {"method": method})
        for method in METHODS
        for objective in (grid, branches)
    },
    "auto-bowl": (bowl, {"method": "auto", "constraints_func": in_the_corner}),
    "paper-bowl": (bowl, {"method": "hypercube", "preset": "paper", "population": 8, "budget": 90}),
}


def store():
    """Write a journal in which each study has a trial that is still running, and a pickled sampler."""
    with tempfile.TemporaryDirectory() as scratch:
        journal = Path(scratch, "journal.log")
        storage = open_storage(str(journal))
        for name, (objective, arguments) in STUDIES.items():
            study = run(
                objective, TRIALS, study={"storage": storage, "study_name": name}, seed=SEED, **arguments
            )
            study.ask()
        FOLDER.mkdir(exist_ok=True)
        with open(FOLDER / f"studies-{FORMAT}-core{VERSION}.log.gz", "xb") as file:
            file.write(gzip.compress(journal.read_bytes(), mtime=0))
    with open(FOLDER / f"sampler-{FORMAT}-core{VERSION}.pickle", "xb") as file:
        pickle.dump(HCSampler(seed=SEED, **STUDIES["paper-bowl"][1]), file, protocol=4)


if __name__ == "__main__":
    store()
