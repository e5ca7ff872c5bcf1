"""Test problems. Importing them loads numpy alone; a problem that needs more imports it when built."""

from .filled import FILLED_ROWS, FilledRow
from .problem import Problem
from .real import REAL, lennard_jones, real
from .textbook import FIXED, SCALABLE, textbook

__all__ = [
    "FILLED_ROWS",
    "FIXED",
    "REAL",
    "SCALABLE",
    "FilledRow",
    "Problem",
    "lennard_jones",
    "real",
    "textbook",
]
