"""Parse legacy VTK files.

meshio 5.3 does not compare a list with its count, so it drops the last cells of a truncated file.
It also fails on pixels, voxels, and the binary integers that VTK itself writes in version 5.1.
"""

import io
import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from meshio.vtk._vtk_42 import _generate_cells, _generate_points

from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import Contents
from lodfenics.meshfile.errors import DOUBT, damaged, unsupported
from lodfenics.meshfile.texts import doubt_last_number, plain_text
from lodfenics.meshfile.vtk_cells import (
    GHOST_TYPE,
    HIDDEN_POINT,
    Piece,
    collect_pieces,
    not_a_grid,
)
from lodfenics.support import memory

_TYPES = {
    **{"char": "i1", "short": "i2", "int": "i4", "long": "i8", "float": "f4", "double": "f8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{sign}int{n}": f"{sign}int{n}" for sign in ("", "u") for n in (8, 16, 32, 64)},
    **{"signed_char": "i1", "vtkidtype": "i4", "bit": "u1"},
}
# The components of the attributes whose header is a keyword, a name and a type.
_WIDTHS = {
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6},
    **{"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1},
}
_TEXTS = ("string", "utf8_string", "variant")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_GRIDS = ("UNSTRUCTURED_GRID", "STRUCTURED_GRID", "STRUCTURED_POINTS", "RECTILINEAR_GRID")
_OTHER_DATA = ("POLYDATA", "MULTIBLOCK", "MULTIPIECE", "PARTITIONED", "PARTITIONED_COLLECTION")
_BYTES_PER_GRID_NODE = 200  # Its coordinates, and the tables of a hexahedron.


def parse_vtk(path: Path) -> Contents:
    """Parse an unstructured, structured or rectilinear grid."""
    found = Collector()
    content = plain_text(path.read_bytes()).lstrip(b"\n")
    doubt_last_number(content, found.notices)
    file = _File(content)
    while words := file.words():
        file.read_section(words[0].upper(), words[1:])
    if file.is_bare and file.owner == "CELL_DATA":
        found.notices.append(f"it announces cell data but has none, so it {DOUBT}")
    try:
        points = _points(file.grid)
        cells = _cells(file.grid)
    except KeyError as error:
        raise damaged(f"the file is truncated: it has no {error.args[0]}") from None
    ghosts = file.arrays["POINT_DATA"].get(GHOST_TYPE)
    points = collect_pieces([Piece(points, *cells, file.arrays["CELL_DATA"], ghosts)], found)
    found.add_field_data(file.arrays["DATASET"])
    return found.contents(points)


