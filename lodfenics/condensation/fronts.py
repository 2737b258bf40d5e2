"""Dense algebra on one node's front: its e eliminated dofs, then the m rows of its update.

The *panel*, shape (e, e + m), holds [U, W] with U^T U = F_II and U^T W = F_IB. Only upper triangles
are valid. A child's `slots` are the ascending positions of its rows in its parent's front.

BLAS sees each of these C arrays as its transpose. So a product X Y stands in the calls as Y^T X^T,
and the comment above a call says what it does to the arrays here.
"""

import numpy as np

from lodfenics.condensation import blas, tiles
from lodfenics.condensation.blas import N, T, at
from lodfenics.condensation.extras import source_row
from lodfenics.support.kernels import inlined, kernel

_BLOCK = 4  # Rows that plain loops handle. gemm does the rest.
_STRIP = 16  # Rows of a thin update per gemm.
_BAND = 96  # Rows of a symmetric product per gemm. Fewer would skip more, but run slower.
_MANY_PIVOTS = 100  # From here on, syrk beats the strips.
_FLOAT = 8  # Bytes, to reckon addresses.

# Of g g^T / s over S, on the diagonal. It is near 1 unless a cell's inner dofs can hardly change
# its integral. Adding the two loses as many digits of S as this ratio has.
_MOST_GROWTH = 1e4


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
    # The front is never formed: its first rows are summed in the panel, the others in the update.
    panel.fill(0.0)
    left_done = _add_rows(panel, 0, left, left_slots, 0)
    right_done = _add_rows(panel, 0, right, right_slots, 0)
    factor(panel)
    # update = -W^T W. It comes before the children's rows, since overwriting saves a clearing.
    coupling = _entry(panel, 0, pivots)
    if pivots == 0:
        update.fill(0.0)
    elif pivots >= _MANY_PIVOTS or tiles.available():
        blas.syrk(rest, pivots, coupling, size, at(update))
    else:
        for row in range(0, rest, _STRIP):
            # Each strip starts at the diagonal, which skips most of the lower triangle.
            rows = min(_STRIP, rest - row)
            part = _entry(panel, 0, pivots + row)
            into = _entry(update, row, row)
            blas.gemm(N, T, rest - row, rows, pivots, -1.0, part, size, part, size, 0.0, into, rest)
    _add_rows(update, pivots, left, left_slots, left_done)
    _add_rows(update, pivots, right, right_slots, right_done)


@kernel
def _add_rows(
    target: np.ndarray, shift: int, child: np.ndarray, slots: np.ndarray, row: int
) -> int:
    """Add the child's rows from `row` on while they fall in the target. Returns the next row.

    The target starts at row and column `shift` of the front.
    """
    count = np.uintp(len(slots))
    while row < len(slots) and slots[row] - shift < len(target):
        source = np.uintp(row)
        into = np.uintp(slots[row] - shift)
        for column in range(source, count):
            target[into, np.uintp(slots[column] - shift)] += child[source, column]
        row += 1
    return row


@kernel
def _entry(matrix: np.ndarray, row: int, column: int) -> int:
    """The address of an entry, which BLAS takes as the corner of a block."""
    return at(matrix) + _FLOAT * (row * matrix.shape[1] + column)


@kernel
def _span(done: int) -> int:
    """How many of the finished rows now update as many next ones.

    This is the order of recursive halving, which does nearly all work in gemm. On fronts of this
    size it is two to three times as fast as LAPACK's Cholesky and triangular solve.
    """
    blocks = done // _BLOCK
    lowest_bit = blocks & -blocks  # The largest power of 2 that divides it, or 0.
    return lowest_bit * _BLOCK


@kernel
def factor(panel: np.ndarray) -> None:
    """Turn [F_II, F_IB] into [U, W] by Cholesky's method, a block of rows at a time."""
    pivots, size = panel.shape
    for done in range(0, pivots, _BLOCK):
        span = _span(done)
        if span > 0:
            rows = min(span, pivots - done)
            above = _entry(panel, done - span, done)
            into = _entry(panel, done, done)
            # The next rows -= X[:, :rows]^T X, for X the last `span` rows from column `done` on.
            blas.gemm(
                N, T, size - done, rows, span, -1.0, above, size, above, size, 1.0, into, size
            )
        # The block's rows now lack only each other's terms.
        for row in range(np.uintp(done), np.uintp(min(done + _BLOCK, pivots))):
            for earlier in range(np.uintp(done), row):
                weight = panel[earlier, row]
                for column in range(row, np.uintp(size)):
                    panel[row, column] -= weight * panel[earlier, column]
            scale = 1.0 / np.sqrt(panel[row, row])
            for column in range(row, np.uintp(size)):
                panel[row, column] *= scale


