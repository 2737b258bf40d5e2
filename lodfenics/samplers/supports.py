"""Sparse storage for one level's basis functions, whose supports grow by a layer per CG step.

Functions are stored in *bundles* of eight consecutive ones, which start in neighbouring cells. A
*segment* is one bundle on one face, with a row of eight values for each dof. A vector is a flat
array of the segments in the order in which the supports reach them, so that a step only appends. A
rank holds the faces of its own cells and patches.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lodfenics.condensation import fronts
from lodfenics.condensation.lanes import LANES, add, add_products, clear, copy
from lodfenics.samplers.patches import Patches, pattern, row
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, exchange, total

BUNDLE = LANES  # A dof's values then move as one vector, even on a face of a single dof.
CHUNK = 9  # Bundles per product: three whole tiles, and few enough to stay in the cache.
_GROUP = 128  # Dofs per product of all functions with each other.

# The columns of `Stage.segments`. A face that several ranks hold is counted by the first of them.
_START, _END, _BUNDLE, _COUNTED = range(4)


class Region(NamedTuple):
    """A cell or a patch, and where the values on its faces lie in a vector.

    Attributes:
        faces: Its faces, in the order of its dofs.
        sizes: Number of dofs of each of the level's faces.
        starts: Where each segment starts, shape (the level's faces, bundles), or -1.
    """

    faces: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class Stage:
    """The supports after some number of steps.

    Attributes:
        patches: The bundles that the last step solves for on each patch, (patches, bundles).
        cells: The bundles that live on each cell, shape (cells, bundles).
        faces: Those whose residual lives on each face, shape (faces, bundles).
        segments: Rows (start, end, bundle, whether this rank counts it in sums).
        shared: For each rank, the entries of a vector that it holds too.
    """

    patches: sparse.csr_array
    cells: sparse.csr_array
    faces: sparse.csr_array
    segments: np.ndarray
    shared: list[np.ndarray]

    @property
    def length(self) -> int:
        """Of a vector."""
        return int(self.segments[-1, _END]) if len(self.segments) else 0


class Supports:
    """The stages, found as they are needed. They do not depend on the coefficient.

    Attributes:
        width: The number of functions, with those that fill the last bundle and stay 0.
    """

    def __init__(self, comm: Comm, patches: Patches, bubbles: sparse.csr_array) -> None:
        """`bubbles`, shape (cells, functions), is not zero where a function starts."""
        self._comm = comm
        self._patches = patches
        self._holders = _holders(patches, comm.size)
        self._counted = self._holders.argmax(axis=0) == comm.rank
        cells, functions = bubbles.nonzero()
        bundles = -(-bubbles.shape[1] // BUNDLE)
        self.width = bundles * BUNDLE
        entries = np.ones(len(cells)), (cells, functions // BUNDLE)
        bubbles = sparse.csr_array(entries, (bubbles.shape[0], bundles))
        shape = len(patches.sizes), bundles
        # Filled in place, so that a `Region` stays valid as the supports grow.
        self._starts = np.full(shape, -1)
        none = sparse.csr_array(shape, dtype=np.int64)
        empty = Stage(none, none, none, np.zeros((0, 4), np.int64), [np.zeros(0, int)] * comm.size)
        self._stages = [self._extend(empty, none, pattern(bubbles))]
        self._full = False

    def on_cell(self, cell: int) -> Region:
        """Where a cell's values lie, at every stage."""
        return Region(row(self._patches.cell_faces, cell), self._patches.sizes, self._starts)

    def on_patch(self, patch: int) -> Region:
        """Where the values inside a patch lie, at every stage."""
        return Region(row(self._patches.patch_faces, patch), self._patches.sizes, self._starts)

    def stage(self, steps: int) -> Stage:
        """The supports after so many steps."""
        while len(self._stages) <= steps and not self._full:
            last = self._stages[-1]
            # A step solves on each patch that has a residual, and so reaches all its cells.
            patches = pattern(self._patches.patch_faces @ last.faces)
            cells = pattern(self._patches.patch_cells.T @ patches + last.cells)
            self._stages.append(self._extend(last, patches, cells))
            self._full = self._stages[-1].faces.nnz == last.faces.nnz
        return self._stages[min(steps, len(self._stages) - 1)]

    def _extend(self, last: Stage, patches: sparse.csr_array, cells: sparse.csr_array) -> Stage:
        """The next stage: the last one's segments, and then those that are new on this rank."""
        faces = pattern(self._patches.cell_faces.T @ cells)
        face, bundle = pattern(faces - last.faces).nonzero()
        held = self._holders[self._comm.rank, face]
        face = face[held]
        bundle = bundle[held]
        sizes = BUNDLE * self._patches.sizes[face]
        ends = last.length + np.cumsum(sizes)
        self._starts[face, bundle] = ends - sizes
        segments = np.column_stack([ends - sizes, ends, bundle, self._counted[face]])
        # All ranks append in the order of (face, bundle), so two list what they share alike.
        shared = list(last.shared)
        for rank in np.flatnonzero(self._holders[:, face].any(axis=1)):
            if rank != self._comm.rank:
                entries = np.flatnonzero(np.repeat(self._holders[rank, face], sizes))
                shared[rank] = np.append(shared[rank], last.length + entries)
        return Stage(patches, cells, faces, np.vstack([last.segments, segments]), shared)

    def add_up(self, stage: Stage, vector: np.ndarray) -> None:
        """Give each holder of a face the sum of all ranks' parts. Collective."""
        parts = exchange(self._comm, [vector[entries] for entries in stage.shared])
        for entries, part in zip(stage.shared, parts, strict=True):
            vector[entries] += part

    def products(self, stage: Stage, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each function's dot product of two vectors. Collective."""
        result = np.zeros(self.width)
        _products(stage.segments, first, second, result)
        return total(self._comm, result)

    def all_products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The upper triangle of all functions' products, over the faces that this rank counts."""
        result = np.zeros((self.width, self.width))
        sizes = self._patches.sizes
        # Neighbouring faces go together, since one alone would make too thin a product.
        counted = np.flatnonzero(self._counted)
        groups = np.cumsum(sizes[counted]) // _GROUP
        for faces in np.split(counted, np.flatnonzero(np.diff(groups)) + 1):
            starts = self._starts[faces]
            bundles = np.flatnonzero(((starts >= 0) & (starts < len(first))).any(axis=0))
            if len(bundles):
                _add_products(first, second, faces, sizes, self._starts, bundles, result)
        return np.triu(result)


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
    segments: np.ndarray, first: np.ndarray, second: np.ndarray, result: np.ndarray
) -> None:
    for index in range(len(segments)):
        if segments[index, _COUNTED]:
            function = BUNDLE * segments[index, _BUNDLE]
            for i in range(segments[index, _START], segments[index, _END], BUNDLE):
                add_products(result, function, first, i, second, i)


@kernel
def _add_products(
    first: np.ndarray,
    second: np.ndarray,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add the products on some faces to the blocks of `result` from its diagonal on."""
    width = BUNDLE * len(bundles)
    blocks = np.empty((2, sizes[faces].sum(), width))
    gather(first, faces, sizes, starts, bundles, blocks[0])
    gather(second, faces, sizes, starts, bundles, blocks[1])
    products = np.empty((width, width))
    fronts.upper_products(blocks[0], blocks[1], products)
    for i in range(width):
        into = (BUNDLE * bundles[i // BUNDLE] + i % BUNDLE) * len(result)
        for j in range(i // BUNDLE, len(bundles)):
            add(result, into + BUNDLE * bundles[j], 1.0, products, i * width + BUNDLE * j)


@kernel
def turn(segments: np.ndarray, keep: np.ndarray, direction: np.ndarray, work: np.ndarray) -> None:
    """direction = keep * direction + work, with a factor for each function. Clears `work`."""
    for index in range(len(segments)):
        function = BUNDLE * segments[index, _BUNDLE]
        for i in range(segments[index, _START], segments[index, _END], BUNDLE):
            add_products(work, i, keep, function, direction, i)
            copy(direction, i, work, i)
            clear(work, i)


@kernel
def advance(
    segments: np.ndarray,
    lengths: np.ndarray,
    solution: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    work: np.ndarray,
) -> None:
    """solution += lengths * direction and residual -= lengths * work. Clears `work`."""
    negated = -lengths
    for index in range(len(segments)):
        function = BUNDLE * segments[index, _BUNDLE]
        for i in range(segments[index, _START], segments[index, _END], BUNDLE):
            add_products(solution, i, lengths, function, direction, i)
            add_products(residual, i, negated, function, work, i)
            clear(work, i)


@kernel
def gather(
    vector: np.ndarray,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    block: np.ndarray,
) -> None:
    """Copy some bundles' values on a `Region` to the first rows of `block`, (rows, functions).

    A segment that the vector does not have counts as 0. The kernels take a region's members one
    by one, since numba is slow to accept a tuple from Python.
    """
    width = block.shape[1]
    first_row = 0
    for face in faces:
        for index in range(len(bundles)):
            start = starts[face, bundles[index]]
            corner = first_row * width + BUNDLE * index
            for dof in range(sizes[face]):
                if 0 <= start < len(vector):
                    copy(block, corner + dof * width, vector, start + BUNDLE * dof)
                else:
                    clear(block, corner + dof * width)
        first_row += sizes[face]


@kernel
def scatter(
    vector: np.ndarray,
    faces: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    bundles: np.ndarray,
    block: np.ndarray,
    factor: float,
) -> None:
    """Add a multiple of `block` to the vector, which must have these segments."""
    width = block.shape[1]
    first_row = 0
    for face in faces:
        for index in range(len(bundles)):
            start = starts[face, bundles[index]]
            corner = first_row * width + BUNDLE * index
            for dof in range(sizes[face]):
                add(vector, start + BUNDLE * dof, factor, block, corner + dof * width)
        first_row += sizes[face]
