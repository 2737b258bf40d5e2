"""Masked arrays, whose masks `numpy.asarray` would drop in silence."""

from typing import Any

import numpy as np


def is_masked(given: Any) -> bool:
    """Whether an array, or any array in nested lists, has a masked entry."""
    if _is_nested(given):
        return any(map(is_masked, given))
    # A netCDF variable shows its mask only once it is converted.
    return hasattr(given, "__array__") and np.ma.is_masked(np.asanyarray(given))


def nan_where_masked(given: Any) -> np.ndarray:
    """`given` as a plain array, in which masked numbers are NaN."""
    if _is_nested(given):
        return np.asarray([nan_where_masked(item) for item in given])
    array = np.asanyarray(given)
    if np.ma.is_masked(array) and array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    return np.asarray(array)


def _is_nested(given: Any) -> bool:
    """Whether this is a list of more than numbers. A long list of numbers is not walked through."""
    if not isinstance(given, list | tuple):
        return False
    return not all(issubclass(kind, int | float | np.generic) for kind in set(map(type, given)))
