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


def snapshot(functions: Sequence[fem.Function]) -> Snapshot:
    """DG0 and P1 functions on rank 0 of their mesh. The others get no rows. Collective."""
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

    numbers, points = _by_key(comm, input_index[used], mesh.geometry.x[used].astype(float))
    try:
        cell_keys = np.asarray(mesh.topology.original_cell_index[:owned])
    except RuntimeError:  # A submesh had no input, which DOLFINx takes for a "mixed topology".
        cell_keys = vertices[:owned, ::-1]
    cells = np.searchsorted(numbers, _by_key(comm, cell_keys, vertices[:owned])[1])
    values = []
    for function, at_vertices in zip(functions, nodal, strict=True):
        dofmap = function.function_space.dofmap
        rows = _rows(function)
        if at_vertices:
            keys = np.zeros(len(rows), np.int64)
            keys[dofmap.list] = vertices
            count = dofmap.index_map.size_local  # The ghosts' values may be out of date.
            values.append(_by_key(comm, keys[:count], rows[:count])[1])
        else:
            values.append(_by_key(comm, cell_keys, rows[dofmap.list[:owned, 0]])[1])
    return Snapshot(cell, points, cells, values, nodal)


def _rows(function: fem.Function) -> np.ndarray:
    """A function's value at each local dof."""
    stored = function.function_space.dofmap.bs
    if np.prod(function.ufl_shape) != stored:  # A symmetric tensor stores fewer components.
        return function.x.array.reshape(-1, stored)
    return function.x.array.reshape(-1, *function.ufl_shape)


def _by_key(comm: Comm, keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On rank 0, all ranks' distinct keys in ascending order, and a row for each. Else none."""
    parts = gather_on_root(comm, (keys, rows)) or [(keys[:0], rows[:0])]
    keys, rows = map(np.concatenate, zip(*parts, strict=True))
    keys, first = np.unique(keys, return_index=True, axis=0 if keys.ndim > 1 else None)
    return keys, rows[first]
