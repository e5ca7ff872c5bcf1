"""Writes the dumps that every later release must open: ``python tests/nevergrad_host/dumps.py``.

It adds the files that this release lacks. Run it with the oldest numpy that we support, which cannot
unpickle the arrays of a newer one.
"""

import gzip
import pickle
from pathlib import Path

import nevergrad as ng
import numpy as np

import hcadapters
from hcadapters import nevergrad as ours
from hcadapters.engine.state import FORMAT

FOLDER = Path(__file__).parent / "dumped"
NAMES = [name for name in ours.__all__ if name in ng.optimizers.registry]
TOLD, PENDING, BUDGET = 10, 2, 20


def loss(value):
    return float(np.sum((value["x"] - 1) ** 2) + abs(value["count"] - 9) + (value["kind"] != "b"))


def interrupted(name):
    """An optimizer in the middle of a run, and the candidates that are out."""
    parameter = ng.p.Dict(
        x=ng.p.Array(init=[0.5, 3.0]).set_bounds([-2, 0], [2, np.inf]),
        count=ng.p.Scalar(init=7).set_integer_casting(),
        kind=ng.p.Choice("abc"),
    )
    parameter.random_state.seed(0)
    optimizer = ng.optimizers.registry[name](parameter, budget=BUDGET, num_workers=PENDING)
    for _ in range(TOLD):
        candidate = optimizer.ask()
        optimizer.tell(candidate, loss(candidate.value))
    return optimizer, [optimizer.ask() for _ in range(PENDING)]


def write(name):
    path = FOLDER / f"{name}-{hcadapters.__version__}-format{FORMAT}.pkl.gz"
    if not path.exists():
        optimizer, pending = interrupted(name)
        # `dump` is this pickle of the optimizer. The other two are what its user would have kept.
        kept = pickle.dumps(optimizer), pickle.dumps(pending), optimizer.recommend().loss
        path.write_bytes(gzip.compress(pickle.dumps(kept), mtime=0))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in NAMES:
        write(name)
