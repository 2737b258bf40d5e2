"""Cut cells into simplices that match across their facets.

A solid is cut into the cones from its first corner to its faces, and a face into the fan from its
own first corner. All cells share one order of the nodes, so both sides of a face cut it alike.
"""

import numpy as np

from lodfenics.meshfile.checks import FACES, normalised, refuse, sub_entities
from lodfenics.meshfile.rows import count_distinct, has_repeats

_LATTICE = 2.0**26  # Steps across the domain. Rounding to them removes noise from the order.

type Pieces = tuple[np.ndarray, np.ndarray]  # Simplices, and the row that each is a part of.


def node_ranks(points: np.ndarray) -> np.ndarray:
    """Each node's place in the order by x, then y, then z.

    That does not depend on a file's numbering. And it gives the top and the bottom of a cell
    between upright edges the same diagonal, so that a thin, warped layer has no inverted piece.
    """
    shifted = normalised(points)
    shifted -= shifted.min(axis=0)
    rounded = np.rint(shifted * (_LATTICE / (shifted.max() or 1.0)))
    return np.argsort(np.lexsort((*points.T[::-1], *rounded.T[::-1])))


def triangles(ranks: np.ndarray, polygons: np.ndarray) -> Pieces:
    """Of triangles or quadrilaterals, in the same sense. Collapsed ones are left out."""
    corners = polygons.shape[1]
    first = ranks[polygons].argmin(axis=1)
    turned = np.take_along_axis(polygons, (first[:, None] + np.arange(corners)) % corners, 1)
    fan = turned[:, [(0, k, k + 1) for k in range(1, corners - 1)]].reshape(-1, 3)
    kept = (fan != np.roll(fan, 1, axis=1)).all(axis=1)
    return fan[kept], np.flatnonzero(kept) // (corners - 2)


def tetrahedra(ranks: np.ndarray, shape: str, cells: np.ndarray) -> Pieces:
    """Of solids, which may have collapsed edges. A flat one has none."""
    apex = cells[np.arange(len(cells)), ranks[cells].argmin(axis=1)]
    pieces = []
    rows = []
    for face in FACES[shape]:
        away = np.flatnonzero((cells[:, face] != apex[:, None]).all(axis=1))
        bases, row = triangles(ranks, cells[away][:, face])
        rows.append(away[row])
        pieces.append(np.column_stack([apex[rows[-1]], bases]))
    return np.concatenate(pieces), np.concatenate(rows)


def check_split(points: np.ndarray, shape: str, cells: np.ndarray, pieces: Pieces) -> None:
    """Refuse solids that their tetrahedra do not fill once."""
    suspects = cells[has_repeats(cells)]
    # Corners that collapsed edges join get one label. The longest such path is below their number.
    labels = np.tile(np.arange(cells.shape[1]), (len(suspects), 1))
    for a, b in np.tile(sub_entities(shape, 1), (cells.shape[1], 1)):
        joined = suspects[:, a] == suspects[:, b]
        labels[joined, a] = labels[joined, b] = labels[joined][:, [a, b]].min(axis=1)
    refuse(
        points,
        suspects[count_distinct(labels) != count_distinct(suspects)],
        "cells with a repeated node that no collapsed edge explains",
        "Check the order of their nodes.",
    )
    simplices, rows = pieces
    corners = normalised(points)[simplices]
    signs = np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    positive, negative = (np.bincount(rows[signs == s], minlength=len(cells)) for s in (1, -1))
    refuse(
        points,
        cells[(positive > 0) & (negative > 0)],
        "non-convex, twisted or inverted cells",
        "Check the order of their nodes, or mesh the domain with tetrahedra.",
    )


def halves(points: np.ndarray, quads: np.ndarray) -> Pieces:
    """Two triangles per quadrilateral of a 2D mesh, the same however its nodes are numbered.

    The diagonal is the one that leaves the larger small triangle. In a tie, it is the one through
    the corner that comes first by its coordinates.
    """
    corners = normalised(points)[quads]
    sides = np.roll(corners, -1, axis=1) - corners
    areas = np.linalg.norm(np.cross(sides, np.roll(sides, 1, axis=1)), axis=2)
    gain = areas[:, ::2].min(axis=1) - areas[:, 1::2].min(axis=1)
    tie = abs(gain) <= 1e-6 * areas.max(axis=1)
    odd = np.where(tie, np.lexsort(corners.transpose(2, 0, 1))[:, 0] % 2 == 1, gain > 0)
    turned = np.where(odd[:, None], np.roll(quads, -1, axis=1), quads)
    return turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), np.repeat(np.arange(len(quads)), 2)
