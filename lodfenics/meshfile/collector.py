"""Collect the elements and groups that a parser finds, and take tags from arrays of cell data."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lodfenics.meshfile.contents import DIMENSION, Block, Contents, NodeSet, memberships, stacked
from lodfenics.meshfile.errors import MeshFileError, damaged

# Cell data that hold tags, in lower case, the most telling first.
TAG_ARRAYS = (
    *("gmsh:physical", "medit:ref", "netgen:index", "nastran:ref", "su2:tag", "tetgen:ref"),
    *("ugrid:ref", "avsucd:material", "cell_tags", "cellentityids", "materialids", "materialid"),
    *("material", "name_to_read", "physical", "subdomains", "subdomain", "regions", "region"),
    *("zones", "zone", "markers", "marker", "tags", "tag"),
)
_ZERO_IS_NO_GROUP = ("gmsh:physical", "medit:ref")
_NO_TAGS = re.compile(r"^(gmsh:|vtk)|^(cell_?|element_?|global_?)ids?$")
_SHAPE_OF_SIDE = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # By its corners.


class Collector:
    """What a parser has found so far. An element goes by its position among all of the file's.

    Attributes:
        blocks: The elements, still without their groups.
        count: The next free position.
        last_tag: The greatest tag so far.
        names: As in `Contents`.
        node_sets: As in `Contents`.
        notices: As in `Contents`.
    """

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.count = 0
        self.last_tag = 0
        self.names: list[tuple[str, int, int]] = []
        self.node_sets: list[NodeSet] = []
        self.notices: list[str] = []
        self._members: list[np.ndarray] = []
        self._named: list[tuple[str, int, np.ndarray]] = []
        self._dimensions = np.zeros(0, np.int8)

    def add_elements(
        self, shape: str, nodes: np.ndarray, places: np.ndarray | None = None, hidden: bool = False
    ) -> np.ndarray:
        """Add elements, by default after all others, and return their positions."""
        if shape not in DIMENSION:
            raise MeshFileError(
                f"cells of type {shape!r} are not supported. Mesh the domain with triangles, "
                "quadrilaterals, tetrahedra, prisms, pyramids or hexahedra."
            )
        if places is None:
            places = self.count + np.arange(len(nodes))
        self.count = max(self.count, int(places.max(initial=-1)) + 1)
        self.blocks.append(
            Block(shape, np.asarray(nodes, np.int64), places, stacked([], 2), hidden)
        )
        return places

    def add_sides(self, block: Block, rows: np.ndarray, corners: Sequence[int]) -> np.ndarray:
        """Add the side with these corners of some of a block's elements. Returns the positions."""
        if len(corners) == block.corners.shape[1]:  # A face of a shell is the shell.
            return block.positions[rows]
        return self.add_elements(_SHAPE_OF_SIDE[len(corners)], block.nodes[rows][:, corners])

    def add_group(self, positions: np.ndarray, name: str = "", tag: int | None = None) -> None:
        """Put elements in a group, by default under a new tag."""
        if tag is None:
            tag = self.last_tag + 1
        self.last_tag = max(self.last_tag, tag)
        self._members.append(memberships(positions, tag))
        if name:
            self._named.append((name, tag, positions))

    def add_tags(self, positions: np.ndarray, tags: np.ndarray) -> None:
        """Put each of these elements in the group with its tag."""
        self._members.append(memberships(positions, tags))
        self.last_tag = max(self.last_tag, int(tags.max(initial=0)))

    def add_cell_data(self, arrays: dict[str, np.ndarray]) -> None:
        """Take tags from the array that holds them, if any. Each has a row for each position."""
        if (key := _tag_array(arrays, self.notices)) is None:
            return
        tags = arrays[key].ravel()
        positions = np.flatnonzero(tags) if key in _ZERO_IS_NO_GROUP else np.arange(len(tags))
        self.add_tags(positions, tags[positions])

    def add_field_data(self, arrays: dict[str, np.ndarray]) -> None:
        """Take the names of groups from arrays of a tag and a dimension, as meshio writes them."""
        for name, values in arrays.items():
            values = np.asarray(values)
            if values.shape == (2,) and values.dtype.kind in "iu" and 0 <= values[1] <= 3:
                self.names.append((name, int(values[1]), int(values[0])))

    def dimensions(self, positions: np.ndarray) -> list[int]:
        """The dimensions that occur among these elements."""
        if len(self._dimensions) != self.count:
            self._dimensions = np.zeros(self.count, np.int8)
            for block in self.blocks:
                self._dimensions[block.positions] = block.dim
        return np.unique(self._dimensions[positions]).tolist()

    def contents(self, points: np.ndarray) -> Contents:
        """All that was found, with these nodes."""
        members = stacked(self._members, 2)
        # By position: the index of the block and the row in it, or -1 for an element left out.
        homes = np.full((2, max(self.count, members[:, 0].max(initial=0) + 1)), -1)
        for index, block in enumerate(self.blocks):
            homes[0, block.positions] = index
            homes[1, block.positions] = np.arange(len(block.nodes))
        members = members[np.argsort(homes[0, members[:, 0]], kind="stable")]
        starts = np.searchsorted(homes[0, members[:, 0]], np.arange(len(self.blocks) + 1))
        members[:, 0] = homes[1, members[:, 0]]
        blocks = [
            replace(block, members=members[start:end])
            for block, start, end in zip(self.blocks, starts, starts[1:], strict=False)
        ]
        names = self.names + [
            (name, dim, tag)
            for name, tag, positions in self._named
            for dim in self.dimensions(positions)
        ]
        return Contents(points, blocks, names, self.notices, self.node_sets)


def _tag_array(arrays: dict[str, np.ndarray], notices: list[str]) -> str | None:
    """The name of the cell data that hold the tags."""
    usable = {key.lower(): key for key, values in arrays.items() if could_be_tags(values)}
    if usual := [usable[key] for key in TAG_ARRAYS if key in usable]:
        return usual[0]
    others = [
        key
        for lower, key in usable.items()
        if not _NO_TAGS.search(lower) and arrays[key].dtype.kind in "iu"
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


def could_be_tags(values: np.ndarray) -> bool:
    """Whether an array has one whole number in each row."""
    if values.size != len(values) or values.dtype.kind not in "iuf":
        return False
    return bool(np.isfinite(values).all() and (values == np.rint(values)).all())


def require_rows(rows: np.ndarray, count: int, what: str) -> np.ndarray:
    """The rows, once they are known to lie in a table of so many."""
    if len(rows) and not 0 <= rows.min() <= rows.max() < count:
        raise damaged(f"{what} that the file does not hold")
    return rows
