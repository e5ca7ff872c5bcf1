"""Write a saved run of each kind that keeps a record of its own: ``python tests/saved/kinds.py``.

It adds the files that today's versions lack. Later releases must open them all: never rewrite one.
"""

import json
from pathlib import Path

import numpy as np

import hcadapters as hc
from hcadapters.engine import engine, state

FOLDER = Path(__file__).parent / "kinds"
BOX, EVALUATIONS = [(-5, 5)] * 2, 150
TIMES = np.linspace(0, 3, 12)
NOISE = np.random.default_rng(0)
VARIABLES = {"rate": hc.Real(1e-4, 1, log=True), "depth": hc.Integer(1, 9), "kind": hc.Choice(["a", "b"])}
# Each kind's objective, its optimiser's arguments, and those of `minimize`.
KINDS = {
    "front": (lambda x: [x @ x, (x - 1) @ (x - 1)], {"bounds": BOX, "objectives": 2}, {}),
    "fit": (lambda p: p[0] * np.exp(p[1] * TIMES) - np.cos(TIMES / 2), {"bounds": BOX}, {"residuals": True}),
    "noisy": (lambda x: x @ x + NOISE.standard_normal(), {"bounds": BOX, "noisy": True}, {}),
    "grouped": (lambda x: np.cos(x[:15] * x[15:]).sum(), {"bounds": BOX * 15, "budget": 2000}, {}),
    "named": (lambda v: v["rate"] + abs(v["depth"] - 4) + (v["kind"] == "a"), {"bounds": VARIABLES}, {}),
}
FIELDS = ("x", "fun", "fun_error", "nfev", "history", "residuals", "covariance", "evaluations", "groups")


def contents(optimizer):
    """What no release may lose, as plain data."""
    result = optimizer.result
    found = {name: result[name] for name in FIELDS if name in result}
    return json.loads(json.dumps(found, default=lambda value: np.asarray(value).tolist()))


def write(kind):
    path = FOLDER / f"{kind}-format{state.FORMAT}-core{engine.VERSION}-method{hc.Auto._method.VERSION}.npz"
    if not path.exists():
        objective, arguments, options = KINDS[kind]
        optimizer = hc.Auto(**{"budget": EVALUATIONS, **arguments}, seed=0)
        optimizer.minimize(objective, **options)
        optimizer.save(path)
        path.with_suffix(".json").write_text(json.dumps(contents(optimizer)) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in KINDS:
        write(name)
