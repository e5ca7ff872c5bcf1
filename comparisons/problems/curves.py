"""Everyday curves in their own units, for fits without bounds, from no guess or from one.

A seed draws the true parameters and the noise. The curves were written before the search, which was tuned
on `TUNING` alone; `REPORTING` are the others.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, geomspace, linspace, log, pi, sin, sqrt
from scipy.optimize import least_squares
from scipy.special import erf, voigt_profile

from .problem import Array

GAS, BOLTZMANN = 8.314, 1.380649e-23


class Curve(NamedTuple):
    """A model, where it is sampled, each true parameter's range, and the noise as a share of the swing."""

    model: Callable[..., Array]
    x: Array
    ranges: Sequence[tuple[float, float]]
    noise: float = 0.02


def _bell(x: Array, centre: float, width: float) -> Array:
    return exp(-0.5 * ((x - centre) / width) ** 2)


def _lorentz(x: Array, centre: float, width: float) -> Array:
    return 1 / (1 + ((x - centre) / width) ** 2)


# fmt: off
CURVES = {
    "emission line": Curve(
        lambda x, a, mu, s, c: a * _bell(x, mu, s) + c,
        linspace(6500, 6650, 300), [(2e-15, 9e-15), (6530, 6620), (1.5, 5), (1e-15, 3e-15)]),
    "absorption dip on a slope": Curve(
        lambda x, c, m, a, f0, w: c + m * x - a * _lorentz(x, f0, w),
        linspace(2.80e9, 2.94e9, 250), [(0.9, 1), (1e-11, 5e-11), (0.02, 0.1), (2.83e9, 2.91e9), (2e6, 6e6)]),
    "capacitor discharge": Curve(
        lambda t, v, tau, c: v * exp(-t / tau) + c,
        linspace(0, 5e-5, 100), [(3, 12), (4e-6, 2e-5), (-0.2, 0.2)]),
    "radioactive decay": Curve(
        lambda t, n, half, b: n * 0.5 ** (t / half) + b,
        linspace(0, 86400, 60), [(2e4, 9e5), (5e3, 3e4), (100, 900)]),
    "damped swing": Curve(
        lambda t, a, g, w, p, c: a * exp(-g * t) * cos(w * t + p) + c,
        linspace(0, 30, 400), [(0.05, 0.3), (0.05, 0.2), (2, 9), (-3, 3), (-0.02, 0.02)]),
    "Ramsey fringes": Curve(
        lambda t, a, t2, f, p, c: a * exp(-((t / t2) ** 2)) * sin(2 * pi * f * t + p) + c,
        linspace(0, 8e-6, 200), [(0.3, 0.5), (3e-6, 6e-6), (1e6, 4e6), (-3, 3), (0.45, 0.55)], 0.04),
    "population": Curve(
        lambda t, k, r, t0: k / (1 + exp(-r * (t - t0))),
        linspace(1900, 2020, 25), [(5e7, 4e8), (0.04, 0.12), (1940, 1990)]),
    "dose and response": Curve(
        lambda c, low, high, ec50, n: low + (high - low) / (1 + (ec50 / c) ** n),
        geomspace(1e-10, 1e-4, 24), [(2, 10), (80, 110), (1e-8, 1e-6), (0.7, 2.5)], 0.03),
    "enzyme with inhibition": Curve(
        lambda s, v, km, ki: v * s / (km + s + s**2 / ki),
        geomspace(1e-6, 1e-2, 20), [(1e-8, 9e-8), (2e-5, 2e-4), (1e-3, 5e-3)]),
    "two lifetimes": Curve(
        lambda t, a, t1, b, t2, c: a * exp(-t / t1) + b * exp(-t / t2) + c,
        linspace(0, 5e-8, 256), [(3e3, 9e3), (8e-10, 2e-9), (1e3, 3e3), (7e-9, 1.5e-8), (10, 60)], 0.004),
    "Arrhenius": Curve(
        lambda t, a, e: a * exp(-e / (GAS * t)),
        linspace(290, 360, 15), [(1e9, 1e12), (5e4, 9e4)], 0.01),
    "diode": Curve(
        lambda v, i0, n: i0 * (exp(v / (n * 0.02585)) - 1),
        linspace(0.3, 0.7, 40), [(1e-13, 1e-11), (1.1, 1.8)], 0.005),
    "two Raman peaks": Curve(
        lambda x, a, m, w, b, n, v, c: a * _lorentz(x, m, w) + b * _lorentz(x, n, v) + c,
        linspace(1000, 2000, 400),
        [(500, 2000), (1300, 1400), (15, 50), (800, 3000), (1550, 1620), (8, 30), (100, 400)]),
    "three chromatogram peaks": Curve(
        lambda t, a, m, s, b, n, u, c, o, v: a * _bell(t, m, s) + b * _bell(t, n, u) + c * _bell(t, o, v),
        linspace(0, 900, 450),
        [(2e4, 9e4), (150, 250), (6, 14), (1e4, 5e4), (400, 480), (8, 18), (1e4, 6e4), (520, 700), (10, 25)],
        0.01),
    "seasons with a trend": Curve(
        lambda t, c, m, a, period, p: c + m * t + a * sin(2 * pi * t / period + p),
        linspace(0, 3650, 240), [(310, 400), (2e-3, 6e-3), (2, 4), (340, 390), (-3, 3)]),
    "two tones": Curve(
        lambda t, a, f, p, b, g, q: a * sin(2 * pi * f * t + p) + b * sin(2 * pi * g * t + q),
        linspace(0, 0.05, 500), [(0.5, 1), (200, 500), (-3, 3), (0.2, 0.5), (700, 1500), (-3, 3)], 0.03),
    "power law with a floor": Curve(
        lambda n, a, k, c: a * n**-k + c,
        geomspace(1e6, 1e10, 18), [(100, 600), (0.25, 0.4), (1.5, 2)], 0.01),
    "stretched relaxation": Curve(
        lambda t, a, tau, beta: a * exp(-((t / tau) ** beta)),
        geomspace(1e-2, 1e5, 50), [(1e8, 3e9), (20, 2000), (0.35, 0.8)], 0.01),
    "knife edge": Curve(
        lambda x, p, x0, w, c: p / 2 * (1 + erf(sqrt(2) * (x - x0) / w)) + c,
        linspace(0.0120, 0.0135, 60), [(1e-3, 5e-3), (0.0124, 0.0131), (5e-5, 2e-4), (0, 1e-4)]),
    "Fermi edge": Curve(
        lambda e, a, mu, t, c: a / (exp((e - mu) / (8.617e-5 * t)) + 1) + c,
        linspace(16.6, 17.1, 150), [(2e3, 2e4), (16.75, 16.95), (80, 300), (20, 200)]),
    "driven resonance": Curve(
        lambda f, a, f0, q: a / sqrt((f0**2 - f**2) ** 2 + (f0 * f / q) ** 2),
        linspace(31000, 34000, 200), [(0.01, 0.1), (32000, 33000), (100, 400)], 0.01),
    "black body": Curve(
        lambda w, a, t: a / w**5 / (exp(1.9864e-25 / (w * BOLTZMANN * t)) - 1),
        linspace(3e-7, 2.5e-6, 80), [(1e-22, 1e-20), (2500, 7000)]),
    "oral dose": Curve(
        lambda t, v, ka, ke: 500 * ka / (v * (ka - ke)) * (exp(-ke * t) - exp(-ka * t)),
        np.array([15, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1440.0]),
        [(2e4, 6e4), (0.015, 0.04), (1e-3, 4e-3)]),
    "Gompertz growth": Curve(
        lambda t, a, mu, lag, c: c + a * exp(-exp(mu * np.e / a * (lag - t) + 1)),
        linspace(0, 1440, 97), [(0.8, 1.6), (2e-3, 6e-3), (150, 450), (0.05, 0.1)], 0.01),
    "Voigt line": Curve(
        lambda x, a, mu, s, g, c: a * voigt_profile(x - mu, s, g) + c,
        linspace(27, 30, 200), [(500, 3000), (28, 29), (0.03, 0.08), (0.03, 0.08), (50, 200)], 0.01),
    "single slit": Curve(
        lambda x, a, x0, k, c: a * np.sinc(k * (x - x0)) ** 2 + c,
        linspace(0, 0.04, 200), [(100, 250), (0.015, 0.025), (150, 400), (2, 12)], 0.01),
    "Morse well": Curve(
        lambda r, d, a, r0, c: d * (1 - exp(-a * (r - r0))) ** 2 + c,
        linspace(8e-11, 4e-10, 40), [(4e-19, 9e-19), (1.5e10, 2.2e10), (1.1e-10, 1.4e-10), (-9e-18, -5e-18)],
        0.003),
    "Antoine": Curve(
        lambda t, a, b, c: 10 ** (a - b / (t + c)),
        linspace(280, 380, 21), [(9, 10.3), (1200, 1750), (-55, -35)], 0.002),
    "broken line": Curve(
        lambda x, x0, y0, m, n: y0 + np.where(x < x0, m, n) * (x - x0),
        linspace(50, 400, 36), [(180, 300), (1, 2.5), (1e-3, 4e-3), (0.03, 0.08)]),
    "particle sizes": Curve(
        lambda d, n, median, s: n / (d * s * sqrt(2 * pi)) * exp(-(log(d / median) ** 2) / (2 * s**2)),
        geomspace(1e-8, 1e-5, 60), [(1e3, 1e5), (8e-8, 6e-7), (0.3, 0.7)]),
    "peak on a falling background": Curve(
        lambda e, b, k, a, mu, s: b * exp(-k * e) + a * _bell(e, mu, s),
        linspace(100, 160, 120), [(5e4, 2e5), (0.025, 0.04), (200, 500), (118, 140), (1.2, 2.5)], 0.005),
    "shear thinning": Curve(
        lambda g, high, low, t, n: log(low + (high - low) * (1 + (t * g) ** 2) ** ((n - 1) / 2)),
        geomspace(1e-3, 1e5, 40), [(200, 5000), (0.05, 0.5), (1, 20), (0.15, 0.4)], 0.004),
}
# fmt: on
TUNING, REPORTING = list(CURVES)[::2], list(CURVES)[1::2]

