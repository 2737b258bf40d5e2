"""Turn cells the way that VTK expects. DOLFINx orders their corners with no regard to that."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

# All corners are in Basix's order. These orders give a cell's mirror image.
_MIRRORED = {
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}
# The corners' weights in the cell's tangents at its centre, up to a positive factor.
_TANGENTS = {
    "triangle": [[-1, 1, 0], [-1, 0, 1]],
    "quadrilateral": [[-1, 1, -1, 1], [-1, -1, 1, 1]],
    "tetrahedron": [[-1, 1, 0, 0], [-1, 0, 1, 0], [-1, 0, 0, 1]],
    "hexahedron": [[-1, 1] * 4, [-1, -1, 1, 1] * 2, [-1] * 4 + [1] * 4],
}
_AROUND = {"triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}
# The normals of a closed surface cancel. This share of their lengths is far above the rounding.
_CLOSED = 1e-9


def oriented(cell: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The cells, mirrored where that is needed.

    Volumes become positive, and cells in the xy-plane run counter-clockwise. On another surface,
    neighbours face the same side: the outside if it is closed, and else the positive side of the
    axis that it faces most.
    """
    if cell == "interval":
        return cells
    tangents = np.array(_TANGENTS[cell], float) @ points[cells]
    normals = np.cross(tangents[:, 0], tangents[:, 1])
    if cell not in _AROUND:
        wrong = np.einsum("ng,ng->n", normals, tangents[:, 2]) < 0
    elif np.ptp(points[:, 2]) == 0:
        wrong = normals[:, 2] < 0
    else:
        wrong, parts = _against_neighbours(cells[:, _AROUND[cell]])
        normals[wrong] *= -1
        places = points[cells[:, 0]] - points.mean(axis=0)
        wrong ^= _facing_away(parts, places, normals)[parts]
    return np.where(wrong[:, None], cells[:, _MIRRORED[cell]], cells)


def _against_neighbours(loops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which polygons to mirror so that neighbours agree, and the connected part of each.

    A graph has a node for each polygon and one for its mirror image, and joins those that agree.
    A part then has two components, of which one is kept. A Möbius strip has one, and stays as is.
    """
    count, sides = loops.shape
    starts = loops.ravel()
    ends = np.roll(loops, -1, axis=1).ravel()
    keys = np.minimum(starts, ends) * (loops.max() + 1) + np.maximum(starts, ends)
    order = keys.argsort(kind="stable")
    _, places, sharing = np.unique(keys[order], return_index=True, return_counts=True)
    shared = places[sharing == 2]  # Where three sheets meet, they cannot all agree.
    first = order[shared]
    second = order[shared + 1]
    # Neighbours agree if they run through their edge in opposite directions.
    partners = second // sides + count * (starts[first] == starts[second])
    links = np.array([first // sides, partners])
    nodes = 2 * count
    links = np.hstack([links, (links + count) % nodes])  # The mirror images agree likewise.
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), (nodes, nodes))
    as_is, mirrored = connected_components(graph, directed=False)[1].reshape(2, count)
    return mirrored < as_is, np.unique(np.minimum(as_is, mirrored), return_inverse=True)[1]


def _facing_away(parts: np.ndarray, places: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """For each part of a surface, whether its cells' normals all point to the wrong side."""
    net = np.array([np.bincount(parts, component) for component in normals.T])
    main = net[np.abs(net).argmax(axis=0), np.arange(net.shape[1])]
    closed = np.abs(main) <= _CLOSED * np.bincount(parts, np.linalg.norm(normals, axis=1))
    enclosed = np.bincount(parts, np.einsum("ng,ng->n", places, normals))
    return np.where(closed, enclosed, main) < 0
