"""Parse a file with meshio, and find the groups in what it returns."""

import contextlib
import io
import re
import warnings
from pathlib import Path

import meshio
import numpy as np

# `meshio.read` prints and calls `sys.exit` when a reader fails, so the readers are called directly.
from meshio._helpers import reader_map

from lodfenics.meshfile.contents import DIMENSION, Block, Contents, memberships, shape_of, stacked
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.guards import guarded
from lodfenics.meshfile.vtk import read_vtk
from lodfenics.meshfile.vtu import read_vtu

_OWN_READERS = {"vtk": read_vtk, "vtu": read_vtu}
# Cell data that hold tags, in lower case, the most telling first.
_TAG_ARRAYS = (
    *("gmsh:physical", "medit:ref", "netgen:index", "nastran:ref", "su2:tag", "tetgen:ref"),
    *("ugrid:ref", "avsucd:material", "cell_tags", "cellentityids", "materialids", "materialid"),
    *("material", "name_to_read", "physical", "subdomains", "subdomain", "regions", "region"),
    *("zones", "zone", "markers", "marker", "tags", "tag"),
)
_ZERO_IS_NO_GROUP = ("gmsh:physical", "medit:ref")
_NO_TAGS = re.compile(r"^(gmsh:|vtk)|^(cell_?|element_?|global_?)ids?$")


def meshio_format(path: Path) -> str | None:
    """The format that meshio reads under this file's extension."""
    for extension, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(extension) and formats[0] in reader_map:
            return formats[0]
    return None


def parse_with_meshio(path: Path, file_format: str) -> Contents:
    """Parse a file. What meshio would print becomes a notice."""
    printed = io.StringIO()
    notices: list[str] = []
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(action="ignore"),
        guarded(path, file_format, notices) as source,
    ):
        if file_format in _OWN_READERS:
            mesh = _OWN_READERS[file_format](source, notices)
        else:
            mesh = reader_map[file_format](source)
    remarks = " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split())
    if remarks:
        notices.append(f"meshio reports: {remarks[:300]}")
    return contents_of(mesh, notices)


def contents_of(mesh: meshio.Mesh, notices: list[str]) -> Contents:
    """The cells, tags and names of a meshio mesh. Further notices join the given ones."""
    shapes = [_shape(cells) for cells in mesh.cells]
    key = _tag_array(mesh, notices)
    members: list[list[np.ndarray]] = [[] for _ in shapes]
    for parts, values in zip(members, mesh.cell_data.get(key, []), strict=False):
        tags = np.ravel(values)
        rows = np.flatnonzero(tags) if key in _ZERO_IS_NO_GROUP else np.arange(len(tags))
        parts.append(memberships(rows, tags[rows]))
    names = [
        (name, int(value[1]), int(value[0]))
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu" and 0 <= value[1] <= 3
    ]
    tag = max((int(part[:, 1].max(initial=0)) for parts in members for part in parts), default=0)
    for name, rows_by_block in _sets(mesh).items():
        if name.startswith("gmsh:") or any(name == known for known, _, _ in names):
            continue
        tag = tag + 1
        dims = set()
        for shape, parts, rows in zip(shapes, members, rows_by_block, strict=False):
            if rows is not None and len(rows):
                parts.append(memberships(np.asarray(rows), tag))
                dims.add(DIMENSION[shape])
        names += [(name, dim, tag) for dim in dims]

    blocks = []
    first = 0
    for shape, cells, parts in zip(shapes, mesh.cells, members, strict=True):
        nodes = np.asarray(cells.data, np.int64)
        blocks.append(Block(shape, nodes, first + np.arange(len(nodes)), stacked(parts, 2)))
        if ((rows := blocks[-1].members[:, 0]) >= len(nodes)).any() or (rows < 0).any():
            raise damaged("a set lists a cell that the file does not hold")
        first += len(nodes)
    return Contents(np.asarray(mesh.points), blocks, names, notices)


def _shape(cells: meshio.CellBlock) -> str:
    name = shape_of(cells.type)
    if name == "polygon":
        if np.shape(cells.data)[-1] < 3:
            raise damaged("the file is truncated or damaged: a face has fewer than three nodes")
        name = {3: "triangle", 4: "quad"}.get(np.shape(cells.data)[-1], name)
    if name not in DIMENSION:
        raise MeshFileError(
            f"cells of type {name!r} are not supported. Mesh the domain with triangles, "
            "quadrilaterals, tetrahedra, prisms, pyramids or hexahedra."
        )
    return name


def _tag_array(mesh: meshio.Mesh, notices: list[str]) -> str | None:
    """The name of the cell data that hold the tags."""
    usable = {
        key.lower(): key
        for key, parts in mesh.cell_data.items()
        if all(np.size(part) == len(part) and _whole(np.asarray(part)) for part in parts)
    }
    if usual := [usable[key] for key in _TAG_ARRAYS if key in usable]:
        return usual[0]
    others = [
        key
        for lower, key in usable.items()
        if not _NO_TAGS.search(lower)
        and all(np.asarray(part).dtype.kind in "iu" for part in mesh.cell_data[key])
    ]
    if len(others) == 1:
        notices.append(f"tags are taken from its only integer cell data, {others[0]!r}.")
        return others[0]
    if others:
        notices.append(
            f"no tags are read, since any of the cell data {others} could hold them. Name the "
            "right one 'tags'."
        )
    return None


def _whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf" and bool(
        np.isfinite(values).all() and (values == np.rint(values)).all()
    )


def _sets(mesh: meshio.Mesh) -> dict[str, list]:
    """The rows of each block in each named set. MED names families of cells instead."""
    sets = dict(mesh.cell_sets)
    families = getattr(mesh, "cell_tags", {})
    for name in sorted({name for names in families.values() for name in names}):
        tags = [tag for tag, names in families.items() if name in names]
        parts = mesh.cell_data.get("cell_tags", [])
        sets[name] = [np.flatnonzero(np.isin(part, tags)) for part in parts]
    return sets
