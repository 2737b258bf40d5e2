"""`read_array`: tell a file's format by its contents, and read it."""

import gzip
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.arrayfile import ascii_grids, georaster
from lodfenics.arrayfile.keywords import has_keywords, parse_keywords
from lodfenics.arrayfile.modflow import has_control_records, parse_modflow
from lodfenics.arrayfile.plain import parse_plain
from lodfenics.arrayfile.values import Sheet, checked_base, checked_nodata, meant
from lodfenics.support import delimited, memory
from lodfenics.support.arguments import integer
from lodfenics.support.files import MissingFileError, PathLike, as_path
from lodfenics.support.messages import warn

_GZIP_MARK = b"\x1f\x8b"
_MEMORY_PER_BYTE = 40  # The peak of parsing text whose numbers have one digit.
_MEMORY_PER_LINE = 250  # Beside that, each line becomes a few objects.
_CHUNK = 2**24  # Bytes that are read before the memory is checked again.


def read_array(
    path: PathLike,
    name: str | Sequence[str] | None = None,
    *,
    shape: Sequence[int] | None = None,
    log: float | str | None = None,
    nodata: float | None = None,
) -> np.ndarray:
    """The array in a file, in the file's order, with NaN where it has no data. Local.

    Args:
        path: GeoTIFF, an ASCII grid of ESRI or Surfer, Eclipse keywords, MODFLOW arrays, GSLIB,
            or rows of numbers. Text may be gzipped.
        name: A keyword, or the heading of a column. Several give one more axis at the end, as a
            diagonal tensor has it.
        shape: To be filled with the values, with the last axis running fastest.
        log: 10 or "e" if the file holds logarithms. The result then has their powers.
        nodata: A value that stands for no data, beside any that the file declares. It is looked
            for before and after a file's factor is applied.
    """
    base = checked_base(log)
    nodata = checked_nodata(nodata)
    return meant(read_sheet(path, name, shape, nodata).values, base, nodata)


def read_sheet(
    path: PathLike, name: Any = None, shape: Any = None, nodata: float | None = None
) -> Sheet:
    """As `read_array`. `nodata` is only looked for in values that a factor is about to change."""
    file = as_path(path)
    names = [] if name is None else list(name) if isinstance(name, list | tuple) else [name]
    if not all(isinstance(each, str) for each in names):
        raise TypeError(f"name must be a keyword, a heading, or several of them, not {name!r}.")
    if shape is not None:
        shape = tuple(integer("shape", count, 1) for count in np.atleast_1d(shape).tolist())
    try:
        sheets = _parse(file, names, shape or None, nodata)
        arrays = [_shaped(file, sheet.values, shape or sheets[0].values.shape) for sheet in sheets]
    except FileNotFoundError as error:
        raise MissingFileError(f"Cannot read {file}: {error.strerror}.") from None
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"it is truncated or damaged ({error})"
        raise ValueError(f"Cannot read {file}: {cause}.") from None
    except ValueError as error:
        kind = memory.TooLargeError if isinstance(error, memory.TooLargeError) else ValueError
        raise kind(f"Cannot read {file}: {error}") from error.__cause__
    return replace(sheets[0], values=np.stack(arrays, -1) if len(arrays) > 1 else arrays[0])


def _parse(
    path: Path, names: list[str], shape: tuple[int, ...] | None, nodata: float | None
) -> list[Sheet]:
    with path.open("rb") as file:
        start = file.read(4)
    if start in georaster.TIFF_MARKS:
        raster = georaster.read_tiff(path, nodata)
    elif ascii_grids.is_esri(text := _text(path, start.startswith(_GZIP_MARK))):
        raster = ascii_grids.read_esri(path, text)
    elif ascii_grids.is_surfer(text):
        raster = ascii_grids.read_surfer(text)
    elif has_control_records(text) and not has_keywords(text, ""):  # A title may look like one.
        size = math.prod(shape) if shape else None
        return [*map(Sheet, parse_modflow(text, names, size, nodata))]
    elif has_keywords(text, Path(path.name.lower().removesuffix(".gz")).suffix):
        return [*map(Sheet, parse_keywords(path, text, names))]
    else:
        return parse_plain(path, text, names, shape)
    if names:
        raise ValueError("a raster has no named arrays. Leave the name out.")
    return [raster]


def _text(path: Path, is_gzipped: bool) -> str:
    data = bytearray()
    size = 0
    with gzip.open(path) if is_gzipped else path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            data += chunk
            lines = max(chunk.count(b"\n"), chunk.count(b"\r"))
            size += _MEMORY_PER_BYTE * len(chunk) + _MEMORY_PER_LINE * lines
            memory.require(size, "its text", "Store it as .npy or GeoTIFF.")
    text = delimited.decode(bytes(data))
    if "\0" in text:
        raise ValueError("it is neither text nor GeoTIFF. For .npy and .npz, use numpy.load.")
    return text


def _shaped(path: Path, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if values.size != math.prod(shape):
        raise ValueError(
            f"it has {values.size:,} values, but the shape {shape} takes {math.prod(shape):,}."
        )
    own, given = ([count for count in each if count > 1] for each in (values.shape, shape))
    if own != given and sorted(own) == sorted(given):
        warn(
            f"{path} gives the shape {values.shape}. The shape {shape} is filled in the same "
            "order, which does not transpose the array. Leave it out, or put x last."
        )
    return values.reshape(shape)
