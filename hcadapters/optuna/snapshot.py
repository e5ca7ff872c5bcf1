"""A search as JSON text. It leaves out what the trials hold, so it does not grow with the study."""

from __future__ import annotations

import base64
import io
import json
import zlib
from collections.abc import Iterable, Iterator

from hcadapters.engine import state
from hcadapters.optimizer import optimizer_class
from hcadapters.optuna.axes import Layout, Ranges
from hcadapters.optuna.ledger import Ledger
from hcadapters.optuna.search import Settings, StudySearch

PLAIN_FIELDS = ("constraint_names", "recent_losses", "successes", "last", "exhausted")


def to_runs(numbers: Iterable[int]) -> list[list[int]]:
    """Return numbers as [first, last] runs."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return runs


def from_runs(runs: Iterable[list[int]]) -> Iterator[int]:
    for first, last in runs:
        yield from range(first, last + 1)


def dump(search: StudySearch) -> str:
    saved = {
        **{field: getattr(search, field) for field in PLAIN_FIELDS},
        "entropy": search.entropy,
        "pins": search.pins,
        "ranges": vars(search.ranges),
        "told": to_runs(search.told),
        "outgrown": sorted(search.memory.outgrown),
    }
    if engine := search.engine:
        engine.record.best.forget_history()  # only a result shows it, and it grows
        file = io.BytesIO()
        state.write(file, search.settings.method, engine)
        saved["engine"] = base64.b64encode(zlib.compress(file.getvalue())).decode()
        saved["tickets"], saved["next_ticket"] = list(search.tickets.items()), engine.pending.next_ticket
    return json.dumps(saved, separators=(",", ":"))


def load(text: str, settings: Settings, ledger: Ledger) -> StudySearch:
    saved = json.loads(text)
    search = StudySearch(settings, saved["entropy"])
    for field in PLAIN_FIELDS:
        setattr(search, field, saved[field])
    search.ranges = Ranges(saved["ranges"])
    search.pins = saved.get("pins", {})
    search.layout = Layout(search.ranges.axes, search.pins)
    for number in from_runs(saved["told"]):
        search.told[number] = ledger.finished(number)
        search.memory.add(search.told[number])
    search.memory.outgrown = set(map(tuple, saved["outgrown"]))
    if "engine" in saved:
        file = io.BytesIO(zlib.decompress(base64.b64decode(saved["engine"])))
        _, engine = state.read(
            file, "the engine", {settings.method: optimizer_class(settings.method)._method}
        )
        # An engine that was rebuilt for a new release has other tickets. The trials make a better start.
        if engine.pending.next_ticket == saved["next_ticket"] and engine.seen is None:
            search.engine, search.tickets = engine, dict(saved["tickets"])
    return search
