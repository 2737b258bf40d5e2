"""Between the scalar spaces on a fine mesh and on a coarser refinement of the same input mesh.

The coarser one may lie on the same ranks, or whole on each of them. All is collective on the fine
mesh's ranks.
"""

from dataclasses import dataclass

import numpy as np

from lodfenics.hierarchy.cell_types import CellType
from lodfenics.space.space import Space
from lodfenics.support.parallel import gather_all, total


@dataclass(frozen=True)
class Transfer:
    """Coarse cell i has the fine positions from i * `brood` on. The two may be equally fine."""

    fine: Space
    coarse: Space

    @property
    def _steps(self) -> int:
        return self.fine.mesh.levels.refinements - self.coarse.mesh.levels.refinements

    @property
    def brood(self) -> int:
        """The number of fine cells in a coarse one."""
        return 2 ** (self.fine.mesh.kind.dim * self._steps)

    def _descendant(self, first: int, then: int) -> int:
        """The place in a brood that is reached through one child, and then always another."""
        place = 0
        for step in range(self._steps):
            place = place * 2**self.fine.mesh.kind.dim + (then if step else first)
        return place

    def _picked(self, place: int, values: np.ndarray) -> np.ndarray:
        """For each coarse cell of this rank, the value of the fine cell at a place in its brood."""
        coarse = self.coarse.mesh
        positions = np.arange(place, self.fine.mesh.levels.cells, self.brood)
        return self.fine.mesh.gathered(values, positions)[coarse.start : coarse.end]

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """From a value per fine cell, that of a fine cell near each coarse cell's middle."""
        # In a cube, the first child's last descendant touches the middle. In a simplex, child 1
        # is an inner one.
        last = 2**self.fine.mesh.kind.dim - 1
        place = self._descendant(1, 1) if self.fine.mesh.kind.simplex else self._descendant(0, last)
        return self._picked(place, values)

    def on_dofs(self, values: np.ndarray) -> np.ndarray:
        """From a value per fine dof, those at the coarse dofs."""
        kind = self.fine.mesh.kind
        result = np.zeros(self.coarse.size, values.dtype)
        for corner in range(self.coarse.dofs.shape[1]):
            # One child has the parent's corner, and has it in the same place.
            child = kind.children[:, corner].tolist().index(kind.centres.index((corner,)))
            at_corner = values[self.fine.dofs[:, corner]]
            place = self._descendant(child, child)
            result[self.coarse.dofs[:, corner]] = self._picked(place, at_corner)
        return result

    def _embeddings(self, cells: np.ndarray) -> np.ndarray:
        """The coarse nodal functions at the corners of some local fine cells: (n, corners, k)."""
        kind = self.fine.mesh.kind
        children = _child_embeddings(kind)
        in_brood = np.eye(children.shape[1])[None]
        for _ in range(self._steps):
            in_brood = (children @ in_brood[:, None]).reshape(-1, *children.shape[1:])
        return in_brood[(self.fine.mesh.start + cells) % self.brood]

    def restricted(self, cells: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """The coarse cells' element vectors or matrices, from those of some local fine cells."""
        embeddings = self._embeddings(cells)
        parts = np.einsum("n...i,nij->n...j", tensors, embeddings)
        if tensors.ndim == 3:
            parts = embeddings.transpose(0, 2, 1) @ parts
        whole = np.zeros((self.coarse.mesh.levels.cells, *tensors.shape[1:]))
        np.add.at(whole, (self.fine.mesh.start + cells) // self.brood, parts)
        return total(self.fine.comm, whole)[self.coarse.mesh.start : self.coarse.mesh.end]

    def restricted_load(self, load: np.ndarray) -> np.ndarray:
        """The same for this rank's part of a load on the fine dofs."""
        dofs = self.fine.dofs
        shares = load / np.maximum(self.fine.assemble(np.ones(dofs.shape)), 1)
        return self.coarse.assemble(self.restricted(np.arange(len(dofs)), shares[dofs]))

    def prolonged(self, values: np.ndarray) -> np.ndarray:
        """A coarse P1/Q1 function at the fine dofs."""
        fine = self.fine
        corners = np.concatenate(gather_all(self.coarse.comm, values[self.coarse.dofs]))
        cells = np.arange(len(fine.dofs))
        around = corners[(fine.mesh.start + cells) // self.brood]
        result = np.zeros(fine.size)
        result[fine.dofs] = np.einsum("nij,nj->ni", self._embeddings(cells), around)
        return result


def _child_embeddings(kind: CellType) -> np.ndarray:
    """A parent's nodal functions at each child's corners, shape (children, corners, k)."""
    at_centres = np.zeros((len(kind.centres), kind.children.shape[1]))
    for row, centre in zip(at_centres, kind.centres, strict=True):
        row[list(centre)] = 1 / len(centre)
    return at_centres[kind.children]
