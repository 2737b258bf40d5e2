"""Sparse storage for one level's basis functions, whose supports grow by a layer per CG step.

Functions are stored in *bundles* of eight consecutive ones, which start in neighbouring cells. A
*segment* is one bundle on one face, with a row of eight values for each dof. A vector has the
rows of the segments in the order in which the supports reach them, so that a step only appends. A
rank holds the faces of its own cells and patches.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodfenics.condensation import blas, fronts
from lodfenics.condensation.blas import N, at
from lodfenics.samplers.patches import Patches, pattern, row
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, exchange, total

_CHUNK = 9  # Bundles in one product: three whole tiles, and few enough to stay in the cache.
BUNDLE = 8  # A dof's values then fill a line of the cache, even on a face of a single dof.
_DOFS_AT_ONCE = 128  # Dofs per product of all functions with each other.

# A cell or a patch: its faces in the order of its dofs, the number of dofs of each of the level's
# faces, and each segment's first row in a vector, shape (the level's faces, bundles), or -1.
# It is a plain tuple, since numba is slow to accept a named one from Python.
type Region = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Extent:
    """The supports after some number of steps.

    Attributes:
        patches: The bundles that the last step solves for on each patch, (patches, bundles).
        cells: The bundles that live on each cell, shape (cells, bundles).
        faces: Those whose residual lives on each face, shape (faces, bundles).
        length: The number of a vector's rows.
        shared: For each rank, the rows of a vector that it holds too.
    """

    patches: sparse.csr_array
    cells: sparse.csr_array
    faces: sparse.csr_array
    length: int
    shared: list[np.ndarray]


class Supports:
    """The extents, found as they are needed. They do not depend on the coefficient.

    Attributes:
        width: The number of functions, with those that fill the last bundle and stay 0.
        row_bundles: The bundle of each row of the longest vector so far.
    """

    def __init__(self, comm: Comm, patches: Patches, bubbles: sparse.csr_array) -> None:
        """`bubbles`, shape (cells, functions), is not zero where a function starts."""
        self._comm = comm
        self._patches = patches
        self._holders = _holders(patches, comm.size)
        # A face that several ranks hold is counted by the first of them.
        self._counted = self._holders.argmax(axis=0) == comm.rank
        cells, functions = bubbles.nonzero()
        bundles = -(-bubbles.shape[1] // BUNDLE)
        self.width = bundles * BUNDLE
        entries = np.ones(len(cells)), (cells, functions // BUNDLE)
        bubbles = sparse.csr_array(entries, (bubbles.shape[0], bundles))
        shape = len(patches.sizes), bundles
        # Filled in place, so that a `Region` stays valid as the supports grow.
        self._starts = np.full(shape, -1)
        self.row_bundles = np.zeros(0, np.uint32)
        self._row_counted = np.zeros(0, bool)
        none = sparse.csr_array(shape, dtype=np.int64)
        empty = Extent(none, none, none, 0, [np.zeros(0, int)] * comm.size)
        self._extents = [self._extend(empty, none, pattern(bubbles))]
        self._full = False

    def on_cell(self, cell: int) -> Region:
        """Where a cell's values lie, at every extent."""
        return row(self._patches.cell_faces, cell), self._patches.sizes, self._starts

    def on_patch(self, patch: int) -> Region:
        """Where the values inside a patch lie, at every extent."""
        return row(self._patches.patch_faces, patch), self._patches.sizes, self._starts

    def extent(self, steps: int) -> Extent:
        """The supports after so many steps."""
        while len(self._extents) <= steps and not self._full:
            last = self._extents[-1]
            # A step solves on each patch that has a residual, and so reaches all its cells.
            patches = pattern(self._patches.patch_faces @ last.faces)
            cells = pattern(self._patches.patch_cells.T @ patches + last.cells)
            self._extents.append(self._extend(last, patches, cells))
            self._full = self._extents[-1].faces.nnz == last.faces.nnz
        return self._extents[min(steps, len(self._extents) - 1)]

    def _extend(self, last: Extent, patches: sparse.csr_array, cells: sparse.csr_array) -> Extent:
        """The next extent: the last one's segments, and then those that are new on this rank."""
        faces = pattern(self._patches.cell_faces.T @ cells)
        face, bundle = pattern(faces - last.faces).nonzero()
        held = self._holders[self._comm.rank, face]
        face = face[held]
        bundle = bundle[held]
        sizes = self._patches.sizes[face]
        ends = last.length + np.cumsum(sizes)
        self._starts[face, bundle] = ends - sizes
        self.row_bundles = np.append(self.row_bundles, np.repeat(bundle, sizes).astype(np.uint32))
        self._row_counted = np.append(self._row_counted, np.repeat(self._counted[face], sizes))
        # All ranks append in the order of (face, bundle), so two list what they share alike.
        shared = list(last.shared)
        for rank in np.flatnonzero(self._holders[:, face].any(axis=1)):
            if rank != self._comm.rank:
                rows = np.flatnonzero(np.repeat(self._holders[rank, face], sizes))
                shared[rank] = np.append(shared[rank], last.length + rows)
        return Extent(patches, cells, faces, len(self.row_bundles), shared)

    def add_up(self, extent: Extent, vector: np.ndarray) -> None:
        """Give each holder of a face the sum of all ranks' parts. Collective."""
        parts = exchange(self._comm, [vector[rows] for rows in extent.shared])
        for rows, part in zip(extent.shared, parts, strict=True):
            vector[rows] += part

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each function's dot product of two vectors. Collective."""
        result = np.zeros(self.width)
        _products(self.row_bundles, self._row_counted, first, second, result)
        return total(self._comm, result)

    def all_products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The upper triangle of all functions' products, over the faces that this rank counts."""
        result = np.zeros((self.width, self.width))
        sizes = self._patches.sizes
        # Neighbouring faces go together, since one alone would make too thin a product.
        counted = np.flatnonzero(self._counted)
        batches = np.cumsum(sizes[counted]) // _DOFS_AT_ONCE
        for faces in np.split(counted, np.flatnonzero(np.diff(batches)) + 1):
            starts = self._starts[faces]
            bundles = np.flatnonzero(((starts >= 0) & (starts < len(first))).any(axis=0))
            if len(bundles):
                _add_products(first, second, (faces, sizes, self._starts), bundles, result)
        return result


