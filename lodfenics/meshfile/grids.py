"""`grid_mesh`: a mesh from the edges of a grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData

from lodfenics.meshfile import splitting
from lodfenics.meshfile.contents import memberships, stacked
from lodfenics.meshfile.distribute import distribute
from lodfenics.meshfile.heights import node_heights
from lodfenics.meshfile.joints import GridMesh, joined_by_faces, warn_of_flat_gaps
from lodfenics.meshfile.prepare import Listing, Prepared, in_use
from lodfenics.meshfile.reader import MEMORY_PER_NODE_USE
from lodfenics.meshfile.sides import SIDES, land_surface, outcrop_notice, sides_of
from lodfenics.meshfile.surface_checks import ABSURD, some
from lodfenics.meshfile.surfaces import as_numbers, at_corners, stacked_surfaces
from lodfenics.support import memory
from lodfenics.support.messages import warn
from lodfenics.support.parallel import WORLD, Comm, checked_comm, together

_SHAPES = {1: "line", 2: "quad", 3: "hexahedron"}
_SIMPLICES = {"triangle": "triangles", "tetra": "tetrahedra"}


@dataclass(frozen=True)
class GridListing(Listing):
    """That of a grid.

    Attributes:
        doubts: By the name of a side, what a user who gives it a condition should know.
        has_copies: Whether some nodes were parted, and so coincide.
    """

    doubts: dict[str, str]
    has_copies: bool


def grid_mesh(
    x: Any,
    y: Any = None,
    z: Any = None,
    *,
    active: Any = None,
    zones: Any = None,
    pass_through: Any = None,
    outcrops: bool | None = None,
    comm: Comm = WORLD,
) -> MeshData:
    """The mesh of a grid whose arrays have the shape ([nz,] [ny,] nx). Collective.

    Entry 0 along an axis lies between its first two edges. So for arrays that start with the top
    row or layer, give falling edges. Cells are joined through their faces only. Only rank 0 looks
    at the arguments.

    Args:
        x: The nx + 1 edges of the cells along x.
        y: Likewise. Without it, x and z give a vertical section, with z as its second coordinate.
        z: Likewise, or the nz + 1 surfaces between the layers. Each is a number, or has a height
            for each node or for each cell of the plan. Layers may pinch out.
        active: True, or not 0, for the cells of the mesh. One layer's array holds for all.
        zones: An integer tag for each cell, or a dict from names to masks.
        pass_through: True for cells that join the active ones above and below them, as
            MODFLOW's IDOMAIN = -1 does. They lose their thickness, and the later layers close up.
            If it is given, all other inactive cells are tight, even those of no thickness.
        outcrops: Whether "zmax" is the top of each column's uppermost active cell. Else it has
            only cells of the top layer, and by default warns where that makes a difference.
        comm: The ranks over which the mesh is distributed.

    Returns:
        The mesh with its zones, and with the facet groups "xmin" to "zmax" for those sides of the
        grid that have active cells.
    """
    checked_comm(comm)
    prepared = None
    with together(comm):
        if comm.rank == 0:
            named = {"z": z, "y": y, "x": x}
            axes = {name: axis for name, axis in named.items() if axis is not None or name == "x"}
            prepared = _prepare(axes, active, zones, pass_through, outcrops)
    return distribute(comm, prepared)


def _prepare(
    axes: dict[str, Any], active: Any, zones: Any, pass_through: Any, outcrops: Any
) -> Prepared:
    """`axes` has the user's edges in the order of the array's axes."""
    (name, first), *others = axes.items()
    plan = [_edges(*axis) for axis in others]
    counts = tuple(len(edges) - 1 for edges in plan)
    has_surfaces = bool(plan) and np.iterable(first) and any(np.ndim(entry) for entry in first)
    heights = stacked_surfaces(name, first, counts) if has_surfaces else _edges(name, first)
    has_layers = has_surfaces or name == "z"
    if not isinstance(outcrops, bool | np.bool_ | None):
        raise TypeError(f"outcrops must be True or False, not {outcrops!r}.")
    if not has_layers and (outcrops or pass_through is not None):
        raise ValueError("outcrops and pass_through are for a grid with layers. Give z.")
    active, passing = _cells(active, pass_through, (len(heights) - 1, *counts))

    if has_surfaces:
        heights = node_heights(name, heights, plan, active, passing)
    elif passing.any():
        level = np.multiply.outer(heights, np.ones(counts))
        heights = node_heights(name, level, plan, active, passing)
    else:
        heights = heights.reshape(-1, *[1] * len(plan))
    coordinates = list(np.broadcast_arrays(heights, *np.ix_(*plan)))
    nodes = _node_numbers(coordinates[0])
    is_thick = at_corners(nodes[:-1] != nodes[1:], skip=1).any(axis=-1)
    present = active & is_thick
    if not present.any():
        raise ValueError("No active cell has any thickness. Give surfaces that lie apart.")

    sides = sides_of(list(axes), coordinates, nodes, present, is_thick)
    doubts = {}
    if has_layers:
        top = name + "max"
        uppermost, lower = land_surface(coordinates[0], nodes, present, is_thick)
        if outcrops:
            sides[top] = uppermost
        elif outcrops is None and lower.any():
            doubts[top] = outcrop_notice(top, lower)

    mesh = _mesh(coordinates, nodes, present, sides)
    if pass_through is None:
        barriers = np.zeros_like(active)
        if has_surfaces:
            warn_of_flat_gaps(coordinates[0], active, present)
    else:
        barriers = ~active & ~passing
    mesh = joined_by_faces(mesh, nodes, present, is_thick & ~active, barriers)
    listing = GridListing(active.shape, mesh.sources, doubts, len(mesh.points) > nodes.size)
    return _tagged(mesh, listing, zones, active)


def _mesh(
    coordinates: list[np.ndarray],
    nodes: np.ndarray,
    present: np.ndarray,
    sides: dict[str, np.ndarray],
) -> GridMesh:
    """Of the grid's own cells, or of simplices if any of them has a collapsed edge."""
    points = np.column_stack([each.ravel() for each in coordinates[::-1]])
    cells = at_corners(nodes)[present]
    sources = np.flatnonzero(present)
    is_collapsed = nodes[:-1] == nodes[1:]
    if not is_collapsed.any() or not at_corners(is_collapsed, skip=1)[present].any():
        return GridMesh(_SHAPES[present.ndim], points, cells, sources, sides)
    shape, cells, rows, sides = _split(np.nan_to_num(points), cells, sides)
    warn(f"Layers pinch out, so the grid is split into {len(cells):,} {_SIMPLICES[shape]}.")
    return GridMesh(shape, points, cells, sources[rows], sides)


