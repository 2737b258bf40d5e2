"""A user's given samples as a sequence, wherever they are stored, and their weights."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.arrayfile import Sheet, read_sheet
from lodfenics.fields.arguments import numbers
from lodfenics.fields.stored import StoredArray

_NUMPY_FILES = (".npy", ".npz")


def is_path(given: Any) -> bool:
    """Whether this names a file."""
    return isinstance(given, str | PathLike)


def samples_of(what: str, source: Any, name: Any, shape: Any, nodata: float | None) -> Sheet:
    """The samples, with a length and indexing, and the place that their files give.

    Args:
        what: The argument's name.
        source: Its value.
        name: As for `read_array`.
        shape: Likewise.
        nodata: Likewise.
    """
    if isinstance(source, Sheet):
        return source
    if is_path(source) and Path(source).suffix.lower() not in _NUMPY_FILES:
        return read_sheet(source, name, shape, nodata)
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        files = _Files(source, partial(read_sheet, name=name, shape=shape, nodata=nodata))
        return Sheet(files, *files.place)
    if name is not None or shape is not None:
        raise ValueError("name and shape are for text and keyword files. Leave them out.")
    if is_path(source):
        source = StoredArray(Path(source))
    indexed = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if not indexed or isinstance(source, Mapping | bytes) or _is_single(source):
        raise TypeError(
            f"{what} must be a sequence of samples or the path of a file, not "
            f"{type(source).__name__}. Put the samples, or a single one, in a list."
        )
    if len(source) == 0:
        raise ValueError(f"There are no samples: {what} is empty. Give at least one.")
    return Sheet(source)


def with_leading_axis(source: Any) -> Any:
    """The sequence whose one sample is `source`. A file has one for each array saved to it."""
    return source.with_leading_axis() if isinstance(source, StoredArray) else [source]


class _Files:
    """One sample in each file. It is read when its turn comes."""

    def __init__(self, paths: Sequence[Any], read: Callable[[Any], Sheet]) -> None:
        self._paths = list(paths)
        self._read = read
        first = read(paths[0])
        self.place = first.extent, first.angle

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, index: int) -> np.ndarray:
        sheet = self._read(self._paths[index])
        if (sheet.extent, sheet.angle) != self.place:
            raise ValueError(
                f"{self._paths[index]} has the extent and angle {(sheet.extent, sheet.angle)}, "
                f"but all files must have those of the first, {self.place}."
            )
        return sheet.values


def log_text(base: float | None) -> str:
    """For a `repr`. Checkpoints hold those, so without logarithms it is empty."""
    if base is None:
        return ""
    return ", log=10" if base == 10 else ", log=e"


def _is_single(source: Any) -> bool:
    """Whether this is one realisation that also has indexing: a `Function` or a 0D array."""
    return hasattr(source, "ufl_shape") or getattr(source, "shape", None) == ()


def normalised(weights: Any, count: int) -> np.ndarray | None:
    """The weights scaled to sum 1."""
    if weights is None:
        return None
    given = numbers("weights", weights)
    if given.shape != (count,):
        raise ValueError(f"weights has shape {given.shape}. Give one for each of {count} samples.")
    if given.sum() <= 1e-14 * np.abs(given).sum():
        raise ValueError(f"weights must have a positive sum, beyond rounding, not {given.sum():g}.")
    return numbers("weights", given / given.sum())
