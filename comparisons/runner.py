"""Runs the jobs that have no current result, on several cores, saving as it goes."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence

from joblib import Parallel, delayed
from tqdm import tqdm

from .measures import Record
from .plan import Block, Job
from .solvers import Solver
from .store import Store, points

# The most work, besides the runs in progress, that a killed command loses.
SECONDS_BETWEEN_SAVES = 2.0


def is_chosen(solver: Solver, only: Sequence[str]) -> bool:
    """Whether ``--only`` names the solver, its method, or its side: "ours" or "peers"."""
    names = {solver.name.lower(), solver.method, "ours" if solver.method else "peers"}
    return not only or any(name.lower() in names for name in only)


def missing_jobs(
    blocks: Sequence[Block], store: Store, only: Sequence[str] = (), fresh: bool = False
) -> list[Job]:
    """The chosen jobs that have not run. Results that are stale, or that no block needs, are let go."""
    jobs = list(dict.fromkeys(job for block in blocks for job in block.jobs() if is_chosen(job.solver, only)))
    for solver in {job.solver for job in jobs}:
        store.keep(
            solver, [job for job in jobs if job.solver == solver and not (fresh or store.changes(job))]
        )
    return [job for job in jobs if store.get(job) is None]


def _measure(index: int, job: Job) -> tuple[int, Record]:
    return index, job.measure(job.case, job.solver)


def measured(jobs: Sequence[Job], processes: int, title: str) -> Iterator[tuple[Job, Record]]:
    """Run `jobs` under a progress bar, and give each with its record as it ends."""
    with tqdm(total=len(jobs), desc=title, unit="run", smoothing=0) as bar:
        pool = Parallel(processes, return_as="generator_unordered", batch_size=1)
        for index, record in pool(delayed(_measure)(*numbered) for numbered in enumerate(jobs)):
            job = jobs[index]
            if "crash" in record:
                bar.write(f"{job.solver.name} crashed on {job.case.key}: {record['crash']}")
            bar.update()
            yield job, record


def run(jobs: Sequence[Job], store: Store, command: str, processes: int) -> None:
    """Run `jobs`, and keep their records in `store`."""
    for job in jobs:  # cached now, so that an edit made during the runs is not taken for their code
        job.solver.code()
        points(job)
    store.save()  # a folder that cannot be made should fail before the work, not after it
    saved = time.monotonic()
    try:
        for job, record in measured(jobs, processes, store.folder.name):
            store.add(job, record, command)
            if time.monotonic() - saved > SECONDS_BETWEEN_SAVES:
                store.save()
                saved = time.monotonic()
    finally:
        store.save()
