"""Checks of what users pass in, and the limits on size."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import reprlib
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Check = Callable[[str, Any], Any]

# A hundred times the largest problem that we benchmark.
MAX_DIMENSION = 1_000_000
# Numbers in one population or one batch: 1 GiB of floats.
MAX_NUMBERS = 2**27
_PLAIN_NUMBERS = {float, int, np.float64}


def describe(value: object) -> str:
    """Name a value and its type, briefly, for an error message."""
    if isinstance(value, np.ndarray) and value.ndim:
        return f"an array of {value.dtype} with shape {value.shape}"
    return "None" if value is None else f"{reprlib.repr(value)} ({type(value).__name__})"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, blaming the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else all of them."""
    names = sorted(known)
    near = difflib.get_close_matches(word, names, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(names)}."


def check_size(what: str, rows: int, columns: int) -> None:
    """Refuse an array of `rows` by `columns` numbers that is past the documented limit."""
    if rows * columns > MAX_NUMBERS:
        raise ValueError(
            f"{what} needs {rows:,} x {columns:,} numbers, past the limit of {MAX_NUMBERS:,} in one array"
        )


def _unmasked(value: Any, depth: int = 3) -> Any:
    """Put NaN for whatever is masked, also inside sequences: what lies under a mask is no value."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value * 1.0, np.nan) if value.dtype.kind in "biufc" else value
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value
    if getattr(getattr(value, "dtype", None), "kind", None) == "O" and np.ndim(value):
        value = list(value)
    if depth and isinstance(value, list | tuple | deque) and not set(map(type, value)) <= _PLAIN_NUMBERS:
        return [_unmasked(item, depth - 1) for item in value]
    return value


def split_complex(values: Array, axis: int = -1) -> Array:
    """Return the real parts followed by the imaginary ones. A fit takes each for a residual."""
    values = np.atleast_1d(values)
    return np.concatenate([values.real, values.imag], axis=axis)


def real_array(name: str, value: Any, complex_axis: int | None = None) -> Array:
    """Return a float copy of `value`, refusing text, None and ragged rows.

    Complex numbers are refused too, unless there is an axis along which to put their parts.
    """
    try:
        array = np.asarray(value.detach() if hasattr(value, "detach") else _unmasked(value))
        if array.dtype.kind == "c" and complex_axis is not None:
            array = split_complex(array, complex_axis)
        if array.dtype.kind == "O" and not any(v is None or isinstance(v, str | bytes) for v in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers in a regular shape, got {describe(value)}")
    check_size(name, array.size, 1)
    return array.astype(float)


def _is_real(value: object) -> bool:
    if type(value) is int or type(value) is float:
        return True
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(least: int, most: float = math.inf) -> Check:
    """Return a check for a whole number in a range; 1e4 counts as whole."""

    def check(name: str, value: Any) -> int:
        if not _is_real(value):
            raise TypeError(f"{name} must be a whole number, got {describe(value)}")
        if not (least <= value < math.inf and value == int(value)):
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
        if value > most:
            raise ValueError(f"{name} is {value!r}, past the limit of {most:,}")
        return int(value)

    return check


def real(least: float = -math.inf, most: float = math.inf) -> Check:
    """Return a check for a real number in a closed range."""

    def check(name: str, value: Any) -> float:
        if not _is_real(value):
            raise TypeError(f"{name} must be a number, got {describe(value)}")
        if not least <= value <= most:
            raise ValueError(f"{name} must be a number from {least:g} to {most:g}, got {value!r}")
        return float(value)

    return check


def flag(name: str, value: Any) -> bool:
    """Check for True or False."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {describe(value)}")
    return bool(value)


def choice(*allowed: object) -> Check:
    """Return a check for one of a few values."""

    def check(name: str, value: Any) -> object:
        if not np.isscalar(value) or value not in allowed:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {describe(value)}")
        return allowed[allowed.index(value)]

    return check


def ceiling(name: str, value: Any) -> int | None:
    """Check for a ceiling in scipy's manner, where None and infinity mean none, and 2.5 means 2."""
    if value is None or (_is_real(value) and value == math.inf):
        return None
    return whole(1)(name, math.floor(value) if _is_real(value) and value > 1 else value)


def either_seed(seed: Any, rng: Any) -> Any:
    """Return whichever of the two spellings was given."""
    if seed is not None and rng is not None:
        raise TypeError("seed and rng are two spellings of one argument: give only one")
    return rng if seed is None else seed


def entropy(seed: Any) -> list[int]:
    """Turn any of numpy's kinds of seed into plain integers. A generator is advanced, as scipy does."""
    if isinstance(seed, np.random.BitGenerator):
        seed = np.random.Generator(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return np.frombuffer(seed.bytes(16), "<u4").tolist()
    if not isinstance(seed, np.random.SeedSequence):
        try:
            seed = np.random.SeedSequence(seed)
        except (TypeError, ValueError):
            raise ValueError(
                "seed must be None, an integer of 0 or more, or a numpy Generator, RandomState or "
                f"SeedSequence, got {describe(seed)}"
            ) from None
    return seed.generate_state(4).tolist()
