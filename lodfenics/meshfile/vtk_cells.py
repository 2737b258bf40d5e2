"""The cells of VTK's two formats, legacy and XML."""

from dataclasses import dataclass

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio._vtk_common import vtk_to_meshio_type

from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import shape_of
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.rows import find_sets

# Most names end in their number of nodes.
_NAMES = vtk_to_meshio_type | {8: "quad", 11: "hexahedron", 37: "pyramid19"}
# Pixels and voxels count their corners along the axes, and a prism turns the other way than gmsh's.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}
_POLYGON = 7
_ANY_ORDER = range(68, 82)  # Lagrange and Bézier cells.
# These may accompany a mesh, but cannot be its cells.
_LEFT_OUT = {0: "empty cells", 2: "poly-vertices", 4: "poly-lines"}
_REFUSED = {6: "triangle strips", 15: "pentagonal prisms", 16: "hexagonal prisms", 42: "polyhedra"}
_REMEDY = "Turn them into single lines, triangles or tetrahedra (in ParaView: `Tetrahedralize`)."

GHOST_TYPE = "vtkGhostType"
HIDDEN_POINT = 2  # The bits of that array, from vtkDataSetAttributes.
_DUPLICATE_CELL = 1
_REFINED_OR_HIDDEN_CELL = 8 | 32


@dataclass(frozen=True)
class Piece:
    """A grid, or a part of one.

    Attributes:
        points: Shape (nodes, 3).
        nodes: The nodes of one cell after another.
        ends: Where each cell ends in `nodes`.
        types: VTK's number for each cell's type.
        cell_data: Arrays with a row for each cell.
        point_ghosts: The points' `GHOST_TYPE`, if they have one.
    """

    points: np.ndarray
    nodes: np.ndarray
    ends: np.ndarray
    types: np.ndarray
    cell_data: dict[str, np.ndarray]
    point_ghosts: np.ndarray | None


def collect_pieces(pieces: list[Piece], found: Collector) -> np.ndarray:
    """Add the cells and tags of all pieces, and return their points."""
    if not pieces:
        return np.empty((0, 3))
    sizes = np.concatenate([_checked_sizes(piece) for piece in pieces])
    types = np.concatenate([piece.types for piece in pieces]).astype(np.int64)
    ghosts = np.concatenate([_ghost_types(piece) for piece in pieces])
    points, nodes = _joined(pieces, found.notices)
    starts = np.cumsum(sizes) - sizes

    kept = ~np.isin(types, list(_LEFT_OUT))
    if not kept.all():
        kinds = " and ".join(_LEFT_OUT[code] for code in np.unique(types[~kept]))
        if (sizes[kept] <= 1).all():
            raise MeshFileError(f"it has only {kinds}, which are not supported. {_REMEDY}")
        found.notices.append(f"its {kinds} ({(~kept).sum():,}) are left out.")
    for code in np.unique(types[kept]).tolist():
        for size in np.unique(sizes[types == code]).tolist():
            shape = _shape(code, size)
            places = np.flatnonzero((types == code) & (sizes == size))
            cells = nodes[starts[places, None] + _ORDERS.get(code, np.arange(size))]
            hidden = _is_hidden(cells, ghosts[places])
            found.add_elements(shape, cells[~hidden], places[~hidden])
            found.add_elements(shape, cells[hidden], places[hidden], hidden=True)
    if count := sum(len(block.nodes) for block in found.blocks if block.is_hidden):
        found.notices.append(
            f"its hidden, blanked or ghost cells ({count:,}) are left out. Arrays are still given "
            "per cell of the file."
        )
    found.add_cell_data(_common_data(pieces, found.notices))
    return points


def not_a_grid(kind: str) -> MeshFileError:
    """The error for another of VTK's data sets."""
    return MeshFileError(
        f"it holds {kind}, which is not supported. Save it as an unstructured grid (in ParaView: "
        "`Append Datasets`)."
    )


