"""The options of a method: their checks, and their values in each preset."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from hcadapters.core import checks

# Past this nearly every point is on the front, and a search has nothing to go by.
MAX_OBJECTIVES = 10
# What other libraries call our options, where spelling alone would suggest nothing.
FOREIGN_NAMES = {"n_jobs": "workers", "random_state": "seed", "verbose": "disp"}


class Option(NamedTuple):
    """How to check an option, and its value by default and in the paper preset.

    Parameters
    ----------
    check : callable
        Takes the option's name and a given value, and returns the value to use or raises.
    default, paper
        The value where none is given, in each preset.

    Examples
    --------
    >>> from hcadapters.core import checks
    >>> from hcadapters.core.options import Option
    >>> Option(checks.whole(1, 100), default=10, paper=50).check("population", 1e1)
    10
    """

    check: checks.Check
    default: Any
    paper: Any


COMMON = {
    "preset": Option(checks.choice("default", "paper"), "default", "paper"),
    "restarts": Option(checks.flag, None, False),
    "maxiter": Option(checks.ceiling, None, None),
    "objectives": Option(checks.whole(1, MAX_OBJECTIVES), 1, 1),
    "min_batch": Option(checks.whole(1), 1, 1),
    "noisy": Option(checks.flag, None, None),
    "constraint_tol": Option(checks.real(0), None, None),
}


def check_options(
    method: str, table: Mapping[str, Option], given: Mapping[str, Any], others: Iterable[str]
) -> dict[str, Any]:
    """Return the options that were given, checked. None stands for an option's default.

    `others` are further names that a misspelling may have meant.
    """
    for name in given:
        if name not in table:
            known = [known for known in (*table, *others) if not known.startswith("_")]
            hint = checks.suggestion(FOREIGN_NAMES.get(name, name), known)
            raise TypeError(f"{method} has no option {name!r}. {hint}")
    return {name: table[name].check(name, value) for name, value in given.items() if value is not None}


def fill_options(table: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return every option: those given, and the preset's values for the rest."""
    paper = given.get("preset") == "paper"
    return {
        name: given.get(name, option.paper if paper else option.default) for name, option in table.items()
    }
