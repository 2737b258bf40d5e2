"""The hyperbolic cross: which blocks of the matrix are kept, and how they are laid out."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from lodfenics.hierarchy.levels import Levels
from lodfenics.space.means import ADAPTED_SIZES


def cut_of(truncation: Any, level: int) -> int:
    """The cut that a user's `truncation` stands for on a level."""
    if (
        isinstance(truncation, Integral)
        and not isinstance(truncation, bool)
        and int(truncation) >= 0
    ):
        return min(int(truncation), 2 * level)
    if not isinstance(truncation, str) or truncation not in ("standard", "relaxed"):
        raise ValueError(
            f'truncation must be "standard", "relaxed" or a whole number from 0 on, not '
            f"{truncation!r}."
        )
    extra = 0 if truncation == "standard" else max(1, (level - 1).bit_length())
    return min(level + extra, 2 * level)


@dataclass(frozen=True)
class Cross:
    """Block (l, k) is kept where l + k <= cut.

    By symmetry the columns of the levels up to `half` determine the matrix. Level k's *slab*
    has those columns and the rows of levels k to `reach(k)`. A sample is one vector: all slabs,
    row by row, and then the *tail*: the Haar coefficients of each load case's response, the cases'
    outputs for these, and the Haar coefficients of the response to the stated data.

    Attributes:
        sizes: Number of cells on each level up to L, which is also the number of Haar functions
            up to that level.
        cut: At most 2 L.
        cases: The number of the load cases.
        is_adapted: Whether its levels are those of adapted means, and not the hierarchy's.
        components: Of the solution. Each has its own copy of every cell, which `sizes` counts.
    """

    sizes: tuple[int, ...]
    cut: int
    cases: int = 0
    is_adapted: bool = False
    components: int = 1

    @classmethod
    def adapted(cls, level: int, cut: int, cases: int) -> "Cross":
        """For adapted means."""
        return cls(ADAPTED_SIZES[: level + 1], cut, cases, is_adapted=True)

    @classmethod
    def on(
        cls, levels: Levels, level: int, truncation: Any, cases: int = 0, components: int = 1
    ) -> "Cross":
        """For the hierarchy's cells."""
        sizes = tuple(components * levels.size(each) for each in range(level + 1))
        return cls(sizes, cut_of(truncation, level), cases, components=components)

    @property
    def is_condensed(self) -> bool:
        """Whether the condensation knows its cells: they are nodes, with one source each."""
        return not self.is_adapted and self.components == 1

    @property
    def of_reference(self) -> "Cross":
        """The blocks that a correction needs of its reference. Without the condensation, all."""
        if self.is_condensed:
            return self
        return self.part(self.level, 2 * self.level)

    @property
    def level(self) -> int:
        """The paper's L."""
        return len(self.sizes) - 1

    @property
    def half(self) -> int:
        """The finest level whose basis functions are needed."""
        return self.cut // 2

    def part(self, level: int, cut: int) -> "Cross":
        """With a level that is no higher, and another cut."""
        return replace(self, sizes=self.sizes[: level + 1], cut=cut)

    def within(self, other: "Cross") -> bool:
        """Whether the other keeps all of this one's blocks."""
        return self.level <= other.level and self.cut <= other.cut

    def reach(self, level: int) -> int:
        """The finest level that is coupled to this one; negative if none is."""
        return min(self.level, self.cut - level)

    def start(self, level: int) -> int:
        """Index of a level's first Haar function."""
        return self.sizes[level - 1] if level > 0 else 0

    def width(self, level: int) -> int:
        """Number of a level's Haar functions."""
        return self.sizes[level] - self.start(level)

    def row_length(self, level: int) -> int:
        """Number of entries in each of a level's rows."""
        return self.start(self.reach(level) + 1)

    @property
    def entries(self) -> int:
        """Number of entries in the kept blocks."""
        return sum(self.width(k) * self.row_length(k) for k in range(self.level + 1))

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        return [(self.row_length(k) - self.start(k), self.width(k)) for k in range(self.half + 1)]

    @cached_property
    def length(self) -> int:
        """Of a sample's vector."""
        return sum(rows * columns for rows, columns in self._shapes) + self._tail_length

    @property
    def _tail_length(self) -> int:
        return (self.cases + 1) * self.sizes[-1] + self.cases**2

    def slabs(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of the slabs in a sample's vector."""
        return [vector[span].reshape(shape) for span, shape in self._spans]

    @cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, int]]]:
        ends = accumulate(rows * columns for rows, columns in self._shapes)
        return [
            (slice(end - shape[0] * shape[1], end), shape)
            for end, shape in zip(ends, self._shapes, strict=True)
        ]

    def product(self, left: np.ndarray, right: Any) -> np.ndarray:
        """A vector with the kept blocks of left @ right.T, whose tail is still to be filled.

        `right` may be sparse, and needs rows only up to level `half`.
        """
        vector = np.empty(self.length)
        for level, slab in enumerate(self.slabs(vector)):
            start = self.start(level)
            slab[:] = left[start : self.row_length(level)] @ right[start : self.sizes[level]].T
        return vector

    def narrowed(self, vector: np.ndarray, narrow: "Cross") -> np.ndarray:
        """A sample's vector for a cross `within` this one."""
        result = np.empty(narrow.length)
        for slab, whole in zip(narrow.slabs(result), self.slabs(vector), strict=False):
            slab[:] = whole[: len(slab)]
        narrow.responses(result)[:] = self.responses(vector)[:, : narrow.sizes[-1]]
        narrow.outputs(result)[:] = self.outputs(vector)
        narrow.response(result)[:] = self.response(vector)[: narrow.sizes[-1]]
        return result

    def tail(self, vector: np.ndarray) -> np.ndarray:
        """A view of all that follows the slabs."""
        return vector[-self._tail_length :]

    def responses(self, vector: np.ndarray) -> np.ndarray:
        """A view of the load cases' responses, shape (load cases, n)."""
        return self.tail(vector)[: self.cases * self.sizes[-1]].reshape(-1, self.sizes[-1])

    def outputs(self, vector: np.ndarray) -> np.ndarray:
        """A view of the outputs. Entry (i, j) is load case i's of the response to load case j."""
        flat = self.tail(vector)[self.cases * self.sizes[-1] : -self.sizes[-1]]
        return flat.reshape(self.cases, self.cases)

    def response(self, vector: np.ndarray) -> np.ndarray:
        """A view of the response to the stated data in a sample's vector."""
        return vector[-self.sizes[-1] :]

    def multiply(
        self, vector: np.ndarray, coefficients: np.ndarray, level: int | None = None
    ) -> np.ndarray:
        """A sample's matrix times Haar coefficients, shape (n,) or (n, columns).

        The coefficients may end with any level. The result ends with `level`, by default L.
        """
        given = len(coefficients)
        wanted = self.sizes[-1 if level is None else level]
        result = np.zeros((wanted, *coefficients.shape[1:]))
        for k, slab in enumerate(self.slabs(vector)):
            start = self.start(k)
            middle = self.sizes[k]
            if middle > min(given, wanted):
                break
            end = min(self.row_length(k), wanted)
            result[start:end] += slab[: end - start] @ coefficients[start:middle]
            end = min(self.row_length(k), given)
            mirrored = slab[middle - start : end - start].T
            result[start:middle] += mirrored @ coefficients[middle:end]
        return result

    def matrix(self, vector: np.ndarray) -> sparse.csr_array:
        """A sample's symmetric matrix. Every entry of a kept block is stored, also a zero."""
        slabs = self.slabs(vector)
        levels = range(self.level + 1)
        data = np.empty(self.entries)
        indices = np.empty(self.entries, np.int32)
        lengths = np.repeat([*map(self.row_length, levels)], [*map(self.width, levels)])
        indptr = np.append(0, np.cumsum(lengths))
        for level in levels:
            start = self.start(level)
            end = self.sizes[level]
            span = slice(indptr[start], indptr[end])
            shape = (end - start, self.row_length(level))
            rows = data[span].reshape(shape)
            indices[span].reshape(shape)[:] = np.arange(shape[1])
            for k in range(min(level, self.reach(level) + 1)):
                first = self.start(k)
                rows[:, first : self.sizes[k]] = slabs[k][start - first : end - first]
            if level <= self.half:
                rows[:, start:] = slabs[level].T
                rows[:, start:end] = (rows[:, start:end] + rows[:, start:end].T) / 2
        if self.entries < 2**31:
            indptr = indptr.astype(np.int32)
        return sparse.csr_array((data, indices, indptr), shape=(self.sizes[-1],) * 2)

    def vector(self, matrix: sparse.csr_array, tail: np.ndarray) -> np.ndarray:
        """The inverse of `matrix` and `tail`."""
        result = np.empty(self.length)
        for level, slab in enumerate(self.slabs(result)):
            start = self.start(level)
            slab[:] = matrix[start : self.sizes[level], start : self.row_length(level)].toarray().T
        self.tail(result)[:] = tail
        return result
