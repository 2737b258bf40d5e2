"""Cells in which the coefficient has a high contrast in every sample, and the means for them.

Where a cell holds sand and clay, the clay decides its plain mean, and a correction that is fitted
to this mean is far off in the sand. Means that are weighted by the coefficient follow the sand.
"""

from typing import NamedTuple

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.equation.coefficient import sizes
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.sampling.draws import Draws
from lodfenics.space.cross import Cross
from lodfenics.support.parallel import largest

# Beside a lens of this contrast, plain means put `solve` 4% off and weighted ones 0.5%. It is no
# round number, since rounding must not decide for a user's round contrast.
_HIGH = 47.0

# The density is the coefficient to a power. Up to a contrast of about 1000 the power is below 1,
# which keeps some sight of sources in the clay. Beyond, that sight is lost anyway, and a higher
# power serves those in the sand: beside a lens of 1e5, 1.2 gives a quarter of the error of 1.
_POWERS = {_HIGH: 0.6, 1e3: 1.0, 1e5: 1.2}

# Of the greatest density. Its square must not underflow.
_FLOOR = 1e-120

# In the geometric mean of so many samples, a log-normal field's own contrast is below `_HIGH`
# up to about sigma = 2.
_SURVEYED = 16


def contrast(mesh: FineMesh, level: int, logs: np.ndarray) -> float:
    """The highest inside any cell of a level, from a coefficient's logarithm. Collective."""
    return float(np.exp(mesh.range_over(level, sizes(logs)).max()))


class Weighting(NamedTuple):
    """The density of weighted means is (coefficient / exp(highest))^power, and so at most 1."""

    power: float
    highest: float

    @classmethod
    def of(cls, mesh: FineMesh, cross: Cross, logs: np.ndarray) -> "Weighting":
        """For a coefficient's logarithm. Collective."""
        found = np.log(contrast(mesh, cross.half, logs))
        power = np.interp(found, np.log(list(_POWERS)), list(_POWERS.values()))
        highest = largest(mesh.comm, float(sizes(logs).max(initial=-np.inf)))
        return cls(float(power), highest)

    @classmethod
    def if_needed(cls, mesh: FineMesh, cross: Cross, logs: np.ndarray) -> "Weighting | None":
        """The same, or None if plain means will do."""
        if contrast(mesh, cross.half, logs) < _HIGH:
            return None
        return cls.of(mesh, cross, logs)

    def density(self, logs: np.ndarray) -> np.ndarray:
        """On any mesh, from the coefficient's logarithm there."""
        return np.maximum(np.exp(self.power * (sizes(logs) - self.highest)), _FLOOR)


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
                total = total + sizes(logarithms.logarithm(self._draws.values(index)))
            self._means[number] = np.asarray(total) / number
        return self._means[number]

    def size_for(self, cross: Cross) -> int:
        """How many samples the density rests on, or 0 if plain means will do.

        A contrast that persists shows in any few samples, so most fields need only one look. Data
        are cheap to look at, and may begin with a plain base case.
        """
        if self._most == 0:
            return 0
        looks = [self._most >> shift for shift in reversed(range(self._most.bit_length()))]
        if self._draws.are_data(range(self._most)):
            looks = [self._most]
        for number in looks:
            if contrast(self._draws.mesh, cross.half, self._logs(number)) < _HIGH:
                return 0
        return self._most

    def density(self, cross: Cross, size: int) -> np.ndarray | None:
        """A power of the geometric mean of so many samples, at most 1. None for no samples."""
        if size == 0:
            return None
        logs = self._logs(size)
        return Weighting.of(self._draws.mesh, cross, logs).density(logs)
