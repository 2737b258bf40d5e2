"""Find curves or surfaces that cross without common nodes, like fractures meshed apart."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lodfenics.meshfile.boxes import meeting_pairs
from lodfenics.meshfile.checks import normalised, normals_of, place_of, sub_entities
from lodfenics.meshfile.contents import DIMENSION
from lodfenics.meshfile.rows import set_keys
from lodfenics.meshfile.slits import gap_to

_TOUCHING = 1e-3  # Of the shortest edge. Less than for slits, since slivers pass close by others.


def crossing_notices(points: np.ndarray, shape: str, cells: np.ndarray) -> list[str]:
    """A notice if a cell's edge meets a cell of another sheet. Arguments as in `check_cells`."""
    tdim = DIMENSION[shape]
    if not points[:, tdim:].any():
        return []
    sheets = _sheets(cells, sub_entities(shape, tdim - 1))
    if not sheets.any():
        return []
    scaled = normalised(points)
    corners = (scaled - scaled[0])[cells]
    reach = _TOUCHING * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    lower = corners.min(axis=1) - reach[:, None]
    upper = corners.max(axis=1) + reach[:, None]
    # The numbers of two sheets differ in some bit. As opposite directions, that bit keeps the
    # search from the many pairs of neighbours within a sheet.
    for bit in range(int(sheets.max()).bit_length()):
        directions = np.outer(2.0 * (sheets >> bit & 1) - 1, [1, 0, 0])
        for pairs in meeting_pairs(lower, upper, directions, spread=1):
            are_apart = (cells[pairs[0], :, None] != cells[pairs[1], None]).all(axis=(1, 2))
            own, other = np.hstack([pairs[:, are_apart], pairs[::-1, are_apart]])
            meet = _distance(corners[own], corners[other]) <= np.minimum(reach[own], reach[other])
            if meet.any():
                return [
                    "it has curves or surfaces that cross or touch without common nodes (near "
                    f"{place_of(points[cells[own[meet][0]]])}), so nothing flows between them. If "
                    "that is not meant, mesh them together (in gmsh: `BooleanFragments`)."
                ]
    return []


def _sheets(cells: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Number the parts that hang together without a branch. `local` has a cell's facets."""
    keys = set_keys(cells[:, local].reshape(-1, local.shape[1]))
    _, first, facets, counts = np.unique(keys, True, True, True)
    sides = np.flatnonzero(counts[facets] == 2)
    links = (sides // len(local), first[facets[sides]] // len(local))
    graph = sparse.coo_array((np.ones(len(sides), bool), links), (len(cells),) * 2)
    return connected_components(graph, directed=False)[1]


def _distance(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """From the edges of each cell to its partner, where they come closest to its line or plane."""
    least = np.full(len(own), np.inf)
    for corner in range(own.shape[1]):
        start = own[:, corner - 1]
        edge = own[:, corner] - start
        if own.shape[1] == 2:
            tangents = other[:, 1] - other[:, 0]
            normals = np.cross(tangents, np.cross(edge, tangents))
        else:
            normals = normals_of(other)
        heights = ((other.mean(axis=1) - start) * normals).sum(axis=1)
        with np.errstate(all="ignore"):  # Of a parallel edge, any point will do.
            along = np.nan_to_num(heights / (edge * normals).sum(axis=1)).clip(0, 1)
        least = np.minimum(least, gap_to(other, start + along[:, None] * edge))
    return least
