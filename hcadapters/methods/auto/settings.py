"""The tuned numbers by which portfolios divide evaluations.

The arms' shares are in recipes.py, and the numbers of one arm are in its own file. A *gradient* is the cost
of one iteration on finite differences: the number of variables, and two more.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hcadapters.core import checks
from hcadapters.core.saveable import Saveable


class Settings(Saveable):
    """The class holds the defaults. The ablation overrides some of them in an instance."""

    # A turn must hold a few iterations of a descent, or its gain says nothing.
    turn_gradients: float = 6
    # In a long run, turns grow to this share of it, so that choosing costs ever less time.
    least_turn_share: float = 0.005

    # Policy `ByGain`

    # This share of the budget is kept for the last polish, but no more gradients than BFGS needs to converge.
    polish_share: float = 0.1
    polish_gradients: int = 40
    # The first and the last polish go ahead of the other arms, for this share of a boost's length.
    polish_head_start: float = 0.035
    # A turn pays if it gains at this share of the best rate among the running arms, or better.
    competitive_rate: float = 0.1
    # Gains below this share of the value are rounding, and those below this many standard deviations noise.
    rounding: float = 1e-14
    noise_deviations: float = 3.0
    # An arm that creeps on would take everything, so its boost is halved after this many gradients. On rugged
    # ground a descent's basin is seldom the best, and that comes sooner.
    boost_gradients: float = 160
    rugged_boost_gradients: float = 40
    # The arm that found the best basin is the likeliest to find a better one, and gets this times its share.
    best_basin_factor: float = 3.0
    # While an arm that works in parts leads, the polish is its one rival, and gets this times its share.
    rival_factor: float = 12.0
    # A gain above this share of all gains so far is a new basin. Less is polish.
    new_basin: float = 1e-6
    # Without a budget, a run ends after min(base + cubed · d³, linear · d) fruitless evaluations. That is
    # less than scipy's DE spends: basins multiply with d, until no wait would do.
    wait_base: float = 250
    wait_cubed: float = 35
    wait_linear: float = 1500
    # A long run is not ended by a short lull: it waits at least this share of its length.
    wait_share: float = 0.5
    # Once a point is feasible, an infeasible one says little, and counts this much towards that wait. So does
    # each call of a kept constraint that moves a point inside, in place of such a point.
    infeasible_weight: float = 0.2

    # Policy `Cooperation`

    # With fewer variables than this, CMA-ES and BFGS learn the whole shape about as soon as groups are found.
    least_grouped: int = 30
    # Groups are sought only with this many times the usual cost of that left.
    grouping_budget: float = 3.0
    # Where rounding hid some variables, they are sought again once the score has fallen by this factor, as
    # long as all such searches take less than this share of the run.
    regrouping_fall: float = 1e3
    regrouping_share: float = 0.15
    # Each part costs memory and time to choose, so beyond this many the smallest groups share one.
    most_parts: int = 200
    # A turn without gain leaves this share of a part's rate, since gains on rugged ground come in bursts.
    rate_memory: float = 0.5
    # A part's turn is longer than other arms', in its own gradients, so that CMA-ES can show a gain in it.
    part_gradients: float = 12
    # The parts that gain nothing together get this share of what the best one gets.
    least_part_share: float = 0.1
    # Groups that overlap undo each other's work, and leave more to the search over all variables.
    overlap_weight: float = 0.1

    # Policy `Listing`

    # Each new minimum is harder to find, so a run waits this share of the time that the last one took.
    listing_wait: float = 1.0

    # Policy `ByVolume`

    # An arm's rate of gain is an average over this share of the run, since fronts improve in bursts.
    rate_window: float = 0.02
    # Under an equality blind points are all infeasible, so this many in a row halve an arm's least share.
    infeasible_patience: float = 20
    # A run is halfway from short to long at this many evaluations per variable, when models have converged.
    long_run: float = 170
    # The models fit a discrete variable less well, and it counts this much towards that length.
    discrete_weight: float = 0.3

    # Policy `Contests`

    # A contest takes this many values, the fewest whose ranks can prove anything.
    contest_values: int = 5
    # Where the run may end on a contest, the winner's estimate takes this many, for a usable standard error.
    estimate_values: int = 12
    # Contests come each time the run has grown by this factor, so a run that stops early has a fair answer.
    contest_growth: float = 1.33
    # They are at least this many times their size apart, which keeps their cost under a tenth.
    contest_gap: int = 12
    # The last takes only this many times the root of the budget: a good point matters more than its estimate.
    last_contest: float = 1.0
    # An attempt lasts some generations of CMA-ES, or this share of the run if that is more.
    attempt_base: float = 100
    attempt_per_variable: float = 60
    attempt_share: float = 0.2

    def __init__(self, changes: Mapping[str, float]) -> None:
        vars(self).update(changes)


def check_settings(name: str, changes: Any) -> dict[str, float]:
    """Check a mapping from fields of `Settings` to numbers."""
    field = checks.choice(*Settings.__annotations__)
    for key, value in dict(changes).items():
        checks.real(0)(field(name, key), value)
    return dict(changes)
