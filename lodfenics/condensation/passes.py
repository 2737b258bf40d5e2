"""The upward and downward passes inside the pieces. Done for each sample."""

from typing import Any, NamedTuple

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.support.kernels import kernel


class Forest(NamedTuple):
    """A rank's pieces. `store` holds panels, updates and integrals at the nodes' offsets.

    A node's *integrals*, shape (rest, cells), turn values on its rows into the integrals over the
    cells of the operator's level that it has. They go up the tree with the updates.
    """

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
def _update(store: np.ndarray, node: Any) -> np.ndarray:
    return _matrix(store, node.update, node.rest, node.rest)


@kernel
def _integrals(store: np.ndarray, node: Any) -> np.ndarray:
    return _matrix(store, node.integrals + node.pivots * node.cells, node.rest, node.cells)


@kernel
def condense(
    forest: Forest,
    elements: Elements,
    coefficient: np.ndarray,
    roots: np.ndarray,
    units: np.ndarray,
    fill_units: bool,
) -> None:
    """Condense all pieces. A constant a on one of the `roots` turns (S, g, s) into (aS, g, s/a).

    `units` holds the roots' updates and integrals for the coefficient 1. With `fill_units`, and
    that coefficient, nothing but these is computed.
    """
    nodes, store = forest.nodes, forest.store
    done = used = 0
    for root in roots:
        node = nodes[root]
        first, end = (node.first, root + 1) if fill_units else (done, node.first)
        _condense_range(forest, elements, coefficient, first, end)
        rest, scale = node.rest, coefficient[node.start]
        update, unit = _update(store, node), _matrix(units, used, rest, rest)
        integrals, unit_integrals = (
            _integrals(store, node),
            _matrix(units, used + rest**2, rest, node.cells),
        )
        if fill_units:
            update, unit, integrals, unit_integrals = unit, update, unit_integrals, integrals
        # The last rows are the source and the flux, which do not scale with the coefficient.
        loads = rest - (2 if len(elements.inflow) else 1)
        for row in range(np.uintp(rest)):
            for column in range(row, np.uintp(loads)):
                update[row, column] = scale * unit[row, column]
            shrink = 1.0 if row < loads else 1.0 / scale
            for column in range(loads, rest):
                update[row, column] = shrink * unit[row, column]
            for column in range(node.cells):
                integrals[row, column] = shrink * unit_integrals[row, column]
        done, used = root + 1, used + rest * (rest + node.cells)
    _condense_range(forest, elements, coefficient, done, done if fill_units else len(nodes))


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
        panel, update = _matrix(store, node.panel, node.pivots, size), _update(store, node)
        if node.left < 0:
            if size > len(every):
                scratch, every = np.empty(size * size), np.empty(size, np.int32)
                for row in range(size):
                    every[row] = row
            front = _matrix(scratch, 0, size, size)
            _assemble(front, elements, coefficient, node)
            fronts.merge(panel, update, front, every[:size], front, every[:0])
        else:
            left, right = nodes[node.left], nodes[index - 1]
            fronts.merge(
                panel,
                update,
                _update(store, left),
                slots[left.slots : left.slots + left.rest],
                _update(store, right),
                slots[right.slots : right.slots + right.rest],
            )
        if node.cells == 1:
            for row in range(node.rest):
                store[node.integrals + node.pivots + row] = update[row, node.rest - 1]
            continue
        front = _matrix(store, node.integrals, size, node.cells)
        front.fill(0.0)
        for child in (nodes[node.left], nodes[index - 1]):
            integrals, shift = _integrals(store, child), np.uintp(child.cell - node.cell)
            for row in range(np.uintp(child.rest)):
                into = np.uintp(slots[child.slots + np.intp(row)])
                for column in range(np.uintp(child.cells)):
                    front[into, shift + column] = integrals[row, column]
        fronts.forward(panel, front)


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
def add_integrals(
    integrals: np.ndarray,
    first_cell: int,
    indices: np.ndarray,
    columns: np.ndarray,
    ancestors: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add a piece's integrals, shape (cells, len(indices)), to those over coarser cells.

    Column c, with columns[c] = (level, start, stride), has its integral over cell i of that level
    at result[start + i * stride]. `ancestors[l, j]` is the cell of level l that holds cell j.
    """
    for cell in range(len(integrals)):
        for j in range(len(indices)):
            column = indices[j]
            coarse = ancestors[columns[column, 0], first_cell + cell]
            result[columns[column, 1] + coarse * columns[column, 2]] += integrals[cell, j]


@kernel
def expand(
    forest: Forest, root: int, scales: np.ndarray, loads: int, values: np.ndarray, nodal: np.ndarray
) -> None:
    """From one function's values on a piece's rows, find those at its labels in `nodal`.

    All panels must have been kept. `scales` is as `constant_roots` sets it, and the last `loads`
    rows are the source and the flux.
    """
    nodes, slots, store = forest
    path = [values]
    for index in range(root, nodes[root].first - 1, -1):
        node = nodes[index]
        while len(path) > node.depth + 1:
            path.pop()
        size = node.pivots + node.rest
        front = np.zeros((size, 1))
        for row in range(node.rest):
            unscaled = row >= node.rest - loads and scales[index] > 0
            value = path[-1][slots[node.slots + row], 0]
            front[node.pivots + row, 0] = value / scales[index] if unscaled else value
        fronts.backward(_matrix(store, node.panel, node.pivots, size), front)
        for row in range(node.pivots):
            nodal[node.label + row] = front[row, 0]
        path.append(front)
