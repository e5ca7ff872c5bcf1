"""The variables that a run has found to interact."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.space import Space


class Interactions(Archive, name="interactions"):
    """A run has one once it has found `groups`: sorted arrays of indices of the user's variables."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.groups: list[Array] = []

    def enter(self, groups: Sequence[Array]) -> None:
        self.groups = sorted(groups, key=lambda group: group.tolist())

    def listed(self, names: Sequence[str] | None) -> list[list[Any]] | None:
        """Return the groups as the result shows them."""
        return [[names[i] if names else i for i in group.tolist()] for group in self.groups] or None

    def export(self) -> dict[str, Any]:
        return {"groups": self.groups}

    def restore(self, stored: dict[str, Any]) -> None:
        self.groups = stored["groups"]
