"""Saved runs: the file format, and rebuilding a run whose working state is of another version.

A saved run is an uncompressed npz archive of three arrays of bytes. `manifest` is JSON with the format
version, the *record* and the *working state*. `data` holds the arrays that these refer to, end to end, and
`digest` is the SHA-256 of both.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import io
import json
import math
import os
import sys
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any, Literal, TypeVar

import numpy as np

from hcadapters.core.checks import Array, warn
from hcadapters.core.record import Record
from hcadapters.core.saveable import Saveable, decode, encode
from hcadapters.core.search import Method
from hcadapters.core.space import Space
from hcadapters.engine import engine as engine_module
from hcadapters.engine import migration
from hcadapters.engine.engine import Engine
from hcadapters.engine.termination import Termination

FORMAT = 2
SIGNATURE = "hcadapters"
# Several times the largest population that the limit on arrays allows.
MAX_BYTES = 8 * 2**30
# Windows replaces no file that another program has open, be it `load`, a backup or a virus scanner, and opens
# none that is being replaced. So either is tried again for this many seconds.
BUSY_SECONDS = 30.0 if sys.platform == "win32" else 0.0
# Seconds between two tries: a reader in a loop leaves only short gaps.
BUSY_PAUSE = 0.002

Outcome = TypeVar("Outcome")


class Unreadable(ValueError):
    """A saved run that cannot be opened. The message completes "cannot load the file: ..."."""


def _describe_run(name: str, engine: Engine) -> tuple[dict[str, Any], list[Array]]:
    """Return a run of the method called `name` as JSON data and the arrays that it refers to."""
    arrays: list[Array] = []
    method = engine.driver.kind
    manifest = {
        "signature": SIGNATURE,
        "format": FORMAT,
        "record": encode({"method": name, **engine.export()}, arrays),
        "working_version": _working_version(method),
        "working": encode(engine, arrays, _shared(engine.record, engine.termination, method)),
    }
    return manifest, arrays


def _restore_run(
    manifest: Mapping[str, Any], arrays: list[Array], methods: Mapping[str, type[Method]]
) -> tuple[str, Engine]:
    """Undo `_describe_run`, given the known methods by name."""
    stored = migration.read_record(manifest, arrays)
    name = stored["method"]
    if name not in methods:
        raise Unreadable(f"it holds a run of the method {name!r}, which is not defined here")
    method = methods[name]
    if manifest["working_version"] != _working_version(method):
        warn(
            f"this run was saved by another version of {name}: all that it found is kept, with its pending "
            "points, and the search goes on from the best point"
        )
        return name, Engine.rebuild(method, stored)
    record, termination = Record(Space.restore(stored["space"])), Termination(None)
    record.restore(stored["found"])
    termination.restore(stored["termination"])
    shared = _shared(record, termination, method)
    engine: Engine = decode(manifest["working"], arrays, shared, lambda saved: _find_class(saved, method))
    engine.plan()
    return name, engine


def _shared(record: Record, termination: Termination, method: type[Method]) -> dict[str, object]:
    """Name what the working state refers to, and does not hold."""
    return {**record.archives, "record": record, "termination": termination, "method": method}


def _find_class(saved: str, method: type[Method]) -> type[Saveable]:
    """Find a saved class. A plug-in's module may have another name than it had, such as ``__main__``."""
    name = saved.partition(":")[2]
    if name == method.__qualname__:
        return method
    return Saveable.classes[saved if saved in Saveable.classes else f"{method.__module__}:{name}"]


def _working_version(method: type[Method]) -> list[int]:
    return [engine_module.VERSION, method.VERSION]


def _check_format(manifest: Any) -> None:
    if not isinstance(manifest, dict) or manifest.get("signature") != SIGNATURE:
        raise Unreadable("it is not a run saved by hcadapters")
    if manifest["format"] > FORMAT:
        raise Unreadable(
            f"it has format version {manifest['format']}, newer than this release's {FORMAT}; "
            "upgrade hcadapters"
        )


def _digest(text: bytes, data: bytes) -> bytes:
    digest = hashlib.sha256(text)
    digest.update(data)
    return digest.digest()


def _order(array: Array) -> Literal["C", "F"]:
    """The layout in memory is kept, since the rounding of a matrix product depends on it."""
    return "F" if array.flags.fnc else "C"


