"""Functions as files for ParaView, and as values at points."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import meshio
import numpy as np
from dolfinx import fem

from lodfenics.hierarchy.points import as_points, values_at
from lodfenics.meshfile.hdf5 import import_h5py
from lodfenics.support.files import PathLike, as_path, require_writable
from lodfenics.support.parallel import broadcast, gather_on_root, on_root, together

# meshio's name, and the order of the corners, which VTK counts around a face and Basix does not.
_VTK_CELLS = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 1, 3, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True)
class Snapshot:
    """A whole mesh and functions on it, in an order that does not depend on the ranks.

    Attributes:
        cell: The cell type.
        points: Shape (vertices, 3).
        cells: The corners of each cell in Basix's order, shape (n, k).
        values: For each function, one row per vertex or per cell.
        nodal: For each function, whether its rows are the vertices.
    """

    cell: str
    points: np.ndarray
    cells: np.ndarray
    values: list[np.ndarray]
    nodal: list[bool]


def mesh_of(functions: Sequence[Any]) -> Any:
    """The one mesh of a user's functions."""
    if not functions:
        raise TypeError("Give at least one Function.")
    for function in functions:
        if not isinstance(function, fem.Function):
            hint = " Unpack it with a star." if isinstance(function, list | tuple) else ""
            raise TypeError(f"Expected a DOLFINx Function, not {type(function).__name__}.{hint}")
    first, *others = (function.function_space.mesh for function in functions)
    if any(other._cpp_object is not first._cpp_object for other in others):
        raise ValueError("The functions are on different meshes. Write one file for each mesh.")
    return first


def _is_nodal(function: fem.Function) -> bool:
    element = function.function_space.ufl_element()
    if not element.is_mixed and element.family_name == "P" and function.x.array.dtype.kind == "f":
        if element.degree == 0:
            return False
        if element.degree == 1 and not element.discontinuous:
            return True
    raise ValueError(
        f"The function {function.name!r} is neither a real DG0 nor a real P1 function. "
        "Interpolate it into one of these spaces."
    )


def snapshot(functions: Sequence[fem.Function]) -> Snapshot | None:
    """DG0 and P1 functions on rank 0 of their mesh, and None on the others. Collective."""
    mesh = mesh_of(functions)
    topology, geometry = mesh.topology, mesh.geometry
    with together(mesh.comm):
        nodal = [_is_nodal(function) for function in functions]
        if (cell := topology.cell_name()) not in _VTK_CELLS:
            raise ValueError(f"The cell type must be one of {', '.join(_VTK_CELLS)}, not {cell}.")
    owned = topology.index_map(topology.dim).size_local
    corners = geometry.dofmaps[0][:, : len(_VTK_CELLS[cell][1])]
    vertices, numbers = geometry.input_global_indices, topology.original_cell_index[:owned]

    def collect(keys: np.ndarray, rows: np.ndarray) -> Any:
        parts = gather_on_root(mesh.comm, (keys, rows))
        if parts is None:
            return None, None
        keys, rows = map(np.concatenate, zip(*parts, strict=True))
        keys, first = np.unique(keys, return_index=True)
        return keys, rows[first]

    def rows_of(function: fem.Function, at_vertices: bool) -> np.ndarray:
        dofmap, shape = function.function_space.dofmap, function.ufl_shape
        rows = function.x.array.reshape(-1, dofmap.bs)
        if np.prod(shape) == dofmap.bs:  # A symmetric tensor stores fewer components.
            rows = rows.reshape(-1, *shape)
        if not at_vertices:
            return collect(numbers, rows[dofmap.list[:owned, 0]])[1]
        keys, count = np.zeros(len(rows), np.int64), dofmap.index_map.size_local
        keys[dofmap.list] = vertices[corners]
        return collect(keys[:count], rows[:count])[1]

    used = np.flatnonzero(np.bincount(corners.ravel()))
    keys, points = collect(vertices[used], geometry.x[used].astype(float))
    _, cells = collect(numbers, vertices[corners[:owned]])
    values = [rows_of(*pair) for pair in zip(functions, nodal, strict=True)]
    if mesh.comm.rank > 0:
        return None
    return Snapshot(cell, points, np.searchsorted(keys, cells), values, nodal)


def files_of(path: PathLike) -> list[Path]:
    """The files that `write` makes for a path."""
    file = as_path(path)
    if file.suffix.lower() == ".vtu":
        return [file]
    if file.suffix.lower() != ".xdmf":
        raise ValueError(f"Cannot write {file}: the name must end in .xdmf or .vtu.")
    if ":" in file.name:
        raise ValueError(f"Cannot write {file}: XDMF does not allow a colon in the name.")
    return [file, file.with_suffix(".h5")]


def write(path: PathLike, *functions: fem.Function) -> None:
    """Write DG0 and P1 functions on one mesh for ParaView. Collective; rank 0 writes.

    Args:
        path: A `.xdmf` file, which gets a `.h5` file beside it, or a `.vtu` file.
        *functions: Each goes under its name. A repeated name gets `_2`, `_3` and so on.
    """
    comm = mesh_of(functions).comm
    with together(comm):
        for file in files_of(path) if comm.rank == 0 else []:
            require_writable(file)
    whole: Any = snapshot(functions)
    on_root(comm, lambda: _write(as_path(path), whole, [function.name for function in functions]))


def _write(path: Path, whole: Snapshot, names: list[str]) -> None:
    vtu = path.suffix.lower() == ".vtu"
    at_points: dict[str, Any] = {}
    on_cells: dict[str, Any] = {}
    for name, values, nodal in zip(names, whole.values, whole.nodal, strict=True):
        # meshio's VTU writer does not escape its attributes.
        stem = escape(name, {'"': "&quot;"}) if vtu else name
        key, count = stem, 1
        while key in at_points or key in on_cells:
            count += 1
            key = f"{stem}_{count}"
        if nodal:
            at_points[key] = _in_space(values)
        else:
            on_cells[key] = [_in_space(values)]
    kind, order = _VTK_CELLS[whole.cell]
    mesh = meshio.Mesh(whole.points, [(kind, whole.cells[:, order])], at_points, on_cells)
    if vtu:
        meshio.vtu.write(path, mesh)
    else:
        import_h5py()  # Before meshio does.
        meshio.xdmf.write(path, mesh, compression=None)  # Not every HDF5 can decompress.


def _in_space(values: np.ndarray) -> np.ndarray:
    """Vectors with three components and tensors with nine, as ParaView knows them."""
    if values.ndim == 1:
        return values
    padding = [(0, 0), *((0, max(3 - length, 0)) for length in values.shape[1:])]
    return np.pad(values, padding).reshape(len(values), -1)


def probe(function: fem.Function, points: Any) -> np.ndarray:
    """A scalar function's values at points, shape (n,), on every rank. Collective.

    Args:
        function: Where cells meet and it jumps, the value is the mean of theirs.
        points: One row of coordinates per point, the same on all ranks.
    """
    mesh = mesh_of([function])
    with together(mesh.comm):
        if function.ufl_shape:
            raise ValueError(f"probe takes a scalar function, not shape {function.ufl_shape}.")
        places = as_points(points, mesh.geometry.dim, "points")
    first = broadcast(mesh.comm, places)
    with together(mesh.comm):
        if not np.array_equal(places, first):
            raise ValueError("All ranks must pass the same points.")
    return values_at(function, places)[:, 0]
