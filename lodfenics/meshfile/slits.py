"""Find slits: boundary facets that lie on each other, so that the mesh only looks joined there.

Hanging nodes, nodes that were not merged, and faces that two sides cut along different diagonals
all show in this way. Every tolerance is a fraction of the cells at the place.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lodfenics.meshfile.boxes import meeting_pairs
from lodfenics.meshfile.checks import normalised, normals_of, place_of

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
        normals = normals_of(corners)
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
        gap = gap_to(corners[own], centres)
        close = gap <= narrow
        for corner in corners[other].transpose(1, 0, 2):
            # The tolerance shrinks with the distance from the corner, as a notch's width does.
            close |= gap_to(corners[own], corner + _INSET * (centres - corner)) <= _INSET * narrow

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
    is_face = corners.shape[1] > 2
    reach = _LENS / 2 * facets.sizes[:, None]  # Each side spans half of a gap.
    # A face is widened along its normal only, or a narrow one would meet many beside it.
    padding = reach * (abs(facets.normals) + _EDGE) if is_face else reach
    lower = corners.min(axis=1) - padding
    upper = corners.max(axis=1) + padding
    # Curves and surfaces can have a slit along a crease, where the normals are not opposite.
    can_crease = not is_face and corners[..., corners.shape[1] :].any()
    directions = np.zeros_like(facets.normals) if can_crease else facets.normals

    # Boxes fit tilted facets badly: those on both sides of a thin layer, and narrow ones.
    axes = [facets.normals]
    if is_face:
        edges = corners - np.roll(corners, 1, axis=1)
        longest = edges[np.arange(len(edges)), _length(edges).argmax(axis=1)]
        axes.append(np.cross(facets.normals, longest / _length(longest)[:, None]))
    for pairs in meeting_pairs(lower, upper, directions, _SPREAD):
        for axis in axes:
            pairs = _not_parted(facets, pairs, axis)
        if pairs.size:
            yield np.hstack([pairs, pairs[::-1]])


def _not_parted(facets: _Facets, pairs: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The pairs that are not too far apart along the unit vector that `axes` gives the first."""
    axis = axes.take(pairs[0], axis=0)  # For rows, `take` is much faster than an index.
    heights = np.einsum("pnkg,ng->pnk", facets.corners.take(pairs, axis=0), axis)
    first, second = np.ascontiguousarray(heights.transpose(0, 2, 1))
    apart = np.maximum(
        first.min(axis=0) - second.max(axis=0), second.min(axis=0) - first.max(axis=0)
    )
    # A gap runs along one of the two normals, so only a part of it shows on the axis.
    share = abs(_dot(facets.normals.take(pairs, axis=0), axis)).max(axis=0) + _EDGE
    return pairs[:, apart <= _LENS * facets.sizes[pairs].min(axis=0) * share]


def gap_to(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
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
