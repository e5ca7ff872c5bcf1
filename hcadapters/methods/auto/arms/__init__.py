"""The arms of Auto: how it starts each search, again and again, and when it gives a run up.

Each search is written from its published description, which its own file cites. The arms grew from these:

- ``model``: hypercube optimisation's cube, and TuRBO.
- ``quadratic``: Powell's NEWUOA and BOBYQA, and under constraints COBYQA.
- ``mutation``: the (1+1) evolutionary algorithm, and simulated annealing.
- ``survey``: the future work that the paper on plane search states.
- ``descent``: the local searches of hypercube optimisation and of the filled function.
- ``integers``: the extended poll (Audet and Dennis), and outer approximation (Duran and Grossmann).
- ``planes`` and ``focus``: plane search. So did ``lines``, with Brent-STEP, and ``groups``, with recursive
  differential grouping.
- ``restart``: multi-level single linkage, scatter search, and the filled function.
- ``magnitudes``: multistart.
- ``funnels``: nearest-better clustering.
- ``cma``: hypercube optimisation's moving cube, and CMA-ES with diagonal decoding.
"""
