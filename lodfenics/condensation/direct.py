"""The condensation as Cholesky's method for the whole fine matrix, as a PETSc preconditioner.

At 512^2 it factors several times as fast as MUMPS, and substitutes three times as fast.
"""

import numpy as np
from petsc4py import PETSc

from lodfenics.condensation import substitution
from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.pieces import Pieces
from lodfenics.condensation.skeleton import PIECE_SIZE, Skeleton
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.support.parallel import total


class TreeCholesky:
    """One realisation's factors, with all panels kept. All is collective."""

    def __init__(self, equation: Equation, coefficient: np.ndarray) -> None:
        grid = equation.grid
        self._comm = grid.comm
        skeleton = Skeleton(grid, equation.boundary.fixed, 0, PIECE_SIZE)
        boundaries = skeleton.boundaries()
        pieces = Pieces(equation, skeleton, Means(grid, 0), 0, nodal=True)
        pieces.condense(coefficient, shortcut=False)
        top = DenseTop(grid.comm, skeleton, boundaries, pieces)
        top.factor()

        self._forest, self._labels, inner = pieces.numbering()
        self._extras = pieces.layout.size
        self._rows = inner + skeleton.size
        self._others = np.zeros(len(self._forest.slots), np.int32)
        roots = self._forest.nodes[self._forest.nodes["parent"] < 0]
        for piece, start in zip(skeleton.local, roots["slots"], strict=True):
            labels = boundaries[piece]
            self._others[start : start + len(labels)] = inner + labels
        substitution.boundary_labels(self._forest, self._extras, self._others)

        # Every rank goes through the shared nodes, and has a panel for those that it owns.
        own = [node for node in skeleton.top if node in top.panels and not node.shared]
        shared = [node for node in skeleton.top if node.shared]
        self._own, self._shared = (
            [
                (
                    top.panels.get(node),
                    slice(inner + node.pivots.start, inner + node.pivots.stop),
                    (inner + boundaries[node]).astype(np.int32),
                )
                for node in nodes
            ]
            for nodes in (own, shared)
        )
        nodes = self._forest.nodes
        sizes = [panel.shape[1] for panel in top.panels.values()]
        self._largest_front = max([*sizes, (nodes["pivots"] + nodes["rest"]).max(initial=0)])

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """For loads on the first local dofs, which are the owned ones. 0 on Dirichlet dofs."""
        labels = self._labels[: len(loads)]
        work = np.zeros((self._rows + 1, loads.shape[1]))  # The last row is for the label -1.
        work[labels] = loads
        work[-1] = 0.0
        room = np.empty(self._largest_front * loads.shape[1])

        substitution.sweep_up(self._forest, self._others, self._extras, work, room)
        for panel, pivots, others in self._own:
            substitution.forward(panel, pivots.start, others, work, room)
        for panel, pivots, others in self._shared:
            total(self._comm, work[pivots])
            if panel is not None:
                substitution.forward(panel, pivots.start, others, work, room)

        extras = np.zeros((self._extras, loads.shape[1]))
        for panel, pivots, others in reversed(self._shared):
            if panel is None:
                work[pivots] = 0.0
            else:
                substitution.backward(panel, pivots.start, others, extras, work, room)
            total(self._comm, work[pivots])
        for panel, pivots, others in reversed(self._own):
            substitution.backward(panel, pivots.start, others, extras, work, room)
        substitution.sweep_down(self._forest, self._others, extras, work, room)
        return work.take(labels, axis=0)

    def apply(self, _: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        """What petsc4py calls for a vector."""
        result.array[:] = self.solve(given.array_r[:, None])[:, 0]

    def matApply(self, _: PETSc.PC, given: PETSc.Mat, result: PETSc.Mat) -> None:
        """What petsc4py calls for the columns of a dense matrix."""
        result.getDenseArray()[:] = self.solve(given.getDenseArray())
