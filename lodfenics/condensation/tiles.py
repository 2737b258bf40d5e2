"""Matrix products in tiles that stay in the registers of a processor with AVX-512.

OpenBLAS's kernels for AVX2 first copy both factors, which for a small front takes as long as the
product. These tiles read the factors where they lie. They are about twice as fast as those kernels,
and about as fast as its kernels for AVX-512, which not every installation selects. numba cannot
keep an array in registers, so a tile is written in LLVM's vector instructions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lodfenics.support.kernels import typed

LANES = 8
_FLOAT = 8  # Bytes, to reckon addresses.
_ROWS = 8  # With three registers a row, a tile takes 24 of the 32, and leaves some for the factors.
_COLUMNS = 3 * LANES
_DEPTH = 128  # Terms of a sum at a time. So many rows of a strip of B stay in the first cache.
_HEIGHT = 64  # Rows of A at a time, which stay in the second cache.

_INDEX = ir.IntType(64)
_WORD = ir.IntType(32)
_DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(_DOUBLE, LANES)


def spread(builder: Any, value: Any) -> Any:
    """Write the instructions for a vector with the value in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, LANES)(None))


@intrinsic
def available(_: Any) -> Any:
    """Whether numba compiles for such a processor. On any other, the tiles would be slow."""

    def generate(context: Any, *_: Any) -> Any:
        _, _, features = context.codegen().magic_tuple()
        return context.get_constant(types.boolean, "+avx512f" in features.split(","))

    return types.boolean(), generate


class _Writer:
    """Writes the instructions of a tile. Addresses are integers, and offsets count doubles."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._builder.call(function, arguments)

    def pointer(self, address: Any, *offsets: Any) -> Any:
        """To the double at the sum of the offsets."""
        pointer = self._builder.inttoptr(address, _DOUBLE.as_pointer())
        for offset in offsets:
            pointer = self._builder.gep(pointer, [offset])
        return pointer

    def mask(self, start: int, end: Any) -> Any:
        """Which of the columns from `start` on lie before `end`."""
        columns = ir.VectorType(_INDEX, LANES)(list(range(start, start + LANES)))
        return self._builder.icmp_signed("<", columns, spread(self._builder, end))

    def load(self, pointer: Any, mask: Any) -> Any:
        """Lanes outside the mask are 0, and their memory is not touched."""
        name = "llvm.masked.load.v8f64.p0"
        pointer = self._builder.bitcast(pointer, VECTOR.as_pointer())
        return self._call(name, VECTOR, pointer, _WORD(_FLOAT), mask, VECTOR(None))

    def store(self, value: Any, pointer: Any, mask: Any) -> None:
        """Only the lanes in the mask."""
        pointer = self._builder.bitcast(pointer, VECTOR.as_pointer())
        self._call("llvm.masked.store.v8f64.p0", ir.VoidType(), value, pointer, _WORD(_FLOAT), mask)

    def fused(self, first: Any, second: Any, addend: Any) -> Any:
        """first * second + addend."""
        return self._call("llvm.fmuladd.v8f64", VECTOR, first, second, addend)


def _tile(rows: int, registers: int) -> Any:
    """`product` for at most so many rows, and for columns that end in the last of the registers."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        m, n, k, alpha, a, a_row, a_term, b, b_row, beta, c, c_row = arguments
        write = _Writer(builder)
        starts = [_INDEX(LANES * register) for register in range(registers)]
        masks = [write.mask(0, _INDEX(LANES))] * (registers - 1)
        masks.append(write.mask(LANES * (registers - 1), n))
        exists = [builder.icmp_signed("<", _INDEX(row), m) for row in range(rows)]
        # A row beyond the last repeats the first, so that the loop needs no branch.
        offsets = [
            builder.select(exists[row], builder.mul(_INDEX(row), a_row), _INDEX(0))
            for row in range(rows)
        ]
        sums = [[cgutils.alloca_once_value(builder, VECTOR(None)) for _ in starts] for _ in exists]

        with cgutils.for_range(builder, k) as loop:
            in_a = builder.mul(loop.index, a_term)
            in_b = builder.mul(loop.index, b_row)
            parts = [
                write.load(write.pointer(b, in_b, start), mask)
                for start, mask in zip(starts, masks, strict=True)
            ]
            for offset, of_row in zip(offsets, sums, strict=True):
                factor = spread(builder, builder.load(write.pointer(a, in_a, offset)))
                for part, place in zip(parts, of_row, strict=True):
                    builder.store(write.fused(factor, part, builder.load(place)), place)

        def finish(keeps: bool) -> None:
            for row in range(rows):
                with builder.if_then(exists[row], likely=True):
                    for start, mask, place in zip(starts, masks, sums[row], strict=True):
                        target = write.pointer(c, builder.mul(_INDEX(row), c_row), start)
                        new = builder.fmul(spread(builder, alpha), builder.load(place))
                        if keeps:
                            new = write.fused(spread(builder, beta), write.load(target, mask), new)
                        write.store(new, target, mask)

        # As in BLAS, C is not read if beta is 0: it may hold NaN.
        with builder.if_else(builder.fcmp_ordered("==", beta, _DOUBLE(0.0))) as branches:
            for branch, keeps in zip(branches, (False, True), strict=True):
                with branch:
                    finish(keeps)

    def tile(_, m, n, k, alpha, a, a_row, a_term, b, b_row, beta, c, c_row):  # type: ignore[no-untyped-def]
        return types.void(m, n, k, alpha, a, a_row, a_term, b, b_row, beta, c, c_row), generate

    return intrinsic(tile)


_narrow = _tile(_ROWS, 1)
_middle = _tile(_ROWS, 2)
_wide = _tile(_ROWS, 3)
_flat = _tile(_ROWS // 2, 3)


# fmt: off
@typed("void(i8, i8, i8, f8, i8, i8, i8, i8, i8, f8, i8, i8, b1)")
def product(m: int, n: int, k: int, alpha: float, a: int, a_row: int, a_term: int,
            b: int, b_row: int, beta: float, c: int, c_row: int, upper: bool) -> None:
    """C = alpha A B + beta C, for the shapes (m, k) and (k, n).

    The matrices are addresses, with the number of doubles from one row to the next. A also has
    that from one column to the next, so it may be a transpose. With `upper`, the tiles below the
    diagonal of C are skipped.
    """
    for term in range(0, max(k, 1), _DEPTH):  # An empty sum still scales C.
        terms = min(_DEPTH, k - term)
        keep = beta if term == 0 else 1.0
        for top in range(0, m, _HEIGHT):
            for column in range(top if upper else 0, n, _COLUMNS):
                columns = min(_COLUMNS, n - column)
                end = min(m, top + _HEIGHT, column + columns if upper else m)
                right = b + _FLOAT * (term * b_row + column)
                for row in range(top, end, _ROWS):
                    left = a + _FLOAT * (row * a_row + term * a_term)
                    into = c + _FLOAT * (row * c_row + column)
                    given = (end - row, columns, terms, alpha, left, a_row, a_term,
                             right, b_row, keep, into, c_row)
                    if columns <= LANES:
                        _narrow(*given)
                    elif columns <= 2 * LANES:
                        _middle(*given)
                    elif end - row <= _ROWS // 2:
                        _flat(*given)
                    else:
                        _wide(*given)
# fmt: on
