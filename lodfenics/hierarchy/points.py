"""Find points in a mesh, and evaluate functions there, with no absolute tolerance."""

import basix
import dolfinx
import numpy as np
from dolfinx import fem, geometry
from scipy.spatial import KDTree

from lodfenics.fields.masks import nan_where_masked
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.precision import single_precision_steps
from lodfenics.support.files import PathLike
from lodfenics.support.parallel import Comm, on_root, smallest, total
from lodfenics.support.tables import PointTable, read_points

_TOLERANCE = 1e-7  # In units of the cell's size.


def locate(
    mesh: dolfinx.mesh.Mesh, points: np.ndarray, among: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """For points of shape (n, 3), the triples (point, owned cell, its nodal functions).

    Collective, with the same points on all ranks. A point that is outside by no more than single
    precision has moved the boundary counts as the nearest point of the mesh. `among` may list
    some owned cells that include all those with a point, which saves time.
    """
    point, cell = _candidates(mesh, points, 0.0, among)
    origins, corners = _corners(mesh, cell)
    targets = points[point] - origins
    weights = nodal_functions(mesh, corners, targets)
    distance = np.abs(targets - _combined(weights, corners)).max(axis=1)
    inside = weights.min(axis=1) >= -_TOLERANCE
    inside &= distance <= _TOLERANCE * np.abs(corners).max(axis=(1, 2))
    found = point[inside], cell[inside], weights[inside]

    lost = np.flatnonzero(total(mesh.comm, np.bincount(found[0], minlength=len(points))) == 0)
    if len(lost) == 0:
        return found
    point, *rest = _nearest(mesh, points[lost])
    return tuple(map(np.concatenate, zip(found, (lost[point], *rest), strict=True)))


def _nearest(mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `locate`, for points that at most single precision parts from the mesh. Collective."""
    steps = single_precision_steps(mesh)
    # Along each axis, the boundary and the point may each have been rounded by half a step.
    reach = np.sqrt(mesh.geometry.dim)
    point, cell = _candidates(mesh, points, reach * steps.max())
    origins, corners = _corners(mesh, cell)
    units = np.maximum(steps, _TOLERANCE * np.abs(corners).max(axis=(1, 2))[:, None])
    targets = points[point] - origins
    moved = targets.copy()
    for k, unit in enumerate(units):
        moved[k] += unit * geometry.compute_distance_gjk(corners[k] / unit, targets[[k]] / unit)
    # That is the nearest point of the convex hull, which a warped cell does not fill.
    weights = nodal_functions(mesh, corners, moved).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    distance = np.linalg.norm((_combined(weights, corners) - targets) / units, axis=1)
    least = np.full(len(points), reach)
    np.minimum.at(least, point, distance)
    best = distance <= smallest(mesh.comm, least)[point] + _TOLERANCE
    return point[best], cell[best], weights[best]


def _candidates(
    mesh: dolfinx.mesh.Mesh, points: np.ndarray, margin: float, among: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point and an owned cell whose box, widened by a margin, holds it."""
    dim = mesh.topology.dim
    count = mesh.topology.index_map(dim).size_local
    owned = np.arange(count, dtype=np.int32) if among is None else among
    if len(owned) == 0 or len(points) == 0:
        return np.zeros(0, np.int64), owned[:0]
    nodes = slice(None) if among is None else mesh.geometry.dofmaps[0][among].ravel()
    padding = margin + _TOLERANCE * np.ptp(mesh.geometry.x[nodes], axis=0).max()
    tree = geometry.bb_tree(mesh, dim, padding=padding, entities=owned)
    boxes = geometry.compute_collisions_points(tree, points.astype(mesh.geometry.x.dtype))
    return np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array


def _corners(mesh: dolfinx.mesh.Mesh, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first corner of each cell, and all corners as seen from there, which keeps digits."""
    count = len(basix.geometry(mesh.basix_cell()))
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, :count]].astype(float)
    return corners[:, 0], corners - corners[:, :1]


def nodal_functions(
    mesh: dolfinx.mesh.Mesh, corners: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The values of each cell's P1 or Q1 functions at its target, by Newton's method."""
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    if len(targets) == 0:
        return np.zeros((0, element.dim))
    inner = np.tile(element.points.mean(axis=0), (len(targets), 1))
    for _ in range(1 if element.dim == mesh.topology.dim + 1 else 6):
        table = element.tabulate(1, inner)[..., 0]
        miss = targets - _combined(table[0], corners)
        tangents = np.einsum("tnk,nkg->ngt", table[1:], corners)
        inner = np.clip(inner + np.einsum("ntg,ng->nt", np.linalg.pinv(tangents), miss), -1, 2)
    return element.tabulate(0, inner)[0, ..., 0]


def _combined(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return np.einsum("nk,nkg->ng", weights, corners)


def count_hits(comm: Comm, points: np.ndarray, found: np.ndarray, what: str) -> np.ndarray:
    """In how many cells each point lies; an error if in none. Collective."""
    hits = total(comm, np.bincount(found, minlength=len(points)))
    if not hits.all():
        raise ValueError(f"{what} {points[hits.argmin()].tolist()} lies outside the mesh.")
    return hits


def holding_cells(mesh: FineMesh, points: np.ndarray) -> np.ndarray:
    """For points of shape (n, 3), the position of the cell that holds each. Collective.

    Among several it is the first, and for a point outside the one with the nearest midpoint.
    """
    none = mesh.levels.cells
    point, cell, _ = locate(mesh.domain, points, mesh.cells_near(points))
    found = np.full(len(points), none)
    np.minimum.at(found, point, mesh.domain.topology.original_cell_index[cell])
    found = smallest(mesh.comm, found)
    outside = np.flatnonzero(found == none)
    if len(outside) == 0:
        return found
    tree = KDTree(mesh.midpoints.T, balanced_tree=False)
    least = smallest(mesh.comm, tree.query(points[outside])[0])
    # All ties, so that the choice among them does not depend on the ranks.
    ties = tree.query_ball_point(points[outside], least * (1 + 1e-9))
    found[outside] = [min(cells, default=none) + mesh.start for cells in ties]
    return smallest(mesh.comm, found)


def read_in_mesh(
    mesh: dolfinx.mesh.Mesh, path: PathLike, quantities: tuple[str, ...]
) -> PointTable:
    """As `read_points`, for a table whose points must all lie in the mesh. Collective."""
    gdim = mesh.geometry.dim
    table = on_root(mesh.comm, lambda: read_points(path, gdim, quantities))
    found = locate(mesh, np.pad(table.points, ((0, 0), (0, 3 - gdim))))[0]
    hits = total(mesh.comm, np.bincount(found, minlength=len(table.points)))
    if len(outside := np.flatnonzero(hits == 0)):
        first = outside[0]
        others = f", and so do {len(outside) - 1} more" if len(outside) > 1 else ""
        raise ValueError(
            f"{path}, line {table.lines[first]}: the point {table.points[first].tolist()} lies "
            f"outside the mesh{others}."
        )
    return table


def values_at(function: fem.Function, points: np.ndarray, what: str = "The point") -> np.ndarray:
    """Values, shape (n, components), at points that are the same on all ranks. Collective.

    Where cells meet, the value is the mean of theirs.
    """
    mesh = function.function_space.mesh
    point, cell, weights = locate(mesh, points)
    origins, corners = _corners(mesh, cell)
    places = origins + _combined(weights, corners)  # In the mesh, also for a point just outside.
    hits = count_hits(mesh.comm, points, point, what)
    values = np.zeros((len(points), function.function_space.value_size))
    np.add.at(values, point, values_in_cells(function, places, cell))
    return total(mesh.comm, values) / hits[:, None]


def values_in_cells(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Values, shape (n, components), at points in known local cells. Local."""
    space = function.function_space
    if len(cells) == 0:
        return np.zeros((0, space.value_size))
    if space.dofmap.list.shape[1] == 1 and space.dofmap.bs == space.value_size:
        return function.x.array.reshape(-1, space.value_size)[space.dofmap.list[cells, 0]]
    if _is_rounded_by_dolfinx(space):
        return _lagrange_values(function, points, cells)
    points = np.ascontiguousarray(points, dtype=space.mesh.geometry.x.dtype)
    return function.eval(points, cells.astype(np.int32)).reshape(len(cells), -1)


def _is_rounded_by_dolfinx(space: fem.FunctionSpace) -> bool:
    """Whether this is a Lagrange space on straight cells in single precision.

    `Function.eval` would round the points. Far from 0, its Newton's method then fails.
    """
    mesh = space.mesh
    is_straight = mesh.geometry.dofmaps[0].shape[1] == len(basix.geometry(mesh.basix_cell()))
    return (
        mesh.geometry.x.dtype == np.float32
        and is_straight
        and space.ufl_element().element_family == basix.ElementFamily.P
        and space.dofmap.bs == space.value_size
    )


def _lagrange_values(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    space = function.function_space
    origins, corners = _corners(space.mesh, cells)
    weights = nodal_functions(space.mesh, corners, points - origins)
    inner = weights @ basix.geometry(space.mesh.basix_cell())
    table = space.element.basix_element.tabulate(0, inner.astype(np.float32))[0, ..., 0]
    values = function.x.array.reshape(-1, space.value_size)[space.dofmap.list[cells]]
    return _combined(table, values)


def as_points(points: object, gdim: int, what: str) -> np.ndarray:
    """A user's point, or list of points, with shape (n, 3)."""
    try:
        given = np.array(nan_where_masked(points), dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be coordinates, one row per point.") from None
    if gdim == 1 and np.ndim(points) == 1:  # type: ignore[arg-type]
        given = given.T
    if given.ndim != 2 or not gdim <= given.shape[1] <= 3 or not np.isfinite(given).all():
        raise ValueError(f"{what} must have {gdim} finite coordinates each, one row per point.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
