"""Parse legacy VTK files.

meshio 5.3 does not compare a list with its count, so it drops the last cells of a truncated file.
It also fails on pixels, voxels, and the binary integers that VTK itself writes in version 5.1.
"""

import os
from typing import BinaryIO

import meshio
import numpy as np
from meshio.vtk._vtk_42 import _generate_cells, _generate_points

from lodfenics.meshfile.errors import DOUBT, MeshFileError, damaged
from lodfenics.meshfile.vtk_cells import vtk_cells

_TYPES = {
    **{"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{sign}int{n}": f"{sign}int{n}" for sign in ("", "u") for n in (8, 16, 32, 64)},
    **{"signed_char": "i1", "vtkidtype": "i4", "bit": "u1"},
}
# The components of the attributes whose header is a keyword, a name and a type.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_GRIDS = ("UNSTRUCTURED_GRID", "STRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID")


def read_vtk(path: str, notices: list[str]) -> meshio.Mesh:
    """An unstructured, structured or rectilinear grid. Further notices join the given ones."""
    with open(path, "rb") as stream:
        file = _File(stream)
        while words := file.words():
            file.read_section(words[0].upper(), words[1:])
    if file.owner == "CELL_DATA" and not file.arrays["CELL_DATA"]:
        notices.append(f"it announces cell data but has none, so it {DOUBT}")
    try:
        points = _points(file.grid)
        nodes, ends, types = _cells(file.grid)
    except KeyError as error:
        raise damaged(f"the file is truncated: it has no {error.args[0]}") from None
    cells, data = vtk_cells(nodes, ends, types, file.arrays["CELL_DATA"], notices)
    return meshio.Mesh(points, cells, cell_data=data, field_data=file.arrays["DATASET"])


class _File:
    """What has been read of a file so far.

    Attributes:
        grid: The numbers that define the grid, by their keywords.
        arrays: The named arrays of the whole data set, of its points and of its cells.
        owner: Whose arrays are being read.
        rows: How many points or cells that owner has.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        header = stream.readline().strip()
        stream.readline()  # The title.
        encoding = stream.readline().strip().upper()
        if not header.startswith(b"# vtk DataFile") or encoding not in (b"ASCII", b"BINARY"):
            raise ValueError("it does not start with a version, a title, and ASCII or BINARY")
        self.is_text = encoding == b"ASCII"
        self.has_offsets = header.endswith(b" 5.1")
        self.grid: dict[str, np.ndarray] = {}
        self.arrays: dict[str, dict] = {"DATASET": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self.owner = "DATASET"
        self.rows = 0

    def words(self) -> list[str]:
        """The next line that is neither empty nor metadata. At the end, no words."""
        while line := self.stream.readline():
            words = line.decode(errors="replace").split()
            if words and words[0].upper() == "METADATA":
                while self.stream.readline().strip():
                    pass
            elif words:
                return words
        return []

    def numbers(self, what: str, count: int, kind: str) -> np.ndarray:
        """The numbers that a header has announced."""
        if kind.lower() not in _TYPES or (kind == "bit" and not self.is_text):
            raise ValueError(f"{what} has the type {kind!r}, which is not supported")
        dtype = np.dtype(_TYPES[kind.lower()])
        values = np.empty(0)
        # NumPy allocates the count before it reads, and a number takes at least a byte.
        if 0 <= count <= os.fstat(self.stream.fileno()).st_size:
            if self.is_text:
                values = np.fromfile(self.stream, dtype, count, sep=" ")
            else:
                values = np.fromfile(self.stream, dtype.newbyteorder(">"), count)
        if len(values) != count:
            raise damaged(f"the file is truncated: {what} lacks some of its {count:,} numbers")
        return values

    def read_section(self, key: str, words: list[str]) -> None:
        """Read what follows a line with this keyword and these further words."""
        if key == "DATASET":
            if words[0].upper() not in _GRIDS:
                raise MeshFileError(
                    f"it holds {words[0]}, which is not supported, or it is truncated. Save it as "
                    "an unstructured grid (in ParaView: `Append Datasets`)."
                )
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self.grid[key.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float).reshape(3)
        elif key == "POINTS":
            self.grid[key] = self.numbers(key, 3 * int(words[0]), words[1]).reshape(-1, 3)
        elif key in _AXES:
            self.grid[key] = self.numbers(key, int(words[0]), words[1])
        elif key == "CELLS" and self.has_offsets:
            for part, count in zip(("OFFSETS", "CONNECTIVITY"), words, strict=True):
                self.grid[part] = self.numbers(part, int(count), self.words()[1])
        elif key in ("CELLS", "CELL_TYPES"):
            self.grid[key] = self.numbers(key, int(words[-1]), "int")
        elif key in self.arrays:
            self.owner = key
            self.rows = int(words[0])
        else:
            self._read_attribute(key, words)

    def _read_attribute(self, key: str, words: list[str]) -> None:
        colour = "float" if self.is_text else "unsigned_char"
        if key == "FIELD":
            for _ in range(int(words[1])):
                name, width, rows, kind = self.words()
                self._read_array(name, int(rows), int(width), kind)
        elif key == "SCALARS":
            if self.words()[0].upper() != "LOOKUP_TABLE":
                raise ValueError("SCALARS has no LOOKUP_TABLE")
            self._read_array(words[0], self.rows, int(words[2]) if words[2:] else 1, words[1])
        elif key in _WIDTHS:
            self._read_array(words[0], self.rows, _WIDTHS[key], words[1])
        elif key == "TEXTURE_COORDINATES":
            self.numbers(key, self.rows * int(words[1]), words[2])
        elif key == "COLOR_SCALARS":
            self.numbers(key, self.rows * int(words[1]), colour)
        elif key == "LOOKUP_TABLE":
            self.numbers(key, 4 * int(words[1]), colour)
        else:
            raise ValueError(f"{key[:40]!r} is no keyword")

    def _read_array(self, name: str, rows: int, width: int, kind: str) -> None:
        values = self.numbers(f"the array {name!r}", rows * width, kind)
        self.arrays[self.owner][name] = values.reshape(rows, width) if width > 1 else values


def _points(grid: dict[str, np.ndarray]) -> np.ndarray:
    if _AXES[0] in grid:
        return _generate_points([grid[axis] for axis in _AXES])
    if "SPACING" in grid:
        counts = grid["DIMENSIONS"].astype(int)
        ends = grid["ORIGIN"] + (counts - 1) * grid["SPACING"]
        return _generate_points(list(map(np.linspace, grid["ORIGIN"], ends, counts)))
    return grid["POINTS"]


def _cells(grid: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, ends and types that `vtk_cells` takes."""
    if "OFFSETS" in grid:
        return grid["CONNECTIVITY"], grid["OFFSETS"][1:], grid["CELL_TYPES"]
    if "DIMENSIONS" in grid:
        table, types = _generate_cells(grid["DIMENSIONS"].astype(int).tolist())
    else:
        table = grid["CELLS"]
        types = grid["CELL_TYPES"]
    # Each cell starts with its size.
    values = table.astype(np.int64).data
    starts = []
    at = 0
    while at < len(values) and values[at] >= 0:
        starts.append(at)
        at += values[at] + 1
    return np.delete(table, starts), np.cumsum(table[starts]), types
