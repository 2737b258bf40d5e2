"""Find slits: boundary facets that lie on each other, so that the mesh only looks joined there.

Hanging nodes, nodes that were not merged, and faces that two sides cut along different diagonals
all show in this way. Every tolerance is a fraction of the cells at the place.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lodfenics.meshfile.boxes import meeting_pairs
from lodfenics.meshfile.checks import normalised, place_of

# A gap below this fraction of the cells beside it is hardly meant. The value covers coordinates
# that were printed with six digits, and notches of up to a degree.
_NARROW = 0.01
# Single precision can open a gap further. It is blamed for at most this fraction.
_NARROW_IF_ROUNDED = 0.1
# A node that hangs on a curved interface lies beside the straight facet. The value covers a circle
# of eight facets, and stays below the 1/3 that parts a face's centre from its tetrahedron's others.
_LENS = 0.2
# Facets that overlap in part are found by points this far from a corner towards the centre.
_INSET = 0.1
# How far, in each component, the unit normals on the two sides may be from opposite.
_SPREAD = 0.6
_EDGE = 1e-6  # A point this far beyond a facet's edge, in its own coordinates, is still over it.
_NEWTON_STEPS = 4  # For a warped quadrilateral. Each step doubles the digits.

_EFFECT = (
    "Cells are joined only by shared nodes, so the mesh has a slit there, whose sides are "
    "boundary. If that is not meant,"
)
_HANGING = (
    "it has hanging nodes, or facets that do not match those across them ({}). "
    f"{_EFFECT} mesh the parts together (in gmsh: `BooleanFragments`)."
)
_UNMERGED = (
    "it has facets whose nodes coincide, or almost, with those across them ({}). "
    f"{_EFFECT} merge the nodes (in gmsh: `Coherence`, with a larger `Geometry.Tolerance`)."
)


@dataclass(frozen=True)
class _Facets:
    """Boundary facets.

    Attributes:
        corners: Shape (n, k, 3). Those of a quadrilateral go round it.
        normals: Unit vectors that point out of the facets' cells, shape (n, 3).
        sizes: The lesser of a facet's diameter and its cell's height over it.
        rounding: How far single precision may have moved its corners.
    """

    corners: np.ndarray
    normals: np.ndarray
    sizes: np.ndarray
    rounding: np.ndarray


def slit_notices(
    points: np.ndarray, cells: np.ndarray, facets: np.ndarray, *, exact: bool = True
) -> list[str]:
    """A notice for each kind of slit in a mesh. Local.

    Args:
        points: Shape (nodes, 1 to 3).
        cells: For each boundary facet, the nodes of its cell.
        facets: The nodes of each boundary facet. Those of a quadrilateral go round it.
        exact: Whether to report facets whose nodes are at exactly the same places.
    """
    if not len(facets):
        return []
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    hanging, unmerged = _search(_describe(points, cells, facets), exact)
    return [
        text.format(f"{found.sum():,}, one near {place_of(points[facets[found.argmax()]])}")
        for text, found in ((_HANGING, hanging), (_UNMERGED, unmerged))
        if found.any()
    ]


def _describe(points: np.ndarray, cells: np.ndarray, facets: np.ndarray) -> _Facets:
    scaled = normalised(points)
    single = (scaled.astype(np.float32) == scaled).all(axis=0)
    steps = np.spacing(abs(scaled).astype(np.float32)) * single
    rounding = _length(steps.astype(float))[facets].max(axis=1)

    scaled -= scaled[facets[0, 0]]
    corners = scaled[facets]
    outward = corners.mean(axis=1) - scaled[cells].mean(axis=1)
    if facets.shape[1] == 1:
        normals = outward
    elif facets.shape[1] == 2:
        tangents = corners[:, 1] - corners[:, 0]
        normals = np.cross(tangents, np.cross(outward, tangents))
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
    normals = normals / _length(normals)[:, None]
    depths = _dot(normals, outward)
    normals *= np.sign(depths)[:, None]
    # Only the nodes off the facet draw the cell's centre away from it.
    sizes = abs(depths) * cells.shape[1] / (cells.shape[1] - facets.shape[1])
    if facets.shape[1] > 1:
        sizes = np.minimum(sizes, _length(corners - np.roll(corners, 1, axis=1)).max(axis=1))
    return _Facets(corners, normals, sizes, rounding)


def _search(facets: _Facets, exact: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which facets lie on others that do not match them, and which on one that does."""
    corners = facets.corners
    hanging = np.zeros(len(corners), bool)
    unmerged = np.zeros(len(corners), bool)
    pinned = np.zeros(corners.shape[:2], bool)  # The corners at which a lens closes.
    matched = np.zeros(len(corners), bool)
    for own, other in _candidates(facets):
        size = np.minimum(facets.sizes[own], facets.sizes[other])
        narrow = np.clip(facets.rounding[own], _NARROW * size, _NARROW_IF_ROUNDED * size)
        centres = corners[other].mean(axis=1)
        gap = _gap(corners[own], centres)
        close = gap <= narrow
        for corner in corners[other].transpose(1, 0, 2):
            # The tolerance shrinks with the distance from the corner, as a notch's width does.
            close |= _gap(corners[own], corner + _INSET * (centres - corner)) <= _INSET * narrow

        apart = _length(corners[own, :, None] - corners[other, None]).min(axis=2)
        touches = apart <= narrow[:, None]
        match = touches.all(axis=1)
        matched[own[match]] = True
        unmerged[own[match & (exact | apart.any(axis=1))]] = True
        hanging[own[close]] = True
        hanging[other[close]] = True
        pair, corner = np.nonzero(touches & (gap <= _LENS * size)[:, None])
        pinned[own[pair], corner] = True
    # A facet with a match also grazes its match's neighbours, if the two are shifted a little.
    return (hanging | pinned.all(axis=1)) & ~matched, unmerged


