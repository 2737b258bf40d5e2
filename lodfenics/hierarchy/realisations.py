"""Turn what a user gives as a coefficient or source into one value per fine cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from lodfenics.fields import shapes
from lodfenics.fields.base import Field, Sites, fixed_values, run_all
from lodfenics.fields.masks import is_masked, nan_where_masked
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.points import holding_cells, values_at, values_in_cells
from lodfenics.support import ending
from lodfenics.support.messages import warn
from lodfenics.support.parallel import broadcast, gather_all, ranks_within, route, together

type Convert = Callable[[Any], np.ndarray]


@dataclass(frozen=True)
class Origin:
    """The user's mesh, and DOLFINx's global index in it of each of a fine mesh's `inputs`."""

    mesh: dolfinx.mesh.Mesh
    cells: np.ndarray


def sites(mesh: FineMesh, origin: Origin | None) -> Sites:
    """The fine mesh as random fields see it."""

    def zone(tag: int) -> np.ndarray:
        mask = np.zeros(len(mesh.file_cells), bool)
        mask[mesh.zones[mesh.zones[:, 1] == tag, 0]] = True
        return mesh.inherit(mask)

    @lru_cache(4)  # A multilevel run asks for the same points for each of its meshes and terms.
    def cells_of(points: bytes) -> np.ndarray:
        return holding_cells(mesh, np.frombuffer(points).reshape(3, -1).T)

    def probe(given: Any, points: np.ndarray) -> np.ndarray:
        cells = cells_of(points.astype(float).tobytes())
        with together(mesh.comm):
            values = fixed_values(sites(mesh, origin), given)
        return mesh.gathered(values, cells)

    zones: dict[str | int, int] = {
        name: tag for name, (dim, tag) in mesh.groups.items() if dim == mesh.kind.dim
    }
    zones.update((tag, tag) for tag in mesh.zone_tags)
    return Sites(
        x=mesh.midpoints,
        lower=mesh.lower,
        upper=mesh.upper,
        spacing=mesh.spacing,
        dim=mesh.kind.dim,
        gdim=mesh.gdim,
        zones=zones,
        zone=zone,
        evaluate=lambda realisation: evaluate(mesh, origin, realisation, real_or_nan),
        array_shape=mesh.array_shape,
        fine_cells=mesh.levels.cells,
        probe=probe,
    )


def lives_on_a_mesh(given: Any) -> bool:
    """Whether evaluating a realisation takes the fine mesh and all its ranks."""
    if isinstance(given, list | tuple) and len(given) <= 3:  # A diagonal's parts
        return any(map(lives_on_a_mesh, given))
    return isinstance(given, ufl.core.expr.Expr) and not isinstance(given, fem.Constant)


def real(given: Any) -> np.ndarray:
    """Real numbers, of which none is masked, as an array of floats."""
    if is_masked(given):
        raise ValueError(
            "Some of the given values are masked. Say what holds there, as with values.filled(0)."
        )
    return real_or_nan(given)


def real_or_nan(given: Any) -> np.ndarray:
    """The same with NaN where masked. A coefficient may be masked outside the zone that uses it."""
    values = nan_where_masked(given)
    if values.dtype.kind not in "biuf":
        kind = "complex numbers" if values.dtype.kind == "c" else type(given).__name__
        raise TypeError(f"Expected real numbers, a callable of x or a Function, not {kind}.")
    return values.astype(float, copy=False)


