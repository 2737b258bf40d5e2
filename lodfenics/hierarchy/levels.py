"""Nested partitions of the fine cells, and the binary tree that they are part of.

Fine cells have a global *position*. The children of input cell i are the positions from
i * 2^(dim * refinements) on, and every cell of every level is a range of positions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lodfenics.hierarchy.cell_types import CellType
from lodfenics.support.kernels import compiled

NEVER = 10_000  # Stands for the level of something that happens on none.

_MOST_HALVINGS = 3  # Depths of the binary tree that one refinement takes, for any cell type.
_IMBALANCE = 0.02  # Of a rank's share: how far its bound may move, to lie between coarser cells.


@dataclass(frozen=True)
class Levels:
    """The same on all ranks. The arrays have one entry per input cell.

    Attributes:
        kind: The cell type.
        refinements: Number of uniform refinements from the input mesh to the fine one.
        breaks: Depth in the binary tree of the cut just before the cell.
        opens: First level on which a cell of the hierarchy starts with this one.
        alone: First level on which it is a cell of the hierarchy by itself.
    """

    kind: CellType
    refinements: int
    breaks: np.ndarray
    opens: np.ndarray
    alone: np.ndarray

    @property
    def brood(self) -> int:
        """Number of fine cells in an input cell."""
        return 2 ** (self.kind.dim * self.refinements)

    @property
    def cells(self) -> int:
        """Number of fine cells."""
        return len(self.opens) * self.brood

    @cached_property
    def depth(self) -> int:
        """The finest level that is meant to have a vertex inside each cell."""
        deepest = int(self.opens[self.opens < NEVER].max())
        # The last refinements make no level: they give its cells their inner vertices.
        spare = self.refinements - self.kind.bubble
        return int(self.alone.max()) + spare if spare >= 0 else deepest

    @cached_property
    def _opens(self) -> np.ndarray:
        return all_opened(self.breaks, self.opens, self.kind.dim)

    @cached_property
    def ungrouped(self) -> int:
        """The first level from `depth` on that has no cell of several input cells."""
        return max(self.depth, int(self._opens.max()))

    @property
    def finest(self) -> int:
        """The level of the fine cells themselves."""
        return self.ungrouped + min(self.refinements, self.kind.bubble)

    def size(self, level: int) -> int:
        """Number of cells of a level."""
        return int(self._shares(level).sum())

    def offsets(self, level: int) -> np.ndarray:
        """First position of each cell of a level, and then the number of fine cells."""
        shares = self._shares(level)
        cell = np.repeat(np.arange(len(shares)), shares)
        child = np.arange(len(cell)) - (np.cumsum(shares) - shares)[cell]
        return np.append(cell * self.brood + child * (self.brood // shares[cell]), self.cells)

    def _shares(self, level: int) -> np.ndarray:
        """How many cells of the level start in each input cell."""
        spare = max(self.refinements - self.kind.bubble, 0)
        splits = np.clip(level - self.alone.astype(np.int64), 0, spare)
        splits += np.clip(level - self.ungrouped, 0, self.refinements - spare)
        return (self._opens <= level) * 2 ** (self.kind.dim * splits)

    def depths(self, positions: np.ndarray) -> np.ndarray:
        """Depth in the binary tree of the cut just before each position."""
        result = self.breaks[positions // self.brood].astype(np.int32)
        # A position has a digit of `dim` bits for each refinement. The last that is not 0 decides.
        for done in range(self.refinements):
            child = positions >> (self.kind.dim * (self.refinements - 1 - done))
            child &= 2**self.kind.dim - 1
            inner = child > 0
            above = self._input_depth + _MOST_HALVINGS * done
            result[inner] = above + self.kind.breaks[child[inner] - 1]
        return result

    @cached_property
    def _input_depth(self) -> int:
        return int(self.breaks.max()) + 1

    def cut(self, start: int, end: int) -> int:
        """Where the tree divides one of its ranges of two or more fine cells."""
        if end - start > self.brood:
            first = start // self.brood + 1
            return (first + int(self.breaks[first : end // self.brood].argmin())) * self.brood
        # Inside an input cell, the range is a run of siblings with `stride` fine cells each.
        stride = self.brood
        while stride >= end - start:
            stride >>= self.kind.dim
        child = start // stride % 2**self.kind.dim
        gaps = self.kind.breaks[child : child + (end - start) // stride - 1]
        return start + (int(gaps.argmin()) + 1) * stride

    def partition(self, ranks: int) -> np.ndarray:
        """First position of each rank: even shares, cut along the coarsest cells that allow it."""
        ideal = np.arange(ranks + 1) * self.cells // ranks
        bounds = np.full(ranks + 1, -self.cells)  # So far off that level 0 replaces them all.
        for level in range(self.depth + 1):
            uneven = np.abs(bounds - ideal) > _IMBALANCE * self.cells / ranks
            if not uneven.any():
                break
            offsets = self.offsets(level)
            # The nearest offset changes at the cells' middles, here doubled to stay integers.
            nearest = offsets[np.searchsorted(offsets[:-1] + offsets[1:], 2 * ideal)]
            bounds[uneven] = nearest[uneven]
        return np.maximum.accumulate(bounds)


def all_opened(breaks: np.ndarray, opens: np.ndarray, dim: int) -> np.ndarray:
    """`opens`, in which the cuts that open no cell make further levels, `dim` at a time."""
    is_open = opens < NEVER
    starts = np.flatnonzero(is_open)
    # The depth of the first cut inside each cell of the last level.
    first = np.minimum.reduceat(np.where(is_open, np.iinfo(np.int32).max, breaks), starts)
    below = (breaks - first[np.cumsum(is_open) - 1]) // dim
    return np.where(is_open, opens, opens[starts].max() + 1 + below)


@compiled
def tree_of(cuts: np.ndarray, reach: np.ndarray, dim: int) -> np.ndarray:
    """Turn `dim` bisections at a time into a level; a part stays whole if a half has no bubble.

    Args:
        cuts: As `bisect` returns them.
        reach: A range of input cells [a, b) has an interior fine vertex if reach[a] < b.
        dim: Topological dimension.

    Returns:
        The rows `breaks`, `opens` and `alone` of `Levels`.
    """
    result = np.full((3, len(reach)), NEVER, np.int32)
    breaks = result[0]
    opens = result[1]
    alone = result[2]
    breaks[0] = opens[0] = alone[0] = 0
    for row in range(len(cuts)):
        start, cut, end, parent = cuts[row]
        breaks[cut] = 0 if parent < 0 else breaks[cuts[parent, 1]] + 1
        possible = reach[start] < cut and reach[cut] < end
        # A cut opens a cell only if all cuts above it did.
        if possible and (parent < 0 or opens[cuts[parent, 1]] < NEVER):
            opens[cut] = breaks[cut] // dim + 1
        alone[start] = opens[cut] if cut - start == 1 else NEVER
        alone[cut] = opens[cut] if end - cut == 1 else NEVER
    return result
