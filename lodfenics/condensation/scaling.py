"""The shortcut for a node on which the coefficient is a constant a.

Its (S, g, s) is (a S, g, s / a) of its *unit*, the same node for the coefficient 1. Most fields are
constant on the same nodes in every sample, so the units are condensed once and then only scaled.
"""

from typing import Any

import numpy as np

from lodfenics.condensation.views import matrix_at
from lodfenics.support.kernels import kernel


@kernel
def constant_roots(nodes: np.ndarray, coefficient: np.ndarray) -> np.ndarray:
    """The indices of the largest nodes on which the coefficient is constant.

    A cell whose coefficient is given as 0 keeps every node that has it from the shortcut.
    """
    scales = np.empty(len(nodes))  # The constant of each such node, and else 0.
    for index in range(len(nodes)):
        node = nodes[index]
        right = index - 1
        scales[index] = coefficient[node.start]
        if node.left < 0:
            for cell in range(node.start, node.end):
                if coefficient[cell] != coefficient[node.start]:
                    scales[index] = 0.0
                    break
        elif scales[node.left] == scales[right] and scales[node.left] > 0:
            # The children are constant, but no longer the largest such nodes.
            scales[node.left] = 0.0
            scales[right] = 0.0
        else:
            scales[index] = 0.0
    return np.flatnonzero(scales)


def units_length(roots: np.ndarray) -> int:
    """How many floats the updates and integrals of these nodes take."""
    return int(roots["rest"] @ (roots["rest"] + roots["cells"]))


@kernel
def unit_at(units: np.ndarray, offset: int, node: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """A constant node's update and integrals in `units`, and the next node's offset."""
    update = matrix_at(units, offset, node.rest, node.rest)
    integrals = matrix_at(units, offset + update.size, node.rest, node.cells)
    return update, integrals, offset + update.size + integrals.size


@kernel
def scale_node(
    update: np.ndarray,
    integrals: np.ndarray,
    unit_update: np.ndarray,
    unit_integrals: np.ndarray,
    scale: float,
    loads: int,
) -> None:
    """Fill a node's update and integrals from its unit's. Its last rows are so many `loads`.

    An entry between two other rows grows with the coefficient, one between two loads shrinks with
    it, and a mixed one stays. An integral counts as a load's column.
    """
    rest = len(update)
    first_load = rest - loads
    for row in range(np.uintp(rest)):
        for column in range(row, np.uintp(first_load)):
            update[row, column] = scale * unit_update[row, column]
        shrink = 1.0 if row < first_load else 1.0 / scale
        for column in range(first_load, rest):
            update[row, column] = shrink * unit_update[row, column]
        for column in range(integrals.shape[1]):
            integrals[row, column] = shrink * unit_integrals[row, column]
