"""The stored results of a block, ready for comparing."""

from __future__ import annotations

from collections import Counter
from functools import cached_property

import numpy as np
from scipy.stats import rankdata

from ..cases import NO_BUDGET, SOLVED
from ..plan import Block, Job
from ..problems.problem import Array
from ..solvers import Solver
from ..store import Store
from .statistics import share_of_targets


class Runs:
    """A block's records. A solver that lacks any of them is absent, so all figures are over the same cases.

    Attributes
    ----------
    records : dict
        For each solver that is present, a record for each case.
    rows : dict
        For each problem's label, the positions of its cases.
    """

    def __init__(self, block: Block, store: Store) -> None:
        self.block, self.store = block, store
        self.records = {}
        for solver in block.solvers:
            stored = [store.get(Job(case, solver, block.measure)) for case in block.cases]
            if None not in stored:
                self.records[solver] = [record for record in stored if record is not None]
        self.rows: dict[str, list[int]] = {}
        for position, case in enumerate(block.cases):
            self.rows.setdefault(case.label, []).append(position)

    @property
    def solvers(self) -> list[Solver]:
        """The solvers that are present."""
        return list(self.records)

    def values(self, solver: Solver, field: str, row: str | None = None) -> Array:
        """One field of a solver's records, over all cases or those of one row. NaN if it is absent."""
        positions = range(len(self.block.cases)) if row is None else self.rows[row]
        records = self.records.get(solver)
        return np.array(
            [records[at].get(field, np.nan) if records else np.nan for at in positions], dtype=float
        )

    def errors(self, solver: Solver, row: str | None = None) -> Array:
        """The final errors, floored where runs are stopped at a target."""
        return np.maximum(self.values(solver, "error", row), SOLVED if self.block.cases[0].stop else 0.0)

    def share(self, solver: Solver) -> float:
        """The share of targets that a solver reached."""
        return share_of_targets(self.errors(solver)) if solver in self.records else np.nan

    @cached_property
    def _ranks(self) -> dict[Solver, float]:
        ranks = rankdata([self.errors(solver) for solver in self.solvers], axis=0).mean(axis=1)
        return dict(zip(self.solvers, ranks.tolist(), strict=True))

    def rank(self, solver: Solver) -> float:
        """A solver's rank among those present, 1 being best, averaged over the cases."""
        return self._ranks[solver] if solver in self.records else np.nan

    def caveats(self) -> str:
        """Says what the block lacks, and which solvers crashed."""
        absent = [solver.name for solver in self.block.solvers if solver not in self.records]
        notes = [f"Left out for time: {self.block.left_out}."] if self.block.left_out else []
        notes += [f"Not run: {', '.join(absent)}."] if absent else []
        for solver, records in self.records.items():
            if crashes := Counter(record["crash"] for record in records if "crash" in record):
                reason = " ".join(crashes.most_common(1)[0][0].split())
                notes.append(
                    f"**{solver.name} crashed** in {crashes.total()} of {len(records)} runs (`{reason}`), "
                    "and is credited with what it had reached."
                )
        return " ".join(notes)

    def caption(self, title: str = "") -> str:
        """Says what was run, under the block's title or another."""
        cases, problems = self.block.cases, len(self.rows)
        low, high = min(case.budget for case in cases), max(case.budget for case in cases)
        budget = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        end = "ending by their own rules" if low == NO_BUDGET else f"at most {budget} evaluations"
        seeds = len(cases) // problems
        counts = f"{problems} problem{'s' * (problems > 1)} × {seeds} seed{'s' * (seeds > 1)}"
        return f"{title or self.block.title}: {counts}, {end}. {self.caveats()}".strip()


# A suite's results, by the names of its blocks.
Results = dict[str, Runs]


def changes(results: Results) -> str:
    """A sentence that names the solvers with stale runs, each with what has changed; or none."""
    changed: dict[str, set[str]] = {}
    for runs in results.values():
        for job in runs.block.jobs():
            if job.solver in runs.records and (found := runs.store.changes(job)):
                changed.setdefault(job.solver.method or job.solver.name, set()).update(found)
    named = [f"{name} ({', '.join(sorted(found))})" for name, found in sorted(changed.items())]
    return f"Measured with an earlier version: {'; '.join(named)}." if named else ""
