"""A result as the user gets it: with the table of evaluations, and with named points."""

from __future__ import annotations

from typing import Any

from scipy.optimize import OptimizeResult

from hcadapters.core.names import Names
from hcadapters.core.table import Columns, Table
from hcadapters.engine.engine import Engine
from hcadapters.engine.result import make_result


class Result(OptimizeResult):
    """scipy's result, but printed with one line for each long field."""

    def __repr__(self) -> str:
        shown = OptimizeResult(self)
        if isinstance(table := self.get("evaluations"), Columns):
            shown["evaluations"] = f"<a table of {table.rows:,} rows>"
        if isinstance(minima := self.get("minima"), list):
            shown["minima"] = f"<a list of {len(minima):,}>"
        if isinstance(x := self.get("x"), list):
            shown["x"] = f"<a list of {len(x):,} points>"
        return repr(shown)

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)


def present(engine: Engine, **more: Any) -> OptimizeResult:
    """Describe the run so far, with any further fields."""
    result = Result(make_result(engine), **more)
    names = engine.record.get(Names)
    if table := engine.record.get(Table):
        result.evaluations = columns = table.snapshot(names, engine.unentered(), engine.record.nfev)
        if table.stride > 1:
            result.message += f" The table of evaluations is thinned to {columns.rows:,} rows."
    if names:
        for each in (result, *result.get("minima", ())):
            each.x = names.to_dicts(each.x)
        if "jac" in result:
            result.jac = dict(zip(names.names, result.jac.T.tolist(), strict=True))
        if names.absent:
            result.message += f" The options of {', '.join(map(repr, names.absent))} are given by position."
    return result
