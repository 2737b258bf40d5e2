"""Checks and stable descriptions of the arguments of fields."""

import hashlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.fields.base import Field
from lodfenics.support.arguments import positive

type Lengths = float | Sequence[float] | np.ndarray


def store(instance: object, **values: Any) -> None:
    """Set attributes of a frozen dataclass while it is constructed."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def lengths(name: str, value: Any) -> float | tuple[float, ...]:
    """One positive length, or a tuple with one per axis."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return positive(name, value)
    if not 1 <= len(value) <= 3:
        raise ValueError(f"{name} has {len(value)} entries. Give one number, or one per axis.")
    return tuple(positive(name, entry) for entry in value)


def numbers(name: str, value: Any) -> np.ndarray:
    """A read-only copy as an array of finite floats."""
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    array.flags.writeable = False
    return array


def describe(value: Any) -> str:
    """A short text for a field or a realisation that is the same in every process."""
    if value is None or isinstance(value, Field):
        return repr(value)
    if isinstance(value, Real | list | tuple | np.ndarray):
        array = np.asarray(value, dtype=float)
        if array.size <= 9:
            return repr(array.tolist())
        return f"<array {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:12]}>"
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
