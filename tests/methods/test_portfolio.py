"""The portfolio routes points, and each policy divides them as it says, shown on arms that do as told."""

from collections import Counter

import numpy as np
import pytest
from steps import unit_setup

import hcadapters as hc
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Method
from hcadapters.methods.auto import recipes
from hcadapters.methods.auto.arm import Arm, Landscape
from hcadapters.methods.auto.arms.fronts.arm import FrontArm
from hcadapters.methods.auto.method import AutoMethod
from hcadapters.methods.auto.policies.gain import ByGain
from hcadapters.methods.auto.policies.lead import Lead, Led
from hcadapters.methods.auto.policies.shares import Share, Shares
from hcadapters.methods.auto.policies.volume import ByVolume
from hcadapters.methods.auto.subset import OnSubset
from hcadapters.searches.fronts.working_front import WorkingFront

START = np.full(2, 0.5)


class Scripted(Arm):
    """Its rows hold its label and a serial number. `value` gives their values, from its own count of them."""

    def __init__(self, setup, label, value=lambda count: 100.0, rows=4, life=np.inf, quorum=1.0):
        super().__init__(setup)
        self.label, self.value, self.rows, self.life, self.quorum = label, value, rows, life, quorum
        self.count, self.starts, self.received, self.heard = 0, [], [], []

    def start(self, x, score):
        super().start(x, score)
        self.starts.append(score)
        self.end = self.count + self.life

    def propose(self):
        proposal = Proposal(np.array([[self.label, self.count + i] for i in range(self.rows)], float))
        proposal.quorum, self.count = self.quorum, self.count + self.rows
        return proposal

    def update(self, evaluations):
        self.received.append(evaluations)
        self.keep_best(evaluations.points, evaluations.scores)
        self.done = self.count >= self.end

    def hear(self, evaluations):
        self.heard.extend(evaluations.points.tolist())


class Polish(Scripted):
    POLISHES = True


class Run:
    """Drives a portfolio as the engine does, and keeps the label of each point."""

    def __init__(self, portfolio, *arms, score=100.0):
        self.portfolio, self.arms, self.labels = portfolio, {arm.label: arm for arm in arms}, []
        portfolio.start(START, score)

    def ask(self):
        context, proposal = self.portfolio.context, self.portfolio.offer()
        if proposal is not None:
            self.labels.extend(proposal.points[:, 0].astype(int).tolist())
            context.spent += len(proposal.points)
            context.remaining -= len(proposal.points)
        return proposal

    def tell(self, proposal):
        values = np.array([self.arms[label].value(count) for label, count in proposal.points], float)
        scores = values if values.ndim == 1 else np.zeros(len(values))
        self.portfolio.receive(proposal, Evaluations(proposal.points, values, scores))

    def spend(self, evaluations):
        """Return each label's share of so many more evaluations."""
        first = len(self.labels)
        while len(self.labels) < first + evaluations:
            self.tell(self.ask())
        counts = Counter(self.labels[first:])
        return [counts[label] / counts.total() for label in sorted(self.arms)]


def news(value):
    return Evaluations(np.array([[9.0, 9.0]]), np.array([value]), np.array([value]))


def shared(setup, shares, policy=Shares, opening=(), **arms_options):
    arms = [Scripted(setup, label, **arms_options) for label in range(len(shares))]
    return Run(policy(setup, dict(zip(arms, shares, strict=True)), opening), *arms, *opening)


# Routing


def test_the_opening_runs_in_order_and_once_each_from_the_best_point():
    setup = unit_setup(2)
    first, second = Scripted(setup, 1, lambda count: 7.0, life=8), Scripted(setup, 2, life=40)
    unsuited = Scripted(setup, 3)
    unsuited.suits = lambda: False
    run = shared(setup, [Share(1)], opening=[first, unsuited, second])
    run.spend(100)
    assert run.labels == [1] * 8 + [2] * 40 + [0] * 52
    assert (first.starts, second.starts, run.arms[0].starts) == ([100], [7], [7])


