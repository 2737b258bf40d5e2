"""The paper's objects for one realisation."""

from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse
from threadpoolctl import threadpool_limits

from lodfenics.diffusion.equation import equation_of
from lodfenics.diffusion.statement import Conditions, Diffusion
from lodfenics.equation.problem import Problem
from lodfenics.fields import Ensemble
from lodfenics.hierarchy.public import Hierarchy, checked_index, checked_level, fine_mesh_of
from lodfenics.samplers.factory import SamplerFactory, localization
from lodfenics.samplers.localized import Localized
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.samplers.sample import OneByOne, compute_mean
from lodfenics.samplers.settings import Settings
from lodfenics.sampling.draws import Draws
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support.arguments import integer


class AdaptedBasis:
    """The coefficient-adapted basis of one realisation, on the levels 0 to `level`. Collective.

    `transform @ inverse @ transform.T` is the matrix that `compress` returns for this one
    realisation with the same options and `truncation=2 * level`. With a fixed number of `steps`
    this holds for the kept blocks of any truncation.

    Args:
        hierarchy: The fine mesh and its levels.
        coefficient: A realisation; `lodfenics.realisation` draws one from a field.
        level: The finest level.
        method: `"exact"` gives the ideal basis, without localization.
        patches: As for `compress`.
        steps: As for `compress`.
        dirichlet: As for `compress`. Only the keys matter, since basis functions vanish there.
        equation: Likewise. In a closed domain they vanish at one vertex, and the product above
            is the matrix only for sources and solutions less their means.
        petsc_options: As for `compress`.

    Attributes:
        stiffness: S^delta: the block-diagonal a(b_j, b_i) / (|||b_i||| |||b_j|||), on every rank.
        inverse: R^delta: its approximate inverse.
        transform: T^delta: the block lower triangular (b_j, phi_i) / |||b_j|||.
        levels: The level of each row and column of these matrices.
        energies: Each function's energy norm |||b_j|||.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        coefficient: Any,
        level: int,
        *,
        method: str = "localized",
        patches: str = "vertex",
        steps: int | None = None,
        dirichlet: Conditions | None = None,
        equation: Diffusion | None = None,
        petsc_options: dict[str, Any] | None = None,
    ) -> None:
        mesh = fine_mesh_of(hierarchy)
        settings = Settings.checked(method, patches, steps, petsc_options)
        self._cross = cross = Cross.on(
            mesh.levels, checked_level(hierarchy, level, "localized"), 2 * level
        )
        bare = Problem.of(hierarchy, equation_of(equation, dirichlet, None)).bare
        self._space = bare.space
        boundary = bare.boundary
        values = Draws.on(hierarchy, Ensemble([coefficient]), 0, 1, boundary.anchors()).values(0)
        factory = SamplerFactory(bare, settings, MemoryBudget.of(mesh, mesh.comm, 1))
        condensed = factory.condensed(cross, Means(bare.space, cross.level))
        kind = None if method == "exact" else patches
        self._sampler = Localized(
            condensed, kind, steps, localization(cross, mesh.kind.dim, loose=False), nodal=True
        )
        self._subdomains = condensed.subdomains
        try:
            with threadpool_limits(1):
                compute_mean(OneByOne([self._sampler], cross.length), [values], "The realisation")
        finally:
            self._sampler.close_local()
        settings.petsc_options.warn_of_unused(mesh.comm, reference=False)

        blocks = self._sampler.blocks
        self.levels = np.repeat(np.arange(level + 1), [len(block.stiffness) for block in blocks])
        self.energies = np.sqrt(np.concatenate([np.diag(block.stiffness) for block in blocks]))
        up = sparse.diags_array(self.energies)
        down = sparse.diags_array(1 / self.energies)
        self.stiffness = sparse.csr_array(down @ _diagonal([b.stiffness for b in blocks]) @ down)
        self.inverse = sparse.csr_array(up @ _diagonal([b.inverse for b in blocks]) @ up)
        # Up to its own level a function has the coefficients of its Haar function, by construction.
        columns = [
            sparse.vstack(
                [
                    sparse.eye_array(size, cross.width(k), k=-cross.start(k)),
                    sparse.csr_array(block.transfer[size:]),
                ]
            )
            for k, (size, block) in enumerate(zip(cross.sizes, blocks, strict=True))
        ]
        self.transform = sparse.csr_array(sparse.hstack(columns) @ down)

    def function(self, level: int, index: int) -> fem.Function:
        """b_phi in P1/Q1, for phi = `hierarchy.haar_function(level, index)`. Collective.

        It is not normalised: its means over the level's cells are the values of phi.

        Args:
            level: The level of phi, up to that of the basis.
            index: Its place among the level's Haar functions.
        """
        if integer("level", level, 0) > self._cross.level:
            raise ValueError(f"This basis ends on level {self._cross.level}, before level {level}.")
        index = checked_index(index, self._cross.width(level), level)
        values = self._subdomains.nodal_values(self._sampler.values(level, index))
        return self._space.function(values, "adapted")


def _diagonal(blocks: list[np.ndarray]) -> sparse.csr_array:
    return sparse.block_diag([sparse.csr_array(block) for block in blocks], format="csr")
