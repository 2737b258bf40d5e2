"""The L2-orthonormal Haar basis of nested partitions."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass(frozen=True)
class Level:
    """What one level adds to the one before. The same on all ranks.

    Attributes:
        measures: Of the level's cells.
        merge: Sums over the children of each parent, shape (parents, cells).
        details: Values of the level's Haar functions on its cells, shape (functions, cells).
    """

    measures: np.ndarray
    merge: sparse.csr_array
    details: sparse.csr_array

    def for_components(self, count: int) -> "Level":
        """With so many copies of each cell and of each function, which follow each other."""
        if count == 1:
            return self
        copies = sparse.eye_array(count)
        merge, details = (sparse.kron(each, copies, "csr") for each in (self.merge, self.details))
        return Level(np.repeat(self.measures, count), merge, details)


def first_level(measures: np.ndarray) -> Level:
    """Level 0: the normalised indicator functions."""
    details = sparse.diags_array(measures**-0.5, format="csr")
    return Level(measures, sparse.csr_array((0, len(measures))), details)


def next_level(measures: np.ndarray, parents: np.ndarray) -> Level:
    """A level whose cells are sorted by parent. A parent of n children gets n - 1 functions.

    They are the Walsh patterns, orthonormalised with the children's measures. On equal children
    of an interval, square or cube, these are the classical Haar functions.
    """
    count = len(measures)
    children = np.bincount(parents)
    first = np.cumsum(children) - children
    merge = sparse.csr_array((np.ones(count), np.arange(count), np.append(first, count)))
    details = sparse.csr_array((count - len(children), count))
    for size in np.unique(children[children > 1]):  # All parents of one size at once.
        families = np.flatnonzero(children == size)
        cells = first[families, None] + np.arange(size)
        # With these weights, the L2 product of piecewise constants is the Euclidean one.
        roots = np.sqrt(measures[cells])[:, :, None]
        power_of_two = 2 ** int(size - 1).bit_length()
        patterns = linalg.hadamard(power_of_two)[:size, :size]
        basis, triangle = np.linalg.qr(roots * patterns)
        # QR leaves the signs to LAPACK. These are the ones of Gram-Schmidt.
        signs = np.sign(np.diagonal(triangle, axis1=1, axis2=2))
        values = basis * signs[:, None, :] / roots
        # Each earlier parent has one function fewer than children.
        functions = (first[families] - families)[:, None, None] + np.arange(size - 1)
        rows, columns = np.broadcast_arrays(functions, cells[:, :, None])
        # The first pattern is the constant, which the coarser levels span.
        entries = values[:, :, 1:].ravel(), (rows.ravel(), columns.ravel())
        details = details + sparse.csr_array(entries, shape=details.shape)
    return Level(measures, merge, details)


def uneven_level(measures: np.ndarray, parents: np.ndarray) -> Level:
    """Another basis of the same space, which keeps its digits for measures of any ratio.

    Each child but its parent's first has a function, which sets it against those before it.
    """
    count = len(measures)
    first = np.searchsorted(parents, parents)
    rank = np.arange(count) - first
    before = np.zeros(count)  # Not by cumsum, whose differences would cancel.
    for sibling in range(1, rank.max() + 1):
        later = np.flatnonzero(rank == sibling)
        before[later] = before[later - 1] + measures[later - 1]
    cells = np.flatnonzero(rank)
    whole = before[cells] + measures[cells]
    on_own = -np.sqrt(before[cells] / whole) / np.sqrt(measures[cells])
    on_earlier = np.sqrt(measures[cells] / whole) / np.sqrt(before[cells])
    starts = np.append(0, np.cumsum(rank[cells] + 1))
    function = np.repeat(np.arange(len(cells)), rank[cells] + 1)
    cell = first[cells][function] + np.arange(starts[-1]) - starts[function]
    values = np.where(cell == cells[function], on_own[function], on_earlier[function])
    details = sparse.csr_array((values, cell, starts), (len(cells), count))
    merge = sparse.csr_array((np.ones(count), (parents, np.arange(count))))
    return Level(measures, merge, details)


def analyse(levels: list[Level], integrals: np.ndarray) -> np.ndarray:
    """Haar coefficients, ordered by level, from integrals over the last level's cells. O(N).

    `integrals` has shape (cells,) or (cells, functions).
    """
    coefficients = np.empty_like(integrals)
    for level in reversed(levels):
        coefficients[level.merge.shape[0] : len(level.measures)] = level.details @ integrals
        integrals = level.merge @ integrals
    return coefficients


def synthesise(levels: list[Level], coefficients: np.ndarray) -> np.ndarray:
    """Values on the last level's cells from Haar coefficients: the transpose of `analyse`."""
    values = coefficients[:0]
    for level in levels:
        details = coefficients[level.merge.shape[0] : len(level.measures)]
        values = level.merge.T @ values + level.details.T @ details
    return values


def matrix(levels: list[Level]) -> sparse.csr_array:
    """The value of each Haar function on each of the last level's cells."""
    values = sparse.csr_array((0, 0))
    for level in levels:
        values = sparse.vstack([values @ level.merge, level.details], format="csr")
    return values
