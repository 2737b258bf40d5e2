"""Parse XDMF files with an unstructured grid.

meshio 5.3 refuses DOLFINx's second grid, which holds the tags, and its spelling `PolyLine`, and
rounds its text coordinates to single precision. It fails on points and second-order cells in a
mixed topology, which it writes itself, and it opens any file that an item names.
"""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type

from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import Contents, shape_of
from lodfenics.meshfile.errors import MeshFileError, damaged, unsupported
from lodfenics.meshfile.hdf5 import open_hdf5
from lodfenics.meshfile.sidecars import sidecar
from lodfenics.support import memory

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"Big": ">", "Little": "<", "Native": "="}
_AXES = {"XYZ": 3, "XY": 2, "X": 1}


def parse_xdmf(path: Path) -> Contents:
    """Parse the first mesh, and the grids of tags on it."""
    with ExitStack() as stack:
        file = _File(path, stack)
        grids = _grids(file.root)
        meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
        if not meshes:
            raise MeshFileError("it has no grid with a topology and a geometry.")
        found = Collector()
        end = len(grids)
        if len(meshes) > 1:
            found.notices.append(f"only the first of its {len(meshes)} meshes is read.")
            end = grids.index(meshes[1])
        mesh, *later = grids[grids.index(meshes[0]) : end]
        _add_cells(file, mesh, found)

        tag_grids = [grid for grid in later if grid.find("Attribute/DataItem") is not None]
        if not tag_grids:
            found.add_cell_data(_cell_data(file, mesh, found.count))
        for grid in tag_grids:
            first = found.count
            _add_cells(file, grid, found)
            tags = _integers(file.values(grid.findall("Attribute/DataItem")[0]), grid).ravel()
            if len(tags) != found.count - first:
                raise damaged(f"the grid {grid.get('Name')!r} does not have one tag per element")
            found.add_tags(np.arange(first, found.count), tags)
        for information in mesh.iterfind("Information"):
            found.add_field_data(_names(information.text or ""))
        return found.contents(_points(file, mesh.findall("Geometry")[0]))


