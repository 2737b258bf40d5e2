"""The paper's matrix of a run in adapted means: that of its G, in the hierarchy's Haar basis."""

from contextlib import closing

import numpy as np

from lodfenics.correction.solver import Correction
from lodfenics.hierarchy import haar
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.nodal import solutions_for
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means


class Rebasing:
    """With C = P A0^-1 Q^T for the adapted means Q, P G P^T is R0 + C K C^T.

    That leaves out the named points' functions, which have next to no mean on any cell. Only the
    construction is collective.
    """

    def __init__(
        self, factory: SamplerFactory, adapted: Cross, correction: Correction, plain: Cross
    ) -> None:
        space = factory.problem.space
        self._adapted = adapted
        self._plain = plain
        means = Means(space, plain.level)
        self._reference = factory.exact_vector(plain, means, correction.reference)
        own = correction.means(space, adapted.level)
        indicators = own.indicators(adapted.level)
        with closing(factory.factorization(adapted)) as solver:
            solver.factor(correction.reference)
            by_cell = np.hstack([*map(means.of, solutions_for(solver, indicators))])
        self._images = (haar.matrix(own.haar) @ by_cell.T).T

    def whole(self, correction: np.ndarray) -> np.ndarray:
        """The sample vector of the G with this K."""
        return self._reference + self.change(correction)

    def change(self, correction: np.ndarray) -> np.ndarray:
        """What a K adds to it."""
        adapted = self._adapted
        plain = self._plain
        images = self._images
        right = adapted.multiply(correction, images[: plain.sizes[plain.half]].T)
        result = plain.product(images, right.T)
        plain.responses(result)[:] = adapted.responses(correction) @ images.T
        plain.outputs(result)[:] = adapted.outputs(correction)
        plain.response(result)[:] = images @ adapted.response(correction)
        return result
