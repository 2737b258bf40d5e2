"""The front of a leaf, assembled from the element matrices of its few cells."""

from typing import Any, NamedTuple

import numpy as np

from lodfenics.condensation.extras import Extras, source_row
from lodfenics.support.kernels import kernel


class Columns(NamedTuple):
    """The load cases by cell: cell c has the entries from `starts[c]` to `starts[c + 1]`.

    Each entry is a vector on the cell's corners, for the extra row at `positions[entry]`.
    """

    extras: Extras
    starts: np.ndarray
    positions: np.ndarray
    vectors: np.ndarray


class Elements(NamedTuple):
    """What is known of each cell.

    Attributes:
        stiffness: The matrices that the coefficient multiplies, shape (cells, k, k).
        unscaled: Those that it does not, for the cells that have one.
        unscaled_at: Each cell's index in that array, or -1.
        loads: Of the source 1, shape (cells, k).
        slots: The position of each corner in its leaf's front, or -1 for a Dirichlet dof.
        columns: The load cases.
    """

    stiffness: np.ndarray
    unscaled: np.ndarray
    unscaled_at: np.ndarray
    loads: np.ndarray
    slots: np.ndarray
    columns: Columns


@kernel
def assemble(front: np.ndarray, elements: Elements, coefficient: np.ndarray, node: Any) -> None:
    """Overwrite `front` with the leaf's matrix. Only its upper triangle is complete."""
    stiffness, unscaled, _, loads, slots, columns = elements
    front.fill(0.0)
    source = np.uintp(source_row(front))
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
    # Most leaves have neither of these, so they stay out of the loop above.
    if len(unscaled) > 0:
        _add_unscaled(front, elements, node)
    if columns.starts[node.end] > columns.starts[node.start]:
        _add_columns(front, elements, coefficient, node)


@kernel
def _add_unscaled(front: np.ndarray, elements: Elements, node: Any) -> None:
    slots = elements.slots
    for cell in range(node.start, node.end):
        index = elements.unscaled_at[cell]
        if index < 0:
            continue
        for i in range(slots.shape[1]):
            for j in range(slots.shape[1]):
                if slots[cell, i] >= 0 and slots[cell, j] >= 0:
                    front[slots[cell, i], slots[cell, j]] += elements.unscaled[index, i, j]


@kernel
def _add_columns(front: np.ndarray, elements: Elements, coefficient: np.ndarray, node: Any) -> None:
    """Couple the load cases to the free dofs, and the lifts to all other extras."""
    stiffness, unscaled, unscaled_at, loads, slots, columns = elements
    extras, starts, positions, vectors = columns
    source = source_row(front)
    first_extra = source - extras.fluxes - extras.lifts  # numba sees no properties of a tuple.
    for cell in range(node.start, node.end):
        for entry in range(starts[cell], starts[cell + 1]):
            extra = first_extra + positions[entry]
            is_lift = positions[entry] < extras.lifts
            for i in range(slots.shape[1]):
                load = vectors[entry, i]
                if is_lift:
                    # The Dirichlet values are part of the solution, and so of its integral.
                    front[extra, source] += loads[cell, i] * vectors[entry, i]
                    # A lift acts through the element matrix.
                    load = 0.0
                    for j in range(slots.shape[1]):
                        coupling = coefficient[cell] * stiffness[cell, i, j]
                        if unscaled_at[cell] >= 0:
                            coupling += unscaled[unscaled_at[cell], i, j]
                        load += coupling * vectors[entry, j]
                if slots[cell, i] >= 0:
                    front[slots[cell, i], extra] += load
                # On a Dirichlet dof it meets the lifts. A cell's entries are sorted, lifts first.
                for other in range(starts[cell], entry + 1):
                    if positions[other] < extras.lifts:
                        front[first_extra + positions[other], extra] += vectors[other, i] * load
