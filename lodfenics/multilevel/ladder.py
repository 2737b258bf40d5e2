"""The refinements of the input mesh, each with what it takes to sample on it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.equation.boundary import Anchors
from lodfenics.fields.base import Sites
from lodfenics.hierarchy import realisations
from lodfenics.hierarchy.coarse import Coarse
from lodfenics.hierarchy.grid import Grid
from lodfenics.hierarchy.transfer import Transfer
from lodfenics.methods.bubbles import deepest_with_bubbles
from lodfenics.methods.engines import Engine, Workshop
from lodfenics.multilevel import costs
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.plan import Stage
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import ALONE, anywhere, broadcast, together

_FEWEST_CELLS = 32  # On fewer, a sample is all overhead.
_PRIVATE_CELLS = 2**15  # Up to so many, each rank takes whole samples on a copy of its own.

# Of a field that does not know its geometric mean. The reference is then off by sigma / 16.
_DRAWS_FOR_THE_MEAN = 256
_LOOKS = 8  # So many equal draws show that it does.
_ROUNDING = 1e-9  # Of a sample's values at the same points.

# Streams that no term has. Those of the terms count from `FIRST_STREAM`.
_MEAN_STREAM = 0
TRIAL_STREAM = 1
FIRST_STREAM = 2


class Rung:
    """One mesh. Its methods are collective on the ranks of its copy, unless they say otherwise.

    Attributes:
        team: Has a group for each copy of this mesh.
    """

    def __init__(
        self, team: Team, workshop: Workshop, sites: Sites, model: Draws, *, is_fine: bool
    ) -> None:
        """`model` gives the field and the seed."""
        self.team = team
        self.workshop = workshop
        self.grid = workshop.equation.grid
        self.sites = sites
        self._model = model
        self._is_fine = is_fine
        # A coarse mesh may lose the path that keeps a region's contrast low. Its rounding errors
        # cancel in the telescoping sum, so it is not refused for that.
        boundary = workshop.equation.boundary
        self._anchors = boundary.anchors() if is_fine else Anchors.everywhere(self.grid)
        self._draws: dict[tuple[int, bool], Draws] = {}
        self._engines: dict[tuple[Cross, Weighting | None], Engine] = {}

    def draws(self, term: int, *, centred: bool = False) -> Draws:
        """A stream's samples. The first call for it is collective on all ranks."""
        if (term, centred) not in self._draws:
            model = self._model
            stream = replace(model.stream, term=term, centred=centred)
            with together(self.team.comm):
                draws = Draws(self.grid, self.sites, model.field, stream, self._anchors)
            self._draws[term, centred] = draws
        return self._draws[term, centred]

    @cached_property
    def logs(self) -> np.ndarray:
        """The field's mean logarithm on this rank's cells. Collective on all ranks at first."""
        team = self.team
        grid = self.grid
        draws = self.draws(_MEAN_STREAM, centred=True)
        with together(team.comm):
            first, *others = (draws.values(index) for index in range(_LOOKS))
        if not anywhere(team.comm, any(not np.array_equal(first, other) for other in others)):
            return logarithms.logarithm(first)
        tally = Tally(np.zeros((0, 0)), np.zeros(len(grid.dofs)))
        with together(team.comm):
            for index in team.share_of(range(_DRAWS_FOR_THE_MEAN)):
                signals.check(team.group)
                tally.add_logs(1 / _DRAWS_FOR_THE_MEAN, draws.values(index))
        return tally.all_logs(team, grid)[grid.start : grid.end]

    def density(self, weighting: Weighting | None) -> np.ndarray | None:
        """Of the weighted means on this mesh. Collective as `logs` is."""
        return weighting and weighting.density(self.logs)

    def deepest(self, cross: Cross) -> int:
        """The finest of a cross's levels whose cells this mesh has. Local."""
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

    @property
    def is_private(self) -> bool:
        """Whether the mesh is small, and every rank has a copy of its own. Local."""
        return self.grid.levels.cells <= _PRIVATE_CELLS and self.team.groups == self.team.comm.size

    def _is_batched(self, cross: Cross) -> bool:
        settings = self.workshop.settings
        is_free = settings.method == "exact" and settings.memory_limit is None
        is_small = self.grid.levels.cells <= _PRIVATE_CELLS
        return is_free and is_small and costs.batching_pays(self.grid, cross)

    def cost(self, cross: Cross) -> float:
        """Of a sample, in the unit of `costs`. Local."""
        method = "batched" if self._is_batched(cross) else self.workshop.settings.method
        return costs.of_sample(self.grid, cross, method)

    def engine(self, cross: Cross, weighting: Weighting | None) -> Engine:
        """It is kept until `release`. The first call for it is collective on all ranks."""
        if (cross, weighting) not in self._engines:
            workshop = self.workshop
            is_batched = self._is_batched(cross) and self.is_private
            make = workshop.batched_engine if is_batched else workshop.engine
            density = self.density(weighting)
            with together(self.team.comm):
                self._engines[cross, weighting] = make(cross, density)
        return self._engines[cross, weighting]

    def release(self, kept: tuple[Cross, ...] = ()) -> None:
        """Close the engines of all other crosses."""
        for key in [key for key in self._engines if key[0] not in kept]:
            self._engines.pop(key).close()


