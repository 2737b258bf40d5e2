"""What named points add to the reference's adapted basis. docs/method.md derives it. All is local.

Each point gets the function of least energy that is 1 there, 0 at the others, and has no mean on
any cell of level L. Adding these sets the values at the points, and leaves all cell means alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

# Of a point's own response. Below it, the cell means and the other points decide its value, as
# for a point that is named twice or lies on a Dirichlet boundary.
_DEPENDENT = 1e-9


@dataclass(frozen=True)
class PointBasis:
    """For n Haar functions and p points, all in terms of the reference.

    Attributes:
        responses: The Haar coefficients of the solution for a well at each point, shape (n, p).
        sinks: Those of the sources that have the same, so that well less source has none.
        rates: Column j has the rates of such wells that give 1 at point j, and 0 at the others.
    """

    responses: np.ndarray
    sinks: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, responses: np.ndarray, sinks: np.ndarray, heads: np.ndarray) -> "PointBasis":
        """`heads` has each well's solution at each point."""
        own = np.diag(heads)
        scales = np.divide(1, np.sqrt(np.abs(own)), out=np.zeros(len(own)), where=own > 0)
        scaling = np.outer(scales, scales)
        left = (heads - responses.T @ sinks) * scaling
        inverse = linalg.pinvh((left + left.T) / 2, atol=_DEPENDENT, rtol=0) if len(own) else left
        return cls(responses.copy(), sinks, inverse * scaling)

    @classmethod
    def idle(cls, functions: int, points: int) -> "PointBasis":
        """One that changes nothing."""
        zeros = np.zeros((functions, points))
        return cls(zeros, zeros, np.zeros((points, points)))

    def split(self, coefficients: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take some sources apart into wells at the points and a rest.

        Args:
            coefficients: The Haar coefficients of their solutions, shape (n, sources).
            heads: Those solutions at the points.

        Returns:
            The coefficients of the rest, and the wells' rates.
        """
        rates = self.rates @ (heads - self.sinks.T @ coefficients)
        return coefficients - self.responses @ rates, rates

    def meeting(self, sources: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Haar sources and the wells that give these heads, and the cell means of `sources`."""
        rates = self.rates @ (heads - self.responses.T @ sources)
        return sources - self.sinks @ rates, rates
