"""Views of arrays that cost a kernel nothing.

numba counts the references to an array with atomic instructions, whenever a view is made or passed
on. On a small node that takes as long as the arithmetic. These views are not counted, so their
array must stay alive while they are in use, as an argument from Python does.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from lodfenics.support.kernels import inlined


@intrinsic
def _view(_: Any, array: Any, offset: Any, shape: Any) -> Any:
    """The entries of a contiguous array from `offset` on, in a shape, and without an owner."""
    if array.layout != "C":
        raise TypeError(f"A view needs a C-contiguous array, not {array}.")
    kind = types.Array(array.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        lengths = cgutils.unpack_tuple(builder, arguments[2])
        strides = [given.itemsize]
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        view = context.make_array(kind)(context, builder)
        data = builder.gep(given.data, [arguments[1]])
        populate_array(view, data, lengths, strides, given.itemsize, meminfo=None)
        return view._getvalue()

    return kind(array, types.intp, types.UniTuple(types.intp, len(shape))), generate


@inlined
def vector_at(array: np.ndarray, offset: int, length: int) -> np.ndarray:
    """A part of a contiguous array, viewed as a vector."""
    return _view(array, offset, (length,))


@inlined
def matrix_at(array: np.ndarray, offset: int, rows: int, columns: int) -> np.ndarray:
    """A part of a contiguous array, viewed as a matrix."""
    return _view(array, offset, (rows, columns))
