"""The niching functions, and the count of the optima that a run lists."""

# ruff: noqa: E402 - the comparisons are imported only where their extra is installed

import numpy as np
import pytest

for extra in ("cocoex", "matplotlib", "threadpoolctl"):
    pytest.importorskip(extra)
ioh = pytest.importorskip("ioh")

from comparisons.problems.niching import FUNCTIONS, IOH_OFFSET, niching, peak_ratio
from comparisons.suites.niching import MULTISTART, NichingCase, listed_optima


def optima(name):
    problem = ioh.problem.CEC2013.create(IOH_OFFSET + int(name[1:]), 1, FUNCTIONS[name].dimension)
    return np.array([optimum.x for optimum in problem.optima])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_known_optima_count_once_each(name):
    problem, points = niching(name), optima(name)
    assert problem(points.T) == pytest.approx([problem.minimum] * FUNCTIONS[name].optima, abs=1e-9)
    assert problem(points[:1].T).shape == (1,)
    assert peak_ratio(problem, points) == 1
    assert peak_ratio(problem, [*points[:3], *points[:3]]) == 3 / len(points)


def test_rough_points_and_those_outside_the_box_do_not_count():
    problem, point = niching("F7"), optima("F7").min(axis=0)
    beyond = point * np.exp(-2 * np.pi / 10)  # Vincent's function is periodic in the logarithm
    assert problem(beyond) == pytest.approx(problem.minimum)
    assert peak_ratio(problem, [point + 1e-5]) == 1 / 36
    assert peak_ratio(problem, [point + 1e-3, beyond]) == peak_ratio(problem, []) == 0


def test_a_restarted_peer_lists_the_ends_of_all_its_descents():
    record = listed_optima(NichingCase("niching", "F7", 2, 0, 1000, stop=False), MULTISTART)
    assert record["evaluations"] == 1000
    assert 5 <= round(36 * record["peak_ratio"]) <= record["listed"]
