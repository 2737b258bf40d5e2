"""Parse the XDMF files that DOLFINx writes.

meshio 5.3 refuses their second grid, which holds the tags, and their spelling `PolyLine`, and it
rounds their text coordinates to single precision. It reads all other XDMF files.
"""

import math
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from lodfenics import memory
from lodfenics.meshfile.contents import Block, Contents, memberships
from lodfenics.meshfile.errors import MeshFileError, damaged

_SHAPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "triangle": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "hexahedron": "hexahedron",
    "wedge": "wedge",
    "pyramid": "pyramid",
}


def parse_xdmf(path: Path) -> Contents | None:
    """Parse the first mesh and the grids of tags on it. Return None for another layout."""
    root = ElementTree.parse(path).getroot()
    items = list(root.iter("DataItem"))
    for item in items:
        _require_fit(item.get("Dimensions", "").split())
        if item.get("Format") == "HDF" and not (heavy := _heavy(path, item)[0]).is_file():
            raise MeshFileError(f"its data file {heavy} is missing. Keep the two files together.")
    grids = root.findall("Domain/Grid[@GridType='Uniform'][Topology]")
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes or any(item.get("Format") not in ("HDF", "XML") for item in items):
        return None
    # With a single grid, the attributes are cell data that meshio's path sorts out.
    if not all(map(_shape, grids)) or (len(grids) == 1 and grids[0].find("Attribute") is not None):
        return None

    nodes = _array(path, meshes[0], "Topology")
    untagged = np.empty((0, 2), np.int64)
    blocks = [Block(_shape(meshes[0]), nodes, np.arange(len(nodes)), untagged)]
    end = grids.index(meshes[1]) if len(meshes) > 1 else len(grids)
    for grid in grids[grids.index(meshes[0]) + 1 : end]:
        if grid.find("Attribute/DataItem") is None:
            continue
        nodes, tags = _array(path, grid, "Topology"), _array(path, grid, "Attribute").ravel()
        if len(tags) != len(nodes):
            raise damaged(f"the grid {grid.get('Name')!r} does not have one tag per element")
        rows, first = np.arange(len(nodes)), sum(len(block.nodes) for block in blocks)
        blocks.append(Block(_shape(grid), nodes, first + rows, memberships(rows, tags)))
    notices = [f"only the first of its {len(meshes)} meshes is read."] if len(meshes) > 1 else []
    return Contents(_array(path, meshes[0], "Geometry"), blocks, notices=notices)


def _shape(grid: ElementTree.Element) -> str:
    name = grid.findall("Topology")[0].get("TopologyType", "")
    return _SHAPES.get(name.lower().partition("_")[0], "")


def _require_fit(shape: list) -> None:
    size = 8 * math.prod(map(int, shape))
    memory.require(size, "an array that it announces", "Check the file, or use a coarser mesh.")


def _heavy(path: Path, item: ElementTree.Element) -> tuple[Path, str]:
    """The HDF5 file and the data set that an item points to."""
    name, _, dataset = (item.text or "").strip().rpartition(":")
    return path.resolve().parent / name, dataset


def _array(path: Path, grid: ElementTree.Element, part: str) -> np.ndarray:
    item = grid.findall(f"{part}/DataItem")[0]
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if item.get("Format") == "XML":
        values = np.array((item.text or "").split(), np.float64)
    else:
        heavy, dataset = _heavy(path, item)
        with h5py.File(heavy, "r") as file:
            _require_fit(file[dataset].shape)
            values = file[dataset][()]
    if values.size != math.prod(shape):
        raise damaged(f"a {part} header claims {math.prod(shape)} values, but has {values.size}")
    if part == "Geometry":
        return values.reshape(shape)
    if (values != np.rint(values)).any():
        raise damaged(f"the {part} of the grid {grid.get('Name')!r} does not hold integers")
    return values.astype(np.int64).reshape(shape[0], math.prod(shape[1:]))
