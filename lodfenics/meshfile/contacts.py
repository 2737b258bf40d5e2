"""Give cells that touch only at a corner, or along an edge, nodes of their own.

A continuous finite element function has one value at a node, so water would pass through it. A
*corner* is one cell's use of a node, and is known by its flat index in the table of the cells.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lodfenics.meshfile.rows import set_keys


class Links(NamedTuple):
    """Pairs of corners at one node, whose cells share a facet."""

    first: np.ndarray
    second: np.ndarray

    def where(self, chosen: np.ndarray) -> "Links":
        """Some of them."""
        return Links(self.first[chosen], self.second[chosen])


def links_of(cells: np.ndarray, facets: np.ndarray) -> Links:
    """All links among some cells. `facets` has the local corners of each of a cell's facets."""
    corners = np.arange(cells.size).reshape(cells.shape)[:, facets].reshape(-1, facets.shape[1])
    nodes = cells.ravel()[corners]
    # In the order of their nodes, the corners on both sides of a facet match.
    corners = np.take_along_axis(corners, nodes.argsort(axis=1), 1)
    keys = set_keys(nodes)
    order = keys.argsort(kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    return Links(corners[order[shared]].ravel(), corners[order[shared + 1]].ravel())


def groups_of(cells: np.ndarray, links: Links) -> np.ndarray:
    """For each corner, a label that it shares with those to which the links lead."""
    graph = sparse.coo_array((np.ones(len(links.first), bool), links), (cells.size, cells.size))
    return connected_components(graph, directed=False)[1]


def parted(cells: np.ndarray, links: Links, suspects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each linked group of corners at a node its own node. The first keeps the old one.

    Args:
        cells: At least all those around the suspects.
        links: Those among them that hold.
        suspects: For each node, whether it may be parted. New ones are numbered after these.

    Returns:
        The new cells, and for each new node the old one that it copies.
    """
    nodes = cells.flatten()
    corners = np.flatnonzero(suspects[nodes])
    labels = groups_of(cells, links)[corners]
    _, leaders, group = np.unique(labels, return_index=True, return_inverse=True)
    numbers = nodes[corners[leaders]]
    is_new = np.ones(len(numbers), bool)
    is_new[np.unique(numbers, return_index=True)[1]] = False
    originals = numbers[is_new]
    numbers[is_new] = len(suspects) + np.arange(len(originals))
    nodes[corners] = numbers[group]
    return nodes.reshape(cells.shape), originals
