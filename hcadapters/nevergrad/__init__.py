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
    The seed comes from ``parametrization.random_state``, at any time before the first ask or tell. The method
    plans for the budget, which may be None, raised later, or asked past.

    ``minimize`` stops, by ``NevergradEarlyStopping``, once a discrete space is exhausted, or once
    ``restarts=False``, ``maxiter`` or a paper's preset ends the method. Your own ``ask``, and a
    ``Portfolio``'s, never raise it: they get spare points. In a wholly discrete space no point is asked twice
    while unseen ones remain, unless Auto is told of noise.

    Where ``parametrization.function.deterministic`` is False, Auto takes that for ``noisy=True``. The other
    methods search as usual, and recommend by the mean loss.

    If a later release has changed the method, ``load`` warns, keeps the counts, the best point and the
    pending candidates, and goes on from the best point. A dump holds nevergrad's and numpy's objects too,
    which another version of those may not read.

    Examples
    --------
    >>> from hcadapters.nevergrad import ConfiguredHC
    >>> Small = ConfiguredHC("hypercube", population=10)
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
