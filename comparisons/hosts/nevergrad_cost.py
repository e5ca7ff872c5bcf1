"""The time of an ask and a tell in nevergrad, for each of our methods against TwoPointsDE."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import nevergrad as ng
import numpy as np

from hcadapters import nevergrad as ours

from ..problems.textbook import rastrigin
from ..report.tables import Table, fixed
from .page import parser, publish, setting

REFERENCE = "TwoPointsDE"
OURS = [name for name in ours.__all__ if name in ng.optimizers.registry]
# The optimizers take turns of this many evaluations, so that a busy machine slows them all alike.
TURN = 100
# Often enough to keep the garbage of the widest case near 100 MB.
TURNS_A_COLLECTION = 10


class Case(NamedTuple):
    """A parametrization, and the length and width of a run on it."""

    name: str
    make: Callable[[], ng.p.Parameter]
    budget: int
    workers: int = 1


def _box(dimension: int) -> ng.p.Parameter:
    return ng.p.Array(shape=(dimension,), lower=-5, upper=5)


def _mixed() -> ng.p.Parameter:
    return ng.p.Dict(
        **{f"real{i}": ng.p.Scalar(lower=-5, upper=5) for i in range(4)},
        **{f"log{i}": ng.p.Log(lower=1e-3, upper=10) for i in range(2)},
        integer=ng.p.Scalar(lower=-5, upper=5).set_integer_casting(),
        choice=ng.p.Choice(4),
    )


CASES = (
    Case("10-D box", lambda: _box(10), 3000),
    Case("10-D, no bounds", lambda: ng.p.Array(shape=(10,)), 3000),
    Case("10-D box, 20 workers", lambda: _box(10), 3000, 20),
    Case("1,000-D box", lambda: _box(1000), 3000),
    Case("20 choices of 5", lambda: ng.p.Choice(5, repetitions=20), 1000),
    Case("Dict of 8 mixed", _mixed, 500),
)


def _loss(value: Any) -> float:
    """Shifted Rastrigin, which keeps a search busy."""
    x = np.array(list(value.values()) if isinstance(value, dict) else value, dtype=float)
    return float(rastrigin(x - 2 * np.sin(np.arange(1, len(x) + 1))))


def _turn(optimizer: ng.optimizers.base.Optimizer) -> float:
    """Evaluate a turn's candidates, and return the processor time spent outside the objective."""
    seconds = 0.0
    for _ in range(TURN // optimizer.num_workers):
        start = time.process_time()
        candidates = [optimizer.ask() for _ in range(optimizer.num_workers)]
        seconds += time.process_time() - start
        losses = [_loss(candidate.value) for candidate in candidates]
        start = time.process_time()
        for candidate, loss in zip(reversed(candidates), reversed(losses), strict=True):
            optimizer.tell(candidate, loss)
        seconds += time.process_time() - start
    return seconds


def measure(case: Case) -> dict[str, float]:
    """Return each optimizer's seconds an evaluation, over a whole run."""
    turns = case.budget // TURN
    optimizers = {}
    for name in (REFERENCE, *OURS):
        optimizers[name] = ng.optimizers.registry[name](case.make(), turns * TURN, case.workers)
        optimizers[name].parametrization.random_state.seed(0)
    seconds = dict.fromkeys(optimizers, 0.0)
    gc.disable()  # or one optimizer would pay, at random, for the garbage of all
    try:
        for turn in range(turns):
            if turn % TURNS_A_COLLECTION == 0:
                gc.collect()
            for name, optimizer in optimizers.items():
                seconds[name] += _turn(optimizer) / (turns * TURN)
    finally:
        gc.enable()
    return seconds


def table(cases: Sequence[Case]) -> Table:
    """A row of ratios for each case."""
    rows = []
    for case in cases:
        seconds = measure(case)
        ratios = [fixed(seconds[name] / seconds[REFERENCE]) for name in OURS]
        rows.append([case.name, f"{case.budget:,}", f"{1e6 * seconds[REFERENCE]:,.0f} µs", *ratios])
    return Table(
        ["Parametrization", "Evaluations", REFERENCE, *OURS],
        rows,
        "Processor time of `ask` and `tell` over one whole run on shifted Rastrigin, garbage "
        f"collection aside, as a ratio to {REFERENCE}'s. {setting('nevergrad')}",
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    arguments = parser(__doc__).parse_args(argv)
    publish("cost", table(CASES), arguments.docs)


if __name__ == "__main__":
    main()
