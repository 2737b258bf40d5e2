"""The inverses W_l of the reference's matrix R0 on the levels up to l, and the map from D to K.

With dW_l = W_l - W_(l-1), the correction for a difference D = R - R0 is the sum of dW_l D dW_k
over the kept blocks (l, k). docs/method.md derives it.
"""

from typing import Any

import numpy as np
from scipy import linalg

from lodfenics.condensation.constraints import TreeConstraints
from lodfenics.correction.constrained import CROWDED_SLACK, UNPIVOTED, Constrained, slack_of
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support import signals, solvers

# Where Dirichlet facets cover all vertices of a cell, R0 is singular. This share of a lower bound
# for its diagonal makes it definite, and moves no other result by as much.
_SLACK = 1e-10

# Minimum degree. MUMPS's own choice of an ordering takes longer than the factorization, in 2D.
_PLANAR = {"mat_mumps_icntl_7": 0}
_ON_DISK = {"mat_mumps_icntl_22": 1}


def _cholesky(lower: np.ndarray) -> np.ndarray:
    """The factor. At an extreme contrast in plain means, rounding leaves R0 indefinite."""
    try:
        return linalg.cholesky(lower, lower=True)
    except linalg.LinAlgError:
        return linalg.cholesky(lower + _SLACK * np.diag(np.diag(lower)), lower=True)


