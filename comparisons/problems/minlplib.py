"""Constrained and mixed-integer models from MINLPLib (Bussieck, Drud and Meeraus, 2003), as black boxes.

They are read from a file models.json in a folder that the user gives. For each name it holds `lower`,
`upper`, the indices that are `integer`, the `best` known value, and formulas in Python's syntax: the
`objective`, and lists of those that must be `nonnegative` and `zero`. The formulas are run as code.
"""

from __future__ import annotations

import json
import math
import os
from functools import cache
from pathlib import Path

import numpy as np

from .problem import Array, Problem

# In the environment, since worker processes need it too.
FOLDER_VARIABLE = "HCADAPTERS_MINLPLIB"
MIXED = (
    *("batchdes", "batch", "cvxnonsep_normcon20", "cvxnonsep_nsig30", "ex1223", "ex1224", "ex1225", "ex1252"),
    *("fac1", "flay03m", "genpooling_lee1", "ghg_1veh", "hmittelman", "sep1", "st_e35", "supplychain"),
    *("synthes3", "tspn05"),
)
CONTINUOUS = (
    *("alkyl", "eq6_1", "ex2_1_8", "ex5_2_5", "ex5_3_2", "ex5_4_4", "ex6_2_5", "ex7_2_4", "ex8_4_1"),
    *("ex8_4_6", "pooling_adhya1pq", "pooling_foulds2pq", "pooling_haverly1pq", "pooling_rt2pq", "process"),
    *("st_e30", "wastewater02m1", "waterund01"),
)
TOLERANCE = 1e-6
FUNCTIONS = {name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos")}


def use_folder(folder: Path) -> None:
    """Say where the models are, for this process and those that it starts."""
    if not (folder / "models.json").is_file():
        raise ValueError(f"{folder} holds no models of MINLPLib: it lacks models.json")
    os.environ[FOLDER_VARIABLE] = str(folder.resolve())


def is_at_hand() -> bool:
    """Whether a folder was given."""
    return FOLDER_VARIABLE in os.environ


@cache
def minlplib(name: str) -> Problem:
    """One model. Outside a formula's domain, all its values are NaN."""
    model = json.loads(Path(os.environ[FOLDER_VARIABLE], "models.json").read_text())[name]
    formulas = [model["objective"], *(f"-({each})" for each in model["nonnegative"]), *model["zero"]]
    code = compile(f"[{', '.join(formulas)}]", name, "eval")
    last: dict[bytes, Array] = {}

    def outputs(x: Array) -> Array:
        if (key := x.tobytes()) not in last:
            last.clear()
            try:
                last[key] = np.array(eval(code, {"__builtins__": {}, "x": x.tolist(), **FUNCTIONS}), float)
            except (ArithmeticError, TypeError, ValueError):
                last[key] = np.full(len(formulas), np.nan)
        return last[key]

    whole = np.isin(np.arange(len(model["lower"])), model["integer"])
    return Problem(
        name,
        lambda x: float(outputs(x)[0]),
        np.column_stack([model["lower"], model["upper"]]).astype(float),
        model["best"],
        vectorized=False,
        integrality=whole if whole.any() else None,
        constraints=lambda x: outputs(x)[1:],
        equalities=len(model["zero"]),
        tolerance=TOLERANCE,
    )
