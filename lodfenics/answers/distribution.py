"""`Distribution`: how the solution for one source varies among the kept samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.answers.solutions import Solutions
from lodfenics.equation.boundary import Name
from lodfenics.hierarchy import elements
from lodfenics.hierarchy.points import as_points
from lodfenics.space.sources import nodal_values, point_loads
from lodfenics.space.space import Space
from lodfenics.support.arguments import integer
from lodfenics.support.parallel import total

_DOFS_AT_ONCE = 16_384  # Sorting copies its rows, which then stay within a few tens of megabytes.


def quantile_of(samples: np.ndarray, q: float, weights: np.ndarray | None) -> np.ndarray:
    """Along the last axis. Equal samples are interpolated linearly, and weighted ones not."""
    method: Any = "linear" if weights is None else "inverted_cdf"
    return np.quantile(samples, q, axis=-1, method=method, weights=weights)


@dataclass(frozen=True)
class KeptSample:
    """What `Distribution.sample` returns.

    Attributes:
        coefficient: A in DG0.
        solution: u in P1/Q1.
        flux: The mean of -A grad u on each fine cell, as a DG0 vector.
    """

    coefficient: fem.Function
    solution: fem.Function
    flux: fem.Function


class Distribution:
    """What `ExpectedOperator.distribution` returns.

    The first map or `probe` solves for each sample, and keeps the solutions. These calls are
    collective. The attributes are local, and their arrays the same on all ranks.

    Attributes:
        mesh: The fine mesh.
        at_points: Each sample's u at the operator's points, shape (samples, points).
        inflow: Each sample's inflow by group, shape (samples,).
        weights: The samples' probabilities, or None if they are equal.
    """

    def __init__(
        self,
        space: Space,
        at_points: np.ndarray,
        inflow: dict[Name, np.ndarray],
        weights: np.ndarray | None,
        solutions: Solutions,
    ) -> None:
        self._space = space
        self._samples = solutions
        self.mesh = space.mesh.domain
        self.at_points = at_points
        self.inflow = inflow
        self.weights = weights

    @cached_property
    def _solutions(self) -> np.ndarray:
        return self._samples.all()

    def _map(self, name: str, reduce: Callable[[np.ndarray, slice], np.ndarray]) -> fem.Function:
        result = np.zeros(len(self._solutions))
        for first in range(0, len(result), _DOFS_AT_ONCE):
            dofs = slice(first, first + _DOFS_AT_ONCE)
            result[dofs] = reduce(self._solutions[dofs], dofs)
        return self._space.function(result, name)

    @cached_property
    def mean(self) -> fem.Function:
        """That of these samples in P1/Q1. For a source that is not random, `solve` has more."""
        return self._map("mean", lambda rows, _: np.average(rows, axis=1, weights=self.weights))

    @cached_property
    def std(self) -> fem.Function:
        """The standard deviation in P1/Q1.

        Equal samples are taken as random draws, with the divisor n - 1. Weighted ones are taken as
        the whole law.
        """

        def deviation(rows: np.ndarray, _: slice) -> np.ndarray:
            if self.weights is None:
                return rows.std(axis=1, ddof=1)
            return np.sqrt((rows - (rows @ self.weights)[:, None]) ** 2 @ self.weights)

        return self._map("std", deviation)

    def quantile(self, q: float) -> fem.Function:
        """The value below which u lies with a probability, at each vertex, in P1/Q1.

        Args:
            q: From 0 to 1. Equal samples are interpolated linearly, and weighted ones not.
        """
        if isinstance(q, bool) or not isinstance(q, Real) or not 0 <= float(q) <= 1:
            raise ValueError(f"A quantile needs a probability from 0 to 1, not {q!r}.")
        return self._map("quantile", lambda rows, _: quantile_of(rows, float(q), self.weights))

    def exceedance(self, threshold: Any) -> fem.Function:
        """The probability that u is above a threshold, at each vertex, in P1/Q1.

        Args:
            threshold: A number, a callable of `x`, or a P1/Q1 function on the fine mesh.
        """
        limits = nodal_values(self._space, threshold, "The threshold")

        def share(rows: np.ndarray, dofs: slice) -> np.ndarray:
            return np.average(rows > limits[dofs, None], axis=1, weights=self.weights)

        return self._map("exceedance", share)

    def probe(self, points: Any) -> np.ndarray:
        """Each sample's u at any points, shape (samples, points).

        Args:
            points: Coordinates, one row per point.
        """
        mesh = self._space.mesh
        places = as_points(points, mesh.gdim, "The points")
        point, cells, weights = point_loads(mesh, places, "The point")
        values = np.zeros((len(places), len(self.at_points)))
        np.add.at(
            values,
            point,
            np.einsum("nk,nks->ns", weights, self._solutions[self._space.dofs[cells]]),
        )
        return total(mesh.comm, values).T

    def sample(self, index: int) -> KeptSample:
        """One sample's coefficient, solution and flux. It takes at most one solve.

        Args:
            index: Counts from 0.
        """
        count = len(self.at_points)
        if integer("index", index, 0) >= count:
            raise ValueError(f"There are {count} kept samples, and none has the index {index}.")
        mesh = self._space.mesh
        solution = self._samples.one(index)
        coefficient = self._samples.coefficient(index)
        return KeptSample(
            mesh.cell_function(coefficient, "coefficient"),
            self._space.function(solution, "solution"),
            mesh.cell_function(self._flux(coefficient, solution), "flux"),
        )

    @cached_property
    def mean_flux(self) -> fem.Function:
        """The mean of the samples' fluxes -A grad u, as a DG0 vector."""
        count = len(self.at_points)
        weights = np.full(count, 1 / count) if self.weights is None else self.weights
        mean = np.zeros(self._gradients.shape[:2])
        for index, weight in enumerate(weights):
            coefficient = self._samples.coefficient(index)
            mean += weight * self._flux(coefficient, self._solutions[:, index])
        return self._space.mesh.cell_function(mean, "mean_flux")

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Each nodal function's mean gradient on each cell, shape (cells, gdim, k)."""
        mesh = self._space.mesh
        integrals = [self._space.integrate(elements.derivative(axis)) for axis in range(mesh.gdim)]
        return np.stack(integrals, axis=1) / mesh.measures[:, None, None]

    def _flux(self, coefficient: np.ndarray, solution: np.ndarray) -> np.ndarray:
        corners = solution[self._space.dofs]
        # Differences first, so that a high head costs no digits.
        gradient = np.einsum("nik,nk->ni", self._gradients, corners - corners[:, :1])
        if coefficient.ndim == 1:
            return -coefficient[:, None] * gradient
        return -np.einsum("nij,nj->ni", coefficient, gradient)

    def __repr__(self) -> str:
        count = len(self.at_points)
        if self.weights is not None:
            return f"Distribution of {count:,} weighted samples"
        return (
            f"Distribution of {count:,} samples. Standard errors: about "
            f"{(2 * (count - 1)) ** -0.5:.0%} of std, and up to {0.5 / count**0.5:.2g} in a "
            "probability"
        )
