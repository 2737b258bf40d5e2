"""A condition's data on its facets or cells, from a number, a callable, an array or a raster.

All is collective. A `label` says in messages what is evaluated.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from lodfenics.diffusion.jumps import with_jumps
from lodfenics.fields import Field, Raster, shapes
from lodfenics.fields.base import fixed_values
from lodfenics.hierarchy import realisations
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.space.space import Space
from lodfenics.support.parallel import together, total

_NUDGE = 1e-3  # Of the way to its cell's midpoint. A facet may lie on the edge of a pixel.
_ONE_SIDE = 0.75  # If this share of a group's facets face along one axis, it is a side of a grid.


@dataclass(frozen=True)
class Support:
    """The *pieces* on which a condition acts, on one rank: facets, whole cells, or vertices.

    Attributes:
        cells: The local cell of each piece. An inner facet is a piece of both its cells.
        corners: Which of that cell's corners it has, shape (pieces, corners).
    """

    hierarchy: Hierarchy
    space: Space
    cells: np.ndarray
    corners: np.ndarray

    @classmethod
    def of_cells(cls, hierarchy: Hierarchy, space: Space, cells: np.ndarray) -> "Support":
        """Whole ones."""
        corners = np.arange(space.dofs.shape[1])
        return cls(hierarchy, space, cells, np.broadcast_to(corners, (len(cells), len(corners))))

    @classmethod
    def of_facets(cls, hierarchy: Hierarchy, space: Space, rows: np.ndarray) -> "Support":
        """From rows of `FineMesh.facets`."""
        return cls(hierarchy, space, rows[:, 0], space.mesh.kind.facets[rows[:, 1]])

    def where(self, mask: np.ndarray) -> "Support":
        """Some of the pieces."""
        return replace(self, cells=self.cells[mask], corners=self.corners[mask])

    @property
    def has_whole_cells(self) -> bool:
        """Whether the pieces are such."""
        return self.corners.shape[1] == self.space.dofs.shape[1]

    @property
    def dofs(self) -> np.ndarray:
        """Shape (pieces, corners)."""
        return self.space.dofs[self.cells[:, None], self.corners]

    @property
    def midpoints(self) -> np.ndarray:
        """Shape (pieces, gdim)."""
        mesh = self.space.mesh
        if self.has_whole_cells:
            return mesh.midpoints.T[self.cells, : mesh.gdim]
        return self.space.points[self.dofs].mean(axis=1)

    def touched(self) -> np.ndarray:
        """Which local dofs belong to a piece, which may lie on another rank."""
        result = np.zeros(self.space.size, np.int8)
        result[self.dofs] = 1
        return self.space.combine(result, np.maximum) > 0


def at_dofs(support: Support, label: str, given: Any) -> np.ndarray:
    """A value for each local dof, which is 0 off the support.

    Where pieces with different values meet, it lies halfway between the lowest and the highest.
    """
    space = support.space
    touched = support.touched()
    result = np.zeros(space.size)
    if not _is_by_cell(given):
        result[touched] = _at_places(space.mesh, label, given, space.points[touched])
        return result
    values = on_pieces(support, label, given)
    extremes = np.full((space.size, 2), -np.inf)
    np.maximum.at(extremes, support.dofs, np.column_stack([values, -values])[:, None])
    highest, negated = space.combine(extremes, np.maximum)[touched].T
    result[touched] = (highest - negated) / 2
    return result


def at_corners(support: Support, label: str, given: Any) -> np.ndarray:
    """On each facet by itself, so that it may jump between them. Shape (pieces, corners)."""
    if not _is_formula(given):
        return np.broadcast_to(on_pieces(support, label, given)[:, None], support.corners.shape)
    space = support.space
    distinct, index = np.unique(support.dofs, return_inverse=True)
    values = _at_places(space.mesh, label, given, space.points[distinct])[index]
    corners = space.points[support.dofs]
    return with_jumps(space.comm, lambda points: _call(given, points), corners, values)


def on_pieces(support: Support, label: str, given: Any) -> np.ndarray:
    """One value for each, that at its midpoint or in its cell. All others are ignored."""
    mesh = support.space.mesh
    if not (support.has_whole_cells or _is_by_cell(given)):
        return _at_places(mesh, label, given, support.midpoints)
    if isinstance(given, Field) and not given.is_fixed:
        raise TypeError(f"{label} is not random, so it takes no such field. A dict gives zones.")
    axis = _facing_axis(support)
    with together(mesh.comm):
        try:
            values = _in_cells(support, given, axis)
        except (ValueError, TypeError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            side = ""
            if axis is not None and not isinstance(given, Field):
                side = f" This side of the grid has the shape {_without(mesh.array_shape, axis)}."
            raise kind(f"{label} cannot be read: {error}{side}") from error
        if values.ndim > 1:
            raise ValueError(f"{label} must be a scalar, but gives a matrix on each cell.")
        _require_finite(label, values, support.midpoints)
    return values


def varies(given: Any) -> bool:
    """Whether it has a form that may vary in space. Local."""
    return _is_by_cell(given) or _is_formula(given)


def _is_by_cell(given: Any) -> bool:
    """Whether it is an array or a field. Local."""
    if isinstance(given, Field | list | tuple):
        return True
    return hasattr(given, "__array__") and not callable(given) and np.ndim(given) > 0


def _is_formula(given: Any) -> bool:
    return callable(given) and not isinstance(given, ufl.core.expr.Expr)


def _in_cells(support: Support, given: Any, axis: int | None) -> np.ndarray:
    mesh = support.space.mesh
    sites = support.hierarchy.sites
    if isinstance(given, Raster):  # It need not cover the rest of the mesh.
        x = mesh.midpoints[:, support.cells]
        x[: mesh.gdim] += (1 - _NUDGE) * (support.midpoints.T - x[: mesh.gdim])
        return fixed_values(replace(sites, x=x), given)
    if _is_by_cell(given) and not isinstance(given, Field) and len(mesh.array_shape) > 1:
        given = _on_grid(realisations.real_or_nan(given), mesh.array_shape, axis)
    return sites.evaluate(given)[support.cells]


def _on_grid(values: np.ndarray, grid: shapes.Shape, axis: int | None) -> np.ndarray:
    """In a grid's shape, if the array has that of the side across an axis, or that of the plan."""
    if shapes.fits(values.shape, grid):
        return values.reshape(grid)
    has_all_axes = values.ndim == len(grid)
    if has_all_axes and all(n in (1, m) for n, m in zip(values.shape, grid, strict=True)):
        return np.broadcast_to(values, grid)
    axes = [] if axis is None else [axis]
    if len(grid) == 3:
        axes.append(0)
    for each in axes:
        if shapes.fits(values.shape, side := _without(grid, each)):
            return np.broadcast_to(np.expand_dims(values.reshape(side), each), grid)
    return values


