"""Join the cells of a grid through their faces only."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
from scipy import ndimage

from lodfenics.meshfile import contacts
from lodfenics.meshfile.checks import sub_entities
from lodfenics.meshfile.contents import DIMENSION
from lodfenics.meshfile.rows import find_sets
from lodfenics.meshfile.surface_checks import some
from lodfenics.meshfile.surfaces import at_corners
from lodfenics.support.messages import warn

_ENDS = (slice(None, -1), slice(1, None))


@dataclass(frozen=True)
class GridMesh:
    """The mesh of a grid, while it is made.

    Attributes:
        shape: The cells' shape.
        points: Of all the grid's nodes in their flat order, and then of their copies.
        cells: Shape (cells, corners).
        sources: For each, the flat index of the grid's cell that it is, or is a part of.
        sides: The nodes of the facets on each side of the grid.
    """

    shape: str
    points: np.ndarray
    cells: np.ndarray
    sources: np.ndarray
    sides: dict[str, np.ndarray]


def joined_by_faces(
    mesh: GridMesh, nodes: np.ndarray, present: np.ndarray, empty: np.ndarray, barriers: np.ndarray
) -> GridMesh:
    """The mesh with a copy of a node for each further group of cells that only touch there.

    Args:
        mesh: In which all cells around a node share it.
        nodes: The number of each node of the grid. Those of a pinched layer repeat.
        present: The grid's cells that are in the mesh.
        empty: Those that are not, and leave a hole.
        barriers: Those that keep the cells above and below apart, even without any thickness.
    """
    # Where a layer pinches out, more cells meet at a node than its eight neighbours.
    suspects = _are_contacts(present).ravel()
    suspects[nodes[1:][nodes[1:] == nodes[:-1]]] = True
    originals = np.zeros(0, int)
    if suspects.any():
        mesh, originals = _parted(mesh, suspects, barriers)
    if present.ndim == 3:
        _warn_of_edges(present, empty, np.isin(nodes, originals))
    return mesh


def _parted(
    mesh: GridMesh, suspects: np.ndarray, barriers: np.ndarray
) -> tuple[GridMesh, np.ndarray]:
    """The mesh in which these nodes are parted where need be, and the original of each copy."""
    near = np.flatnonzero(suspects[mesh.cells].any(axis=1))
    facets = sub_entities(mesh.shape, DIMENSION[mesh.shape] - 1)
    old = mesh.cells[near]
    links = contacts.links_of(old, facets)
    if barriers.any():
        first, second = (mesh.sources[near[corners // old.shape[1]]] for corners in links)
        passed = np.cumsum(barriers, axis=0).ravel()
        is_sideways = (first - second) % barriers[0].size != 0
        links = links.where(is_sideways | (passed[first] == passed[second]))
    new, originals = contacts.parted(old, links, suspects)

    cells = mesh.cells.copy()
    cells[near] = new
    changed = (new != old).any(axis=1)
    before, after = (each[changed][:, facets].reshape(-1, facets.shape[1]) for each in (old, new))
    sides = {}
    for name, side in mesh.sides.items():
        found = find_sets(side, before)
        sides[name] = side.copy()
        sides[name][found >= 0] = after[found[found >= 0]]
    points = np.concatenate([mesh.points, mesh.points[originals]])
    return replace(mesh, points=points, cells=cells, sides=sides), originals


def _are_contacts(present: np.ndarray) -> np.ndarray:
    """For each node, whether the cells around it fall into several groups that share no face."""
    padded = np.pad(present, 1).view(np.uint8)
    patterns = np.zeros([count + 1 for count in present.shape], np.uint8)
    for bit, corner in enumerate(np.ndindex((2,) * present.ndim)):
        patterns |= padded[*(_ENDS[end] for end in corner)] << bit
    return _contact_patterns(present.ndim)[patterns]


@cache
def _contact_patterns(dim: int) -> np.ndarray:
    """The same for each pattern, whose bits say which of the cells around a node are present."""
    bits = np.arange(2**dim).reshape((2,) * dim)
    return np.array([ndimage.label(pattern >> bits & 1)[1] > 1 for pattern in range(2**2**dim)])


def _warn_of_edges(present: np.ndarray, empty: np.ndarray, is_parted: np.ndarray) -> None:
    """Two cells still share an edge if other cells join them at both of its ends."""
    touching = np.zeros_like(present)
    for axes in combinations(range(3), 2):
        here, hole, parted, found = (
            np.moveaxis(each, axes, (0, 1)) for each in (present, empty, is_parted, touching)
        )
        is_shared = ~parted[1:-1, 1:-1, :-1] & ~parted[1:-1, 1:-1, 1:]
        for own, other in (_ENDS, _ENDS[::-1]):
            is_diagonal = here[:-1, own] & here[1:, other] & hole[:-1, other] & hole[1:, own]
            found[:-1, own] |= is_diagonal & is_shared
    if touching.any():
        warn(
            f"Active cells ({some(touching)}) touch a diagonal neighbour along an edge. Other "
            "cells hold both its ends, so the mesh cannot part them, and some water passes. If the "
            "inactive cells beside them are meant as a wall, make them share faces."
        )


def warn_of_flat_gaps(heights: np.ndarray, active: np.ndarray, present: np.ndarray) -> None:
    """MODFLOW takes an inactive cell of no thickness as tight, and Eclipse's PINCH as open."""
    if not (~active[1:-1]).any():
        return
    corners = at_corners(heights, skip=1)
    flat = np.zeros_like(active)
    last = np.full(corners.shape[1:], np.nan)  # The end of the last cell so far, in each column
    has_gap = np.zeros(active.shape[1:], bool)
    for layer, is_present in enumerate(present):
        flat[layer] = is_present & has_gap & (corners[layer] == last).all(axis=-1)
        last[is_present] = corners[layer + 1, is_present]
        has_gap = ~is_present & (has_gap | ~active[layer])
    if flat.any():
        warn(
            f"Active cells ({some(flat)}) touch others across inactive cells of no thickness. "
            "Water passes one such layer, but not several. Give pass_through to say which of the "
            "inactive cells are open: the others are then tight."
        )
