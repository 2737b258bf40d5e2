"""Element matrices and vectors of the P1/Q1 space, from UFL forms.

DOLFINx compiles each form. Its kernel is called cell by cell, without a global sparsity pattern,
because the condensation wants the element matrices themselves.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import jit

from lodfenics.support.kernels import compiled
from lodfenics.support.parallel import ALONE

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 7)

type Form = Callable[..., ufl.Form]


def domain(cell: str, gdim: int) -> ufl.Mesh:
    """A new UFL domain of straight-sided cells."""
    return ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(gdim,)))


def mass(u: Any, v: Any) -> ufl.Form:
    """The L2 product."""
    return u * v * ufl.dx


def facet_mass(u: Any, v: Any) -> ufl.Form:
    """The L2 product on one facet."""
    return u * v * ufl.ds


def load(_: Any, v: Any) -> ufl.Form:
    """The integral of each nodal function."""
    return v * ufl.dx


def integrate(
    form: Form,
    cell: str,
    points: np.ndarray,
    cells: np.ndarray,
    *,
    constants: np.ndarray | None = None,
    facets: np.ndarray | None = None,
) -> np.ndarray:
    """The element tensors of a form, shape (n, k) or (n, k, k). Local.

    Args:
        form: A function of the trial and the test function.
        cell: Name of the cell type.
        points: Coordinates, shape (vertices, gdim).
        cells: Vertices of each cell, shape (n, k).
        constants: The flattened value of the form's constant on each cell, shape (n, size).
        facets: For a facet integral, the local facet of each cell.
    """
    kernel, rank, _ = _compile(form, cell, points.shape[1])
    count, corners = cells.shape
    result = np.zeros((count, corners**rank))
    if constants is None:
        constants = np.zeros((count, 0))
    _call_kernel(
        kernel,
        np.ascontiguousarray(points, dtype=float),
        np.ascontiguousarray(cells, dtype=np.int32),
        np.ascontiguousarray(constants, dtype=float),
        np.zeros(count, np.int32) if facets is None else facets.astype(np.int32),
        np.zeros((corners, 3)),
        np.zeros(2, np.uint8),
        result,
    )
    return result.reshape(count, *[corners] * rank)


@cache
def _compile(form: Form, cell: str, gdim: int) -> tuple[Any, int, Any]:
    space = ufl.FunctionSpace(domain(cell, gdim), basix.ufl.element("Lagrange", cell, 1))
    symbolic = form(ufl.TrialFunction(space), ufl.TestFunction(space))
    compiled, module, _ = jit.ffcx_jit(
        ALONE,
        symbolic,
        form_compiler_options={"scalar_type": np.float64},
        jit_options={"timeout": 120},  # Another rank may be compiling the same form.
    )
    address = module.ffi.cast("uintptr_t", compiled.form_integrals[0].tabulate_tensor_float64)
    return _KERNEL(int(address)), len(symbolic.arguments()), module


@compiled
def _call_kernel(
    kernel: Any,
    points: np.ndarray,
    cells: np.ndarray,
    constants: np.ndarray,
    facets: np.ndarray,
    corners: np.ndarray,
    permutation: np.ndarray,
    result: np.ndarray,
) -> None:
    # The caller owns all arrays: numba would free one of its own once only its address is in use.
    for cell in range(len(cells)):
        # Relative to the first corner, so that map coordinates near 1e6 cost no digits.
        for corner in range(cells.shape[1]):
            for axis in range(points.shape[1]):
                corners[corner, axis] = (
                    points[cells[cell, corner], axis] - points[cells[cell, 0], axis]
                )
        kernel(
            np.intp(result.ctypes.data) + 8 * cell * result.shape[1],
            0,
            np.intp(constants.ctypes.data) + 8 * cell * constants.shape[1],
            np.intp(corners.ctypes.data),
            np.intp(facets.ctypes.data) + 4 * cell,
            np.intp(permutation.ctypes.data),
            0,
        )
