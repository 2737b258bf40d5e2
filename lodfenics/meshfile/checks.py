"""Refuse cells on which finite elements make no sense. No tolerance is absolute."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from lodfenics.meshfile.contents import DIMENSION
from lodfenics.meshfile.errors import MeshFileError
from lodfenics.meshfile.rows import has_repeats, set_keys

_EPSILON = float(np.finfo(np.float64).eps)
# Neighbours on a curved surface count as folded where they close to within 2.5 degrees.
_FOLDED_COSINE = 0.999
# Fractures and pipes may branch. All pairs of the cells at a facet are compared, so few may meet.
_MOST_BRANCHES = 32
_NEAREST_CELLS = 8
_BALL_MARGIN = 1.001  # Keeps a centre that lies on a corner, whatever the rounding.

# For each corner that is looked at: the corner, then its neighbours in right-handed order.
_FRAMES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0, 1)],
    "triangle": [(0, 1, 2)],
    "tetra": [(0, 1, 2, 3)],
    "quad": [(0, 1, 3), (1, 2, 0), (2, 3, 1), (3, 0, 2)],
    "hexahedron": [
        *[(0, 1, 3, 4), (1, 2, 0, 5), (2, 3, 1, 6), (3, 0, 2, 7)],
        *[(4, 7, 5, 0), (5, 4, 6, 1), (6, 5, 7, 2), (7, 6, 4, 3)],
    ],
}
# The corners of each face, all in the same sense as seen from outside.
FACES: dict[str, list[tuple[int, ...]]] = {
    "quad": [(0, 1, 2, 3)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        *[(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4)],
        *[(1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    ],
}


def sub_entities(shape: str, dim: int) -> np.ndarray:
    """The corners of a cell's entities of a lower dimension, one entity per row."""
    if shape not in FACES:
        return np.array(list(itertools.combinations(range(DIMENSION[shape] + 1), dim + 1)))
    if dim == 2:
        return np.array(FACES[shape])
    edges = [sorted((face[k - 1], face[k])) for face in FACES[shape] for k in range(len(face))]
    return np.unique(edges, axis=0) if dim == 1 else np.unique(edges)[:, None]


def check_cells(points: np.ndarray, shape: str, cells: np.ndarray) -> None:
    """Refuse cells of zero measure, and quadrilaterals and hexahedra that are not convex.

    Args:
        points: Shape (nodes, 3).
        shape: The cells' shape.
        cells: Shape (cells, corners).
    """
    scaled = normalised(points)
    rounding = 4 * _EPSILON * abs(scaled).max(axis=1)[cells].max(axis=1)
    measures = []
    errors = []
    for corner, *others in _FRAMES[shape]:
        edges = scaled[cells[:, others]] - scaled[cells[:, [corner]]]
        lengths = np.linalg.norm(edges, axis=2)
        # How far the measure moves if the corners move by their rounding error.
        sensitivity = sum(np.delete(lengths, k, axis=1).prod(axis=1) for k in range(len(others)))
        errors.append((rounding + 1e-13 * lengths.max(axis=1)) * sensitivity)
        measures.append(_oriented_measure(edges))
    measure = np.array(measures)
    error = np.array(errors)
    size = np.linalg.norm(measure, axis=2)
    refuse(
        points,
        cells[has_repeats(cells) | (size <= error).all(axis=0)],
        "cells of zero measure or with a repeated node",
        "Remove them, or mend the geometry there and mesh it again.",
    )
    if len(measure) > 1:
        largest = measure[size.argmax(axis=0), np.arange(len(cells))] / size.max(axis=0)[:, None]
        refuse(
            points,
            cells[((measure * largest).sum(axis=2) < -error).any(axis=0)],
            "non-convex, twisted or inverted cells",
            "Check the order of their nodes, or mesh the domain with triangles or tetrahedra.",
        )


