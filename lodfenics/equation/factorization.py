"""What every solver on the whole fine mesh offers, and what it takes."""

from typing import Protocol

import numpy as np

from lodfenics.space.space import Space

# Up to so many dofs, by dimension, factors beat multigrid for a few right sides.
_DIRECT_DOFS = {1: 2_000_000, 2: 2_000_000, 3: 40_000}

# Of a matrix and its solver at those sizes, by dimension.
_BYTES_PER_DOF = {1: 1500.0, 2: 1500.0, 3: 4000.0}


class Factorization(Protocol):
    """One realisation's matrix at a time. All is collective on the mesh's ranks."""

    def factor(self, coefficient: np.ndarray) -> None:
        """Take a number or a matrix for each cell."""

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solutions that vanish on the Dirichlet dofs, for loads of shape (local dofs, n)."""

    def close(self) -> None:
        """Release the PETSc objects."""


def is_direct(space: Space) -> bool:
    """Whether factors are the better solver for a few right sides."""
    return space.global_size < _DIRECT_DOFS[space.mesh.kind.dim]


def solver_bytes(space: Space) -> float:
    """Roughly what the better solver takes, on all ranks together."""
    return space.global_size * space.components * _BYTES_PER_DOF[space.mesh.kind.dim]


def factor_bytes(space: Space) -> float:
    """Roughly what the factors of the fine matrix take, on all ranks together."""
    nodes = space.global_size / space.components
    # The orders of nested dissection, with factors that fit 2048^2 squares and 64^3 cubes.
    if space.mesh.kind.dim == 3:
        return space.components**2 * 200 * nodes ** (4 / 3)
    return space.components**2 * 50 * nodes * np.log2(nodes)
