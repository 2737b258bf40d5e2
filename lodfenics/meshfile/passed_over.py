"""Refuse the parts of a format that meshio would pass over, though they change the mesh."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from meshio.nastran._nastran import nastran_to_meshio_type

from lodfenics.meshfile.errors import unsupported

_LINES = re.MULTILINE | re.IGNORECASE
_NASTRAN_CELL = rb"^ *C(TRIA|TRAX|QUAD|HEXA|PENTA|TETRA|PYRA|PLST|ONROD|TUBE).*(?=\n)"

# Where a thing starts in the file, and what it is.
type _Findings = Iterator[tuple[int, str]]


def refuse_passed_over(content: bytes, file_format: str) -> None:
    """Raise at the first such line of a file."""
    if file_format in _SEARCHES:
        for start, what in _SEARCHES[file_format](content):
            line = content.count(b"\n", 0, start) + 1
            raise unsupported(f"{what} in line {line}")


def refuse_further_sections(cgns: Any) -> None:
    """meshio reads one section of one zone of an open CGNS file."""
    names: list[str] = []
    cgns.visit(names.append)
    if len(sections := [name for name in names if name.endswith("/ElementConnectivity")]) > 1:
        raise unsupported(f"several zones or sections of elements ({len(sections)})")


def _each(pattern: bytes, content: bytes, what: str, skip: int = 0) -> _Findings:
    for index, match in enumerate(re.finditer(pattern, content, _LINES)):
        if index >= skip:
            yield match.start(), what


def _ansys(content: bytes) -> _Findings:
    """Fluent lists only faces, each with the two cells beside it. They would pass for cells."""
    yield from _each(rb"^ *\((|20|30)13 *\(", content, "cells that are given by their faces")


def _mdpa(content: bytes) -> _Findings:
    yield from _each(rb"^[ \t]*Begin Nodes", content, "a second list of nodes", skip=1)
    if nodes := re.search(rb"^[ \t]*Begin Nodes.*\n([^B]*)End Nodes", content, re.MULTILINE):
        labels = np.array(re.findall(rb"^[ \t]*(\d+)", nodes[1], re.MULTILINE), np.int64)
        if (labels != 1 + np.arange(len(labels))).any():
            yield nodes.start(), "nodes that are not numbered 1, 2, 3 and so on"


def _nastran(content: bytes) -> _Findings:
    for start, what in _each(rb"^ *INCLUDE\b", content, "an INCLUDE"):
        if start > content.find(b"BEGIN BULK"):  # What comes before cannot change the mesh.
            yield start, what
    yield from _each(rb"^ *BEGIN +(BULK +)?SUPER", content, "a superelement")
    yield from _each(rb"^ *=", content, "a card that repeats another")
    for card in re.finditer(_NASTRAN_CELL, content, _LINES):
        if (name := _nastran_fields(card[0])[0].decode()) not in nastran_to_meshio_type:
            yield card.start(), f"an element card that starts with {name!r}"
    # Without a system to refer to, the field is free. meshio writes tags of nodes into it.
    if re.search(rb"^ *CORD[12][RCS]", content, _LINES):
        for card in re.finditer(rb"^ *(GRID|GRDSET)\b.*", content, _LINES):
            if b"".join(_nastran_fields(card[0])[2:3]).strip(b"0"):
                yield card.start(), "nodes in a local coordinate system"


def _nastran_fields(line: bytes) -> list[bytes]:
    if b"," in line:
        return [field.strip() for field in line.split(b",")]
    width = 16 if b"*" in line[:8] else 8
    fields = [line[:8], *(line[at : at + width] for at in range(8, len(line), width))]
    return [field.strip() for field in fields]


def _obj(content: bytes) -> _Findings:
    yield from _each(rb"^[ \t]*surf\s", content, "a free-form surface")
    yield from _each(rb"^[ \t]*f[ \t][^#\n]*-\d", content, "nodes that are counted backward")


def _permas(content: bytes) -> _Findings:
    yield from _each(rb"^[ \t]*\$COOR", content, "a second list of nodes", skip=1)
    yield from _each(rb"^[ \t]*\$COOR.*\b(CYL|SPHER|RSYS)", content, "a local coordinate system")
    yield from _each(rb"^[ \t]*\$INCLUDE", content, "an $INCLUDE")


def _tecplot(content: bytes) -> _Findings:
    """A later zone does no harm if it holds the same cells, or another time."""
    headers = list(re.finditer(rb"^[ \t]*ZONE\b.*(\n[ \t]*[A-Z,].*)*", content, _LINES))
    times = [re.findall(rb"(?i)SOLUTIONTIME\s*=\s*([^\s,]+)", header[0]) for header in headers]
    for header, time in zip(headers[1:], times[1:], strict=True):
        if time == times[0] and not re.search(rb"(?i)CONNECTIVITYSHAREZONE|FECONNECT", header[0]):
            yield header.start(), "a second zone"


_SEARCHES = {
    "ansys": _ansys,
    "mdpa": _mdpa,
    "nastran": _nastran,
    "obj": _obj,
    "permas": _permas,
    "tecplot": _tecplot,
}
