"""What Auto runs, for each kind of problem. An arm that does not suit the problem drops out by itself."""

from __future__ import annotations

from collections.abc import Sequence

from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.cma import Cma
from hcadapters.methods.auto.arms.constrained import ConstrainedQuadratic
from hcadapters.methods.auto.arms.denoised import Denoised
from hcadapters.methods.auto.arms.descent import Descent, Focus, Integers, IntegersOpening
from hcadapters.methods.auto.arms.fitting import FitDescent, FitMultistart
from hcadapters.methods.auto.arms.fronts.model import FrontModel
from hcadapters.methods.auto.arms.fronts.moves import FrontSample, Move
from hcadapters.methods.auto.arms.fronts.scalarised import FrontCma, FrontDescent, FrontLines, FrontRestart
from hcadapters.methods.auto.arms.lines import Lines
from hcadapters.methods.auto.arms.multistart import BasinRestart, Funnels
from hcadapters.methods.auto.arms.mutation import Mutation, MutationOpening
from hcadapters.methods.auto.arms.noisy import NoisyCma
from hcadapters.methods.auto.arms.quadratic import Quadratic, QuadraticForWorkers, QuadraticOpening
from hcadapters.methods.auto.arms.restarts import Magnitudes, Planes
from hcadapters.methods.auto.arms.start import BayesianFromStart, QuadraticFromStart
from hcadapters.methods.auto.arms.survey import Survey
from hcadapters.methods.auto.arms.tuning import Smoothness, StudyDescent, StudyModel
from hcadapters.methods.auto.policies.contests import Contests
from hcadapters.methods.auto.policies.cooperation import AfterMultistart, Cooperation
from hcadapters.methods.auto.policies.gain import ByGain
from hcadapters.methods.auto.policies.lead import Led
from hcadapters.methods.auto.policies.listing import Listing
from hcadapters.methods.auto.policies.shares import Share
from hcadapters.methods.auto.policies.volume import ByVolume
from hcadapters.methods.auto.portfolio import Portfolio
from hcadapters.searches.fitting.gauss_newton import suits_gauss_newton
from hcadapters.searches.fronts.variation import MOVES
from hcadapters.searches.fronts.working_front import WorkingFront


def general(setup: Setup, opening: Sequence[Arm], seeks_groups: bool = True) -> Portfolio:
    """The searches that need nothing but values. Under constraints SQP uses theirs, where the others rank."""
    arms = {
        Descent(setup): Share(1.0, constrained=10),
        Lines(setup): Share(0.3, constrained=0.1),
        Cma(setup): Share(8.0, funnel=9.0, multi_funnel=1.0),
        Planes(setup): Share(1.0, funnel=0.7, multi_funnel=3.0, additive=0.1),
        BasinRestart(setup): Share(1.0, funnel=0.5, multi_funnel=1.5, constrained=8),
        Focus(setup): Share(1.0),
        Quadratic(setup): Share(1.0),
        Mutation(setup): Share(30.0),
        Integers(setup): Share(0.7, constrained=15),
        Magnitudes(setup): Share(0.5),
    }
    return ByGain(setup, {**arms, Groups(setup): Share(30.0)} if seeks_groups else arms, opening)


def group(setup: Setup) -> Portfolio:
    """One group of interacting variables is a problem of its own."""
    return general(setup, [MutationOpening(setup), Survey(setup)], seeks_groups=False)


class Groups(Cooperation):
    RECIPE = group


class FitGroups(AfterMultistart):
    RECIPE = group


def plain(setup: Setup) -> Portfolio:
    """Models open the run where evaluations are few, and a survey sets the shares."""
    if setup.context.one_attempt:  # one descent; the other arms run only if the caller then asks for more
        is_mixed = setup.context.box.discrete.any()
        descent = [Descent(setup), Lines(setup), Descent(setup)] if is_mixed else [Descent(setup)]
        return general(setup, [Survey(setup, finds_start=True), *descent])
    quadratic = QuadraticFromStart(setup)
    models = [quadratic, ConstrainedQuadratic(setup), BayesianFromStart(setup), MutationOpening(setup)]
    later = [QuadraticForWorkers(setup, quadratic), IntegersOpening(setup)]
    return general(setup, [*models, Survey(setup), *later])


def minima(setup: Setup) -> Portfolio:
    """Descents list the minima, and CMA-ES finds those under ripples. The usual recipe seeks the best."""
    arms: dict[Arm, Share] = {BasinRestart(setup): Share(1.0)}
    if setup.restarts and _suits_fit(setup):
        arms |= {fit(setup): Share(0.5), Funnels(setup): Share(0.1)}
    elif setup.restarts:
        arms |= {Funnels(setup): Share(0.7), general(setup, [Survey(setup)]): Share(0.1)}
    return Listing(setup, arms)


def fit(setup: Setup) -> Portfolio:
    """A descent from the guess, then multistart. The general searches know more of integers and kinks."""
    multistart = FitMultistart(setup)
    others = general(
        setup, [QuadraticOpening(setup), MutationOpening(setup), Survey(setup)], seeks_groups=False
    )
    helpers: dict[Arm, Share] = {FitGroups(setup, multistart): Share(2.0)}
    return Led(setup, multistart, others, helpers, [FitDescent(setup, multistart)])


def tuning(setup: Setup) -> Portfolio:
    """A Gaussian process leads. The others would waste trials on steps or noise, and wait to see none."""
    model = StudyModel(setup)
    helpers = {Smoothness(setup, model): Share(4.0), StudyDescent(setup, model): Share(4.0)}
    return Led(setup, model, general(setup, [MutationOpening(setup), Survey(setup)]), helpers)


def noisy(setup: Setup) -> Portfolio:
    """The recipe for exact values goes first while the noise is slight, then CMA-ES for noisy ones."""
    exact = fit if _suits_fit(setup) else plain
    return Contests(setup, Denoised(setup, exact(setup)), NoisyCma(setup))


def front(setup: Setup) -> Portfolio:
    """Quadratic models and moves between neighbours fill a front in. The searches find better basins."""
    found = WorkingFront(setup.context)
    arms: dict[Arm, Share] = {
        FrontModel(setup, found): Share(0.5, short=2.0),
        FrontDescent(setup, found): Share(0.05, short=0.01),
        FrontRestart(setup, found): Share(0.08, short=0.0),
        FrontLines(setup, found): Share(0.15, short=0.0),
        FrontCma(setup, found): Share(0.2, short=0.0),
        **{Move(setup, found, name): Share(0.015) for name in MOVES},
    }
    return ByVolume(setup, found, arms, [FrontSample(setup, found)])


def _suits_fit(setup: Setup) -> bool:
    """Whether the fit's recipe can be a part of another. Alone, it can also do without bounds."""
    return suits_gauss_newton(setup.context) and not setup.context.box.is_open
