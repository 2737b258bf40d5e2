"""Parse gmsh's MSH format.

This is the one format that meshio 5.3 cannot be left with. It takes the header `4` for 4.1, fails
on `SaveAll`, untagged elements, parametric nodes, a byte-order mark and legacy code pages, keeps
only the first unnamed group of an entity, and allocates whatever a header or a node tag asks for.
Those faults lie in every section of every version, so no part of its parser remains to be used.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lodfenics.meshfile import msh_tables
from lodfenics.meshfile.contents import Block, Contents
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.msh_numbers import Numbers
from lodfenics.meshfile.rows import find_values
from lodfenics.meshfile.texts import as_bytes

_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r*\n|\r|\Z)")
_FORMAT = re.compile(rb"\s*(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t\r]*\n?(.{0,4})", re.DOTALL)
_NAME = re.compile(r"(?:([0-3])\s+)?(-?\d{1,18})\s+(\S.*)")
_SAVE_AS = "Open it in gmsh and save it as MSH 4.1 or 2.2."


def parse_msh(data: bytes) -> Contents:
    """Parse a whole file of version 2.x, 4.0 or 4.1, text or binary."""
    sections = list(_sections(as_bytes(data)))
    present = dict(sections)
    version, dtypes = _format(present.get("MeshFormat", b""))
    if "Elements" not in present or not {"Nodes", "ParametricNodes"} & present.keys():
        raise MeshFileError(
            "the file lacks $Nodes or $Elements. It is truncated, or was saved before meshing. "
            "Generate the mesh and export it again."
        )
    old = version == 4
    entities: msh_tables.Entities = {}
    for name in ("Entities", "PartitionedEntities"):
        if name in present and version >= 4:
            entities |= msh_tables.entities_4(Numbers(name, present[name], dtypes), old)
    nodes: list[msh_tables.Nodes] = []
    blocks: list[Block] = []
    for name, body in sections:
        if name not in ("Nodes", "ParametricNodes", "Elements"):
            continue
        numbers = Numbers(name, body, dtypes)
        first = sum(len(block.nodes) for block in blocks)
        if name != "Elements" and version >= 4:
            nodes += msh_tables.nodes_4(numbers, old)
        elif name != "Elements":
            nodes += msh_tables.nodes_2(numbers)
        elif version >= 4:
            blocks += msh_tables.elements_4(numbers, old, entities, first)
        else:
            blocks += msh_tables.elements_2(numbers, first)
        numbers.finish()

    notices = []
    if present.get("Periodic", b"").strip(b"\0\r\n\t 0"):
        notices.append("the periodic section is ignored, so its sides are ordinary boundaries.")
    tdim = max((block.dim for block in blocks if len(block.nodes)), default=0)
    if (model_dim := max((dim for dim, _ in entities), default=0)) > tdim:
        notices.append(
            f"the model is {model_dim}D, but its cells are {tdim}D. If that is not meant, mesh it "
            f"in {model_dim}D with the domain in a physical group: gmsh saves only those."
        )
    name_lists = [body for name, body in sections if name == "PhysicalNames"]
    names = [entry for body in name_lists for entry in _names(body, blocks, notices)]
    points, blocks = _numbered(nodes, blocks)
    return Contents(points, blocks, names, notices)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        closing = b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise damaged(f"the file is truncated: ${name} has no $End{name}")
        yield name, data[opening.end() : end]
        at = end + len(closing)


def _format(body: bytes) -> tuple[float, dict[str, np.dtype] | None]:
    """The version, and the binary types if the file is binary."""
    if not (header := _FORMAT.match(body)):
        raise damaged("$MeshFormat does not give a version, a file type and a data size")
    version = float(header[1])
    size = header[3].decode()
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise MeshFileError(f"MSH version {header[1].decode()} is not supported. {_SAVE_AS}")
    if header[2] == b"0":
        return version, None
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(header[4])
    if order is None or size not in ("4", "8"):
        raise damaged("$MeshFormat announces binary data, but no valid byte order and data size")
    # The data size is that of a count in MSH 4, and of a coordinate before.
    codes = {"int": "i4", "size": f"u{size}", "real": "f8" if version >= 4 else f"f{size}"}
    return version, {kind: np.dtype(order + code) for kind, code in codes.items()}


def _names(body: bytes, blocks: list[Block], notices: list[str]) -> list[tuple[str, int, int]]:
    count, *lines = [line.strip() for line in body.splitlines() if line.strip()] or [b"0"]
    if not re.fullmatch(rb"\d{1,30}", count):
        raise damaged("$PhysicalNames does not start with a count")
    if int(count) > len(lines):
        raise damaged("the header of $PhysicalNames claims more than the file holds")
    names = []
    guessed = []
    for line in lines:
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
        if not (entry := _NAME.fullmatch(text)):
            raise damaged(f"$PhysicalNames holds {text[:60]!r}, not a dimension, tag and name")
        name = unicodedata.normalize("NFC", entry[3].removeprefix('"').removesuffix('"'))
        tag = abs(int(entry[2]))
        # MSH 2.0 gives no dimension.
        holders = (block.dim for block in blocks if tag in block.members[:, 1])
        if name:
            names.append((name, int(entry[1] or max(holders, default=0)), tag))
        if text.encode() != line:
            guessed.append(repr(name))
    if guessed:
        notices.append(
            f"names that are not UTF-8 are read as Windows-1252: {', '.join(guessed)}. If they "
            "look wrong, save the file as UTF-8 or use the tags."
        )
    return names


def _numbered(nodes: list[msh_tables.Nodes], blocks: list[Block]) -> tuple[np.ndarray, list[Block]]:
    """Replace the node tags, which may have gaps of any size, by rows of the points."""
    tags = np.concatenate([np.empty(0, np.int64), *(part.ravel() for part, _ in nodes)])
    points = np.concatenate([np.empty((0, 3)), *(part for _, part in nodes)])
    tags, first, same = np.unique(tags, return_index=True, return_inverse=True)
    clash = ((points != points[first[same]]) & ~np.isnan(points)).any(axis=1)
    if clash.any():
        raise damaged(f"node {tags[same[clash][0]]} is listed twice, at different places")
    wanted = np.concatenate([tags[:0], *(block.nodes.ravel() for block in blocks)])
    rows = find_values(wanted, tags)
    if (rows < 0).any():
        raise damaged(f"an element uses node {wanted[rows < 0][0]}, which $Nodes does not list")
    parts = np.split(rows, np.cumsum([block.nodes.size for block in blocks], dtype=np.int64))
    return points[first], [
        replace(block, nodes=part.reshape(block.nodes.shape))
        for block, part in zip(blocks, parts[:-1], strict=True)
    ]
