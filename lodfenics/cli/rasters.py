"""Rasters among a command's inputs: one as its grid, and the coordinate system of all."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx.io.gmsh import MeshData

import lodfenics as lod
from lodfenics.arrayfile.georeference import Georeference, parsed_crs, read_georeference
from lodfenics.support.messages import warn
from lodfenics.support.parallel import WORLD, Comm, on_root, together

_MAPS = (".tif", ".tiff", ".asc", ".grd")  # These know where they lie.


def is_map(path: str | Path) -> bool:
    """Whether this is the name of a GeoTIFF, or of an ASCII grid of ESRI or Surfer."""
    return str(path).lower().removesuffix(".gz").endswith(_MAPS)


def read_domain(path: Path, comm: Comm) -> MeshData:
    """A mesh file, or the grid of a raster's pixels that have data. Collective."""
    if not is_map(path):
        return lod.read_mesh(path, comm)
    pixels = on_root(comm, lambda: read_georeference(path).pixels)
    assert pixels is not None
    active = None
    with together(comm):
        if comm.rank == 0:
            bands = lod.read_array(path).reshape(-1, pixels.rows, pixels.columns)
            active = ~np.isnan(bands).any(axis=0)
            if not active.any():
                raise ValueError(f"{path} has no pixel with data, so its grid would have no cell.")
    # The grid is made along the axes, and then turned about the raster's origin.
    steps = pixels.steps
    counts = pixels.columns, pixels.rows
    widths = np.copysign(np.linalg.norm(steps, axis=0), np.diag(steps))
    x, y = (pixels.origin[axis] + widths[axis] * np.arange(counts[axis] + 1) for axis in (0, 1))
    grid = lod.grid_mesh(x, y, active=active, comm=comm)
    if steps[0, 1] or steps[1, 0]:
        points = grid.mesh.geometry.x[:, :2]
        points[:] = pixels.origin + (points - pixels.origin) @ (steps / widths).T
    return grid


def georeference_with(known: Georeference, maps: Sequence[Path]) -> Georeference:
    """What is known, with the first coordinate system of some rasters if it has none. Collective.

    Coordinates are never converted, so this warns of systems that differ, or that have no lengths.
    """

    def work() -> Georeference:
        systems = {"the model": known.crs}
        systems |= {str(path): read_georeference(path).crs for path in maps}
        stated = {name: crs for name, crs in systems.items() if crs}
        _warn_of_systems(stated)
        return Georeference(next(iter(stated.values()), None), known.pixels)

    return on_root(WORLD, work) if maps else known


def _warn_of_systems(texts: dict[str, str]) -> None:
    systems = {name: crs for name, text in texts.items() if (crs := parsed_crs(text))}
    if not systems:
        return
    (first, common), *others = systems.items()
    if common.is_geographic:
        warn(
            f"The coordinates of {first} are degrees, and are taken as lengths. Project the input "
            "to metres, as gdalwarp -t_srs does."
        )
    for name, crs in others:
        # The text of a .prj file differs from GDAL's for the same system, but has the same code.
        if crs != common and (crs.to_authority() or name) != common.to_authority():
            warn(
                f"{name} has another coordinate system than {first}, and is used as if it had the "
                "same. Convert it, as gdalwarp -t_srs does."
            )
