"""The ASCII grids of ESRI and Surfer. GDAL would take a word or a missing value in them for 0."""

import re
from pathlib import Path

import numpy as np

from lodfenics.arrayfile.values import Sheet, meant, numbers_of

_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)", re.I
)
_COMMENT = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_ESRI_NO_DATA = -9999.0  # The format's default
_SURFER_BLANK = 1.7014e38  # Surfer writes 1.70141e38 for no data, and takes all above it so.
_SURFER_HEADER = 8  # The counts of nodes in x and y, and the ranges of x, y and the values


def is_esri(text: str) -> bool:
    """Whether the text starts as an ESRI ASCII grid does."""
    start = _COMMENT.sub("", text[:10_000])
    return bool(_HEADER_LINE.match(start) and re.search(r"(?im)^\s*n(cols|rows)[ \t]+\d", start))


def read_esri(path: Path, text: str) -> Sheet:
    """The values as (ny, nx), with the northern row first."""
    _refuse_scaling(path.with_name(f"{path.name}.aux.xml"))
    text = _COMMENT.sub("", text)
    header: dict[str, float] = {}
    end = 0
    while line := _HEADER_LINE.match(text, end):
        number = text.count("\n", 0, line.end()) + 1
        value = float(numbers_of([line[2]], [number].__getitem__, ".,")[0])
        if (key := line[1].lower()) in header:
            raise ValueError(f"line {number} gives {key} for the second time.")
        header[key] = value
        end = line.end()
    rows, columns = header.get("nrows", 0), header.get("ncols", 0)
    values = _shaped(_numbers(text, end), rows, columns)
    left, width = _esri_axis(header, "x")
    bottom, height = _esri_axis(header, "y")
    top = bottom + rows * height
    extent = (left, left + columns * width), (top, top - rows * height)
    return Sheet(meant(values, None, header.get("nodata_value", _ESRI_NO_DATA)), extent)


def _refuse_scaling(sidecar: Path) -> None:
    """GDAL keeps a scale and an offset in this sidecar, since the format has no place for them."""
    if not sidecar.is_file():
        return
    with sidecar.open(errors="replace") as file:
        text = file.read(2**20)  # Statistics and a histogram take a few thousand characters.
    if re.search(r"<Scale>(?!1<)|<Offset>(?!0<)", text):
        raise ValueError(
            f"its sidecar {sidecar.name} gives a scale or an offset. Apply them, as "
            "gdal_translate -unscale does."
        )


def _esri_axis(header: dict[str, float], axis: str) -> tuple[float, float]:
    """The least coordinate along an axis, and the size of a pixel."""
    sizes = {header[key] for key in ("cellsize", f"d{axis}") if key in header}
    shares = {f"{axis}llcorner": 0.0, f"{axis}llcenter": 0.5}  # Of a pixel, from its edge
    starts = {header[key] - shares[key] * size for key in shares.keys() & header for size in sizes}
    if not starts:
        raise ValueError("its header lacks xllcorner, yllcorner or cellsize.")
    if len(starts) > 1 or len(sizes) > 1:
        raise ValueError(f"its header gives two corners or two cell sizes for {axis}. Keep one.")
    (start,), (size,) = starts, sizes
    if not (size > 0 and np.isfinite(start + size)):
        raise ValueError(f"its header gives the corner {start:g} and the cell size {size:g}.")
    return start, size


def is_surfer(text: str) -> bool:
    """Whether the text starts as a Surfer ASCII grid does."""
    return bool(re.match(r"\s*DSAA\s", text, re.I))


def read_surfer(text: str) -> Sheet:
    """The values as (ny, nx), with the southern row first. Each node is the centre of a pixel."""
    numbers = _numbers(text, text.upper().index("DSAA") + len("DSAA"))
    if len(numbers) < _SURFER_HEADER:
        raise ValueError("its DSAA header is truncated.")
    columns, rows, west, east, south, north = numbers[:6].tolist()
    values = _shaped(numbers[_SURFER_HEADER:], rows, columns)
    if not (min(rows, columns) > 1 and west < east and south < north):
        raise ValueError("its DSAA header must give two or more nodes, and rising x and y.")
    half_x, half_y = (east - west) / (columns - 1) / 2, (north - south) / (rows - 1) / 2
    extent = (west - half_x, east + half_x), (south - half_y, north + half_y)
    return Sheet(np.where(values >= _SURFER_BLANK, np.nan, values), extent)


def _numbers(text: str, start: int) -> np.ndarray:
    words = text[start:].split()

    def line_of(index: int) -> int:
        place = re.compile(rf"(?<!\S){re.escape(words[index])}(?!\S)").search(text, start)
        return text.count("\n", 0, place.start() if place else start) + 1

    return numbers_of(words, line_of, ".,")


def _shaped(values: np.ndarray, rows: float, columns: float) -> np.ndarray:
    if len(values) != rows * columns or not all(n >= 1 and n.is_integer() for n in (rows, columns)):
        raise ValueError(
            f"it has {len(values):,} values, but its header gives {rows:g} rows of {columns:g}. "
            "It is truncated or damaged."
        )
    return values.reshape(int(rows), int(columns))