# Lines whose height is about that of the noise. The second parameter is the place, and the third the width.
FAINT_LINES = {
    "faint Lorentzian": Curve(
        lambda x, a, m, w, c: a * _lorentz(x, m, w) + c,
        linspace(480, 560, 160), [(30, 60), (500, 540), (1.5, 3), (80, 120)], 0.7),
    "faint Gaussian": Curve(
        lambda x, a, m, s, c: a * _bell(x, m, s) + c,
        linspace(6500, 6650, 600), [(2e-16, 5e-16), (6530, 6620), (0.7, 1.5), (1e-15, 3e-15)], 0.9),
    "faint dip on a slope": Curve(
        lambda x, a, m, s, c, k: c + k * x - a * _bell(x, m, s),
        linspace(0, 10, 80), [(0.02, 0.03), (2, 8), (0.15, 0.3), (0.9, 1), (-1e-3, 1e-3)], 0.5),
}  # fmt: skip
# A good guess of each parameter is off by up to this share of it,
GOOD_GUESS = 0.1
# or by less if the curve would bend by more than this share of its move: a peak's place by half a width.
GOOD_BEND = 0.3
# A poor one is off by up to this factor.
POOR_GUESS = 3.0


class Sample(NamedTuple):
    """Noisy data of a curve, and the sum of squares that a descent from the true parameters reaches."""

    model: Callable[..., Array]
    x: Array
    y: Array
    truth: Array
    least: float

    def is_right(self, parameters: Array) -> bool:
        """Whether these fit as well as that descent, to a thousandth."""
        with np.errstate(all="ignore"):
            return bool(np.sum((self.model(self.x, *parameters) - self.y) ** 2) <= 1.001 * self.least)

    def is_on_line(self, parameters: Array) -> bool:
        """Whether these put one of `FAINT_LINES` within two widths of its place."""
        return bool(abs(parameters[1] - self.truth[1]) < 2 * self.truth[2])

    def good_guess(self, seed: int) -> Array:
        """Draw parameters near the true ones."""
        clean, shares = self.model(self.x, *self.truth), np.full(len(self.truth), GOOD_GUESS)
        for j, axis in enumerate(np.diag(self.truth)):
            while True:
                up, down = (self.model(self.x, *self.truth + sign * shares[j] * axis) for sign in (1, -1))
                if np.linalg.norm(up + down - 2 * clean) <= GOOD_BEND * np.linalg.norm(up - down):
                    break
                shares[j] /= 2
        return self.truth * (1 + shares * np.random.default_rng(seed).uniform(-1, 1, len(shares)))

    def poor_guess(self, seed: int) -> Array:
        """Draw parameters of about the true magnitudes."""
        return self.truth * POOR_GUESS ** np.random.default_rng([seed, 1]).uniform(-1, 1, len(self.truth))


def sample(curve: Curve, seed: int) -> Sample:
    """Draw the parameters and the noise."""
    rng = np.random.default_rng([seed, len(curve.x)])
    truth = rng.uniform(*np.transpose(curve.ranges))
    clean = curve.model(curve.x, *truth)
    deviation = curve.noise * np.ptp(clean)
    y = clean + deviation * rng.standard_normal(clean.shape)
    with np.errstate(all="ignore"):
        fit = least_squares(lambda u: (curve.model(curve.x, *u * truth) - y) / deviation, np.ones(len(truth)))
    return Sample(curve.model, curve.x, y, truth, 2 * fit.cost * deviation**2)
