"""Right-hand sides, as integrals against the indicator functions or the nodal functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.points import as_points, count_hits, locate
from lodfenics.hierarchy.realisations import Origin, evaluate, on_fine_mesh, real
from lodfenics.support.parallel import together


@dataclass(frozen=True, eq=False)
class Wells:
    """Point sources, to be passed as a right-hand side.

    Attributes:
        points: Coordinates, one row per well.
        rates: The integral of each source, or one number for all. Pumping is negative.
        background: Any other right-hand side, which is added.
    """

    points: Any
    rates: Any
    background: Any = 0.0


def cell_integrals(grid: Grid, origin: Origin | None, source: Any) -> np.ndarray:
    """The integral of a right-hand side over each fine cell. Collective."""
    if isinstance(source, Wells):
        cells, weights = _wells(grid, source)
        result = cell_integrals(grid, origin, source.background)
        np.add.at(result, cells, weights.sum(axis=1))
        return result
    space = source.function_space if isinstance(source, fem.Function) else None
    if (
        space is not None
        and space.mesh._cpp_object is grid.mesh._cpp_object
        and not source.ufl_shape
    ):
        element, dofs, values = space.ufl_element(), space.dofmap.list, real(source.x.array)
        if element == grid.cell_space.ufl_element():
            return _finite(grid, values[dofs[:, 0]][grid.cell_index] * grid.measures)
        if element == grid.space.ufl_element():
            corners = values.take(dofs.take(grid.cell_index, axis=0))
            return _finite(grid, np.einsum("nk,nk->n", corners, grid.loads))
    if _is_symbolic(grid, source):
        integrals = _assemble(grid, origin, source, grid.cell_space)
        return _finite(grid, integrals[grid.cell_dofs])
    return _at_midpoints(grid, origin, source) * grid.measures


def nodal_load(grid: Grid, origin: Origin | None, source: Any) -> np.ndarray:
    """This rank's part of a right-hand side's product with each local dof. Collective."""
    if isinstance(source, Wells):
        cells, weights = _wells(grid, source)
        result = nodal_load(grid, origin, source.background)
        np.add.at(result, grid.dofs[cells], weights)
        return result
    if _is_symbolic(grid, source):
        return _assemble(grid, origin, source, grid.space)
    return grid.assemble(_at_midpoints(grid, origin, source)[:, None] * grid.loads)


def _is_symbolic(grid: Grid, source: Any) -> bool:
    """Whether to integrate by quadrature. A Function on another mesh is taken at the midpoints."""
    if isinstance(source, fem.Function):
        return source.function_space.mesh._cpp_object is grid.mesh._cpp_object
    return isinstance(source, ufl.core.expr.Expr) and not isinstance(source, fem.Constant)


def _assemble(
    grid: Grid, origin: Origin | None, source: Any, space: fem.FunctionSpace
) -> np.ndarray:
    if source.ufl_shape:
        raise ValueError(f"The source must be a scalar, but has shape {source.ufl_shape}.")
    integrand = on_fine_mesh(grid, origin, source)
    if isinstance(integrand, ufl.constantvalue.Zero):
        integrand = fem.Constant(grid.mesh, 0.0)
    form = fem.form(integrand * ufl.TestFunction(space) * ufl.dx(domain=grid.mesh))
    return fem.assemble_vector(form).array.copy()


def _at_midpoints(grid: Grid, origin: Origin | None, source: Any) -> np.ndarray:
    with together(grid.comm):
        values = evaluate(grid, origin, source)
        if values.ndim > 1:
            raise ValueError("The source must be a scalar, but gives a matrix on each cell.")
    return _finite(grid, values)


def _finite(grid: Grid, values: np.ndarray) -> np.ndarray:
    with together(grid.comm):
        if not (finite := np.isfinite(values)).all():
            raise ValueError(f"The source is not finite at x = {grid.where(finite.argmin())}.")
    return values


def _wells(grid: Grid, wells: Wells) -> tuple[np.ndarray, np.ndarray]:
    """The cells with a well, and their element vectors. Cells that meet there share its rate."""
    points, rates = as_points(wells.points, grid.points.shape[1], "Wells"), real(wells.rates)
    if rates.shape not in ((), (1,), (len(points),)) or not np.isfinite(rates).all():
        raise ValueError(
            f"Wells needs one finite rate, or one for each of its {len(points)} points."
        )
    point, cell, weights = locate(grid.mesh, points)
    shares = rates / count_hits(grid.comm, points, point, "The well at")
    return grid.mesh.topology.original_cell_index[cell] - grid.start, weights * shares[point, None]
