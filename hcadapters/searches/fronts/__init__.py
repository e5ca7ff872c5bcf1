"""The parts of the search for a Pareto front. The arms in `methods/auto/arms/fronts` are built on them.

- Local quadratic models of the objectives and constraints make most of a short run. A step that ends
  infeasible is moved onto the constraints. A fit costs up to a few milliseconds, so fits grow ever rarer.
- Points between and beyond neighbours, crossover and mutation fill the front in, and find its other pieces.
- Descents, restarts and CMA-ES on a scalarisation serve on ridges, on rugged ground, and above about 100
  variables.
- Sweeps along the axes pass many local fronts, where the variables act apart.
- A population with niches, some of it blind to the constraints, serves on deceptive fronts, and crosses
  infeasible ground.
"""
