"""GeoTIFF and ESRI ASCII grids, which rasterio reads with their extent and their no-data value."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.arrayfile.values import meant, numbers_of
from lodfenics.support import memory

type Extent = tuple[tuple[float, float], tuple[float, float]]
type Map = tuple[np.ndarray, Extent | None]

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # The last two are BigTIFF's.
_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)", re.I
)
_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)


def is_esri(text: str) -> bool:
    """Whether the text starts as an ESRI ASCII grid does."""
    return bool(re.match(r"\s*n(cols|rows)[ \t]+\d", _COMMENT.sub("", text[:10_000]), re.I))


@contextmanager
def _rasterio() -> Iterator[Any]:
    try:
        import rasterio
    except ImportError:
        raise ValueError(
            "this format needs rasterio. Install it: pip install rasterio, or the extra [raster]."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            yield rasterio
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"it is truncated or damaged ({error.__cause__ or error}).") from error


def read_tiff(path: Path) -> Map:
    """One band as (ny, nx), or several as (bands, ny, nx)."""
    # With one driver and a plain path, GDAL follows no reference to another file or to a server.
    with _rasterio() as rasterio, rasterio.open(path.absolute(), driver="GTiff") as source:
        count = source.count * source.height * source.width
        memory.require(25.0 * count, f"a raster of {count:,} values", "Crop it to the mesh.")
        stored = source.read(masked=True)
        if stored.dtype.kind == "c":
            raise ValueError("it holds complex numbers.")
        values = np.ma.filled(stored.astype(float), np.nan)
        values *= np.reshape(source.scales, (-1, 1, 1))
        values += np.reshape(source.offsets, (-1, 1, 1))
        extent = None if source.transform.is_identity else _extent(source)
    return values[0] if len(values) == 1 else values, extent


def read_esri(text: str) -> Map:
    """GDAL would take a word or a missing value for 0, so it gets the header alone."""
    text = _COMMENT.sub("", text)
    header = {}
    end = 0
    while line := _HEADER_LINE.match(text, end):
        number = text.count("\n", 0, line.end()) + 1
        header[line[1].lower()] = _number(line[2], number)
        end = line.end()
    words = text[end:].split()

    def line_of(index: int) -> int:
        place = re.compile(rf"(?<!\S){re.escape(words[index])}(?!\S)").search(text, end)
        return text.count("\n", 0, place.start() if place else end) + 1

    values = numbers_of(words, line_of, ".,")
    shape = header.get("nrows", 0), header.get("ncols", 0)
    if len(values) != shape[0] * shape[1] or not all(n >= 1 and n.is_integer() for n in shape):
        raise ValueError(
            f"it has {len(values):,} values, but its header gives {shape[0]:g} rows of "
            f"{shape[1]:g}. It is truncated or damaged."
        )
    keys = {key[:3] for key in header}
    if not keys >= {"xll", "yll"} or not (keys >= {"dx", "dy"} or "cel" in keys):
        raise ValueError("its header lacks xllcorner, yllcorner or cellsize.")
    nodata = header.pop("nodata_value", None)
    plain = "".join(f"{key} {value:.17g}\n" for key, value in header.items())
    # GDAL checks that a file is long enough for its values.
    content = (plain + "0 " * len(values)).encode()
    with (
        _rasterio() as rasterio,
        rasterio.MemoryFile(content) as file,
        file.open(driver="AAIGrid") as source,
    ):
        return meant(values.reshape(source.shape), None, nodata), _extent(source)


def _number(word: str, line: int) -> float:
    return float(numbers_of([word], lambda _: line, ".,")[0])


def _extent(source: Any) -> Extent:
    """As `Raster` takes it: the edges of the first and of the last column, and likewise row."""
    width, shear_x, left, shear_y, height, top = source.transform[:6]
    if shear_x or shear_y:
        raise ValueError("it is rotated. Resample it along the axes, as gdalwarp does.")
    return (left, left + width * source.width), (top, top + height * source.height)