class _File:
    """The XML tree of a file, and the means to read its items."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        self.root = ElementTree.parse(path).getroot()
        self._stack = stack
        self._opened: dict[Path, Any] = {}

    def values(self, item: Element) -> np.ndarray:
        """The array of a `DataItem`."""
        item = self._referred(item)
        if (kind := item.get("ItemType", "Uniform")) != "Uniform":
            raise unsupported(f"an item of the type {kind!r}")
        shape = [int(length) for length in item.attrib["Dimensions"].split()]
        _require_fit(shape)
        text = (item.text or "").strip()
        layout = item.get("Format", "XML")
        code = _KINDS[item.get("DataType", item.get("NumberType", "Float")).lower()]
        if layout == "XML":
            values = np.array(text.split(), np.float64 if code == "f" else np.int64)
        elif layout == "HDF":
            values = self._dataset(*text.rsplit(":", 1))
        elif layout == "Binary" and item.get("Compression", "Raw") == "Raw":
            dtype = _BYTE_ORDERS[item.get("Endian", "Native")] + code + item.get("Precision", "4")
            heavy = sidecar(self.path, text, "its data file")
            values = np.fromfile(heavy, dtype, math.prod(shape), offset=int(item.get("Seek", 0)))
        else:
            raise unsupported(f"an item in the format {item.get('Compression', layout)!r}")
        if values.size != math.prod(shape):
            raise damaged(
                f"a header claims {math.prod(shape)} values, but its array has {values.size}"
            )
        return values.reshape(shape)

    def _referred(self, item: Element) -> Element:
        """The item itself, or the one to which it refers by a path from the root."""
        if (reference := item.get("Reference")) is None:
            return item
        xpath = (item.text or "").strip() if reference == "XML" else reference
        target = self.root.find(xpath.replace("/Xdmf", ".", 1))
        if target is None or "Reference" in target.attrib:
            raise unsupported(f"a reference to {xpath!r}")
        return target

    def _dataset(self, name: str, dataset: str) -> np.ndarray:
        heavy = sidecar(self.path, name, "its data file")
        if heavy not in self._opened:
            self._opened[heavy] = self._stack.enter_context(open_hdf5(heavy))
        _require_fit(self._opened[heavy][dataset].shape)
        return self._opened[heavy][dataset][()]


def _grids(root: Element) -> list[Element]:
    """The grids with cells of their own. Those that are parts of a larger mesh are refused."""
    for include in root.iterfind(".//{*}include[@href]"):
        raise unsupported(f"an include of the file {include.get('href')!r}")
    for grid in root.iter("Grid"):
        is_in_parts = len(grid.findall("Grid/Geometry")) > 1
        if is_in_parts and grid.get("CollectionType") != "Temporal":
            raise unsupported(f"a collection of several grids in space, {grid.get('Name')!r}")
    # The steps of a series in time hold results. They count only if there is no other mesh.
    return root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")


def _add_cells(file: _File, grid: Element, found: Collector) -> None:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.endswith("Mesh"):
        raise unsupported(f"a structured grid of the type {kind!r}")
    if "Order" in topology.attrib:
        raise unsupported("a topology with an `Order` of its own")
    values = _integers(file.values(topology.findall("DataItem")[0]), grid)
    base = int(topology.get("BaseOffset", 0))
    if kind.lower() == "mixed":
        for name, nodes in _runs(values.ravel()):
            found.add_elements(shape_of(name), nodes - base)
        return
    count = int(topology.get("NumberOfElements", topology.get("Dimensions", len(values))))
    if values.ndim == 1 and count:
        values = values.reshape(count, -1)
    shape = shape_of(kind)
    if shape == "polygon":
        shape = {3: "triangle", 4: "quad"}.get(values.shape[1], shape)
    found.add_elements(shape, values - base)


def _runs(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The blocks of a list with each cell's type, for points and lines a length, and its nodes."""
    view = values.data
    at = 0
    runs: list[tuple[str, list[int]]] = []
    while at < len(view):
        if view[at] not in xdmf_idx_to_meshio_type:
            raise unsupported(f"cells of XDMF's type {view[at]}, such as polygons or polyhedra")
        kind = xdmf_idx_to_meshio_type[view[at]]
        counted = kind in ("vertex", "line")
        if counted and view[at + 1] != num_nodes_per_cell[kind]:
            raise MeshFileError("it has chains of points or lines. Export them as single cells.")
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(at + 1 + counted)
        at += 1 + counted + num_nodes_per_cell[kind]
    return [
        (kind, values[np.add.outer(starts, np.arange(num_nodes_per_cell[kind]))])
        for kind, starts in runs
    ]


def _points(file: _File, geometry: Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = [file.values(item) for item in geometry.iterfind("DataItem")]
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([axis.ravel() for axis in arrays])
    if kind not in _AXES:
        raise unsupported(f"a geometry of the type {kind!r}")
    return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, _AXES[kind])


def _cell_data(file: _File, grid: Element, count: int) -> dict[str, np.ndarray]:
    """The arrays that have one number for each cell."""
    arrays = {
        attribute.get("Name", ""): file.values(attribute.findall("DataItem")[0]).ravel()
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
    }
    return {name: values for name, values in arrays.items() if len(values) == count}


def _names(information: str) -> dict[str, np.ndarray]:
    """The tag and dimension of each name, which some writers put in a text that is XML itself."""
    if not information.lstrip().startswith("<"):
        return {}
    entries = ElementTree.fromstring(information).iterfind("*[@key][@dim]")
    return {e.attrib["key"]: np.array([int(e.text or ""), int(e.attrib["dim"])]) for e in entries}


def _require_fit(shape: list[int]) -> None:
    size = 8 * math.prod(shape)
    memory.require(size, "an array that it announces", "Check the file, or use a coarser mesh.")


def _integers(values: np.ndarray, grid: Element) -> np.ndarray:
    if (values != np.rint(values)).any():
        raise damaged(f"the cells or tags of the grid {grid.get('Name')!r} are not integers")
    return values.astype(np.int64)
