"""Write a saved run for each method whose version has none yet: ``python tests/saved/write.py``.

Later releases must open every run in this folder. Beside each lies a JSON file with what it holds, and with
the attributes of the parts that its version saves. ``--again`` overwrites the files of today's versions,
which is right only while no release has had those versions.
"""

import ast
import inspect
import json
import sys
from pathlib import Path

import numpy as np

from hcadapters.core.saveable import Saveable
from hcadapters.engine import engine, state
from hcadapters.optimizer import _classes

FOLDER = Path(__file__).parent
PROBLEM = {
    "bounds": [(-5, 5), (1e-3, 10), (0, 9), (0, 3), (0, None), (2, 2)],
    "x0": [-4, 1, 0, 0, 1, 2],
    "log": [0, 1, 0, 0, 0, 0],
    "integrality": [0, 0, 1, 0, 0, 0],
    "categorical": [0, 0, 0, 1, 0, 0],
}
LIMIT = {"type": "ineq", "fun": lambda x: 1 - x[0]}


def objective(x):
    """It fails at x0."""
    smooth = (x[0] - 1.5) ** 2 + np.log(x[1] / 0.1) ** 2 + (x[4] - 1.5) ** 2
    return np.nan if x[0] < -3 else smooth + abs(x[2] - 4) + (x[3] != 2)


def stem(name):
    return f"{name}-format{state.FORMAT}-core{engine.VERSION}-method{_classes[name]._method.VERSION}"


def _modules(start):
    """The package's modules that `start` draws on, itself included."""
    found = [start]
    for module in found:
        for value in vars(module).values():
            source = inspect.getmodule(value)
            if source is value and source.__name__.rpartition(".")[0] == module.__name__:
                continue  # a package holds whichever of its modules happen to have been imported
            if source and source.__name__.startswith("hcadapters.") and source not in found:
                found.append(source)
    return found


def layout(name):
    """The attributes that the source code gives to each part that a run of this method may hold."""
    parts = {}
    for module in _modules(inspect.getmodule(_classes[name])):
        for tree in ast.parse(inspect.getsource(module)).body:
            if isinstance(tree, ast.ClassDef) and issubclass(getattr(module, tree.name), Saveable):
                targets = [n for n in ast.walk(tree) if isinstance(getattr(n, "ctx", None), ast.Store)]
                own = {n.attr for n in targets if ast.unparse(getattr(n, "value", n)) == "self"}
                parts[tree.name] = " ".join(sorted(own))
    return dict(sorted(parts.items()))


def contents(optimizer):
    """What no release may lose, one line of text a field."""
    fields = {**optimizer.result, "pending": optimizer.pending}
    kept = ("x", "fun", "maxcv", "nfev", "nfail", "nit", "history", "pending")
    return {key: json.dumps(np.asarray(fields[key]).tolist()) for key in kept}


def write(name):
    optimizer = _classes[name](**PROBLEM, budget=1500, seed=0)
    optimizer.minimize(objective, constraints=LIMIT, maxfev=60)
    _, x, _ = optimizer.ask(3)
    optimizer.tell(x, objective(x), constraints=-LIMIT["fun"](x))
    optimizer.save(FOLDER / f"{stem(name)}.npz")
    facts = {"contents": contents(optimizer), "layout": layout(name)}
    (FOLDER / f"{stem(name)}.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    for method in _classes:
        if "--again" in sys.argv or not (FOLDER / f"{stem(method)}.npz").exists():
            write(method)
            print(f"wrote {stem(method)}")