def evaluate(
    mesh: FineMesh, origin: Origin | None, given: Any, convert: Convert = real
) -> np.ndarray:
    """The values at the midpoints, shape (n,) or (n, gdim, gdim). See `Sites.evaluate`.

    `convert` makes floats of the user's numbers, and so decides what becomes of masked ones.
    """
    count = mesh.size
    gdim = mesh.gdim
    if isinstance(given, fem.Function):
        shape = given.ufl_shape
        if shape not in ((), (gdim, gdim)):
            raise ValueError(f"A Function must be scalar or {gdim} x {gdim}, not of shape {shape}.")
        return real(sample_function(mesh, origin, given)).reshape(count, *shape)
    if isinstance(given, fem.Constant):
        given = given.value
    elif isinstance(given, ufl.core.expr.Expr):
        return _sample_expression(mesh, on_fine_mesh(mesh, origin, given))
    if isinstance(given, Field):
        return fixed_values(sites(mesh, origin), given)
    if callable(given):
        return call(given, mesh.midpoints, gdim, convert)
    if shapes.is_one_per_axis(given, mesh.array_shape, gdim):
        parts = run_all(partial(evaluate, mesh, origin, part, convert) for part in given)
        if any(part.ndim > 1 for part in parts):
            raise ValueError("The parts of a diagonal must be scalars, but one gives matrices.")
        return shapes.diagonal_matrices(np.column_stack(parts))
    values = _from_array(mesh, real_or_nan(given))
    if is_masked(given) and np.isnan(values).any():  # Other cells than the mesh's may be masked.
        convert(given)
    return values


def _from_array(mesh: FineMesh, values: np.ndarray) -> np.ndarray:
    """From a constant, or from an entry for each of the user's cells."""
    gdim = mesh.gdim
    cells = mesh.array_shape
    is_plan = shapes.fits(values.shape, cells[1:])  # As in a section of n x n cells
    if _counts_layers(mesh, values.shape) and len(values) != gdim and not is_plan:
        values = values.reshape(-1, 1, 1)
    if values.shape == (gdim,) and gdim > 1 and not shapes.fits(values.shape, cells):
        if _counts_layers(mesh, values.shape) and np.ptp(values) > 0 and mesh.comm.rank == 0:
            warn(
                f"{gdim} numbers are read as a diagonal tensor, although the grid has {gdim} "
                f"layers. {shapes.for_layers(cells)} For a tensor, give numpy.diag(values)."
            )
        values = np.diag(values)
    elif values.shape not in ((), (gdim, gdim)) or values.shape == cells:
        entries = shapes.by_cell(values, cells, gdim)[mesh.file_cells]
        return mesh.inherit(shapes.diagonal_matrices(entries) if entries.ndim == 2 else entries)
    return np.broadcast_to(values, (mesh.size, *values.shape))


def _counts_layers(mesh: FineMesh, shape: shapes.Shape) -> bool:
    """Whether this is the shape (nz,) on a grid of several layers, and not that of its cells."""
    cells = mesh.array_shape
    is_section = len(cells) == 2 and not mesh.groups.keys().isdisjoint({"zmin", "zmax"})
    has_layers = (len(cells) == 3 or is_section) and cells[0] > 1
    return has_layers and shape == cells[:1] and not shapes.fits(shape, cells)


def warn_of_layers_as_samples(mesh: FineMesh, samples: Any) -> None:
    """If a user's bare sequence of samples has one number for each layer. Local."""
    is_array = isinstance(samples, np.ndarray) and samples.ndim == 1
    if not (is_array or isinstance(samples, list | tuple)):
        return
    count = len(samples)
    if _counts_layers(mesh, (count,)) and all(isinstance(each, Real) for each in samples):
        warn(
            f"The coefficient's {count} numbers are read as {count} samples, each constant in "
            f"space, although the grid has {count} layers. {shapes.for_layers(mesh.array_shape)} "
            "For samples, give fields.Ensemble(values)."
        )


def call(
    function: Any, x: np.ndarray, gdim: int | None = None, convert: Convert = real
) -> np.ndarray:
    """A user's function at points of shape (3, n). It may give matrices if `gdim` is set."""
    count = x.shape[1]
    if count == 0:
        return np.zeros(0)
    values = convert(function(x.copy()))
    if values.shape in ((), (count,), (1, count)):
        return np.broadcast_to(values, (1, count))[0]
    if gdim is not None:
        if values.shape in ((gdim * gdim, count), (gdim, gdim, count)):
            return values.reshape(gdim, gdim, count).transpose(2, 0, 1)
        if values.shape in ((gdim, gdim), (count, gdim, gdim)):
            return np.broadcast_to(values, (count, gdim, gdim))
        if values.shape == (gdim, count):
            return shapes.diagonal_matrices(values.T)
    matrices = f", ({gdim}, n) for diagonals or ({gdim}, {gdim}, n) for matrices" if gdim else ""
    raise ValueError(
        f"For x of shape (3, n) a callable must return shape (n,){matrices}, but for n = {count} "
        f"it returned shape {values.shape}."
    )


