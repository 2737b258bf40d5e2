"""Parse SU2's format.

meshio 5.3 sorts the cells by their shape, drops the names of markers, mixes up zones, and does not
compare a list with its count.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.su2._su2 import su2_to_meshio_type

from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import Contents
from lodfenics.meshfile.errors import damaged, unsupported
from lodfenics.meshfile.texts import doubt_last_number, plain_text


def parse_su2(path: Path) -> Contents:
    """Parse a file with one zone. Its cells have the tag 0, and its markers count from 1."""
    found = Collector()
    content = plain_text(path.read_bytes(), found.notices)
    doubt_last_number(content, found.notices)
    uncommented = (line.partition("%")[0] for line in content.decode().split("\n"))
    lines = ((number, line) for number, line in enumerate(uncommented, 1) if line.strip())
    points = np.empty((0, 3))
    dim = 3
    markers_left = 0
    name = ""
    tag = 0
    for number, line in lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if (key == "NZONE" and int(value) > 1) or (key == "NPOIN" and len(points)):
            raise unsupported(f"several zones in line {number}")
        if key == "NDIME":
            dim = int(value)
        elif key == "NPOIN":
            points = np.array([row[:dim] for row in _rows(lines, key, value)], float)
        elif key == "NELEM":
            found.add_group(_add_elements(_rows(lines, key, value), found), tag=0)
        elif key == "NMARK":
            markers_left = int(value)
        elif key == "MARKER_TAG" and value.isdecimal():
            name, tag = "", int(value)
        elif key == "MARKER_TAG":
            name, tag = value, tag + 1
        elif key == "MARKER_ELEMS":
            found.add_group(_add_elements(_rows(lines, key, value), found), name, tag)
            markers_left -= 1
        elif key == "NPERIODIC" and int(value) > 1:  # The first is the identity.
            found.notices.append("its periodic sides are ordinary boundaries here.")
        elif key.startswith("FFD_"):  # Boxes for deforming the mesh fill the rest of the file.
            break
    if markers_left > 0:
        raise damaged("the file is truncated: it has fewer markers than NMARK announces")
    if not len(points):
        raise damaged("the file is truncated: it has no NPOIN")
    return found.contents(points)


def _rows(lines: Iterator[tuple[int, str]], key: str, value: str) -> Iterator[list[str]]:
    count = int(value.split()[0])
    for _ in range(count):
        _, line = next(lines, (0, "="))
        if "=" in line:
            raise damaged(f"the file is truncated: {key} lacks some of its {count:,} rows")
        yield line.split()


def _add_elements(rows: Iterator[list[str]], found: Collector) -> np.ndarray:
    """Each row has a type of VTK's, the nodes, and perhaps an index. Returns the positions."""
    first = found.count
    for code, run in itertools.groupby(rows, lambda row: int(row[0])):
        shape = su2_to_meshio_type[code]
        size = num_nodes_per_cell[shape]
        nodes = [row[1 : 1 + size] for row in run]
        if min(map(len, nodes)) < size:
            raise damaged(f"the file is truncated or damaged: a {shape} element lacks nodes")
        found.add_elements(shape, np.array(nodes, np.int64))
    return np.arange(first, found.count)
