"""`grid_mesh`: a mesh from the edges of a grid."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData

from lodfenics.meshfile import splitting
from lodfenics.meshfile.contents import memberships, stacked
from lodfenics.meshfile.distribute import distribute
from lodfenics.meshfile.prepare import Listing, Prepared, in_use
from lodfenics.meshfile.reader import MEMORY_PER_NODE_USE
from lodfenics.meshfile.rows import has_repeats
from lodfenics.meshfile.surfaces import as_numbers, at_corners, node_heights, stacked_surfaces
from lodfenics.support import memory
from lodfenics.support.messages import warn
from lodfenics.support.parallel import WORLD, Comm, checked_comm, together

_SHAPES = {1: "line", 2: "quad", 3: "hexahedron"}
_SIMPLICES = {"triangle": "triangles", "tetra": "tetrahedra"}
_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")  # Their tags count from 1.


def grid_mesh(
    x: Any,
    y: Any = None,
    z: Any = None,
    *,
    active: Any = None,
    zones: Any = None,
    comm: Comm = WORLD,
) -> MeshData:
    """The mesh of a grid whose arrays have the shape ([nz,] [ny,] nx). Collective.

    Entry 0 along an axis lies between its first two edges. So for arrays that start with the top
    row or layer, give falling edges. Only rank 0 looks at the arguments.

    Args:
        x: The nx + 1 edges of the cells along x.
        y: Likewise. Without it, x and z give a vertical section, with z as its second coordinate.
        z: Likewise, or the nz + 1 surfaces between the layers. Each is a number, or has a height
            for each node or for each cell of the plan. Layers may pinch out.
        active: True, or not 0, for the cells of the mesh. One layer's array holds for all.
        zones: An integer tag for each cell, or a dict from names to masks.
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
            prepared = _prepare(axes, active, zones)
    return distribute(comm, prepared)


def _prepare(axes: dict[str, Any], active: Any, zones: Any) -> Prepared:
    """`axes` has the user's edges in the order of the array's axes."""
    coordinates, active = _coordinates(axes, active)
    nodes = _node_numbers(coordinates[0])
    points = np.column_stack([each.ravel() for each in coordinates[::-1]])
    corners = at_corners(nodes)
    is_thick = at_corners(nodes[:-1] != nodes[1:], skip=1).any(axis=-1)
    sources = np.flatnonzero(active & is_thick)
    if not len(sources):
        raise ValueError("No active cell has any thickness. Give surfaces that lie apart.")
    cells = corners[active & is_thick]
    sides = _sides(list(axes), coordinates, nodes, active & is_thick, is_thick)
    shape = _SHAPES[active.ndim]
    if has_repeats(cells).any():
        shape, cells, rows, sides = _split(np.nan_to_num(points), cells, sides)
        sources = sources[rows]
        warn(f"Layers pinch out, so the grid is split into {len(cells):,} {_SIMPLICES[shape]}.")

    used, numbers = in_use(len(points), cells)
    tags = {name: 1 + _SIDES.index(name) for name, facets in sides.items() if len(facets)}
    tagged = [
        np.column_stack([numbers[sides[name]], np.full(len(sides[name]), tag)])
        for name, tag in tags.items()
    ]
    dim = active.ndim
    members, names = _zones(zones, active)
    groups = {name: (dim - 1, tag) for name, tag in tags.items()}
    groups |= {name: (dim, tag) for name, tag in names.items()}
    entities = {dim - 1: np.concatenate(tagged)} if tagged else {}
    listing = Listing(active.shape, sources)
    return Prepared(shape, points[used], numbers[cells], listing, members, entities, groups, [])


def _coordinates(axes: dict[str, Any], active: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Each coordinate of all nodes, in the order of the array's axes, and the active cells."""
    (name, first), *others = axes.items()
    plan = [_edges(*axis) for axis in others]
    counts = tuple(len(edges) - 1 for edges in plan)
    is_layered = bool(plan) and np.iterable(first) and any(np.ndim(entry) for entry in first)
    heights = stacked_surfaces(name, first, counts) if is_layered else _edges(name, first)
    shape = (len(heights) - 1, *counts)
    size = float(MEMORY_PER_NODE_USE) * 2 ** len(shape) * math.prod(shape)
    memory.require(size, f"A grid of {math.prod(shape):,} cells", "Use fewer, and refine later.")
    mask = np.ones(shape, bool) if active is None else _mask("active", active, shape)
    if not mask.any():
        raise ValueError("active is false everywhere. It must be true in the cells of the mesh.")
    if is_layered:
        heights = node_heights(name, heights, plan, mask)
    else:
        heights = heights.reshape(-1, *[1] * len(plan))
    return list(np.broadcast_arrays(heights, *np.ix_(*plan))), mask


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
    """As floats of the grid's shape. Axes of length 1 do not count."""
    values = as_numbers(name, given)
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


def _sides(
    names: list[str],
    coordinates: list[np.ndarray],
    nodes: np.ndarray,
    present: np.ndarray,
    is_thick: np.ndarray,
) -> dict[str, np.ndarray]:
    """The facets of the mesh on each side of the grid."""
    sides = {}
    for axis, name in enumerate(names):
        is_rising = np.nansum(np.sign(np.diff(coordinates[axis], axis=axis))) > 0
        ends = {"min": 0, "max": -1} if is_rising else {"min": -1, "max": 0}
        for word, end in ends.items():
            facets = at_corners(np.asarray(nodes.take(end, axis)))
            shown = present.take(end, axis)
            if axis == 0:  # Where the outer layers have pinched out, the next one shows.
                inward = slice(None, None, 2 * end + 1)
                first = is_thick[inward].argmax(axis=0, keepdims=True)
                shown = np.take_along_axis(present[inward], first, 0)[0]
            sides[name + word] = facets[shown]
    return dict(sorted(sides.items(), key=lambda side: _SIDES.index(side[0])))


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
        if not isinstance(name, str) or name in _SIDES:
            raise ValueError(f"A key of zones must be a name, and not that of a side: {name!r}.")
        inside = _mask(f"zones[{name!r}]", mask, active.shape) & active
        members.append(memberships(np.flatnonzero(inside), tag))
    return stacked(members, 2), {name: tag for tag, name in enumerate(zones, 1)}
