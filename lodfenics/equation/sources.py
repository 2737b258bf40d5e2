"""Right-hand sides, as integrals against the indicator functions or the nodal functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lodfenics.equation.plain import compiled
from lodfenics.hierarchy import elements
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.points import as_points, count_hits, locate
from lodfenics.hierarchy.realisations import (
    Origin,
    evaluate,
    lives_in,
    on_corners,
    on_dofs,
    on_fine_mesh,
    real,
)
from lodfenics.support.parallel import anywhere, together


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
    if lives_in(source, grid.cell_space):
        return _finite(grid, on_corners(grid, source)[:, 0] * grid.measures)
    if lives_in(source, grid.space):
        return _finite(grid, np.einsum("nk,nk->n", on_corners(grid, source), grid.loads))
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
    if lives_in(source, grid.cell_space):
        return grid.cell_loads @ _finite(grid, on_corners(grid, source)[:, 0])
    if lives_in(source, grid.space):
        values = np.array(on_dofs(grid, source))[:, None]
        load = elements.product(grid.masses, np.ones(len(grid.dofs)), grid.dofs, values)[:, 0]
    elif _is_symbolic(grid, source):
        load = _assemble(grid, origin, source, grid.space)
    else:
        return grid.cell_loads @ _at_midpoints(grid, origin, source)
    if anywhere(grid.comm, not np.isfinite(load).all()):
        _finite(grid, load[grid.dofs].sum(axis=1))
    return load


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
    form = compiled(integrand * ufl.TestFunction(space) * ufl.dx(domain=grid.mesh))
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
    points = as_points(wells.points, grid.points.shape[1], "Wells")
    rates = real(wells.rates)
    if rates.shape not in ((), (1,), (len(points),)) or not np.isfinite(rates).all():
        raise ValueError(
            f"Wells needs one finite rate, or one for each of its {len(points)} points."
        )
    point, cells, vectors = point_loads(grid, points, "The well at")
    return cells, vectors * np.broadcast_to(rates, len(points))[point, None]


def point_loads(grid: Grid, points: np.ndarray, what: str) -> tuple[np.ndarray, ...]:
    """The triples (point, local cell, element vector) of sources of the rate 1. Collective."""
    point, cell, weights = locate(grid.mesh, points, grid.cells_near(points))
    hits = count_hits(grid.comm, points, point, what)
    cells = grid.mesh.topology.original_cell_index[cell] - grid.start
    return point, cells, weights / hits[point, None]