def _checked_sizes(piece: Piece) -> np.ndarray:
    sizes = np.diff(piece.ends.astype(np.int64), prepend=0)
    counts = {len(sizes), len(piece.types), *map(len, piece.cell_data.values())}
    if len(counts) > 1 or sizes.sum() > len(piece.nodes) or (sizes < 0).any():
        raise damaged("the file is truncated or damaged: its lists of cells differ in length")
    if len(piece.nodes) and not 0 <= piece.nodes.min() <= piece.nodes.max() < len(piece.points):
        raise damaged("an element uses a node that the file does not list")
    return sizes


def _ghost_types(piece: Piece) -> np.ndarray:
    """The bits of each cell. A hidden point hides its cells, and VTK 5 had levels of duplicates."""
    bits = np.zeros(len(piece.types), np.int64)
    if GHOST_TYPE in piece.cell_data:
        bits |= piece.cell_data[GHOST_TYPE].ravel().astype(np.int64)
    if "vtkGhostLevels" in piece.cell_data:
        bits[piece.cell_data["vtkGhostLevels"].ravel() > 0] |= _DUPLICATE_CELL
    if piece.point_ghosts is not None and len(bits):
        is_hidden = piece.point_ghosts.ravel().astype(np.int64) & HIDDEN_POINT
        uses = np.flatnonzero(is_hidden[piece.nodes[: piece.ends[-1]]])
        bits[np.searchsorted(piece.ends, uses, side="right")] |= _REFINED_OR_HIDDEN_CELL
    return bits


def _is_hidden(cells: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
    """A duplicate is hidden only if the file lacks its original. Otherwise the two count as one."""
    hidden = ghosts & _REFINED_OR_HIDDEN_CELL > 0
    duplicates = (ghosts & _DUPLICATE_CELL > 0) & ~hidden
    if duplicates.any():
        hidden[duplicates] = find_sets(cells[duplicates], cells[~duplicates & ~hidden]) < 0
    return hidden


def _joined(pieces: list[Piece], notices: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The points of all pieces, and the nodes of all cells among those."""
    points = np.concatenate([piece.points for piece in pieces])
    parts = []
    first = 0
    for piece in pieces:
        parts.append(first + piece.nodes[: piece.ends.max(initial=0)].astype(np.int64))
        first += len(piece.points)
    if len(pieces) == 1:
        return points, parts[0]
    # Each piece has its own copy of the nodes that it shares.
    notices.append(f"its {len(pieces)} pieces are joined: nodes at the same place become one.")
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    return points, numbers.ravel()[np.concatenate(parts)]


def _common_data(pieces: list[Piece], notices: list[str]) -> dict[str, np.ndarray]:
    """The arrays with one number for each cell of each piece."""
    data: dict[str, list[np.ndarray]] = {}
    for piece in pieces:
        for name, values in piece.cell_data.items():
            if values.size == len(values) and name != GHOST_TYPE:
                data.setdefault(name, []).append(values.ravel())
    if partial := [name for name, parts in data.items() if len(parts) < len(pieces)]:
        notices.append(f"the cell data {partial} are not read, since some pieces lack them.")
    return {name: np.concatenate(parts) for name, parts in data.items() if name not in partial}


def _shape(code: int, size: int) -> str:
    if code == _POLYGON:
        return {3: "triangle", 4: "quad"}.get(size, "polygon")
    if code in _REFUSED or code not in _NAMES:
        kind = _REFUSED.get(code, f"cells of VTK's type {code}")
        raise MeshFileError(f"it has {kind}, which are not supported. {_REMEDY}")
    shape = shape_of(_NAMES[code])
    if code not in _ANY_ORDER:
        right = int(_NAMES[code].removeprefix(shape) or num_nodes_per_cell[shape])
        if size != right:
            raise damaged(
                f"the file is truncated or damaged: a cell of type {code} has {size} nodes, not "
                f"{right}"
            )
    return shape
