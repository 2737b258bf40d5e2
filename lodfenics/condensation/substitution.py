"""Forward and backward substitution with the tree's panels, for loads on any dofs.

`work` has a row for each label and a column for each load. A node's pivots are the labels from
`first` on, and `others` are the labels of its boundary.
"""

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.forest import Forest, matrix_at, panel_of
from lodfenics.support.kernels import kernel


@kernel
def boundary_labels(forest: Forest, extras: int, labels: np.ndarray) -> None:
    """Fill in each node's labels, laid out like `forest.slots`. The roots' must be there."""
    nodes, slots, _ = forest
    for index in range(len(nodes) - 1, -1, -1):
        node = nodes[index]
        if node.parent < 0:
            continue
        parent = nodes[node.parent]
        for row in range(node.slots, node.slots + node.rest - extras):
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
    front = matrix_at(room, 0, pivots + len(others), width)
    _copy_rows(front, 0, work, first, pivots, 1.0)
    front[pivots:].fill(0.0)
    if width == 1:
        _forward_vector(panel, room[: len(front)])
    else:
        fronts.forward(panel, front)
    _copy_rows(work, first, front, 0, pivots, 1.0)
    for row in range(len(others)):
        into = np.uintp(others[row])
        for column in range(np.uintp(width)):
            work[into, column] += front[np.uintp(pivots + row), column]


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
    front = matrix_at(room, 0, size, width)
    _copy_rows(front, 0, work, first, pivots, -1.0)  # A front's loads stand on the left side.
    for row in range(len(others)):
        source = np.uintp(others[row])
        for column in range(np.uintp(width)):
            front[np.uintp(pivots + row), column] = work[source, column]
    _copy_rows(front, pivots + len(others), extras, 0, len(extras), 1.0)
    if width == 1:
        _backward_vector(panel, room[:size])
    else:
        fronts.backward(panel, front)
    _copy_rows(work, first, front, 0, pivots, 1.0)


@kernel
def _copy_rows(
    target: np.ndarray, into: int, source: np.ndarray, start: int, rows: int, factor: float
) -> None:
    for row in range(rows):
        for column in range(np.uintp(source.shape[1])):
            target[np.uintp(into + row), column] = factor * source[np.uintp(start + row), column]


@kernel
def _forward_vector(panel: np.ndarray, loads: np.ndarray) -> None:
    """As `fronts.forward`. For one column, gemm would spend its time on copying the panel."""
    for row in range(np.uintp(len(panel))):
        loads[row] /= panel[row, row]
        value = loads[row]
        for column in range(row + np.uintp(1), np.uintp(len(loads))):
            loads[column] -= value * panel[row, column]


@kernel
def _backward_vector(panel: np.ndarray, values: np.ndarray) -> None:
    """As `fronts.backward`, likewise."""
    for index in range(len(panel) - 1, -1, -1):
        row = np.uintp(index)
        known = values[row]
        for column in range(row + np.uintp(1), np.uintp(len(values))):
            known += panel[row, column] * values[column]
        values[row] = -known / panel[row, row]


@kernel
def sweep_up(
    forest: Forest, labels: np.ndarray, extras: int, work: np.ndarray, room: np.ndarray
) -> None:
    """`forward` in all nodes of all pieces."""
    for node in forest.nodes:
        others = labels[node.slots : node.slots + node.rest - extras]
        forward(panel_of(forest.store, node), node.label, others, work, room)


@kernel
def sweep_down(
    forest: Forest, labels: np.ndarray, extras: np.ndarray, work: np.ndarray, room: np.ndarray
) -> None:
    """`backward` in all nodes of all pieces."""
    for index in range(len(forest.nodes) - 1, -1, -1):
        node = forest.nodes[index]
        others = labels[node.slots : node.slots + node.rest - len(extras)]
        backward(panel_of(forest.store, node), node.label, others, extras, work, room)
