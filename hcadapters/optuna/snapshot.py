"""A search as JSON text. It leaves out what the trials hold, so it does not grow with the study."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Iterable, Iterator

from hcadapters.handle import Handle
from hcadapters.optuna.axes import Layout, Ranges
from hcadapters.optuna.ledger import Ledger
from hcadapters.optuna.search import SamplerSettings, StudySearch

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
        "foreign": to_runs(search.foreign),
        "outgrown": sorted(search.memory.outgrown),
    }
    if handle := search.handle:
        saved["engine"] = base64.b64encode(zlib.compress(handle.dump(search.settings.method))).decode()
        saved["tickets"], saved["next_ticket"] = list(search.tickets.items()), handle.next_ticket
    return json.dumps(saved, separators=(",", ":"))


def load(text: str, settings: SamplerSettings, ledger: Ledger) -> StudySearch:
    saved = json.loads(text)
    search = StudySearch(settings, saved["entropy"], ledger)
    for field in PLAIN_FIELDS:
        setattr(search, field, saved[field])
    search.ranges = Ranges(saved["ranges"])
    search.pins = saved.get("pins", {})
    search.layout = Layout(search.ranges.axes, search.pins)
    for number in from_runs(saved["told"]):
        search.told[number] = ledger.finished(number)
    search.foreign = set(from_runs(saved.get("foreign", ())))
    for entry in search.own():
        search.memory.add(entry)
    search.memory.outgrown = set(map(tuple, saved["outgrown"]))
    if "engine" in saved:
        dumped = zlib.decompress(base64.b64decode(saved["engine"]))
        # In place of an engine that was rebuilt for a new release, the trials make a better start.
        if handle := Handle.resume(settings.method, dumped, saved["next_ticket"]):
            search.handle, search.tickets = handle, dict(saved["tickets"])
    return search
