"""The paper's matrix of a run in adapted means: that of its G, in the hierarchy's Haar basis."""

from contextlib import closing

import numpy as np

from lodfenics.hierarchy import haar
from lodfenics.hierarchy.means import Means
from lodfenics.methods.engines import Workshop, compute
from lodfenics.methods.nodal import solutions_for
from lodfenics.stored.correction import Correction
from lodfenics.stored.cross import Cross


class Rebasing:
    """With C = P A0^-1 Q^T for the adapted means Q, P G P^T is R0 + C K C^T.

    That leaves out the named points' functions, which have next to no mean on any cell. Only the
    construction is collective.
    """

    def __init__(
        self, workshop: Workshop, adapted: Cross, correction: Correction, plain: Cross
    ) -> None:
        grid = workshop.equation.grid
        self._adapted = adapted
        self._plain = plain
        means = Means(grid, plain.level)
        with closing(workshop.exact_engine(plain, means)) as engine:
            self._reference, _ = compute(engine, correction.reference, "The reference")
        del engine  # Its factors would lie beside those to come.
        own = correction.means(grid, adapted.level)
        indicators = own.indicators(own.cells(adapted.level), adapted.sizes[-1])
        with closing(workshop.solver(adapted)) as solver:
            solver.set(correction.reference)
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
        result = np.empty(plain.length)
        right = adapted.multiply(correction, images[: plain.sizes[plain.half]].T)
        for level, slab in enumerate(plain.slabs(result)):
            start = plain.start(level)
            slab[:] = images[start : plain.row_length(level)] @ right[:, start : plain.sizes[level]]
        plain.responses(result)[:] = adapted.responses(correction) @ images.T
        plain.readings(result)[:] = adapted.readings(correction)
        plain.response(result)[:] = images @ adapted.response(correction)
        return result
