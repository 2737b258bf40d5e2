"""The upward and downward passes inside the pieces. Done for each sample."""

from typing import Any, NamedTuple

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.blas import kernel


class Forest(NamedTuple):
    """A rank's pieces. `store` holds panels, updates and integral rows at the nodes' offsets."""

    nodes: np.ndarray
    slots: np.ndarray
    store: np.ndarray


class Elements(NamedTuple):
    """Per cell: stiffness, loads and slots, and with boundary data also lift weights and inflow."""

    stiffness: np.ndarray
    loads: np.ndarray
    slots: np.ndarray
    weights: np.ndarray
    inflow: np.ndarray


class Columns(NamedTuple):
    """Column c's integral over cell i of `levels[c]` goes to `result[starts[c] + i * strides[c]]`.

    `ancestors[l, i]` is the cell of level l that cell i of the operator's level lies in.
    """

    levels: np.ndarray
    starts: np.ndarray
    strides: np.ndarray
    ancestors: np.ndarray
    result: np.ndarray


@kernel
def _matrix(store: np.ndarray, offset: int, rows: int, columns: int) -> np.ndarray:
    return store[offset : offset + rows * columns].reshape(rows, columns)


@kernel
def constant_roots(nodes: np.ndarray, coefficient: np.ndarray, scales: np.ndarray) -> None:
    """Set `scales` to the coefficient on the largest nodes where it is constant, and else to 0."""
    for index in range(len(nodes)):
        node = nodes[index]
        scales[index] = coefficient[node.start]
        if node.left < 0:
            for cell in range(node.start, node.end):
                if coefficient[cell] != coefficient[node.start]:
                    scales[index] = 0.0
                    break
        elif scales[node.left] == scales[index - 1] and scales[node.left] > 0:
            scales[node.left] = scales[index - 1] = 0.0
        else:
            scales[index] = 0.0


@kernel
def condense_units(
    forest: Forest, elements: Elements, roots: np.ndarray, ones: np.ndarray, units: np.ndarray
) -> None:
    """Condense some subtrees for the coefficient 1, and copy their updates to `units`."""
    used = 0
    for root in roots:
        node = forest.nodes[root]
        _condense_range(forest, elements, ones, node.first, root + 1)
        for i in range(node.rest**2):
            units[used + i] = forest.store[node.update + i]
        used += node.rest**2


@kernel
def condense(
    forest: Forest,
    elements: Elements,
    coefficient: np.ndarray,
    roots: np.ndarray,
    units: np.ndarray,
) -> None:
    """Condense all pieces. A constant a on one of the `roots` turns (S, g, s) into (aS, g, s/a)."""
    done = used = 0
    for root in roots:
        node = forest.nodes[root]
        _condense_range(forest, elements, coefficient, done, node.first)
        rest, scale = node.rest, coefficient[node.start]
        loads = rest - _load_rows(elements)
        unit, update = (
            _matrix(units, used, rest, rest),
            _matrix(forest.store, node.update, rest, rest),
        )
        for row in range(np.uintp(loads)):
            for column in range(row, np.uintp(loads)):
                update[row, column] = scale * unit[row, column]
        for row in range(rest):
            for column in range(loads, rest):
                update[row, column] = unit[row, column] / (1.0 if row < loads else scale)
        done, used = root + 1, used + rest**2
    _condense_range(forest, elements, coefficient, done, len(forest.nodes))


@kernel
def _load_rows(elements: Elements) -> int:
    """How many of the last rows are loads, which do not scale with the coefficient."""
    return 2 if len(elements.inflow) else 1


@kernel
def _condense_range(
    forest: Forest, elements: Elements, coefficient: np.ndarray, first: int, end: int
) -> None:
    nodes, slots, store = forest
    if first == end:
        return
    scratch, every = np.empty(0), np.empty(0, np.int32)
    for index in range(first, end):
        node = nodes[index]
        size = node.pivots + node.rest
        if node.left < 0:
            if size > len(every):
                scratch, every = np.empty(size * size), np.arange(size).astype(np.int32)
            left, left_slots = _matrix(scratch, 0, size, size), every[:size]
            _assemble(left, elements, coefficient, node)
            right, right_slots = left, every[:0]
        else:
            one, other = nodes[node.left], nodes[index - 1]
            left = _matrix(store, one.update, one.rest, one.rest)
            right = _matrix(store, other.update, other.rest, other.rest)
            left_slots = slots[one.slots : one.slots + one.rest]
            right_slots = slots[other.slots : other.slots + other.rest]
        panel = _matrix(store, node.panel, node.pivots, size)
        update = _matrix(store, node.update, node.rest, node.rest)
        fronts.merge(panel, update, left, left_slots, right, right_slots)
        for row in range(node.rest):
            store[node.integral + row] = update[row, node.rest - 1]


