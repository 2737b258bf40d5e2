"""Choose the level and the cut for a tolerance on `apply`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.space.cross import Cross
from lodfenics.support.messages import Argument, Message

# The compression's share of the tolerance: the first if it can be had. The errors add in squares,
# so these leave 0.71 and 0.31 to the sampling.
SHARES = (0.7, 0.95)

_ROOM_FOR_A_CUT = 0.9  # A level whose floor takes more of the goal would need nearly all blocks.
_AT_THE_FLOOR = 1.05  # Within this factor of a level's floor, a higher cut gains nothing.

# Advice aims a little below the first share, so that other pilots do not overturn it.
ADVISED_SHARE = 0.65
_REFINED_SHARE = 0.6
_RELAXED_OVER_FLOOR = 2  # The tolerance that the relaxed cut usually meets, over the level's floor.


@dataclass(frozen=True)
class Choices:
    """What a search may choose from.

    Attributes:
        level: The user's, or None for any.
        truncation: Likewise.
        highest_cut: The highest for which the method has its bubble functions.
        deepest: The finest level that a tolerance may choose.
        cases: The number of the equation's.
        cut_step: 2 leaves the odd cuts out for `solve`. They lower its noise, but hardly its bias.
    """

    mesh: FineMesh
    budget: MemoryBudget
    level: int | None
    truncation: str | int | None
    highest_cut: int
    deepest: int
    cases: int
    cut_step: int = 1

    @property
    def finest(self) -> int:
        """The finest level to consider."""
        return self.deepest if self.level is None else self.level

    def cross(self, level: int, cut: int) -> Cross:
        """With this cut, unless the user has given a truncation."""
        free = min(cut, self.highest_cut)
        truncation = free if self.truncation is None else self.truncation
        return Cross.on(self.mesh.levels, level, truncation, self.cases)

    def has_higher_cut(self, cross: Cross) -> bool:
        """Whether the level could have a higher cut than this."""
        return self.truncation is None and cross.cut < min(2 * cross.level, self.highest_cut)

    def beyond_the_mesh(self, tolerance: Argument, error: float, more: int) -> ValueError:
        """The refusal where the best cross has this error, and `more` refinements would do."""
        remedy: str = ""
        if self.level is not None or self.truncation is not None:
            remedy = Message(
                ", or leave ", Argument("level"), " and ", Argument("truncation"), " out"
            )
        elif self.mesh.can_refine(more):
            finer = Argument("refinements", self.mesh.levels.refinements + more)
            remedy = Message(", or refine the mesh with ", finer)
        return ValueError(
            Message(
                tolerance,
                f" is out of reach: on level {self.finest}, the finest at hand, the compression ",
                f"error is at least {error:.2g}. Ask for a tolerance of ",
                f"{error / ADVISED_SHARE:.2g} or more",
                remedy,
                ".",
            )
        )

    def beyond_the_memory(self, tolerance: Argument, cross: Cross, reachable: float) -> ValueError:
        """The refusal where a cross that is needed does not fit."""
        return ValueError(
            Message(
                tolerance,
                f" is out of reach of the free memory: the {self.budget.describe(cross)}. ",
                "Use a machine with that much, or fewer ranks on it, ",
                f"or a tolerance of about {reachable:.2g}.",
            )
        )


@dataclass(frozen=True)
class Search:
    """A small cross that leaves room for the sampling error. Its measurements should be cached.

    Attributes:
        floor: The error of a level's uncut matrix, which is cheap to measure.
        measure: The compression error of a cross, which takes the pilots' samples.
    """

    choices: Choices
    tolerance: float
    floor: Callable[[int], float]
    measure: Callable[[Cross], float]

    def choose(self) -> Cross:
        """Raises if the tolerance is out of reach."""
        too_large = None
        for share in SHARES:
            cross = self._first_within(share * self.tolerance)
            if cross is not None and self.choices.budget.fits(cross):
                return cross
            too_large = cross or too_large
        if too_large is None:
            raise self._mesh_refusal()
        raise self._memory_refusal(too_large)

    def _first_within(self, goal: float) -> Cross | None:
        """The first cross that meets the goal or does not fit, by rising level and cut."""
        choices = self.choices
        level = choices.level or 0
        cut = 0
        while level <= choices.finest:
            is_last = level == choices.finest
            room = 1.0 if is_last else _ROOM_FOR_A_CUT
            if self.floor(level) > room * goal:
                # A level halves the error, or does a little better on the coarsest ones.
                hopeful = level + halvings(self.floor(level), goal) - 1
                level = max(level + 1, min(hopeful, choices.finest))
                continue
            cut = max(cut, level + 1)
            cross = choices.cross(level, cut)
            if not choices.budget.fits(cross) or self.measure(cross) <= goal:
                return cross
            at_the_floor = self.measure(cross) < _AT_THE_FLOOR * self.floor(level)
            if choices.has_higher_cut(cross) and (is_last or not at_the_floor):
                cut += max(1, halvings(self.measure(cross), goal))
            else:
                level += 1
        return None

    def _mesh_refusal(self) -> ValueError:
        finest = self.choices.finest
        best = self.floor(finest)
        if best <= SHARES[-1] * self.tolerance:
            best = self.measure(self.choices.cross(finest, 2 * finest))
        more = halvings(best, _REFINED_SHARE * self.tolerance) + 1
        return self.choices.beyond_the_mesh(Argument("tolerance", self.tolerance), best, more)

    def _memory_refusal(self, cross: Cross) -> ValueError:
        choices = self.choices
        level = cross.level
        while level > 0 and not choices.budget.fits(
            Cross.on(choices.mesh.levels, level, "relaxed", choices.cases)
        ):
            level -= 1
        reachable = _RELAXED_OVER_FLOOR * self.floor(level)
        return choices.beyond_the_memory(Argument("tolerance", self.tolerance), cross, reachable)


def halvings(error: float, goal: float) -> int:
    """How often an error can be halved without falling below a goal."""
    return max(0, math.floor(math.log2(error / goal)))
