"""scipy's own installed tests of `curve_fit` and `least_squares`, run on our stand-ins."""

import importlib
import inspect
import warnings

import numpy as np
import pytest
import scipy.optimize
from upstream import argument_sets

from hcadapters import compat

pytestmark = pytest.mark.slow

EXPECTED_FAILURES = {
    "test_full_result": "it expects fewer than ten calls, and nfev counts those of the global search",
    "test_gh_18793_and_19351": "it expects the status of scipy's early stop, and our fit is better than that",
    "test_gh4555": "it expects a finite covariance for parameters that our better fit cannot tell apart",
}
if np.lib.NumpyVersion(scipy.__version__) < "1.12.0":
    EXPECTED_FAILURES |= dict.fromkeys(
        ("test_nan_policy_1d", "test_nan_policy_2d", "test_nan_policy_2_3d"),
        "it expects None in quotes, and our message is worded like later scipy's",
    )
if np.lib.NumpyVersion(scipy.__version__) < "1.16.0":
    EXPECTED_FAILURES["test_x_scale_options"] = "it expects an error for x_scale=None, later scipy's default"
NOT_RUN = {"test_rosenbrock_bounds": "144 global fits, which differ only in options of scipy's descent"}


def cases():
    """`method` only picks scipy's descent. So the tests that its three classes share run for 'trf' alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
        squares, minpack = (
            importlib.import_module(f"scipy.optimize.tests.test_{name}")
            for name in ("least_squares", "minpack")
        )
    for module, owner, names in (
        (minpack, minpack.TestCurveFit, dir(minpack.TestCurveFit)),
        (squares, squares.TestTRF, dir(squares.TestTRF)),
        (squares, squares.TestLM, vars(squares.TestLM)),
        (squares, squares, vars(squares)),
    ):
        for name in names:
            if not (name.startswith("test") and inspect.isfunction(test := getattr(owner, name))):
                continue
            extra = [pytest.mark.skip(NOT_RUN[name])] if name in NOT_RUN else []
            extra += [pytest.mark.xfail(reason=EXPECTED_FAILURES[name])] if name in EXPECTED_FAILURES else []
            for arguments in argument_sets(test):
                label = "-".join(map(str, [owner.__name__.split(".")[-1], name, *arguments.values()]))
                yield pytest.param(module, owner, name, arguments, id=label, marks=extra)


CASES = list(cases())


@pytest.mark.parametrize(("module", "owner", "name", "arguments"), CASES)
def test_of_scipys(module, owner, name, arguments, monkeypatch):
    function = "curve_fit" if "minpack" in module.__name__ else "least_squares"
    for namespace in (module, scipy.optimize):
        monkeypatch.setattr(namespace, function, getattr(compat, function))
    if owner is not module:
        owner = owner()
        getattr(owner, "setup_method", lambda: None)()
    getattr(owner, name)(**arguments)


def test_enough_of_scipys_tests_are_found_and_expected_to_pass():
    assert sum(not case.marks for case in CASES) >= 70
