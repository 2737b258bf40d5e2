"""The levels on which `"localized"` can start: each cell needs a free vertex inside."""

import numpy as np

from lodfenics.equation.diffusion import Equation
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import total


def deepest_with_bubbles(equation: Equation, level: int) -> int:
    """The finest such level up to `level`, or -1. Collective.

    The hierarchy leaves a vertex inside each cell, but an inner Dirichlet facet may cover it.
    """
    grid = equation.grid
    free = ~equation.boundary.fixed
    first, last = (positions[free] for positions in grid.spans())
    while level >= 0:
        offsets = grid.levels.offsets(level)
        cells = np.searchsorted(offsets, first, side="right") - 1
        inside = last < offsets[cells + 1]
        if total(grid.comm, np.bincount(cells[inside], minlength=len(offsets) - 1)).all():
            break
        level -= 1
    return level


def require_bubbles(equation: Equation, level: int) -> None:
    """Refuse a level that is none of these. Collective."""
    if deepest_with_bubbles(equation, level) < level:
        raise ValueError(
            Message(
                "The mesh is too coarse for a bubble function: Dirichlet facets cover all inner ",
                f"vertices of a cell of level {level}. Lower the level, refine once more, or use ",
                Argument("method", "exact"),
                ".",
            )
        )
