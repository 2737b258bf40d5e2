"""A coarse model of any mesh: Galerkin's method in the reference's adapted basis.

The basis Psi has the reference's solutions for some loads. A sample is the reference times one
factor a_c on each *piece*, so its matrix is

    Psi^T A Psi = F + sum over c of a_c B_c,

with matrices that are computed once. Nothing here knows more of the equation than its element
matrices and its dofmap. Symmetric matrices are held in LAPACK's rectangular full packed format.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lodfenics.condensation import blas
from lodfenics.condensation.blas import N, at
from lodfenics.equation.problem import Problem
from lodfenics.samplers.sample import Sample
from lodfenics.samplers.tail import outputs_of, tail_of
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import total

# Shares of the diagonal that are added until Cholesky's method succeeds. The first lets functions
# depend on each other, as for a point that is named twice. The others are for extreme contrasts.
# A model may be as wrong as it likes, since the next term takes it away again.
_RIDGES = (1e-10, 1e-7, 1e-4, 1e-1)

# Entries of each B_c that lie together with the other pieces'. A product then reads its memory in
# order and only once, which is a third faster than with whole rows.
STRIP = 48


class Packing(NamedTuple):
    """Of a row that holds a symmetric matrix over the basis and then the lifts' responses."""

    functions: int
    lifts: int

    @property
    def triangle(self) -> int:
        """The entries of the basis's own block, which come first. The lifts' columns follow."""
        return self.functions * (self.functions + 1) // 2

    @property
    def length(self) -> int:
        """Of a row, which is filled up to whole strips."""
        return -(-self._end // STRIP) * STRIP

    @property
    def _end(self) -> int:
        return self.triangle + (self.functions + self.lifts) * self.lifts

    def row_of(self, matrix: np.ndarray) -> np.ndarray:
        """Pack a matrix."""
        size = self.functions
        packed, _ = lapack.dtrttf(matrix[:size, :size].T)
        return np.concatenate([packed, matrix[:, size:].ravel(), np.zeros(self.length - self._end)])

    def columns(self, row: np.ndarray) -> np.ndarray:
        """A view of the lifts' columns, shape (functions + lifts, lifts)."""
        return row[self.triangle : self._end].reshape(self.functions + self.lifts, self.lifts)


def projected(
    matrices: np.ndarray, dofs: np.ndarray, labels: np.ndarray, functions: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """For each label, the product of some functions in the matrix of its cells. Local.

    Args:
        matrices: Element matrices, shape (cells, k, k).
        dofs: Their dofs, shape (cells, k).
        labels: One for each cell.
        functions: Shape (dofs, n).
    """
    # Each label gets dofs of its own, so that one matrix holds those of all labels as blocks.
    keys = labels[:, None].astype(np.int64) * len(functions) + dofs
    distinct, places = np.unique(keys, return_inverse=True)
    owners, originals = np.divmod(distinct, len(functions))
    corners = dofs.shape[1]
    indices = np.repeat(places, corners, axis=1).ravel(), np.tile(places, corners).ravel()
    blocks = sparse.csr_array((matrices.ravel(), indices), (len(distinct),) * 2)
    present, starts = np.unique(owners, return_index=True)
    for label, start, end in zip(present, starts, [*starts[1:], len(owners)], strict=False):
        own = functions.take(originals[start:end], axis=0)
        first, last = blocks.indptr[[start, end]]
        entries = blocks.data[first:last], blocks.indices[first:last] - start
        block = sparse.csr_array(
            (*entries, blocks.indptr[start : end + 1] - first), (len(own),) * 2
        )
        yield int(label), own.T @ (block @ own)


@dataclass(frozen=True)
class Model:
    """The same on all ranks, and all is local.

    Attributes:
        scaling: For some ranges of pieces, the rows of their B_c: shape (strips, pieces, `STRIP`).
        fixed: The row of F.
        starts: The first piece of each run of them that is about as large as a basis function.
        relaxation: How far a run's factors go from their arithmetic to their geometric mean.
    """

    packing: Packing
    scaling: Sequence[np.ndarray]
    fixed: np.ndarray
    starts: np.ndarray
    relaxation: float

    def _relaxed(self, factors: np.ndarray) -> np.ndarray:
        """Water goes around a tight piece, but the basis cannot, and so sees too stiff a sample."""
        counts = np.diff(self.starts, append=factors.shape[1])
        sums = [np.add.reduceat(each, self.starts, axis=1) for each in (np.log(factors), factors)]
        ratios = np.exp(sums[0] / counts) / (sums[1] / counts)
        return factors * np.repeat(ratios**self.relaxation, counts, axis=1)

    def mean(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the samples with these factors, shape (samples, pieces).

        Returns:
            The mean inverse of the basis's matrix; the mean of what the basis adds to each lift's
            response, shape (functions, lifts); and the mean energies of those responses.
        """
        packing = self.packing
        size = packing.functions
        rows = np.tile(self.fixed, (len(factors), 1))
        ends = np.cumsum([block.shape[1] for block in self.scaling])
        for some, block in zip(np.hsplit(self._relaxed(factors), ends), self.scaling, strict=False):
            _add_products(np.ascontiguousarray(some), block, rows)
        diagonal = _diagonal(size)
        inverse = np.zeros(packing.triangle)
        additions = np.zeros((size, packing.lifts))
        energies = np.zeros((packing.lifts, packing.lifts))
        for row in rows:
            factor = _cholesky(size, row[: packing.triangle], diagonal)
            if packing.lifts:
                columns = packing.columns(row)
                solutions, _ = lapack.dpftrs(size, factor, columns[:size])
                additions -= solutions
                energies += columns[size:] - columns[:size].T @ solutions
            inverse += lapack.dpftri(size, factor, overwrite_a=True)[0]
        upper = np.triu(lapack.dtfttr(size, inverse)[0])
        whole = upper + np.triu(upper, 1).T
        return whole / len(rows), additions / len(rows), energies / len(rows)


@kernel
def _add_products(factors: np.ndarray, strips: np.ndarray, rows: np.ndarray) -> None:
    """rows += factors times the strips side by side."""
    samples, pieces = factors.shape
    length = rows.shape[1]
    left = at(factors)
    for index, strip in enumerate(strips):
        into = at(rows) + index * STRIP * rows.itemsize
        blas.gemm(
            N, N, STRIP, samples, pieces, 1.0, at(strip), STRIP, left, pieces, 1.0, into, length
        )


@cache
def _diagonal(size: int) -> np.ndarray:
    return np.flatnonzero(lapack.dtrttf(np.eye(size))[0])


def _cholesky(size: int, packed: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    packed[diagonal[packed[diagonal] == 0]] = 1.0  # A part inside a fixed head has the function 0.
    for ridge in _RIDGES:
        packed[diagonal] *= 1 + ridge
        factor, failure = lapack.dpftrf(size, packed)
        if not failure:
            return factor
    return np.full_like(packed, np.nan)


class ModelSampler:
    """Turns the pieces' factors into sample vectors. Only its construction is collective."""

    def __init__(
        self,
        problem: Problem,
        cross: Cross,
        means: Sequence[Means],
        model: Model,
        functions: np.ndarray,
    ) -> None:
        """`functions` has the basis and then the lifts' responses, shape (local dofs, n)."""
        self._problem = problem
        self._cross = cross
        self._model = model
        self._parts = [(each, each.of(functions)) for each in means]
        loads = problem.load_vectors.T @ functions
        self._loads = total(problem.mesh.comm, np.ascontiguousarray(loads))

    def mean(self, coefficients: Sequence[np.ndarray]) -> Sample:
        """As in `Sampler`, for the pieces' factors."""
        cross = self._cross
        size, lifts = self._model.packing
        inverse, additions, energies = self._model.mean(np.array(coefficients))
        # The load cases' responses as combinations of the functions
        responses = np.zeros((size + lifts, cross.cases))
        responses[:size] = np.hstack([additions, inverse @ self._loads[:, :size].T])
        responses[size:, :lifts] = np.eye(lifts)
        products = np.zeros((cross.cases, cross.cases))
        products[:lifts, :lifts] = -energies
        products[lifts:] = self._loads @ responses
        outputs = outputs_of(products, lifts)
        vectors = []
        for means, images in self._parts:
            basis = images[:, :size]
            vector = cross.product(basis, basis[: cross.sizes[cross.half]] @ inverse)
            cross.tail(vector)[:] = tail_of(self._problem, means, images @ responses, outputs)
            vectors.append(vector)
        return Sample(np.array(vectors))

    def close(self) -> None:
        """Nothing to release."""
