"""The textbook functions that the papers use. Each takes one point (d,) or a batch (d, S)."""

from __future__ import annotations

from typing import Any

import numpy as np

from .problem import Array, Function, Problem, box, column


def _index(x: Array) -> Array:
    return column(np.arange(1, len(x) + 1, dtype=float), x)


def sphere(x: Array) -> Any:
    """Σ x²."""
    return x @ x if x.ndim == 1 else np.einsum("ij,ij->j", x, x)


def rastrigin(x: Array) -> Any:
    """Σ x² + 10 − 10 cos 2πx, written with sin² so that no digit is lost near the minimum."""
    return sphere(x) + 20 * sphere(np.sin(np.pi * x))


def ackley(x: Array) -> Any:
    """Ackley's function, written with expm1 so that its minimum is exactly 0."""
    funnel = -20 * np.expm1(-0.2 * np.sqrt(sphere(x) / len(x)))
    return funnel - np.e * np.expm1(-2 * sphere(np.sin(np.pi * x)) / len(x))


def griewank(x: Array) -> Any:
    """1 + Σ x²/4000 − Π cos(x/√i)."""
    return sphere(x) / 4000 + (1 - np.cos(x / np.sqrt(_index(x))).prod(axis=0))


def rosenbrock(x: Array) -> Any:
    """Σ 100 (x[i+1] − x[i]²)² + (x[i] − 1)²."""
    return 100 * sphere(x[1:] - x[:-1] ** 2) + sphere(x[:-1] - 1)


def schwefel_2_22(x: Array) -> Any:
    """Σ |x| + Π |x|."""
    size = np.abs(x)
    return size.sum(axis=0) + size.prod(axis=0)


def schwefel_1_2(x: Array) -> Any:
    """Σ_i (Σ_{j≤i} x_j)², in which all variables interact."""
    return sphere(x.cumsum(axis=0))


def schwefel_2_26(x: Array) -> Any:
    """Σ 418.98... − x sin √|x|, which falls below 0 outside its box."""
    return (418.9828872724337 - x * np.sin(np.sqrt(np.abs(x)))).sum(axis=0)


def summed_squares(x: Array) -> Any:
    """Σ_i Σ_{j≤i} x_j², known as the rotated hyper-ellipsoid although it is separable."""
    return np.arange(len(x), 0.0, -1) @ (x * x)


def ellipsoid(x: Array) -> Any:
    """Σ i² x²."""
    return sphere(_index(x) * x)


def step(x: Array) -> Any:
    """Σ ⌊x + ½⌋²."""
    return sphere(np.floor(x + 0.5))


def sine_square(x: Array) -> Any:
    """(π/n) [10 sin² πx₁ + Σ (x_i − 1)² (1 + 10 sin² πx_{i+1}) + (x_n − 1)²]."""
    ripple, gap = 10 * np.sin(np.pi * x) ** 2, (x - 1) ** 2
    return np.pi / len(x) * (ripple[0] + (gap[:-1] * (1 + ripple[1:])).sum(axis=0) + gap[-1])


def levy(x: Array) -> Any:
    """Levy's function of w = 1 + (x − 1)/4."""
    w = 1 + (x - 1) / 4
    gap = (w - 1) ** 2
    middle = (gap[:-1] * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)).sum(axis=0)
    return np.sin(np.pi * w[0]) ** 2 + middle + gap[-1] * (1 + np.sin(2 * np.pi * w[-1]) ** 2)


def penalized(x: Array) -> Any:
    """The second penalised function of Yao, Liu and Lin."""
    ripple, gap = np.sin(3 * np.pi * x) ** 2, (x - 1) ** 2
    last = gap[-1] * (1 + np.sin(2 * np.pi * x[-1]) ** 2)
    penalty = 100 * sphere(np.maximum(np.abs(x) - 5, 0) ** 2)
    return 0.1 * (ripple[0] + (gap[:-1] * (1 + ripple[1:])).sum(axis=0) + last) + penalty


def six_hump_camel(point: Array) -> Any:
    """The six-hump camel."""
    x, y = point
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 - x * y - 4 * y**2 + 4 * y**4


def branin(point: Array) -> Any:
    """Branin's function."""
    x, y = point
    return (y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6) ** 2 + (10 - 1.25 / np.pi) * np.cos(x) + 10


