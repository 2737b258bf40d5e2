"""Dense algebra on one node's front: its e eliminated dofs, then the m rows of its update.

The *panel*, shape (e, e + m), holds [U, W] with U^T U = F_II and U^T W = F_IB. Only upper triangles
are valid. A child's `slots` are the ascending positions of its rows in its parent's front.
"""

import numpy as np

from lodfenics.condensation import blas
from lodfenics.condensation.blas import N, T, at
from lodfenics.support.kernels import inlined, kernel

_BLOCK = 4  # Rows that plain loops handle; gemm does the rest.
_STRIP = 16  # Rows of a thin update per gemm.
_MANY_PIVOTS = 100  # From here on, syrk beats the strips.


@kernel
def merge(
    panel: np.ndarray,
    update: np.ndarray,
    left: np.ndarray,
    left_slots: np.ndarray,
    right: np.ndarray,
    right_slots: np.ndarray,
) -> None:
    """Add two children's updates and eliminate. A front that is not definite gives NaN."""
    pivots, size = panel.shape
    rest = size - pivots
    panel.fill(0.0)
    left_done = _add_rows(panel, 0, left, left_slots, 0)
    right_done = _add_rows(panel, 0, right, right_slots, 0)
    _factor(panel)
    coupling = at(panel) + 8 * pivots
    if pivots == 0:
        update.fill(0.0)
    elif pivots >= _MANY_PIVOTS:
        blas.syrk(rest, pivots, coupling, size, at(update))
    else:
        for row in range(0, rest, _STRIP):
            rows, part, into = min(_STRIP, rest - row), coupling + 8 * row, _entry(update, row, row)
            blas.gemm(N, T, rest - row, rows, pivots, -1.0, part, size, part, size, 0.0, into, rest)
    _add_rows(update, pivots, left, left_slots, left_done)
    _add_rows(update, pivots, right, right_slots, right_done)


@kernel
def _add_rows(
    target: np.ndarray, shift: int, child: np.ndarray, slots: np.ndarray, row: int
) -> int:
    """Add the child's rows from `row` on while they fall in the target. Returns the next row."""
    count = np.uintp(len(slots))
    while row < len(slots) and slots[row] - shift < len(target):
        source, into = np.uintp(row), np.uintp(slots[row] - shift)
        for column in range(source, count):  # Unsigned indices need no check for wrap-around.
            target[into, np.uintp(slots[column] - shift)] += child[source, column]
        row += 1
    return row


@kernel
def _entry(matrix: np.ndarray, row: int, column: int) -> int:
    return at(matrix) + 8 * (row * matrix.shape[1] + column)


@kernel
def _span(done: int) -> int:
    """How many of the finished rows now update as many next ones.

    This is the order of recursive halving, which does nearly all work in gemm. On fronts of this
    size it is two to three times as fast as LAPACK's Cholesky and triangular solve.
    """
    blocks = done // _BLOCK
    return (blocks & -blocks) * _BLOCK


@kernel
def _factor(panel: np.ndarray) -> None:
    pivots, size = panel.shape
    for done in range(0, pivots, _BLOCK):
        span = _span(done)
        if span > 0:
            rows, above = min(span, pivots - done), _entry(panel, done - span, done)
            into = _entry(panel, done, done)
            blas.gemm(
                N, T, size - done, rows, span, -1.0, above, size, above, size, 1.0, into, size
            )
        for row in range(np.uintp(done), np.uintp(min(pivots, done + _BLOCK))):
            for earlier in range(np.uintp(done), row):
                factor = panel[earlier, row]
                for column in range(row, np.uintp(size)):
                    panel[row, column] -= factor * panel[earlier, column]
            scale = 1.0 / np.sqrt(panel[row, row])
            for column in range(row, np.uintp(size)):
                panel[row, column] *= scale


@kernel
def forward(panel: np.ndarray, loads: np.ndarray) -> None:
    """Eliminate in the loads of the front's dofs, shape (dofs, columns), in place."""
    pivots, size = panel.shape
    rest, width = len(loads) - pivots, loads.shape[1]
    for done in range(0, pivots, _BLOCK):
        span = _span(done)
        if span > 0:
            rows, known = min(span, pivots - done), _entry(loads, done - span, 0)
            part, into = _entry(panel, done - span, done), _entry(loads, done, 0)
            blas.gemm(N, T, width, rows, span, -1.0, known, width, part, size, 1.0, into, width)
        for row in range(done, min(pivots, done + _BLOCK)):
            for earlier in range(done, row):
                _subtract(loads, row, panel[earlier, row], earlier)
            _scale(loads, row, 1.0 / panel[row, row])
    if pivots > 0 and rest > 0:
        part, into = _entry(panel, 0, pivots), _entry(loads, pivots, 0)
        blas.gemm(N, T, width, rest, pivots, -1.0, at(loads), width, part, size, 1.0, into, width)


@kernel
def backward(panel: np.ndarray, values: np.ndarray) -> None:
    """Given (y, v) in `values`, shape (e + m, columns), replace y by -U^-1 (y + W v)."""
    pivots, size = panel.shape
    width = values.shape[1]
    for done in range(0, pivots, _BLOCK):
        end = pivots - done
        span = _span(done) if done else size - pivots
        first = max(end - span, 0) if done else 0
        known, part, into = (
            _entry(values, end, 0),
            _entry(panel, first, end),
            _entry(values, first, 0),
        )
        keep = 1.0 if done else -1.0
        blas.gemm(N, N, width, end - first, span, -1.0, known, width, part, size, keep, into, width)
        for row in range(end - 1, max(end - _BLOCK, 0) - 1, -1):
            for later in range(row + 1, end):
                _subtract(values, row, panel[row, later], later)
            _scale(values, row, 1.0 / panel[row, row])


@kernel
def multiply(update: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """rows @ update. In strips that are used twice while in cache, this beats BLAS's symm."""
    size, width, image = len(update), len(rows), np.zeros(rows.shape)
    for start in range(0, size if width else 0, _STRIP):
        end = min(start + _STRIP, size)
        for row in range(start, end):
            for column in range(start, row):
                update[row, column] = update[column, row]
        part, given = _entry(update, start, start), _entry(rows, 0, start)
        count, into = end - start, _entry(image, 0, start)
        blas.gemm(N, N, size - start, width, count, 1.0, part, size, given, size, 1.0, into, size)
        if end < size:
            part, given = _entry(update, start, end), _entry(rows, 0, end)
            blas.gemm(T, N, count, width, size - end, 1.0, part, size, given, size, 1.0, into, size)
    return image


@inlined
def _subtract(values: np.ndarray, row: int, factor: float, other: int) -> None:
    for column in range(np.uintp(values.shape[1])):
        values[np.uintp(row), column] -= factor * values[np.uintp(other), column]


@inlined
def _scale(values: np.ndarray, row: int, factor: float) -> None:
    for column in range(np.uintp(values.shape[1])):
        values[np.uintp(row), column] *= factor