def test_with_workers_rows_interleave_and_each_arm_gets_its_own_back_in_order():
    run = shared(setup := unit_setup(2), [Share(1), Share(1)], value=lambda count: count)
    setup.context.workers = 8
    rows = [run.ask() for _ in range(8)]
    assert run.ask() is None  # both wait
    for i in [7, 0, 5, 2, 3, 6, 1]:
        run.tell(rows[i])
    assert [len(arm.received) for arm in run.arms.values()] == [1, 0]
    run.tell(rows[4])
    for label, arm in run.arms.items():
        assert arm.received[0].points.tolist() == [[label, count] for count in range(4)]
        assert arm.received[0].scores.tolist() == [0, 1, 2, 3]
    assert not run.portfolio.open


def test_a_row_that_comes_after_its_quorum_is_news():
    run = shared(setup := unit_setup(2), [Share(1)], value=lambda count: -count, quorum=0.75)
    setup.context.workers = 4
    rows, arm = [run.ask() for _ in range(4)], run.arms[0]
    for row in rows[:3]:
        run.tell(row)
    assert arm.received[0].missing.tolist() == [False, False, False, True]
    run.tell(rows[3])
    assert (len(arm.received), arm.heard, run.portfolio.score) == (1, [[0, 3]], -3)


def test_the_others_fill_in_while_the_opening_waits_once_there_is_a_value():
    for score, expected in [(100.0, [1, 1, 1, 1, 0, 0]), (np.inf, [1, 1, 1, 1])]:
        setup = unit_setup(2)
        arm, opener, setup.context.workers = Scripted(setup, 0), Scripted(setup, 1), 6
        run = Run(Shares(setup, {arm: Share(1)}, [opener]), arm, opener, score=score)
        for _ in range(6):
            run.ask()
        assert run.labels == expected


def test_running_arms_hear_news_and_only_listeners_hear_each_other():
    setup = unit_setup(2)
    deaf, listener = Scripted(setup, 0), Scripted(setup, 1)
    listener.LISTENS = listener.ENDLESS = True
    run = Run(Shares(setup, {deaf: Share(1), listener: Share(1)}), deaf, listener)
    run.spend(48)
    run.portfolio.hear(news(1.0))
    assert deaf.heard == [[9, 9]]
    assert listener.heard == [[0, count] for count in range(24)] + [[9, 9]]


# Shares


@pytest.mark.parametrize("workers", [1, 3])
def test_each_arm_gets_its_share(workers):
    run = shared(setup := unit_setup(2), [Share(6), Share(3), Share(1), Share(0)])
    setup.context.workers = workers
    assert run.spend(4000) == pytest.approx([0.6, 0.3, 0.1, 0], abs=0.01)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ({}, 1),
        ({"landscape": Landscape.FUNNEL}, 3),
        ({"landscape": Landscape.MULTI_FUNNEL}, 0.5),
        ({"is_additive": True}, 0.25),
    ],
)
def test_a_share_follows_what_the_survey_found(found, expected):
    setup = unit_setup(2)
    vars(setup).update(found)
    one, other = shared(setup, [Share(1, funnel=3, multi_funnel=0.5, additive=0.25), Share(1)]).spend(4000)
    assert one / other == pytest.approx(expected, rel=0.05)


def test_an_arm_whose_share_grows_does_not_serve_out_its_old_wait():
    run = shared(unit_setup(2), [Share(1), rare := Share(1e-4)])
    run.spend(500)
    rare.usual = 1.0
    assert run.spend(500) == pytest.approx([0.5, 0.5], abs=0.08)


def test_an_arm_saves_up_no_time_while_it_rests(monkeypatch):
    run = shared(unit_setup(2), [Share(1), Share(1)])
    monkeypatch.setattr(Scripted, "is_ready", property(lambda arm: arm.label == 0))
    assert run.spend(960) == [1, 0]
    monkeypatch.undo()
    assert run.spend(480) == pytest.approx([0.5, 0.5], abs=0.06)


