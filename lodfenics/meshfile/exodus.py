"""Parse Exodus II files. meshio 5.3 drops their blocks and side sets, and lacks common types."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodfenics.meshfile.collector import TAG_ARRAYS, Collector, could_be_tags, require_rows
from lodfenics.meshfile.contents import Contents, NodeSet
from lodfenics.meshfile.errors import damaged, unsupported
from lodfenics.meshfile.netcdf import Variables, open_netcdf

# The Exodus library tells a type by its first three letters.
_SHAPES = {
    **{"HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid", "TET": "tetra"},
    **{"QUA": "quad", "SHE": "quad", "TRI": "triangle"},
    **dict.fromkeys(["BAR", "BEA", "EDG", "ROD", "TRU"], "line"),
    **dict.fromkeys(["CIR", "NOD", "POI", "SPH"], "vertex"),
}
# The corners of side 1, side 2 and so on.
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "vertex": [(0,)],
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)],
    "wedge": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "hexahedron": [
        *[(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6)],
        *[(0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
    ],
}


@dataclass(frozen=True)
class _Group:
    """A block, a side set or an element set, with its ID as the tag."""

    kind: str
    tag: int
    name: str
    positions: np.ndarray


def parse_exodus(path: Path) -> Contents:
    """Parse a file. Blocks and sets become groups, with their IDs as tags where those are free."""
    with open_netcdf(path) as file:
        points = _points(file)
        found = Collector()
        blocks, types = _add_blocks(file, found)
        taken = _add_variable_tags(file, found)
        element_sets = [
            _Group("element set", tag, name, _elements(file, f"elem_els{number}", found))
            for number, tag, name in _entries(file, "els")
        ]
        side_sets = _add_side_sets(file, points, types, found)
        _add_groups(side_sets + blocks + element_sets, taken, found)
        for number, tag, name in _entries(file, "ns"):
            nodes = require_rows(
                file.array(f"node_ns{number}") - 1, len(points), "a set has a node"
            )
            found.node_sets.append(NodeSet(name, nodes, tag))
        return found.contents(points)


def _points(file: Variables) -> np.ndarray:
    if "coordx" in file:
        return np.column_stack([file.array(f"coord{x}") for x in "xyz" if f"coord{x}" in file])
    if "coord" not in file:
        raise ValueError("it has no coordinates")
    return file.array("coord").T


def _entries(file: Variables, prefix: str) -> Iterator[tuple[int, int, str]]:
    """For each block or set of a kind: its number from 1, its ID, and its name or an empty one."""
    names = iter(file.texts(f"{prefix}_names"))
    for number, tag in enumerate(file.array(f"{prefix}_prop1").tolist(), 1):
        yield number, tag, next(names, "")


def _add_blocks(file: Variables, found: Collector) -> tuple[list[_Group], list[str]]:
    """Add the elements. Returns the blocks that have some, and the names of their types."""
    entries = list(_entries(file, "eb"))
    while f"connect{len(entries) + 1}" in file:  # Some scripts write no IDs.
        entries.append((len(entries) + 1, len(entries) + 1, ""))
    blocks = []
    types = []
    for number, tag, name in entries:
        if f"facconn{number}" in file:
            raise unsupported(f"polyhedra in block {tag}")
        if not (nodes := file.array(f"connect{number}")).size:
            if f"num_el_in_blk{number}" in file.dimensions:
                raise damaged(f"the file is damaged: block {tag} has a size, but no elements")
            continue
        kind = file.attribute(f"connect{number}", "elem_type").upper()
        if kind[:3] not in _SHAPES:
            raise unsupported(f"elements of the type {kind!r} in block {tag}")
        shape = _SHAPES[kind[:3]]
        if shape == "quad" and nodes.shape[1] < 4:  # A shell in a plane is a line.
            shape = "line" if nodes.shape[1] == 2 else "triangle"
        positions = found.add_elements(shape, nodes.astype(np.int64) - 1)
        blocks.append(_Group("block", tag, name, positions))
        types.append(kind)
    return blocks, types


def _add_variable_tags(file: Variables, found: Collector) -> set[tuple[int, int]]:
    """Take tags from an element variable with a usual name. Returns their dimensions and tags."""
    names = [name.lower() for name in file.texts("name_elem_var")]
    numbers = [number for number, _, _ in _entries(file, "eb") if f"connect{number}" in file]
    for usual in (name for name in TAG_ARRAYS if name in names):
        keys = [f"vals_elem_var{names.index(usual) + 1}eb{number}" for number in numbers]
        parts = [file.array(key, slice(1)).ravel() for key in keys]  # At the first time.
        tags = np.concatenate([[], *parts])
        if len(tags) == found.count and could_be_tags(tags):
            found.add_tags(np.arange(found.count), tags)
            pairs = zip(found.blocks, parts, strict=True)
            return {(block.dim, int(tag)) for block, part in pairs for tag in np.unique(part)}
    return set()


def _elements(file: Variables, name: str, found: Collector) -> np.ndarray:
    """The positions in a list of elements. It counts through the blocks, whatever the numbers."""
    return require_rows(file.array(name).astype(np.int64) - 1, found.count, "a set has an element")


def _add_side_sets(
    file: Variables, points: np.ndarray, types: list[str], found: Collector
) -> list[_Group]:
    """Add the sides as elements. `types` has the name of each block's type."""
    entries = list(_entries(file, "ss"))
    if not entries:
        return []
    blocks = list(found.blocks)
    starts = [block.positions[0] for block in blocks]
    lists = []  # For each set, rows of a block, a row in it, and a side.
    for number, _, _ in entries:
        elements = _elements(file, f"elem_ss{number}", found)
        index = np.searchsorted(starts, elements, side="right") - 1
        sides = file.array(f"side_ss{number}")
        lists.append(np.column_stack([index, elements - np.take(starts, index), sides]))

    shells = [k for k, name in enumerate(types) if "SHELL" in name]
    triangles = [k for k, name in enumerate(types) if re.fullmatch(r"TRI(ANGLE)?\d*", name)]
    listed = np.concatenate(lists)
    if _triangles_are_shells(points, listed[np.isin(listed[:, 0], triangles), 2], found.notices):
        shells += triangles

    groups = []
    for (_, tag, name), rows in zip(entries, lists, strict=True):
        parts = [np.empty(0, np.int64)]
        for index, side in np.unique(rows[:, [0, 2]], axis=0).tolist():
            block = blocks[index]
            table = _SIDES[block.shape]
            if index in shells and block.dim < 3:  # Its two faces come before its edges.
                table = [tuple(range(block.corners.shape[1]))] * 2 + table
            if not 1 <= side <= len(table):
                raise damaged(f"side set {tag} has side {side} of a {types[index]} element")
            chosen = rows[(rows[:, 0] == index) & (rows[:, 2] == side), 1]
            parts.append(found.add_sides(block, chosen, table[side - 1]))
        groups.append(_Group("side set", tag, name, np.concatenate(parts)))
    return groups


