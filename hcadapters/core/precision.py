"""How precise the objective and the constraints are, as the step that differences of them need."""

from __future__ import annotations

from typing import Any

from hcadapters.core.archive import Archive
from hcadapters.core.space import Space

# About the square root of the machine's precision: the classical forward step.
FORWARD_STEP = 1e-8


class Precision(Archive, name="precision"):
    """A run has one once a descent has measured it. `step` is a share of each variable's size."""

    def __init__(self, space: Space, step: float = FORWARD_STEP) -> None:
        super().__init__(space)
        self.step = step

    def export(self) -> dict[str, Any]:
        return {"step": self.step}

    def restore(self, stored: dict[str, Any]) -> None:
        self.step = stored["step"]
