"""Functions on a plane mesh as the bands of a GeoTIFF."""

import warnings
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.arrayfile.georaster import import_rasterio
from lodfenics.arrayfile.georeference import Georeference, Pixels, parsed_crs
from lodfenics.output.scanning import scan
from lodfenics.output.snapshot import Snapshot
from lodfenics.support import memory
from lodfenics.support.files import write_whole
from lodfenics.support.messages import warn
from lodfenics.support.parallel import largest, smallest

SUFFIXES = (".tif", ".tiff")
_MOST_PIXELS = 2048  # Along the longer side, where a mesh's smallest cell would ask for more.
_EQUAL = 1e-6  # The share by which the sides of a grid's equal cells may differ.
_COPIES = 3  # Of the bands: the sums, GDAL's blocks, and the file in memory.
# A GIS keeps a raster's statistics, previews and mask in these, and would show them for a new one.
_SIDECARS = (".aux.xml", ".ovr", ".msk")


def require_plane(mesh: Any) -> None:
    """Refuse a DOLFINx mesh that is no map. Collective."""
    lower = smallest(mesh.comm, mesh.geometry.x.min(axis=0, initial=np.inf))
    upper = largest(mesh.comm, mesh.geometry.x.max(axis=0, initial=-np.inf))
    sides = upper - lower
    if mesh.topology.dim != 2 or sides[2] > _EQUAL * sides.max():
        raise ValueError(
            "A GeoTIFF is a map of a 2D mesh with one height, and this mesh has "
            f"{mesh.topology.cell_name()} cells from z = {lower[2]:g} to {upper[2]:g}. Write .vtu "
            "or .xdmf."
        )


def write_geotiff(
    path: Path, whole: Snapshot, names: list[str], georeference: Georeference
) -> None:
    """A band for each component of each function, with the values at the pixels' centres. Local."""
    corners = whole.points[whole.cells, :2]
    pixels = georeference.pixels or _own_pixels(corners)
    descriptions = [
        band
        for name, values in zip(names, whole.values, strict=True)
        for band in component_names(name, values.shape[1:])
    ]
    count = len(descriptions) * pixels.rows * pixels.columns
    memory.require(8.0 * _COPIES * count, f"A GeoTIFF of {count:,} values", "Take fewer pixels.")
    bands = scan(pixels, corners, _at_corners(whole))
    if np.isnan(bands).all():
        raise ValueError(
            f"Cannot write {path}: no pixel has its centre in the mesh. The raster starts at "
            f"{pixels.origin.tolist()}, and the mesh at {corners.min(axis=(0, 1)).tolist()}. "
            "Coordinates are never converted."
        )
    crs = parsed_crs(georeference.crs)
    if georeference.crs and crs is None:
        warn(f"{path} gets no coordinate system: that of the input is not well-known text (WKT).")
    contents = _encode(bands, descriptions, pixels, crs)
    write_whole({path: lambda draft: draft.write_bytes(contents)})
    for ending in _SIDECARS:
        with suppress(OSError):
            path.with_name(path.name + ending).unlink()


def component_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as `flux_x` and `flux_y`. A scalar keeps its name."""
    if not shape:
        return [name]
    if max(shape) > 3:
        return [f"{name}_{index + 1}" for index in range(np.prod(shape))]
    return [f"{name}_{''.join(axes)}" for axes in product(*("xyz"[:length] for length in shape))]


def _at_corners(whole: Snapshot) -> np.ndarray:
    """All components of all functions, shape (cells, corners, components)."""
    own_cell = np.indices(whole.cells.shape)[0]
    parts = [
        values.reshape(len(values), -1)[whole.cells if nodal else own_cell]
        for values, nodal in zip(whole.values, whole.nodal, strict=True)
    ]
    return np.concatenate(parts, axis=2)


def _own_pixels(corners: np.ndarray) -> Pixels:
    """North up: the cells of an even grid, and else squares, two across the thinnest cell."""
    lower = corners.min(axis=(0, 1))
    upper = corners.max(axis=(0, 1))
    sides = np.ptp(corners, axis=1)
    # A cell of a grid along the axes has each corner in a corner of its bounding box.
    offsets = (corners - lower) / sides[0]
    is_even = np.allclose(sides, sides[0], rtol=_EQUAL, atol=0)
    if is_even and np.allclose(offsets, offsets.round(), rtol=_EQUAL, atol=_EQUAL):
        counts = offsets.max(axis=(0, 1)).round()
        size = (upper - lower) / counts
    else:
        longer = (upper - lower).max()
        size = np.full(2, longer / min(np.ceil(2 * longer / sides.min()), _MOST_PIXELS))
        counts = np.ceil((upper - lower) / size * (1 - _EQUAL))
    transform = size[0], 0.0, lower[0], 0.0, -size[1], upper[1]
    return Pixels(int(counts[1]), int(counts[0]), transform)


def _encode(bands: np.ndarray, descriptions: list[str], pixels: Pixels, crs: Any) -> bytes:
    """In memory, since GDAL does not always report a full disk."""
    rasterio = import_rasterio()
    # rasterio takes pixels of the size 1 that start at the origin for a forgotten transform.
    forgotten = rasterio.errors.NotGeoreferencedWarning
    with (
        warnings.catch_warnings(action="ignore", category=forgotten),
        rasterio.MemoryFile() as file,
    ):
        with file.open(
            driver="GTiff",
            width=pixels.columns,
            height=pixels.rows,
            count=len(bands),
            dtype="float64",
            crs=crs,
            transform=rasterio.Affine(*pixels.transform),
            nodata=np.nan,
            compress="deflate",
            interleave="band",
            bigtiff="if_safer",
        ) as raster:
            raster.write(bands)
            raster.descriptions = descriptions
        return file.read()
