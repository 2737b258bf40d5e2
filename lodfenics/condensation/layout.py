"""The names of the extra rows, which follow a node's boundary dofs in its update."""

from typing import NamedTuple

import numpy as np

from lodfenics.support.kernels import compiled


class Layout(NamedTuple):
    """First the lifts, then the fluxes, and last the source. Positions count from the first lift.

    Each extra is an unknown whose value the caller sets. A lift's row belongs to the stiffness
    matrix, so its value multiplies its Dirichlet data. The others are *loads*, which stand on the
    left side, so that their values are minus the amounts of flux or source.

    Attributes:
        lifts: Number of columns of Dirichlet values.
        fluxes: Number of columns of inflows.
    """

    lifts: int
    fluxes: int

    @property
    def size(self) -> int:
        """Number of all extra rows."""
        return self.lifts + self.loads

    @property
    def loads(self) -> int:
        """Number of the last rows that do not scale with the coefficient."""
        return self.fluxes + 1

    @property
    def lift(self) -> slice:
        """The positions of the lifts."""
        return slice(0, self.lifts)

    @property
    def flux(self) -> slice:
        """The positions of the fluxes."""
        return slice(self.lifts, self.lifts + self.fluxes)

    @property
    def source(self) -> int:
        """The position of the source. The kernels rely on its being an update's last row."""
        return self.size - 1

    @property
    def dof_rows(self) -> slice:
        """The rows of an update or a front that belong to dofs, whatever their number."""
        return slice(None, -self.size)

    @property
    def extra_rows(self) -> slice:
        """The rows of an update or a front that belong to the extras."""
        return slice(-self.size, None)

    def boundary_data(self) -> np.ndarray:
        """The extras' values for all of the boundary data, and no source."""
        values = np.zeros(self.size)
        values[self.lift] = 1.0
        values[self.flux] = -1.0
        return values


@compiled
def source_row(matrix: np.ndarray) -> int:
    """The index of the source's row and column in an update or a front, in every layout."""
    return len(matrix) - 1
