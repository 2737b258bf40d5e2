"""`realisation`: one sample of a field, to look at or to use elsewhere."""

from typing import Any

from dolfinx import fem

from lodfenics.equation.boundary import Anchors
from lodfenics.hierarchy.public import Hierarchy, fine_mesh_of
from lodfenics.sampling.draws import Draws, as_field, sample_index


def realisation(
    hierarchy: Hierarchy, coefficient: Any, index: int = 0, *, seed: int = 0, scramblings: int = 1
) -> fem.Function:
    """The sample that `compress` uses as number `index`, in DG0 on the fine mesh. Collective.

    Args:
        hierarchy: As for `compress`.
        coefficient: As for `compress`.
        index: Counts from 0.
        seed: As for `compress`.
        scramblings: Of the run to match, `operator.info["scramblings"]`.
    """
    mesh = fine_mesh_of(hierarchy)
    field = as_field(coefficient, hierarchy)
    index = sample_index(field, index)
    # Nothing is solved, so no region floats, and a sample of too high a contrast can be seen.
    draws = Draws.on(hierarchy, field, seed, scramblings, Anchors.everywhere(mesh))
    return draws.mesh.cell_function(draws.values(index), "coefficient")
