"""The upward and downward passes inside the pieces. Done for each sample."""

from typing import Any, NamedTuple

import numpy as np

from lodfenics.condensation import fronts
from lodfenics.condensation.layout import Layout
from lodfenics.support.kernels import kernel


class Forest(NamedTuple):
    """A rank's pieces. `store` holds panels, updates and integrals at the nodes' offsets.

    A node's *integrals*, shape (rest, cells), turn values on its rows into the integrals over the
    cells of the operator's level that it has. They go up the tree with the updates.
    """

    nodes: np.ndarray
    slots: np.ndarray
    store: np.ndarray


class Columns(NamedTuple):
    """The boundary data by cell: cell c has the entries from `starts[c]` to `starts[c + 1]`.

    Each entry is a vector on the cell's corners, for the extra row at `positions[entry]`.
    """

    layout: Layout
    starts: np.ndarray
    positions: np.ndarray
    vectors: np.ndarray


class Elements(NamedTuple):
    """What is known of each cell.

    Attributes:
        stiffness: The matrices that the coefficient multiplies, shape (cells, k, k).
        unscaled: Those that it does not, or an array of no cells.
        loads: Of the source 1, shape (cells, k).
        slots: The position of each corner in its leaf's front, or -1 for a Dirichlet dof.
        columns: The boundary data.
    """

    stiffness: np.ndarray
    unscaled: np.ndarray
    loads: np.ndarray
    slots: np.ndarray
    columns: Columns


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
def _unit(units: np.ndarray, offset: int, node: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """A constant node's update and integrals in `units`, and the next node's offset."""
    update = _matrix(units, offset, node.rest, node.rest)
    integrals = _matrix(units, offset + update.size, node.rest, node.cells)
    return update, integrals, offset + update.size + integrals.size


@kernel
def _scale_node(
    update: np.ndarray,
    integrals: np.ndarray,
    unit_update: np.ndarray,
    unit_integrals: np.ndarray,
    scale: float,
    loads: int,
) -> None:
    """A constant a turns (S, g, s) into (aS, g, s/a). The last `loads` rows are g and s."""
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


@kernel
def condense_units(
    forest: Forest, elements: Elements, ones: np.ndarray, roots: np.ndarray, units: np.ndarray
) -> None:
    """Fill `units` with the updates and integrals of some nodes for the coefficient 1."""
    offset = 0
    for root in roots:
        node = forest.nodes[root]
        _condense_range(forest, elements, ones, node.first, root + 1)
        update, integrals, offset = _unit(units, offset, node)
        found = _update(forest.store, node)
        _scale_node(update, integrals, found, _integrals(forest.store, node), 1.0, 0)


@kernel
def condense(
    forest: Forest,
    elements: Elements,
    coefficient: np.ndarray,
    roots: np.ndarray,
    units: np.ndarray,
) -> None:
    """Condense all pieces. On the `roots` the coefficient is constant, and scales their `units`."""
    loads = elements.columns.layout.fluxes + 1
    done = 0
    offset = 0
    for root in roots:
        node = forest.nodes[root]
        _condense_range(forest, elements, coefficient, done, node.first)
        unit_update, unit_integrals, offset = _unit(units, offset, node)
        update = _update(forest.store, node)
        integrals = _integrals(forest.store, node)
        _scale_node(update, integrals, unit_update, unit_integrals, coefficient[node.start], loads)
        done = root + 1
    _condense_range(forest, elements, coefficient, done, len(forest.nodes))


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
    stiffness, unscaled, loads, slots, columns = elements
    front.fill(0.0)
    source = np.uintp(len(front) - 1)
    corners = np.uintp(slots.shape[1])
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
    if len(unscaled) > 0:
        _add_unscaled(front, elements, node)
    if columns.starts[node.end] > columns.starts[node.start]:
        _add_columns(front, elements, coefficient, node)


@kernel
def _add_unscaled(front: np.ndarray, elements: Elements, node: Any) -> None:
    slots = elements.slots
    for cell in range(node.start, node.end):
        for i in range(slots.shape[1]):
            for j in range(slots.shape[1]):
                if slots[cell, i] >= 0 and slots[cell, j] >= 0:
                    front[slots[cell, i], slots[cell, j]] += elements.unscaled[cell, i, j]


@kernel
def _add_columns(front: np.ndarray, elements: Elements, coefficient: np.ndarray, node: Any) -> None:
    """Couple the lifts and fluxes to the free dofs, and the lifts to the integral."""
    stiffness, unscaled, loads, slots, columns = elements
    source = len(front) - 1
    first_extra = source - columns.layout.fluxes - columns.layout.lifts
    for cell in range(node.start, node.end):
        for entry in range(columns.starts[cell], columns.starts[cell + 1]):
            extra = first_extra + columns.positions[entry]
            is_lift = columns.positions[entry] < columns.layout.lifts
            for i in range(slots.shape[1]):
                slot = slots[cell, i]
                if is_lift:
                    front[extra, source] += loads[cell, i] * columns.vectors[entry, i]
                if slot < 0:
                    continue
                if not is_lift:
                    front[slot, extra] += columns.vectors[entry, i]
                    continue
                for j in range(slots.shape[1]):
                    coupling = coefficient[cell] * stiffness[cell, i, j]
                    if len(unscaled) > 0:
                        coupling += unscaled[cell, i, j]
                    front[slot, extra] += coupling * columns.vectors[entry, j]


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
