"""Find the boxes that meet, in linear time however much their sizes differ."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

_BATCH = 2**15  # Pairs that are looked at together. This bounds the memory.
_CHILDREN = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])


def meeting_pairs(
    lower: np.ndarray, upper: np.ndarray, directions: np.ndarray, spread: float
) -> Iterator[np.ndarray]:
    """Batches of the pairs i < j, shape (2, m), whose boxes meet and point at each other.

    Args:
        lower: The boxes' least coordinates, shape (n, 3).
        upper: Their greatest.
        directions: A vector for each box, shape (n, 3).
        spread: No component of the sum of a pair's directions exceeds this in size.
    """
    # In a k-d tree's order, boxes that follow each other lie near each other.
    order = KDTree(lower + upper, leafsize=2, compact_nodes=False).indices
    # With the upper bounds negated, the bounds of a group are the minima of its members'.
    bounds = np.hstack([lower, -upper, directions, -directions])[order].T
    levels = [np.ascontiguousarray(bounds)]
    while (count := levels[-1].shape[1]) > 1:
        levels.append(np.minimum.reduceat(levels[-1], np.arange(0, count, 2), axis=1))

    pending = [(len(levels) - 1, np.zeros((2, 1), np.int64))]
    while pending:
        level, pairs = pending.pop()
        pairs = _meeting(levels[level], pairs, spread)
        if level == 0:
            yield order[pairs[:, pairs[0] < pairs[1]]]
            continue
        pairs = (2 * pairs[:, :, None] + _CHILDREN[:, None]).reshape(2, -1)
        exists = pairs[1] < levels[level - 1].shape[1]
        pairs = pairs.compress(exists & (pairs[0] <= pairs[1]), axis=1)
        for start in range(0, pairs.shape[1], _BATCH):
            pending.append((level - 1, pairs[:, start : start + _BATCH]))


def _meeting(bounds: np.ndarray, pairs: np.ndarray, spread: float) -> np.ndarray:
    """Those pairs of groups that may hold a pair of boxes which is looked for."""
    lower, minus_upper, least, minus_greatest = np.split(bounds, 4)
    for axis in range(3):
        first, second = pairs
        keep = lower[axis].take(first) + minus_upper[axis].take(second) <= 0
        keep &= lower[axis].take(second) + minus_upper[axis].take(first) <= 0
        keep &= least[axis].take(first) + least[axis].take(second) <= spread
        keep &= minus_greatest[axis].take(first) + minus_greatest[axis].take(second) <= spread
        pairs = pairs.compress(keep, axis=1)  # Like `take`, this is faster than an index.
    return pairs
