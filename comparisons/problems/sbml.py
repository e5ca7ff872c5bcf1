"""Simulates an SBML model with libroadrunner, for many values of its parameters and initial states."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from .formulas import Formula
from .problem import Array

RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-8, 1e-12
# Between two outputs. It bounds the time that is lost on parameters which cannot be simulated.
MAX_STEPS = 2000


class Simulator:
    """A compiled model, which gives the time courses of those `wanted` names that vary.

    Attributes
    ----------
    defaults : dict
        The model's own value of each compartment, parameter and initial state.
    inputs : list of str
        What a simulation is given: the parameters, then the initial states.
    assignments : dict
        The formulas of initial values, each after those that it uses. They are left to the caller, since
        libroadrunner compiles a model anew whenever an initial value is set.
    outputs : list of str
        The columns of a time course.
    """

    def __init__(self, path: Path, wanted: Collection[str]) -> None:
        import libsbml
        import roadrunner

        document = libsbml.readSBMLFromString(path.read_text(encoding="utf-8"))
        model = document.getModel()
        if model is None:
            raise ValueError(f"{path.name} holds no SBML model")
        if model.getNumEvents():
            raise ValueError(f"{path.name} has events, which are not supported")
        formulas = {each.getSymbol(): Formula(each.getMath()) for each in model.getListOfInitialAssignments()}
        order = TopologicalSorter({name: formula.names for name, formula in formulas.items()}).static_order()
        self.assignments = {name: formulas[name] for name in order if name in formulas}
        model.getListOfInitialAssignments().clear()
        selectors = {rule.getVariable(): rule.getVariable() for rule in model.getListOfRules()}
        for species in model.getListOfSpecies():
            name = species.getId()
            selectors[name] = name if species.getHasOnlySubstanceUnits() else f"[{name}]"
            if not (species.isSetInitialAmount() or species.isSetInitialConcentration()):
                species.setInitialAmount(0.0)

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        runner: Any = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
        runner.integrator.absolute_tolerance = ABSOLUTE_TOLERANCE
        runner.integrator.maximum_num_steps = MAX_STEPS
        self._runner, self._model = runner, runner.model
        self.outputs = [name for name in selectors if name in wanted]
        runner.timeCourseSelections = [selectors[name] for name in self.outputs]

        computed = set(runner.getAssignmentRuleIds())
        parameters = {n: at for at, n in enumerate(self._model.getGlobalParameterIds()) if n not in computed}
        states = [each.getId() for each in model.getListOfSpecies() if each.getId() not in computed]
        self._parameters = np.array([*parameters.values()], np.int32)
        self._states = [selectors[name] for name in states]
        self.inputs = [*parameters, *states]
        self.defaults = {
            name: runner[selectors.get(name, name)]
            for name in [*self.inputs, *self._model.getCompartmentIds()]
        }

    def simulate(self, inputs: Array, times: Sequence[float]) -> Array:
        """Return a row of outputs for each time, the first being 0. They are NaN if the integrator fails."""
        model, count = self._model, len(self._parameters)
        model.setTime(0.0)
        model.setGlobalParameterValues(self._parameters, inputs[:count])
        for selector, value in zip(self._states, inputs[count:].tolist(), strict=True):
            model.setValue(selector, value)
        try:
            return np.asarray(self._runner.simulate(times=times))
        except RuntimeError:
            return np.full((len(times), len(self.outputs)), np.nan)
