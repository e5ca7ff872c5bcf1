"""Derivative-free global optimisers, with adapters for scipy, nevergrad and optuna."""

from hcadapters.core.variables import Choice, Integer, Real
from hcadapters.functional import minimize
from hcadapters.methods.auto import Auto
from hcadapters.methods.filled_function import FilledFunction
from hcadapters.methods.hypercube import Hypercube
from hcadapters.methods.hypercube_plus import HypercubePlus
from hcadapters.methods.plane_search import PlaneSearch
from hcadapters.optimizer import Optimizer, load
from hcadapters.plotting import plot
from hcadapters.profiles import profile

__version__ = "0.2.0"
__all__ = [
    "Auto",
    "Choice",
    "FilledFunction",
    "Hypercube",
    "HypercubePlus",
    "Integer",
    "Optimizer",
    "PlaneSearch",
    "Real",
    "load",
    "minimize",
    "plot",
    "profile",
]
