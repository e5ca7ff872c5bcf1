"""`curve_fit` and `least_squares`: scipy's own descent, and a global search where that leaves doubt.

These files read scipy's arguments and write its results. `methods/global_fit/` judges and searches.
"""

from hcadapters.compat.fitting.curves import curve_fit
from hcadapters.compat.fitting.residuals import least_squares

__all__ = ["curve_fit", "least_squares"]
