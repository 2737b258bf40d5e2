"""Parse the XDMF files that DOLFINx writes, and those with a mixed topology.

meshio 5.3 refuses DOLFINx's second grid, which holds the tags, and its spelling `PolyLine`, and
rounds its text coordinates to single precision. It also fails on points and second-order cells in
a mixed topology, which it writes itself. It reads all other XDMF files.
"""

import math
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type

from lodfenics.meshfile.contents import DIMENSION, Block, Contents, memberships, shape_of
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.from_meshio import contents_of
from lodfenics.meshfile.hdf5 import import_h5py
from lodfenics.support import memory


def parse_xdmf(path: Path) -> Contents | None:
    """Parse the first mesh and the grids of tags on it. Return None for another layout."""
    root = ElementTree.parse(path).getroot()
    items = list(root.iter("DataItem"))
    for item in items:
        _require_fit(item.get("Dimensions", "").split())
        if item.get("Format") == "HDF" and not (heavy := _heavy(path, item)[0]).is_file():
            raise MeshFileError(f"its data file {heavy} is missing. Keep the two files together.")
    if any(item.get("Format") not in ("HDF", "XML") for item in items):
        return None
    if (mixed := root.find("Domain/Grid/Topology[@TopologyType='Mixed']/..")) is not None:
        return contents_of(_mixed_mesh(path, mixed), [])
    grids = root.findall("Domain/Grid[@GridType='Uniform'][Topology]")
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes or any(_shape(grid) not in DIMENSION for grid in grids):
        return None
    # With a single grid, the attributes are cell data that meshio's path sorts out.
    if len(grids) == 1 and grids[0].find("Attribute") is not None:
        return None

    nodes = _array(path, meshes[0], "Topology")
    untagged = np.empty((0, 2), np.int64)
    blocks = [Block(_shape(meshes[0]), nodes, np.arange(len(nodes)), untagged)]
    end = grids.index(meshes[1]) if len(meshes) > 1 else len(grids)
    for grid in grids[grids.index(meshes[0]) + 1 : end]:
        if grid.find("Attribute/DataItem") is None:
            continue
        nodes = _array(path, grid, "Topology")
        tags = _array(path, grid, "Attribute").ravel()
        if len(tags) != len(nodes):
            raise damaged(f"the grid {grid.get('Name')!r} does not have one tag per element")
        rows = np.arange(len(nodes))
        first = sum(len(block.nodes) for block in blocks)
        blocks.append(Block(_shape(grid), nodes, first + rows, memberships(rows, tags)))
    notices = [f"only the first of its {len(meshes)} meshes is read."] if len(meshes) > 1 else []
    return Contents(_array(path, meshes[0], "Geometry"), blocks, notices=notices)


def _mixed_mesh(path: Path, grid: ElementTree.Element) -> meshio.Mesh:
    """A grid that lists each cell as its type, for points and lines a length, and its nodes."""
    values = _array(path, grid, "Topology").ravel()
    view = values.data
    at = 0
    runs: list[tuple[str, list[int]]] = []
    while at < len(view):
        kind = xdmf_idx_to_meshio_type[view[at]]
        counted = kind in ("vertex", "line")
        if counted and view[at + 1] != num_nodes_per_cell[kind]:
            raise MeshFileError("it has chains of points or lines. Export them as single cells.")
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(at + 1 + counted)
        at += 1 + counted + num_nodes_per_cell[kind]
    cells = [
        (kind, values[np.add.outer(starts, np.arange(num_nodes_per_cell[kind]))])
        for kind, starts in runs
    ]
    ends = np.cumsum([len(starts) for _, starts in runs])[:-1]
    cell_data = {
        array.attrib["Name"]: np.split(_values(path, array.findall("DataItem")[0]), ends)
        for array in grid.findall("Attribute[@Center='Cell']")
    }
    return meshio.Mesh(_array(path, grid, "Geometry"), cells, cell_data=cell_data)


def _shape(grid: ElementTree.Element) -> str:
    return shape_of(grid.findall("Topology")[0].get("TopologyType", ""))


def _require_fit(shape: list) -> None:
    size = 8 * math.prod(map(int, shape))
    memory.require(size, "an array that it announces", "Check the file, or use a coarser mesh.")


def _heavy(path: Path, item: ElementTree.Element) -> tuple[Path, str]:
    """The HDF5 file and the data set that an item points to."""
    name, _, dataset = (item.text or "").strip().rpartition(":")
    return path.resolve().parent / name, dataset


def _values(path: Path, item: ElementTree.Element) -> np.ndarray:
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if item.get("Format") == "XML":
        whole = "Int" in item.get("DataType", item.get("NumberType", ""))
        values = np.array((item.text or "").split(), np.int64 if whole else np.float64)
    else:
        heavy, dataset = _heavy(path, item)
        with import_h5py().File(heavy, "r") as file:
            _require_fit(file[dataset].shape)
            values = file[dataset][()]
    if values.size != math.prod(shape):
        raise damaged(f"a header claims {math.prod(shape)} values, but its array has {values.size}")
    return values.reshape(shape)


def _array(path: Path, grid: ElementTree.Element, part: str) -> np.ndarray:
    """A grid's coordinates, or its topology or first attribute as a table of integers."""
    values = _values(path, grid.findall(f"{part}/DataItem")[0])
    if part == "Geometry":
        return values
    if (values != np.rint(values)).any():
        raise damaged(f"the {part} of the grid {grid.get('Name')!r} does not hold integers")
    return values.astype(np.int64).reshape(len(values), math.prod(values.shape[1:]))
