"""The upward and downward passes inside the subdomains. Done for each sample.

Nodes are listed children first. So a subtree is the range of indices from `node.first` to its
root, and a node's right child is the one just before it.
"""

from typing import Any

import numpy as np

from lodfenics.condensation import fronts, leaves, scaling
from lodfenics.condensation.extras import source_row
from lodfenics.condensation.forest import Forest, integrals_of, panel_of, update_of
from lodfenics.condensation.leaves import Elements
from lodfenics.condensation.views import matrix_at, vector_at
from lodfenics.support.kernels import inlined, kernel


@kernel
def condense_units(
    forest: Forest, elements: Elements, ones: np.ndarray, roots: np.ndarray, units: np.ndarray
) -> None:
    """Fill `units` with the updates and integrals of some nodes for the coefficient 1."""
    offset = 0
    for root in roots:
        node = forest.nodes[root]
        condense_range(forest, elements, ones, node.first, root + 1)
        update = update_of(forest.store, node)
        integrals = integrals_of(forest.store, node)
        unit_update, unit_integrals, offset = scaling.unit_at(units, offset, node)
        # The next node may take this one's place in the store. Scaling by 1 makes the copy.
        scaling.scale_node(unit_update, unit_integrals, update, integrals, 1.0, 0)


@kernel
def condense(
    forest: Forest,
    elements: Elements,
    coefficient: np.ndarray,
    roots: np.ndarray,
    units: np.ndarray,
    loads: int,
) -> None:
    """Condense all subdomains.

    Args:
        forest: Receives the result in its store.
        elements: The cells.
        coefficient: A number for each cell.
        roots: The ascending nodes on which it is constant. Their subtrees are skipped.
        units: What `condense_units` found for them.
        loads: `Extras.loads`.
    """
    done = 0
    offset = 0
    for root in roots:
        node = forest.nodes[root]
        # Nodes share places in the store, so all that comes before a subtree must be done first.
        condense_range(forest, elements, coefficient, done, node.first)
        unit_update, unit_integrals, offset = scaling.unit_at(units, offset, node)
        update = update_of(forest.store, node)
        integrals = integrals_of(forest.store, node)
        scale = coefficient[node.start]
        own_loads = min(loads, node.extras)
        scaling.scale_node(update, integrals, unit_update, unit_integrals, scale, own_loads)
        done = root + 1
    condense_range(forest, elements, coefficient, done, len(forest.nodes))


@kernel
def condense_range(
    forest: Forest, elements: Elements, coefficient: np.ndarray, first: int, end: int
) -> None:
    """Find the panel, the update and the integrals of each node in [first, end)."""
    nodes, slots, store = forest
    if first == end:  # Usual between two constant nodes, where the allocations would show.
        return
    # Room for a leaf's front, and the slots 0, 1, 2, ... Both grow with the largest leaf so far.
    scratch = np.empty(0)
    in_place = np.empty(0, np.int32)
    for index in range(first, end):
        node = nodes[index]
        size = node.pivots + node.rest
        panel = panel_of(store, node)
        update = update_of(store, node)
        if node.left < 0:
            if size > len(in_place):
                scratch = np.empty(size * size)
                in_place = np.empty(size, np.int32)
                for row in range(size):
                    in_place[row] = row
            front = matrix_at(scratch, 0, size, size)
            leaves.assemble(front, elements, coefficient, node)
            rows = vector_at(in_place, 0, size)
            # The front stands in for a left child, and the right one has no rows.
            fronts.merge(panel, update, front, rows, front, rows[:0])
        else:
            left = nodes[node.left]
            right = nodes[index - 1]
            fronts.merge(
                panel,
                update,
                update_of(store, left),
                vector_at(slots, left.slots, left.rest),
                update_of(store, right),
                vector_at(slots, right.slots, right.rest),
            )
        if node.cells == 1:
            # As on every leaf: the one integral is that over the node, the source's column.
            source = source_row(update)
            for row in range(node.rest):
                store[node.integrals + node.pivots + row] = update[row, source]
        else:
            integrals = matrix_at(store, node.integrals, size, node.cells)
            integrals.fill(0.0)
            for child in (nodes[node.left], nodes[index - 1]):
                _place_integrals(integrals, child.cell - node.cell, child, slots, store)
            fronts.forward(panel, integrals)  # An integral is eliminated just as a load is.


@inlined
def _place_integrals(
    target: np.ndarray, first_column: int, child: Any, slots: np.ndarray, store: np.ndarray
) -> None:
    """Copy a child's integrals to its rows of the parent's front. Siblings share no column."""
    integrals = integrals_of(store, child)
    shift = np.uintp(first_column)
    for row in range(np.uintp(child.rest)):
        into = np.uintp(slots[child.slots + np.intp(row)])
        for column in range(np.uintp(child.cells)):
            target[into, shift + column] = integrals[row, column]


@kernel
def add_integrals(
    integrals: np.ndarray,
    first_cell: int,
    indices: np.ndarray,
    targets: np.ndarray,
    ancestors: np.ndarray,
    result: np.ndarray,
) -> None:
    """Add a subdomain's integrals, shape (cells, len(indices)), to those over coarser cells.

    Column c, with targets[c] = (level, start, stride), has its integral over cell i of that level
    at result[start + i * stride]. `ancestors[l, j]` is the cell of level l that holds cell j.
    """
    for cell in range(len(integrals)):
        for j in range(len(indices)):
            column = indices[j]
            level = targets[column, 0]
            start = targets[column, 1]
            stride = targets[column, 2]
            ancestor = ancestors[level, first_cell + cell]
            result[start + ancestor * stride] += integrals[cell, j]
