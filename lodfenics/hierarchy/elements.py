"""Element matrices and vectors of P1/Q1 spaces, from UFL forms.

DOLFINx compiles each form. Its kernel is called cell by cell, without a global sparsity pattern,
because the condensation wants the element matrices themselves.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.algorithms import extract_type

from lodfenics.support import ending
from lodfenics.support.kernels import compiled, kernel
from lodfenics.support.parallel import ALONE

# UFCx's arguments, all addresses: the tensor, Functions' values, constants, the corners, the local
# facet, its permutation, and a user's data.
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 7)

type Form = Callable[..., ufl.Form]


class _Integral(NamedTuple):
    """A compiled form, and what its kernel needs."""

    kernel: Any
    module: Any  # Owns the kernel's machine code.
    rank: int
    constants: int  # How many numbers it reads for each cell.
    on_facets: bool
    uses_position: bool


def domain(cell: str, gdim: int) -> ufl.Mesh:
    """A new UFL domain of straight-sided cells."""
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(gdim,)))


def mass(u: Any, v: Any) -> ufl.Form:
    """The L2 product."""
    return ufl.inner(u, v) * ufl.dx


def facet_mass(u: Any, v: Any) -> ufl.Form:
    """The L2 product on one facet."""
    return ufl.inner(u, v) * ufl.ds


def load(_: Any, v: Any) -> ufl.Form:
    """The integral of each nodal function."""
    return v * ufl.dx


@cache  # Compiled forms are looked up by their function.
def derivative(axis: int) -> Form:
    """The integral of each nodal function's derivative along an axis."""
    return lambda _, v: v.dx(axis) * ufl.dx


def compiled_form(form: ufl.Form) -> fem.Form:
    """Collective. An interrupted compiler would leave a lock in its cache, and stop later runs."""
    with ending.postponed():
        return fem.form(form)


def integrate(
    form: Form,
    cell: str,
    points: np.ndarray,
    cells: np.ndarray,
    shape: tuple[int, ...] = (),
    *,
    constants: np.ndarray | None = None,
    facets: np.ndarray | None = None,
) -> np.ndarray:
    """The element tensors of a form, shape (n, k) or (n, k, k). Local.

    Args:
        form: A function of the trial and the test function. It has one integral, over all cells
            or over facets, and no `Function` in it.
        cell: Name of the cell type.
        points: Coordinates, shape (vertices, gdim).
        cells: Vertices of each cell, shape (n, corners).
        shape: Of the functions' values. A cell has k = corners * components dofs.
        constants: The flattened value of the form's constant on each cell, shape (n, size).
        facets: For a facet integral, the local facet of each cell.
    """
    integral = _compile(form, cell, points.shape[1], shape)
    count, corners = cells.shape
    dofs = corners * math.prod(shape)
    if constants is None:
        constants = np.zeros((count, 0))
    # The kernel checks nothing: it would read past the constants, or take each cell's first facet.
    if constants.shape[1] != integral.constants:
        raise ValueError(
            f"The form needs {integral.constants} constants per cell, not {constants.shape[1]}."
        )
    if integral.on_facets and facets is None:
        raise ValueError("The form is an integral over facets, where one over cells is needed.")
    result = np.zeros((count, dofs**integral.rank))
    _call_kernel(
        integral.kernel,
        np.ascontiguousarray(points, dtype=float),
        np.ascontiguousarray(cells, dtype=np.int32),
        np.ascontiguousarray(constants, dtype=float),
        np.zeros(count, np.int32) if facets is None else facets.astype(np.int32),
        not integral.uses_position,
        np.zeros((corners, 3)),  # The kernel reads three coordinates in any dimension.
        np.zeros(2, np.uint8),  # No permutation: P1 and Q1 have no dofs inside a facet.
        result,
    )
    return result.reshape(count, *[dofs] * integral.rank)


