"""Samples of the functions of nevergrad's experiment plans, whose optimizers are hard-coded.

``nevergrad.benchmark`` imports torch and other large libraries, so it is loaded only to run an experiment.
"""

from __future__ import annotations

from functools import cache
from itertools import islice
from typing import Any, NamedTuple

# Above this, drawing a rotation takes longer than the run.
MAX_DIMENSION = 1000
# A loop in Python: one run at 50-D takes as long as twenty on the other functions.
TOO_SLOW = "multipeak"


class Plan(NamedTuple):
    """The `size` functions of one of nevergrad's plans that stand at `places` in every `period` of them.

    A prime period mixes all of the plan's dimensions and rotations.
    """

    source: str
    dimensions: str
    period: int
    places: tuple[int, ...]
    size: int
    budget: int
    workers: int = 1


PLANS = {
    "short": Plan("yabbob", "2-D to 50-D", 5, (1, 3), 50, 100),
    "long": Plan("yabbob", "2-D to 50-D", 5, (0,), 26, 800),
    "noisy": Plan("yanoisybbob", "2-D to 50-D", 17, (0,), 18, 800),  # a quarter of its least budget
    "parallel": Plan("yaparabbob", "2-D to 50-D, 100 workers", 5, (2,), 25, 800, 100),
    "discrete": Plan("instrum_discrete", "10 to 1,000 choices", 5, (0,), 25, 500),
    "bounded": Plan("yaboundedbbob", "40-D", 5, (0, 2, 4), 25, 300),
    "wide": Plan("yahdbbob", "100-D and 1,000-D", 11, (0,), 8, 1600),
    "fronts": Plan("multiobjective_example", "2 and 3 objectives", 1, (0,), 4, 400),
}


@cache
def has_runner() -> bool:
    """Whether nevergrad's benchmarks can be imported."""
    try:
        import nevergrad.benchmark  # noqa: F401
    except ImportError:
        return False
    return True


@cache
def _functions(plan: Plan) -> list[Any]:
    from nevergrad.benchmark import experiments
    from nevergrad.functions import ArtificialFunction

    class PairedFunction(ArtificialFunction):
        """Its shift and rotation depend on the seed alone.

        nevergrad draws them at the first call, from a stream that the optimizer has by then used.
        """

        def copy(self) -> Any:
            twin = super().copy()
            twin([0.0] * twin.dimension)
            return twin

    distinct = {id(each.function): each.function for each in getattr(experiments, plan.source)(0)}.values()
    kept = [f for f in distinct if f.dimension <= MAX_DIMENSION and f.descriptors.get("name") != TOO_SLOW]
    return [
        PairedFunction(**function._auto_init) if isinstance(function, ArtificialFunction) else function
        for index, function in enumerate(kept)
        if index % plan.period in plan.places
    ]


def experiment(plan: Plan, index: int, optimizer: str, budget: int) -> Any:
    """nevergrad's `Experiment` for one function of a plan. Every optimizer gets the same instance."""
    from nevergrad.benchmark.xpbase import Experiment, create_seed_generator

    import hcadapters.nevergrad  # noqa: F401 - it registers our optimizers

    # The seeds are numpy's integers, which the runner's `random.seed` refuses from Python 3.11 on.
    seed = int(next(islice(create_seed_generator(0), index, None)))
    return Experiment(_functions(plan)[index], optimizer, budget=budget, num_workers=plan.workers, seed=seed)