def _tagged(mesh: GridMesh, listing: Listing, zones: Any, active: np.ndarray) -> Prepared:
    """With the groups of the sides and the zones, and without unused nodes."""
    sides = mesh.sides
    used, numbers = in_use(len(mesh.points), mesh.cells)
    tags = {name: 1 + SIDES.index(name) for name, facets in sides.items() if len(facets)}
    tagged = [
        np.column_stack([numbers[sides[name]], np.full(len(sides[name]), tag)])
        for name, tag in tags.items()
    ]
    dim = active.ndim
    members, names = _zones(zones, active)
    groups = {name: (dim - 1, tag) for name, tag in tags.items()}
    groups |= {name: (dim, tag) for name, tag in names.items()}
    entities = {dim - 1: np.concatenate(tagged)} if tagged else {}
    points = mesh.points[used]
    return Prepared(mesh.shape, points, numbers[mesh.cells], listing, members, entities, groups, [])


def _cells(active: Any, pass_through: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The masks of the active cells, and of those that pass water between two of them."""
    size = float(MEMORY_PER_NODE_USE) * 2 ** len(shape) * math.prod(shape)
    memory.require(size, f"A grid of {math.prod(shape):,} cells", "Use fewer, and refine later.")
    flags = np.ones(shape) if active is None else np.nan_to_num(_per_cell("active", active, shape))
    passing = np.zeros(shape, bool)
    if pass_through is not None:
        passing = _mask("pass_through", pass_through, shape)
    mask = (flags != 0) & ~passing
    if not mask.any():
        raise ValueError("active is false everywhere. It must be true in the cells of the mesh.")
    if (doubtful := mask & ((flags < 0) | (flags >= ABSURD))).any():
        warn(
            f"active is negative or huge in cells ({some(doubtful)}) that count as active. For "
            "MODFLOW's IDOMAIN, give active=idomain > 0 and pass_through=idomain < 0. For its "
            "IBOUND, give active=ibound != 0, and fix the head in a zone of these cells. For a "
            "fill value, compare with it, as in active=values != -9999."
        )
    if passing.any():
        passing &= _leads_to(mask, passing) & _leads_to(mask[::-1], passing[::-1])[::-1]
    return mask, passing


def _leads_to(ends: np.ndarray, path: np.ndarray) -> np.ndarray:
    """The cells from which a path leads back along the first axis to one of the ends."""
    result = ends.copy()
    for layer in range(1, len(ends)):
        result[layer] |= path[layer] & result[layer - 1]
    return result


def _edges(name: str, given: Any) -> np.ndarray:
    edges = as_numbers(name, given)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all():
        raise ValueError(
            f"{name} must list two or more finite edges of cells, such as numpy.linspace(0, 1, "
            f"11), not {np.array2string(edges, threshold=6)}."
        )
    steps = np.diff(edges) * np.sign(edges[-1] - edges[0])
    if (steps <= 0).any():
        at = int(np.argmax(steps <= 0))
        raise ValueError(
            f"The edges {name} must rise or fall throughout, but {edges[at + 1]:g} follows "
            f"{edges[at]:g}. If they are widths, give numpy.cumsum([0, *widths])."
        )
    return edges


def _per_cell(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """As floats of the grid's shape. Axes of length 1 count only in (nz, 1, 1), a value a layer."""
    values = as_numbers(name, given)
    if values.shape == (shape[0], *[1] * (len(shape) - 1)):
        return np.broadcast_to(values, shape)
    for fitting in (shape, (math.prod(shape),), shape[1:]):
        if values.squeeze().shape == tuple(count for count in fitting if count != 1):
            return np.broadcast_to(values.reshape(-1, *shape[1:]), shape)
    hint = " Transpose it." if values.shape[::-1] == shape else ""
    raise ValueError(
        f"{name} has shape {values.shape}, but the grid's cells have shape {shape}, with x last "
        f"and one fewer than edges along each axis.{hint}"
    )


def _mask(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """NaN and masked entries stand for no data, and so are false."""
    return np.nan_to_num(_per_cell(name, given, shape)) != 0


def _node_numbers(heights: np.ndarray) -> np.ndarray:
    """Flat indices. A node that lies on the one of the surface before has that one's number."""
    nodes = np.arange(heights.size).reshape(heights.shape)
    nodes[1:][heights[1:] == heights[:-1]] = 0
    return np.maximum.accumulate(nodes, axis=0)


def _split(
    points: np.ndarray, cells: np.ndarray, sides: dict[str, np.ndarray]
) -> tuple[str, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The shape, the simplices, the row in `cells` of each, and the sides' facets."""
    ranks = splitting.node_ranks(points)
    if points.shape[1] == 2:
        lines = {name: side[side[:, 0] != side[:, 1]] for name, side in sides.items()}
        return "triangle", *splitting.triangles(ranks, cells), lines
    faces = {name: splitting.triangles(ranks, side)[0] for name, side in sides.items()}
    return "tetra", *splitting.tetrahedra(ranks, "hexahedron", cells), faces


def _zones(zones: Any, active: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
    """The pairs of a cell's flat index and a tag, and the tag of each name."""
    if zones is None:
        return stacked([], 2), {}
    if not isinstance(zones, Mapping):
        tags = _per_cell("zones", zones, active.shape)[active]
        if (bad := ~((tags == np.rint(tags)) & (np.abs(tags) < 2**31))).any():
            index = tuple(np.argwhere(active)[bad.argmax()].tolist())
            raise ValueError(f"zones must hold integers, but has {tags[bad][0]} at index {index}.")
        return memberships(np.flatnonzero(active), tags), {}
    members = []
    for tag, (name, mask) in enumerate(zones.items(), 1):
        if not isinstance(name, str) or name in SIDES:
            raise ValueError(f"A key of zones must be a name, and not that of a side: {name!r}.")
        inside = _mask(f"zones[{name!r}]", mask, active.shape) & active
        members.append(memberships(np.flatnonzero(inside), tag))
    return stacked(members, 2), {name: tag for tag, name in enumerate(zones, 1)}
