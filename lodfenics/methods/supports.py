"""Sparse storage for one level's basis functions, whose supports grow by a layer per CG step.

A *segment* is one function on one face. A vector is a flat array of the segments in the order in
which the supports reach them, so that a step only appends. A rank holds the faces of its own cells
and patches.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodfenics.methods.patches import Patches, pattern
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import Comm, exchange, total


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
        return int(self.segments[-1, 1]) if len(self.segments) else 0


class Supports:
    """The stages, found as they are needed. They do not depend on the coefficient.

    Attributes:
        starts: Where each segment starts, shape (functions, faces).
    """

    def __init__(self, comm: Comm, patches: Patches, bubbles: sparse.csr_array) -> None:
        """`bubbles`, shape (cells, functions), is not zero where a function starts."""
        self._comm, self._patches = comm, patches
        owners = np.append(patches.cell_owners, patches.patch_owners)
        blocks = np.arange(len(owners))
        ranks = sparse.csr_array((np.ones(len(owners)), (owners, blocks)), (comm.size, len(owners)))
        holders = ranks @ sparse.vstack([patches.cell_faces, patches.patch_faces])
        self._holders = holders.toarray() > 0
        self._counted = self._holders.argmax(axis=0) == comm.rank
        functions = bubbles.shape[1]
        self.starts = np.zeros((functions, len(patches.sizes)), np.int64)
        none = sparse.csr_array((len(patches.sizes), functions), dtype=np.int64)
        empty = Stage(none, none, none, np.zeros((0, 4), np.int64), [np.zeros(0, int)] * comm.size)
        self._stages = [self._extend(empty, none, pattern(bubbles))]
        self._full = False

    def stage(self, steps: int) -> Stage:
        """The supports after so many steps."""
        while len(self._stages) <= steps and not self._full:
            last, layout = self._stages[-1], self._patches
            patches = pattern(layout.patch_faces @ last.faces)
            cells = pattern(layout.patch_cells.T @ patches + last.cells)
            self._stages.append(self._extend(last, patches, cells))
            self._full = self._stages[-1].faces.nnz == last.faces.nnz
        return self._stages[min(steps, len(self._stages) - 1)]

    def _extend(self, last: Stage, patches: sparse.csr_array, cells: sparse.csr_array) -> Stage:
        faces = pattern(self._patches.cell_faces.T @ cells)
        face, function = pattern(faces - last.faces).nonzero()
        held = self._holders[self._comm.rank, face]
        face, function = face[held], function[held]
        sizes = self._patches.sizes[face]
        ends = last.length + np.cumsum(sizes)
        self.starts[function, face] = ends - sizes
        segments = np.column_stack([ends - sizes, ends, function, self._counted[face]])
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
        result = np.zeros(len(self.starts))
        _products(stage.segments, first, second, result)
        return total(self._comm, result)


@kernel
def _products(
    segments: np.ndarray, first: np.ndarray, second: np.ndarray, result: np.ndarray
) -> None:
    for index in range(len(segments)):
        if segments[index, 3]:
            product = 0.0
            for i in range(np.uintp(segments[index, 0]), np.uintp(segments[index, 1])):
                product += first[i] * second[i]
            result[segments[index, 2]] += product


@kernel
def combine(
    segments: np.ndarray, keep: np.ndarray, target: np.ndarray, add: np.ndarray, source: np.ndarray
) -> None:
    """target = keep * target + add * source, with one pair of factors per function."""
    for index in range(len(segments)):
        old, new = keep[segments[index, 2]], add[segments[index, 2]]
        for i in range(np.uintp(segments[index, 0]), np.uintp(segments[index, 1])):
            target[i] = old * target[i] + new * source[i]


@kernel
def gather(
    vector: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    faces: np.ndarray,
    functions: np.ndarray,
    block: np.ndarray,
) -> None:
    """Copy some functions on some faces to the start of the rows of `block`."""
    for row in range(len(functions)):
        position = np.uintp(0)
        for face in faces:
            start, size = np.uintp(starts[functions[row], face]), np.uintp(sizes[face])
            for i in range(size):
                block[row, position + i] = vector[start + i]
            position += size


@kernel
def scatter(
    vector: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    faces: np.ndarray,
    functions: np.ndarray,
    block: np.ndarray,
) -> None:
    """Add `block` to the vector: the transpose of `gather`."""
    for row in range(len(functions)):
        position = np.uintp(0)
        for face in faces:
            start, size = np.uintp(starts[functions[row], face]), np.uintp(sizes[face])
            for i in range(size):
                vector[start + i] += block[row, position + i]
            position += size
