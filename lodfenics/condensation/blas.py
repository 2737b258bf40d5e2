"""SciPy's BLAS, callable from numba on parts of arrays, without copies.

Matrices are addresses with a leading dimension, in Fortran's order: the upper triangle of a C array
is "L" here. The routines are bound by name, not by pointer, so that numba can cache the callers.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas

from lodfenics.condensation import tiles
from lodfenics.support.kernels import kernel, typed

# BLAS's flags: the lower triangle, a matrix as it is, and its transpose.
L, N, T = (ord(letter) for letter in "LNT")

_LARGEST_TILED = 2048  # Rows or columns. Beyond, the copies that BLAS makes pay for themselves.


def _require_32_bit_integers(signature: str) -> None:
    """Refuse a routine with this C signature if it would misread what `_ref` gives it."""
    if ", int *" not in signature:
        raise ImportError(
            "lodfenics needs a SciPy whose BLAS takes 32-bit integers, but this one's does not. "
            "Install SciPy from PyPI or from conda-forge, or build it without ILP64."
        )


def _routine(name: str, arguments: int) -> Any:
    """A routine whose arguments are all addresses, as Fortran passes them."""
    _require_32_bit_integers(repr(cython_blas.__pyx_capi__[name]))  # The capsule's name has it.
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"lodfenics_{name}", address)
    return types.ExternalFunction(f"lodfenics_{name}", types.void(*[types.intp] * arguments))


_gemm = _routine("dgemm", 13)
_syrk = _routine("dsyrk", 10)


@intrinsic
def _ref(_: Any, value: Any) -> Any:
    """The address of a copy on the stack: a double for a float, and else a 32-bit integer."""
    stored = types.float64 if isinstance(value, types.Float) else types.int32

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(
            builder, context.cast(builder, arguments[0], value, stored)
        )
        return builder.ptrtoint(slot, context.get_value_type(types.intp))

    return types.intp(value), generate


@kernel
def at(array: np.ndarray) -> int:
    """The address of an array, which must stay alive while it is in use."""
    return int(np.intp(array.ctypes.data))


# fmt: off
@typed("void(i8, i8, i8, i8, i8, f8, i8, i8, i8, i8, f8, i8, i8)")
def gemm(ta: int, tb: int, m: int, n: int, k: int, alpha: float, a: int, lda: int,
         b: int, ldb: int, beta: float, c: int, ldc: int) -> None:
    """C = alpha op(A) op(B) + beta C."""
    if tiles.available() and ta == N and max(m, n) <= _LARGEST_TILED:
        # The tiles take C's order, in which this is op(B)^T A^T.
        row = ldb if tb == N else 1
        term = 1 if tb == N else ldb
        tiles.product(n, m, k, alpha, b, row, term, a, lda, beta, c, ldc, False)
        return
    _gemm(_ref(ta), _ref(tb), _ref(m), _ref(n), _ref(k), _ref(alpha), a, _ref(lda),
          b, _ref(ldb), _ref(beta), c, _ref(ldc))


@typed("void(i8, i8, i8, i8, i8)")
def syrk(n: int, k: int, a: int, lda: int, c: int) -> None:
    """C = -A A^T, for a contiguous C. Its other triangle may be overwritten too."""
    if tiles.available() and n <= _LARGEST_TILED:
        tiles.product(n, n, k, -1.0, a, 1, lda, a, lda, 0.0, c, n, True)
        return
    _syrk(_ref(L), _ref(N), _ref(n), _ref(k), _ref(-1.0), a, _ref(lda), _ref(0.0), c, _ref(n))
# fmt: on
