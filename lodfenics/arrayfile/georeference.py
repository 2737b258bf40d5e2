"""Where a map lies: its pixels and its coordinate system."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.arrayfile.georaster import TIFF_MARKS, import_rasterio, read_place
from lodfenics.arrayfile.reader import read_sheet
from lodfenics.support import delimited
from lodfenics.support.files import PathLike, as_path

_ON_MESH = "_lodfenics_georeference"


@dataclass(frozen=True)
class Pixels:
    """A raster without its values.

    Attributes:
        rows: Their number.
        columns: Likewise.
        transform: (a, b, c, d, e, f). The corner of column i and row j lies at x = a i + b j + c
            and y = d i + e j + f.
    """

    rows: int
    columns: int
    transform: tuple[float, ...]

    @property
    def steps(self) -> np.ndarray:
        """The matrix whose columns lead to the raster's next column, and to its next row."""
        return np.reshape(self.transform, (2, 3))[:, :2]

    @property
    def origin(self) -> np.ndarray:
        """The outer corner of the first pixel."""
        return np.array(self.transform[2::3])

    def positions(self, points: np.ndarray) -> np.ndarray:
        """(x, y) along the last axis as (column, row). The first pixel's centre is (0.5, 0.5)."""
        return (points - self.origin) @ np.linalg.inv(self.steps).T


@dataclass(frozen=True)
class Georeference:
    """What a GeoTIFF takes over from the input.

    Attributes:
        crs: The coordinate system as well-known text, if it is known.
        pixels: None leaves them to the mesh.
    """

    crs: str | None = None
    pixels: Pixels | None = None


def read_georeference(path: PathLike) -> Georeference:
    """That of a GeoTIFF, or of an ESRI ASCII grid with the `.prj` file beside it. Local."""
    file = as_path(path)
    found = _of_tiff(file) if _is_tiff(file) else _of_text(file)
    if found is None:
        raise ValueError(
            f"{file} does not say where it lies. Give a GeoTIFF or an ESRI ASCII grid that does."
        )
    return found


def _is_tiff(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in TIFF_MARKS
    except OSError:  # The reader says why.
        return False


def _of_tiff(path: Path) -> Georeference | None:
    try:
        shape, transform, crs = read_place(path)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__
    if transform.is_identity or transform.is_degenerate:
        return None
    return Georeference(crs, Pixels(*shape, tuple(transform[:6])))


def _of_text(path: Path) -> Georeference | None:
    sheet = read_sheet(path)
    if sheet.extent is None:
        return None
    rows, columns = sheet.values.shape
    (left, right), (top, bottom) = sheet.extent
    transform = (right - left) / columns, 0.0, left, 0.0, (bottom - top) / rows, top
    unzipped = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    crs = None
    for sidecar in map(unzipped.with_suffix, (".prj", ".PRJ")):
        if sidecar.is_file():
            crs = delimited.decode(sidecar.read_bytes()).strip() or None
    return Georeference(crs, Pixels(rows, columns, transform))


def parsed_crs(text: str | None) -> Any:
    """rasterio's `CRS`, or None if there is no text, it is not well-known text, or no rasterio."""
    if text is None:
        return None
    try:
        rasterio = import_rasterio()
        with rasterio.Env():  # Else GDAL prints its complaints.
            # Only this parser is sure to open no file or address that the text names.
            return rasterio.CRS.from_wkt(text)
    except ValueError:
        return None


def georeference_of(mesh: Any) -> Georeference:
    """That which a DOLFINx mesh has been given, or an empty one."""
    return getattr(mesh, _ON_MESH, Georeference())


def set_georeference(mesh: Any, georeference: Georeference) -> None:
    """Let `write` and the operator's file know where a DOLFINx mesh lies."""
    setattr(mesh, _ON_MESH, georeference)


def as_json(georeference: Georeference) -> dict[str, Any] | None:
    """As an operator's file holds it."""
    return None if georeference == Georeference() else asdict(georeference)


def from_json(stored: dict[str, Any] | None) -> Georeference:
    """The inverse, which trusts nothing."""
    if stored is None:
        return Georeference()
    crs = None if stored["crs"] is None else str(stored["crs"])
    if (given := stored["pixels"]) is None:
        return Georeference(crs)
    transform = tuple(map(float, given["transform"]))
    pixels = Pixels(int(given["rows"]), int(given["columns"]), transform)
    has_area = np.isfinite(transform).all() and np.linalg.det(pixels.steps) != 0
    if min(pixels.rows, pixels.columns) < 1 or not has_area:
        raise ValueError("its pixels have no area")
    return Georeference(crs, pixels)