def goldstein_price(point: Array) -> Any:
    """The function of Goldstein and Price."""
    x, y = point
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    return first * (30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2))


_KOWALIK_RATES = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_KOWALIK_DOSES = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])


def kowalik(x: Array) -> Any:
    """Kowalik and Osborne's fit of an enzyme's reaction rates, which has poles."""
    b = column(_KOWALIK_DOSES, x)
    with np.errstate(divide="ignore", invalid="ignore"):
        return sphere(column(_KOWALIK_RATES, x) - x[0] * (b * b + b * x[1]) / (b * b + b * x[2] + x[3]))


_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_WIDTHS = {
    3: np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    6: np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    ),
}
_HARTMANN_CENTRES = {
    3: 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381.5, 5743, 8828]]),
    6: 1e-4
    * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    ),
}


def hartmann(x: Array) -> Any:
    """Hartmann's four wells, in 3 or 6 dimensions."""
    gaps = x.T[..., None, :] - _HARTMANN_CENTRES[len(x)]
    return -np.exp(-(_HARTMANN_WIDTHS[len(x)] * gaps**2).sum(axis=-1)) @ _HARTMANN_DEPTHS


# Name: the function, half the side of its usual box, and each coordinate of its minimizer. The minima are 0.
SCALABLE: dict[str, tuple[Function, float, float | None]] = {
    "sphere": (sphere, 5.12, 0.0),
    "rastrigin": (rastrigin, 5.12, 0.0),
    "ackley": (ackley, 32.0, 0.0),
    "griewank": (griewank, 600.0, 0.0),
    "rosenbrock": (rosenbrock, 2.048, 1.0),
    "schwefel_2_22": (schwefel_2_22, 10.0, 0.0),
    "schwefel_1_2": (schwefel_1_2, 100.0, 0.0),
    "schwefel_2_26": (schwefel_2_26, 500.0, None),  # lower outside its box, so it must not be moved
    "summed_squares": (summed_squares, 65.0, 0.0),
    "ellipsoid": (ellipsoid, 5.12, 0.0),
    "step": (step, 100.0, 0.0),
    "sine_square": (sine_square, 10.0, 1.0),
    "levy": (levy, 10.0, 1.0),
    "penalized": (penalized, 50.0, 1.0),
}

_FIXED = [
    ("six_hump_camel", six_hump_camel, box((-5, 5), 2), -1.0316284534898774, [0.08984201, 0.7126564]),
    ("branin", branin, box([(-5, 10), (0, 15)]), 1.25 / np.pi, [np.pi, 2.275]),
    ("goldstein_price", goldstein_price, box((-2, 2), 2), 3.0, [0.0, -1.0]),
    (
        "kowalik",
        kowalik,
        box((-5, 5), 4),
        3.0748598780560e-4,
        [0.19283345, 0.19083624, 0.1231173, 0.13576599],
    ),
    ("hartmann_3", hartmann, box((0, 1), 3), -3.8627821478207554, [0.11461434, 0.55564885, 0.85254695]),
    (
        "hartmann_6",
        hartmann,
        box((0, 1), 6),
        -3.322368011415515,
        [0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053],
    ),
]
FIXED = {name: Problem(name, f, bounds, minimum, np.array(at)) for name, f, bounds, minimum, at in _FIXED}


def textbook(name: str, dimension: int | None = None, half_side: float | None = None) -> Problem:
    """Build a textbook problem.

    Parameters
    ----------
    name : str
        A key of `SCALABLE` or of `FIXED`.
    dimension : int, optional
        The number of variables, which a scalable function needs.
    half_side : float, optional
        Puts a scalable function in the box ±`half_side` instead of its usual one.
    """
    if name in FIXED:
        if dimension not in (None, FIXED[name].dimension) or half_side is not None:
            raise ValueError(f"{name} has {FIXED[name].dimension} variables and a box of its own")
        return FIXED[name]
    if name not in SCALABLE:
        raise ValueError(
            f"no textbook function is named {name!r}; there are {', '.join([*SCALABLE, *FIXED])}"
        )
    if dimension is None:
        raise ValueError(f"{name} needs a dimension")
    function, usual, at = SCALABLE[name]
    half = usual if half_side is None else half_side
    minimizer = None if at is None else np.full(dimension, at)
    return Problem(name, function, box((-half, half), dimension), 0.0, minimizer)