class Inverses:
    """Up to the known blocks' `half` they are dense. The finer ones are solves. All is collective.

    With Cholesky's R0 = L L^T, the rows Z_k of L^-1 on level k give dW_k = Z_k^T Z_k.
    """

    def __init__(
        self,
        problem: Problem,
        cross: Cross,
        means: Means,
        reference: np.ndarray,
        sample: np.ndarray,
        factors_fit: bool,
    ) -> None:
        """`sample` has the reference's known blocks. Factors that do not fit go to disk."""
        self._problem = problem
        self._cross = cross
        self._means = means
        self._reference = reference
        ordering = _PLANAR if problem.mesh.kind.dim < 3 else {}
        storage = {} if factors_fit else _ON_DISK
        self._defaults: dict[str, Any] = {**solvers.MUMPS, **ordering, **storage}
        self._systems: dict[int, TreeConstraints | Constrained] = {}
        self._tree_may_do = factors_fit
        share = _SLACK
        if cross.is_adapted or not problem.space.has_inner_dofs(cross.level):
            share = CROWDED_SLACK
            self._defaults |= UNPIVOTED
        self._slack = share * slack_of(problem, means, reference)

        known = cross.of_reference
        self._dense = known.half
        basis = haar.matrix(means.haar[: known.half + 1])
        self._corner_slack = (basis * means.sum_over(known.half, self._slack)) @ basis.T
        corner = self._corner_slack.toarray()
        for level, slab in enumerate(known.slabs(sample)):
            start = known.start(level)
            corner[start:, start : known.sizes[level]] += slab[: len(corner) - start]
        factor = _cholesky(corner)
        self._root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)

    def _rows(self, level: int) -> np.ndarray:
        """Z of a level up to `half`, shape (its functions, all functions up to it)."""
        size = self._cross.sizes[level]
        return self._root[self._cross.start(level) : size, :size]

    def ratios(self, sample: np.ndarray) -> np.ndarray:
        """The diagonal of Z R Z^T: a sample's response over the reference's, by function."""
        cross = self._cross
        size = cross.sizes[cross.half]
        root = self._root[:size, :size]
        images = cross.multiply(sample, root.T, cross.half)
        # So a function that moves no dof has 1, not 0.
        images += self._corner_slack[:size, :size] @ root.T
        return np.einsum("ij,ji->i", root, images)

    def apply(self, level: int, coefficients: np.ndarray) -> np.ndarray:
        """W_level times columns of Haar coefficients, of which those beyond it are ignored."""
        size = self._cross.sizes[level]
        if level <= self._dense:
            root = self._root[:size, :size]
            return root.T @ (root @ coefficients[:size])
        if level not in self._systems:
            self._systems[level] = self._factor(level)
        basis = self._means.haar[: level + 1]
        measures = basis[-1].measures[:, None]
        sources = self._systems[level].sources(
            measures * haar.synthesise(basis, coefficients[:size])
        )
        return haar.analyse(basis, measures * sources)

    def _factor(self, level: int) -> TreeConstraints | Constrained:
        """The condensation where it will do. MUMPS is slower, but can pivot and use the disk."""
        mesh = self._problem.mesh
        signals.check(mesh.comm)
        arguments = self._problem.bare, self._means, level, self._reference
        slack = mesh.sum_over(level, self._slack)
        if self._tree_may_do:
            tree = TreeConstraints(*arguments, slack)
            if tree.accurate:
                return tree
            self._tree_may_do = False  # The next level would most likely fail too.
            del tree  # Its factors would lie beside those to come.
        return Constrained(*arguments, slack=slack, defaults=self._defaults)

    def correction(self, difference: np.ndarray) -> np.ndarray:
        """K as a sample vector. Its tail has W_L times the difference's responses."""
        cross = self._cross
        result = self._blocks(difference)
        cross.outputs(result)[:] = cross.outputs(difference)
        if cross.cases:  # Else the finest level need not be factored.
            cross.responses(result)[:] = self.apply(cross.level, cross.responses(difference).T).T
            cross.response(result)[:] = self._problem.data.amounts @ cross.responses(result)
        return result

    def _blocks(self, difference: np.ndarray) -> np.ndarray:
        """The slabs of K.

        K = X + X^T, where X is the sum of (W_reach(k) - W_half / 2) D dW_k over k up to `half`.
        The half makes up for the blocks that X and its transpose both have.
        """
        cross = self._cross
        result = np.zeros(cross.length)
        slabs = cross.slabs(result)
        for k in range(cross.half + 1):
            root = self._rows(k)
            image = cross.multiply(difference, root.T, cross.reach(k))
            left = self.apply(cross.reach(k), image)
            left[: cross.sizes[cross.half]] -= self.apply(cross.half, image) / 2
            for level in range(k + 1):
                start = cross.start(level)
                own = slice(start, cross.sizes[level])
                slabs[level][: len(left) - start] += left[start:] @ root[:, own]
                slabs[level][: cross.sizes[k] - start] += (left[own] @ root[:, start:]).T
        return result

    def corrections_of(
        self, differences: np.ndarray, coefficients: np.ndarray, responses: np.ndarray
    ) -> np.ndarray:
        """K y + W_L r for each row of `differences`, and each column r of `responses`.

        K is not formed. Its sum is grouped by the levels' reach, so that a row is read only once,
        and each W_l is applied once to all rows.
        """
        cross = self._cross
        given = coefficients[:, None]
        reaches = sorted({cross.reach(k) for k in range(cross.half + 1)})
        # For each reach: the sum of its levels' dW_k y, and W_reach y. Last comes W_half y.
        columns = np.zeros((cross.sizes[-1], 2 * len(reaches) + 1))
        for k in range(cross.half + 1):
            root = self._rows(k)
            size = cross.sizes[k]
            columns[:size, 2 * reaches.index(cross.reach(k))] += root.T @ (root @ given[:size, 0])
        for index, reach in enumerate(reaches):
            columns[: cross.sizes[reach], 2 * index + 1] = self.apply(reach, given)[:, 0]
        columns[: cross.sizes[cross.half], -1] = self.apply(cross.half, given)[:, 0]
        images = np.array([cross.multiply(row, columns) for row in differences]).T

        pending = {reach: images[2 * index] for index, reach in enumerate(reaches)}
        pending[cross.half] = pending.get(cross.half, 0.0) - images[-1]
        if responses.any():
            pending[cross.level] = pending.get(cross.level, 0.0) + responses
        result = np.zeros_like(responses)
        for level, image in pending.items():
            result[: cross.sizes[level]] += self.apply(level, np.ascontiguousarray(image))
        for k in range(cross.half + 1):
            root = self._rows(k)
            image = images[2 * reaches.index(cross.reach(k)) + 1, : cross.sizes[k]]
            result[: cross.sizes[k]] += root.T @ (root @ image)
        return result

    def close(self) -> None:
        """Release the solvers."""
        while self._systems:
            self._systems.popitem()[1].close()