def _candidates(facets: _Facets) -> Iterator[np.ndarray]:
    """Batches of pairs of facets, shape (2, m), that are near each other. Both orders occur."""
    corners = facets.corners
    reach = _LENS * facets.sizes
    lower = corners.min(axis=1) - reach[:, None] / 2
    upper = corners.max(axis=1) + reach[:, None] / 2
    # Curves and surfaces can have a slit along a crease, where the normals are not opposite.
    can_crease = corners.shape[1] < 3 and corners[..., corners.shape[1] :].any()
    directions = np.zeros_like(facets.normals) if can_crease else facets.normals
    centres = corners.mean(axis=1)
    warps = abs(_dot(corners - centres[:, None], facets.normals[:, None])).max(axis=1)
    for pairs in meeting_pairs(lower, upper, directions, _SPREAD):
        # A cheap test that spares the others on the two sides of a thin, tilted layer.
        for own, other in (0, 1), (1, 0):
            base = pairs[own]
            heights = _dot(corners[pairs[other]] - centres[base, None], facets.normals[base, None])
            slab = reach[base] + warps[base]
            pairs = pairs[:, (heights.min(axis=1) <= slab) & (heights.max(axis=1) >= -slab)]
        if pairs.size:
            yield np.hstack([pairs, pairs[::-1]])


def _gap(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distance of each point from its facet, or infinity if it does not lie over the facet."""
    count = corners.shape[1]
    target = points - corners[:, 0]
    if count == 1:
        return _length(target)
    first = corners[:, 1] - corners[:, 0]
    if count == 2:
        along = _dot(target, first) / _dot(first, first)
        over = abs(along - 0.5) <= 0.5 + _EDGE
        return np.where(over, _length(target - along[:, None] * first), np.inf)

    # The facet is s * first + t * second + s * t * twist.
    second = corners[:, -1] - corners[:, 0]
    twist = corners[:, 2] - corners[:, 1] - second if count == 4 else np.zeros_like(first)
    s, t = np.full((2, len(points), 1), 0.5)
    with np.errstate(all="ignore"):  # Beside a facet the map can be singular. NaN is not over it.
        for _ in range(_NEWTON_STEPS if count == 4 else 1):
            miss = target - s * first - t * second - s * t * twist
            along_s = first + t * twist
            along_t = second + s * twist
            normal = np.cross(along_s, along_t)
            normal /= _dot(normal, normal)[:, None]
            s = s + _dot(np.cross(miss, along_t), normal)[:, None]
            t = t + _dot(np.cross(along_s, miss), normal)[:, None]
        distance = _length(target - s * first - t * second - s * t * twist)
        outermost = np.maximum(s, t) if count == 4 else s + t
        over = (np.minimum(s, t) >= -_EDGE) & (outermost <= 1 + _EDGE)
    return np.where(over[:, 0], distance, np.inf)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors))
