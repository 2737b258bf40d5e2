"""One rank's subdomains: condense them for a coefficient, and expand boundary values into them."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from lodfenics.condensation import leaves, passes, scaling, substitution, subtrees
from lodfenics.condensation.extras import Extras
from lodfenics.condensation.forest import Forest
from lodfenics.condensation.skeleton import Node, Skeleton
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means
from lodfenics.support.parallel import total

# Up to so many fine cells are assembled into one front. Smaller leaves spend their time on the
# overhead of merging, and larger ones on eliminating zeros.
_LEAF_SIZES = {
    "interval": 8,
    "triangle": 32,
    "quadrilateral": 16,
    "tetrahedron": 64,
    "hexahedron": 32,
}

_NO_MATRICES = np.zeros((0, 0, 0))  # In place of None, for which numba would compile again.

# A subdomain, the indices of some columns, and their values on its rows, shape (rest, columns).
type Values = Iterable[tuple[Node, np.ndarray, np.ndarray]]


class Subdomains:
    """Gives integrals over the cells down to a level, and with `nodal` also values at the dofs.

    Attributes:
        extras: The rows of an update that follow its dofs.
        forest: The nodes and their numbers.
        labels: Each local dof's place in the order of elimination, or -1 for a Dirichlet dof.
        interior: Number of the labels inside the subdomains. The skeleton's follow.
        largest_front: Its number of rows.
    """

    def __init__(
        self,
        problem: Problem,
        skeleton: Skeleton,
        means: Means,
        level: int,
        *,
        nodal: bool = False,
        constrained: bool = False,
    ) -> None:
        """Collective. Sources and integrals have the density of `means`.

        If the level's cells are to be `constrained`, the nodes above them keep their panels, and
        carry no integrals.
        """
        self._problem = problem
        self._mesh = mesh = problem.mesh
        self._skeleton = skeleton
        self.extras = Extras(problem.cases.lifts, len(problem.cases) - problem.cases.lifts)
        offsets = [mesh.levels.offsets(each) for each in range(level + 1)]
        self._sizes = [len(starts) - 1 for starts in offsets]
        # Entry (l, j) is the cell of level l that holds cell j of `level`.
        self._ancestors = np.array(
            [np.searchsorted(starts, offsets[-1][:-1], side="right") - 1 for starts in offsets]
        )

        nodes = self._divide(level)
        roots = np.flatnonzero(nodes["parent"] < 0)
        self._roots = dict(zip(skeleton.local, roots.tolist(), strict=True))
        self.labels = self._label(nodes, roots)
        # A leaf has a few hundred dofs at most.
        corner_slots = np.empty(problem.space.dofs.shape, np.int16)
        columns = self._columns()
        is_loaded = columns.starts[nodes["end"]] > columns.starts[nodes["start"]]
        nodes["extras"] = np.where(is_loaded | (nodes["parent"] < 0), self.extras.size, 1)
        slots = subtrees.analyse(nodes, self.labels[problem.space.dofs], corner_slots)
        self.largest_front = int((nodes["pivots"] + nodes["rest"]).max(initial=0))
        keep_panels = np.full(len(nodes), nodal)
        if constrained:
            keep_panels = nodes["cells"] > 1
            nodes["cells"] = 1
        store = np.zeros(subtrees.allot(nodes, keep_panels))
        self.forest = Forest(nodes, slots, store)
        self._integrals = {subdomain: self._integrals_of(subdomain) for subdomain in skeleton.local}

        unscaled = problem.unscaled
        unscaled_at = np.full(mesh.size, -1, np.int32)
        unscaled_at[unscaled.cells] = np.arange(len(unscaled.cells))
        self._elements = leaves.Elements(
            stiffness=_NO_MATRICES,  # They depend on whether a sample has numbers or tensors.
            unscaled=unscaled.matrices,
            unscaled_at=unscaled_at,
            loads=means.loads,
            slots=corner_slots,
            columns=columns,
        )
        # A node with an unscaled term on any of its cells is not a multiple of its unit. One whose
        # panel is kept must be eliminated anyway.
        self._scalable = np.zeros(mesh.size, bool) if nodal else unscaled_at < 0
        # Of the last sample: the largest nodes with a constant coefficient, and their units.
        self._constant = np.zeros(0, np.intp)
        self._units = np.zeros(0)

    def _divide(self, level: int) -> np.ndarray:
        """The nodes of all local subdomains, children first."""
        mesh = self._mesh
        offsets = np.array([*(subdomain.start for subdomain in self._skeleton.local), mesh.end])
        nodes = np.zeros(2 * mesh.size, subtrees.NODE)  # Enough even for leaves of one cell.
        count = subtrees.divide(
            offsets - mesh.start,
            mesh.levels.depths(np.arange(mesh.start, mesh.end)),
            mesh.ancestors(level),
            _LEAF_SIZES[mesh.cell],
            nodes,
        )
        # They were found parents first. Reversing them also reverses the indices in their links.
        nodes = nodes[:count][::-1].copy()
        for link in ("parent", "left"):
            nodes[link] = np.where(nodes[link] < 0, -1, count - 1 - nodes[link])
        return nodes

    def _label(self, nodes: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Number the local dofs in the order of their elimination, and set the nodes' pivots.

        The dofs inside the subdomains come first, then the skeleton's. A Dirichlet dof gets -1.
        """
        skeleton = self._skeleton
        inner = np.flatnonzero((skeleton.labels < 0) & ~self._problem.boundary.fixed)
        first = skeleton.first[inner] - self._mesh.start
        last = skeleton.last[inner] - self._mesh.start
        root = roots[np.searchsorted(nodes["end"][roots], first, side="right")]
        eliminator = subtrees.eliminators(nodes, root, first, last)
        nodes["pivots"] = np.bincount(eliminator, minlength=len(nodes))
        nodes["label"] = np.cumsum(nodes["pivots"]) - nodes["pivots"]
        labels = np.where(skeleton.labels < 0, -1, len(inner) + skeleton.labels).astype(np.int32)
        labels[inner[np.lexsort((first, eliminator))]] = np.arange(len(inner))
        self.interior = len(inner)
        return labels

    def _integrals_of(self, subdomain: Node) -> tuple[int, np.ndarray]:
        """A subdomain's first cell of the level, and the view that `forest.integrals_of` gives."""
        node = self.forest.nodes[self._roots[subdomain]]
        start = node["integrals"] + node["pivots"] * node["cells"]
        flat = self.forest.store[start : start + node["rest"] * node["cells"]]
        return int(node["cell"]), flat.reshape(node["rest"], node["cells"])

    def _columns(self) -> leaves.Columns:
        """The equation's load cases, sorted by cell."""
        columns = self._problem.cases.columns
        # The empty first parts give the type and the shape where there is no column.
        cells = np.concatenate([np.zeros(0, np.int64), *(column.cells for column in columns)])
        vectors = np.vstack(
            [self._problem.space.loads[:0], *(column.vectors for column in columns)]
        )
        positions = np.repeat(np.arange(len(columns)), [len(column.cells) for column in columns])
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(self._mesh.size + 1))
        return leaves.Columns(self.extras, starts, positions[order], vectors[order])

    @cached_property
    def _unit_elements(self) -> leaves.Elements:
        return self._elements._replace(stiffness=self._problem.unit_matrices())

    def elements_for(self, coefficient: np.ndarray) -> tuple[leaves.Elements, np.ndarray]:
        """The cells and their factors. Tensors go into the element matrices."""
        if coefficient.ndim == 1:
            # A copy, since numba would compile again for a read-only view.
            return self._unit_elements, np.array(coefficient)
        matrices = self._problem.matrices(coefficient)
        return self._elements._replace(stiffness=matrices), np.ones(len(coefficient))

    def condense(self, coefficient: np.ndarray) -> None:
        """Eliminate inside all subdomains, for a number or a matrix on each cell. Local."""
        if len(coefficient) == 0:
            return
        elements, factors = self.elements_for(coefficient)
        constant = np.zeros(0, np.intp)  # With tensors, no node is a multiple of a unit.
        if coefficient.ndim == 1:
            constant = scaling.constant_roots(self.forest.nodes, factors * self._scalable)
        if not np.array_equal(constant, self._constant):
            self._constant = constant
            self._units = np.empty(scaling.units_length(self.forest.nodes[constant]))
            passes.condense_units(
                self.forest, elements, np.ones(len(factors)), constant, self._units
            )
        passes.condense(self.forest, elements, factors, constant, self._units, self.extras.loads)

    def update(self, subdomain: Node) -> np.ndarray:
        """A view of a local subdomain's update. Only the upper triangle is valid."""
        node = self.forest.nodes[self._roots[subdomain]]
        start = int(node["update"])
        rest = int(node["rest"])
        return self.forest.store[start : start + rest**2].reshape(rest, rest)

    @cached_property
    def boundary_labels(self) -> np.ndarray:
        """The labels on the boundary of each node, laid out like `Forest.slots`."""
        result = np.zeros(len(self.forest.slots), np.int32)
        starts = self.forest.nodes["slots"]
        for subdomain, root in self._roots.items():
            labels = self._skeleton.subdomain_labels(subdomain)
            result[starts[root] : starts[root] + len(labels)] = self.interior + labels
        substitution.pass_labels_down(self.forest, result)
        return result

    def integrals(self, values: Values, columns: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        """Integrate over the cells of some levels. Collective.

        Args:
            values: Of the functions on the local subdomains. A column that one lacks is 0 there.
            columns: In their order, as pairs (level, number of columns).

        Returns:
            For each pair an array of shape (cells of its level, its columns).
        """
        # All results lie in one flat array, so that a single reduction sums them over the ranks.
        shapes = [(self._sizes[level], width) for level, width in columns]
        ends = np.cumsum([cells * width for cells, width in shapes])
        levels, widths = np.array(columns).T
        starts = [start + np.arange(w) for start, w in zip([0, *ends[:-1]], widths, strict=True)]
        targets = np.column_stack(
            [np.repeat(levels, widths), np.concatenate(starts), np.repeat(widths, widths)]
        )
        result = np.zeros(ends[-1])
        for subdomain, indices, on_subdomain in values:
            first_cell, integrals = self._integrals[subdomain]
            passes.add_integrals(
                integrals.T @ on_subdomain,
                first_cell,
                indices.astype(np.intp),
                targets,
                self._ancestors,
                result,
            )
        parts = np.split(total(self._mesh.comm, result), ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def nodal_values(self, values: Values) -> np.ndarray:
        """One function's value at each local dof, with 0 at the Dirichlet dofs. Needs `nodal`."""
        # One more entry stays 0, for the Dirichlet dofs' label -1.
        work = np.zeros((self.interior + self._skeleton.size + 1, 1))
        room = np.empty(self.largest_front)
        nodes = self.forest.nodes
        for subdomain, indices, on_subdomain in values:
            if len(indices) == 0:
                continue
            labels = self._skeleton.subdomain_labels(subdomain)
            work[self.interior + labels] = on_subdomain[self.extras.dof_rows]
            extras = on_subdomain[self.extras.extra_rows].copy()
            root = self._roots[subdomain]
            tree = self.forest._replace(nodes=nodes[nodes["first"][root] : root + 1])
            substitution.sweep_down(tree, self.boundary_labels, extras, work, room)
        return work[self.labels, 0]
