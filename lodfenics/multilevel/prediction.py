"""The blocks beyond a narrow cross, as a reference predicts them from those within it.

Zeros in their place would give a smooth sampling error the jumps of piecewise constants, which the
few samples of the fine blocks would then have to remove. With Cholesky's R0 = L L^T, the matrix
L^-1 D L^-T is D in the reference's adapted basis. There, its blocks beyond the cross are small, and
may be set to 0. The map is linear and fixed, so a telescoping sum stays free of bias.
"""

import numpy as np
from scipy import linalg

from lodfenics.space.cross import Cross

# Of the greatest diagonal entry. R0 is singular where Dirichlet facets cover a cell's vertices.
_SLACK = 1e-13


class Prediction:
    """For narrow crosses up to a level, and wide ones up to level L. Local."""

    def __init__(self, columns: np.ndarray) -> None:
        """`columns` are those of R0 up to that level, with all rows up to level L."""
        count = columns.shape[1]
        corner = columns[:count] + _SLACK * columns.diagonal().max() * np.eye(count)
        factor = linalg.cholesky(corner, lower=True)
        self._root = linalg.solve_triangular(factor, np.eye(count), lower=True)
        self._basis = np.vstack([factor, columns[count:] @ self._root.T])

    def widened(self, vector: np.ndarray, narrow: Cross, wide: Cross) -> np.ndarray:
        """A vector of the `wide` cross that agrees with the given one on the `narrow`."""
        count = narrow.sizes[-1]
        half = narrow.sizes[narrow.half]
        root = self._root[:count, :count]
        basis = self._basis[: wide.sizes[-1], :count]
        adapted = root @ narrow.multiply(vector, root[:half, :half].T)
        for level in range(narrow.half + 1):
            adapted[narrow.row_length(level) :, narrow.start(level) : narrow.sizes[level]] = 0.0
        adapted[:half] /= 2  # The product below and its transpose both have these blocks.
        image = basis @ adapted
        left = np.hstack([image, basis[:, :half]])
        right = np.hstack([basis[:, :half], image])
        result = wide.product(left, right)
        wide.responses(result)[:] = narrow.responses(vector) @ root.T @ basis.T
        wide.outputs(result)[:] = narrow.outputs(vector)
        wide.response(result)[:] = basis @ (root @ narrow.response(vector))
        return result
