"""Find points in a mesh, and evaluate functions there, with no absolute tolerance."""

import basix
import dolfinx
import numpy as np
from dolfinx import fem, geometry

from lodfenics.support.parallel import Comm, total

_TOLERANCE = 1e-7  # In units of the cell's size.


def locate(mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """For points of shape (n, 3), the triples (point, owned cell, its nodal functions). Local."""
    dim = mesh.topology.dim
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    if len(owned) == 0 or len(points) == 0:
        return np.zeros(0, np.int64), owned[:0], np.zeros((0, element.dim))
    padding = _TOLERANCE * np.ptp(mesh.geometry.x, axis=0).max()
    tree = geometry.bb_tree(mesh, dim, padding=padding, entities=owned)
    boxes = geometry.compute_collisions_points(tree, points.astype(mesh.geometry.x.dtype))
    point, cell = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array

    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell, : element.dim]].astype(float)
    target = points[point] - corners[:, 0]
    corners = corners - corners[:, :1]
    inner = np.tile(element.points.mean(axis=0), (len(cell), 1))
    for _ in range(1 if element.dim == dim + 1 else 6):  # Newton's method, on the corners alone
        table = element.tabulate(1, inner)[..., 0]
        miss = target - np.einsum("nk,nkg->ng", table[0], corners)
        tangents = np.einsum("tnk,nkg->ngt", table[1:], corners)
        inner = np.clip(inner + np.einsum("ntg,ng->nt", np.linalg.pinv(tangents), miss), -1, 2)
    weights = element.tabulate(0, inner)[0, ..., 0]
    distance = np.abs(target - np.einsum("nk,nkg->ng", weights, corners)).max(axis=1)
    inside = weights.min(axis=1) >= -_TOLERANCE
    inside &= distance <= _TOLERANCE * np.abs(corners).max(axis=(1, 2))
    return point[inside], cell[inside], weights[inside]


def count_hits(comm: Comm, points: np.ndarray, found: np.ndarray, what: str) -> np.ndarray:
    """In how many cells each point lies; an error if in none. Collective."""
    hits = total(comm, np.bincount(found, minlength=len(points)))
    if not hits.all():
        raise ValueError(f"{what} {points[hits.argmin()].tolist()} lies outside the mesh.")
    return hits


def values_at(function: fem.Function, points: np.ndarray, what: str = "The point") -> np.ndarray:
    """Values, shape (n, components), at points that are the same on all ranks. Collective.

    Where cells meet, the value is the mean of theirs.
    """
    mesh = function.function_space.mesh
    point, cell, _ = locate(mesh, points)
    hits = count_hits(mesh.comm, points, point, what)
    values = np.zeros((len(points), function.function_space.value_size))
    np.add.at(values, point, values_in_cells(function, points[point], cell))
    return total(mesh.comm, values) / hits[:, None]


def values_in_cells(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Values, shape (n, components), at points in known local cells. Local."""
    space = function.function_space
    if len(cells) == 0:
        return np.zeros((0, space.value_size))
    if space.dofmap.list.shape[1] == 1 and space.dofmap.bs == space.value_size:
        return function.x.array.reshape(-1, space.value_size)[space.dofmap.list[cells, 0]]
    points = np.ascontiguousarray(points, dtype=space.mesh.geometry.x.dtype)
    return function.eval(points, cells.astype(np.int32)).reshape(len(cells), -1)


def as_points(points: object, gdim: int, what: str) -> np.ndarray:
    """A user's point, or list of points, with shape (n, 3)."""
    try:
        given = np.array(points, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be coordinates, one row per point.") from None
    if gdim == 1 and np.ndim(points) == 1:  # type: ignore[arg-type]
        given = given.T
    if given.ndim != 2 or not gdim <= given.shape[1] <= 3 or not np.isfinite(given).all():
        raise ValueError(f"{what} must have {gdim} finite coordinates each, one row per point.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