@kernel
def product(
    matrices: np.ndarray, factors: np.ndarray, cells: np.ndarray, functions: np.ndarray
) -> np.ndarray:
    """The sum of element matrices, each with a factor, times functions of shape (vertices, n)."""
    result = np.zeros_like(functions)
    for cell, corners in enumerate(cells):
        for i, row in enumerate(corners):
            for j, other in enumerate(corners):
                entry = factors[cell] * matrices[cell, i, j]
                for column in range(np.uintp(functions.shape[1])):
                    result[np.uintp(row), column] += entry * functions[np.uintp(other), column]
    return result


@kernel
def energies(matrices: np.ndarray, cells: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """For each cell, the sum of u . K u over functions of shape (vertices, n)."""
    result = np.zeros(len(cells))
    for cell, corners in enumerate(cells):
        for i, row in enumerate(corners):
            for j, other in enumerate(corners):
                both = 0.0
                for column in range(np.uintp(functions.shape[1])):
                    both += functions[np.uintp(row), column] * functions[np.uintp(other), column]
                result[cell] += matrices[cell, i, j] * both
    return result


@cache
def _compile(form: Form, cell: str, gdim: int, shape: tuple[int, ...]) -> _Integral:
    element = basix.ufl.element("Lagrange", cell, 1, shape=shape or None)
    space = ufl.FunctionSpace(domain(cell, gdim), element)
    symbolic = form(ufl.TrialFunction(space), ufl.TestFunction(space))
    measures = {(part.integral_type(), part.subdomain_id()) for part in symbolic.integrals()}
    on_facets = measures == {("exterior_facet", "everywhere")}
    if symbolic.coefficients() or not (on_facets or measures == {("cell", "everywhere")}):
        raise ValueError("The form must be over either dx or ds, with no tags and no Function.")
    code, module, _ = jit.ffcx_jit(
        ALONE,
        symbolic,
        form_compiler_options={"scalar_type": np.float64},
        jit_options={"timeout": 120},  # Another rank may be compiling the same form.
    )
    address = module.ffi.cast("uintptr_t", code.form_integrals[0].tabulate_tensor_float64)
    return _Integral(
        kernel=_KERNEL(int(address)),
        module=module,
        rank=len(symbolic.arguments()),
        constants=sum(int(np.prod(constant.ufl_shape)) for constant in symbolic.constants()),
        on_facets=on_facets,
        uses_position=bool(extract_type(symbolic, ufl.SpatialCoordinate)),
    )


@compiled
def _call_kernel(
    tabulate: Any,
    points: np.ndarray,
    cells: np.ndarray,
    constants: np.ndarray,
    facets: np.ndarray,
    movable: bool,
    corners: np.ndarray,
    permutation: np.ndarray,
    result: np.ndarray,
) -> None:
    # The caller owns all arrays: numba would free one of its own once only its address is in use.
    for cell in range(len(cells)):
        # On a uniform grid, most cells give the kernel the same input as the one before.
        repeats = cell > 0 and constants.shape[1] == 0 and facets[cell] == facets[cell - 1]
        # A cell is moved to the origin if it may be, so that coordinates near 1e6 cost no digits.
        for corner in range(cells.shape[1]):
            for axis in range(points.shape[1]):
                origin = points[cells[cell, 0], axis] if movable else 0.0
                coordinate = points[cells[cell, corner], axis] - origin
                repeats &= coordinate == corners[corner, axis]
                corners[corner, axis] = coordinate
        if repeats:
            for entry in range(result.shape[1]):
                result[cell, entry] = result[cell - 1, entry]
            continue
        # The addresses of this cell's rows: a double has 8 bytes, and a facet's index 4.
        tabulate(
            np.intp(result.ctypes.data) + 8 * cell * result.shape[1],
            0,
            np.intp(constants.ctypes.data) + 8 * cell * constants.shape[1],
            np.intp(corners.ctypes.data),
            np.intp(facets.ctypes.data) + 4 * cell,
            np.intp(permutation.ctypes.data),
            0,
        )
