"""Forward and backward substitution with the tree's panels, for loads on any dofs.

`work` has a row for each label and a column for each load. A node's pivots are the labels from
`first` on, and `others` are the labels of its boundary.
"""

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.forest import Forest, panel_of
from lodfenics.condensation.views import matrix_at, prefetch, vector_at
from lodfenics.support.kernels import inlined, kernel

# Doubles. A sweep is so far ahead with asking for the panels. They come from main memory, and the
# processor does not foresee rows that are short, or read from last to first.
_AHEAD = 1024


@kernel
def boundary_labels(forest: Forest, labels: np.ndarray) -> None:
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
    width = work.shape[1]
    if pivots == 0:
        return
    flat = vector_at(work, 0, work.size)
    if _are_zero(flat, first * width, pivots * width):  # As most are for loads on a few cells
        return
    size = pivots + len(others)
    _copy(room, 0, flat, first * width, pivots * width, 1.0)
    _gather(room, pivots, flat, others, width)
    if width == 1:
        _forward_vector(panel, room, size)
    else:
        fronts.forward(panel, matrix_at(room, 0, size, width))
    _copy(flat, first * width, room, 0, pivots * width, 1.0)
    for row in range(len(others)):
        _copy_row(flat, others[row], room, pivots + row, width)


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
    _gather(room, pivots, flat, others, width)
    _copy(room, size * width - extras.size, vector_at(extras, 0, extras.size), 0, extras.size, 1.0)
    if width == 1:
        _backward_vector(panel, room)
    else:
        fronts.backward(panel, matrix_at(room, 0, size, width))
    _copy(flat, first * width, room, 0, pivots * width, 1.0)


@inlined
def _are_zero(values: np.ndarray, start: int, count: int) -> bool:
    for i in range(np.uintp(count)):  # noqa: SIM110 (numba has no generators in `all`)
        if values[np.uintp(start) + i] != 0.0:
            return False
    return True


@inlined
def _copy(
    target: np.ndarray, into: int, source: np.ndarray, start: int, count: int, factor: float
) -> None:
    for i in range(np.uintp(count)):
        target[np.uintp(into) + i] = factor * source[np.uintp(start) + i]


@inlined
def _copy_row(target: np.ndarray, into: int, source: np.ndarray, row: int, width: int) -> None:
    """Between flat arrays with rows of this width. A loop over one column would be all overhead."""
    if width == 1:
        target[np.uintp(into)] = source[np.uintp(row)]
    else:
        _copy(target, into * width, source, row * width, width, 1.0)


@inlined
def _gather(room: np.ndarray, first: int, flat: np.ndarray, labels: np.ndarray, width: int) -> None:
    """Copy the rows of some labels to those of a front from `first` on."""
    for row in range(len(labels)):
        _copy_row(room, first + row, flat, labels[row], width)


@kernel
def _forward_vector(panel: np.ndarray, loads: np.ndarray, size: int) -> None:
    """As `fronts.forward`, for `size` loads. gemm would spend its time on copying the panel.

    Four rows go in one pass, since most rows are so short that starting a loop costs most.
    """
    end = np.uintp(size)
    blocked = len(panel) - len(panel) % 4
    for first in range(0, blocked, 4):
        a, b, c, d = fronts.four_from(first)
        prefetch(panel, first * panel.shape[1] + _AHEAD, min(4 * panel.shape[1], _AHEAD))
        at_a = loads[a] / panel[a, a]
        at_b = (loads[b] - at_a * panel[a, b]) / panel[b, b]
        at_c = (loads[c] - at_a * panel[a, c] - at_b * panel[b, c]) / panel[c, c]
        at_d = loads[d] - at_a * panel[a, d] - at_b * panel[b, d] - at_c * panel[c, d]
        at_d /= panel[d, d]
        loads[a] = at_a
        loads[b] = at_b
        loads[c] = at_c
        loads[d] = at_d
        for j in range(np.uintp(first + 4), end):
            upper = at_a * panel[a, j] + at_b * panel[b, j]
            loads[j] -= upper + at_c * panel[c, j] + at_d * panel[d, j]
    for row in range(np.uintp(blocked), np.uintp(len(panel))):
        prefetch(panel, np.intp(row) * panel.shape[1] + _AHEAD, panel.shape[1])
        loads[row] /= panel[row, row]
        value = loads[row]
        for j in range(row + np.uintp(1), end):
            loads[j] -= value * panel[row, j]


@kernel
def _backward_vector(panel: np.ndarray, values: np.ndarray) -> None:
    """As `fronts.backward`, likewise."""
    end = np.uintp(panel.shape[1])
    blocked = len(panel) - len(panel) % 4
    for index in range(len(panel) - 1, blocked - 1, -1):
        row = np.uintp(index)
        prefetch(panel, index * panel.shape[1] - _AHEAD, panel.shape[1])
        known = values[row]
        for j in range(row + np.uintp(1), end):
            known += panel[row, j] * values[j]
        values[row] = -known / panel[row, row]
    for first in range(blocked - 4, -1, -4):
        a, b, c, d = fronts.four_from(first)
        prefetch(panel, (first - 4) * panel.shape[1] - _AHEAD, 4 * panel.shape[1])
        at_a = values[a]
        at_b = values[b]
        at_c = values[c]
        at_d = values[d]
        for j in range(np.uintp(first + 4), end):
            at_a += panel[a, j] * values[j]
            at_b += panel[b, j] * values[j]
            at_c += panel[c, j] * values[j]
            at_d += panel[d, j] * values[j]
        at_d = -at_d / panel[d, d]
        at_c = -(at_c + panel[c, d] * at_d) / panel[c, c]
        at_b = -(at_b + panel[b, c] * at_c + panel[b, d] * at_d) / panel[b, b]
        at_a = -(at_a + panel[a, b] * at_b + panel[a, c] * at_c + panel[a, d] * at_d) / panel[a, a]
        values[a] = at_a
        values[b] = at_b
        values[c] = at_c
        values[d] = at_d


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
