"""Runs a step-wise search by itself, on the unit box, where working units are the user's own."""

import numpy as np

import hcadapters as hc
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import score
from hcadapters.methods.auto.arm import Setup


def unit_context(dimension, seed=0, **options):
    return hc.Auto([(0, 1)] * dimension, seed=seed, **options)._engine.context


def unit_setup(dimension, seed=0, **options):
    engine = hc.Auto([(0, 1)] * dimension, seed=seed, **options)._engine
    return Setup(engine.context, engine.settings)


def finish(search, fun, constraints=None, most=50_000):
    """Evaluate what the search proposes until it is done, and return the points."""
    seen = []
    with np.errstate(all="ignore"):
        while not search.done:
            points = search.propose().points
            assert ((points >= 0) & (points <= 1)).all()
            values = np.array([fun(x) for x in points], dtype=float)
            limits = None if constraints is None else np.array([constraints(x) for x in points])
            scores = score(values, limits, search.context.constraint_tol)
            search.update(Evaluations(points, values, scores=scores, constraints=limits))
            seen.extend(points)
            assert len(seen) < most, "the search does not end"
    return np.array(seen)
