"""The condensation with the integrals over the cells of a level given.

A cell's least energy for boundary values u and the integral m is u.S u + (m - g.u)^2 / s. So the
tree goes on from each cell with S + g g^T / s, which is definite, and the load is g m / s.
"""

import numpy as np
from scipy import sparse

from lodfenics.condensation import fronts, passes
from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.extras import source_row
from lodfenics.condensation.forest import Forest, update_of
from lodfenics.condensation.leaves import Elements
from lodfenics.condensation.skeleton import SUBDOMAIN_SIZE, Node, Skeleton
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.condensation.sweeps import Sweeps
from lodfenics.equation.problem import Problem
from lodfenics.space.means import Means
from lodfenics.support.kernels import kernel
from lodfenics.support.parallel import anywhere, total

_BATCH = 48  # Columns per solve: whole tiles, and few enough that a front's stay in the cache.


class TreeConstraints:
    """One realisation's factors above the cells. All is collective.

    Attributes:
        accurate: Whether no cell's constraint has swamped its stiffness. If not, do not use this.
    """

    def __init__(
        self,
        problem: Problem,
        means: Means,
        level: int,
        coefficient: np.ndarray,
        slack: np.ndarray,
    ) -> None:
        """`slack` is added to each cell's s."""
        mesh = problem.mesh
        self._comm = mesh.comm
        offsets = mesh.levels.offsets(level)
        skeleton = Skeleton(problem.space, problem.boundary.fixed, 0, SUBDOMAIN_SIZE)
        subdomains = Subdomains(problem.bare, skeleton, means, level, constrained=True)
        extras = subdomains.extras.size
        forest = subdomains.forest

        nodes = forest.nodes
        cells, is_cell, is_above = _place(offsets - mesh.start, nodes["start"], nodes["end"])
        roots = np.flatnonzero(is_cell)
        cells = cells[roots]
        couplings = np.zeros(len(forest.slots))  # Each cell's g, laid out like the slots.
        compliances = np.zeros(len(slack))  # Each cell's s, on its owner.
        accurate = True
        if len(coefficient):
            elements, factors = subdomains.elements_for(coefficient)
            accurate = _condense(
                forest, elements, factors, roots, cells, extras, slack, couplings, compliances
            )

        # A cell that is larger than a subdomain, or that ranks share, is a node of the top.
        spans = np.array([(node.start, node.end) for node in skeleton.top], int).reshape(-1, 2)
        top_cells, top_is_cell, top_is_above = _place(offsets, *spans.T)
        pending = {skeleton.top[i]: top_cells[i] for i in np.flatnonzero(top_is_cell)}
        large: list[tuple[int, np.ndarray, np.ndarray]] = []  # Each one's index, labels and g.

        def constrain(node: Node, update: np.ndarray) -> None:
            nonlocal accurate
            if node in pending:
                labels = subdomains.interior + skeleton.boundaries[node]
                coupling = np.empty(len(labels))
                accurate &= _constrain(update, pending[node], slack, coupling, compliances)
                large.append((pending[node], labels, coupling))

        top = DenseTop(skeleton, subdomains)
        top.factor(constrain)
        self.accurate = not anywhere(mesh.comm, not accurate)
        self._compliances = total(mesh.comm, compliances)[:, None]
        above = [skeleton.top[i] for i in np.flatnonzero(top_is_above)]
        self._sweeps = sweeps = Sweeps(skeleton, subdomains, top, (is_above, above))

        lengths = nodes["rest"][roots] - extras
        shifts = nodes["slots"][roots] - (np.cumsum(lengths) - lengths)
        entries = np.repeat(shifts, lengths) + np.arange(lengths.sum())
        parts = [(np.repeat(cells, lengths), sweeps.others[entries], couplings[entries])]
        parts += [(np.full(len(g), cell), sweeps.rows[labels], g) for cell, labels, g in large]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        self._couplings = sparse.csr_array((values, (rows, columns)), (len(slack), sweeps.size))

    def sources(self, integrals: np.ndarray) -> np.ndarray:
        """The q = (m - g.u) / s that give these integrals, shape (cells, n), with zero data."""
        result = np.empty_like(integrals)
        for first in range(0, integrals.shape[1], _BATCH):
            batch = integrals[:, first : first + _BATCH]
            work = self._couplings.T @ (batch / self._compliances)
            self._sweeps.solve(work)
            reached = total(self._comm, self._couplings @ work)
            result[:, first : first + _BATCH] = (batch - reached) / self._compliances
        return result

    def close(self) -> None:
        """Nothing to release: `Constrained` has the same methods."""


def _place(offsets: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each range: its first cell, whether it is just that cell, and whether it has several."""
    cells = np.searchsorted(offsets, starts, side="right") - 1
    is_cell = (offsets[cells] == starts) & (offsets[cells + 1] == ends)
    return cells, is_cell, offsets[cells + 1] < ends


@kernel
def _condense(
    forest: Forest,
    elements: Elements,
    coefficient: np.ndarray,
    roots: np.ndarray,
    cells: np.ndarray,
    extras: int,
    slack: np.ndarray,
    couplings: np.ndarray,
    compliances: np.ndarray,
) -> bool:
    """Condense all subdomains, and `_constrain` the ascending `roots`, which are the `cells`."""
    accurate = True
    done = 0
    for index in range(len(roots)):
        node = forest.nodes[roots[index]]
        passes.condense_range(forest, elements, coefficient, done, roots[index] + 1)
        coupling = couplings[node.slots : node.slots + node.rest - extras]
        update = update_of(forest.store, node)
        accurate &= _constrain(update, cells[index], slack, coupling, compliances)
        done = roots[index] + 1
    passes.condense_range(forest, elements, coefficient, done, len(forest.nodes))
    return accurate


@kernel
def _constrain(
    update: np.ndarray, cell: int, slack: np.ndarray, coupling: np.ndarray, compliances: np.ndarray
) -> bool:
    """Add g g^T / s to a cell's S, and note g and s. Returns whether S has kept enough digits."""
    source = source_row(update)
    compliances[cell] = slack[cell] - update[source, source]
    for row in range(len(coupling)):
        coupling[row] = update[row, source]
    return fronts.constrain(update, len(coupling), slack[cell])
