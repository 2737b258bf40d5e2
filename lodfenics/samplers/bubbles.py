"""The levels on which `"localized"` can start: each cell needs a free vertex inside."""

from lodfenics.equation.problem import Problem
from lodfenics.support.messages import Argument, Message


def deepest_with_bubbles(problem: Problem, level: int) -> int:
    """The finest such level up to `level`, or -1. Collective.

    Dirichlet facets may cover the vertex that the hierarchy leaves to each cell. The cells of a
    user's own levels need not have one.
    """
    while level >= 0 and not problem.space.has_inner_dofs(level, ~problem.boundary.fixed):
        level -= 1
    return level


def require_bubbles(problem: Problem, level: int) -> None:
    """Refuse a level that is none of these. Collective."""
    if deepest_with_bubbles(problem, level) < level:
        raise ValueError(
            Message(
                f"The mesh is too coarse for a bubble function: a cell of level {level} has no ",
                "free vertex inside. Lower the level, refine once more, or use ",
                Argument("method", "exact"),
                ".",
            )
        )
