"""Objects of plain data, and how they turn into JSON and arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from hcadapters.core.checks import Array


class Part:
    """An object that can be saved.

    Its attributes are None, numbers, strings, arrays, lists, tuples, dicts, random generators and other
    parts. Two attributes may hold the same part, generator or array, but not views that are written to.
    """

    kinds: ClassVar[dict[str, type[Part]]] = {}

    def __init_subclass__(cls) -> None:
        # Saved runs name a part by its class's name alone, so that files can move.
        other = Part.kinds.get(cls.__name__, cls).__module__
        if other != cls.__module__ and other.startswith("hcadapters."):
            raise TypeError(f"{other} already has a part called {cls.__name__}: choose another name")
        Part.kinds[cls.__name__] = cls

    def pack(self) -> dict[str, Any]:
        """Return what to save."""
        return vars(self)

    def unpack(self, fields: dict[str, Any]) -> None:
        """Take back what `pack` returned."""
        vars(self).update(fields)


def generator(entropy: Sequence[int], stream: int) -> np.random.Generator:
    """Return one of a seed's independent streams. SFC64 is numpy's fastest source."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=(stream,))))


def encode(root: Any, arrays: list[Array]) -> Any:
    """Turn `root` into strict JSON data, appending its arrays to `arrays`."""
    seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not reused

    def visit(value: Any) -> Any:
        if isinstance(value, np.str_):
            return str(value)
        if isinstance(value, np.generic):  # Python's own numbers round, overflow and divide by 0 otherwise
            return {"numpy": [value.dtype.name, visit(value.item())]}
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, float):
            return value if value - value == 0 else {"float": repr(value)}
        if isinstance(value, list):
            return [visit(item) for item in value]
        if type(value) is tuple:  # a named tuple would come back without its names
            return {"tuple": [visit(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[visit(key), visit(item)] for key, item in value.items()]}
        if id(value) in seen:
            return {"same": seen[id(value)][0]}
        seen[id(value)] = len(seen), value
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": len(arrays) - 1}
        if isinstance(value, np.random.Generator):
            return {"generator": visit(value.bit_generator.state)}
        if isinstance(value, Part):
            return {"part": [type(value).__name__, visit(value.pack())]}
        raise TypeError(f"a part may not hold a {type(value).__name__}")

    return visit(root)


def decode(tree: Any, arrays: Sequence[Array]) -> Any:
    """Undo `encode`. It builds only plain data and parts, and runs none of their constructors."""
    seen: list[Any] = []

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return [visit(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        if tag == "float":
            return float(body)
        if tag == "numpy":
            return np.dtype(body[0]).type(visit(body[1]))
        if tag == "tuple":
            return tuple(visit(body))
        if tag == "dict":
            return dict(visit(body))
        if tag == "same":
            return seen[body]
        if tag == "array":
            seen.append(arrays[body])
            return arrays[body]
        if tag == "generator":
            rng = generator([0], 0)
            seen.append(rng)
            rng.bit_generator.state = visit(body)
            return rng
        if tag != "part":
            raise ValueError(f"unknown tag {tag!r}")
        part = object.__new__(Part.kinds[body[0]])
        seen.append(part)
        part.unpack(visit(body[1]))
        return part

    return visit(tree)
