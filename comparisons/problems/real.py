"""Problems of the kind that people bring: atomic clusters, curve fits, an ODE, a neural network."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import exp
from typing import Any

import numpy as np

from .problem import DATA_STREAM, Array, Problem, box, column
from .textbook import sphere

# The lowest known energies (Wales and Doye 1997), in units of the pair's well depth.
CLUSTER_MINIMA = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    5: -9.103852416,
    7: -16.505384168,
    13: -44.32680142,
    20: -77.177042568,
}
# Holds the best cluster of 20 atoms whichever way it is turned.
CLUSTER_HALF_SIDE = 2.0
# Atoms that coincide get a huge energy instead of a division by zero.
LEAST_SQUARED_DISTANCE = 1e-12


def _energy(pairs: Array, x: Array) -> Any:
    gaps = (pairs @ x.reshape(len(x) // 3, -1)).reshape(len(pairs), 3, *x.shape[1:])
    squared = np.maximum(np.einsum("ij...,ij...->i...", gaps, gaps), LEAST_SQUARED_DISTANCE)
    sixth = 1 / (squared * squared * squared)
    return 4 * (sixth * (sixth - 1)).sum(axis=0)


def lennard_jones(atoms: int) -> Problem:
    """The energy of a cluster, as a function of its atoms' 3·`atoms` coordinates."""
    if atoms not in CLUSTER_MINIMA:
        raise ValueError(f"the lowest energy is on record for {list(CLUSTER_MINIMA)} atoms, not {atoms}")
    first, second = np.triu_indices(atoms, 1)
    pairs = np.eye(atoms)[first] - np.eye(atoms)[second]
    bounds = box((-CLUSTER_HALF_SIDE, CLUSTER_HALF_SIDE), 3 * atoms)
    return Problem(f"lennard_jones_{atoms}", partial(_energy, pairs), bounds, CLUSTER_MINIMA[atoms])


# Spaced by ratio, so that fast and slow decays are both seen.
_DECAY_TIMES = np.geomspace(0.01, 10, 40)


def _decay(x: Array) -> Any:
    return (np.exp(-np.multiply.outer(_DECAY_TIMES, x[3:])) * x[:3]).sum(axis=1)


def _decay_misfit(data: Array, x: Array) -> Any:
    return sphere(_decay(x) - column(data, x))


def exponentials(instance: int = 0) -> Problem:
    """A least-squares fit of three amplitudes and three decay rates to exact data: a narrow, bent valley."""
    rng = np.random.default_rng([instance, DATA_STREAM])
    truth = np.concatenate([rng.uniform(0.5, 5, 3), rng.uniform([0.2, 1.5, 6], [0.8, 3, 15])])
    bounds = box([(0, 10)] * 3 + [(0, 20)] * 3)
    return Problem("exponentials", partial(_decay_misfit, _decay(truth)), bounds, 0.0, truth)


# About three cycles of the populations, so that a wrong period makes a false minimum.
_ODE_STEP, _ODE_STEPS = 0.25, 60
_ODE_NOISE = 0.1
# Log-populations are held below this, since the explicit steps blow up for the fastest rates in the box.
_ODE_CEILING = 5.0


def _log_populations(x: Array) -> Array:
    """Integrate Lotka and Volterra's equations by the leapfrog rule, which keeps their cycles closed."""
    birth, predation, death, growth, prey, predators = x.tolist()
    half = _ODE_STEP / 2
    path: list[float] = []
    for _ in range(_ODE_STEPS):
        prey = min(prey + half * (birth - predation * exp(predators)), _ODE_CEILING)
        predators = min(predators + _ODE_STEP * (growth * exp(prey) - death), _ODE_CEILING)
        prey = min(prey + half * (birth - predation * exp(predators)), _ODE_CEILING)
        path += (prey, predators)
    return np.array(path)


def _ode_misfit(data: Array, x: Array) -> Any:
    return sphere(_log_populations(x) - data)


def predator_prey(instance: int = 0) -> Problem:
    """Four rates and two starting values of the Lotka-Volterra equations, fitted to noisy counts.

    The minimum is the one that Gauss-Newton steps reach from the true parameters.
    """
    from scipy.optimize import least_squares

    rng = np.random.default_rng([instance, DATA_STREAM])
    truth = np.concatenate([rng.uniform(0.8, 1.8, 4), rng.uniform(0.6, 1.0, 2) * rng.choice([-1, 1], 2)])
    data = _log_populations(truth) + rng.normal(0, _ODE_NOISE, 2 * _ODE_STEPS)
    bounds = box([(0.05, 5)] * 4 + [(-2, 2)] * 2)
    fit = least_squares(lambda x: _log_populations(x) - data, truth, ftol=1e-15, xtol=1e-15, gtol=1e-15)
    return Problem("predator_prey", partial(_ode_misfit, data), bounds, 2 * fit.cost, fit.x, vectorized=False)


# Each data set's hidden units, and the rows of its sample.
_NETWORKS = {"iris": (4, 100), "digits": (8, 200)}
# Weight decay keeps the best weights inside the box.
_WEIGHT_DECAY = 1e-3


def _network_loss(inputs: Array, classes: Array, units: int, x: Array) -> Any:
    split = units * len(inputs)
    hidden = np.tanh(x[:split].reshape(units, -1) @ inputs)
    top = x[split:].reshape(len(classes), -1)
    scores = top[:, 1:] @ hidden + top[:, :1]
    entropy = np.log(np.exp(scores).sum(axis=0)).sum() - np.vdot(scores, classes)
    return entropy / inputs.shape[1] + _WEIGHT_DECAY * (x @ x)


def network(instance: int = 0, data: str = "iris") -> Problem:
    """The weights of a network with one hidden layer, on a sample of a data set from scikit-learn.

    They are 35 for Fisher's iris data, and 610 for Alpaydin and Kaynak's handwritten digits. The true minimum
    is unknown, so `minimum` is the lower bound 0 and the error is the loss itself.
    """
    from sklearn import datasets

    (features, labels), (units, rows) = getattr(datasets, f"load_{data}")(return_X_y=True), _NETWORKS[data]
    sample = np.random.default_rng([instance, DATA_STREAM]).permutation(len(labels))[:rows]
    deviations = features.std(axis=0)
    scaled = ((features - features.mean(axis=0)) / np.where(deviations, deviations, 1.0))[sample]
    inputs, classes = np.vstack([np.ones(rows), scaled.T]), np.eye(labels.max() + 1)[labels[sample]].T.copy()
    bounds = box((-5, 5), units * len(inputs) + len(classes) * (units + 1))
    return Problem("network", partial(_network_loss, inputs, classes, units), bounds, vectorized=False)


# Name: a builder that takes the instance. A cluster has no data, so all its instances are the same.
REAL: dict[str, Callable[[int], Problem]] = {
    "lennard_jones_7": lambda _: lennard_jones(7),
    "lennard_jones_13": lambda _: lennard_jones(13),
    "lennard_jones_20": lambda _: lennard_jones(20),
    "exponentials": exponentials,
    "predator_prey": predator_prey,
    "network": network,
}


def real(name: str, instance: int = 0) -> Problem:
    """Build a problem of `REAL`; `instance` seeds its data."""
    if name not in REAL:
        raise ValueError(f"no real problem is named {name!r}; there are {', '.join(REAL)}")
    return REAL[name](instance)
