"""Forward and backward substitution with the tree's panels, for loads on any dofs.

`work` has a row for each label and a column for each load. A node's pivots are the labels from
`first` on, and `others` are the labels of its boundary.
"""

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.forest import Forest, panel_of
from lodfenics.condensation.views import matrix_at, vector_at
from lodfenics.support.kernels import inlined, kernel


@kernel
def pass_labels_down(forest: Forest, labels: np.ndarray) -> None:
    """Fill in each node's labels, laid out like `forest.slots`. The roots' must be there."""
    nodes, slots, _ = forest
    for index in range(len(nodes) - 1, -1, -1):
        node = nodes[index]
        if node.parent < 0:
            continue
        parent = nodes[node.parent]
        for row in range(node.slots, node.slots + node.rest - node.extras):
            if slots[row] < parent.pivots:
                labels[row] = parent.label + slots[row]
            else:
                labels[row] = labels[parent.slots + slots[row] - parent.pivots]


@kernel
def forward(
    panel: np.ndarray, first: int, others: np.ndarray, work: np.ndarray, room: np.ndarray
) -> None:
    """Eliminate a node's pivots from the loads. `room` must hold its front."""
    pivots = len(panel)
    stride = work.shape[1]
    flat = vector_at(work, 0, work.size)
    if stride == 1:
        _forward_vector(panel, vector_at(flat, first, pivots), others, flat, room)
        return
    start, end = _loaded_columns(matrix_at(work, first * stride, pivots, stride), room)
    width = end - start
    if width == 0:
        return
    size = pivots + len(others)
    for row in range(size):
        label = first + row if row < pivots else others[row - pivots]
        _copy(room, row * width, flat, label * stride + start, width, 1.0)
    fronts.forward(panel, matrix_at(room, 0, size, width))
    for row in range(size):
        label = first + row if row < pivots else others[row - pivots]
        _copy(flat, label * stride + start, room, row * width, width, 1.0)


@kernel
def backward(
    panel: np.ndarray,
    first: int,
    others: np.ndarray,
    extras: np.ndarray,
    work: np.ndarray,
    room: np.ndarray,
) -> None:
    """Replace a node's eliminated loads by the solution, given that on its boundary.

    `extras` has the values of the extra unknowns, shape (extras, columns).
    """
    pivots, size = panel.shape
    width = work.shape[1]
    if pivots == 0:
        return
    flat = vector_at(work, 0, work.size)
    _copy(room, 0, flat, first * width, pivots * width, -1.0)  # A front's loads stand on the left.
    for row in range(len(others)):
        if width == 1:  # A loop over one column would be all overhead.
            room[np.uintp(pivots + row)] = flat[np.uintp(others[row])]
        else:
            _copy(room, (pivots + row) * width, flat, others[row] * width, width, 1.0)
    _copy(room, size * width - extras.size, vector_at(extras, 0, extras.size), 0, extras.size, 1.0)
    if width == 1:
        _backward_vector(panel, room)
    else:
        fronts.backward(panel, matrix_at(room, 0, size, width))
    _copy(flat, first * width, room, 0, pivots * width, 1.0)


@inlined
def _loaded_columns(loads: np.ndarray, room: np.ndarray) -> tuple[int, int]:
    """The range of the columns that are not 0. For loads on a few cells it is short, or empty."""
    start = 0
    end = loads.shape[1]
    sums = vector_at(room, 0, end)
    sums.fill(0.0)
    for row in range(np.uintp(len(loads))):
        for column in range(np.uintp(end)):
            sums[column] += abs(loads[row, column])
    while start < end and sums[start] == 0:
        start += 1
    while start < end and sums[end - 1] == 0:
        end -= 1
    return start, end


@inlined
def _copy(
    target: np.ndarray, into: int, source: np.ndarray, start: int, count: int, factor: float
) -> None:
    for i in range(np.uintp(count)):
        target[np.uintp(into) + i] = factor * source[np.uintp(start) + i]


@kernel
def _forward_vector(
    panel: np.ndarray, own: np.ndarray, others: np.ndarray, loads: np.ndarray, room: np.ndarray
) -> None:
    """`forward` for one column, of which `own` are the pivots' entries. gemm is slow for that."""
    pivots = np.uintp(len(own))
    size = pivots + np.uintp(len(others))
    for j in range(size):
        room[j] = 0.0
    for row in range(pivots):
        value = (own[row] + room[row]) / panel[row, row]
        own[row] = value
        if value != 0:  # Few are not, for loads on a few cells.
            for j in range(row + np.uintp(1), size):
                room[j] -= value * panel[row, j]
    for j in range(pivots, size):
        loads[np.uintp(others[j - pivots])] += room[j]


@kernel
def _backward_vector(panel: np.ndarray, values: np.ndarray) -> None:
    """`fronts.backward` for one column."""
    for index in range(len(panel) - 1, -1, -1):
        row = np.uintp(index)
        known = values[row]
        for j in range(row + np.uintp(1), np.uintp(panel.shape[1])):
            known += panel[row, j] * values[j]
        values[row] = -known / panel[row, row]


@kernel
def sweep_up(forest: Forest, labels: np.ndarray, work: np.ndarray, room: np.ndarray) -> None:
    """`forward` in all nodes of all subdomains."""
    work = matrix_at(work, 0, work.shape[0], work.shape[1])
    room = vector_at(room, 0, len(room))
    for node in forest.nodes:
        others = vector_at(labels, node.slots, node.rest - node.extras)
        forward(panel_of(forest.store, node), node.label, others, work, room)


@kernel
def sweep_down(
    forest: Forest, labels: np.ndarray, extras: np.ndarray, work: np.ndarray, room: np.ndarray
) -> None:
    """`backward` in all nodes of all subdomains."""
    work = matrix_at(work, 0, work.shape[0], work.shape[1])
    room = vector_at(room, 0, len(room))
    count, width = extras.shape
    for index in range(len(forest.nodes) - 1, -1, -1):
        node = forest.nodes[index]
        others = vector_at(labels, node.slots, node.rest - node.extras)
        own = matrix_at(extras, (count - node.extras) * width, node.extras, width)
        backward(panel_of(forest.store, node), node.label, others, own, work, room)
