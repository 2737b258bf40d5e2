"""Parse a file with meshio, and find the groups in what it returns."""

import contextlib
import glob
import io
import re
import warnings
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

# `meshio.read` prints and calls `sys.exit` when a reader fails, so the readers are called directly.
from meshio._helpers import reader_map
from meshio._mesh import topological_dimension
from meshio.dolfin._dolfin import _read_mesh as read_dolfin_mesh

from lodfenics.meshfile.collector import Collector, require_rows
from lodfenics.meshfile.contents import Contents, shape_of
from lodfenics.meshfile.errors import damaged
from lodfenics.meshfile.guards import guarded

# Its readers make these types, and its cell blocks then fail on them.
topological_dimension.update(wedge15=3, pyramid13=3)


def meshio_format(path: Path) -> str | None:
    """The format that meshio reads under this file's extension."""
    for extension, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(extension) and formats[0] in reader_map:
            return formats[0]
    return None


def parse_with_meshio(path: Path, file_format: str) -> Contents:
    """Parse a file. What meshio would print becomes a notice."""
    printed = io.StringIO()
    found = Collector()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(action="ignore"),
        guarded(path, file_format, found.notices) as source,
    ):
        if file_format == "dolfin-xml":
            mesh = _read_dolfin(path, found.notices)
        else:
            mesh = reader_map[file_format](source)
    remarks = " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split())
    if remarks:
        found.notices.append(f"meshio reports: {remarks[:300]}")

    places = [found.add_elements(_shape(cells), cells.data) for cells in mesh.cells]
    data = {
        name: np.concatenate([np.ravel(part) for part in parts])
        for name, parts in mesh.cell_data.items()
        if parts and all(part is not None and np.size(part) == len(part) for part in parts)
    }
    found.add_cell_data(data)
    found.add_field_data(mesh.field_data)
    for name, parts in mesh.cell_sets.items():
        if file_format == "flac3d":  # Its reader counts through all blocks, unlike the others.
            positions = np.concatenate(parts)
        else:
            positions = np.concatenate([own[rows] for own, rows in zip(places, parts, strict=True)])
        found.add_group(require_rows(positions, found.count, "a set lists a cell"), name)
    families = getattr(mesh, "cell_tags", {})  # MED names families of cells.
    for name in sorted({name for names in families.values() for name in names}):
        tags = [tag for tag, names in families.items() if name in names]
        found.add_group(np.flatnonzero(np.isin(data.get("cell_tags", []), tags)), name)
    return found.contents(np.asarray(mesh.points))


def _shape(cells: meshio.CellBlock) -> str:
    name = shape_of(cells.type)
    if name != "polygon":
        return name
    if np.shape(cells.data)[-1] < 3:
        raise damaged("the file is truncated or damaged: a face has fewer than three nodes")
    return {3: "triangle", 4: "quad"}.get(np.shape(cells.data)[-1], name)


def _read_dolfin(path: Path, notices: list[str]) -> meshio.Mesh:
    """Legacy DOLFIN's XML. meshio takes every `mesh_*.xml` beside `mesh.xml` for cell data."""
    points, cells, _ = read_dolfin_mesh(path)
    count = len(cells[0][1])
    data = {}
    for beside in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
        if (function := ElementTree.parse(beside).find("{*}mesh_function")) is None:
            continue
        entities = function.findall("{*}entity")
        if len(entities) != count:
            notices.append(f"{beside.name} is not read, since it does not list a value per cell.")
            continue
        values = np.zeros(count, float if function.get("type") in ("float", "double") else int)
        for entity in entities:
            values[int(entity.attrib["index"])] = entity.attrib["value"]
        data[beside.stem.removeprefix(f"{path.stem}_")] = [values]
    return meshio.Mesh(points, cells, cell_data=data)
