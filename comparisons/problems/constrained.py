"""Twelve constrained problems of the CEC 2006 competition (Liang et al. 2006).

Each formula gives the objective, then the inequalities (at most 0), then the equalities. The minima are
those at which every constraint holds exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import exp, pi, prod, sin

import numpy as np

from .problem import Array, Problem, box

Values = tuple[float, ...]


def _g01(*x: float) -> Values:
    a, b, c, _, e, f, g, h, i, j, k, m, _ = x
    return (
        5 * sum(v - v * v for v in x[:4]) - sum(x[4:]),
        2 * a + 2 * b + j + k - 10,
        2 * a + 2 * c + j + m - 10,
        2 * b + 2 * c + k + m - 10,
        j - 8 * a,
        k - 8 * b,
        m - 8 * c,
        j - 2 * x[3] - e,
        k - 2 * f - g,
        m - 2 * h - i,
    )


def _g03(*x: float) -> Values:
    return -(len(x) ** (len(x) / 2)) * prod(x), sum(v * v for v in x) - 1


def _g04(a: float, b: float, c: float, d: float, e: float) -> Values:
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c * c
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    value = 5.3578547 * c * c + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return value, -u, u - 92, 90 - v, v - 110, 20 - w, w - 25


def _g05(a: float, b: float, c: float, d: float) -> Values:
    return (
        3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        c - d - 0.55,
        d - c - 0.55,
        1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
        1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
        1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
    )


def _g06(a: float, b: float) -> Values:
    return (
        (a - 10) ** 3 + (b - 20) ** 3,
        100 - (a - 5) ** 2 - (b - 5) ** 2,
        (a - 6) ** 2 + (b - 5) ** 2 - 82.81,
    )


def _g07(*x: float) -> Values:
    a, b, c, d, e, f, g, h, i, j = x
    first = a * a + b * b + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    return (
        first + 2 * (f - 1) ** 2 + 5 * g * g + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c * c - 7 * d - 120,
        5 * a * a + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a * a + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e * e - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    )


def _g08(a: float, b: float) -> Values:
    return -(sin(2 * pi * a) ** 3) * sin(2 * pi * b) / (a**3 * (a + b)), a * a - b + 1, 1 - a + (b - 4) ** 2


def _g09(*x: float) -> Values:
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return (
        first + 10 * e**6 + 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a * a + 3 * b**4 + c + 4 * d * d + 5 * e - 127,
        7 * a + 3 * b + 10 * c * c + d - e - 282,
        23 * a + b * b + 6 * f * f - 8 * g - 196,
        4 * a * a + b * b - 3 * a * b + 2 * c * c + 5 * f - 11 * g,
    )


def _g10(*x: float) -> Values:
    a, b, c, d, e, f, g, h = x
    return (
        a + b + c,
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        100 * a - a * f + 833.33252 * d - 83333.333,
        b * d - b * g - 1250 * d + 1250 * e,
        c * e - c * h - 2500 * e + 1250000,
    )


def _g11(a: float, b: float) -> Values:
    return a * a + (b - 1) ** 2, b - a * a


def _g13(*x: float) -> Values:
    a, b, c, d, e = x
    return exp(prod(x)), sum(v * v for v in x) - 10, b * c - 5 * d * e, a**3 + b**3 + 1


def _g24(a: float, b: float) -> Values:
    return (
        -a - b,
        -2 * a**4 + 8 * a**3 - 8 * a * a + b - 2,
        -4 * a**4 + 32 * a**3 - 88 * a * a + 96 * a + b - 36,
    )


def _objective(formula: Callable[..., Values], x: Array) -> float:
    return formula(*x.tolist())[0]


def _constraints(formula: Callable[..., Values], x: Array) -> Array:
    return np.array(formula(*x.tolist())[1:])


def from_formula(
    formula: Callable[..., Values], bounds: Array, minimum: float, equalities: int = 0
) -> Problem:
    """The problem whose `formula` takes the variables, and gives the objective and then the constraints."""
    return Problem(
        formula.__name__.lstrip("_"),
        partial(_objective, formula),
        bounds,
        minimum,
        vectorized=False,
        constraints=partial(_constraints, formula),
        equalities=equalities,
    )


CONSTRAINED = {
    problem.name: problem
    for problem in (
        from_formula(_g01, box([(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)]), -15.0),
        from_formula(_g03, box((0, 1), 10), -1.0, equalities=1),
        from_formula(_g04, box([(78, 102), (33, 45)] + [(27, 45)] * 3), -30665.5386717833),
        from_formula(_g05, box([(0, 1200)] * 2 + [(-0.55, 0.55)] * 2), 5126.4981095953, equalities=3),
        from_formula(_g06, box([(13, 100), (0, 100)]), -6961.8138755802),
        from_formula(_g07, box((-10, 10), 10), 24.3062090682),
        from_formula(_g08, box((1e-5, 10), 2), -0.0958250414180),  # the formula divides by zero at 0
        from_formula(_g09, box((-10, 10), 7), 680.6300573744),
        from_formula(_g10, box([(100, 1e4)] + [(1000, 1e4)] * 2 + [(10, 1000)] * 5), 7049.2480205287),
        from_formula(_g11, box((-1, 1), 2), 0.75, equalities=1),
        from_formula(_g13, box([(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3), 0.0539498477703, equalities=3),
        from_formula(_g24, box([(0, 3), (0, 4)]), -5.5080132715954),
    )
}
