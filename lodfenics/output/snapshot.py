"""A mesh and functions on it, collected on one rank for a file or a picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from lodfenics.hierarchy.cell_types import CELLS
from lodfenics.support.parallel import Comm, gather_on_root, together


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
    comm = mesh.comm
    with together(comm):
        nodal = [_is_nodal(function) for function in functions]
        if (cell := mesh.topology.cell_name()) not in CELLS:
            raise ValueError(f"The cell type must be one of {', '.join(CELLS)}, not {cell}.")
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    # A curved cell has further nodes after its corners.
    corners = mesh.geometry.dofmaps[0][:, : len(basix.geometry(mesh.basix_cell()))]
    input_index = np.asarray(mesh.geometry.input_global_indices)
    used = np.flatnonzero(np.bincount(corners.ravel()))
    vertices = input_index[corners]

    points = _joined(comm, input_index[used], mesh.geometry.x[used].astype(float))
    cells = _joined(comm, _input_cells(mesh, owned), vertices[:owned])
    gathered = [
        _joined(comm, *_at_vertices(function, vertices))
        if at_vertices
        else _joined(comm, _rows(function)[function.function_space.dofmap.list[:owned, 0]])
        for function, at_vertices in zip(functions, nodal, strict=True)
    ]
    if comm.rank > 0:
        return None

    keys, coordinates = _by_key(*points)
    numbers, vertices = cells
    order = numbers.argsort() if len(numbers) == len(vertices) else np.lexsort(vertices.T)
    values = [
        _by_key(*arrays)[1] if at_vertices else arrays[0][order]
        for arrays, at_vertices in zip(gathered, nodal, strict=True)
    ]
    return Snapshot(cell, coordinates, np.searchsorted(keys, vertices[order]), values, nodal)


def _input_cells(mesh: Any, owned: int) -> np.ndarray:
    """Each owned cell's index in the mesh's input. Empty for a submesh, which had no input."""
    try:
        return np.asarray(mesh.topology.original_cell_index[:owned])
    except RuntimeError:  # DOLFINx takes the lack of indices for a "mixed topology".
        return np.zeros(0, np.int64)


def _rows(function: fem.Function) -> np.ndarray:
    """A function's value at each local dof."""
    stored = function.function_space.dofmap.bs
    if np.prod(function.ufl_shape) != stored:  # A symmetric tensor stores fewer components.
        return function.x.array.reshape(-1, stored)
    return function.x.array.reshape(-1, *function.ufl_shape)


def _at_vertices(function: fem.Function, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertex and the value of each owned dof, given the vertices of each local cell."""
    dofmap = function.function_space.dofmap
    rows = _rows(function)
    keys = np.zeros(len(rows), np.int64)
    keys[dofmap.list] = vertices
    owned = dofmap.index_map.size_local
    return keys[:owned], rows[:owned]


def _joined(comm: Comm, *arrays: np.ndarray) -> list[np.ndarray]:
    """On rank 0, each array with the rows of all ranks."""
    parts = gather_on_root(comm, arrays) or []
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def _by_key(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in ascending order, and a row for each."""
    keys, first = np.unique(keys, return_index=True)
    return keys, rows[first]
