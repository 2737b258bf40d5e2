"""All that a run may sample on: the refinements of the input mesh, and their coarse models."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lodfenics.accuracy.bias import Samples
from lodfenics.hierarchy.clusters import Clusters
from lodfenics.hierarchy.coarse import Coarse
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.multilevel import sites
from lodfenics.multilevel.coarse_model import CoarseModel, is_sharp, packing_of
from lodfenics.multilevel.pieces import Factors, Pieces
from lodfenics.multilevel.rung import PRIVATE_CELLS, Rung
from lodfenics.multilevel.splitting import Splitter
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.sample import Sample, Sampler, compute_mean
from lodfenics.sampling.contrast import Survey
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.plan import Averaging, Splits, Stage
from lodfenics.sampling.team import Team
from lodfenics.space.means import Means
from lodfenics.space.space import Space
from lodfenics.space.transfer import Transfer
from lodfenics.support import signals
from lodfenics.support.parallel import anywhere, broadcast, gather_all, together

_FEWEST_CELLS = 32  # On fewer, a sample is all overhead.
_SPLIT_CELLS = 4096  # A mesh of so many has a few for each part and piece.
_MOST_SPLIT_CELLS = 600_000  # Where there is a choice. Rank 0 takes 4 kB for each, and seconds.


class Ladder:
    """Builds everything when it is first asked for. All is collective on all ranks.

    A *stream* is that of a `Step`. With None, only the user's own mesh is at hand.

    Attributes:
        fine: The user's own mesh, which a private copy may stand for among the rungs.
        splits: Those of the plan, or those that the planning has made so far.
        known: What the planning has computed, which the terms need not compute again.
    """

    def __init__(
        self,
        team: Team,
        factory: SamplerFactory,
        draws: Draws,
        survey: Survey | None = None,
        *,
        loose: bool = False,
        by_mesh: bool = False,
        splits: Splits | None = None,
    ) -> None:
        """The last three are those of a `Plan`."""
        self.team = team
        self.survey = survey
        self.splits = splits
        self.known: dict[tuple[Stage, int | None, Samples], Sample] = {}
        self._loose = loose
        self._mesh = draws.mesh
        extents = self._extents() if by_mesh else None
        self.fine = Rung(team, factory, replace(draws.sites, extents=extents), draws, is_fine=True)
        self._rungs: dict[int, Rung] = {}
        self._splitter: Splitter | None = None
        self._pieces: dict[tuple[int, bool], Pieces] = {}
        self._models: dict[tuple[tuple, Averaging, bool], CoarseModel] = {}
        self._samplers: dict[tuple[Stage, bool], Sampler] = {}

    # The meshes

    @cached_property
    def _coarse(self) -> Coarse:
        return broadcast(self._mesh.comm, self._mesh.coarse())

    def _extents(self) -> np.ndarray:
        """The median extent of a fine cell along each axis."""
        corners = self._coarse.points[self._coarse.cells]
        extents = np.median(np.ptp(corners, axis=1), axis=0) / 2**self.finest
        return np.pad(extents, (0, 3 - len(extents)))

    @property
    def finest(self) -> int:
        """The refinements of the user's mesh. Local."""
        return self._mesh.levels.refinements

    def cells(self, refinements: int) -> int:
        """Of a rung's mesh. Local."""
        return self._mesh.levels.cells >> (self._mesh.kind.dim * (self.finest - refinements))

    @cached_property
    def _candidates(self) -> list[int]:
        coarser = [each for each in range(self.finest) if self.cells(each) >= _FEWEST_CELLS]
        return [*coarser, self.finest]

    @cached_property
    def is_pointwise(self) -> bool:
        """Whether the field can be drawn at any points."""
        return sites.is_pointwise(self[self._candidates[0]])

    @property
    def refinements(self) -> list[int]:
        """Of the meshes that pairs may be sampled on, ascending."""
        if len(self._candidates) > 1 and self.is_pointwise:
            return self._candidates
        return [self.finest]

    def __getitem__(self, refinements: int) -> Rung:
        if refinements not in self._rungs:
            with together(self.team.comm):
                self._rungs[refinements] = self._build(refinements)
        return self._rungs[refinements]

    def _build(self, refinements: int) -> Rung:
        fine = self.fine
        team = self.team.singly() if self.cells(refinements) <= PRIVATE_CELLS else self.team
        is_fine = refinements == self.finest
        if is_fine and not anywhere(team.comm, team.mesh_comm.size != fine.mesh.comm.size):
            return fine
        mesh = FineMesh(team.mesh_comm, fine.mesh.cell, self._coarse, refinements, fine.mesh.groups)
        transfer = Transfer(fine.space, Space(mesh))
        factory = replace(fine.factory, problem=fine.factory.problem.coarsened(transfer))
        return Rung(team, factory, sites.coarser(fine.sites, transfer), fine.own, is_fine=is_fine)

    def rung(self, stage: Stage, stream: int | None) -> Rung:
        """The mesh of a stage."""
        return self.fine if stream is None else self[stage.refinements]

    # The splits

    @property
    def split_refinements(self) -> int:
        """Of the mesh that is split, for a random field."""
        if self.splits:
            return self.splits.refinements
        fine_enough = (each for each in self.refinements if self.cells(each) >= _SPLIT_CELLS)
        least = next(fine_enough, self.finest)
        if not self.fine.factory.problem.cases.point_count:
            return least
        # A coarser mesh misses much of the head in a well, and a model of the fine one has it.
        small = [each for each in self.refinements if self.cells(each) <= _MOST_SPLIT_CELLS]
        return max([least, *small])

    def splitter(self) -> Splitter:
        """That of a random field's geometric mean."""
        if self._splitter is None:
            rung = self[self.split_refinements]
            self._splitter = Splitter(rung, rung.logs)
        return self._splitter

    def parts(self, splitter: Splitter) -> Clusters:
        """Those of the `splits`, which are made if there are none."""
        splits = self.splits or Splits(splitter.rung.mesh.levels.refinements)
        parts = splits.parts or splitter.parts()
        self.splits = splits._replace(parts=parts)
        return parts

    def pieces(self, count: int, sharp: bool = False) -> Pieces:
        """So many of the mesh that is split."""
        if (count, sharp) not in self._pieces:
            splitter = self.splitter()
            splits = self.splits or Splits(self.split_refinements)
            clusters = splits.pieces or splitter.pieces()
            self.splits = splits._replace(pieces=clusters)
            pieces = Pieces(splitter, clusters, count, pointwise=self.is_pointwise, sharp=sharp)
            self._pieces[count, sharp] = pieces
        return self._pieces[count, sharp]

    def _pieces_of(self, stage: Stage) -> Pieces:
        rung = self[stage.refinements]
        return self.pieces(packing_of(rung, stage)[1], is_sharp(rung, stage))

    def model(self, stage: Stage) -> CoarseModel:
        """That of a stage."""
        key = stage.solver, stage.averaging, stage.cross.is_adapted
        if key not in self._models:
            splitter = self.splitter()
            pieces = self._pieces_of(stage)
            means = self.means(splitter.rung, stage._replace(cross=stage.cross.part(0, 0)))[-1]
            self._models[key] = CoarseModel(splitter, means, stage, pieces)
        return self._models[key]

    def _parts_on(self, mesh: FineMesh) -> Clusters:
        parts = self.splits and self.splits.parts
        return (parts or self.parts(self.splitter())).on(self.on_split_mesh(mesh))

    def on_split_mesh(self, mesh: FineMesh) -> np.ndarray:
        """For each local cell of a mesh that is no coarser, the split mesh's cell that holds it."""
        assert self.splits is not None
        steps = mesh.levels.refinements - self.splits.refinements
        return np.arange(mesh.start, mesh.end) >> (mesh.kind.dim * steps)

    def means(self, rung: Rung, stage: Stage) -> list[Means]:
        """Those of a sample's vectors on a rung. The last are those of `solve`."""
        mesh = rung.mesh
        level = stage.cross.level
        survey, weighting = stage.averaging
        if stage.cross.is_adapted:
            return [Means(rung.space, level, clusters=self._parts_on(mesh))]
        result = [Means(rung.space, level)]
        if weighting:
            result.append(Means(rung.space, level, weighting.density(rung.logs)))
        elif survey and self.survey:
            with together(self.team.comm):
                result.append(Means(rung.space, level, self.survey.density(stage.cross, survey)))
        return result

    # The samples

    def team_of(self, stage: Stage, stream: int | None) -> Team:
        """Which deals a stage's samples."""
        if stage.model:
            return self._pieces_of(stage).team
        return self.rung(stage, stream).team

    def draws(self, stage: Stage, stream: int | None) -> Draws | Factors:
        """What a stage's sampler takes."""
        if stage.model:
            return self._pieces_of(stage).draws(stream)
        return self.rung(stage, stream).draws(stream)

    def sampler(self, stage: Stage, stream: int | None) -> Sampler:
        """It is kept until `release`."""
        paired = stream is not None
        if (stage, paired) not in self._samplers:
            rung = self.rung(stage, stream)
            means = self.means(rung, stage)
            model = self.model(stage) if stage.model else None
            with together(self.team.comm):
                if model:
                    sampler = model.sampler(stage.cross, means)
                else:
                    sampler = rung.sampler(stage, means, paired=paired, loose=self._loose)
            self._samplers[stage, paired] = sampler
        return self._samplers[stage, paired]

    def samples(self, stage: Stage, stream: int | None, sets: Sequence[Samples]) -> list[Sample]:
        """The mean of each set of samples, on all ranks. They become `known`."""
        missing = [samples for samples in sets if (stage, stream, samples) not in self.known]
        if missing:
            team = self.team_of(stage, stream)
            draws = self.draws(stage, stream)
            sampler = self.sampler(stage, stream)
            results = {}
            with together(team.comm):
                for samples in team.share_of(missing):
                    results[stage, stream, samples] = _weighted_mean(team, draws, sampler, samples)
            for share in gather_all(team.comm, results if team.leads else {}):
                self.known |= share
        return [self.known[stage, stream, samples] for samples in sets]

    def release(self, kept: Iterable[Stage] = ()) -> None:
        """Close the samplers of all other stages, and forget what is known of them."""
        stages = set(kept)
        for key in [key for key in self._samplers if key[0] not in stages]:
            self._samplers.pop(key).close()
        self.known = {key: result for key, result in self.known.items() if key[0] in stages}

    def release_models(self) -> None:
        """Their samplers and draws stay with those who have them."""
        self._models.clear()
        self._pieces.clear()
        self._splitter = None

    def close_samplers(self) -> None:
        """What is known stays."""
        while self._samplers:
            self._samplers.popitem()[1].close()

    def close(self) -> None:
        """Release everything."""
        self.release()
        self.release_models()


def _weighted_mean(
    team: Team, draws: Draws | Factors, sampler: Sampler, samples: Samples
) -> Sample:
    whole = sum(map(draws.weight, samples))
    mean = np.zeros(1)
    distances = []
    for sample in samples:
        signals.check(team.mesh_comm)
        vectors, distance = compute_mean(sampler, [draws.values(sample)], f"Sample {sample}")
        mean = mean + draws.weight(sample) / whole * vectors
        distances.append(distance)
    return Sample(mean, max(distances))
