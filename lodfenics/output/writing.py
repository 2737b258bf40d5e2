"""Functions as files for ParaView and for a GIS."""

from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import meshio
import numpy as np
from dolfinx import fem

from lodfenics.arrayfile.georaster import import_rasterio
from lodfenics.arrayfile.georeference import Georeference, georeference_of, read_georeference
from lodfenics.meshfile.distribute import CELL_TYPES
from lodfenics.output import geotiff, xdmf
from lodfenics.output.orientation import oriented
from lodfenics.output.snapshot import Snapshot, mesh_of, snapshot
from lodfenics.support.files import PathLike, as_path, require_writable, write_whole
from lodfenics.support.parallel import on_root
from lodfenics.support.text import as_text, distinct

# meshio's name, and the order of the corners, which VTK counts around a face and Basix does not.
_VTK_CELLS = {name: (shape, np.argsort(order)) for shape, (name, order) in CELL_TYPES.items()}
# Within an attribute, XML reads a bare line break or tab as a space.
_ENTITIES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}


def is_geotiff(path: PathLike) -> bool:
    """Whether `write` makes one for this path."""
    return as_path(path).suffix.lower() in geotiff.SUFFIXES


def files_of(path: PathLike) -> list[Path]:
    """The files that `write` makes for a path."""
    file = as_path(path)
    if file.suffix.lower() == ".vtu":
        return [file]
    if is_geotiff(file):
        import_rasterio()
        return [file]
    if file.suffix.lower() != ".xdmf":
        raise ValueError(f"Cannot write {file}: the name must end in .xdmf, .vtu or .tif.")
    if ":" in file.name:
        raise ValueError(f"Cannot write {file}: XDMF does not allow a colon in the name.")
    if "\ufffd" in as_text(file.name) or file.name[0].isspace():
        raise ValueError(f"Cannot write {file}: XDMF needs a name in UTF-8 with no blank in front.")
    return [file, file.with_suffix(".h5")]


def write(path: PathLike, *functions: fem.Function, like: PathLike | None = None) -> None:
    """Write DG0 and P1 functions on one mesh to a file. Collective; rank 0 writes.

    An older file is replaced only once the new one is whole.

    Args:
        path: For ParaView a `.xdmf` file, which gets a `.h5` file beside it, or a `.vtu` file. For
            a GIS a `.tif` file, with a band for each component of each function on a 2D mesh.
        *functions: Each goes under its name. A repeated name gets `_2`, `_3` and so on.
        like: A GeoTIFF or an ESRI ASCII grid, whose pixels and coordinate system a `.tif` gets. By
            default those of the raster from which the command has built the operator, if any.
    """
    mesh = mesh_of(functions)
    georeference = on_root(mesh.comm, lambda: _prepared(mesh, path, like))
    if georeference is not None:
        geotiff.require_plane(mesh)
    whole = snapshot(functions)
    # VTK cannot read an array without a name. DOLFINx's default is "f".
    names = distinct(as_text(function.name) or "f" for function in functions)
    if georeference is None:
        on_root(mesh.comm, lambda: _write_mesh(as_path(path), whole, names))
    else:
        on_root(mesh.comm, lambda: geotiff.write_geotiff(as_path(path), whole, names, georeference))


def _prepared(mesh: Any, path: PathLike, like: PathLike | None) -> Georeference | None:
    """Check the files before the mesh is gathered. Returns where a GeoTIFF lies, if it is one."""
    for file in files_of(path):
        require_writable(file)
    if not is_geotiff(path):
        if like is not None:
            raise ValueError(f"like gives the pixels of a .tif file, and {path} has none.")
        return None
    if like is None:
        return georeference_of(mesh)
    given = read_georeference(as_path(like, "like"))
    return Georeference(given.crs or georeference_of(mesh).crs, given.pixels)


def _write_mesh(path: Path, whole: Snapshot, names: list[str]) -> None:
    vtu = path.suffix.lower() == ".vtu"
    at_points: dict[str, Any] = {}
    on_cells: dict[str, Any] = {}
    for name, values, nodal in zip(names, whole.values, whole.nodal, strict=True):
        key = _escaped(name) if vtu else name
        if nodal:
            at_points[key] = _in_space(values)
        else:
            on_cells[key] = [_in_space(values)]
    kind, order = _VTK_CELLS[whole.cell]
    cells = oriented(whole.cell, whole.points, whole.cells)[:, order]
    mesh = meshio.Mesh(whole.points, [(kind, cells)], at_points, on_cells)
    if vtu:
        write_whole({path: lambda draft: meshio.vtu.write(draft, mesh)})
        return
    _, arrays_path = files_of(path)
    description, arrays = xdmf.encode(mesh, as_text(arrays_path.name))
    write_whole(
        {
            arrays_path: lambda draft: draft.write_bytes(arrays),
            path: lambda draft: draft.write_bytes(description),
        }
    )


def _escaped(name: str) -> str:
    """A name in ASCII for meshio's VTU writer, which escapes nothing and follows the locale."""
    return escape(name, _ENTITIES).encode("ascii", "xmlcharrefreplace").decode()


def _in_space(values: np.ndarray) -> np.ndarray:
    """Vectors with three components and tensors with nine, as ParaView knows them."""
    if values.ndim == 1:
        return values
    padding = [(0, 0), *((0, max(3 - length, 0)) for length in values.shape[1:])]
    return np.pad(values, padding).reshape(len(values), -1)
