"""Published ODE models with their measurements, from the PEtab benchmark collection.

Hass, Loos and others, 2019; each model's SBML names its own paper. The data are BSD-3-Clause, from
Benchmarking-Initiative/Benchmark-Models-PEtab, and are not shipped: `FOLDER_VARIABLE` names a copy.

This reads the part of PEtab 1 that has normal noise, and no events, priors or pre-equilibration.

The box is each model's own, in log10 where its table says so. libroadrunner integrates to a relative
tolerance of 1e-8, and a point at which it gives up is a failed evaluation. The noise's standard deviation σ
is often fitted too, so each measurement gives two residuals: its error in units of σ, and √(2 ln σ + 50).
Half their sum of squares is the negative log-likelihood plus a constant.
"""

from __future__ import annotations

import csv
import math
import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .formulas import Formula
from .problem import Array
from .sbml import Simulator

# In the environment, since worker processes need it too.
FOLDER_VARIABLE = "HCADAPTERS_PETAB"
MODELS = {
    "Armistead": "Armistead_CellDeathDis2024",
    "Boehm": "Boehm_JProteomeRes2014",
    "Bruno": "Bruno_JExpBot2016",
    "Elowitz": "Elowitz_Nature2000",
    "Fiedler": "Fiedler_BMCSystBiol2016",
}
# A model of our own with simulated data, for tiny runs: A turns into B, which decays.
DECAY_CHAIN = Path(__file__).parent / "decay_chain"
# Added to the logarithm of each variance, to make it the square of a residual.
LOG_VARIANCE_OFFSET = 50.0
PLACEHOLDER = re.compile(r"(observable|noise)Parameter(\d+)_\w+")

Row = dict[str, str]
Indices = NDArray[np.intp]


def use_folder(folder: Path) -> None:
    """Say where the models are, for this process and those that it starts."""
    for name in MODELS.values():
        if not (folder / name).is_dir():
            raise ValueError(f"{folder} is no copy of Benchmark-Models-PEtab's models: it lacks {name}")
    os.environ[FOLDER_VARIABLE] = str(folder.resolve())


def is_at_hand() -> bool:
    """Whether a folder was given."""
    return FOLDER_VARIABLE in os.environ


def published(name: str) -> Calibration:
    """One of `MODELS`. It is compiled once a process."""
    return load(Path(os.environ[FOLDER_VARIABLE], MODELS[name]))


def _file(folder: Path, pattern: str) -> Path:
    found = list(folder.glob(pattern))
    if len(found) != 1:
        raise ValueError(f"{folder} should have one file {pattern}, and has {len(found)}")
    return found[0]


def _table(folder: Path, start: str) -> list[Row]:
    """A table's rows, without their empty cells."""
    with _file(folder, f"{start}*.tsv").open(encoding="utf-8-sig", newline="") as file:
        return [
            {column: cell.strip() for column, cell in row.items() if cell and cell.strip().lower() != "nan"}
            for row in csv.DictReader(file, delimiter="\t")
        ]


def _is_log(row: Row, column: str) -> bool:
    if row.get(column, "lin") not in ("lin", "log10"):
        raise ValueError(f"the {column} {row[column]} is not supported")
    return row.get(column) == "log10"


def _refuse(rows: list[Row], column: str, supported: str = "") -> None:
    if other := {row.get(column, supported) for row in rows} - {supported}:
        raise ValueError(f"the {column} {min(other)} is not supported")


@dataclass(frozen=True)
class Observable:
    """The formulas of one observable, and where its measurements find the value of each name in them."""

    mean: Formula
    deviation: Formula
    rows: Indices
    sources: dict[str, Indices]