def _triangles_are_shells(points: np.ndarray, sides: np.ndarray, notices: list[str]) -> bool:
    """By the format they are, if they have three coordinates. `sides` are those in use.

    But libMesh and some scripts write plane meshes so, and still mean the edges by 1 to 3.
    """
    if points.shape[1] < 3 or not len(sides):
        return False
    if sides.max() > 3:
        return True
    is_plane = not np.ptp(points[:, 2])
    meaning = "the three edges" if is_plane else "the two faces and the first edge"
    if is_plane or sides.max() == 3:
        notices.append(
            f"sides 1 to 3 of its triangles are read as {meaning}. Programs differ there, so check "
            "the side sets, or save a plane mesh with two coordinates."
        )
    return not is_plane


def _add_groups(groups: list[_Group], taken: set[tuple[int, int]], found: Collector) -> None:
    """Each kind of group counts by itself, so an ID may be taken. The first to come keeps it."""
    found.last_tag = max([found.last_tag, *(group.tag for group in groups)])
    for group in groups:
        keys = {(dim, group.tag) for dim in found.dimensions(group.positions)}
        if not keys & taken:
            found.add_group(group.positions, group.name, group.tag)
            taken |= keys
        elif group.name:
            found.add_group(group.positions, group.name)
        else:
            name = f"{group.kind.replace(' ', '_')}_{group.tag}"
            found.add_group(group.positions, name)
            found.notices.append(f"{group.kind} {group.tag} is called {name!r}: its ID is taken.")
