"""The result of a run, in scipy's form."""

from __future__ import annotations

import math

from scipy.optimize import OptimizeResult

from hcadapters.core.fit import Fit
from hcadapters.core.interactions import Interactions
from hcadapters.core.names import Names
from hcadapters.engine.engine import Engine
from hcadapters.engine.termination import End

NOT_ENDED = -1, "The run has not ended."


def make_result(engine: Engine) -> OptimizeResult:
    """Describe the run so far. The result shares no array with the engine."""
    record = engine.current_record()
    end = engine.termination.verdict or engine.end
    status, message = NOT_ENDED if end is None else end.value
    if record.best.score < math.inf and not record.best.is_feasible:
        message = f"No feasible point was found; x violates the constraints least. {message}"
    elif not record.nfev:
        message = f"Nothing was evaluated. {message}"
    elif record.nfail == record.nfev:
        message = f"No value was found: every evaluation failed, with NaN or +inf. {message}"
    result = OptimizeResult(
        nfev=record.nfev,
        nit=engine.context.iterations,
        success=record.best.is_feasible and end is not End.CALLBACK,
        status=status,
        message=message,
        nfail=record.nfail,
    )
    if engine.constraint_count or record.best.maxcv:
        result.maxcv = record.best.maxcv
    if record.njev:
        result.njev = record.njev
    for archive in record.archives.values():
        result.update(archive.describe())
    if engine.context.objectives == 1:
        result.minima = engine.driver.asides.minima.listed(record.best)
    names = named.names if (named := record.get(Names)) else None
    result.groups = found.listed(names) if (found := record.get(Interactions)) else None
    if end is not None and (fit := engine.record.get(Fit)):
        fit.warn_once(names)
    return result
