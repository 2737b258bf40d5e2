"""GeoTIFF and ESRI ASCII grids, with their extent and their no-data value."""

import re
import warnings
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


def read_tiff(path: Path) -> Map:
    """One band as (ny, nx), or several as (bands, ny, nx)."""
    try:
        import rasterio
    except ImportError:
        raise ValueError(
            "this format needs rasterio. Install it: pip install rasterio, or the extra [raster]."
        ) from None
    no_extent = rasterio.errors.NotGeoreferencedWarning
    try:
        # With one driver and a plain path, GDAL follows no reference to another file or a server.
        with (
            warnings.catch_warnings(action="ignore", category=no_extent),
            rasterio.open(path.absolute(), driver="GTiff") as source,
        ):
            return _bands(source), _extent(source)
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"it is truncated or damaged ({error.__cause__ or error}).") from error


def _bands(source: Any) -> np.ndarray:
    count = source.count * source.height * source.width
    memory.require(25.0 * count, f"a raster of {count:,} values", "Crop it to the mesh.")
    stored = source.read(masked=True)
    if stored.dtype.kind == "c":
        raise ValueError("it holds complex numbers.")
    values = np.ma.filled(stored.astype(float), np.nan)
    values *= np.reshape(source.scales, (-1, 1, 1))
    values += np.reshape(source.offsets, (-1, 1, 1))
    return values[0] if len(values) == 1 else values


def read_esri(text: str) -> Map:
    """The values as (ny, nx). GDAL would take a word or a missing value for 0."""
    text = _COMMENT.sub("", text)
    header = {}
    end = 0
    while line := _HEADER_LINE.match(text, end):
        number = text.count("\n", 0, line.end()) + 1
        header[line[1].lower()] = float(numbers_of([line[2]], [number].__getitem__, ".,")[0])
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
    left, width = _esri_axis(header, "x")
    bottom, height = _esri_axis(header, "y")
    rows, columns = map(int, shape)
    top = bottom + rows * height
    extent = (left, left + columns * width), (top, top - rows * height)
    return meant(values.reshape(rows, columns), None, header.get("nodata_value")), extent


def _esri_axis(header: dict[str, float], axis: str) -> tuple[float, float]:
    """The least coordinate along an axis, and the size of a pixel."""
    try:
        size = header["cellsize" if "cellsize" in header else f"d{axis}"]
        if f"{axis}llcorner" in header:
            return header[f"{axis}llcorner"], size
        return header[f"{axis}llcenter"] - size / 2, size
    except KeyError:
        raise ValueError("its header lacks xllcorner, yllcorner or cellsize.") from None


def _extent(source: Any) -> Extent | None:
    """As `Raster` takes it: the edges of the first and of the last column, and likewise row."""
    if source.transform.is_identity:
        return None
    width, shear_x, left, shear_y, height, top = source.transform[:6]
    if shear_x or shear_y:
        raise ValueError("it is rotated. Resample it along the axes, as gdalwarp does.")
    return (left, left + width * source.width), (top, top + height * source.height)
