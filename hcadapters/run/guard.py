"""Leaving no worker process or scratch file behind, even when the run itself is killed.

This file is also a program, which waits for its parent to end and then clears up. So it imports nothing
of the package.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

WORKER_PREFIX = "worker-"
# A process that began this many seconds after a worker enlisted has only inherited its number. The margin is
# for corrections of the clock.
CLOCK_MARGIN = 60.0

# A guard learns of this process's end when its pipe closes, so a forked child must not hold one open.
_pipes: set[IO[bytes]] = set()


@contextlib.contextmanager
def guarded_folder(spares_workers: bool = False) -> Iterator[str]:
    """Yield a private folder. However this process ends, it is removed, and its workers are killed.

    With `spares_workers`, they are killed only if this process ends inside the block.
    """
    folder = tempfile.mkdtemp(prefix="hcadapters-")
    try:
        with subprocess.Popen(
            [sys.executable, __file__, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=OWN_CONSOLE,
        ) as guard:
            assert guard.stdin is not None
            _pipes.add(guard.stdin)
            try:
                yield folder
            finally:
                if spares_workers:
                    shutil.rmtree(folder, ignore_errors=True)
                guard.kill()
                _pipes.discard(guard.stdin)
    finally:
        clear(folder)


def note(folder: str, pid: int | None = None) -> None:
    """Make a process, by default this one, a worker of the folder, if that is still there."""
    with contextlib.suppress(FileNotFoundError):
        _record(folder, pid or os.getpid()).touch()


def enlist(folder: str) -> None:
    """Make this process a worker of the folder that Ctrl-C does not reach, and whose children end with it."""
    _lead_group()
    _record(folder, os.getpid()).touch()


def _record(folder: str, pid: int) -> Path:
    return Path(folder, f"{WORKER_PREFIX}{pid}")


if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    # Ctrl-C, and the closing of a window, reach every process of a console.
    OWN_CONSOLE = subprocess.CREATE_NO_WINDOW
    # From winnt.h.
    EXTENDED_LIMIT_INFORMATION = 9
    LIMIT_BREAKAWAY_OK = 0x800
    LIMIT_KILL_ON_JOB_CLOSE = 0x2000

    class JobLimits(ctypes.Structure):
        """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

        _fields_ = (
            ("times", ctypes.c_int64 * 2),
            ("flags", wintypes.DWORD),
            ("working_set", ctypes.c_size_t * 2),
            ("processes", wintypes.DWORD),
            ("affinity", ctypes.c_size_t),
            ("classes", wintypes.DWORD * 2),
            ("io_counters", ctypes.c_uint64 * 6),
            ("memory", ctypes.c_size_t * 4),
        )

    def _lead_group() -> None:
        """Enter a job object whose only handle is ours, so that Windows kills its processes when we end."""
        kernel = ctypes.WinDLL("kernel32")
        kernel.SetConsoleCtrlHandler(None, True)
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = wintypes.HANDLE
        job = wintypes.HANDLE(kernel.CreateJobObjectW(None, None))
        limits = JobLimits(flags=LIMIT_KILL_ON_JOB_CLOSE | LIMIT_BREAKAWAY_OK)
        kernel.SetInformationJobObject(
            job, EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits)
        )
        # Where a sandbox refuses this, `kill` still finds the children whose parents live.
        kernel.AssignProcessToJobObject(job, wintypes.HANDLE(kernel.GetCurrentProcess()))

else:
    OWN_CONSOLE = 0
    _lead_group = os.setsid

    def _close_pipes() -> None:
        while _pipes:
            _pipes.pop().close()

    os.register_at_fork(after_in_child=_close_pipes)


def kill(folder: str, pid: int) -> None:
    """Kill a worker, its descendants, and those of its group that have lost their parent."""
    import psutil

    try:
        path = _record(folder, pid)
        enlisted = os.path.getmtime(path)
        os.remove(path)
    except OSError:  # it was killed before
        return
    family = []
    with contextlib.suppress(psutil.Error):
        if psutil.Process(pid).create_time() > enlisted + CLOCK_MARGIN:
            return
        family.append(psutil.Process(pid))
        family[0].suspend()  # or it might start another child
        family += family[0].children(recursive=True)
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def clear(folder: str) -> None:
    """Kill the folder's workers, and remove it."""
    closed = f"{folder}-closed"
    try:
        os.rename(folder, closed)  # a worker that is still starting now fails to enlist, and ends
    except OSError:
        closed = folder
    for name in os.listdir(closed) if os.path.isdir(closed) else ():
        if name.startswith(WORKER_PREFIX):
            kill(closed, int(name.removeprefix(WORKER_PREFIX)))
    shutil.rmtree(closed, ignore_errors=True)


if __name__ == "__main__":
    # A job scheduler sends SIGTERM to every process of the job.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.buffer.read()
    clear(sys.argv[1])
