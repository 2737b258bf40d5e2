"""Right-hand sides, as integrals against the indicator functions or the nodal functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lodfenics.hierarchy import elements
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.points import as_points, count_hits, locate
from lodfenics.hierarchy.realisations import Origin, call, evaluate, on_fine_mesh, real
from lodfenics.space.space import Space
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


def cell_integrals(space: Space, origin: Origin | None, source: Any) -> np.ndarray:
    """The integral of a right-hand side over each fine cell, shape (cells, c). Collective."""
    mesh = space.mesh
    constants = mesh.function_space(0, space.shape)
    if isinstance(source, Wells):
        cells, weights = _wells(space, source)
        result = cell_integrals(space, origin, source.background)
        np.add.at(result[:, 0], cells, weights.sum(axis=1))
        return result
    if _lives_in(source, space.function_space):
        return _finite(mesh, np.einsum("nkc,nk->nc", _by_cell(mesh, source), mesh.corner_measures))
    if _is_symbolic(mesh, source) and not _lives_in(source, constants):
        integrals = _assemble(mesh, origin, source, constants).reshape(-1, space.components)
        return _finite(mesh, integrals[mesh.cell_dofs])
    return _at_midpoints(space, origin, source) * mesh.measures[:, None]


def nodal_load(space: Space, origin: Origin | None, source: Any) -> np.ndarray:
    """This rank's part of a right-hand side's product with each local dof. Collective."""
    mesh = space.mesh
    if isinstance(source, Wells):
        cells, weights = _wells(space, source)
        result = nodal_load(space, origin, source.background)
        np.add.at(result, space.dofs[cells], weights)
        return result
    if _lives_in(source, space.function_space):
        values = np.array(_on_dofs(space, source))[:, None]
        load = elements.product(space.masses, np.ones(mesh.size), space.dofs, values)[:, 0]
    elif _is_symbolic(mesh, source) and not _lives_in(source, mesh.function_space(0, space.shape)):
        load = _assemble(mesh, origin, source, space.function_space)
    else:
        return space.cell_loads @ _at_midpoints(space, origin, source).ravel()
    if anywhere(mesh.comm, not np.isfinite(load).all()):
        _finite(mesh, load[space.dofs])
    return load


def nodal_values(space: Space, given: Any, what: str) -> np.ndarray:
    """A number, a callable or a Function of a scalar space at the local dofs. Collective."""
    values = np.zeros(space.size)
    with together(space.comm):
        if isinstance(given, fem.Function):
            if not _lives_in(given, space.function_space):
                raise ValueError(f"{what} must be a P1/Q1 Function on the fine mesh, if it is one.")
            values[:] = _on_dofs(space, given)
        elif callable(given):
            values[:] = call(given, np.pad(space.points.T, ((0, 3 - space.mesh.gdim), (0, 0))))
        elif np.ndim(given) == 0:
            values[:] = real(given)
        else:
            raise TypeError(f"{what} must be a number, a callable of x or a Function.")
        if np.isnan(values).any():
            raise ValueError(f"{what} is NaN at x = {space.points[np.isnan(values)][0].tolist()}.")
    return values


def _lives_in(source: Any, space: fem.FunctionSpace) -> bool:
    """Whether this is a Function of that element and mesh. Then no form need be compiled."""
    if not isinstance(source, fem.Function):
        return False
    own = source.function_space
    is_on_mesh = own.mesh._cpp_object is space.mesh._cpp_object
    return is_on_mesh and own.ufl_element() == space.ufl_element()


def _by_cell(mesh: FineMesh, source: fem.Function) -> np.ndarray:
    """A Function's values at the nodes of each fine cell, shape (cells, nodes, c)."""
    dofmap = source.function_space.dofmap
    nodes = dofmap.list.take(mesh.cell_index, axis=0)
    return real(source.x.array).reshape(-1, dofmap.bs).take(nodes, axis=0)


