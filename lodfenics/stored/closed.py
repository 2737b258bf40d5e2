"""From the sample vectors of a closed domain, which has a pin, to those for u of mean 0."""

import numpy as np

from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.stored.cross import Cross


class Unpinning:
    """Leaves the vectors of any other domain alone. Only its construction is collective.

    With Q the projection that removes the mean, the matrix R becomes Q R Q. The constant lies on
    level 0, so only the first slab changes.
    """

    def __init__(self, equation: Equation, means: Means | None = None) -> None:
        """For vectors in some means, by default the plain ones."""
        self._one = None
        if equation.closed:
            means = means or Means(equation.grid, 0)
            self._one = np.sqrt(means.haar[0].measures)
            self._inflow = equation.given_inflows(equation.data).sum()

    def __call__(self, cross: Cross, vectors: np.ndarray) -> np.ndarray:
        """For one vector, or for each row."""
        if self._one is None:
            return vectors
        result = vectors.copy()
        count = len(self._one)
        length = np.linalg.norm(self._one)
        constant = self._one / length
        for vector in np.atleast_2d(result):
            slab = cross.slabs(vector)[0]
            response = cross.response(vector)
            image = slab @ constant
            # The matrix will take a source less its mean, so the fluxes get an even sink here.
            response[: len(image)] -= self._inflow / length * image
            response[:count] -= constant * (constant @ response[:count])
            slab -= np.outer(image, constant)
            slab[:count] -= np.outer(constant, constant @ slab[:count])
        return result
