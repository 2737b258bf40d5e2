"""Nested partitions of the fine cells that follow some values on them, by Ward's method.

Neighbours are joined again and again, those first whose union adds least to the variance within.
So the clusters are connected, stop at jumps, and are small where the values change fast.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodfenics.support.kernels import compiled, kernel

# Of the clusters, so many take part in one round: those with the cheapest unions. One union at a
# time would be Ward's method itself, which needs a heap and is several times slower.
_ACTIVE = 0.3


@dataclass(frozen=True)
class Clusters:
    """Every cluster of every partition is a range of *leaves*, the clusters of the finest one.

    Attributes:
        leaves: The leaf of each cell.
        opens: For each leaf, the number of clusters from which on one begins with it. These are
            1 to the number of leaves, in some order.
    """

    leaves: np.ndarray
    opens: np.ndarray

    def __len__(self) -> int:
        return len(self.opens)

    def labels(self, count: int) -> np.ndarray:
        """Each cell's cluster in the partition into so many."""
        return (np.cumsum(self.opens <= count) - 1)[self.leaves]

    def parents(self, count: int, fewer: int) -> np.ndarray:
        """For each of `count` clusters, the one that holds it in the partition into `fewer`."""
        return (np.cumsum(self.opens <= fewer) - 1)[self.opens <= count]

    def on(self, cells: slice | np.ndarray) -> "Clusters":
        """The same for some of the cells."""
        return Clusters(self.leaves[cells].copy(), self.opens)


def neighbours(dofs: np.ndarray, shared: int) -> np.ndarray:
    """The pairs of cells that have at least so many dofs in common, shape (pairs, 2)."""
    starts = np.arange(len(dofs) + 1) * dofs.shape[1]
    incidence = sparse.csr_array((np.ones(dofs.size, np.int8), dofs.ravel(), starts))
    common = (incidence @ incidence.T).tocoo()
    is_pair = (common.data >= shared) & (common.row < common.col)
    return np.column_stack([common.row[is_pair], common.col[is_pair]]).astype(np.int64)


def cluster(values: np.ndarray, weights: np.ndarray, pairs: np.ndarray, leaves: int) -> Clusters:
    """Local.

    Args:
        values: Some numbers for each cell, shape (cells, n).
        weights: How much each cell counts, all positive.
        pairs: The `neighbours`.
        leaves: The most clusters that will be asked for.
    """
    cells = len(weights)
    means = np.array(values, order="C")
    weights = weights.copy()
    into = np.arange(cells)
    unions = [np.zeros((0, 2), np.int64)]
    while len(pairs):
        costs = _costs(means, weights, pairs)
        cheapest = np.full(cells, np.inf)  # Of each cluster's unions, if its name is in use.
        for members in pairs.T:
            np.minimum.at(cheapest, members, costs)
        limit = np.quantile(cheapest[cheapest < np.inf], _ACTIVE, method="lower")
        cheap = np.flatnonzero(costs <= limit)
        unions.append(_join(pairs[cheap[np.argsort(costs[cheap])]], means, weights, into))
        pairs = _renamed(pairs, into)
    # The parts of a mesh that do not touch are joined last.
    first, *others = np.flatnonzero(into == np.arange(cells))
    unions.append(np.array([(first, other) for other in others], np.int64).reshape(-1, 2))
    order, opens = _lined_up(np.concatenate(unions), first)
    is_leaf = opens[order] <= leaves
    result = np.empty(cells, np.int64)
    result[order] = np.cumsum(is_leaf) - 1
    return Clusters(result, opens[order[is_leaf]])


@kernel
def _costs(means: np.ndarray, weights: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """What each union would add to the sum of squares within the clusters."""
    result = np.empty(len(pairs))
    for index in range(len(pairs)):
        a, b = pairs[index]
        squares = 0.0
        for column in range(np.uintp(means.shape[1])):
            squares += (means[a, column] - means[b, column]) ** 2
        result[index] = squares / (1 / weights[a] + 1 / weights[b])
    return result


@kernel
def _join(
    pairs: np.ndarray, means: np.ndarray, weights: np.ndarray, into: np.ndarray
) -> np.ndarray:
    """Join the pairs in turn, but no cluster twice. The union has the first one's name."""
    is_taken = np.zeros(len(weights), np.bool_)
    is_joined = np.zeros(len(pairs), np.bool_)
    for index in range(len(pairs)):
        a, b = pairs[index]
        if is_taken[a] or is_taken[b]:
            continue
        is_taken[a] = is_taken[b] = is_joined[index] = True
        into[b] = a
        weights[a] += weights[b]
        share = weights[b] / weights[a]
        for column in range(np.uintp(means.shape[1])):
            means[a, column] += share * (means[b, column] - means[a, column])
    return pairs[is_joined]


def _renamed(pairs: np.ndarray, into: np.ndarray) -> np.ndarray:
    """The distinct pairs of clusters after a round."""
    a, b = into[pairs.T]
    keys = np.sort((np.minimum(a, b) * len(into) + np.maximum(a, b))[a != b])
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(into)))


@compiled
def _lined_up(unions: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the cells in which every cluster is a range, and each cell's `opens`."""
    cells = len(unions) + 1
    following = np.full(cells, -1)
    last = np.arange(cells)
    opens = np.ones(cells, np.int64)
    for index in range(len(unions)):
        a, b = unions[index]
        following[last[a]] = b
        last[a] = last[b]
        opens[b] = cells - index
    order = np.empty(cells, np.int64)
    order[0] = first
    for place in range(1, cells):
        order[place] = following[order[place - 1]]
    return order, opens
