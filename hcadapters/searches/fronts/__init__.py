"""The parts of the search for a Pareto front. The arms in `methods/auto/arms/fronts` are built on them.

- Local quadratic models of the objectives and constraints make most of a short run. A step that ends
  infeasible is moved onto the constraints. A fit costs up to a few milliseconds, so fits grow ever rarer.
- Points between and beyond neighbours, crossover and mutation fill the front in, and find its other pieces.
- Descents, restarts and CMA-ES on a scalarisation serve on ridges, on rugged ground, and above about 100
  variables.
- Sweeps along the axes pass many local fronts, where the variables act apart.

These take turns. Each has a least share, and the rest goes to those that have lately added most hypervolume.
`tol` is the step that ends each descent, here at least 1e-6.

Without a budget, a run ends after a stretch in which the front moved by less than 0.03% of its range, times
(objectives - 1)² and at most 1%. A stretch is 600 evaluations plus 150 a variable, or half of the run before
it if that is more. The front that a run returns is kept, and thinned, by `core/front.py`.
"""
