"""A rung's coarse model as something to sample on. `methods/galerkin.py` has its algebra."""

from itertools import batched

import numpy as np

from lodfenics.hierarchy.means import MOST_CLUSTERS, Means
from lodfenics.methods.engines import Engine
from lodfenics.methods.galerkin import STRIP, Layout, Model, ModelEngine, projected
from lodfenics.multilevel import bases
from lodfenics.multilevel.pieces import Pieces
from lodfenics.multilevel.rung import Rung
from lodfenics.multilevel.splitting import Splitter
from lodfenics.sampling.plan import Stage
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import spread, together, total

# The number of pieces for each number of parts, and in 3D up to twice as many. The variance that a
# model leaves falls with either. With fewer parts the draws would take most of the time, and with
# more the pieces' matrices would take half a gigabyte on each rank.
MODELS = {64: 256, 128: 1024, 256: 1024}
_PIECES_PER_POINT = 8  # Rings about a well, whose own head follows the coefficient beside it.
# By dimension. A basis function follows a sample in part, so this is 0.6 of what homogenization
# would give. In 2D it more than halves the variance that the largest model leaves.
_RELAXATION = {1: 1.2, 2: 0.6, 3: 0.4}

_NEIGHBOURS = 8  # Pieces that are stored at once, since their strips lie side by side.
_RUN = 1024  # Cells of the fixed terms at once, since the basis is copied on them.
_AT_ONCE = 64  # Samples, of which each takes a matrix.


def layout_of(rung: Rung, stage: Stage) -> tuple[Layout, int]:
    """A model's layout, and the number of its pieces. Local."""
    drives = rung.workshop.equation.drives
    points = drives.points.stop - drives.points.start
    parts = stage.model
    # A field that needs a trained basis is about constant between its jumps.
    pieces = MODELS[min(MODELS) if stage.trained else parts]
    if rung.grid.kind.dim == 3:
        pieces = min(2 * pieces, max(MODELS.values()))
    pieces += _PIECES_PER_POINT * points
    layout = Layout(parts + len(drives) - drives.lifts, drives.lifts)
    return layout, min(pieces, rung.grid.levels.cells, MOST_CLUSTERS)


def is_sharp(rung: Rung, stage: Stage) -> bool:
    """Whether a model draws all scales of the field, as the head in a named well needs. Local."""
    points = rung.workshop.equation.drives.points
    return points.stop > points.start and stage.model > min(MODELS)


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
        """The groups share the pieces."""
        layout, count = layout_of(self._rung, stage)
        team = self._rung.team
        grid = self._rung.grid
        labels = self.pieces.labels[grid.start : grid.end]
        bounds = np.arange(team.groups + 1) * count // team.groups
        scaling = [np.zeros((layout.length // STRIP, size, STRIP)) for size in np.diff(bounds)]
        first, last = bounds[team.index : team.index + 2]
        cells = np.flatnonzero((first <= labels) & (labels < last))
        own = splitter.matrices[cells], grid.dofs[cells], labels[cells] - first
        fixed = np.zeros(layout.length)
        cells, matrices = self._rung.workshop.equation.unscaled
        with together(team.comm):
            for some in batched(projected(*own, self._functions), _NEIGHBOURS):
                rows = np.array([layout.row_of(matrix).reshape(-1, STRIP) for _, matrix in some])
                scaling[team.index][:, [label for label, _ in some]] = rows.transpose(1, 0, 2)
            runs = np.arange(len(cells)) // _RUN
            for _, matrix in projected(matrices, grid.dofs[cells], runs, self._functions):
                fixed += layout.row_of(matrix)
        total(grid.comm, scaling[team.index])
        for block, leader in zip(scaling, team.leaders(), strict=True):
            spread(team.comm, block, leader)
        starts = self.pieces.starts(stage.model)
        return Model(layout, scaling, total(grid.comm, fixed), starts, _RELAXATION[grid.kind.dim])

    def engine(self, cross: Cross, means: list[Means]) -> Engine:
        """For the means of a sample's vectors. Collective on the ranks of its mesh."""
        equation = self._rung.workshop.equation
        return ModelEngine(equation, cross, means, self._model, self._functions)

    def solution(self, term: int, samples: list[int], load: np.ndarray) -> np.ndarray:
        """Some samples' mean solution for a load and the stated data. Collective on all ranks."""
        equation = self._rung.workshop.equation
        grid = equation.grid
        size, lifts = self._model.layout
        amounts = equation.data.amounts
        load = equation.balanced(load[:, None], equation.data)[:, 0]
        load = load + equation.load_vectors @ amounts[lifts:]
        right = total(grid.comm, load @ self._functions[:, :size])
        draws = self.pieces.draws(term)
        team = self.pieces.team
        whole = np.zeros(size)
        with together(team.comm):
            for some in batched(team.share_of(samples), _AT_ONCE):
                signals.check(team.group)
                inverse, additions, _ = self._model.mean(np.array([*map(draws.values, some)]))
                solution = inverse @ right + additions @ amounts[:lifts]
                whole += team.leads * len(some) * solution
        mean = np.append(total(team.comm, whole) / len(samples), amounts[:lifts])
        return equation.centred(self._functions @ mean + equation.datum)
