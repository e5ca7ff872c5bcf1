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
        The step, relative to each variable's size, that ends each of its searches.
    minima : int, optional
        Spend the run on finding this many distinct minima, the best first, for ``result.minima``.
        It may be up to 10,000. The rows of ``x0`` are the first starts, and with ``restarts=False`` the only
        ones. A descent keeps its integers fixed, so a listed point is a minimum in the continuous variables.
        Where a side is open, Auto looks within 10·max(1, |x0|) of ``x0``, unless the best point leads
        further. Without a budget, the run ends once it has found no new minimum for as long as it took to
        find the last, and for at least 1,500 evaluations per variable.

    Notes
    -----
    To detect noise, Auto repeats the best point after about 8 evaluations, and later one more point. Values
    of a few levels, such as won or lost, may agree by chance and get up to 20 repeats. Repeats take at most
    a twentieth of the budget, so a budget below 20 affords none. A solver's noise, which is the same at a
    repeated point, is sought once at 14 new points if a descent stalls, though not in a run that is a single
    descent. Rounding, steps, kinks, ripples and differences below 1e-10 of the value are not noise.

    Under noise, the estimate is renewed each time the run has grown by a third, so a callback, ``max_time``
    or an interrupt gets a fair answer too. The last √budget evaluations or so go to the final estimate.
    With a solver's noise, that is the mean over points a billionth of the box from ``x``. A ``target`` is
    reached once the estimate lies four standard errors below it, and a value that meets it before the first
    repeat is repeated at once. Without a budget, the run ends after three stretches of evaluations in a row
    in which the estimate has not fallen by two standard errors.

    Examples
    --------
    >>> import hcadapters as hc
    >>> optimizer = hc.Auto([(-5, 5)] * 2, budget=300, seed=0)
    >>> optimizer.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2).x.round(4).tolist()
    [1.0, -2.0]
    """