class Ladder:
    """Builds each rung when it is first asked for. All is collective on all ranks.

    Attributes:
        fine: The user's own mesh, which a private copy may stand for among the rungs.
        refinements: Of the meshes that may be sampled on, ascending.
    """

    def __init__(self, team: Team, workshop: Workshop, draws: Draws) -> None:
        grid = draws.grid
        self._team = team
        self._model = draws
        self._coarse: Coarse = broadcast(grid.comm, grid.coarse())
        finest = grid.levels.refinements
        extents = np.zeros(3)
        corners = self._coarse.points[self._coarse.cells]
        extents[: corners.shape[2]] = np.median(np.ptp(corners, axis=1), axis=0) / 2**finest
        sites = replace(draws.sites, extents=extents)
        self.fine = Rung(team, workshop, sites, draws, is_fine=True)
        self._rungs: dict[int, Rung] = {}
        self.refinements = [r for r in range(finest) if self.cells(r) >= _FEWEST_CELLS] + [finest]
        if not self._sees_one_field(self[self.refinements[0]]):
            self.refinements = [finest]
            self._rungs = {finest: self.fine}

    def cells(self, refinements: int) -> int:
        """Of a rung's mesh. Local."""
        return len(self._coarse.cells) * 2 ** (self.fine.grid.kind.dim * refinements)

    def __getitem__(self, refinements: int) -> Rung:
        if refinements not in self._rungs:
            with together(self._team.comm):
                self._rungs[refinements] = self._build(refinements)
        return self._rungs[refinements]

    def _build(self, refinements: int) -> Rung:
        team = self._team
        fine = self.fine.grid
        if self.cells(refinements) <= _PRIVATE_CELLS:
            team = Team(team.comm, ALONE, team.comm.rank, team.comm.size, leads=True)
        is_fine = refinements == fine.levels.refinements
        if is_fine and not anywhere(team.comm, team.group.size != fine.comm.size):
            return self.fine
        grid = Grid(team.group, fine.cell, self._coarse, refinements, fine.groups)
        transfer = Transfer(fine, grid)
        workshop = self.fine.workshop
        workshop = replace(workshop, equation=workshop.equation.coarsened(transfer))
        return Rung(team, workshop, self._sites(transfer), self._model, is_fine=is_fine)

    def _sites(self, transfer: Transfer) -> Sites:
        fine = self.fine.sites
        own = realisations.sites(transfer.coarse, None)

        def evaluate(given: Any) -> np.ndarray:
            if realisations.lives_on_a_mesh(given):
                return transfer.on_cells(fine.evaluate(given))
            return own.evaluate(given)

        steps = transfer.fine.levels.refinements - transfer.coarse.levels.refinements
        return replace(fine, x=own.x, zone=own.zone, evaluate=evaluate, coarsening=2**steps)

    def _sees_one_field(self, rung: Rung) -> bool:
        """Whether a sample's value at a point stays the same among fewer points in another order.

        A field that fails there, or that needs the fine mesh for each sample, does not.
        """
        sites = rung.sites
        some = np.arange(sites.x.shape[1])[::-2]
        is_bound = False

        def evaluate(given: Any) -> np.ndarray:
            if realisations.lives_on_a_mesh(given):
                if is_bound:
                    raise ValueError("Ranks that take different samples cannot share a Function.")
            elif callable(given):
                return realisations.call(given, sites.x[:, some], sites.gdim)
            return sites.evaluate(given)[some]

        fewer = replace(
            sites, x=sites.x[:, some], zone=lambda tag: sites.zone(tag)[some], evaluate=evaluate
        )
        model = self._model
        stream = replace(model.stream, term=TRIAL_STREAM)
        try:
            with together(self._team.comm):
                samplers = [model.field.bind(each, stream) for each in (fewer, sites)]
            is_bound = True
            with together(self._team.comm):
                # Later samples too, in case only some of them depend on the points.
                for index in range(_LOOKS):
                    among_few, among_all = (sampler(index) for sampler in samplers)
                    np.testing.assert_allclose(among_few, among_all[some], rtol=_ROUNDING)
        except Exception:  # If it is the field's own fault, the fine mesh will show it again.
            return False
        return True

    def release(self, kept: Iterable[Stage] = ()) -> None:
        """Close the engines of all other stages."""
        stages = list(kept)
        for refinements, rung in self._rungs.items():
            rung.release(tuple(each.cross for each in stages if each.refinements == refinements))

    def close(self) -> None:
        """Close all engines."""
        self.release()
        self.fine.release()
