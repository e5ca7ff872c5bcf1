"""Who watches a run: the callback and the progress bar."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from hcadapters.core.checks import describe
from hcadapters.engine.engine import Engine

# Seconds between redraws of the bar.
BAR_INTERVAL = 0.1


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {describe(callback)}")


def parameters(callback: Callable[..., Any]) -> list[str]:
    """Return the names of a function's parameters."""
    try:
        return list(inspect.signature(callback).parameters)
    except (TypeError, ValueError):  # some built-ins have no signature
        return []


def takes_result(callback: Callable[..., Any]) -> bool:
    """Whether a callback asks for a whole result, by scipy's convention."""
    return parameters(callback) == ["intermediate_result"]


def read_callback(callback: Any) -> Callable[[OptimizeResult], Any] | None:
    """Return `callback` as a function of the result."""
    check_callback(callback)
    if callback is None:
        return None
    if takes_result(callback):
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


class ProgressBar:
    """A bar of evaluations, with the best value."""

    def __init__(self, engine: Engine) -> None:
        from tqdm.auto import tqdm

        self.bar = tqdm(total=engine.context.budget, initial=engine.current_record().nfev, unit="eval")

    def show(self, engine: Engine) -> None:
        record = engine.current_record()
        if engine.context.objectives == 1:
            self.bar.set_postfix_str(f"best={record.best.fun:.6g}", refresh=False)
        self.bar.update(record.nfev - self.bar.n)

    def close(self, engine: Engine) -> None:
        self.show(engine)
        self.bar.close()
