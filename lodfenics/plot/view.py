"""What is seen of a mesh on paper: segments or triangles, in one or two coordinates."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import basix
import numpy as np

from lodfenics.output.snapshot import Snapshot

type Slice = str | tuple[str, float] | None

_AXES = ("x", "y", "z")
_FLAT = 1e-6  # An extent below this share of the largest one counts as none.


@dataclass(frozen=True)
class View:
    """Pieces of cells. Each corner of a piece lies on an edge of the mesh.

    Attributes:
        corners: Coordinates on paper, shape (pieces, 2 or 3 corners, 1 or 2 axes).
        cells: The cell of each piece.
        ends: The two vertices of each corner's edge, shape (2, pieces, corners).
        shares: How far along that edge the corner lies.
        labels: Of the axes.
        directions: Theirs in space, shape (3, axes).
        note: Where the slice is, or nothing.
    """

    corners: np.ndarray
    cells: np.ndarray
    ends: np.ndarray
    shares: np.ndarray | float
    labels: list[str]
    directions: np.ndarray
    note: str = ""

    def values(self, values: np.ndarray, nodal: bool) -> np.ndarray:
        """A function at the corners of the pieces. Any components stay last."""
        if not nodal:
            return np.repeat(values[self.cells, None], self.corners.shape[1], axis=1)
        first, second = values[self.ends]
        shares = np.expand_dims(self.shares, -1) if values.ndim > 1 else self.shares
        return first + shares * (second - first)

    @property
    def extent(self) -> np.ndarray:
        """Shape (axes, 2)."""
        return np.array([(axis.min(), axis.max()) for axis in self.corners.T])


def view_of(whole: Snapshot, slice: Slice = None) -> View:
    """A line, a surface seen along its normal, or a plane section of a volume."""
    if whole.cell in ("tetrahedron", "hexahedron"):
        return _section(whole, *_plane(whole, slice))
    if slice is not None:
        raise ValueError(f"Only a 3D mesh can be sliced, and this one has {whole.cell} cells.")
    pieces = whole.cells
    cells = np.arange(len(whole.cells))
    if whole.cell == "quadrilateral":
        pieces = pieces[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
        cells = np.repeat(cells, 2)
    points, labels, directions = _flatten(whole.points, pieces.shape[1] - 1)
    if points.shape[1] == 1:
        pieces = np.take_along_axis(pieces, points[pieces, 0].argsort(axis=1), axis=1)
        cells = points[pieces[:, 0], 0].argsort()
        pieces = pieces[cells]
    elif points.shape[1] == 3:  # The near side is painted last.
        order = points[pieces, 2].sum(axis=1).argsort()
        pieces = pieces[order]
        cells = cells[order]
    ends = np.broadcast_to(pieces, (2, *pieces.shape))
    return View(points[:, :2][pieces], cells, ends, 0, labels, directions)


def _flatten(points: np.ndarray, dim: int) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Coordinates along the mesh, the depth last, and the paper's axes by name and direction."""
    sides = np.ptp(points, axis=0)
    axes = np.flatnonzero(sides > 1e-11 * sides.max())
    if len(axes) > dim:
        centred = points - points.mean(axis=0)
        directions = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
        directions *= np.sign(directions[np.abs(directions).argmax(axis=0), range(3)])
        turned = centred @ directions
        widths = np.ptp(turned, axis=0)
        rank = max(dim, int((widths > _FLAT * widths.max()).sum()))
        if rank < len(axes):
            labels = ["along the mesh", "across the mesh"][:rank]
            return (turned - turned.min(axis=0))[:, :rank], labels, directions[:, :rank]
        if len(axes) == 3:
            depth = _shortest(sides)
            axes = np.append(np.delete(axes, depth), depth)
    return points[:, axes], [_AXES[axis] for axis in axes[:2]], np.eye(3)[:, axes[:2]]


def _shortest(sides: np.ndarray) -> int:
    return int(np.flatnonzero(sides <= 1.001 * sides.min())[-1])


def _plane(whole: Snapshot, slice: Any) -> tuple[int, float]:
    """The axis and the coordinate of a user's slice."""
    is_pair = isinstance(slice, tuple | list) and len(slice) == 2
    name, position = slice if is_pair else (slice, None)
    if not (name is None or name in _AXES) or not isinstance(position, Real | None):
        raise ValueError(f'slice must be like "z" or ("z", 0.5), not {slice!r}.')
    axis = _shortest(np.ptp(whole.points, axis=0)) if name is None else _AXES.index(name)
    heights = whole.points[whole.cells, axis]
    low = heights.min(axis=1)
    high = heights.max(axis=1)
    if position is not None:
        place = float(position)
        if not ((low <= place) & (place <= high)).any():
            raise ValueError(
                f"The slice {name} = {place:g} misses the mesh, which reaches from "
                f"{low.min():g} to {high.max():g}."
            )
        return axis, place
    middle = (low.min() + high.max()) / 2
    if ((low <= middle) & (middle <= high)).any():
        return axis, middle
    return axis, heights[np.abs(low + high - 2 * middle).argmin()].mean()


def _section(whole: Snapshot, axis: int, position: float) -> View:
    heights = whole.points[:, axis] - position
    heights[np.abs(heights) < 1e-12 * np.ptp(heights)] = 0
    # A face in the plane belongs to the cell above it, unless the mesh ends there.
    for above in (heights > 0, heights >= 0):
        sides = above[whole.cells]
        cells = np.flatnonzero(sides.any(axis=1) & ~sides.all(axis=1))
        if len(cells):
            break
    edges = np.array(basix.topology(basix.CellType[whole.cell])[1])
    first, second = ends = np.moveaxis(whole.cells[cells][:, edges], 2, 0)
    crossed = above[first] != above[second]
    shares = heights[first] / np.where(crossed, heights[first] - heights[second], np.inf)
    paper = np.delete(whole.points, axis, axis=1)
    points = paper[first] + shares[..., None] * (paper[second] - paper[first])

    # Sort each polygon's corners by their angle, and divide it into a fan of triangles.
    counts = crossed.sum(axis=1)
    centres = (points * crossed[..., None]).sum(axis=1) / counts[:, None]
    angles = np.arctan2(*np.moveaxis(points - centres[:, None], 2, 0))
    order = np.where(crossed, angles, np.inf).argsort(axis=1)
    polygon, step = np.nonzero(np.arange(len(edges)) < counts[:, None] - 2)
    row = polygon[:, None]
    edge = order[row, np.column_stack([0 * step, step + 1, step + 2])]
    (ax, ay), (bx, by) = np.moveaxis(points[row, edge[:, 1:]] - points[row, edge[:, :1]], 0, 2)
    areas = np.abs(ax * by - ay * bx)
    seen = areas > 1e-14 * areas.max()
    if not seen.any():
        raise ValueError(f"The slice {_AXES[axis]} = {position:g} only touches the mesh.")
    row = row[seen]
    edge = edge[seen]
    return View(
        points[row, edge],
        cells[row[:, 0]],
        ends[:, row, edge],
        shares[row, edge],
        [name for name in _AXES if name != _AXES[axis]],
        np.delete(np.eye(3), axis, axis=1),
        f"{_AXES[axis]} = {position:.6g}",
    )
