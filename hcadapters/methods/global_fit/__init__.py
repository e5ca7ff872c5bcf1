"""What `curve_fit` and `least_squares` add to scipy's descent: a judgement of it, and a search for better.

It is no method that users can choose, but a few runs of the engine. Each has residuals of its own.
"""

from hcadapters.methods.global_fit.doubt import LocalFit
from hcadapters.methods.global_fit.fit import Better, GlobalFit
from hcadapters.methods.global_fit.view import Curve

__all__ = ["Better", "Curve", "GlobalFit", "LocalFit"]
