"""The level of a run, where the user names none and no tolerance chooses it."""

import math
from typing import Any, NamedTuple

from lodfenics.equation.problem import Problem
from lodfenics.samplers.bubbles import deepest_with_bubbles
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.space.cross import Cross


class Limits(NamedTuple):
    """Of a default: its level, the number of that level's cells, and the matrix's entries."""

    level: float = math.inf
    cells: float = math.inf
    entries: float = 5_500_000


def quick_limits(dim: int) -> Limits:
    """Those of the command, whose first result is to come in well under a minute."""
    level = {1: 8, 2: 5, 3: 3}[dim]
    return Limits(level, 2 ** (dim * level), math.inf)  # The cells of a uniform grid


def highest_cut(problem: Problem, method: str) -> int:
    """The highest cut that a method can do with these Dirichlet facets. Collective."""
    levels = problem.mesh.levels
    if method == "exact":
        return 2 * levels.finest + 1
    return max(2 * deepest_with_bubbles(problem, levels.depth) + 1, 0)


def cross_of(problem: Problem, level: int, truncation: Any) -> Cross:
    """By default with the relaxed cut."""
    rule = "relaxed" if truncation is None else truncation
    return Cross.on(problem.mesh.levels, level, rule, len(problem.cases), problem.space.components)


def default_level(
    problem: Problem,
    method: str,
    truncation: Any,
    budget: MemoryBudget,
    limits: Limits,
    begun: int | None,
) -> int:
    """The finest within the limits that the method can do, and that fits in memory. Collective.

    A run that an earlier release has `begun` on a level goes on there.
    """
    levels = problem.mesh.levels
    allowed = [
        level
        for level in range(levels.depth + 1)
        if level <= limits.level and levels.size(level) <= limits.cells
    ]
    if begun is not None and begun in allowed:
        return begun
    highest = highest_cut(problem, method)
    for level in reversed(allowed):
        cross = cross_of(problem, level, truncation)
        is_small = cross.of_reference.entries <= limits.entries and budget.fits(cross)
        if is_small and cross.cut <= highest:
            return level
    return 0


def lacks_bubbles(
    problem: Problem, level: int | None, truncation: Any, budget: MemoryBudget
) -> bool:
    """Whether Dirichlet dofs keep `"localized"` from a level, or from the default. Collective."""
    if level is None:
        level = default_level(problem, "exact", truncation, budget, Limits(), None)
    return cross_of(problem, level, truncation).cut > highest_cut(problem, "localized")