def write(file: IO[bytes], name: str, engine: Engine) -> None:
    manifest, arrays = _describe_run(name, engine)
    manifest["arrays"] = [(array.dtype.str, array.shape, _order(array)) for array in arrays]
    text = json.dumps(manifest, allow_nan=False).encode()
    data = b"".join(array.tobytes(_order(array)) for array in arrays)
    with zipfile.ZipFile(file, "w") as archive:  # numpy 1's savez leaves it open when the disk is full
        for member, contents in (("manifest", text), ("data", data), ("digest", _digest(text, data))):
            with archive.open(f"{member}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.frombuffer(contents, np.uint8), (1, 0))


def save(path: str | os.PathLike[str], name: str, engine: Engine, is_locked: bool = False) -> None:
    """Write a run so that `path` holds the old file or the new one, whatever happens.

    The writer that holds the path's lock has a fixed scratch name, so that killed runs leave no more than
    one file behind. Any other has a name of its own.
    """
    target = os.path.realpath(os.fsdecode(path))
    scratch = f"{target}.saving" if is_locked else f"{target}.{os.urandom(4).hex()}.saving"
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            raise OSError(errno.EINVAL, "the path is not a regular file")
        with open(scratch, "wb") as file:
            write(file, name, engine)
            file.flush()
            os.fsync(file.fileno())
        _when_free(lambda: os.replace(scratch, target), target)
    except OSError as error:
        raise OSError(
            error.errno, f"cannot save the run: {error.strerror or error}", os.fspath(path)
        ) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(scratch)


def load(path: str | os.PathLike[str], methods: Mapping[str, type[Method]]) -> tuple[str, Engine]:
    """Open a saved run, also while it goes on."""
    name = os.fspath(path)
    with _when_free(lambda: open(name, "rb"), name) as file:
        return read(file, name, methods)


def _when_free(action: Callable[[], Outcome], path: str) -> Outcome:
    """Do something to a file, and try again while another program may be in the way."""
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= deadline or os.path.isdir(path):
                raise
        time.sleep(BUSY_PAUSE)


def _read_member(archive: zipfile.ZipFile, member: str) -> bytes:
    """Return the bytes after the member's header, whatever size that claims."""
    with archive.open(f"{member}.npy") as stream:
        np.lib.format.read_magic(stream)
        np.lib.format.read_array_header_1_0(stream)
        return stream.read()


def _split(data: bytes, listed: list[Any]) -> Iterator[Array]:
    stream = io.BytesIO(data)
    for kind, shape, order in listed:
        dtype = np.dtype(kind)
        if dtype.kind not in "biuf":
            raise Unreadable(f"it holds an array of {dtype}, and a saved run holds only numbers")
        size = math.prod(shape) * dtype.itemsize
        if size > MAX_BYTES:
            raise Unreadable(f"it claims an array of shape {shape}, past the limit of {MAX_BYTES:,} bytes")
        yield np.frombuffer(stream.read(size), dtype).reshape(shape, order=order).copy(order)


def read(file: IO[bytes], label: str, methods: Mapping[str, type[Method]]) -> tuple[str, Engine]:
    """Open a saved run. Whatever is wrong with it, the error is a ValueError that names `label`.

    The file is closed as soon as it is read, since on Windows a run cannot save until then.
    """
    try:
        if file.read(2) != b"PK":
            raise Unreadable("it is empty or not a run saved by hcadapters")
        with file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise Unreadable(f"its arrays are past the limit of {MAX_BYTES:,} bytes")
            if "manifest.npy" not in archive.namelist() or any(m.compress_type for m in archive.infolist()):
                raise Unreadable("it is not a run saved by hcadapters")
            text = _read_member(archive, "manifest")
            manifest = json.loads(text)
            _check_format(manifest)
            data = _read_member(archive, "data")
            if _read_member(archive, "digest") != _digest(text, data):
                raise Unreadable("it is damaged: its contents do not match their digest")
        return _restore_run(manifest, list(_split(data, manifest["arrays"])), methods)
    except Unreadable as error:
        raise ValueError(f"cannot load {label}: {error}") from None
    except Warning:  # the caller turned warnings into errors
        raise
    except Exception as error:  # zipfile, json and numpy raise a dozen kinds between them
        raise ValueError(f"cannot load {label}: it is truncated or damaged ({error!r})") from error
