"""Where the numbers of a rank's subdomains are kept: one flat array, and views of it by node."""

from typing import Any, NamedTuple

import numpy as np

from lodfenics.condensation.views import matrix_at
from lodfenics.support.kernels import kernel


class Forest(NamedTuple):
    """A rank's subdomains, each a binary tree.

    A node's *integrals*, shape (rest, cells), turn values on its rows into the integrals over the
    cells of the operator's level that it has. They go up the tree with the updates.

    Attributes:
        nodes: Records of the type `subtrees.NODE`, children first.
        slots: For each node in turn, the positions of its rows in its parent's front.
        store: The panels, updates and integrals, at the nodes' offsets.
    """

    nodes: np.ndarray
    slots: np.ndarray
    store: np.ndarray


@kernel
def panel_of(store: np.ndarray, node: Any) -> np.ndarray:
    """The factor of a node's front."""
    return matrix_at(store, node.panel, node.pivots, node.pivots + node.rest)


@kernel
def update_of(store: np.ndarray, node: Any) -> np.ndarray:
    """A node's update. Only the upper triangle is valid."""
    return matrix_at(store, node.update, node.rest, node.rest)


@kernel
def integrals_of(store: np.ndarray, node: Any) -> np.ndarray:
    """A node's integrals. They follow its pivots' rows, which only the elimination needs."""
    return matrix_at(store, node.integrals + node.pivots * node.cells, node.rest, node.cells)
