"""A user's coefficient as a checked sequence of realisations."""

from collections.abc import Iterable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.arguments import integer
from lodfenics.fields import Ensemble, Field
from lodfenics.fields.base import Stream
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.public import Hierarchy, grid_of
from lodfenics.parallel import together

SCRAMBLINGS = 8  # Independent Sobol sequences in a run that estimates its sampling error.


def as_field(coefficient: Any) -> Field:
    """A field itself, or the ensemble of a sequence's realisations or of a single one."""
    if isinstance(coefficient, Field):
        return coefficient
    if isinstance(coefficient, type) or coefficient is None:
        raise TypeError(
            "coefficient must be a random field, such as fields.Uniform(0.5, 10, cell_size=0.1), "
            f"or a sequence of realisations, not {coefficient!r}."
        )
    single = isinstance(coefficient, Real) or callable(coefficient)
    return Ensemble([coefficient] if single else coefficient)


def sample_count(field: Field, samples: Any, default: int) -> int:
    """How many samples to take: as asked, else all of an ensemble, else the default."""
    if samples is None:
        return field.count or default
    if integer("samples", samples, 0) == 0:
        raise ValueError("There are no samples to average: samples must be at least 1.")
    if field.count is not None and samples > field.count:
        raise ValueError(
            f"samples={samples}, but there are only {field.count} realisations. Leave samples out "
            "to use them all."
        )
    weights = field.probabilities
    if weights is not None and not weights[:samples].sum() > 1e-14:
        raise ValueError(f"The weights of the first {samples} realisations have no positive sum.")
    return int(samples)


class Coefficients:
    """Sample i on this rank's cells. All methods are collective on the mesh's ranks."""

    def __init__(self, hierarchy: Hierarchy, field: Field, seed: Any, scramblings: int) -> None:
        self.grid, self.field = grid_of(hierarchy), field
        stream = Stream(integer("seed", seed, 0), integer("scramblings", scramblings, 1))
        with together(self.grid.comm):
            self._sampler = field.bind(hierarchy.sites, stream)

    def values(self, index: int) -> np.ndarray:
        """A positive number, or a symmetric positive definite matrix, for each cell."""
        with together(self.grid.comm):
            try:
                values = self._sampler(index)
            except (ValueError, TypeError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"In sample {index} of the coefficient: {error}") from error
            _check(self.grid, values, index)
        return values

    def weight(self, index: int) -> float:
        """Relative to the first that is not 0, so that a longer ensemble keeps the old weights."""
        return 1.0 if self._weights is None else float(self._weights[index])

    @cached_property
    def _weights(self) -> np.ndarray | None:
        weights = self.field.probabilities
        return None if weights is None else weights / abs(weights[np.flatnonzero(weights)[0]])

    def signature(self, values: np.ndarray) -> float:
        """A number that tells realisations apart, and is the same for any ranks up to rounding."""
        if values.ndim > 1:
            direction = np.sqrt([1.0, 2.0, 5.0])[: values.shape[1]]
            values = np.einsum("nij,i,j->n", values, direction, direction)
        return self.grid.comm.allreduce(float(np.log(values) @ self._mask)) / self.grid.levels.cells

    @cached_property
    def _mask(self) -> np.ndarray:
        return 1 + self.grid.noise()[:, 0]

    def are_data(self, indices: Iterable[int]) -> bool:
        """Whether these samples are given data, which can be looked at without running any code."""
        if isinstance(self.field, Ensemble) and isinstance(self.field.realisations, list | tuple):
            items = (self.field.realisations[index] for index in indices)
            return all(isinstance(item, fem.Function) or not callable(item) for item in items)
        return self.field.count is not None


def _check(grid: Grid, values: np.ndarray, index: int) -> None:
    def require(good: np.ndarray, fault: str, remedy: str) -> None:
        if not good.all():
            cell = good.argmin()
            raise ValueError(
                f"The coefficient of sample {index} is not {fault} at x = {grid.where(cell)}: it "
                f"is {values[cell].tolist()} there. {remedy}"
            )

    axes = tuple(range(1, values.ndim))
    require(
        np.isfinite(values).all(axis=axes), "finite", "Give a finite, positive value everywhere."
    )
    if values.ndim == 1:
        require(values > 0, "positive", "Give a positive value everywhere, however small.")
        return
    remedy = "Give a symmetric positive definite matrix everywhere."
    diagonal = np.diagonal(values, axis1=1, axis2=2)
    require((diagonal > 0).all(axis=1), "positive definite", remedy)
    scaled = values / np.sqrt(diagonal)[:, :, None] / np.sqrt(diagonal)[:, None, :]
    require(
        (np.abs(scaled - scaled.transpose(0, 2, 1)) <= 1e-12).all(axis=axes), "symmetric", remedy
    )
    for size in range(2, values.shape[1] + 1):
        require(np.linalg.det(scaled[:, :size, :size]) > 1e-15, "positive definite", remedy)


def as_function(grid: Grid, values: np.ndarray) -> fem.Function:
    """A realisation's values as a scalar or matrix-valued DG0 function. Collective."""
    shape = max(grid.comm.allgather(values.shape[1:]))  # A rank without cells may not know it.
    if not shape:
        return grid.cell_function(values, "coefficient")
    space = fem.functionspace(grid.mesh, ("DG", 0, shape))
    function = fem.Function(space, name="coefficient")
    cells = function.x.array.reshape(-1, *shape)
    cells[space.dofmap.list[grid.cell_index, 0]] = values.reshape(-1, *shape)
    return function


def realisation(
    hierarchy: Hierarchy, coefficient: Any, index: int = 0, *, seed: int = 0, scramblings: int = 1
) -> fem.Function:
    """The sample that `compress` uses as number `index`, in DG0 on the fine mesh. Collective.

    Args:
        hierarchy: As for `compress`.
        coefficient: As for `compress`.
        index: Counts from 0.
        seed: As for `compress`.
        scramblings: Of the run to match, `operator.info["scramblings"]`.
    """
    field = as_field(coefficient)
    sample_count(field, integer("index", index, 0) + 1, 1)
    coefficients = Coefficients(hierarchy, field, seed, scramblings)
    return as_function(coefficients.grid, coefficients.values(index))
