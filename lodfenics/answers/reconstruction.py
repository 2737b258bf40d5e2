"""The paper's smooth post-processing of cell means."""

from dataclasses import replace

import numpy as np

from lodfenics.correction.constrained import CROWDED_SLACK, UNPIVOTED, Constrained, slack_of
from lodfenics.equation.boundary import Boundary, Kind, dirichlet_group
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means
from lodfenics.support.solvers import MUMPS, Defaults

# A cell inside a fixed head has the mean of its Dirichlet values, whatever is asked of it. This
# share of `slack_of` lets it, and moves no other mean by as much.
_HELD_SLACK = 1e-10


class Reconstruction:
    """The least Dirichlet energy with given cell means and Dirichlet values. All is collective."""

    def __init__(self, problem: Problem, level: int) -> None:
        space = problem.space
        mesh = problem.mesh
        if space.shape:
            raise ValueError("reconstruct is for a scalar equation. Use solve.")
        boundary = problem.boundary
        fixed = boundary.fixed
        if boundary.closed:
            fixed = np.zeros_like(fixed)  # The means take the place of the pin.
        group = dirichlet_group(space, None, fixed, boundary.values())
        if not boundary.of_kind(Kind.DIRICHLET) or boundary.closed:
            if level == 0:
                raise ValueError("Without Dirichlet values, reconstruct needs level 1 or higher.")
            group = replace(group, base=problem.datum)
        plain = Problem(problem.stiffness, Boundary(space, [group], implied=0))
        self._datum = plain.datum
        self._measures = mesh.haar(level)[-1].measures
        ones = np.ones(mesh.size)
        means = Means(space, level)
        slack = None
        defaults: Defaults = MUMPS
        if not space.has_inner_dofs(level):
            slack = CROWDED_SLACK * mesh.sum_over(level, slack_of(plain, means, ones))
            defaults = {**MUMPS, **UNPIVOTED}
        elif not space.has_inner_dofs(level, ~fixed):
            slack = _HELD_SLACK * mesh.sum_over(level, slack_of(plain, means, ones))
        self._system = Constrained(
            plain, means, level, ones, slack=slack, defaults=defaults, nodal=True
        )

    def function(self, means: np.ndarray) -> np.ndarray:
        """At the local dofs."""
        return self._system.function((means - self._datum) * self._measures)

    def close(self) -> None:
        """Release the solver."""
        self._system.close()
