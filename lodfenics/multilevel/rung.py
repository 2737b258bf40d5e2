"""One mesh, with what it takes to sample on it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.equation.boundary import Anchors
from lodfenics.fields.base import Sites
from lodfenics.hierarchy.means import Means
from lodfenics.methods.bubbles import deepest_with_bubbles
from lodfenics.methods.engines import Engine, Workshop
from lodfenics.multilevel import costs
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.plan import Stage
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import anywhere, together

PRIVATE_CELLS = 2**15  # Up to so many, each rank takes whole samples on a copy of its own.

# Of a field that does not know its geometric mean. The reference is then off by sigma / 16.
_DRAWS_FOR_THE_MEAN = 256
LOOKS = 8  # So many equal draws show that it does.

# Streams that no term has. Those of the terms count from `FIRST_STREAM`.
_MEAN_STREAM = 0
SPLIT_STREAM = 1
FIRST_STREAM = 2


class Rung:
    """Its methods are collective on the ranks of its copy, unless they say otherwise.

    Attributes:
        team: Has a group for each copy of this mesh.
        own: The user's draws, on the user's mesh. They give the field and the seed.
    """

    def __init__(
        self, team: Team, workshop: Workshop, sites: Sites, own: Draws, *, is_fine: bool
    ) -> None:
        self.team = team
        self.workshop = workshop
        self.grid = workshop.equation.grid
        self.sites = sites
        self.own = own
        self._is_fine = is_fine
        self._draws: dict[tuple[int | None, bool], Draws] = {(None, False): own}

    @cached_property
    def anchors(self) -> Anchors:
        # A coarse mesh may lose the path that keeps a region's contrast low. Its rounding errors
        # cancel in the telescoping sum, so it is not refused for that.
        boundary = self.workshop.equation.boundary
        return boundary.anchors() if self._is_fine else Anchors.everywhere(self.grid)

    def draws(self, term: int | None, *, centred: bool = False) -> Draws:
        """A stream's samples. The first call for it is collective on all ranks."""
        if (term, centred) not in self._draws:
            stream = replace(self.own.stream, term=term, centred=centred)
            with together(self.team.comm):
                draws = Draws(self.grid, self.sites, self.own.field, stream, self.anchors)
            self._draws[term, centred] = draws
        return self._draws[term, centred]

    @cached_property
    def logs(self) -> np.ndarray:
        """A random field's mean logarithm on the local cells. Collective on all ranks at first."""
        team = self.team
        draws = self.draws(_MEAN_STREAM, centred=True)
        with together(team.comm):
            first, *others = (draws.values(index) for index in range(LOOKS))
        if not anywhere(team.comm, any(not np.array_equal(first, other) for other in others)):
            return logarithms.logarithm(first)
        return self.mean_logs(draws, range(_DRAWS_FOR_THE_MEAN))

    def mean_logs(self, draws: Draws, indices: range | tuple[int, ...]) -> np.ndarray:
        """That of some samples. Collective on all ranks."""
        team = self.team
        grid = self.grid
        whole = sum(map(draws.weight, indices))
        tally = Tally(np.zeros((0, 0)), np.zeros(len(grid.dofs)))
        with together(team.comm):
            for index in team.share_of(indices):
                signals.check(team.group)
                tally.add_logs(draws.weight(index) / whole, draws.values(index))
        return tally.all_logs(team, grid)[grid.start : grid.end]

    def deepest(self, cross: Cross) -> int:
        """The finest of a cross's levels whose cells this mesh has. Local."""
        if cross.is_adapted:
            return cross.level
        levels = self.grid.levels
        # On a coarse mesh, cells without a vertex inside would cost much and tell little.
        sizes = enumerate(cross.sizes if self._is_fine else cross.sizes[: levels.ungrouped + 1])
        return max(level for level, size in sizes if levels.size(level) == size)

    @cached_property
    def highest_cut(self) -> float:
        """For which the method has its bubble functions."""
        if self.workshop.settings.method == "exact":
            return np.inf
        return 2 * deepest_with_bubbles(self.workshop.equation, self.grid.levels.depth) + 1

    def holds(self, cross: Cross) -> bool:
        """Whether a sample of this cross can be computed here."""
        return self.deepest(cross) == cross.level and cross.cut <= self.highest_cut

    def _is_batched(self, stage: Stage) -> bool:
        settings = self.workshop.settings
        grid = self.grid
        is_free = settings.method == "exact" and settings.memory_limit is None
        is_small = grid.levels.cells <= PRIVATE_CELLS and costs.may_batch(grid, stage.cross)
        is_faster = costs.of_sample(grid, stage, "batched") < costs.of_sample(grid, stage, "exact")
        return is_free and is_small and is_faster

    def cost(self, stage: Stage) -> float:
        """Of a sample, in the unit of `costs`. Local."""
        method = "batched" if self._is_batched(stage) else self.workshop.settings.method
        return costs.of_sample(self.grid, stage, method)

    def engine(self, stage: Stage, means: list[Means], *, paired: bool, loose: bool) -> Engine:
        """For the means of a sample's vectors. The caller closes it."""
        workshop = self.workshop
        is_private = self.team.groups == self.team.comm.size
        if paired and is_private and self._is_batched(stage):
            return workshop.batched_engine(stage.cross, means)
        budget = replace(workshop.budget, sums=len(means) * workshop.budget.sums)
        return replace(workshop, budget=budget).engine(stage.cross, means, loose=loose)
