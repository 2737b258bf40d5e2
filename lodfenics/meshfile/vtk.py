"""Parse legacy VTK files with meshio's readers of single sections.

meshio 5.3's reader of the whole file does not compare a list with its count, so it drops the last
cells of a truncated file. It also fails on pixels and voxels.
"""

from pathlib import Path

import meshio
import numpy as np
from meshio._vtk_common import Info
from meshio.vtk import _vtk_42, _vtk_51

from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.vtk_cells import vtk_cells

_HEADER = b"# vtk DataFile Version"


def read_vtk(path: Path, notices: list[str]) -> meshio.Mesh:
    """An unstructured, structured or rectilinear grid. Further notices join the given ones."""
    info = Info()
    with path.open("rb") as file:
        header = file.readline().strip()
        file.readline()  # The title.
        encoding = file.readline().strip().upper()
        if not header.startswith(_HEADER) or encoding not in (b"ASCII", b"BINARY"):
            raise ValueError("it does not start with a version, a title, and ASCII or BINARY")
        info.is_ascii = encoding == b"ASCII"
        reader = _vtk_51 if header.endswith(b" 5.1") else _vtk_42
        while line := file.readline():
            if not (words := line.decode().split()):
                continue
            info.split = words
            info.section = words[0].upper()
            if info.section == "DATASET" and words[-1].upper() == "POLYDATA":
                raise MeshFileError(
                    "it holds POLYDATA, which is not supported. Save it as an unstructured grid "
                    "(in ParaView: `Append Datasets`)."
                )
            is_section = info.section in reader.vtk_sections
            (reader._read_section if is_section else reader._read_subsection)(file, info)
            _check_count(info)
    reader._check_mesh(info)  # This also makes the cells of a structured grid.
    nodes = info.connectivity
    ends = info.offsets
    if ends is None:
        nodes, ends = _without_sizes(nodes, info.types)
    cells, data = vtk_cells(nodes, ends, info.types, info.cell_data_raw, notices)
    return meshio.Mesh(
        info.points, cells, point_data=info.point_data, cell_data=data, field_data=info.field_data
    )


def _check_count(info: Info) -> None:
    """Compare the section that was just read with its header."""
    if info.section in ("CELLS", "CELL_TYPES"):
        found = len(info.connectivity if info.section == "CELLS" else info.types)
        stated = info.num_items
    elif info.section.endswith("_COORDINATES"):
        found = len(info.dataset[info.section])
        stated = info.num_points
    else:
        return
    if found != stated:
        raise damaged(
            f"the file is truncated: {info.section} announces {stated:,} numbers, but has {found:,}"
        )


def _without_sizes(table: np.ndarray, types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the cells' ends, from a list in which each cell starts with its size."""
    values = table.astype(np.int64).data
    starts = []
    at = 0
    while at < len(values) and values[at] >= 0:
        starts.append(at)
        at += values[at] + 1
    if at != len(values) or len(starts) != len(types):
        raise damaged("the file is truncated or damaged: CELLS and CELL_TYPES do not agree")
    return np.delete(table, starts), np.cumsum(table[starts])
