"""Cells in which the coefficient has a high contrast in every sample, and the means for them.

Where a cell holds sand and clay, the clay decides its plain mean, and a correction that is fitted
to this mean is far off in the sand. Means that are weighted by the coefficient follow the sand.
"""

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.hierarchy.grid import Grid
from lodfenics.sampling.draws import Draws
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import largest

# Beside a lens of this contrast, plain means put `solve` 4% off and weighted ones 0.5%. It is no
# round number, since rounding must not decide for a user's round contrast.
_HIGH = 47.0

# The weights leave this much of the contrast unanswered. It costs sources in the sand little, and
# keeps some sight of those in the clay.
_LEFT = 4.0

# In the geometric mean of so many samples, a log-normal field's own contrast is below `_HIGH`
# up to about sigma = 2.
_SURVEYED = 16


def contrast(grid: Grid, level: int, logs: np.ndarray) -> float:
    """The highest inside any cell of a level, from a coefficient's logarithm. Collective."""
    return float(np.exp(grid.range_over(level, logarithms.log_size(logs)).max()))


class Survey:
    """The geometric means of the first few samples. All is collective on the mesh's ranks."""

    def __init__(self, draws: Draws, count: int, *, wanted: bool) -> None:
        """Of an ensemble, only the first `count` samples are looked at."""
        self._draws = draws
        # A random field has them all, so that a longer run has the same weights.
        available = _SURVEYED if draws.field.count is None else count
        self._most = min(_SURVEYED, available) if wanted else 0
        self._means: dict[int, np.ndarray] = {}

    def _logs(self, number: int) -> np.ndarray:
        if number not in self._means:
            before = number // 2
            total = before * self._logs(before) if before else 0.0
            for index in range(before, number):
                total = total + logarithms.log_size(logarithms.logarithm(self._draws.values(index)))
            self._means[number] = np.asarray(total) / number
        return self._means[number]

    def size_for(self, cross: Cross) -> int:
        """How many samples the density rests on, or 0 if plain means will do.

        A contrast that persists shows in any few samples, so most fields need only one look.
        """
        for shift in range(self._most.bit_length() - 1, -1, -1):
            if contrast(self._draws.grid, cross.half, self._logs(self._most >> shift)) < _HIGH:
                return 0
        return self._most

    def density(self, cross: Cross, size: int) -> np.ndarray | None:
        """A power of the geometric mean of so many samples, at most 1. None for no samples."""
        if size == 0:
            return None
        grid = self._draws.grid
        logs = self._logs(size)
        power = 1 - np.log(_LEFT) / np.log(max(contrast(grid, cross.half, logs), _HIGH))
        return np.exp(power * (logs - largest(grid.comm, float(logs.max(initial=-np.inf)))))
