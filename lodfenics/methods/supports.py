"""Sparse storage for one level's basis functions, whose supports grow by a layer per CG step.

A *segment* is one function on one face. A vector is a flat array of the segments in the order in
which the supports reach them, so that a step only appends. A rank holds the faces of its own cells
and patches.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lodfenics.methods.patches import Patches, pattern, row
from lodfenics.support.kernels import inlined, kernel
from lodfenics.support.parallel import Comm, exchange, total

# The columns of `Stage.segments`. A face that several ranks hold is counted by the first of them.
_START, _END, _FUNCTION, _COUNTED = range(4)


class Region(NamedTuple):
    """A cell or a patch, and where the values on its faces lie in a vector.

    Attributes:
        faces: Its faces, in the order of its dofs.
        sizes: Number of dofs of each of the level's faces.
        starts: Where each segment starts, shape (functions, the level's faces).
    """

    faces: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray


@dataclass(frozen=True)
class Stage:
    """The supports after some number of steps.

    Attributes:
        patches: The functions that the last step solves for on each patch, (patches, functions).
        cells: The functions that live on each cell, shape (cells, functions).
        faces: Those whose residual lives on each face, shape (faces, functions).
        segments: Rows (start, end, function, whether this rank counts it in sums).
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
    """The stages, found as they are needed. They do not depend on the coefficient."""

    def __init__(self, comm: Comm, patches: Patches, bubbles: sparse.csr_array) -> None:
        """`bubbles`, shape (cells, functions), is not zero where a function starts."""
        self._comm = comm
        self._patches = patches
        self._holders = _holders(patches, comm.size)
        self._counted = self._holders.argmax(axis=0) == comm.rank
        shape = len(patches.sizes), bubbles.shape[1]  # Faces and functions.
        # Filled in place, so that a `Region` stays valid as the supports grow.
        self._starts = np.zeros(shape[::-1], np.int64)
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
        face, function = pattern(faces - last.faces).nonzero()
        held = self._holders[self._comm.rank, face]
        face = face[held]
        function = function[held]
        sizes = self._patches.sizes[face]
        ends = last.length + np.cumsum(sizes)
        self._starts[function, face] = ends - sizes
        segments = np.column_stack([ends - sizes, ends, function, self._counted[face]])
        # All ranks append in the order of (face, function), so two list what they share alike.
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
        result = np.zeros(len(self._starts))
        _products(stage.segments, first, second, result)
        return total(self._comm, result)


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
            product = 0.0
            for i in range(np.uintp(segments[index, _START]), np.uintp(segments[index, _END])):
                product += first[i] * second[i]
            result[segments[index, _FUNCTION]] += product


@kernel
def combine(
    segments: np.ndarray, keep: np.ndarray, target: np.ndarray, add: np.ndarray, source: np.ndarray
) -> None:
    """target = keep * target + add * source, with one pair of factors per function."""
    for index in range(len(segments)):
        old = keep[segments[index, _FUNCTION]]
        new = add[segments[index, _FUNCTION]]
        for i in range(np.uintp(segments[index, _START]), np.uintp(segments[index, _END])):
            target[i] = old * target[i] + new * source[i]


@kernel
def gather(vector: np.ndarray, region: Region, functions: np.ndarray, block: np.ndarray) -> None:
    """Copy some functions' values on a region to the start of the rows of `block`."""
    _transfer(vector, region, functions, block, to_block=True)


@kernel
def scatter(vector: np.ndarray, region: Region, functions: np.ndarray, block: np.ndarray) -> None:
    """Add `block` to the vector: the transpose of `gather`."""
    _transfer(vector, region, functions, block, to_block=False)


@inlined
def _transfer(
    vector: np.ndarray, region: Region, functions: np.ndarray, block: np.ndarray, to_block: bool
) -> None:
    """Once this is inlined, `to_block` is a constant, and the compiler drops the other branch."""
    faces, sizes, starts = region
    for index in range(len(functions)):
        position = np.uintp(0)
        for face in faces:
            start = np.uintp(starts[functions[index], face])
            size = np.uintp(sizes[face])
            for i in range(size):
                if to_block:
                    block[index, position + i] = vector[start + i]
                else:
                    vector[start + i] += block[index, position + i]
            position += size
