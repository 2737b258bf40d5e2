"""GeoTIFF, with its place, its masks and its scale.

GDAL opens whatever lies beside a file, in any format, and some formats refer to other files or to
servers. So it is shown a folder that holds only the file and the sidecars that are mere numbers.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lodfenics.arrayfile.values import Sheet, meant
from lodfenics.support import memory
from lodfenics.support.messages import warn

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # The last two are BigTIFF's.
_WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".wld", ".tab")
_COLOURS = {"red", "cyan", "hue", "Y"}  # The first band of each model of colours
_MEMORY_PER_VALUE = 25.0  # The stored value, its mask, and two copies in double precision
_SKEW = 0.01  # Pixels by which a rounded rotation may displace the last row


def read_tiff(path: Path, nodata: float | None = None) -> Sheet:
    """The values as ([pages,] [bands,] ny, nx). `nodata` is a stored value, before any scale."""
    sheet = _read_pages(path, _sidecars(path), nodata)
    for mask in _existing(path, f"{path.name}.msk", f"{path.name}.MSK"):
        with mask.open("rb") as file:
            if file.read(4) not in TIFF_MARKS:
                raise ValueError(
                    f"its mask {mask.name} is no TIFF, and is not followed. Remove it."
                )
        valid = _read_pages(mask, [], None).values
        if valid.shape not in (sheet.values.shape, sheet.values.shape[-2:]):
            raise ValueError(f"its mask {mask.name} has another shape, {valid.shape}. Remove it.")
        np.copyto(sheet.values, np.nan, where=~(valid > 0))
    return sheet


def _existing(path: Path, *names: str) -> list[Path]:
    return [path.with_name(name) for name in names if path.with_name(name).is_file()]


def _sidecars(path: Path) -> list[Path]:
    """World files, and GDAL's own notes, which may give the place, the scale and no data."""
    for old in _existing(path, f"{path.stem}.aux", f"{path.name}.aux"):
        warn(f"{old} is not read. If it places, scales or masks {path.name}, save that anew.")
    notes = _existing(path, f"{path.name}.aux.xml")
    for each in notes:
        try:
            ElementTree.parse(each)
        except ElementTree.ParseError as error:  # GDAL would pass over it.
            raise ValueError(f"its sidecar {each.name} is damaged ({error}).") from None
    endings = (*_WORLD_FILES, *map(str.upper, _WORLD_FILES))
    return notes + _existing(path, *(path.stem + ending for ending in endings))


def read_place(path: Path) -> tuple[tuple[int, int], Any, str | None]:
    """The rows and columns, rasterio's transform, and the coordinate system as well-known text."""
    with _apart(path, _sidecars(path)) as name, _opened(name) as source:
        return source.shape, source.transform, source.crs.to_wkt() if source.crs else None


@contextmanager
def _apart(path: Path, sidecars: list[Path]) -> Iterator[str]:
    """The file's name in a folder that holds nothing else but these."""
    with TemporaryDirectory() as folder:
        for file in (path, *sidecars):
            Path(folder, file.name).symlink_to(file.absolute())
        yield str(Path(folder, path.name))


def _read_pages(path: Path, sidecars: list[Path], nodata: float | None) -> Sheet:
    with _apart(path, sidecars) as first:
        with _opened(first) as source:
            # Overviews and masks are pages too, but GDAL does not list them.
            names = source.subdatasets
            shape = source.count, source.height, source.width
            count = max(len(names), 1) * math.prod(shape)
            what = f"a raster of {count:,} values"
            memory.require(_MEMORY_PER_VALUE * count, what, "Crop it to the mesh.")
            _warn_of_colours(path, source)
            transform = source.transform
            pages = [_bands(source, nodata)]
        for number, name in enumerate(names[1:], 2):
            with _opened(name) as page:
                is_there = page.transform.is_identity or page.transform == transform
                if (page.count, *page.shape) != shape or not is_there:
                    raise ValueError(f"page {number} has another size or place than the first.")
                pages.append(_bands(page, nodata))
    return _placed(np.stack(pages) if len(pages) > 1 else pages[0], transform)


def import_rasterio() -> Any:
    """The module, which is an extra."""
    try:
        import rasterio
    except ImportError:
        raise ValueError(
            "GeoTIFF needs rasterio. Install it: pip install rasterio, or the extra [raster]."
        ) from None
    return rasterio


@contextmanager
def _opened(name: str) -> Iterator[Any]:
    rasterio = import_rasterio()
    try:
        with warnings.catch_warnings(
            action="ignore", category=rasterio.errors.NotGeoreferencedWarning
        ):
            source = rasterio.open(name, driver="GTiff")
        with source:
            # GDAL would open it while it looks for a mask.
            if "OVERVIEW_FILE" in map(str.upper, source.tags(ns="OVERVIEWS")):
                raise ValueError("it names an OVERVIEW_FILE, which is not followed. Remove that.")
            yield source
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"it is truncated or damaged ({error.__cause__ or error}).") from error


def _warn_of_colours(path: Path, source: Any) -> None:
    kinds = [kind.name for kind in source.colorinterp]
    if len(kinds) > 1 and _COLOURS.intersection(kinds):
        warn(
            f"{path} says that it is a picture, with the colours {', '.join(kinds)}. Each colour "
            "is read as a band of values. If they are values, save them as floats."
        )


def _bands(source: Any, nodata: float | None) -> np.ndarray:
    """One band as (ny, nx), or several as (bands, ny, nx). An alpha band only masks the others."""
    stored = source.read(masked=True)
    if stored.dtype.kind == "c":
        raise ValueError("it holds complex numbers.")
    is_alpha = np.array([kind.name == "alpha" for kind in source.colorinterp])
    if is_alpha.all():
        raise ValueError("it has only an alpha band.")
    hidden = np.ma.getmaskarray(stored)[~is_alpha] | (stored.data[is_alpha] == 0).any(axis=0)
    values = stored.data[~is_alpha].astype(float)
    values[hidden] = np.nan
    for band, index in zip(values, np.flatnonzero(~is_alpha), strict=True):
        # Beside a mask, GDAL passes over the file's own no-data value.
        for missing in (source.nodatavals[index], nodata):
            band[...] = meant(band, None, missing)
        band *= source.scales[index]
        band += source.offsets[index]
    return values[0] if len(values) == 1 else values


def _placed(values: np.ndarray, transform: Any) -> Sheet:
    if transform.is_identity:
        return Sheet(values)
    rows, columns = values.shape[-2:]
    width, shear_x, left, shear_y, height, top = transform[:6]
    angle = 0.0
    if shear_x or shear_y:
        # As complex numbers, the steps to the next column and to the next row
        across, down = complex(width, shear_y), complex(shear_x, height)
        angle = math.atan2(shear_y, width)
        down *= complex(math.cos(angle), -math.sin(angle))
        width, height = abs(across), down.imag
        if abs(down.real) * rows > _SKEW * width:
            raise ValueError("it is sheared. Resample it to right angles, as gdalwarp does.")
    extent = (left, left + width * columns), (top, top + height * rows)
    return Sheet(values, extent, math.degrees(angle))