class _File:
    """What has been read of a file so far.

    Attributes:
        grid: The numbers that define the grid, by their keywords.
        arrays: The named arrays of the whole data set, of its points and of its cells.
        owner: Whose arrays are being read.
        rows: How many points or cells that owner has.
        is_bare: Whether that owner has no array yet.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.stream = stream = io.BytesIO(content)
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
        self.is_bare = True
        self._width = 0  # Of the last array.

    def words(self) -> list[str]:
        """The next line that is neither empty nor metadata. At the end, no words."""
        while line := self.stream.readline():
            words = line.decode(errors="replace").split()
            if words and words[0].upper() == "METADATA":
                while line := self.stream.readline().strip():
                    if line.upper() == b"COMPONENT_NAMES":  # One without a name has an empty line.
                        for _ in range(self._width):
                            self.stream.readline()
            elif words:
                return words
        return []

    def numbers(self, what: str, count: int, kind: str) -> np.ndarray:
        """The numbers that a header has announced."""
        if kind.lower() not in _TYPES:
            raise unsupported(f"{what} of the type {kind!r}", is_sure=False)
        dtype = np.dtype(_TYPES[kind.lower()])
        values: np.ndarray
        if not 0 <= count <= 8 * len(self.content):  # A number takes at least a bit.
            values = np.empty(0)
        elif self.is_text:
            values = np.fromstring(self._next_words(count), dtype, sep=" ")
        elif kind.lower() == "bit":
            values = np.unpackbits(np.frombuffer(self.stream.read(-(-count // 8)), "u1"))[:count]
        else:
            stored = self.stream.read(count * dtype.itemsize)
            values = np.frombuffer(stored, dtype.newbyteorder(">"), len(stored) // dtype.itemsize)
        if len(values) != count:
            raise damaged(f"the file is truncated: {what} lacks some of its {count:,} numbers")
        return values.astype(dtype)

    def _next_words(self, count: int) -> bytes:
        """So many words of text. Nothing if there are fewer."""
        words = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.content, self.stream.tell())
        return self.stream.read(words.end() - words.start()) if words else b""

    def _skip_texts(self, what: str, count: int, kind: str) -> None:
        """Each has a line, but a binary string has its length before it instead."""
        for _ in range(count):
            if self.is_text or kind == "variant":
                found = self.stream.readline()
            elif found := self.stream.read(1):
                # The first two bits say whether the length takes 8, 4, 2 or 1 bytes.
                rest = self.stream.read((8 >> (found[0] >> 6)) - 1)
                self.stream.seek(int.from_bytes(bytes([found[0] & 63]) + rest), io.SEEK_CUR)
            if not found:
                raise damaged(f"the file is truncated: {what} lacks some of its {count:,} texts")

    def read_section(self, key: str, words: list[str]) -> None:
        """Read what follows a line with this keyword and these further words."""
        if key == "DATASET":
            if words[0].upper() in _OTHER_DATA:
                raise not_a_grid(words[0])
            if words[0].upper() not in _GRIDS:
                raise unsupported(f"a data set of the type {words[0]!r}", is_sure=False)
            if words[0].upper() == "STRUCTURED_POINTS":
                self.grid |= {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}
        elif key == "EXTENT":
            self.grid["FIRST"], last = np.array(words, float).reshape(3, 2).T
            self.grid["DIMENSIONS"] = last - self.grid["FIRST"] + 1
        elif key == "BLANKING":  # Until VTK 6, a 0 here hid a point.
            is_blank = self.numbers(key, int(words[0]), words[1]) == 0
            self.arrays["POINT_DATA"][GHOST_TYPE] = HIDDEN_POINT * is_blank
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self.grid[key.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float).reshape(3)
        elif key == "POINTS":
            self.grid[key] = self.numbers(key, 3 * int(words[0]), words[1]).reshape(-1, 3)
            self._width = 3
        elif key in _AXES:
            self.grid[key] = self.numbers(key, int(words[0]), words[1])
            self._width = 1
        elif key == "CELLS" and self.has_offsets:
            for part, count in zip(("OFFSETS", "CONNECTIVITY"), words, strict=True):
                self.grid[part] = self.numbers(part, int(count), self.words()[1])
        elif key in ("CELLS", "CELL_TYPES"):
            self.grid[key] = self.numbers(key, int(words[-1]), "int")
        elif key in self.arrays:
            self.owner = key
            self.rows = int(words[0])
            self.is_bare = True
        else:
            self.is_bare = False
            self._read_attribute(key, words)

    def _read_attribute(self, key: str, words: list[str]) -> None:
        colour = "float" if self.is_text else "unsigned_char"
        if key == "FIELD":
            for _ in range(int(words[1])):
                if (header := self.words()) != ["NULL_ARRAY"]:
                    name, width, rows, kind = header
                    self._read_array(name, int(rows), int(width), kind)
        elif key == "SCALARS":
            start = self.stream.tell()
            if self.words()[0].upper() != "LOOKUP_TABLE":  # Some programs leave that line out.
                self.stream.seek(start)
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
            raise unsupported(f"the keyword {key[:40]!r}", is_sure=False)

    def _read_array(self, name: str, rows: int, width: int, kind: str) -> None:
        self._width = width
        name = unquote(name)
        if kind.lower() in _TEXTS:
            self._skip_texts(f"the array {name!r}", rows * width, kind.lower())
            return
        values = self.numbers(f"the array {name!r}", rows * width, kind)
        self.arrays[self.owner][name] = values.reshape(rows, width) if width > 1 else values


def _points(grid: dict[str, np.ndarray]) -> np.ndarray:
    size = _BYTES_PER_GRID_NODE * math.prod(grid.get("DIMENSIONS", [0]))
    memory.require(size, "the grid that it announces", "Check the file, or use a coarser mesh.")
    if _AXES[0] in grid:
        return _generate_points([grid[axis].astype(float) for axis in _AXES])
    if "SPACING" in grid:
        counts = grid["DIMENSIONS"].astype(int)
        starts = grid["ORIGIN"] + grid.get("FIRST", 0) * grid["SPACING"]
        ends = starts + (counts - 1) * grid["SPACING"]
        return _generate_points(list(map(np.linspace, starts, ends, counts)))
    return grid["POINTS"]


def _cells(grid: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, ends and types of a `Piece`."""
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
