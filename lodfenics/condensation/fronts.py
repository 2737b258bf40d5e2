"""Dense algebra on one node's front: its e eliminated dofs, then the m rows of its update.

The *panel*, shape (e, e + m), holds [U, W] with U^T U = F_II and U^T W = F_IB. Only upper triangles
are valid. A child's `slots` are the ascending positions of its rows in its parent's front.
"""

import numpy as np

from lodfenics.condensation import blas
from lodfenics.condensation.blas import N, T, at, kernel

_FEW_PIVOTS = 12  # Up to here, plain loops beat the overhead of LAPACK.
_SMALL_UPDATE = 64  # Up to here, OpenBLAS's gemm for small matrices beats its syrk.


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
    coupling = at(panel) + 8 * pivots
    if pivots <= _FEW_PIVOTS:
        _eliminate(panel)
    elif blas.potrf(pivots, at(panel), size) == 0:
        blas.trsm(T, rest, pivots, 1.0, at(panel), size, coupling, size)
    else:
        panel.fill(np.nan)
    if pivots == 0:
        update.fill(0.0)
    elif rest <= _SMALL_UPDATE:
        blas.gemm(
            N, T, rest, rest, pivots, -1.0, coupling, size, coupling, size, 0.0, at(update), rest
        )
    else:
        blas.syrk(rest, pivots, coupling, size, at(update))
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
def _eliminate(panel: np.ndarray) -> None:
    pivots, size = np.uintp(panel.shape[0]), np.uintp(panel.shape[1])
    for row in range(pivots):
        for above in range(row):
            factor = panel[above, row]
            for column in range(row, size):
                panel[row, column] -= factor * panel[above, column]
        scale = 1.0 / np.sqrt(panel[row, row])
        for column in range(row, size):
            panel[row, column] *= scale


@kernel
def forward(panel: np.ndarray, loads: np.ndarray) -> None:
    """Eliminate in the loads of the front's dofs, shape (dofs, columns), in place."""
    pivots, size = panel.shape
    rest, width = len(loads) - pivots, loads.shape[1]
    if pivots > 0:
        blas.trsm(T, width, pivots, 1.0, at(panel), size, at(loads), width)
    if pivots > 0 and rest > 0:
        coupling, below = at(panel) + 8 * pivots, at(loads) + 8 * pivots * width
        blas.gemm(
            N, T, width, rest, pivots, -1.0, at(loads), width, coupling, size, 1.0, below, width
        )


@kernel
def backward(panel: np.ndarray, values: np.ndarray) -> None:
    """Given (y, v) in `values`, shape (e + m, columns), replace y by -U^-1 (y + W v)."""
    pivots, size = panel.shape
    rest, width = size - pivots, values.shape[1]
    if pivots > 0:
        coupling, below = at(panel) + 8 * pivots, at(values) + 8 * pivots * width
        blas.gemm(
            N, N, width, pivots, rest, 1.0, below, width, coupling, size, 1.0, at(values), width
        )
        blas.trsm(N, width, pivots, -1.0, at(panel), size, at(values), width)
