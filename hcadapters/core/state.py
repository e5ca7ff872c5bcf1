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
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any, Literal

import numpy as np

from hcadapters.core import engine as engine_module
from hcadapters.core.checks import Array, warn
from hcadapters.core.engine import Engine
from hcadapters.core.part import decode, encode
from hcadapters.core.record import Record
from hcadapters.core.search import Method
from hcadapters.core.space import Space

FORMAT = 1
SIGNATURE = "hcadapters"
# Several times the largest population that the limit on arrays allows.
MAX_BYTES = 8 * 2**30
SPACE_FIELDS = ("lower", "upper", "log", "integer", "categorical")
RECORD_FIELDS = ("nfev", "nfail", "njev", "x", "fun", "score", "maxcv", "gradient", "history", "first_values")


class Unreadable(ValueError):
    """A saved run that cannot be opened. The message completes "cannot load the file: ..."."""


def describe_run(name: str, engine: Engine) -> tuple[dict[str, Any], list[Array]]:
    """Return a run of the method called `name` as JSON data and the arrays that it refers to."""
    found, batch = engine.current_record().pack(), engine.batch
    starts = engine.starts
    if batch and batch.proposal is None and batch.handed < batch.size:
        starts = batch.points[batch.handed :]
    record = {
        "method": name,
        "options": engine.options,
        "space": {field: getattr(engine.space, field) for field in SPACE_FIELDS},
        "anchor": engine.context.box.anchor,
        "starts": starts,
        "entropy": engine.entropy,
        "budget": engine.budget,
        "spent": engine.spent,
        "nit": engine.context.iterations,
        "finished": engine.pilot.finished,
        "verdict": engine.verdict,
        "constraints": engine.width,
        "found": {field: found[field] for field in RECORD_FIELDS},
        "pending": engine.pending()[1],
    }
    arrays: list[Array] = []
    manifest = {
        "signature": SIGNATURE,
        "format": FORMAT,
        "record": encode(record, arrays),
        "working_version": _working_version(engine.pilot.method_type),
        "working": encode(engine, arrays),
    }
    return manifest, arrays


def restore_run(
    manifest: Mapping[str, Any], arrays: list[Array], methods: Mapping[str, type[Method]]
) -> tuple[str, Engine]:
    """Undo `describe_run`, given the known methods by name."""
    _check_format(manifest)
    record = decode(manifest["record"], arrays)
    name = record["method"]
    if name not in methods:
        raise Unreadable(f"it holds a run of the method {name!r}, which is not defined here")
    if manifest["working_version"] == _working_version(methods[name]):
        engine: Engine = decode(manifest["working"], arrays)
        engine.plan()
        return name, engine
    warn(
        f"this run was saved by another version of {name}: its counts, history, best point and pending "
        "points are kept, and the search goes on from the best point"
    )
    return name, _rebuild(record, methods[name])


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


def _rebuild(saved: Mapping[str, Any], method: type[Method]) -> Engine:
    space, anchor = Space(**saved["space"]), saved["anchor"]
    starts = None if anchor is None else anchor[None]
    engine = Engine(method, saved["options"], space, starts, saved["budget"], saved["entropy"])
    engine.record.unpack({**Record(space.dimension).pack(), **saved["found"]})
    engine.starts, engine.spent, engine.width = saved["starts"], saved["spent"], saved["constraints"]
    engine.verdict, engine.unbounded = saved["verdict"], engine.record.score == -math.inf
    engine.pilot.finished = saved["finished"]
    context = engine.context
    context.iterations, context.constrained = saved["nit"], bool(engine.width)
    # Move both streams on, or the search would repeat the run's first points.
    for stream, rng in enumerate((context.rng, engine.spare_rng)):
        rng.bit_generator.state = np.random.SFC64([*saved["entropy"], stream, saved["spent"]]).state
    engine.hold(saved["pending"])
    if engine.cache:
        engine.cache.claim(saved["pending"])
    return engine


def _digest(text: bytes, data: bytes) -> bytes:
    digest = hashlib.sha256(text)
    digest.update(data)
    return digest.digest()


def _order(array: Array) -> Literal["C", "F"]:
    """The layout in memory is kept, since the rounding of a matrix product depends on it."""
    return "F" if array.flags.fnc else "C"


def write(file: IO[bytes], name: str, engine: Engine) -> None:
    manifest, arrays = describe_run(name, engine)
    manifest["arrays"] = [(array.dtype.str, array.shape, _order(array)) for array in arrays]
    text = json.dumps(manifest, allow_nan=False).encode()
    data = b"".join(array.tobytes(_order(array)) for array in arrays)
    with zipfile.ZipFile(file, "w") as archive:  # numpy 1's savez leaves it open when the disk is full
        for member, contents in (("manifest", text), ("data", data), ("digest", _digest(text, data))):
            with archive.open(f"{member}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.frombuffer(contents, np.uint8), (1, 0))


def save(path: str | os.PathLike[str], name: str, engine: Engine) -> None:
    """Write a run so that `path` holds the old file or the new one, whatever happens."""
    target = os.path.realpath(os.fsdecode(path))
    scratch = f"{target}.saving"  # a fixed name, so that killed runs leave no more than one behind
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            raise OSError(errno.EINVAL, "the path is not a regular file")
        with open(scratch, "wb") as file:
            write(file, name, engine)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(
            error.errno, f"cannot save the run: {error.strerror or error}", os.fspath(path)
        ) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(scratch)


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
    """Open a saved run. Whatever is wrong with it, the error is a ValueError that names `label`."""
    try:
        if file.read(2) != b"PK":
            raise Unreadable("it is empty or not a run saved by hcadapters")
        with zipfile.ZipFile(file) as archive:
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
        return restore_run(manifest, list(_split(data, manifest["arrays"])), methods)
    except Unreadable as error:
        raise ValueError(f"cannot load {label}: {error}") from None
    except Warning:  # the caller turned warnings into errors
        raise
    except Exception as error:  # zipfile, json and numpy raise a dozen kinds between them
        raise ValueError(f"cannot load {label}: it is truncated or damaged ({error!r})") from error
