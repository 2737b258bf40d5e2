"""One mesh, with what it takes to sample on it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.equation.boundary import Anchors
from lodfenics.fields.base import Sites
from lodfenics.multilevel import costs
from lodfenics.samplers.batched import Batched
from lodfenics.samplers.bubbles import deepest_with_bubbles
from lodfenics.samplers.factory import SamplerFactory, localization
from lodfenics.samplers.sample import Sampler
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.plan import Stage
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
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
        team: Has a subteam for each copy of this mesh.
        own: The user's draws, on the user's mesh. They give the field and the seed.
    """

    def __init__(
        self, team: Team, factory: SamplerFactory, sites: Sites, own: Draws, *, is_fine: bool
    ) -> None:
        self.team = team
        self.factory = factory
        self.space = factory.problem.space
        self.mesh = self.space.mesh
        self.sites = sites
        self.own = own
        self._is_fine = is_fine
        self._draws: dict[tuple[int | None, bool], Draws] = {(None, False): own}

    @cached_property
    def anchors(self) -> Anchors:
        # A coarse mesh may lose the path that keeps a region's contrast low. Its rounding errors
        # cancel in the telescoping sum, so it is not refused for that.
        boundary = self.factory.problem.boundary
        return boundary.anchors() if self._is_fine else Anchors.everywhere(self.mesh)

    def draws(self, term: int | None, *, centred: bool = False) -> Draws:
        """A stream's samples. The first call for it is collective on all ranks."""
        if (term, centred) not in self._draws:
            stream = replace(self.own.stream, term=term, centred=centred)
            with together(self.team.comm):
                draws = Draws(self.mesh, self.sites, self.own.field, stream, self.anchors)
            if self.mesh is self.own.mesh:  # A private copy has other cells on each rank.
                draws.walls = self.own.walls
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
        mesh = self.mesh
        whole = sum(map(draws.weight, indices))
        tally = Tally(np.zeros((0, 0)), np.zeros(mesh.size))
        with together(team.comm):
            for index in team.share_of(indices):
                signals.check(team.mesh_comm)
                tally.add_logs(draws.weight(index) / whole, draws.values(index))
        return tally.all_logs(team, mesh)[mesh.start : mesh.end]

    def deepest(self, cross: Cross) -> int:
        """The finest of a cross's levels whose cells this mesh has. Local."""
        if cross.is_adapted:
            return cross.level
        levels = self.mesh.levels
        # On a coarse mesh, cells without a vertex inside would cost much and tell little.
        sizes = cross.sizes if self._is_fine else cross.sizes[: levels.ungrouped + 1]
        return max(level for level, size in enumerate(sizes) if levels.size(level) == size)

    @cached_property
    def highest_cut(self) -> float:
        """For which the method has its bubble functions."""
        if self.factory.settings.method == "exact":
            return np.inf
        return 2 * deepest_with_bubbles(self.factory.problem, self.mesh.levels.depth) + 1

    def holds(self, cross: Cross) -> bool:
        """Whether a sample of this cross can be computed here."""
        return self.deepest(cross) == cross.level and cross.cut <= self.highest_cut

    def _is_batched(self, stage: Stage) -> bool:
        settings = self.factory.settings
        space = self.space
        is_free = settings.method == "exact" and settings.memory_limit is None
        is_small = self.mesh.levels.cells <= PRIVATE_CELLS and costs.may_batch(space, stage.cross)
        is_faster = costs.of_sample(space, stage, "batched") < costs.of_sample(
            space, stage, "exact"
        )
        return is_free and is_small and is_faster

    def cost(self, stage: Stage) -> float:
        """Of a sample, in the unit of `costs`. Local."""
        method = "batched" if self._is_batched(stage) else self.factory.settings.method
        return costs.of_sample(self.space, stage, method)

    def sampler(self, stage: Stage, means: list[Means], *, paired: bool, loose: bool) -> Sampler:
        """For the means of a sample's vectors. The caller closes it."""
        factory = self.factory
        is_private = self.team.subteams == self.team.comm.size
        if paired and is_private and self._is_batched(stage):
            return Batched(factory.problem, stage.cross, means)
        tolerance = localization(stage.cross, self.mesh.kind.dim, loose or len(means) > 1)
        budget = replace(factory.budget, sums=len(means) * factory.budget.sums)
        return replace(factory, budget=budget).sampler(stage.cross, means, tolerance)
