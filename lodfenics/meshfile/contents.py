"""What a mesh file lists, whatever its format, before any check."""

from dataclasses import dataclass, field

import numpy as np
from meshio._common import num_nodes_per_cell

# Shapes go by meshio's names, and corners come in the order of gmsh and VTK.
DIMENSION = {
    "vertex": 0,
    "line": 1,
    "triangle": 2,
    "quad": 2,
    "tetra": 3,
    "hexahedron": 3,
    "wedge": 3,
    "pyramid": 3,
}
# What VTK and XDMF call them.
_OTHER_NAMES = {
    **{"polyvertex": "vertex", "polyline": "line", "edge": "line", "curve": "line"},
    **{"quadrilateral": "quad", "tetrahedron": "tetra"},
    **{"tri": "triangle", "tet": "tetra", "hex": "hexahedron"},
}


def shape_of(cell_type: str) -> str:
    """Our name for a type of any order, such as "Tetrahedron_10". It may be unsupported."""
    name = cell_type.lower().removeprefix("vtk_lagrange_").removeprefix("vtk_bezier_")
    name = name.rstrip("_0123456789")
    return _OTHER_NAMES.get(name, name)


@dataclass(frozen=True)
class Block:
    """Elements of one shape and order.

    Attributes:
        shape: A key of `DIMENSION`.
        nodes: Shape (n, nodes per element), corners first.
        positions: Shape (n,). These rise with the elements' places in the file.
        members: Shape (m, 2). A row of `nodes` and the tag of a group that it belongs to.
        is_hidden: Whether the file counts them, but says that they are no part of the mesh.
    """

    shape: str
    nodes: np.ndarray
    positions: np.ndarray
    members: np.ndarray
    is_hidden: bool = False

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return DIMENSION[self.shape]

    @property
    def corners(self) -> np.ndarray:
        """The nodes without those of higher order."""
        return self.nodes[:, : num_nodes_per_cell[self.shape]]

    def tagged(self, values: np.ndarray) -> np.ndarray:
        """For each membership, a row with its element's values and then its tag."""
        return np.column_stack([values[self.members[:, 0]], self.members[:, 1]])


@dataclass(frozen=True)
class NodeSet:
    """Rows of the points, with a name, a tag, or both."""

    name: str
    nodes: np.ndarray
    tag: int | None = None


@dataclass(frozen=True)
class Contents:
    """A parsed file.

    Attributes:
        points: Shape (nodes, 1 to 3). The blocks' nodes are rows of it.
        blocks: The elements of all dimensions.
        names: The name, dimension and tag of each named group.
        notices: What the user should know about the parsing.
        node_sets: Groups that the file gives by their nodes alone.
    """

    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[str, int, int]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    node_sets: list[NodeSet] = field(default_factory=list)


def memberships(rows: np.ndarray, tags: np.ndarray | int) -> np.ndarray:
    """Pair rows with one tag each, or all with the same, as in `Block.members`."""
    return np.column_stack(np.broadcast_arrays(rows, tags)).astype(np.int64)


def stacked(parts: list[np.ndarray], width: int) -> np.ndarray:
    """Join integer tables of one width. There may be none."""
    return np.concatenate([np.empty((0, width), np.int64), *parts])
