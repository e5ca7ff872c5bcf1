"""What it takes to watch a run's evaluations."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, TypeVar

from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space

Kind = TypeVar("Kind", bound="Archive")


class Archive:
    """Something that a run remembers of its evaluations, in the user's variables, whatever its method.

    What `export` returns is a stored format: every later release must restore it.
    """

    NAME: ClassVar[str]
    kinds: ClassVar[dict[str, type[Archive]]] = {}

    def __init_subclass__(cls, name: str) -> None:
        cls.NAME, Archive.kinds[name] = name, cls

    def __init__(self, space: Space) -> None:
        """Start empty. Any further arguments have defaults, and `restore` sets them again."""
        self.space = space

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        """Take in ranked rows, none missing, that follow `before` earlier ones. Copy what you keep.

        An archive that is filled by other means ignores them.
        """

    def export(self) -> dict[str, Any]:
        """Return the contents as plain data and arrays."""
        raise NotImplementedError

    def restore(self, stored: dict[str, Any]) -> None:
        """Take back what `export` returned, in this release or an earlier one."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Return the fields that it gives the result, sharing no array with it. Later archives overrule."""
        return {}

    def preview(self: Kind, evaluations: Evaluations, before: int) -> Kind:
        """Return an archive that has absorbed these rows too, and leave this one as it is.

        A shallow copy serves if `absorb` only replaces attributes, and never writes into them.
        """
        twin = copy.copy(self)
        twin.absorb(evaluations, before)
        return twin
