"""The cells of VTK's two formats, legacy and XML, as meshio's blocks."""

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio._vtk_common import vtk_cells_from_data, vtk_to_meshio_type

from lodfenics.meshfile.errors import MeshFileError, damaged

# Pixels and voxels count their corners along the axes. The type that each is turned into, and
# the order of the corners that goes round it.
_ALONG_AXES = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}
# These may accompany a mesh, but cannot be its cells.
_LEFT_OUT = {0: "empty cells", 2: "poly-vertices", 4: "poly-lines"}
_REFUSED = {6: "triangle strips", 15: "pentagonal prisms", 16: "hexagonal prisms", 42: "polyhedra"}
_ANY_SIZE = (7, *range(68, 75))  # Polygons and Lagrange cells.
_REMEDY = "Turn them into single lines, triangles or tetrahedra (in ParaView: `Tetrahedralize`)."


def vtk_cells(
    nodes: np.ndarray,
    ends: np.ndarray,
    types: np.ndarray,
    data: dict[str, np.ndarray],
    notices: list[str],
) -> tuple[list[meshio.CellBlock], dict[str, list[np.ndarray]]]:
    """The blocks of cells, and the cell data by block.

    Args:
        nodes: The nodes of one cell after another.
        ends: Where each cell ends in `nodes`.
        types: VTK's number for each cell's type.
        data: Arrays with a row for each cell.
        notices: Further notices join these.
    """
    nodes = nodes.astype(np.int64)
    ends = ends.astype(np.int64)
    types = types.astype(np.int64)
    sizes = np.diff(ends, prepend=0)
    counts = {len(ends), len(types), *map(len, data.values())}
    if len(counts) > 1 or sizes.sum() > len(nodes) or (sizes < 0).any():
        raise damaged("the file is truncated or damaged: its lists of cells differ in length")
    for code in np.unique(types).tolist():
        _check_type(code, sizes[types == code])
    for code, (plain, order) in _ALONG_AXES.items():
        places = ends[types == code, None] + np.arange(-len(order), 0)
        nodes[places] = nodes[places[:, order]]
        types[types == code] = plain

    kept = ~np.isin(types, list(_LEFT_OUT))
    if not kept.all():
        kinds = " and ".join(_LEFT_OUT[code] for code in np.unique(types[~kept]))
        if (sizes[kept] <= 1).all():
            raise MeshFileError(f"it has only {kinds}, which are not supported. {_REMEDY}")
        notices.append(f"its {kinds} ({(~kept).sum():,}) are left out.")
    if not kept.any():
        return [], {}
    nodes = nodes[: sizes.sum()][np.repeat(kept, sizes)]
    data = {name: values[kept] for name, values in data.items()}
    return vtk_cells_from_data(nodes, np.cumsum(sizes[kept]), types[kept], data)


def _check_type(code: int, sizes: np.ndarray) -> None:
    if code in _LEFT_OUT or code in _ANY_SIZE:
        return
    plain = _ALONG_AXES[code][0] if code in _ALONG_AXES else code
    size = num_nodes_per_cell.get(vtk_to_meshio_type.get(plain))
    if size is None or code in _REFUSED:
        kind = _REFUSED.get(code, f"cells of VTK's type {code}")
        raise MeshFileError(f"it has {kind}, which are not supported. {_REMEDY}")
    if (sizes != size).any():
        raise damaged(
            f"the file is truncated or damaged: a cell of type {code} does not have {size} nodes"
        )
