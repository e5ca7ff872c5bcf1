"""Bayesian optimisation, for evaluations that cost far more than a few milliseconds. See `picker`.

What it does for each trait of a tuning study:

- *Conditional variables.* It learns which ones a point will use, and an unused one adds no distance. Every
  branch keeps being tried, the more often the less it lags and the less it has been tried. A branch is left
  once five points across it have tied.
- *Categories.* It tries the best point again with one category changed, as the other variables improve.
- *Failures.* It models their chance apart from the values, so failures at random do not steer it.
- *Constraints.* It models their values, and weighs each candidate by its chance of being feasible.
- *Many variables.* It changes them in groups, and learns which few matter.
- *Steps or noise.* It keeps a gap between points, of a whole step or 0.8% of the range in some variable, or
  less where one or two variables leave no room.
- *A smooth objective.* The gap closes once values prove predictable. To find that out, Auto may also spend
  8 to 24 trials on a line, after trial 100, 300, 900 and so on: see `methods/auto/arms/tuning.py`.
- *A long run.* The model keeps the 160 points that say most.
"""
