"""Simple kriging on the grid of a circulant embedding.

The covariances are the grid's own, between its interpolated values. So a sample, less the kriged
misfit at the points, has exactly the conditional law. Spreading the weights takes one FFT and its
inverse, however many points there are.
"""

from itertools import product

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from lodfenics.fields.circulant import Periodic

_JITTER = 1e-8  # A variance that keeps the matrix definite, and moves a value by 1e-4 sigma.


class Kriging:
    """The system for observed values of a field with mean 0 and variance 1, in its grid's box.

    Attributes:
        points: Of the observations, shape (3, m).
        errors: Their standard deviations, with what the grid cannot resolve.
        mean: The conditional mean at the nodes.
        fitted: The same at the points.
    """

    def __init__(
        self, periodic: Periodic, points: np.ndarray, values: np.ndarray, errors: np.ndarray
    ) -> None:
        self.points = points
        to_points = periodic.at(points)
        self.errors = np.sqrt(errors**2 + _unresolved(periodic, points) + _JITTER)
        matrix = _covariances(periodic, to_points) + np.diag(self.errors**2)
        self._factor = linalg.cho_factor(matrix, overwrite_a=True)
        self.mean = periodic.covariance(to_points.T @ self.weights(values))
        self.fitted = to_points @ self.mean

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The factors of the points' covariance functions whose sum takes these values."""
        return linalg.cho_solve(self._factor, values, check_finite=False)


def _unresolved(periodic: Periodic, points: np.ndarray) -> np.ndarray:
    """The variance below the grid's step, for points within a step of another, and else 0.

    The field is multilinear there. To meet two such values exactly, it would swing far out.
    """
    places = periodic.sites.offsets(points).T / periodic.width
    gaps = KDTree(places).query(places, k=[2], p=np.inf)[0][:, 0]
    variance = 1 - periodic.correlation(np.linalg.norm(periodic.step) / 2)
    return np.where(gaps < 1 - 1e-6, variance, 0.0)


def _covariances(periodic: Periodic, to_points: sparse.csr_array) -> np.ndarray:
    """Between all pairs of points. Two corners' covariance depends on their cells' lag alone."""
    dim = len(periodic.shape)
    weights = to_points.data.reshape(-1, 2**dim)
    firsts = np.unravel_index(to_points.indices[:: 2**dim], periodic.shape)
    # Mirrored, the table has the lag 0 at its middle, and a lag's flat index is linear in it.
    table = np.pad(periodic.by_lag(), [(count - 1, 0) for count in periodic.shape], mode="reflect")
    places = np.ravel_multi_index(firsts, table.shape)
    lags = np.subtract.outer(places, places)
    corners = np.array(list(product((0, 1), repeat=dim)))
    result = np.zeros((len(weights), len(weights)))
    for shift in product((-1, 0, 1), repeat=dim):
        ours, theirs = np.nonzero((corners[:, None] - corners == shift).all(axis=2))
        middle = np.ravel_multi_index(np.add(periodic.shape, shift) - 1, table.shape)
        result += table.take(lags + middle) * (weights[:, ours] @ weights[:, theirs].T)
    return result
