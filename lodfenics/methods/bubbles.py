"""The levels on which `"localized"` can start: each cell needs a free vertex inside."""

import numpy as np

from lodfenics.equation.diffusion import Equation
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import total


def deepest_with_bubbles(equation: Equation, level: int) -> int:
    """The finest such level up to `level`, or -1. Collective.

    Dirichlet facets may cover the vertex that the hierarchy leaves to each cell. The cells of a
    user's own levels need not have one.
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
                f"The mesh is too coarse for a bubble function: a cell of level {level} has no ",
                "free vertex inside. Lower the level, refine once more, or use ",
                Argument("method", "exact"),
                ".",
            )
        )
