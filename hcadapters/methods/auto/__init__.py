"""Auto, this library's own method. It is not from a paper; each search's file names its source."""

from hcadapters.methods.auto.method import AutoMethod
from hcadapters.optimizer import Optimizer

__all__ = ["Auto"]


class Auto(Optimizer, name="auto", method=AutoMethod):
    """The default: a portfolio of searches, which gives evaluations to whichever is paying.

    It takes the arguments of `Optimizer`. It has no paper preset.

    Parameters
    ----------
    tol : float, default 1e-11
        The step, relative to each variable's size, that ends each of its descents.
    minima : int, optional
        Spend the run on finding this many distinct minima, the best first, for ``result.minima``.

    Examples
    --------
    >>> import hcadapters as hc
    >>> optimizer = hc.Auto([(-5, 5)] * 2, budget=300, seed=0)
    >>> optimizer.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2).x.round(4).tolist()
    [1.0, -2.0]
    """