def _without(grid: shapes.Shape, axis: int) -> shapes.Shape:
    return grid[:axis] + grid[axis + 1 :]


def _facing_axis(support: Support) -> int | None:
    """The axis of a grid's arrays along which these facets face, if there is one."""
    mesh = support.space.mesh
    if len(mesh.array_shape) < 2 or support.corners.shape[1] != mesh.kind.facets.shape[1]:
        return None
    thinnest = np.ptp(support.space.points[support.dofs], axis=1).argmin(axis=1)
    counts = total(mesh.comm, np.bincount(thinnest, minlength=mesh.gdim))
    if counts.max() < _ONE_SIDE * counts.sum():
        return None
    return mesh.gdim - 1 - int(counts.argmax())  # Arrays have x last.


def _call(function: Any, places: np.ndarray) -> np.ndarray:
    x = np.zeros((3, len(places)))
    x[: places.shape[1]] = places.T
    return realisations.call(function, x)


def _at_places(mesh: FineMesh, label: str, given: Any, places: np.ndarray) -> np.ndarray:
    with together(mesh.comm):
        value = given.value if isinstance(given, fem.Constant) else given
        plain = np.asarray(value).dtype.kind in "iuf" and np.ndim(value) == 0
        if isinstance(value, fem.Function) or not (callable(value) or plain):
            raise TypeError(
                f"{label} must be a number or a callable of x, or else an array or a Raster, not "
                f"{value!r}."
            )
        if callable(value):
            values = _call(value, places)
        else:
            values = np.full(len(places), realisations.real(value))
        _require_finite(label, values, places)
    return values


def _require_finite(label: str, values: np.ndarray, places: np.ndarray) -> None:
    """Local."""
    if not np.isfinite(values).all():
        where = places[np.isfinite(values).argmin()].tolist()
        raise ValueError(f"{label} is not finite at x = {where}.")