@kernel
def _assemble(front: np.ndarray, elements: Elements, coefficient: np.ndarray, node: Any) -> None:
    stiffness, loads, slots, weights, inflow = elements
    front.fill(0.0)
    source, corners = np.uintp(len(front) - 1), np.uintp(slots.shape[1])
    for cell in range(np.uintp(node.start), np.uintp(node.end)):
        scale = coefficient[cell]
        for i in range(corners):
            if slots[cell, i] < 0:
                continue
            row = np.uintp(slots[cell, i])
            front[row, source] += loads[cell, i]
            for j in range(corners):
                if slots[cell, j] >= 0:
                    front[row, np.uintp(slots[cell, j])] += scale * stiffness[cell, i, j]
    if len(inflow) == 0:
        return
    lift, flux = len(front) - 3, len(front) - 2
    for cell in range(node.start, node.end):
        for i in range(corners):
            front[lift, source] += loads[cell, i] * weights[cell, i]
            slot = slots[cell, i]
            if slot >= 0:
                front[slot, flux] += inflow[cell, i]
                for j in range(corners):
                    front[slot, lift] += (
                        coefficient[cell] * stiffness[cell, i, j] * weights[cell, j]
                    )


@kernel
def expand(
    forest: Forest,
    root: int,
    scales: np.ndarray,
    load_rows: int,
    values: np.ndarray,
    indices: np.ndarray,
    columns: Columns,
    scratch: np.ndarray,
    nodal: np.ndarray,
) -> None:
    """Go down one piece, each column only as far as its level, and add up its integrals.

    Args:
        forest: After `condense`.
        root: The piece's node.
        scales: As `constant_roots` sets them.
        load_rows: How many of the last rows are loads.
        values: On the root's rows, shape (rest, n).
        indices: The n columns, whose levels must descend.
        columns: Where the integrals go.
        scratch: Room for n columns of the fronts along any path from the root.
        nodal: Receives the first column's value at each label that is passed, unless it is empty.
    """
    nodes, all_slots, store = forest
    path = [values]
    sums = np.empty(len(indices))
    offsets = [0]
    index = root
    while index >= nodes[root].first:
        node = nodes[index]
        while len(path) > node.depth + 1:
            path.pop()
            offsets.pop()
        above, slots = path[-1], all_slots[node.slots : node.slots + node.rest]
        shrink = 1.0 / scales[index] if scales[index] > 0 else 1.0
        arriving = going = np.uintp(above.shape[1])
        while going > 0 and columns.levels[indices[going - np.uintp(1)]] < node.split:
            going -= np.uintp(1)

        if going < arriving:
            sums.fill(0.0)
            for row in range(node.rest):
                weight = store[node.integral + row] * (
                    1.0 if row < node.rest - load_rows else shrink
                )
                for j in range(going, arriving):
                    sums[j] += weight * above[slots[row], j]
            for j in range(going, arriving):
                column = indices[j]
                cell = columns.ancestors[columns.levels[column], node.cell]
                columns.result[columns.starts[column] + cell * columns.strides[column]] += sums[j]
        if going == 0:
            index = node.first - 1
            continue

        size = node.pivots + node.rest
        front = _matrix(scratch, offsets[-1], size, np.intp(going))
        front[: node.pivots].fill(0.0)
        for row in range(node.rest):
            factor = 1.0 if row < node.rest - load_rows else shrink
            for j in range(going):
                front[node.pivots + row, j] = factor * above[slots[row], j]
        fronts.backward(_matrix(store, node.panel, node.pivots, size), front)
        for row in range(node.pivots if len(nodal) else 0):
            nodal[node.label + row] = front[row, 0]
        path.append(front)
        offsets.append(offsets[-1] + front.size)
        index -= 1
