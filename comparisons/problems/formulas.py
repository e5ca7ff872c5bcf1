"""Turns the formulas of SBML and PEtab into functions of named arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

Scope = Mapping[str, Any]

# libsbml gives a logarithm its base, and a root its degree, as the first argument.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "abs": np.abs,
    "exp": np.exp,
    "ln": np.log,
    **dict.fromkeys(["log", "log10"], lambda base, x: np.log(x) / np.log(base)),
    **dict.fromkeys(["^", "pow", "power"], operator.pow),
    **dict.fromkeys(["root", "sqrt"], lambda degree, x: x ** (1 / degree)),
}
UNARY: dict[str, Callable[..., Any]] = {"-": operator.neg, "log": np.log}


class Formula:
    """A tree of libsbml's as a list of steps. A repeated part is one step: steady states have hundreds.

    Attributes
    ----------
    names : dict
        Those that it looks up, each with its place among the values.
    """

    def __init__(self, tree: Any) -> None:
        self.names: dict[str, int] = {}
        self._numbers: dict[float, int] = {}
        self._steps: dict[tuple[Callable[..., Any], tuple[int, ...]], int] = {}
        self._values: list[Any] = []
        self._result = self._compile(tree)

    @classmethod
    def parse(cls, text: str) -> Formula:
        """Read PEtab's syntax, in which ``log`` is the natural logarithm and ``**`` a power."""
        import libsbml

        settings = libsbml.L3ParserSettings()
        settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
        tree = libsbml.parseL3FormulaWithSettings(text.replace("**", "^"), settings)
        if tree is None:
            raise ValueError(f"{text!r} is no formula")
        return cls(tree)

    def evaluate(self, scope: Scope) -> Any:
        """Its value, for numpy's numbers or arrays under `names`."""
        values = self._values.copy()
        for name, place in self.names.items():
            values[place] = scope[name]
        for (operation, arguments), place in self._steps.items():
            values[place] = operation(*[values[at] for at in arguments])
        return values[self._result]

    def _place(self, places: dict[Any, int], key: Any, value: Any = None) -> int:
        if key not in places:
            places[key] = len(self._values)
            self._values.append(value)
        return places[key]

    def _compile(self, node: Any) -> int:
        if node.isNumber():
            return self._place(self._numbers, node.getValue(), np.float64(node.getValue()))
        if node.isName():
            return self._place(self.names, node.getName())
        name = node.getCharacter() if node.isOperator() else node.getName()
        if name not in OPERATIONS:
            raise ValueError(f"formulas with {name} are not supported")
        parts = tuple(self._compile(node.getChild(index)) for index in range(node.getNumChildren()))
        operation = UNARY[name] if len(parts) == 1 and name in UNARY else OPERATIONS[name]
        if name in ("+", "*"):  # they take any number of arguments
            return reduce(lambda *pair: self._place(self._steps, (operation, pair)), parts)
        return self._place(self._steps, (operation, parts))
