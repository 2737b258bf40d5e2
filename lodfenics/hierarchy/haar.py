"""The L2-orthonormal Haar basis of nested partitions."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse


@dataclass(frozen=True)
class Step:
    """What one level adds to the one before. The same on all ranks.

    Attributes:
        measures: Of the level's cells.
        merge: Sums over the children of each parent, shape (parents, cells).
        details: Values of the level's Haar functions on its cells, shape (functions, cells).
    """

    measures: np.ndarray
    merge: sparse.csr_array
    details: sparse.csr_array


def first_step(measures: np.ndarray) -> Step:
    """Level 0: the normalised indicator functions."""
    details = sparse.diags_array(measures**-0.5, format="csr")
    return Step(measures, sparse.csr_array((0, len(measures))), details)


def next_step(measures: np.ndarray, parents: np.ndarray) -> Step:
    """A level whose cells are sorted by parent. A parent of n children gets n - 1 functions.

    They are the Walsh patterns, orthonormalised with the children's measures. On equal children
    of an interval, square or cube, these are the classical Haar functions.
    """
    count, children = len(measures), np.bincount(parents)
    first = np.cumsum(children) - children
    merge = sparse.csr_array((np.ones(count), np.arange(count), np.append(first, count)))
    details = sparse.csr_array((count - len(children), count))
    for size in np.unique(children[children > 1]):
        families = np.flatnonzero(children == size)
        cells = first[families, None] + np.arange(size)
        roots = np.sqrt(measures[cells])[:, :, None]
        patterns = linalg.hadamard(2 ** int(size - 1).bit_length())[:size, :size]
        basis, triangle = np.linalg.qr(roots * patterns)
        values = basis * np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None, :] / roots
        functions = (first[families] - families)[:, None, None] + np.arange(size - 1)
        rows, columns = np.broadcast_arrays(functions, cells[:, :, None])
        entries = values[:, :, 1:].ravel(), (rows.ravel(), columns.ravel())
        details = details + sparse.csr_array(entries, shape=details.shape)
    return Step(measures, merge, details)


def analyse(steps: list[Step], integrals: np.ndarray) -> np.ndarray:
    """Haar coefficients, ordered by level, from integrals over the last step's cells. O(N).

    `integrals` has shape (cells,) or (cells, functions).
    """
    coefficients = np.empty_like(integrals)
    for step in reversed(steps):
        coefficients[step.merge.shape[0] : len(step.measures)] = step.details @ integrals
        integrals = step.merge @ integrals
    return coefficients


def synthesise(steps: list[Step], coefficients: np.ndarray) -> np.ndarray:
    """Values on the last step's cells from Haar coefficients: the transpose of `analyse`."""
    values = coefficients[:0]
    for step in steps:
        details = coefficients[step.merge.shape[0] : len(step.measures)]
        values = step.merge.T @ values + step.details.T @ details
    return values


def matrix(steps: list[Step]) -> sparse.csr_array:
    """The value of each Haar function on each of the last step's cells."""
    values = sparse.csr_array((0, 0))
    for step in steps:
        values = sparse.vstack([values @ step.merge, step.details], format="csr")
    return values