@kernel
def forward(panel: np.ndarray, loads: np.ndarray) -> None:
    """Replace the loads (f, h) of the front's rows by y = U^-T f and h - W^T y.

    `loads` has shape (rows, columns), and may end before the extras' rows.
    """
    pivots, size = panel.shape
    rest = len(loads) - pivots
    width = loads.shape[1]
    for done in range(0, pivots, _BLOCK):
        span = _span(done)
        if span > 0:
            rows = min(span, pivots - done)
            known = _entry(loads, done - span, 0)
            part = _entry(panel, done - span, done)
            into = _entry(loads, done, 0)
            # The next rows -= (a block of U)^T times the last `span` rows of y.
            blas.gemm(N, T, width, rows, span, -1.0, known, width, part, size, 1.0, into, width)
        for row in range(done, min(done + _BLOCK, pivots)):
            for earlier in range(done, row):
                _subtract(loads, row, panel[earlier, row], earlier)
            _scale(loads, row, 1.0 / panel[row, row])
    if pivots > 0 and rest > 0:
        part = _entry(panel, 0, pivots)
        into = _entry(loads, pivots, 0)
        # h -= W^T y
        blas.gemm(N, T, width, rest, pivots, -1.0, at(loads), width, part, size, 1.0, into, width)


@kernel
def backward(panel: np.ndarray, values: np.ndarray) -> None:
    """Given (y, v) in `values`, shape (e + m, columns), replace y by -U^-1 (y + W v)."""
    pivots, size = panel.shape
    width = values.shape[1]
    for done in range(0, pivots, _BLOCK):
        end = pivots - done  # The rows from here on are known.
        if done == 0:
            # y = -y - W v, in all rows at once.
            span = size - pivots
            first = 0
            keep = -1.0
        else:
            # The rows before `end` -= (a block of U) times the `span` rows after it.
            span = _span(done)
            first = max(end - span, 0)
            keep = 1.0
        known = _entry(values, end, 0)
        part = _entry(panel, first, end)
        into = _entry(values, first, 0)
        blas.gemm(N, N, width, end - first, span, -1.0, known, width, part, size, keep, into, width)
        for row in range(end - 1, max(end - _BLOCK, 0) - 1, -1):
            for later in range(row + 1, end):
                _subtract(values, row, panel[row, later], later)
            _scale(values, row, 1.0 / panel[row, row])


@kernel
def invert(upper: np.ndarray) -> None:
    """Replace a factor U by (U^T U)^-1, with both triangles."""
    root = np.eye(len(upper))
    forward(upper, root)
    upper_products(root, root, upper)
    complete(upper)


@kernel
def constrain(update: np.ndarray, dofs: int, slack: float) -> bool:
    """Add g g^T / (s + slack) to an update's S. Returns whether S has kept enough digits."""
    source = source_row(update)
    coupling = np.empty(dofs)  # g
    for row in range(dofs):
        coupling[row] = update[row, source]
    accurate = True
    for row in range(np.uintp(dofs)):
        weight = coupling[row] / (slack - update[source, source])
        accurate &= weight * coupling[row] <= _MOST_GROWTH * update[row, row]
        for column in range(row, np.uintp(dofs)):
            update[row, column] += weight * coupling[column]
    return accurate


@kernel
def complete(update: np.ndarray) -> None:
    """Mirror the upper triangle."""
    for row in range(np.uintp(len(update))):
        for column in range(row):
            update[row, column] = update[column, row]


@kernel
def upper_products(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    """The upper triangle of left.T @ right. All three have the same number of columns."""
    terms, size = left.shape
    for start in range(0, size, _BAND):
        rows = min(_BAND, size - start)
        first = _entry(left, 0, start)
        second = _entry(right, 0, start)
        into = _entry(result, start, start)
        blas.gemm(N, T, size - start, rows, terms, 1.0, second, size, first, size, 0.0, into, size)


@inlined
def _subtract(values: np.ndarray, row: int, factor: float, other: int) -> None:
    for column in range(np.uintp(values.shape[1])):
        values[np.uintp(row), column] -= factor * values[np.uintp(other), column]


@inlined
def _scale(values: np.ndarray, row: int, factor: float) -> None:
    for column in range(np.uintp(values.shape[1])):
        values[np.uintp(row), column] *= factor
