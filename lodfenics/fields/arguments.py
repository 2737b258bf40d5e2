"""Checks and stable descriptions of the arguments of fields."""

import hashlib
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from lodfenics.fields.base import Field
from lodfenics.fields.masks import is_masked, nan_where_masked
from lodfenics.support.arguments import positive
from lodfenics.support.messages import Message, message_of

LOGARITHMS = "If the values are logarithms, give 10**value or exp(value) instead."


def store(instance: object, **values: Any) -> None:
    """Set attributes of a frozen dataclass while it is constructed."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def conductivity(name: str, value: Any) -> float:
    """A value of the coefficient itself, which users often have as a logarithm."""
    try:
        return positive(name, value)
    except ValueError as error:
        if value < 0:
            raise ValueError(Message(message_of(error), " ", LOGARITHMS)) from None
        raise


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
    if is_masked(value):
        raise ValueError(f"{name} has masked entries. Give a value for each.")
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    array.flags.writeable = False
    return array


def is_numeric(value: Any) -> bool:
    """Whether this is a number, an array or nested lists of them, and no callable or field."""
    if isinstance(value, list | tuple):
        return all(map(is_numeric, value)) and len({np.shape(part) for part in value}) < 2
    return isinstance(value, Real | np.ndarray)


def fixed_coefficient(name: str, value: Any) -> Any:
    """A realisation, checked as far as that is possible without the mesh.

    An array may have NaN or masked entries where it is not used, and is refused with their place
    where it is.
    """
    if isinstance(value, str | PathLike):
        raise TypeError(
            f"{name} must be a number, an array or a field, not {str(value)!r}. For a file, give a "
            "raster or an ensemble of it."
        )
    if isinstance(value, Real | None):
        return conductivity(name, value)
    if not is_numeric(value):
        return value
    array = nan_where_masked(value)
    if array.dtype.kind not in "biuf" or np.isfinite(array).all():
        return numbers(name, array)
    return array.astype(float)


def describe(value: Any) -> str:
    """A short text for a field or a realisation that is the same in every process."""
    if value is None or isinstance(value, Field):
        return repr(value)
    if isinstance(value, list | tuple) and not is_numeric(value):
        return f"({', '.join(map(describe, value))})"
    if is_numeric(value):
        array = np.asarray(value, dtype=float)
        if array.size <= 9:
            return repr(array.tolist())
        return f"<array {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:12]}>"
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
