"""Cutting off a call that takes too long, on any thread and system."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any

# Seconds between two looks at the call under way.
INTERVAL = 0.05
# A call that uses no processor time, perhaps because the machine is busy, gets this many times its limit.
IDLE_FACTOR = 20.0


class Overrun(BaseException):
    """Raised inside a call that takes too long. No `except Exception` in the model can swallow it."""


class Watchdog:
    """A thread that raises `Overrun` in the one that made it. Compiled code sees that only as it returns.

    Whichever of the two threads takes a call out of `running` decides its end, so the exception never
    arrives outside `call`.
    """

    def __init__(self) -> None:
        self.running: dict[int, float] = {}  # the call under way, by its number, with its limit in seconds
        self.calls = self.last_cut = 0
        self.closed = threading.Event()
        self.thread = threading.Thread(
            target=self._watch, args=(threading.get_ident(),), name="hcadapters-watchdog", daemon=True
        )

    def __enter__(self) -> Watchdog:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.closed.set()
        self.thread.join()

    def call(self, limit: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, or raise `Overrun` soon after it has run for `limit` seconds."""
        number = self.calls = self.calls + 1
        try:
            self.running[number] = limit
            return function(*arguments)
        finally:
            if self.running.pop(number, None) is None:
                while self.last_cut != number:  # the exception is on its way
                    time.sleep(INTERVAL / 10)
                time.sleep(0)
                raise Overrun

    def _watch(self, caller: int) -> None:
        seen, wall, processor = 0, 0.0, 0.0
        while not self.closed.wait(INTERVAL):
            number = self.calls
            if number != seen:
                seen, wall, processor = number, time.monotonic(), time.process_time()
            elapsed = time.monotonic() - wall
            used = max(min(elapsed, time.process_time() - processor), elapsed / IDLE_FACTOR)
            if used > self.running.get(number, used) and self.running.pop(number, None) is not None:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(caller), ctypes.py_object(Overrun))
                self.last_cut = number
