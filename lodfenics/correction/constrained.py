"""Least energy with given integrals over the cells of a level."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.condensation.sparse_top import SUBDOMAIN_SIZE, BlockSum, symmetric
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means
from lodfenics.support import solvers

# Cells without a vertex of their own can outnumber the dofs, so that no function has all their
# integrals. With this share of `slack_of` they are fitted. Ten times as much smooths the result,
# and far less lets the truncation's error oscillate.
CROWDED_SLACK = 1e-2
# With that slack the matrix is quasi-definite, so any order of pivots will do. MUMPS would delay
# the sources' pivots, and run out of its working space.
UNPIVOTED = {"mat_mumps_cntl_1": 0.0}

_BATCH = 64  # Columns per solve. Each rank holds them on the whole skeleton.


class Constrained:
    """The minimiser solves the equation for a source q that is constant on each cell.

    The unknowns are u on the skeleton and -q. Their matrix is the sum of the subdomains' updates,
    which MUMPS factors once. All is collective.
    """

    def __init__(
        self,
        problem: Problem,
        means: Means,
        level: int,
        coefficient: np.ndarray,
        *,
        slack: np.ndarray | None = None,
        defaults: solvers.Defaults = solvers.MUMPS,
        nodal: bool = False,
    ) -> None:
        """Set up and assemble.

        Args:
            problem: Gives the energy and the Dirichlet dofs.
            means: Gives the density of integrals and sources.
            level: Of the cells.
            coefficient: A realisation.
            slack: For each cell, an integral that its q adds by itself, per unit.
            defaults: For the KSP.
            nodal: Whether `function` will be called.
        """
        mesh = problem.mesh
        self._problem = problem
        self._is_root = mesh.comm.rank == 0
        skeleton = Skeleton(
            problem.space, problem.boundary.fixed, level, SUBDOMAIN_SIZE[mesh.kind.dim]
        )
        self._first_cell = skeleton.size
        subdomains = Subdomains(problem, skeleton, means, level, nodal=nodal)
        subdomains.condense(coefficient)
        cells = skeleton.cells_of_subdomains(level)
        self._unknowns = {
            subdomain: np.append(
                skeleton.subdomain_labels(subdomain),
                skeleton.size + cells[subdomain.subdomains.start],
            )
            for subdomain in skeleton.local
        }
        self._scales = np.ones(skeleton.size + len(means.haar[level].measures))
        self._scales[skeleton.size :] = _source_scales(problem, means, level, coefficient)
        self._lift = np.zeros(len(self._scales))
        self._data = subdomains.extras.values(len(problem.cases)) @ problem.data.amounts
        self._subdomains = subdomains if nodal else None  # They hold much memory.

        in_cell = sparse.csr_array((np.ones(len(cells), bool), (np.arange(len(cells)), cells)))
        incidence = sparse.hstack([skeleton.incidence, in_cell], format="csr")
        self._family = solvers.Family("skeleton", defaults)
        self._system = BlockSum(mesh.comm, incidence, self._family)
        slack = np.zeros(cells[-1] + 1) if slack is None else slack
        self._system.assemble(self._blocks(subdomains, slack / np.bincount(cells)), definite=False)

    def _blocks(
        self, subdomains: Subdomains, slack: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each subdomain's part of the matrix, with its share of the slack. Adds up the lifts."""
        for subdomain, unknowns in self._unknowns.items():
            dofs = len(unknowns) - 1
            rows = np.append(np.arange(dofs), dofs + subdomains.extras.source)
            update = symmetric(subdomains.update(subdomain))[rows]
            self._lift[unknowns] += update[:, dofs:] @ self._data
            block = update[:, rows]
            block[dofs, dofs] -= slack[unknowns[dofs] - self._first_cell]
            scale = self._scales[unknowns]
            yield unknowns, block * np.outer(scale, scale)

    def _solve(self, loads: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        if self._is_root:
            loads[self._first_cell :] += integrals
        scales = self._scales[:, None]
        return self._system.solve(loads * scales) * scales

    def sources(self, integrals: np.ndarray) -> np.ndarray:
        """The q that give these integrals, shape (cells, n), with zero boundary data."""
        result = np.empty_like(integrals)
        for first in range(0, integrals.shape[1], _BATCH):
            batch = integrals[:, first : first + _BATCH]
            solution = self._solve(np.zeros((len(self._scales), batch.shape[1])), batch)
            result[:, first : first + _BATCH] = -solution[self._first_cell :]
        return result

    def function(self, integrals: np.ndarray) -> np.ndarray:
        """The minimiser at the local dofs, with the equation's data. `integrals` lack its datum."""
        assert self._subdomains is not None
        solution = self._solve(-self._lift[:, None], integrals[:, None])[:, 0]
        extras = self._data.copy()
        values: list[tuple[Node, np.ndarray, np.ndarray]] = []
        for subdomain, unknowns in self._unknowns.items():
            extras[self._subdomains.extras.source] = solution[unknowns[-1]]
            on_rows = np.append(solution[unknowns[:-1]], extras)
            values.append((subdomain, np.zeros(1, np.intp), on_rows[:, None]))
        return self._subdomains.nodal_values(values) + self._problem.offset(self._problem.data)

    def close(self) -> None:
        """Release the solver."""
        self._family.close()


def slack_of(problem: Problem, means: Means, coefficient: np.ndarray) -> np.ndarray:
    """For each fine cell, about the integral that a unit source there gives it. Local."""
    mesh = problem.mesh
    return (means.loads.sum(axis=1) / problem.space.components) ** 2 / (
        _sizes(coefficient) * mesh.measures ** (1 - 2 / mesh.kind.dim)
    )


def _sizes(coefficient: np.ndarray) -> np.ndarray:
    if coefficient.ndim == 1:
        return coefficient
    return np.trace(coefficient, axis1=1, axis2=2)


def _source_scales(
    problem: Problem, means: Means, level: int, coefficient: np.ndarray
) -> np.ndarray:
    """Factors that give the rows of q the size of the others, whatever the units."""
    mesh = problem.mesh
    typical = (
        mesh.sum_over(level, _sizes(coefficient) * mesh.measures) / mesh.haar(level)[-1].measures
    )
    return typical * mesh.spacing ** (mesh.kind.dim - 2) / means.haar[level].measures
