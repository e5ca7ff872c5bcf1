"""Figures as the papers print them. The filled function's rows are in `filled`."""

from __future__ import annotations

from .problem import Problem
from .textbook import textbook

# Abiyev and Tunay 2015: HO's mean after 5,000 iterations, by (dimension, population).
# The 1,000-D figures are its Table 2, and the others stand in its section 4.
HO_SETTINGS = ((1000, 100), (1000, 1000), (1000, 10_000), (5000, 100), (10_000, 100))
HO_MEANS = {
    name: dict(zip(HO_SETTINGS, means, strict=True))
    for name, means in {
        "ackley": (5.01e-12, 2.46e-13, 5.12e-12, 2.76e-7, 1.16e-6),
        "rastrigin": (1.83e-10, 4.54e-11, 3.63e-11, 7.13e-10, 2.99e-9),
        "rosenbrock": (5.68e-17, 8.16e-17, 2.06e-17, 1.15e-8, 3.38e-8),
        "sphere": (1.56e-59, 5.86e-59, 1.12e-72, 4.64e-20, 2.40e-16),
        "griewank": (2.22e-15, 6.32e-15, 5.44e-15, 3.34e-13, 1.11e-16),
    }.items()
}
# Its Table 3: (HO, GA, PSO) at 1,000-D after 1,000 iterations.
HO_AGAINST_GA_AND_PSO = {
    "ackley": (1.07e-3, 7.87, 9.02),
    "rastrigin": (6.07e-4, 1.07e4, 1.40e4),
    "rosenbrock": (5.13e-2, 1.12e3, 6.58e6),
    "sphere": (1.16e-8, 3.45e3, 5.50e3),
}

# Tunay and Abiyev 2022: means with 50 points and 50 iterations, by dimension. F1 to F6 stand in order.
# Its Table 1, where HO is called HOS:
HOS_MEANS = {
    "sphere": {30: 8.88, 60: 59.2, 90: 149.0},
    "schwefel_2_22": {30: 26.7, 60: 101.0, 90: 167.0},
    "summed_squares": {30: 2.10e4, 60: 2.77e5, 90: 9.81e5},
    "ackley": {30: 10.6, 60: 15.1, 90: 16.9},
    "griewank": {30: 31.0, 60: 150.0, 90: 419.0},
    "ellipsoid": {30: 261.0, 60: 2.75e3, 90: 1.04e4},
}
# Its Tables 1 and 5:
HOS_PLUS_MEANS = {
    "sphere": {20: 4.69e-55, 30: 2.63e-51, 50: 2.99e-44, 60: 6.39e-39, 90: 2.19e-32, 100: 1.20e-30},
    "schwefel_2_22": {20: 4.68e-33, 30: 1.98e-27, 50: 1.69e-26, 60: 3.88e-22, 90: 5.72e-18, 100: 3.77e-16},
    "summed_squares": {30: 2.69e-47, 60: 1.75e-34, 90: 1.35e-28},
    "ackley": {20: 1.29e-16, 30: 3.57e-15, 50: 1.59e-15, 60: 2.53e-14, 90: 4.29e-13, 100: 3.69e-12},
    "griewank": {30: 0.0, 60: 0.0, 90: 0.0},
    "ellipsoid": {30: 2.19e-48, 60: 3.39e-36, 90: 2.99e-29},
}

# Bozorgzadeh, Rahimi and Shiry Ghidary, Table 2: (least error of 30 runs, mean evaluations), by dimension.
# Its other columns are left out, since some of the means exceed their maxima. The paper gives names but
# no formulas: "Schwefel2" as summed_squares and "Levy2" as penalized are the readings that fit its figures.
PLANE_ROWS: dict[str, dict[int, tuple[float, int]]] = {
    "sphere": {
        30: (3.53e-10, 398_112), 40: (2.09e-08, 456_094), 50: (2.35e-08, 522_142), 60: (5.08e-07, 550_930),
        70: (2.46e-07, 625_360),
    },
    "schwefel_2_22": {
        10: (2.1e-08, 361_492), 20: (2.36e-07, 456_830), 30: (2.99e-07, 545_902), 40: (3.77e-07, 669_906),
        50: (2.69e-10, 748_300), 60: (1.02e-06, 818_026), 70: (2.11e-06, 893_944),
    },
    "summed_squares": {
        10: (8.28e-90, 295_324), 20: (2.27e-17, 354_448), 30: (2.69e-10, 429_844), 40: (5.73e-12, 481_568),
        50: (8.36e-11, 557_538), 60: (5.29e-11, 633_012), 70: (1.12e-09, 691_604),
    },
    "schwefel_2_26": {
        10: (0.000127, 385_048), 20: (0.000255, 514_696), 30: (0.000382, 610_928), 40: (0.000509, 637_700),
        50: (0.000636, 750_640), 60: (0.000764, 814_104), 70: (0.000893, 896_662),
    },
    "step": {
        10: (0, 161_342), 20: (0, 196_270), 30: (0, 229_374), 40: (0, 262_702),
        50: (0, 296_194), 60: (0, 329_082), 70: (0, 361_446),
    },
    "ackley": {
        10: (6.66e-15, 685_546), 20: (1.69e-07, 1_101_278), 30: (1.09e-06, 1_483_884),
        40: (1.87e-06, 1_843_658), 50: (2.92e-06, 2_253_190), 60: (8e-06, 2_531_432),
        70: (8.25e-06, 2_818_196),
    },
    "griewank": {
        10: (0.00986, 510_726), 20: (6.55e-15, 436_254), 30: (1.83e-11, 467_052), 40: (1.1e-10, 477_716),
        50: (2.85e-07, 547_082), 60: (1.92e-07, 543_250), 70: (6.62e-08, 604_096),
    },
    "penalized": {
        10: (5.76e-32, 261_440), 20: (6.91e-18, 328_806), 30: (6.14e-10, 398_454), 40: (8.78e-11, 424_246),
        50: (6.17e-09, 492_876), 60: (7.21e-09, 571_400), 70: (6.02e-09, 606_904),
    },
    "kowalik": {4: (1.4e-08, 2_332_676)},
    "six_hump_camel": {2: (4.65e-08, 184_032)},
    "branin": {2: (3.6e-07, 178_872)},
    "goldstein_price": {2: (2.35e-09, 199_726)},
    "hartmann_3": {3: (2.5e-06, 203_816)},
    "hartmann_6": {6: (2.17e-06, 249_410)},
}  # fmt: skip


def plane_problem(name: str, dimension: int) -> Problem:
    """Build a problem of `PLANE_ROWS` in the box that is usual in that paper's sources."""
    return textbook(name, dimension, half_side=100.0 if name in ("sphere", "summed_squares") else None)
