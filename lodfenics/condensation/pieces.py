"""One rank's pieces: condense them for a coefficient, and expand boundary values into them."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from lodfenics.condensation import passes, subtrees
from lodfenics.condensation.layout import Layout
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.support.parallel import total

_LEAF_SIZES = {
    "interval": 8,
    "triangle": 32,
    "quadrilateral": 16,
    "tetrahedron": 64,
    "hexahedron": 32,
}

# A piece, the indices of some columns, and their values on its rows, shape (rest, columns).
type Values = Iterable[tuple[Node, np.ndarray, np.ndarray]]


class Pieces:
    """Gives integrals over the cells down to a level, and with `nodal` also values at the dofs.

    Attributes:
        layout: Of the extra rows.
    """

    def __init__(
        self,
        equation: Equation,
        skeleton: Skeleton,
        means: Means,
        level: int,
        *,
        nodal: bool = False,
    ) -> None:
        """Collective. Sources and integrals have the density of `means`."""
        self._equation = equation
        self._grid = grid = equation.grid
        self._skeleton = skeleton
        self.layout = Layout(len(equation.lifts), len(equation.fluxes))
        offsets = [grid.levels.offsets(coarse) for coarse in range(level + 1)]
        self._sizes = [len(starts) - 1 for starts in offsets]
        self._ancestors = np.array(
            [np.searchsorted(starts, offsets[-1][:-1], side="right") - 1 for starts in offsets]
        )
        nodes = self._divide(level)
        roots = np.flatnonzero(nodes["parent"] < 0)
        self._roots = dict(zip(skeleton.local, roots.tolist(), strict=True))
        self._labels = self._label(nodes, roots)
        corner_slots = np.empty(grid.dofs.shape, np.int16)
        slots = subtrees.analyse(nodes, self._labels[grid.dofs], self.layout.size, corner_slots)
        store = np.zeros(subtrees.allot(nodes, nodal))
        self._forest = passes.Forest(nodes, slots, store)

        none = np.zeros((0, 0, 0))
        unscaled = equation.unscaled_matrices()
        unscaled = none if unscaled is None else unscaled
        self._elements = passes.Elements(none, unscaled, means.loads, corner_slots, self._columns())
        self._scales = np.zeros(len(nodes))
        self._constant, self._units = np.zeros(0, np.intp), np.zeros(0)
        self._integrals = {}
        for piece, node in zip(skeleton.local, nodes[roots], strict=True):
            start, shape = (
                node["integrals"] + node["pivots"] * node["cells"],
                (node["rest"], node["cells"]),
            )
            self._integrals[piece] = (
                int(node["cell"]),
                store[start : start + np.prod(shape)].reshape(shape),
            )

    def _columns(self) -> passes.Columns:
        columns = [*self._equation.lifts, *self._equation.fluxes]
        cells = np.concatenate([np.zeros(0, np.int64), *(column.cells for column in columns)])
        positions = np.repeat(np.arange(len(columns)), [len(column.cells) for column in columns])
        vectors = np.vstack([self._grid.loads[:0], *(column.vectors for column in columns)])
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(len(self._grid.dofs) + 1))
        return passes.Columns(self.layout, starts, positions[order], vectors[order])

    def _divide(self, level: int) -> np.ndarray:
        grid = self._grid
        nodes = np.zeros(2 * len(grid.dofs), subtrees.NODE)
        count = subtrees.divide(
            np.array([*(piece.start for piece in self._skeleton.local), grid.end]) - grid.start,
            grid.levels.depths(np.arange(grid.start, grid.end)),
            grid.ancestors(level),
            _LEAF_SIZES[grid.cell],
            nodes,
        )
        nodes = nodes[:count][::-1].copy()
        for link in ("parent", "left"):
            nodes[link] = np.where(nodes[link] < 0, -1, count - 1 - nodes[link])
        return nodes

    def _label(self, nodes: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Number the local dofs in the order of their elimination, and set the nodes' pivots."""
        skeleton = self._skeleton
        inner = np.flatnonzero((skeleton.labels < 0) & ~self._equation.boundary.fixed)
        first, last = (ends[inner] - self._grid.start for ends in (skeleton.first, skeleton.last))
        root = roots[np.searchsorted(nodes["end"][roots], first, side="right")]
        eliminator = subtrees.eliminators(nodes, root, first, last)
        nodes["pivots"] = np.bincount(eliminator, minlength=len(nodes))
        nodes["label"] = np.cumsum(nodes["pivots"]) - nodes["pivots"]
        labels = np.where(skeleton.labels < 0, -1, len(inner) + skeleton.labels).astype(np.int32)
        labels[inner[np.lexsort((first, eliminator))]] = np.arange(len(inner))
        self._inner = len(inner)
        return labels

    @cached_property
    def _unit_elements(self) -> passes.Elements:
        return self._elements._replace(stiffness=self._equation.unit_matrices())

    def condense(self, coefficient: np.ndarray) -> None:
        """Eliminate inside all pieces, for a number or a matrix on each cell. Local."""
        count = len(coefficient)
        if count == 0:
            return
        self._scales[:] = 0
        if coefficient.ndim > 1:
            cells = self._elements._replace(stiffness=self._equation.tensor_matrices(coefficient))
            coefficient = np.ones(count)
        else:
            cells = self._unit_elements
            coefficient = np.array(coefficient)  # numba would compile again for a read-only view.
            # A node with unscaled terms is not a multiple of its unit.
            scaling = (
                coefficient * ~cells.unscaled.any(axis=(1, 2))
                if len(cells.unscaled)
                else coefficient
            )
            passes.constant_roots(self._forest.nodes, scaling, self._scales)
        constant = np.flatnonzero(self._scales)
        if not np.array_equal(constant, self._constant):
            self._constant = constant
            roots = self._forest.nodes[constant]
            self._units = np.empty(roots["rest"] @ (roots["rest"] + roots["cells"]))
            passes.condense_units(self._forest, cells, np.ones(count), constant, self._units)
        passes.condense(self._forest, cells, coefficient, constant, self._units)

    def update(self, piece: Node) -> np.ndarray:
        """A view of a local piece's update. Only the upper triangle is valid."""
        node = self._forest.nodes[self._roots[piece]]
        start, rest = int(node["update"]), int(node["rest"])
        return self._forest.store[start : start + rest**2].reshape(rest, rest)

    def integrals(self, values: Values, groups: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        """Integrate over the cells of some levels. Collective.

        Args:
            values: Of the functions on the local pieces. A column that a piece lacks is 0 there.
            groups: The columns in order, as pairs (level, number of columns).

        Returns:
            For each group an array of shape (cells of its level, its columns).
        """
        levels, widths = np.array(groups).T
        ends = np.cumsum([self._sizes[level] * width for level, width in groups])
        starts = [start + np.arange(w) for start, w in zip([0, *ends[:-1]], widths, strict=True)]
        columns = np.column_stack(
            [np.repeat(levels, widths), np.concatenate(starts), np.repeat(widths, widths)]
        )
        result = np.zeros(ends[-1])
        for piece, indices, on_piece in values:
            cell, integrals = self._integrals[piece]
            passes.add_integrals(
                integrals.T @ on_piece,
                cell,
                indices.astype(np.intp),
                columns,
                self._ancestors,
                result,
            )
        parts = np.split(total(self._grid.comm, result), ends[:-1])
        return [p.reshape(self._sizes[k], w) for p, (k, w) in zip(parts, groups, strict=True)]

    def nodal_values(self, values: Values) -> np.ndarray:
        """One function's value at each local dof, with 0 at the Dirichlet dofs."""
        result = np.zeros(self._inner + self._skeleton.size + 1)
        loads = self.layout.loads
        for piece, indices, on_piece in values:
            if len(indices):
                labels, root = self._skeleton.piece_labels(piece), self._roots[piece]
                result[self._inner + labels] = on_piece[: len(labels), 0]
                passes.expand(self._forest, root, self._scales, loads, on_piece.copy(), result)
        return result[self._labels]