def test_an_urgent_arm_goes_first_and_is_not_charged(monkeypatch):
    monkeypatch.setattr(Scripted, "is_urgent", property(lambda arm: arm.label == 1 and arm.count < 480))
    run = shared(unit_setup(2), [Share(1), Share(1)])
    assert run.spend(480) == [0, 1]
    assert run.spend(480) == pytest.approx([0.5, 0.5], abs=0.06)


def test_a_portfolio_is_an_arm_of_another():
    setup = unit_setup(2)
    a, b, c = (Scripted(setup, label) for label in range(3))
    inner = Shares(setup, {b: Share(3), c: Share(1)})
    run = Run(Shares(setup, {a: Share(1), inner: Share(4)}), a, b, c)
    assert run.spend(4000) == pytest.approx([0.2, 0.6, 0.2], abs=0.01)
    assert setup.context.iterations == pytest.approx(4000 / 24, abs=3)  # each turn counts once


# By gain


def by_gain(value, **options):
    """A polish whose runs gain nothing, an arm with the given values, and one that never gains."""
    setup = unit_setup(2, **options)
    arms = Polish(setup, 0, life=4), Scripted(setup, 1, value), Scripted(setup, 2)
    return Run(ByGain(setup, {arm: Share(1) for arm in arms}), *arms)


def test_without_gains_shares_are_even_and_the_polish_runs_once():
    run = by_gain(lambda count: 100.0)
    assert run.spend(2404)[1:] == pytest.approx([0.5, 0.5], abs=0.01)
    assert run.labels[:5] == [0, 0, 0, 0, 1]
    assert run.arms[0].starts == [100]


def test_an_arm_that_gains_is_boosted_for_a_while_and_then_holds_the_best_basin():
    run = by_gain(lambda count: 50 - count)
    run.spend(52)
    assert run.spend(300)[1] > 0.9
    run.spend(5000)
    assert run.spend(2400)[1] == pytest.approx(0.75, abs=0.02)


def test_settings_can_be_overridden():
    run = by_gain(lambda count: 50.0, _settings={"best_basin_factor": 9})
    assert run.spend(4800)[1] == pytest.approx(0.9, abs=0.02)
    with pytest.raises(ValueError, match=r"_settings.*best_basin_factor.*'nothing'"):
        hc.Auto([(0, 1)], _settings={"nothing": 1})


def test_each_new_best_basin_is_polished_whoever_found_it():
    run = by_gain(lambda count: 100.0 if count < 96 else 50.0)
    run.arms[1].life = 24
    run.spend(500)
    run.portfolio.hear(news(10.0))
    run.spend(100)
    assert run.arms[0].starts == [100, 50, 10]


def test_the_end_of_a_budget_goes_to_a_last_polish():
    run = by_gain(lambda count: 50 - count)
    run.portfolio.context.remaining = run.portfolio.context.budget = 1000
    run.spend(1000)
    assert [i for i, label in enumerate(run.labels) if label == 0] == [*range(4), *range(900, 904)]


def test_an_attempt_ends_only_once_nothing_gains():
    run = by_gain(lambda count: 50 - min(count, 1000))
    run.portfolio.accounts.pop()
    run.spend(1000)
    assert not run.portfolio.attempt_is_over
    run.spend(100)
    assert run.portfolio.attempt_is_over


# Led


class ScriptedLead(Scripted, Lead):
    left, is_sure, attempts = 0.0, False, 0

    def leaves(self):
        return self.left

    def next_attempt(self):
        self.attempts, self.attempt_is_over = self.attempts + 1, False


def led():
    setup = unit_setup(2)
    lead, other = ScriptedLead(setup, 0), Scripted(setup, 1)
    return Run(Led(setup, lead, Shares(setup, {other: Share(1)})), lead, other), lead


def test_the_general_search_gets_what_the_lead_leaves():
    run, lead = led()
    assert run.spend(480) == [1, 0]
    lead.left = 3.0
    assert run.spend(2400) == pytest.approx([0.25, 0.75], abs=0.02)
    assert len(lead.heard) == run.labels.count(1)


