"""Arithmetic on eight consecutive doubles at once, for kernels.

numba unrolls so short a loop into single operations. LLVM maps these vectors to whatever registers
the processor has. An operand is a C-contiguous array of any shape and a flat offset, unchecked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lodfenics.support.kernels import compiled

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ALIGNMENT = 8  # Bytes: that of a double, since an offset may be any.


def aligned_zeros(length: int) -> np.ndarray:
    """They start with a line of the cache, so that no vector of eight straddles two lines."""
    room = np.zeros(length + LANES)
    start = _first_aligned(room)
    return room[start : start + length]


@compiled
def _first_aligned(array: np.ndarray) -> int:
    """Compiled, since the caches of other modules' kernels follow only a module that has one."""
    return int(-(np.intp(array.ctypes.data) // array.itemsize) % LANES)


def spread(builder: Any, value: Any) -> Any:
    """Write the instructions for a vector with the value in every lane."""
    word = ir.IntType(32)
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, LANES)(None))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError(f"Lanes need a C-contiguous array of doubles, not {kind}.")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), VECTOR.as_pointer())


def _load(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.load(_pointer(context, builder, kind, array, offset), align=_ALIGNMENT)


def _add_product(builder: Any, pointer: Any, first: Any, second: Any) -> None:
    fusable = ["contract"]
    product = builder.fmul(first, second, flags=fusable)
    old = builder.load(pointer, align=_ALIGNMENT)
    builder.store(builder.fadd(old, product, flags=fusable), pointer, align=_ALIGNMENT)


@intrinsic
def clear(_: Any, target: Any, i: Any) -> Any:
    """target[i:] = 0."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, target, *arguments)
        builder.store(VECTOR(None), pointer, align=_ALIGNMENT)

    return types.void(target, types.intp), generate


@intrinsic
def copy(_: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
    """target[i:] = source[j:]."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, target, *arguments[:2])
        builder.store(_load(context, builder, source, *arguments[2:]), pointer, align=_ALIGNMENT)

    return types.void(target, types.intp, source, types.intp), generate


@intrinsic
def add(_: Any, target: Any, i: Any, factor: Any, source: Any, j: Any) -> Any:
    """target[i:] += factor * source[j:]."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, target, *arguments[:2])
        given = _load(context, builder, source, *arguments[3:])
        _add_product(builder, pointer, spread(builder, arguments[2]), given)

    return types.void(target, types.intp, types.float64, source, types.intp), generate


@intrinsic
def add_products(_: Any, target: Any, i: Any, first: Any, j: Any, second: Any, k: Any) -> Any:
    """target[i:] += first[j:] * second[k:]."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, target, *arguments[:2])
        left = _load(context, builder, first, *arguments[2:4])
        right = _load(context, builder, second, *arguments[4:])
        _add_product(builder, pointer, left, right)

    return types.void(target, types.intp, first, types.intp, second, types.intp), generate
