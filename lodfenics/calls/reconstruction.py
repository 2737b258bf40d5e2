"""The paper's smooth post-processing of cell means."""

from dataclasses import replace
from functools import partial

import numpy as np

from lodfenics.equation.boundary import Boundary, Kind, dirichlet_group
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.stored.constrained import CROWDED_SLACK, UNPIVOTED, Constrained, slack_of
from lodfenics.support.solvers import MUMPS


class Reconstruction:
    """The least Dirichlet energy with given cell means and Dirichlet values. All is collective."""

    def __init__(self, equation: Equation, level: int) -> None:
        grid = equation.grid
        boundary = equation.boundary
        fixed = boundary.fixed & (not equation.closed)  # The means take the place of the pin.
        group = dirichlet_group(grid, None, fixed, boundary.values)
        if not boundary.of_kind(Kind.DIRICHLET) or equation.closed:
            if level == 0:
                raise ValueError("Without Dirichlet values, reconstruct needs level 1 or higher.")
            group = replace(group, base=equation.datum)
        plain = Equation(grid, Boundary(grid, [group], 0, closed=False))
        self._datum = plain.datum
        self._measures = grid.haar(level)[-1].measures
        ones = np.ones(len(grid.dofs))
        means = Means(grid, level)
        system = partial(Constrained, plain, means, level, ones, nodal=True)
        if grid.has_inner_vertices(level):
            self._system = system()
        else:
            slack = CROWDED_SLACK * grid.sum_over(level, slack_of(plain, means, ones))
            self._system = system(slack=slack, defaults=MUMPS | UNPIVOTED)

    def function(self, means: np.ndarray) -> np.ndarray:
        """At the local dofs."""
        return self._system.function((means - self._datum) * self._measures)

    def close(self) -> None:
        """Release the solver."""
        self._system.close()