def check_neighbours(points: np.ndarray, shape: str, cells: np.ndarray) -> np.ndarray:
    """Refuse overlaps and folds. Arguments as in `check_cells`.

    Neighbours are folded if they lie on the same side of their facet, whatever their orientations.
    So only curves and surfaces that leave their line or plane can branch.

    Returns:
        Whether each facet of each cell, in the order of `sub_entities`, is on the boundary.
    """
    scaled = normalised(points)
    scaled -= scaled[0]
    if shape == "line":
        refuse(
            points,
            cells[_overlapping(scaled, cells)],
            "cells that overlap or are folded onto others",
            "List each stretch of the line once, with its nodes in order.",
        )
    local = sub_entities(shape, DIMENSION[shape] - 1)
    facets = cells[:, local].reshape(-1, local.shape[1])
    keys = set_keys(facets)
    order = np.argsort(keys)
    keys = keys[order]
    most = 2 if DIMENSION[shape] == 3 else _MOST_BRANCHES
    crowded = np.unique(keys[most:][keys[most:] == keys[:-most]])
    refuse(
        points,
        facets[order[np.searchsorted(keys, crowded)]],
        f"facets shared by more than {'two' if most == 2 else most} cells",
        "The mesh overlaps itself there. Mesh each part of the domain once.",
    )
    pairs = np.empty((2, 0), np.int64)  # Any two sides with the same facet.
    for step in range(1, most):
        if not len(shared := np.flatnonzero(keys[step:] == keys[:-step])):
            break
        pairs = np.hstack([pairs, [order[shared], order[shared + step]]])
    corners = scaled[facets[pairs[0]]]
    inward = scaled[cells].mean(axis=1)[pairs // len(local)] - corners.mean(axis=1)
    if corners.shape[1] == 2:
        inward = np.cross(inward, corners[:, 1] - corners[:, 0])
    elif corners.shape[1] > 2:
        inward = (inward * normals_of(corners)).sum(axis=2, keepdims=True)
    limit = _FOLDED_COSINE * np.linalg.norm(inward, axis=2).prod(axis=0)
    refuse(
        points,
        facets[pairs[0, (inward[0] * inward[1]).sum(axis=1) > limit]],
        "facets at which folded cells overlap their neighbours",
        "Move the nodes there, or mesh the domain again.",
    )
    outer = np.ones((len(cells), len(local)), bool)
    outer.ravel()[pairs] = False
    if DIMENSION[shape] == 2 and scaled[:, 2].any():
        scaled = _laid_flat(scaled)
    if DIMENSION[shape] == 3 or (DIMENSION[shape] == 2 and not scaled[:, 2].any()):
        rim = np.flatnonzero(outer.any(axis=1))
        refuse(
            points,
            cells[_covered(scaled, cells, local, rim)],
            "cells that overlap others",
            "Mesh each part of the domain once (in gmsh: `BooleanFragments`, or cut a hole for "
            "each inclusion).",
        )
    return outer


def place_of(corners: np.ndarray) -> str:
    """The centre of a cell or a facet, for a message."""
    return "(" + ", ".join(f"{value:.9g}" for value in corners.mean(axis=0)) + ")"


def normalised(points: np.ndarray) -> np.ndarray:
    """Scale the points, without rounding, so that their products cannot overflow or underflow."""
    return np.ldexp(points, -np.frexp(abs(points).max())[1])


def _oriented_measure(edges: np.ndarray) -> np.ndarray:
    """The tangent, normal or determinant of each frame of edges, as a vector."""
    if edges.shape[1] == 1:
        return edges[:, 0]
    normal = np.cross(edges[:, 0], edges[:, 1])
    return normal if edges.shape[1] == 2 else (normal * edges[:, 2]).sum(axis=1, keepdims=True)


def _overlapping(offsets: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The intervals that start inside another, if all lie on one straight line through 0."""
    axis = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    ends = np.sort((offsets @ axis)[cells], axis=1)
    lengths = ends[:, 1] - ends[:, 0]
    if np.linalg.norm(np.cross(offsets, axis), axis=1).max() > 1e-6 * lengths.min():
        return np.empty(0, np.int64)
    order = np.argsort(ends[:, 0])
    reached = np.maximum.accumulate(ends[order, 1])[:-1]
    later = order[1:]
    return later[reached - ends[later, 0] > 1e-6 * lengths[later]]


def _laid_flat(offsets: np.ndarray) -> np.ndarray:
    """Turn points that lie in one plane through 0 into the xy plane. Others keep a height."""
    turned = offsets @ np.linalg.svd(offsets, full_matrices=False)[2].T
    if abs(turned[:, 2]).max() <= 1e-7 * abs(turned[:, 1]).max():
        turned[:, 2] = 0
    return turned


def _covered(
    points: np.ndarray, cells: np.ndarray, local: np.ndarray, rim: np.ndarray
) -> np.ndarray:
    """Those of the cells `rim` whose centre lies in one of the nearest other cells.

    Where two parts without a fold overlap, the boundary of one runs through the other, so the
    cells at the boundary are enough. `local` holds the corners of a cell's facets.
    """
    centres = points[cells].mean(axis=1)
    # A cell lies in the ball through its furthest corner, which rules out most cells cheaply.
    radii = np.sqrt(np.max([np.square(points[c] - centres).sum(axis=1) for c in cells.T], axis=0))
    tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
    covered = np.zeros(len(rim), bool)
    distances, others = tree.query(centres[rim], range(1, min(_NEAREST_CELLS, len(cells)) + 1))
    for distance, other in zip(distances.T, others.T, strict=True):
        inside = np.flatnonzero((other != rim) & (distance <= _BALL_MARGIN * radii[other]))
        for facet in local:
            corners = points[cells[other[inside]][:, facet]]
            normal = normals_of(corners)
            middle = corners.mean(axis=1)
            height = ((centres[rim[inside]] - middle) * normal).sum(axis=1)
            own = ((centres[other[inside]] - middle) * normal).sum(axis=1)
            inside = inside[height * np.sign(own) >= -1e-9 * abs(own)]
        covered[inside] = True
    return rim[covered]


def normals_of(corners: np.ndarray) -> np.ndarray:
    """A normal of each face, at its middle, or of each edge in the xy plane."""
    if corners.shape[1] == 2:
        return np.cross(corners[:, 1] - corners[:, 0], (0, 0, 1))
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])


def refuse(points: np.ndarray, culprits: np.ndarray, what: str, remedy: str) -> None:
    """Raise if there are culprits, which are rows of nodes."""
    if len(culprits):
        place = place_of(points[culprits[0]])
        raise MeshFileError(f"it has {what} ({len(culprits):,}, one near {place}). {remedy}")
