"""Choose the level and the cut for a tolerance on `solve`."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Protocol

from lodfenics.accuracy.tolerance import ADVISED_SHARE, SHARES, Choices, Search, halvings
from lodfenics.stored.cross import Cross
from lodfenics.support.messages import Argument

# With fewer blocks, their scatter no longer stands for the sampling error of the whole operator.
_LOWEST_CUT = 3

# The pilots' error holds their own noise, so that of all samples can be this much lower. Where no
# larger cross is left, the sampling gets its chance.
_PILOTS_NOISE = 2.0


class Measurements(Protocol):
    """Relative errors on some pilot samples. Each should be measured once."""

    def projection_error(self, level: int) -> float:
        """Of a level's uncut matrix."""

    def apply_error(self, cross: Cross) -> float:
        """Of `apply`."""

    def solve_error(self, cross: Cross) -> float:
        """Of `solve`."""


def choose_cross(
    choices: Choices,
    tolerance: float | None,
    solve_tolerance: float | None,
    measured: Measurements,
    *,
    least: Cross | None = None,
    is_noisy: bool,
) -> Cross:
    """For one tolerance or both. The arguments are those of `_choose_for_solve`."""
    cross = least
    if tolerance is not None and least is None:
        floor = cache(measured.projection_error)
        cross = Search(choices, tolerance, floor, measured.apply_error).choose()
    if solve_tolerance is not None:
        cross = _choose_for_solve(
            choices, solve_tolerance, measured.solve_error, cross, is_noisy=is_noisy
        )
    assert cross is not None
    return cross


def _choose_for_solve(
    choices: Choices,
    tolerance: float,
    measure: Callable[[Cross], float],
    least: Cross | None,
    *,
    is_noisy: bool,
) -> Cross:
    """The first cross that leaves room for the sampling error. Raises if there is none.

    Args:
        choices: What may be chosen.
        tolerance: For the total error.
        measure: The error of `solve` on the pilots, for a cross.
        least: A cross that the result must contain.
        is_noisy: Whether the measured error holds noise that further samples will lower.
    """
    candidates = list(dict.fromkeys(_candidates(choices, least)))
    fitting = [cross for cross in candidates if choices.budget.fits(cross)]
    choices.budget.require(candidates[0])
    position = 0
    while (error := measure(fitting[position])) > SHARES[0] * tolerance:
        if position == len(fitting) - 1:
            break
        # A cut at best halves the error, so those that this skips would not do.
        skipped = halvings(error, SHARES[0] * tolerance) // choices.cut_step
        position = min(position + max(1, skipped), len(fitting) - 1)
    if error <= (_PILOTS_NOISE if is_noisy else 1) * tolerance:
        return fitting[position]
    asked = Argument("solve_tolerance", tolerance)
    if len(fitting) < len(candidates):
        raise choices.beyond_the_memory(asked, candidates[len(fitting)], error / ADVISED_SHARE)
    # A refinement allows a cut that is two higher, which at least halves the error.
    raise choices.beyond_the_mesh(asked, error, halvings(error, SHARES[0] * tolerance) + 1)


def _candidates(choices: Choices, least: Cross | None) -> Iterator[Cross]:
    """By rising cost. The cut matters most, so the level only keeps just ahead of its half."""
    lowest_level = least.level if least else choices.level or 0
    lowest_cut = max(least.cut if least else _LOWEST_CUT, lowest_level)
    for cut in range(lowest_cut, max(2 * choices.finest, lowest_cut) + 1):
        if cut == lowest_cut or cut % choices.cut_step == 0:
            yield choices.cross(min(max(cut // 2 + 1, lowest_level), choices.finest), cut)
