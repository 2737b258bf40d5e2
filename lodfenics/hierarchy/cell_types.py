"""The five cell types, and how each splits in a uniform refinement."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import basix
import numpy as np

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")

# A child's vertex is the centre of the parent's vertices named by these digits. The tetrahedra are
# Bey's, which fall in at most three similarity classes however often they are refined.
_SIMPLEX_CHILDREN = {
    "triangle": ["0 01 02", "12 02 01", "01 1 12", "02 12 2"],
    "tetrahedron": [
        *("0 01 02 03", "01 02 03 13", "01 1 12 13", "01 02 12 13"),
        *("02 12 2 23", "02 12 13 23", "03 13 23 3", "02 03 13 23"),
    ],
}


@dataclass(frozen=True)
class CellType:
    """A cell type, with vertices and facets numbered as in Basix.

    Attributes:
        dim: Topological dimension.
        facets: Vertices of each facet, shape (facets, vertices per facet).
        centres: For each vertex of the refined cell, the parent's vertices whose centre it is.
            In a set of several, entries i and -1 - i lie opposite each other.
        children: Vertices of each child as indices into `centres`, shape (2^dim, k).
        facet_children: The (child, its facet) pairs on each facet, shape (facets, 2^(dim-1), 2).
        breaks: For each gap between consecutive children, its depth in the binary tree that
            joins them two at a time.
        bubble: Number of refinements after which the cell has an interior vertex.
    """

    dim: int
    facets: np.ndarray
    centres: list[tuple[int, ...]]
    children: np.ndarray
    facet_children: np.ndarray
    breaks: np.ndarray
    bubble: int

    @property
    def simplex(self) -> bool:
        """Whether this is a triangle or a tetrahedron."""
        return self.bubble == 2


@cache
def cell_type(cell: str) -> CellType:
    """The tables of a cell type."""
    topology = basix.topology(basix.CellType[cell])
    dim = len(topology) - 1
    facets = np.array(topology[-2])
    if cell in _SIMPLEX_CHILDREN:
        corners = [[tuple(map(int, c)) for c in child.split()] for child in _SIMPLEX_CHILDREN[cell]]
    else:
        corners = [[_between(child, v, dim) for v in range(2**dim)] for child in range(2**dim)]
    centres = sorted({centre for child in corners for centre in child})
    facet_children = [
        [
            (child, side)
            for child, side in product(range(2**dim), range(len(facets)))
            if all(set(corners[child][v]) <= set(facet) for v in facets[side])
        ]
        for facet in facets
    ]
    # Children join in pairs, these in fours, and so on: a gap's lowest set bit tells when.
    halving = [dim - (gap & -gap).bit_length() for gap in range(1, 2**dim)]
    return CellType(
        dim,
        facets,
        centres,
        np.array([[centres.index(centre) for centre in child] for child in corners]),
        np.array(facet_children),
        # A triangle's corner children share no edge, so they join the middle one in turn.
        np.array([2, 1, 0] if cell == "triangle" else halving),
        2 if cell in _SIMPLEX_CHILDREN else 1,
    )


def _between(first: int, second: int, dim: int) -> tuple[int, ...]:
    """The vertices of the smallest face of a cube that holds two of its vertices."""
    free = first ^ second  # A vertex's bits are its coordinates. These vary on the face.
    return tuple(v for v in range(2**dim) if not (v ^ first) & ~free)
