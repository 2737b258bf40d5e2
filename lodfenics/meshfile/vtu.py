"""Parse VTK's XML format for unstructured grids.

meshio 5.3 keeps only the last piece of a grid. It fails on LZ4, pixels, voxels, arrays of text and
the versions from 2.0, and none of that can be changed from outside its reader.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import lz4.block
import numpy as np

from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import Contents
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.vtk_cells import GHOST_TYPE, Piece, collect_pieces, not_a_grid
from lodfenics.support import memory

# Each unpacks a block, to no more than the given number of bytes.
_COMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size),
    "vtkLZ4DataCompressor": lambda block, size: lz4.block.decompress(block, size),
}
_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")


def parse_vtu(path: Path) -> Contents:
    """Parse the grid, with all of its pieces."""
    file = _File(path.read_bytes())
    if (grid := file.root.find("UnstructuredGrid")) is None:
        raise not_a_grid(file.root.attrib["type"])
    found = Collector()
    pieces = [each for each in grid.iterfind("Piece") if int(each.attrib["NumberOfCells"])]
    points = collect_pieces([_piece(file, each) for each in pieces], found)
    found.add_field_data(file.arrays(grid, "FieldData/DataArray"))
    return found.contents(points)


def _piece(file: "_File", piece: Element) -> Piece:
    lists = file.arrays(piece, "Cells/DataArray")
    nodes, ends, types = (lists[name].ravel() for name in ("connectivity", "offsets", "types"))
    if len(types) != (count := int(piece.attrib["NumberOfCells"])):
        raise damaged(f"the file is truncated or damaged: it lacks some of its {count:,} cells")
    (points,) = file.arrays(piece, "Points/DataArray").values()
    points = points.reshape(int(piece.attrib["NumberOfPoints"]), points.shape[1])
    ghosts = file.arrays(piece, f"PointData/DataArray[@Name='{GHOST_TYPE}']").get(GHOST_TYPE)
    return Piece(points, nodes, ends, types, file.arrays(piece, "CellData/DataArray"), ghosts)


class _File:
    """The XML tree of a file, and the means to decode its arrays."""

    def __init__(self, content: bytes) -> None:
        self.appended = memoryview(b"")
        # Raw data are no XML, so they are cut out before the parser sees them.
        if opening := _APPENDED.search(content):
            end = content.rfind(b"</AppendedData>")
            if end < opening.end():
                raise damaged("the file is truncated: its AppendedData have no end")
            self.appended = memoryview(content)[opening.end() : end]
            content = content[: opening.end(1)] + content[end:]
        self.root = fromstring(_as_xml(content))
        self.is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        self.is_big_endian = self.root.get("byte_order") == "BigEndian"
        self.count_type = self._dtype(self.root.get("header_type", "UInt32"))
        self.compressor = self.root.get("compressor")
        if self.compressor and self.compressor not in _COMPRESSORS:
            raise MeshFileError(
                f"its compressor {self.compressor!r} is not supported. Save it with ZLib, LZ4, "
                "LZMA or none."
            )

    def arrays(self, parent: Element, xpath: str) -> dict[str, np.ndarray]:
        """The arrays of numbers on a path, by their names."""
        return {
            item.get("Name", ""): self._array(item)
            for item in parent.iterfind(xpath)
            if _NUMBERS.fullmatch(item.get("type", ""))
        }

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.is_big_endian else "<")

    def _array(self, item: Element) -> np.ndarray:
        dtype = self._dtype(item.attrib["type"])
        layout = item.get("format", "ascii")
        text = (item.text or "").strip()
        if layout == "ascii":
            values = np.fromstring(text, dtype.newbyteorder("="), sep=" ")
        elif layout == "appended":
            stored = self.appended[int(item.attrib["offset"]) :]
            values = np.frombuffer(self._unpack(stored, self.is_raw), dtype)
        else:
            stored = memoryview("".join(text.split()).encode())
            values = np.frombuffer(self._unpack(stored, False), dtype)
        width = item.get("NumberOfComponents")
        return values.reshape(-1, int(width)) if width else values

    def _unpack(self, stored: memoryview, is_raw: bool) -> bytes:
        """The bytes of the array at the start of `stored`, which has a header of counts."""

        def counts(number: int) -> list[int]:
            header = _take(stored, is_raw, 0, number * self.count_type.itemsize)
            return np.frombuffer(header, self.count_type).tolist()

        if not self.compressor:
            return _take(stored, is_raw, self.count_type.itemsize, counts(1)[0])
        header = counts(3 + counts(1)[0])
        blocks, block_size, last_size, *lengths = header
        sizes = [block_size] * blocks
        if blocks and last_size:  # A full last block is given as 0.
            sizes[-1] = last_size
        memory.require(
            sum(sizes), "an array that it announces", "Check the file, or use a coarser mesh."
        )
        packed = _take(stored, is_raw, len(header) * self.count_type.itemsize, sum(lengths))
        parts = []
        at = 0
        for length, size in zip(lengths, sizes, strict=True):
            # One byte more shows a block that is too long, and has zlib verify its checksum.
            parts.append(_COMPRESSORS[self.compressor](packed[at : at + length], size + 1))
            if len(parts[-1]) != size:
                raise damaged("the file is damaged: a compressed block has the wrong size")
            at += length
        return b"".join(parts)


def _as_xml(content: bytes) -> bytes | str:
    """VTK writes the names of arrays as it gets them, also in a code page, and declares none."""
    if not content.startswith(b"<") or b"encoding" in content.partition(b">")[0]:
        return content
    return content.decode(errors="replace")


def _take(stored: memoryview, is_raw: bool, header: int, size: int) -> bytes:
    """So many bytes after a header of so many, from raw data or from base64."""
    if is_raw:
        found = bytes(stored[header : header + size])
    else:
        start = _characters(header)
        # Some writers encode the header by itself, which shows in its padding.
        if header and stored[start - 1] == ord("="):
            stored = stored[start:]
            header = 0
        found = base64.b64decode(stored[: _characters(header + size)])[header : header + size]
    if len(found) != size:
        raise damaged("the file is truncated or damaged: an array is shorter than its header says")
    return found


def _characters(size: int) -> int:
    """The length of so many bytes in base64."""
    return 4 * -(-size // 3)
