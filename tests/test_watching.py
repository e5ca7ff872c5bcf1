"""Watching and stopping a run: `target`, `max_time`, Ctrl-C, the progress bar and the plot."""

import pickle
import signal
import sys

import numpy as np
import pytest
import scipy.optimize
from support import BOX, CLASSES, Spy, assert_same_result, every_method, every_preset, q, rugged, solve

import hcadapters as hc
from hcadapters.core.record import Record


@every_preset
def test_the_target_ends_the_run_with_the_batch_that_reaches_it(method, preset):
    result = solve(
        method, target=0.5, preset=preset, noisy=False
    )  # or an early value would be repeated first
    optimizer = CLASSES[method](BOX, budget=2000, seed=0, preset=preset, noisy=False)
    while optimizer.result.fun > 0.5:
        points = optimizer.ask()
        optimizer.tell(points, q(points.T))
    assert (result.status, result.success) == (3, True)
    assert (result.nfev, result.fun) == (optimizer.result.nfev, optimizer.result.fun)


@every_method
def test_a_target_is_met_by_equality_by_the_last_batch_or_not_at_all(method):
    assert solve(method, x0=[1.5, -2], target=0).nfev == 1
    assert solve(method, budget=1, target=1e3).status == 3
    assert solve(method, budget=50, target=-1).status == 1


@every_method
def test_max_time_stops_mid_batch_and_the_run_can_go_on(method, clock):
    optimizer, spy = CLASSES[method](BOX, budget=40, seed=0), Spy(clock.ticking(q, 1))
    result = optimizer.minimize(spy, max_time=6.5)
    assert (result.nfev, spy.calls, result.status, result.success) == (7, 7, 4, True)
    assert_same_result(optimizer.minimize(spy), solve(method, budget=40))
    assert spy.calls == 40


@every_method
def test_no_time_at_all_still_gives_a_point(method):
    assert solve(method, max_time=0).nfev == 1
    assert solve(method, max_time=0, vectorized=True).success


@every_method
def test_ctrl_c_while_the_books_are_written_waits_for_them(method, monkeypatch):
    absorb, calls = Record.absorb, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        absorb(*arguments)

    optimizer, spy = CLASSES[method](BOX, budget=100, seed=0), Spy()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with monkeypatch.context() as patch:
            patch.setattr(Record, "absorb", interrupted)
            with pytest.raises(KeyboardInterrupt) as caught:
                optimizer.minimize(spy)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert caught.value.partial_result.nfev == spy.calls
    assert_same_result(optimizer.minimize(spy), solve(method, budget=100))


@every_method
def test_the_bar_shows_the_count_and_the_best_value_and_changes_nothing(method, capsys, clock):
    quiet = solve(method, budget=60)
    assert capsys.readouterr() == ("", "")
    assert_same_result(solve(method, clock.ticking(q, 0.03), budget=60, disp=True), quiet)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "60/60" in last
    assert f"best={quiet.fun:.6g}" in last


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def test_a_plot_has_a_line_a_result(pyplot):
    results = [solve(method, budget=200) for method in CLASSES]
    axes = hc.plot(*results, labels=list(CLASSES))
    for line, result in zip(axes.lines, results, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), [*result.history, [200, result.fun]])
    assert [text.get_text() for text in axes.get_legend().texts] == list(CLASSES)
    assert axes.get_yscale() == "log"


def test_a_plot_of_negative_unbounded_and_failed_runs_can_be_drawn(pyplot):
    functions = (lambda x: rugged(x) - 9, lambda x: -np.inf, lambda x: np.nan)
    axes = pyplot.subplots()[1]
    assert hc.plot(*(solve("hypercube", fun, budget=20) for fun in functions), ax=axes) is axes
    axes.figure.canvas.draw()
    assert (len(axes.lines), axes.get_yscale()) == (3, "linear")


def test_what_cannot_be_plotted_is_named(monkeypatch):
    result = solve("hypercube", budget=5)
    with pytest.raises(TypeError, match="at least one result"):
        hc.plot()
    with pytest.raises(TypeError, match="argument 1 is not a result of hcadapters"):
        hc.plot(result, scipy.optimize.minimize(q, [0, 0]))
    with pytest.raises(ValueError, match="2 labels for 1 results"):
        hc.plot(result, labels=["a", "b"])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        hc.plot(result)


@pytest.mark.parametrize("offset", [0, 10, -1234.5])
@pytest.mark.slow
def test_late_gains_can_be_seen_whatever_the_least_value(offset, pyplot):
    result = solve("hypercube", lambda x: q(x) + offset, budget=600)
    axes = hc.plot(result)
    axes.figure.canvas.draw()
    to_panel = axes.transData + axes.transAxes.inverted()
    heights = [to_panel.transform([1, result.fun + gap])[1] for gap in (1e-6, 1e-4, 1e-2, 1)]
    assert min(np.diff([0, *heights])) > 0.04
    assert heights[-1] < 1
    np.testing.assert_array_equal(axes.lines[0].get_xydata()[:-1], result.history)


@pytest.mark.slow
def test_slices_show_each_variable_with_the_failures_marked(pyplot):
    def fun(p):
        return np.nan if p["status"] > 0.1 else np.log(p["status"]) ** 2 + (p["$a_$"] is None)

    space = {"status": hc.Real(1e-4, 1, log=True), "$a_$": hc.Choice(["$\\nonsense$", None, len])}
    result = hc.minimize(fun, bounds=space, budget=60, seed=0)
    for each in (result, pickle.loads(pickle.dumps(result))):
        first, second = hc.plot(each, kind="slices")
        first.figure.canvas.draw()
        assert (first.get_xlabel(), second.get_xlabel()) == tuple(space)
        assert [label.get_text() for label in second.get_xticklabels()] == ["$\\nonsense$", "None", "len"]
        x, values = result.evaluations["status"], result.evaluations["fun"]
        np.testing.assert_array_equal(first.collections[0].get_offsets(), np.c_[x, values][x <= 0.1])
        np.testing.assert_array_equal(first.lines[0].get_xdata(), x[x > 0.1])
        assert result.nfail
        assert each is not result or first.get_xscale() == "log"


@pytest.mark.slow
def test_slices_of_several_empty_and_wide_results_and_on_given_axes(pyplot):
    failed, empty = solve("hypercube", lambda x: np.nan, budget=9), hc.Hypercube(BOX).result
    for results in ([failed], [empty], [failed, solve("hypercube", budget=9)]):
        axes = pyplot.subplots(1, 2)[1]
        assert list(hc.plot(*results, kind="slices", ax=axes)) == list(axes)
        axes[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="needs 2 axes as ax, got 1"):
        hc.plot(failed, kind="slices", ax=axes[0])
    wide = solve("hypercube", bounds=BOX * 500, budget=5)
    assert len(hc.plot(wide, kind="slices")) == 24
    with pytest.raises(ValueError, match="the same variables"):
        hc.plot(wide, failed, kind="slices")


@pytest.mark.slow
def test_labels_are_text(pyplot):
    result = solve("hypercube", budget=9)
    axes = hc.plot(result, result, labels=["$\\nonsense$", "_b"])
    axes.figure.canvas.draw()
    assert [text.get_text().strip() for text in axes.get_legend().texts] == ["$\\nonsense$", "_b"]
