"""`realisation`: one sample of a field, to look at or to use elsewhere."""

from typing import Any

from dolfinx import fem

from lodfenics.hierarchy.public import Hierarchy
from lodfenics.sampling.draws import Draws, as_field, sample_count
from lodfenics.support.arguments import integer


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
    field = as_field(coefficient)
    sample_count(field, integer("index", index, 0) + 1, 1)
    draws = Draws(hierarchy, field, seed, scramblings)
    return draws.grid.coefficient_function(draws.values(index))
