"""The names of the extra rows, which follow a node's boundary dofs in its update."""

from typing import NamedTuple

import numpy as np

from lodfenics.support.kernels import compiled


class Extras(NamedTuple):
    """First the lifts, then the other load cases, and last the source. See `problem.cases`.

    Each extra is an unknown whose value the caller sets. A lift's row belongs to the stiffness
    matrix, so its value is its amount. The others are *loads*, which stand on the left side, so
    that their values are minus their amounts. Inside a subdomain, a node on which no load case
    acts has only the source's row.

    Attributes:
        lifts: Number of the load cases with Dirichlet values.
        fluxes: Number of the others.
    """

    lifts: int
    fluxes: int

    @property
    def cases(self) -> int:
        """Number of the load cases."""
        return self.lifts + self.fluxes

    @property
    def size(self) -> int:
        """Number of all extra rows."""
        return self.cases + 1

    @property
    def loads(self) -> int:
        """Number of the last rows that do not scale with the coefficient."""
        return self.fluxes + 1

    @property
    def case_rows(self) -> slice:
        """The rows of an update or a front that belong to the load cases."""
        return slice(-self.size, -1)

    @property
    def source(self) -> int:
        """Its position among the extras. The kernels rely on its being an update's last row."""
        return self.size - 1

    @property
    def dof_rows(self) -> slice:
        """The rows of an update or a front that belong to dofs, whatever their number."""
        return slice(None, -self.size)

    @property
    def extra_rows(self) -> slice:
        """The rows of an update or a front that belong to the extras."""
        return slice(-self.size, None)

    def values(self, columns: int) -> np.ndarray:
        """Their values in so many columns: the first have one load case each, none a source."""
        result = np.eye(self.size, columns)
        result[self.lifts :] *= -1.0
        result[self.source] = 0.0
        return result

    def outputs(self, update: np.ndarray) -> np.ndarray:
        """Entry (i, j) is load case i's output of j's response, from the whole domain's update."""
        upper = np.triu(update[self.case_rows, self.case_rows])
        result = upper + np.triu(upper, 1).T
        result[:, self.lifts :] *= -1.0
        return result


@compiled
def source_row(matrix: np.ndarray) -> int:
    """The index of the source's row and column in an update or a front."""
    return len(matrix) - 1