@pytest.mark.parametrize(("is_sure", "has_general_ended"), [(False, False), (True, False), (False, True)])
def test_a_lead_ends_an_attempt_alone_only_if_it_is_sure(is_sure, has_general_ended):
    run, lead = led()
    lead.left = 1.0
    run.spend(100)
    lead.attempt_is_over, lead.is_sure = True, is_sure
    run.portfolio.general.attempt_is_over = has_general_ended
    run.spend(100)
    assert run.portfolio.attempt_is_over == lead.attempts == (is_sure or has_general_ended)


# By volume


class ScriptedFront(FrontArm):
    def __init__(self, setup, front, label, value):
        super().__init__(setup, front)
        self.label, self.value, self.rows, self.quorum, self.count = label, value, 4, 1.0, 0

    propose = Scripted.propose


def by_volume(value, budget=None):
    setup = unit_setup(2, objectives=2, budget=budget)
    front = WorkingFront(setup.context)
    front.add(Evaluations(np.eye(2), np.eye(2), np.zeros(2)))
    arms = [ScriptedFront(setup, front, *each) for each in [(0, value), (1, lambda count: [2, 2])]]
    shares = {arms[0]: Share(0.1, short=0.3), arms[1]: Share(0.3, short=0.1)}
    return Run(ByVolume(setup, front, shares, []), *arms)


@pytest.mark.parametrize(("budget", "expected"), [(10, 0.75), (10**6, 0.25)])
def test_without_gains_a_front_is_divided_by_the_least_shares_for_its_length(budget, expected):
    run = by_volume(lambda count: [2, 2], budget)
    assert run.spend(1000)[0] == pytest.approx(expected, abs=0.02)
    assert run.portfolio.attempt_is_over


def test_the_arm_that_adds_volume_gets_the_rest():
    run = by_volume(lambda count: [(at := count * 0.618 % 1), 1 - at], 10**6)
    assert run.spend(1000)[0] == pytest.approx(1.1 / 1.4, abs=0.03)
    assert not run.portfolio.attempt_is_over


# Some of the variables


def in_halves(setup):
    def part(setup):
        return recipes.general(setup, [])

    return Shares(setup, {OnSubset(setup, np.array(each), part): Share(1) for each in ([0, 2, 5], [1, 3, 4])})


class HalvesMethod(AutoMethod):
    RECIPE = in_halves
    variant = classmethod(Method.variant.__func__)


class Halves(hc.Optimizer, name="halves", method=HalvesMethod):
    pass


@pytest.mark.parametrize("workers", [1, 5])
def test_portfolios_on_subsets_move_only_their_own_variables_and_solve_the_whole(workers, tmp_path):
    best = np.array([1.5, 2, 0.01, -3, 0.5, 4])
    space = {"integrality": [0, 1, 0, 0, 0, 0], "log": [0, 0, 1, 0, 0, 0], "noisy": False}
    bounds = [(-5, 5), (-5, 5), (1e-4, 1), *[(-5, 5)] * 3]
    optimizer, told = Halves(bounds, x0=np.full(6, 1.0), budget=900, seed=0, **space), np.empty((0, 6))
    while not optimizer.done:
        points = optimizer.ask(workers if len(told) else 1)
        for x in points if len(told) and not optimizer._engine.pending.loose and len(told) < 150 else ():
            is_same = np.isclose(told, x, 1e-9, 0)
            assert (is_same[:, [0, 2, 5]].all(axis=1) | is_same[:, [1, 3, 4]].all(axis=1)).any()
        optimizer.tell(points, ((points - best) ** 2).sum(axis=1))
        if len(told) < 100 <= len(told) + len(points):
            optimizer.save(tmp_path / "run.npz")
            optimizer = hc.load(tmp_path / "run.npz")
        told = np.vstack([told, points])
    np.testing.assert_allclose(optimizer.result.x, best, atol=1e-4)
