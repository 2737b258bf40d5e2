"""A numbering of a mesh that depends on its shape alone.

The hierarchy is built on it, and so is the same for any number of ranks, any numbering or
orientation in the mesh file, and any unit of length.
"""

import numpy as np

from lodfenics.hierarchy.cell_types import CellType

_LATTICE = 2.0**26  # Half of a double's digits: far finer than any mesh, far coarser than rounding.
_PREFERENCE = 0.999  # Keeps the order of tetrahedra from a Cartesian grid, where two diagonals tie.


def lattice(points: np.ndarray) -> np.ndarray:
    """The points in units of 2^-26 of the domain's size, rounded, which removes rounding noise."""
    shifted = points - points.min(axis=0)
    return np.rint(shifted * (_LATTICE / shifted.max()))


def label_rows(rows: np.ndarray) -> np.ndarray:
    """For rows of non-negative integers, the rank of each among the distinct ones."""
    labels = rows[:, 0].astype(np.int64)
    width = int(rows.max(initial=0)) + 1
    # A single column is paired with itself, which still turns its values into ranks.
    for column in rows.T[1:] if rows.shape[1] > 1 else rows.T:
        labels = np.unique(labels * width + column, return_inverse=True)[1]
    return labels


def renumber(
    kind: CellType, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort vertices by position, the vertices of each cell, and then the cells.

    Returns:
        The old index of each new vertex (unused ones are dropped), the old index of each new
        cell, and the new cells.
    """
    used = np.unique(cells)
    rounded = lattice(points[used])
    # By the rounded x, then y and z. The exact coordinates only break ties.
    by_position = np.lexsort((*points[used].T[::-1], *rounded.T[::-1]))
    vertices = used[by_position]
    new_index = np.empty(len(points), np.int64)
    new_index[vertices] = np.arange(len(vertices))
    cells = new_index[cells]
    cells = np.sort(cells, axis=1) if kind.simplex else _turn_cubes(cells, kind.dim)
    if kind.simplex and kind.dim == 3:
        cells = _shorten_diagonals(cells, rounded[by_position])
    order = np.lexsort(cells.T[::-1])
    return vertices, order, cells[order]


def _turn_cubes(cells: np.ndarray, dim: int) -> np.ndarray:
    """Put the least vertex first, with the first axis pointing to its greatest neighbour."""
    origin = cells.argmin(axis=1)[:, None]
    # The bits of a corner's index are its coordinates, so flipping one leads to a neighbour.
    flips = 1 << np.arange(dim)
    neighbours = np.take_along_axis(cells, origin ^ flips, 1)
    axes = flips[np.argsort(-neighbours, axis=1)]
    bits = (np.arange(2**dim)[None, :] >> np.arange(dim)[:, None]) & 1
    return np.take_along_axis(cells, origin ^ (axes @ bits), 1)


def _shorten_diagonals(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Order each tetrahedron so that refinement cuts along its shortest inner diagonal, 02-13."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    lengths = np.empty((len(cells), 3))
    for i, (a, b, c, d) in enumerate(orders):
        # Twice the vector from the midpoint of the edge bd to that of ac.
        diagonal = sum(s * points[cells[:, v]] for s, v in ((1, a), (-1, b), (1, c), (-1, d)))
        lengths[:, i] = np.square(diagonal).sum(axis=1)
    lengths[:, 0] *= _PREFERENCE
    return np.take_along_axis(cells, orders[lengths.argmin(axis=1)], 1)