def _on_dofs(space: Space, source: fem.Function) -> np.ndarray:
    """A P1/Q1 Function's values at the local dofs. Its own space may number them otherwise."""
    if np.array_equal(source.function_space.dofmap.list, space.function_space.dofmap.list):
        return real(source.x.array)
    values = np.zeros(space.size)
    values[space.dofs.ravel()] = _by_cell(space.mesh, source).ravel()
    return values


def _is_symbolic(mesh: FineMesh, source: Any) -> bool:
    """Whether to integrate by quadrature. A Function on another mesh is taken at the midpoints."""
    if isinstance(source, fem.Function):
        return source.function_space.mesh._cpp_object is mesh.domain._cpp_object
    return isinstance(source, ufl.core.expr.Expr) and not isinstance(source, fem.Constant)


def _assemble(
    mesh: FineMesh, origin: Origin | None, source: Any, space: fem.FunctionSpace
) -> np.ndarray:
    if source.ufl_shape != space.value_shape:
        wanted = f"of shape {space.value_shape}" if space.value_shape else "a scalar"
        raise ValueError(f"The source must be {wanted}, but has shape {source.ufl_shape}.")
    integrand = on_fine_mesh(mesh, origin, source)
    if isinstance(integrand, ufl.constantvalue.Zero):
        integrand = fem.Constant(mesh.domain, np.zeros(space.value_shape))
    form = ufl.inner(integrand, ufl.TestFunction(space)) * ufl.dx(domain=mesh.domain)
    return fem.assemble_vector(elements.compiled_form(form)).array.copy()


def _at_midpoints(space: Space, origin: Origin | None, source: Any) -> np.ndarray:
    """Shape (cells, c)."""
    mesh = space.mesh
    if _lives_in(source, mesh.function_space(0, space.shape)):
        return _finite(mesh, _by_cell(mesh, source)[:, 0])
    if space.shape:
        raise TypeError("A vector source must be a UFL expression, or a Function on the fine mesh.")
    with together(mesh.comm):
        values = evaluate(mesh, origin, source)
        if values.ndim > 1:
            raise ValueError("The source must be a scalar, but gives a matrix on each cell.")
    return _finite(mesh, values[:, None])


def _finite(mesh: FineMesh, values: np.ndarray) -> np.ndarray:
    """The values, which have a row for each cell."""
    with together(mesh.comm):
        if not np.isfinite(values).all():
            cell = np.isfinite(values).all(axis=1).argmin()
            raise ValueError(f"The source is not finite at x = {mesh.where(cell)}.")
    return values


def _wells(space: Space, wells: Wells) -> tuple[np.ndarray, np.ndarray]:
    """The cells with a well, and their element vectors. Cells that meet there share its rate."""
    if space.shape:
        raise TypeError("Wells are a source for a scalar equation.")
    mesh = space.mesh
    points = as_points(wells.points, mesh.gdim, "Wells")
    rates = rates_of(wells, len(points))
    point, cells, vectors = point_loads(mesh, points, "The well at")
    return cells, vectors * rates[point, None]


def rates_of(wells: Wells, count: int) -> np.ndarray:
    """One for each of so many wells. Local."""
    rates = real(wells.rates)
    if rates.shape not in ((), (1,), (count,)) or not np.isfinite(rates).all():
        raise ValueError(f"Wells needs one finite rate, or one for each of its {count} points.")
    return np.broadcast_to(rates, count)


def point_loads(mesh: FineMesh, points: np.ndarray, what: str) -> tuple[np.ndarray, ...]:
    """The triples (point, local cell, element vector) of sources of the rate 1. Collective."""
    point, cell, weights = locate(mesh.domain, points, mesh.cells_near(points))
    hits = count_hits(mesh.comm, points, point, what)
    cells = mesh.domain.topology.original_cell_index[cell] - mesh.start
    return point, cells, weights / hits[point, None]
