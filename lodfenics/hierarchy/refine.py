"""Uniform refinement of one rank's share of the input mesh.

DOLFINx's own refinement numbers cells and vertices by rank and release, has no parent map for
some cell types, and wears tetrahedra thin. Here child j of cell i is cell i * 2^dim + j, and the
vertices' numbers do not depend on the ranks either.
"""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.cell_types import CellType, cell_type
from lodfenics.hierarchy.coarse import Coarse
from lodfenics.meshfile.distribute import most_cells_at_a_facet
from lodfenics.support.parallel import Comm, gather_all, route


@dataclass(frozen=True)
class _Share:
    """Cells from `first` on, whose entries index `numbers` (global, ascending) and `points`."""

    first: int
    cells: np.ndarray
    numbers: np.ndarray
    points: np.ndarray
    facets: np.ndarray


def refine(
    comm: Comm, cell: str, coarse: Coarse, refinements: int, start: int, end: int
) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The fine mesh, of which this rank owns the positions [start, end). Collective.

    A cell's `original_cell_index` is its position. Also returns the rows of `Coarse.facets` for
    this rank's fine cells, which they count from `start`.
    """
    kind = cell_type(cell)
    vertices = len(coarse.points)
    share = _Share(0, coarse.cells, np.arange(vertices), coarse.points, coarse.facets)
    owned_points = np.array_split(coarse.points, comm.size)[comm.rank]
    for remaining in range(refinements, -1, -1):
        brood = 2 ** (kind.dim * remaining)
        # Only the ancestors of this rank's fine cells are refined further.
        first = start // brood
        stop = -(-end // brood) if end > start else first  # Rounded up.
        share = _restrict(share, first, stop)
        if remaining:
            share, owned_points, vertices = _split(comm, kind, share, vertices)

    def stay(*_: Any) -> Any:
        """A partitioner that leaves each cell on its rank."""
        ranks = np.full((len(share.cells), 1), comm.rank, np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    domain = elements.domain(cell, coarse.points.shape[1])
    partitioner = stay if comm.size > 1 else None
    links = most_cells_at_a_facet(kind.dim, coarse.points.shape[1])
    mesh = dolfinx.mesh.create_mesh(
        comm, share.numbers[share.cells], domain, owned_points, partitioner, links
    )
    return mesh, share.facets


def _restrict(share: _Share, start: int, end: int) -> _Share:
    """Keep the cells [start, end)."""
    skip = start - share.first
    facets = share.facets[(share.facets[:, 0] >= skip) & (share.facets[:, 0] < skip + end - start)]
    facets[:, 0] -= skip
    cells = share.cells[skip : skip + end - start]
    return _Share(start, cells, share.numbers, share.points, facets)


def _split(
    comm: Comm, kind: CellType, share: _Share, vertices: int
) -> tuple[_Share, np.ndarray, int]:
    """Refine once. Also returns this rank's block of all vertices, and how many there are."""
    # A new vertex is known by the least vertex that it is the centre of, and the one opposite.
    rows = np.arange(len(share.cells))
    keys = np.empty((len(rows), len(kind.centres)), np.int64)
    for column, centre in enumerate(kind.centres):
        around = share.cells[:, centre]
        least = around.argmin(axis=1)
        ends = share.numbers[around[rows, least]], share.numbers[around[rows, -1 - least]]
        keys[:, column] = ends[0] * vertices + ends[1]
    keys, inverse = np.unique(keys, return_inverse=True)
    inverse = inverse.reshape(len(rows), len(kind.centres))
    points = np.empty((len(keys), share.points.shape[1]))
    for column, centre in enumerate(kind.centres):
        # Summing opposite vertices first rounds alike from both sides of a face.
        pairs = [
            share.points[share.cells[:, centre[i]]] + share.points[share.cells[:, centre[-1 - i]]]
            for i in range((len(centre) + 1) // 2)
        ]
        points[inverse[:, column]] = sum(pairs) / (2 * len(pairs))

    # A new vertex's number is its key's place among all keys. Each rank sorts a range of them.
    owners = keys // vertices * comm.size // vertices
    (asked, asked_points), reply = route(comm, owners, keys, points)
    _, first, place = np.unique(asked, return_index=True, return_inverse=True)
    counts = gather_all(comm, len(first))
    numbers = reply(place + sum(counts[: comm.rank]))

    # A row of facets starts with a cell and its side. Each child on that side gets a copy.
    on_side = kind.facet_children[share.facets[:, 1]]
    facets = np.repeat(share.facets, on_side.shape[1], axis=0)
    facets[:, 0] = facets[:, 0] * 2**kind.dim + on_side[..., 0].ravel()
    facets[:, 1] = on_side[..., 1].ravel()
    cells = inverse[:, kind.children].reshape(-1, share.cells.shape[1])
    finer = _Share(share.first * 2**kind.dim, cells, numbers, points, facets)
    return finer, asked_points[first], sum(counts)
