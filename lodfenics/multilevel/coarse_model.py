"""A rung's coarse model as something to sample on. `samplers/galerkin.py` has its algebra."""

from itertools import batched

import numpy as np

from lodfenics.multilevel import bases
from lodfenics.multilevel.pieces import Pieces
from lodfenics.multilevel.rung import Rung
from lodfenics.multilevel.splitting import Splitter
from lodfenics.samplers.galerkin import STRIP, Model, ModelSampler, Packing, projected
from lodfenics.samplers.sample import Sampler
from lodfenics.sampling.plan import Stage
from lodfenics.space.cross import Cross
from lodfenics.space.means import MOST_CLUSTERS, Means
from lodfenics.support import signals
from lodfenics.support.parallel import spread, together, total

# The number of pieces for each number of parts, and in 3D up to twice as many. The variance that a
# model leaves falls with either. With fewer parts the draws would take most of the time, and with
# more the pieces' matrices would take half a gigabyte on each rank.
MODELS = {64: 256, 128: 1024, 256: 1024}
_PIECES_PER_POINT = 32  # Some for each ring about a well.
# By dimension. A basis function follows a sample in part, so this is 0.6 of what homogenization
# would give. In 2D it more than halves the variance that the largest model leaves.
_RELAXATION = {1: 1.2, 2: 0.6, 3: 0.4}

_NEIGHBOURS = 8  # Pieces that are stored at once, since their strips lie side by side.
_RUN = 1024  # Cells of the fixed terms at once, since the basis is copied on them.
_AT_ONCE = 64  # Samples, of which each takes a matrix.


def packing_of(rung: Rung, stage: Stage) -> tuple[Packing, int]:
    """A model's packing, and the number of its pieces. Local."""
    cases = rung.factory.problem.cases
    points = cases.point_count
    parts = stage.model
    # A field that needs a trained basis is about constant between its jumps.
    pieces = MODELS[min(MODELS) if stage.trained else parts]
    if rung.mesh.kind.dim == 3:
        pieces = min(2 * pieces, max(MODELS.values()))
    pieces += _PIECES_PER_POINT * points
    packing = Packing(parts + len(bases.rings_of(cases)) + len(cases) - cases.lifts, cases.lifts)
    return packing, min(pieces, rung.mesh.levels.cells, MOST_CLUSTERS)


def is_sharp(rung: Rung, stage: Stage) -> bool:
    """Whether a model draws all scales of the field, as the head in a named well needs. Local."""
    return rung.factory.problem.cases.point_count > 0 and stage.model > min(MODELS)


class CoarseModel:
    """Construction is collective on all ranks."""

    def __init__(self, splitter: Splitter, means: Means, stage: Stage, pieces: Pieces) -> None:
        """Its parts are cells of the means of `solve`, so that it has their blocks best."""
        self.pieces = pieces
        self._rung = splitter.rung
        basis = bases.trained if stage.trained else bases.of_reference
        self._functions = basis(splitter, means, stage.model)
        self._model = self._projected(splitter, stage)

    def _projected(self, splitter: Splitter, stage: Stage) -> Model:
        """The subteams share the pieces."""
        packing, count = packing_of(self._rung, stage)
        team = self._rung.team
        mesh = self._rung.mesh
        labels = self.pieces.labels[mesh.start : mesh.end]
        bounds = np.arange(team.subteams + 1) * count // team.subteams
        # `full` touches the memory now, on all ranks at once, and not as each block arrives.
        shapes = [(packing.length // STRIP, size, STRIP) for size in np.diff(bounds)]
        scaling = [np.full(shape, 0.0) for shape in shapes]
        first, last = bounds[team.index : team.index + 2]
        cells = np.flatnonzero((first <= labels) & (labels < last))
        own = splitter.matrices[cells], self._rung.space.dofs[cells], labels[cells] - first
        fixed = np.zeros(packing.length)
        cells, matrices = self._rung.factory.problem.unscaled
        with together(team.comm):
            for some in batched(projected(*own, self._functions), _NEIGHBOURS):
                rows = np.array([packing.row_of(matrix).reshape(-1, STRIP) for _, matrix in some])
                scaling[team.index][:, [label for label, _ in some]] = rows.transpose(1, 0, 2)
            runs = np.arange(len(cells)) // _RUN
            for _, matrix in projected(
                matrices, self._rung.space.dofs[cells], runs, self._functions
            ):
                fixed += packing.row_of(matrix)
        total(mesh.comm, scaling[team.index])
        for block, leader in zip(scaling, team.leaders(), strict=True):
            spread(team.comm, block, leader)
        starts = self.pieces.starts(stage.model)
        return Model(packing, scaling, total(mesh.comm, fixed), starts, _RELAXATION[mesh.kind.dim])

    def sampler(self, cross: Cross, means: list[Means]) -> Sampler:
        """For the means of a sample's vectors. Collective on the ranks of its mesh."""
        problem = self._rung.factory.problem
        return ModelSampler(problem, cross, means, self._model, self._functions)

    def solution(self, term: int, samples: list[int], load: np.ndarray) -> np.ndarray:
        """Some samples' mean solution for a load and the stated data. Collective on all ranks."""
        problem = self._rung.factory.problem
        mesh = problem.mesh
        size, lifts = self._model.packing
        amounts = problem.data.amounts
        load = problem.null_space.balanced(load[:, None], problem.data)[:, 0]
        load = load + problem.load_vectors @ amounts[lifts:]
        right = total(mesh.comm, load @ self._functions[:, :size])
        draws = self.pieces.draws(term)
        team = self.pieces.team
        whole = np.zeros(size)
        with together(team.comm):
            for some in batched(team.share_of(samples), _AT_ONCE):
                signals.check(team.mesh_comm)
                inverse, additions, _ = self._model.mean(np.array([*map(draws.values, some)]))
                solution = inverse @ right + additions @ amounts[:lifts]
                whole += team.leads * len(some) * solution
        mean = np.append(total(team.comm, whole) / len(samples), amounts[:lifts])
        return problem.null_space.centred(self._functions @ mean + problem.datum)
