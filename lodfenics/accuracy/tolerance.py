"""Choose the level and the cut for a tolerance."""

import math
from collections.abc import Callable
from functools import cache

from lodfenics.hierarchy.levels import Levels
from lodfenics.methods.settings import Budget
from lodfenics.stored.cross import Cross

# The compression's share of the tolerance: the first if it can be had. The errors add in squares,
# so these leave 0.71 and 0.31 to the sampling.
_SHARES = (0.7, 0.95)


def choose_cross(
    levels: Levels,
    budget: Budget,
    tolerance: float,
    level: int | None,
    truncation: str | int | None,
    projection_error: Callable[[int], float],
    compression_error: Callable[[Cross], float],
) -> tuple[Cross, float]:
    """A small cross that leaves room for the sampling error, and its compression error.

    A `level` or `truncation` that is given is kept. Raises if the tolerance is out of reach.
    """
    floor, measure = cache(projection_error), cache(compression_error)
    finest = levels.depth if level is None else level
    too_large = None
    for share in _SHARES:
        goal, current, cut = share * tolerance, 0 if level is None else level, 0
        while current <= finest:
            if floor(current) > (0.9 if current < finest else 1.0) * goal:
                # A level halves the error, or does a little better on the coarsest ones.
                current = max(
                    current + 1, min(current + _halvings(floor(current), goal) - 1, finest)
                )
                continue
            cut = max(cut, current + 1)
            cross = Cross.on(levels, current, cut if truncation is None else truncation)
            if not budget.fits(cross):
                too_large = cross
                break
            if measure(cross) <= goal:
                return cross, measure(cross)
            settled = measure(cross) < 1.05 * floor(current) and current < finest
            if truncation is not None or cross.cut == 2 * current or settled:
                current += 1
            else:
                cut += max(1, _halvings(measure(cross), goal))

    if too_large is not None:
        reachable = _best_that_fits(levels, budget, too_large.level, floor)
        raise ValueError(
            f"tolerance={tolerance:g} is out of reach of this machine's memory: the "
            f"{budget.describe(too_large)}. Use a machine with that much, or fewer ranks on it, "
            f"or a tolerance of about {reachable:.2g}."
        )
    best = floor(finest)
    if best <= _SHARES[-1] * tolerance:
        best = measure(Cross.on(levels, finest, 2 * finest if truncation is None else truncation))
    remedy = "leave level and truncation out"
    if level is None and truncation is None:
        more = _halvings(best, 0.6 * tolerance) + 1
        remedy = f"build the Hierarchy with refinements={levels.refinements + more}"
    raise ValueError(
        f"tolerance={tolerance:g} is out of reach: on level {finest}, the finest at hand, the "
        f"compression error is at least {best:.2g}. Ask for a tolerance of {best / 0.65:.2g} or "
        f"more, or {remedy}."
    )


def _halvings(error: float, goal: float) -> int:
    return max(0, math.floor(math.log2(error / goal)))


def _best_that_fits(
    levels: Levels, budget: Budget, level: int, floor: Callable[[int], float]
) -> float:
    """The tolerance that the relaxed truncation can be expected to meet within the memory."""
    while level > 0 and not budget.fits(Cross.on(levels, level, "relaxed")):
        level -= 1
    return 2 * floor(level)
