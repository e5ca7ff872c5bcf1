"""A file that a run resumes from, and keeps up to date."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hcadapters.core.checks import describe
from hcadapters.core.names import Names, label
from hcadapters.core.search import Method
from hcadapters.core.space import Space
from hcadapters.engine import state
from hcadapters.engine.engine import Engine
from hcadapters.run import lock

# Saves are at least this many seconds, and this many times their own duration, apart: about 3% of a run.
LEAST_INTERVAL = 1.0
DURATIONS_APART = 30
# These say how long to run, not which run it is.
FREE_OPTIONS = {"maxiter"}


class Checkpoint:
    """The file of a run of the method called `name`. The next save is `due` on the monotonic clock."""

    def __init__(self, path: Any, name: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {describe(path)}")
        self.path, self.name = os.path.abspath(os.fsdecode(path)), name  # fun may change folder
        self.due, self.is_locked = 0.0, False

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away from the path."""
        with lock.exclusive(self.path) as self.is_locked:
            yield

    @contextlib.contextmanager
    def watched(self, save_if_due: Callable[[], None]) -> Iterator[None]:
        """Have a thread call `save_if_due` as saves fall due, since the loop may be waiting for hours."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(left if (left := self.due - time.monotonic()) > 0 else LEAST_INTERVAL):
                save_if_due()

        thread = threading.Thread(target=watch, name="hcadapters checkpoint", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def resume(self, engine: Engine, methods: Mapping[str, type[Method]], seeded: bool) -> Engine:
        """Return the file's run if there is one and `engine` is not ahead of it; otherwise `engine`."""
        if not os.path.exists(self.path):
            return engine
        name, saved = state.load(self.path, methods)
        difference = f"the method {name}" if name != self.name else _difference(saved, engine, seeded)
        if difference:
            raise ValueError(
                f"the checkpoint {self.path} belongs to a run with {difference}; "
                "give another path, or delete the file to start again"
            )
        if saved.current_record().nfev < engine.current_record().nfev:
            return engine
        if names := engine.record.get(Names):
            saved.replace(names)  # it has the user's own objects
        saved.set_budget(engine.budget or saved.budget)
        saved.set_maxiter(engine.context.maxiter)
        return saved

    def save(self, engine: Engine) -> None:
        start = time.monotonic()
        state.save(self.path, self.name, engine, self.is_locked)
        end = time.monotonic()
        self.due = end + max(LEAST_INTERVAL, DURATIONS_APART * (end - start))


def other_variables(saved: Engine, space: Space, names: Names | None) -> str | None:
    """Say how a saved run's variables differ from these, as in "a run with ..."."""
    saved_names = saved.record.get(Names)
    if (saved_names is None) != (names is None):
        return "named variables" if saved_names else "variables without names"
    if saved_names and names and (difference := saved_names.difference(names)):
        return difference
    if saved.space.dimension != space.dimension:
        return f"other bounds, for {saved.space.dimension} variables"
    for field, now in space.export().items():
        differs = saved.space.export()[field] != now
        if differs.any():
            what = "bounds" if field in ("lower", "upper") else f"{field} flags"
            return f"other {what}, first in variable {label(saved.record, differs.argmax())}"
    return None


def _difference(saved: Engine, engine: Engine, seeded: bool) -> str | None:
    if difference := other_variables(saved, engine.space, engine.record.get(Names)):
        return difference
    old, new = saved.settings, engine.settings
    for name in sorted((saved.options.keys() | engine.options.keys()) - FREE_OPTIONS):
        if not np.array_equal(np.asarray(old.get(name)), np.asarray(new.get(name))):
            return f"{name}={old.get(name)!r}"
    return "another seed" if seeded and saved.entropy != engine.entropy else None
