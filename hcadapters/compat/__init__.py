"""Stand-ins for scipy's optimisers: change the import, and keep the call.

The signatures, callbacks and result fields are scipy's. The algorithm is not: each runs one of this
library's methods, `Auto` unless ``method=`` names another. Only `basinhopping` keeps scipy's hops where a
call needs them, and `curve_fit` and `least_squares` begin with scipy's descent.

Wherever our method searches in place of one of scipy's five global optimisers:

- Iterations are counted in evaluations, so limits on them imply a ceiling on evaluations.
- No point but `x0`, `init` and the sample of `shgo` lies exactly on a bound. An optimum on a bound is reached
  to rounding.
- Without `seed` or `rng`, a seed is drawn from numpy's global state. `shgo` and `direct` repeat themselves.
- With a map as `workers`, every call goes through it. It gets the objective and an array of shape (S, N).
"""

from hcadapters.compat._basinhopping import basinhopping
from hcadapters.compat._differential_evolution import differential_evolution
from hcadapters.compat._direct import direct
from hcadapters.compat._dual_annealing import dual_annealing
from hcadapters.compat._shgo import shgo
from hcadapters.compat.fitting import curve_fit, least_squares

__all__ = [
    "basinhopping",
    "curve_fit",
    "differential_evolution",
    "direct",
    "dual_annealing",
    "least_squares",
    "shgo",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # pickles name it
