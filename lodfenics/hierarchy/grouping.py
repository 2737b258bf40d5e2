"""Join the cells of the input mesh into levels, each of whose cells has a vertex inside."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.bisection import bisect, bisect_again
from lodfenics.hierarchy.canonical import label_rows, lattice
from lodfenics.hierarchy.coarse import UNTAGGED_BOUNDARY, Coarse, Numbered
from lodfenics.hierarchy.levels import NEVER, all_opened, tree_of

_WORTH_IT = 2  # Deeper levels are kept if the finest then has so many times the cells.
_SURFACE_RIDGE = 0.01  # Of a cell's squared size. It stands for the thickness of a surface.


@dataclass(frozen=True)
class Shallow:
    """A hierarchy before it was deepened, which is all that version 0.1.0 had.

    Attributes:
        depth: Its finest level, or -1 if the domain has no vertex inside.
        fingerprint: Of its mesh, as checkpoints of that version hold it.
    """

    depth: int
    fingerprint: str


@dataclass(frozen=True)
class Arranged:
    """The input mesh with its levels, and each cell's index in the gathered mesh."""

    coarse: Coarse
    former: np.ndarray
    shallow: Shallow | None = None


def halvings(mesh: Numbered, *, portable: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """As `bisect`, into compact parts of equal measure.

    Among equal cells, the measures' last bits decide between cuts that are equally good. Basix
    tabulates with LAPACK, so those bits depend on the processor. `portable` cuts do without them.
    """
    cells = mesh.coarse.cells
    rounded = lattice(mesh.coarse.points)
    weights = np.maximum(elements.integrate(elements.load, mesh.cell, rounded, cells).sum(1), 1e-3)
    if portable:
        weights = weights.astype(np.float32).astype(float)
    return bisect(mesh.graph, rounded[cells].mean(axis=1), weights)


def _is_grid_or_split(mesh: Numbered) -> bool:
    """Whether it is a grid or has split solids, of which version 0.1.0 took neither."""
    coarse = mesh.coarse
    is_split = len(np.unique(coarse.file_cells)) < len(coarse.cells)
    return len(coarse.array_shape) > 1 or (mesh.kind.dim == 3 and is_split)


def arrange(mesh: Numbered, refinements: int, coarsen: bool) -> Arranged:
    """Order the cells and join them into levels."""
    kind = mesh.kind
    # Any other mesh may have a checkpoint of version 0.1.0, which goes on only with the same cuts.
    order, cuts = halvings(mesh, portable=_is_grid_or_split(mesh))
    count = len(order)
    has_bubbles = refinements >= kind.bubble
    if not has_bubbles and not coarsen:
        raise _too_coarse(mesh, refinements, f"input {mesh.cell}", ", or coarsen=True.")
    candidates = None
    reach = np.arange(count)
    if not has_bubbles:
        candidates = _Candidates(mesh, refinements)
        reach = candidates.reach(order, candidates.inner)
    tree = tree_of(cuts, reach, kind.dim).T.copy()
    if not coarsen:
        tree[:, 1:] = 0
    arranged = Arranged(mesh.coarse.reordered(order, tree), mesh.former[order])
    if candidates is None:
        return arranged

    is_hollow = reach[0] == count
    deeper_order, deeper = _deepened(mesh, candidates, order, cuts, tree)
    opens = tree[tree[:, 1] < NEVER, 1]
    is_one_cube = len(mesh.coarse.points) <= 2**kind.dim
    if np.count_nonzero(deeper[:, 1] < NEVER) < _WORTH_IT * len(opens) or is_one_cube:
        if is_hollow:
            raise _too_coarse(mesh, refinements, "domain", ".")
        return arranged
    coarse = mesh.coarse.reordered(deeper_order, deeper)
    return Arranged(
        replace(coarse, shallow_order=np.argsort(order)[deeper_order]),
        mesh.former[deeper_order],
        Shallow(-1 if is_hollow else int(opens.max()), arranged.coarse.fingerprint()),
    )


def _too_coarse(mesh: Numbered, refinements: int, where: str, ending: str) -> ValueError:
    return ValueError(
        f"The mesh is too coarse for a bubble function: with refinements={refinements}, the "
        f"{where} has no fine vertex inside. Use refinements={mesh.kind.bubble} or more{ending}"
    )


class _Candidates:
    """The fine vertices of a mesh that is refined too little to have one inside each input cell.

    They are the input mesh's, or after one refinement the midpoints of its edges.

    Attributes:
        inner: Which of them lie inside the domain.
        usable: Those, and the others where the domain is so thin that no cell around has one.
    """

    def __init__(self, mesh: Numbered, refinements: int) -> None:
        cells = mesh.coarse.cells
        facets = mesh.coarse.facets
        entities = np.array(list(combinations(range(cells.shape[1]), refinements + 1)))
        labels = label_rows(np.sort(cells[:, entities].reshape(-1, refinements + 1), axis=1))
        self._labels = labels = labels.reshape(len(cells), -1)
        on_facet = np.array([np.isin(entities, facet).all(axis=1) for facet in mesh.kind.facets])
        outer = facets[facets[:, 3] == UNTAGGED_BOUNDARY]
        self.inner = np.ones(labels.max() + 1, bool)
        self.inner[labels[outer[:, 0]][on_facet[outer[:, 1]]]] = False
        self.usable = np.ones_like(self.inner)
        self.usable[labels[self.inner[labels].any(axis=1)]] = False
        self.usable |= self.inner

    def reach(self, order: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """For each place a in the order, the least b such that a to b surround a chosen vertex."""
        count = len(order)
        labels = self._labels[order].ravel()
        place = np.repeat(np.arange(count), self._labels.shape[1])
        first = np.full(len(chosen), count)
        last = np.zeros(len(chosen), np.int64)
        np.minimum.at(first, labels, place)
        np.maximum.at(last, labels, place)
        reach = np.full(count, count)
        np.minimum.at(reach, first[chosen], last[chosen])
        return np.minimum.accumulate(reach[::-1])[::-1].copy()


def _deepened(
    mesh: Numbered, candidates: _Candidates, order: np.ndarray, cuts: np.ndarray, tree: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The order and the tree with further levels below the given ones, which stay as they are.

    Among flat cells, a compact part is a narrow stack, and has no vertex inside once it is halved
    the compact way. So the last parts are cut again, as if their cells were as high as wide.
    """
    dim = mesh.kind.dim
    is_open = tree[:, 1] < NEVER
    part = np.empty(len(order), np.int64)
    part[order] = np.cumsum(is_open) - 1
    order, cuts = bisect_again(mesh.graph, _in_cell_units(mesh, part), order, cuts, is_open)
    breaks, possible, _ = tree_of(cuts, candidates.reach(order, candidates.usable), dim)
    opens = np.where(possible < NEVER, all_opened(breaks, tree[:, 1], dim), NEVER)
    alone = np.maximum(opens, np.append(opens[1:], 0))
    return order, np.column_stack([breaks, opens, alone]).astype(np.int32)


def _in_cell_units(mesh: Numbered, part: np.ndarray) -> np.ndarray:
    """The midpoints, mapped within each part so that its mean cell has no long or short axis."""
    corners = lattice(mesh.coarse.points)[mesh.coarse.cells]
    midpoints = corners.mean(axis=1)
    corners -= midpoints[:, None]
    gdim = midpoints.shape[1]
    shapes = np.zeros((part.max() + 1, gdim, gdim))
    np.add.at(shapes, part, corners.transpose(0, 2, 1) @ corners)
    # The lattice's own step keeps the matrices definite.
    ridge = np.ones(len(shapes))
    if gdim > mesh.kind.dim:
        ridge += _SURFACE_RIDGE * np.trace(shapes, axis1=1, axis2=2)
    # Cholesky's factor keeps the x axis, and takes the dip out of z.
    maps = np.linalg.inv(np.linalg.cholesky(shapes + ridge[:, None, None] * np.eye(gdim)))
    origins = midpoints[np.unique(part, return_index=True)[1]]
    mapped = np.einsum("nij,nj->ni", maps[part], midpoints - origins[part])
    # Single precision leaves the cells of one layer or row level with each other.
    return mapped.astype(np.float32).astype(float)
