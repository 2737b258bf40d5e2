"""The nodes, elements and entities of MSH 2, 4.0 and 4.1. Nodes keep the file's tags here."""

import numpy as np

from lodfenics.meshfile.contents import Block, memberships, stacked
from lodfenics.meshfile.errors import MeshFileError, damaged
from lodfenics.meshfile.msh_numbers import Numbers

# The physical tags of each entity, by its dimension and tag.
type Entities = dict[tuple[int, int], list[int]]
# Tags of shape (n, 1) and coordinates of shape (n, 3).
type Nodes = tuple[np.ndarray, np.ndarray]

# gmsh's element types and their numbers of nodes, complete and serendipity, up to order 5.
_TYPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
_SHAPE = {code: shape for shape, codes in _TYPES.items() for code in codes}
_NODES = {code: count for codes in _TYPES.values() for code, count in codes.items()}


def nodes_2(numbers: Numbers) -> list[Nodes]:
    """Read $Nodes or $ParametricNodes of MSH 2."""
    count = numbers.line_count()
    if numbers.section == "Nodes":
        tags, points = numbers.table(count, ("int", 1), ("real", 3))
        return [(tags, points)]
    nodes = []
    for _ in range(count):
        tags, points, entity = numbers.table(1, ("int", 1), ("real", 3), ("int", 2))
        numbers.take("real", int(entity[0, 0]) % 3)
        nodes.append((tags, points))
    return nodes


def elements_2(numbers: Numbers, first: int) -> list[Block]:
    """Read $Elements of MSH 2, one block per type. `first` is the first element's position."""
    count = numbers.line_count()
    values = numbers.remaining_integers()
    runs, used = _runs(numbers, values, count)
    numbers.table(used, ("int", 1))  # Moves on.
    starts, lengths, codes, tag_counts, widths = np.repeat(runs, runs[:, 1], axis=0).T
    places = np.arange(len(lengths)) - np.repeat(np.cumsum(runs[:, 1]) - runs[:, 1], runs[:, 1])
    starts = starts + places * widths
    blocks = []
    for code in np.unique(codes).tolist():
        rows = np.flatnonzero(codes == code)
        nodes = values[(starts + tag_counts)[rows, None] + np.arange(_NODES[code])]
        physical = np.where(tag_counts[rows] > 0, abs(values[starts[rows]]), 0)
        tagged = np.flatnonzero(physical)
        blocks.append(
            Block(_SHAPE[code], nodes, first + rows, memberships(tagged, physical[tagged]))
        )
    return blocks


def _runs(numbers: Numbers, values: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """Find the runs of like elements, and how many values they take.

    A run is the index of its first tag, its length, element type, number of tags and stride. A
    binary file has a header per run, a text file one per element.
    """
    view = np.ascontiguousarray(values).data
    binary = numbers.binary
    runs: list[list[int]] = []
    at = 0
    size = len(values)
    while count > 0:
        if at + 3 > size:
            raise numbers.too_short()
        code, length = (view[at], view[at + 1]) if binary else (view[at + 1], 1)
        tags = view[at + 2]
        if code not in _NODES:
            raise _unknown_type(code)
        stride = 1 + tags + _NODES[code]  # The element's number comes first.
        if binary:
            start = at + 4
            at += 3 + length * stride
        else:
            start = at + 3
            stride += 2
            at += stride
        if min(tags, length) < 0 or length > count or at > size:
            raise numbers.too_short()
        count -= length
        if not binary and runs and runs[-1][2] == code and runs[-1][3] == tags:
            runs[-1][1] += 1
        else:
            runs.append([start, length, code, tags, stride])
    return np.array(runs, np.int64).reshape(-1, 5), at


def entities_4(numbers: Numbers, old: bool) -> Entities:
    """Read $Entities or $PartitionedEntities. `old` means MSH 4.0."""
    partitioned = numbers.section == "PartitionedEntities"
    if partitioned:
        numbers.table(numbers.take("size", 2)[1], ("int", 2))
    entities = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag = numbers.take("int", 1)[0]
            parent_dim = dim
            if partitioned:
                parent_dim = numbers.take("int", 2)[0]
                numbers.counted()
            numbers.take("real", 6 if dim or old else 3)
            # The sign is an orientation. A cut between partitions repeats its parent's tags.
            physical = [abs(value) for value in numbers.counted() if value]
            entities[dim, tag] = physical if parent_dim == dim else []
            if dim:
                numbers.counted()
    return entities


def nodes_4(numbers: Numbers, old: bool) -> list[Nodes]:
    """Read $Nodes of MSH 4."""
    blocks, total, *_ = numbers.take("size", 2 if old else 4)
    nodes = []
    for _ in range(blocks):
        dim, _, parametric, count = _block_header(numbers, old)
        reals = ("real", 3 + (dim if parametric else 0))
        if old:
            tags, points = numbers.table(count, ("int", 1), reals)
        else:
            tags = numbers.table(count, ("size", 1))[0]
            points = numbers.table(count, reals)[0]
        nodes.append((tags, points[:, :3]))
    if total > sum(len(tags) for tags, _ in nodes):
        raise numbers.too_short()
    return nodes


def elements_4(numbers: Numbers, old: bool, entities: Entities, first: int) -> list[Block]:
    """Read $Elements of MSH 4. `first` is the first element's position."""
    block_count, total, *_ = numbers.take("size", 2 if old else 4)
    blocks = []
    seen = 0
    for _ in range(block_count):
        dim, entity, code, count = _block_header(numbers, old)
        if code not in _NODES:
            raise _unknown_type(code)
        nodes = numbers.table(count, ("int" if old else "size", 1 + _NODES[code]))[0][:, 1:]
        rows = np.arange(count)
        members = stacked([memberships(rows, tag) for tag in entities.get((dim, entity), [])], 2)
        blocks.append(Block(_SHAPE[code], nodes, first + seen + rows, members))
        seen += count
    if total > seen:
        raise numbers.too_short()
    return blocks


def _block_header(numbers: Numbers, old: bool) -> tuple[int, int, int, int]:
    dim, entity, kind = numbers.take("int", 3)
    if old:
        dim, entity = entity, dim
    if not 0 <= dim <= 3:
        raise damaged(
            f"a block of ${numbers.section} has dimension {dim}, so an entry is missing or a "
            "header is wrong"
        )
    return dim, entity, kind, numbers.take("size", 1)[0]


def _unknown_type(code: int) -> MeshFileError:
    return MeshFileError(
        f"$Elements has the unsupported element type {code}, or is damaged. Export intervals, "
        "triangles, quadrilaterals, tetrahedra or hexahedra of order 5 at most."
    )