def on_fine_mesh(mesh: FineMesh, origin: Origin | None, expression: Any) -> Any:
    """A UFL expression on any mesh as one on the fine mesh. Collective.

    Functions on another mesh are replaced by their values at the fine cells' midpoints.
    """
    if isinstance(expression, ufl.classes.Condition):
        expression = ufl.conditional(expression, 1.0, 0.0)
    replacements = {}
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(expression):
        if all(domain is mesh.domain.ufl_domain() for domain in terminal.ufl_domains()):
            continue
        if isinstance(terminal, ufl.SpatialCoordinate):
            replacements[terminal] = ufl.SpatialCoordinate(mesh.domain)
        elif isinstance(terminal, fem.Constant):
            replacements[terminal] = fem.Constant(mesh.domain, terminal.value)
        elif isinstance(terminal, fem.Function) and not _has_derivatives(expression):
            values = sample_function(mesh, origin, terminal).reshape(mesh.size, *terminal.ufl_shape)
            replacements[terminal] = mesh.cell_function(values, "f")
        else:
            raise ValueError(
                "This UFL expression uses derivatives or cell geometry of another mesh. Write it "
                "on the fine mesh, hierarchy.mesh, or interpolate it into a Function."
            )
    return ufl.replace(expression, replacements)


def _has_derivatives(expression: Any) -> bool:
    parts = ufl.corealg.traversal.unique_pre_traversal(expression)
    return any(isinstance(part, ufl.classes.Derivative) for part in parts)


def _sample_expression(mesh: FineMesh, expression: Any) -> np.ndarray:
    shape = expression.ufl_shape
    gdim = mesh.gdim
    if shape not in ((), (gdim, gdim)):
        raise ValueError(f"An expression must be scalar or {gdim} x {gdim}, not of shape {shape}.")
    midpoint = mesh.function_space(0).element.interpolation_points
    with ending.postponed():  # An interrupted compiler would leave a lock in its cache.
        compiled = fem.Expression(expression, midpoint, comm=mesh.comm)
    return real(compiled.eval(mesh.domain, mesh.cell_index)).reshape(mesh.size, *shape)


def sample_function(mesh: FineMesh, origin: Origin | None, function: fem.Function) -> np.ndarray:
    """A Function on any mesh at the midpoints, shape (n, components). Collective."""
    own = function.function_space.mesh
    points = mesh.midpoints.T
    if own._cpp_object is mesh.domain._cpp_object:
        return values_in_cells(function, points, mesh.cell_index)
    if origin is not None and own._cpp_object is origin.mesh._cpp_object:
        start = own.topology.index_map(mesh.kind.dim).local_range[0]
        cells = mesh.inherit(origin.cells)
        owners = np.searchsorted(gather_all(mesh.comm, start), cells, side="right") - 1
        (cells, points), reply = route(mesh.comm, owners, cells, points)
        with together(mesh.comm):
            values = values_in_cells(function, points, cells - start)
        return reply(values)
    what = "The Function is defined on another mesh, and the point"
    if own.comm.size == 1:
        with together(mesh.comm):
            return values_at(function, points, what)
    if own.comm.size != mesh.comm.size or ranks_within(own.comm, mesh.comm) is None:
        raise ValueError(
            "The Function's mesh is spread over other ranks than the hierarchy's. Create both on "
            "the same communicator."
        )
    for rank in range(mesh.comm.size):
        found = values_at(function, broadcast(mesh.comm, points, rank), what)
        if rank == mesh.comm.rank:
            values = found
    return values
