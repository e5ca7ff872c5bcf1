"""The methods as nevergrad optimizers. Importing this module adds them to nevergrad's registry."""

from __future__ import annotations

import functools
from typing import Any

try:
    from nevergrad.optimization import base
except ModuleNotFoundError as error:
    if not str(error.name).startswith("nevergrad"):
        raise
    raise ModuleNotFoundError(
        "hcadapters.nevergrad needs nevergrad: run `pip install nevergrad`, or install hcadapters with its "
        "nevergrad extra",
        name="nevergrad",
    ) from None

from hcadapters.nevergrad.adapter import Adapter
from hcadapters.optimizer import ARGUMENTS, LOOP_ARGUMENTS, optimizer_class

__all__ = ["ConfiguredHC", "HCAuto", "HCFilledFunction", "HCHypercube", "HCHypercubePlus", "HCPlaneSearch"]


class ConfiguredHC(base.ConfiguredOptimizer):
    """A method with its options. Call it with ``(parametrization, budget=None, num_workers=1)``.

    Parameters
    ----------
    method : str or class
        A method's name, such as ``"hypercube"``, or its class.
    **options
        ``preset``, ``restarts``, ``tol``, ``maxiter``, ``noisy`` and the method's own; ``min_batch``, by
        default `num_workers`; and ``constraint_tol``, by default 0 as in nevergrad.

    Notes
    -----
    A method searches the values themselves, at any depth, and not nevergrad's standardized data:

    - ``Array`` and ``Scalar``: the whole range, bounds included, whatever the bounding method. An open side
      starts three sigmas from the initial value, and moves out as the best point nears it.
    - ``Log``: the exponent.
    - ``set_integer_casting()``: an integer, whose two end values are as likely as the others.
    - ``Choice`` and ``TransitionChoice(ordered=False)``: a category. A candidate holds one option, and is
      not drawn at random. Auto's model knows that a parameter within another option has no effect.
    - ``TransitionChoice``: an integer, so neighbouring options are near each other.
    - Your own ``Parameter`` class: its standardized data, without bounds.

    An unset ``init`` with a sigma that spans the range, as in ``Scalar(lower=0, upper=1)``, is no hint to
    Auto. The method hears of suggestions and of tells that it did not ask for, and can go on from them.
    ``ask`` never waits, tells come in any order, and a candidate that never returns stalls nothing.

    The seed comes from ``parametrization.random_state``, at any time before the first ask or tell. The method
    plans for the budget, which may be None, raised later, or asked past.

    ``minimize`` stops, by ``NevergradEarlyStopping``, once a discrete space is exhausted, or once
    ``restarts=False``, ``maxiter`` or a paper's preset ends the method. Your own ``ask``, and a
    ``Portfolio``'s, never raise it: they get spare points. In a wholly discrete space no point is asked twice
    while unseen ones remain, unless Auto is told of noise.

    Where ``parametrization.function.deterministic`` is False, Auto takes that for ``noisy=True``. The other
    methods search as usual, and recommend by the mean loss.

    A dump keeps the pending candidates, and a loaded run asks what the unbroken one would. If a later release
    has changed the method, ``load`` warns, keeps the counts, the best point and the pending candidates, and
    goes on from the best point. Another version of nevergrad or numpy may not read their objects in a dump.

    Examples
    --------
    >>> from hcadapters.nevergrad import ConfiguredHC
    >>> Small = ConfiguredHC("hypercube", population=10)  # set_name(..., register=True) would register it
    >>> Small(2, budget=200).minimize(lambda x: sum((x - 0.5) ** 2)).value.round(2).tolist()
    [0.5, 0.5]
    """

    def __init__(self, method: Any = "auto", **options: Any) -> None:
        kind = optimizer_class(method)
        for name in options.keys() & {*ARGUMENTS, *LOOP_ARGUMENTS, "objectives"}:
            raise TypeError(
                f"{name} is not an option of ConfiguredHC: the variables, the start and the seed come from "
                "the parametrization, and the rest from nevergrad's own arguments"
            )
        options = kind._check_options(options)
        super().__init__(Adapter, {"method": kind._name, "options": options}, as_config=True)
        arguments = [repr(kind._name), *(f"{name}={value!r}" for name, value in sorted(options.items()))]
        self.name = f"ConfiguredHC({', '.join(arguments)})"

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild = functools.partial(ConfiguredHC, self._config["method"], **self._config["options"])
        return rebuild, (), {"name": self.name}


_REGISTERED_DOC = """`hcadapters.{kind}` at its defaults, under the name "{name}" in nevergrad's registry.

Parameters
----------
parametrization, budget, num_workers
    As for any of nevergrad's optimizers.

Examples
--------
>>> from hcadapters.nevergrad import {name}
>>> {name}(2, budget=200).minimize(lambda x: sum((x - 0.5) ** 2)).value.round(2).tolist()
[0.5, 0.5]
"""


def _registered(name: str, method: str) -> ConfiguredHC:
    configured = ConfiguredHC(method)
    configured.__doc__ = _REGISTERED_DOC.format(name=name, kind=name.removeprefix("HC"))
    base.registry.unregister(name)  # a notebook may reload this module
    configured.set_name(name, register=True)
    return configured


HCAuto = _registered("HCAuto", "auto")
HCHypercube = _registered("HCHypercube", "hypercube")
HCHypercubePlus = _registered("HCHypercubePlus", "hypercube_plus")
HCFilledFunction = _registered("HCFilledFunction", "filled_function")
HCPlaneSearch = _registered("HCPlaneSearch", "plane_search")
