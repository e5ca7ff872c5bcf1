"""optuna's own suite for samplers."""

import pytest
from studies import METHODS

from hcadapters.optuna import HCSampler

suite = pytest.importorskip("optuna.testing.pytest_samplers", reason="it came with optuna 4.8")


class TestSuite(suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.SingleOnlySamplerTestCase):
    @pytest.fixture(params=METHODS)
    def sampler(self, request):
        return lambda: HCSampler(request.param, seed=0)
