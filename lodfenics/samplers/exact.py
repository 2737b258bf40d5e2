"""`method="exact"`: the entries (phi_i, A_h^-1 phi_j), the limit of the localized method."""

import numpy as np

from lodfenics.samplers.condensed import Condensed


class Exact:
    """Computes samples. Construction and all methods are collective."""

    def __init__(self, condensed: Condensed) -> None:
        self._condensed = condensed
        condensed.allocate()
        self._sources = [condensed.sources(level) for level in range(condensed.cross.half + 1)]

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """A realisation's vector (see `Cross`), and its distance from the exact one: none."""
        condensed = self._condensed
        cross = self._condensed.cross
        condensed.factor(coefficient)
        vector = np.empty(cross.length)
        solutions, cross.tail(vector)[:] = condensed.solve(self._sources)
        for level, slab in enumerate(cross.slabs(vector)):
            slab[:] = solutions[level][cross.start(level) :]
        return vector, 0.0

    def close(self) -> None:
        """Release the solvers."""
        self._condensed.top.close()