def functions_of(bundles: np.ndarray) -> np.ndarray:
    """The indices of all their functions."""
    return (BUNDLE * bundles[:, None] + np.arange(BUNDLE)).ravel()


def _holders(patches: Patches, ranks: int) -> np.ndarray:
    """Whether a rank has a cell or a patch with a face, shape (ranks, faces)."""
    owners = np.append(patches.cell_owners, patches.patch_owners)
    regions = np.arange(len(owners))
    owned = sparse.csr_array((np.ones(len(owners)), (owners, regions)), (ranks, len(owners)))
    return (owned @ sparse.vstack([patches.cell_faces, patches.patch_faces])).toarray() > 0


@kernel
def _products(
    bundles: np.ndarray,
    counted: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    result: np.ndarray,
) -> None:
    by_bundle = result.reshape(-1, BUNDLE)
    for i in range(len(first)):
        if counted[i]:
            for j in range(BUNDLE):
                by_bundle[bundles[i], j] += first[i, j] * second[i, j]


@kernel
def _add_products(
    first: np.ndarray, second: np.ndarray, region: Region, bundles: np.ndarray, result: np.ndarray
) -> None:
    """Add the products on some faces to the upper triangle of `result`."""
    faces, sizes, _ = region
    width = BUNDLE * len(bundles)
    blocks = np.empty((2, sizes[faces].sum(), width))
    gather(first, region, bundles, blocks[0])
    gather(second, region, bundles, blocks[1])
    products = np.empty((width, width))
    fronts.upper_products(blocks[0], blocks[1], products)
    functions = np.empty(width, np.uintp)
    for i in range(width):
        functions[i] = BUNDLE * bundles[i // BUNDLE] + i % BUNDLE
    for i in range(np.uintp(width)):
        for j in range(i, np.uintp(width)):
            result[functions[i], functions[j]] += products[i, j]


@kernel
def turn(bundles: np.ndarray, keep: np.ndarray, direction: np.ndarray, work: np.ndarray) -> None:
    """direction = keep * direction + work, with a factor for each function. Clears `work`."""
    by_bundle = keep.reshape(-1, BUNDLE)
    for i in range(len(work)):
        for j in range(BUNDLE):
            direction[i, j] = by_bundle[bundles[i], j] * direction[i, j] + work[i, j]
            work[i, j] = 0.0


@kernel
def advance(
    bundles: np.ndarray,
    lengths: np.ndarray,
    solution: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    work: np.ndarray,
) -> None:
    """solution += lengths * direction and residual -= lengths * work. Clears `work`."""
    by_bundle = lengths.reshape(-1, BUNDLE)
    for i in range(len(work)):
        for j in range(BUNDLE):
            length = by_bundle[bundles[i], j]
            solution[i, j] += length * direction[i, j]
            residual[i, j] -= length * work[i, j]
            work[i, j] = 0.0


@kernel
def gather(vector: np.ndarray, region: Region, bundles: np.ndarray, block: np.ndarray) -> None:
    """Copy some bundles' values on a region to the first rows of `block`, (rows, functions).

    A segment that the vector does not have counts as 0.
    """
    faces, sizes, starts = region
    first_row = 0
    for face in faces:
        for index in range(len(bundles)):
            start = starts[face, bundles[index]]
            is_there = 0 <= start < len(vector)
            for dof in range(sizes[face]):
                for j in range(BUNDLE):
                    value = vector[np.uintp(start + dof), j] if is_there else 0.0
                    block[np.uintp(first_row + dof), np.uintp(BUNDLE * index + j)] = value
        first_row += sizes[face]


@kernel
def add_image(
    result: np.ndarray, region: Region, bundles: np.ndarray, matrix: np.ndarray, vector: np.ndarray
) -> None:
    """result += matrix times vector, on a region whose dofs are the matrix's first rows."""
    faces, sizes, _ = region
    dofs = sizes[faces].sum()
    room = np.empty((2, dofs * BUNDLE * _CHUNK))
    for first in range(0, len(bundles), _CHUNK):
        some = bundles[first : first + _CHUNK]
        width = BUNDLE * len(some)
        block = room[0, : dofs * width].reshape(dofs, width)
        image = room[1, : dofs * width].reshape(dofs, width)
        gather(vector, region, some, block)
        left, right, into = at(block), at(matrix), at(image)
        blas.gemm(N, N, width, dofs, dofs, 1.0, left, width, right, len(matrix), 0.0, into, width)
        scatter(result, region, some, image)


@kernel
def scatter(vector: np.ndarray, region: Region, bundles: np.ndarray, block: np.ndarray) -> None:
    """Add `block` to the vector, which must have these segments."""
    faces, sizes, starts = region
    first_row = 0
    for face in faces:
        for index in range(len(bundles)):
            start = starts[face, bundles[index]]
            for dof in range(sizes[face]):
                for j in range(BUNDLE):
                    value = block[np.uintp(first_row + dof), np.uintp(BUNDLE * index + j)]
                    vector[np.uintp(start + dof), j] += value
        first_row += sizes[face]
