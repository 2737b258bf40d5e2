"""Cartesian grids of cells or nodes, and points in them."""

from functools import reduce

import numpy as np
from scipy import sparse


def cell_index(offsets: np.ndarray, width: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The number, first axis fastest, of the grid cell that holds each of the (d, n) points."""
    cells = np.floor(offsets / width[:, None]).astype(np.intp)
    return np.ravel_multi_index(tuple(cells), tuple(shape.astype(int)), mode="clip", order="F")


def interpolation(position: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """The multilinear interpolation from a C-ordered grid of nodes to points.

    Args:
        position: The points in units of the node spacing, shape (d, n).
        shape: Nodes per axis, at least two.

    Returns:
        A matrix whose rows all store 2^d weights, those of the cell's corners in C order.
    """
    dim, count = position.shape
    first = np.clip(np.floor(position), 0, np.array(shape)[:, None] - 2).astype(np.intp)
    weights = reduce(
        lambda left, right: (left[:, None] * right).reshape(2 * len(left), count),
        [np.stack([1 - part, part]) for part in position - first],
    )
    corners = np.ravel_multi_index(tuple(np.indices((2,) * dim).reshape(dim, -1)), shape)
    columns = np.ravel_multi_index(tuple(first), shape)[:, None] + corners
    return sparse.csr_array(
        (weights.T.ravel(), columns.ravel(), np.arange(count + 1) * 2**dim),
        shape=(count, int(np.prod(shape))),
    )