class Calibration:
    """The negative log-likelihood of the model in a folder, as a function of its estimated parameters.

    Every number that a formula may need has a place in one vector: first the parameters and the constants
    of the tables, then each condition's inputs and time course. So an observable is computed for all its
    measurements at once.

    Attributes
    ----------
    bounds, nominal : ndarray
        The box and the published fit, in log10 where the table of parameters says so.
    """

    def __init__(self, folder: Path) -> None:
        parameters, observables = _table(folder, "parameters"), _table(folder, "observables")
        measurements = _table(folder, "measurementData")
        conditions = {row["conditionId"]: row for row in _table(folder, "experimentalCondition")}
        _refuse(parameters, "objectivePriorType")
        _refuse(observables, "noiseDistribution", "normal")
        _refuse(measurements, "preequilibrationConditionId")
        formulas = {
            row["observableId"]: (Formula.parse(row["observableFormula"]), Formula.parse(row["noiseFormula"]))
            for row in observables
        }
        wanted = {name for pair in formulas.values() for formula in pair for name in formula.names}
        self._simulator = Simulator(_file(folder, "*.xml"), wanted)
        self._values: list[float] = []
        self._places: dict[str, int] = {}
        self._read_parameters(parameters)
        self._read_conditions(conditions, measurements)
        self._observables = [
            self._observable(*pair, measurements, rows)
            for name, pair in formulas.items()
            if (rows := [at for at, row in enumerate(measurements) if row["observableId"] == name])
        ]
        is_log = {row["observableId"]: _is_log(row, "observableTransformation") for row in observables}
        self._log_rows = np.flatnonzero([is_log[row["observableId"]] for row in measurements])
        self._measured = np.array([float(row["measurement"]) for row in measurements])
        # The density of a measurement is that of its logarithm, divided by this slope.
        slopes = self._measured[self._log_rows] * math.log(10)
        self._constant = len(measurements) * math.log(2 * math.pi) / 2 + float(np.log(slopes).sum())
        self._measured[self._log_rows] = np.log10(self._measured[self._log_rows])
        self._vector = np.array(self._values)

    # Reading

    def _reserve(self, count: int) -> Indices:
        self._values += [math.nan] * count
        return np.arange(len(self._values) - count, len(self._values))

    def _place(self, cell: str) -> int:
        """Where a parameter, or a number that is written out, stands in the vector."""
        if cell not in self._places:
            try:
                self._values.append(float(cell))
            except ValueError:
                raise ValueError(f"{cell} is neither a parameter nor a number") from None
            self._places[cell] = len(self._values) - 1
        return self._places[cell]

    def _read_parameters(self, rows: list[Row]) -> None:
        given = {row["parameterId"]: float(row.get("nominalValue", "nan")) for row in rows}
        for name, value in (self._simulator.defaults | given).items():
            self._places[name] = len(self._values)
            self._values.append(value)
        rows = [row for row in rows if float(row["estimate"])]
        self._estimated = np.array([self._places[row["parameterId"]] for row in rows])
        self._is_log = np.array([_is_log(row, "parameterScale") for row in rows])
        table = np.array(
            [[float(row[k]) for k in ("lowerBound", "upperBound", "nominalValue")] for row in rows]
        )
        table[self._is_log] = np.log10(table[self._is_log])
        self.bounds, self.nominal = table[:, :2], table[:, 2]

    def _read_conditions(self, conditions: dict[str, Row], measurements: list[Row]) -> None:
        simulator = self._simulator
        # The place of a formula's value for the places of its names. Conditions that agree in these share it.
        self._assignments: dict[tuple[Formula, tuple[int, ...]], int] = {}
        self._simulations: list[tuple[Indices, list[float], Indices]] = []
        # For each condition and time, the place of each name's value.
        self._scopes: dict[tuple[str, float], dict[str, int]] = {}
        for condition in dict.fromkeys(row["simulationConditionId"] for row in measurements):
            settings = {
                k: v for k, v in conditions[condition].items() if k not in ("conditionId", "conditionName")
            }
            if unknown := {*settings, *simulator.assignments}.difference(simulator.inputs):
                raise ValueError(f"only parameters and species can be set, and {min(unknown)} is neither")
            scope = self._places | {name: self._place(cell) for name, cell in settings.items()}
            for name, formula in simulator.assignments.items():
                if name not in settings:
                    key = formula, tuple(_look_up(scope, used) for used in formula.names)
                    if key not in self._assignments:
                        self._assignments[key] = int(self._reserve(1)[0])
                    scope[name] = self._assignments[key]
            rows = [row for row in measurements if row["simulationConditionId"] == condition]
            times = sorted({0.0, *(float(row["time"]) for row in rows)})
            if math.inf in times:
                raise ValueError("measurements of a steady state are not supported")
            course = self._reserve(len(times) * len(simulator.outputs)).reshape(len(times), -1)
            self._simulations.append((np.array([scope[name] for name in simulator.inputs]), times, course))
            for time, places in zip(times, course.tolist(), strict=True):
                outputs = dict(zip(simulator.outputs, places, strict=True))
                self._scopes[condition, time] = scope | outputs | {"time": self._place(repr(time))}

    def _observable(self, mean: Formula, deviation: Formula, table: list[Row], rows: list[int]) -> Observable:
        def place(name: str, row: Row) -> int:
            if match := PLACEHOLDER.fullmatch(name):
                return self._place(row[f"{match[1]}Parameters"].split(";")[int(match[2]) - 1].strip())
            return _look_up(self._scopes[row["simulationConditionId"], float(row["time"])], name)

        sources = {n: np.array([place(n, table[at]) for at in rows]) for n in {*mean.names, *deviation.names}}
        return Observable(mean, deviation, np.array(rows), sources)

    # Evaluating

    def _misfits(self, x: Array) -> tuple[Array, Array]:
        """Each measurement's error in standard deviations, and the logarithm of its variance."""
        vector = self._vector
        vector[self._estimated] = np.where(self._is_log, 10.0**x, x)
        for (formula, places), place in self._assignments.items():
            vector[place] = formula.evaluate(dict(zip(formula.names, vector[list(places)], strict=True)))
        for inputs, times, course in self._simulations:
            vector[course] = self._simulator.simulate(vector[inputs], times)
        means, deviations = np.empty((2, len(self._measured)))
        for observable in self._observables:
            scope = {name: vector[at] for name, at in observable.sources.items()}
            means[observable.rows] = observable.mean.evaluate(scope)
            deviations[observable.rows] = observable.deviation.evaluate(scope)
        means[self._log_rows] = np.log10(means[self._log_rows])
        return (means - self._measured) / deviations, 2 * np.log(deviations)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The negative log-likelihood, and residuals whose squares add up to twice that plus a constant.

        Where the simulation fails, the first is infinite and the residuals are not finite.
        """
        with np.errstate(all="ignore"):
            errors, log_variances = self._misfits(x)
            value = float(errors @ errors + log_variances.sum()) / 2 + self._constant
            residuals = np.concatenate([errors, np.sqrt(log_variances + LOG_VARIANCE_OFFSET)])
        return value if math.isfinite(value) else math.inf, residuals


def _look_up(scope: dict[str, int], name: str) -> int:
    if name not in scope:
        raise ValueError(f"a formula uses {name}, which has no value there")
    return scope[name]


load = cache(Calibration)
