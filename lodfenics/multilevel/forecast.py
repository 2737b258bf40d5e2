"""What a cross promises and costs, before any sample is taken. All is collective on all ranks."""

from functools import cache, cached_property

import numpy as np

from lodfenics.multilevel.coarse_model import MODELS
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.splitting import Splitter
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.plan import Averaging, Stage
from lodfenics.space.cross import Cross
from lodfenics.space.means import ADAPTED_SIZES
from lodfenics.support.parallel import broadcast, together

_FEWEST_PARTS = 64  # On the dense levels. Fewer would save little.
_FURTHER = 2  # Levels beyond those. They add no column to a sample, and serve wells and the data.
_CELLS_PER_PART = 2  # At least. With fewer, the parts would outnumber the dofs.
_BYTES_PER_CELL = 4000  # The solutions from which rank 0 makes the parts, and their copies.

_PER_LEVEL = 4.0  # By which the missed norm falls, where no mesh at hand shows it.
_PER_ODD_CUT = 1.4  # Its blocks lower the noise of a few samples, but hardly the bias.
_WEIGHTED = 2.0  # Weighted means favour the sand, and so miss more of the clay.
_UNMODELLED = 4.0  # Blocks that no coarse model or mesh has take about so many times the samples.
_ADAPTED = 1.25  # The hierarchy's cells win a near tie: they give the paper's matrix itself.


class Forecast:
    """For the reference of a random field, or for that of some of the user's samples."""

    def __init__(
        self, ladder: Ladder, pilots: tuple[int, ...] | None, averaging: Averaging | None
    ) -> None:
        """`averaging` is that of an earlier plan, which must stay."""
        self._ladder = ladder
        self._pilots = pilots
        self._earlier = averaging
        self.averaging = cache(self._averaging)
        self._missed = cache(self._measure_missed)

    @cached_property
    def may_split(self) -> bool:
        """Whether the reference's factors fit."""
        fine = self._ladder.fine
        least = Cross.on(fine.mesh.levels, 0, 0)
        return broadcast(fine.team.comm, fine.factory.factors_fit(least))

    @cached_property
    def logs(self) -> np.ndarray:
        """The reference's logarithm on the user's mesh."""
        fine = self._ladder.fine
        return fine.logs if self._pilots is None else fine.mean_logs(fine.own, self._pilots)

    @cached_property
    def _splitter(self) -> Splitter:
        if self._pilots is None:
            return self._ladder.splitter()
        return Splitter(self._ladder.fine, self.logs, self._pilots)

    def adapted_crosses(self, cases: int) -> list[Cross]:
        """Those that may be chosen."""
        is_exact = self._ladder.fine.factory.settings.method == "exact"
        is_single = self._pilots is not None and len(self._pilots) == 1  # It needs no correction.
        if not is_exact or is_single or not self.may_split:
            return []
        cells = self._splitter.rung.mesh.levels.cells
        if _BYTES_PER_CELL * cells > self._ladder.fine.factory.budget.free:
            return []
        finest = sum(size <= cells / _CELLS_PER_PART for size in ADAPTED_SIZES) - 1
        return [
            Cross.adapted(min(half + _FURTHER, finest), 2 * half, cases)
            for half in range(ADAPTED_SIZES.index(_FEWEST_PARTS), finest + 1)
        ]

    def _averaging(self, cross: Cross) -> Averaging:
        ladder = self._ladder
        if cross.is_adapted:
            return Averaging()
        if self._earlier is not None:
            return self._earlier
        if self._pilots is None:
            weighting = Weighting.if_needed(ladder.fine.mesh, cross, self.logs)
            return Averaging(weighting=broadcast(ladder.team.comm, weighting))
        assert ladder.survey is not None
        with together(ladder.team.comm):
            survey = ladder.survey.size_for(cross)
        return Averaging(survey=broadcast(ladder.team.comm, survey))

    def _cells(self, level: int, is_adapted: bool) -> tuple[np.ndarray, int]:
        """On the mesh that is split, each local fine cell's cell of a level, and their number."""
        mesh = self._splitter.rung.mesh
        if not is_adapted:
            return mesh.ancestors(level), mesh.levels.size(level)
        labels = self._ladder.parts(self._splitter).labels(ADAPTED_SIZES[level])
        return labels[mesh.start : mesh.end], ADAPTED_SIZES[level]

    def _shown(self, cross: Cross) -> int:
        """The finest of the dense levels that the split mesh resolves."""
        if cross.is_adapted:
            return cross.half
        if not self.may_split:
            return 0
        return min(cross.half, self._splitter.rung.mesh.levels.depth)

    def _measure_missed(self, level: int, is_adapted: bool) -> float:
        if not self.may_split:
            return 1.0
        return self._splitter.missed(*self._cells(level, is_adapted))

    def missed(self, cross: Cross) -> float:
        """The relative norm of the reference's operator beyond the dense levels."""
        shown = self._shown(cross)
        found = self._missed(shown, cross.is_adapted) / _PER_LEVEL ** (cross.half - shown)
        if any(self.averaging(cross)):
            found *= _WEIGHTED
        return max(found, np.finfo(float).eps) / _PER_ODD_CUT ** (cross.cut % 2)

    def variance(self, cross: Cross) -> float:
        """That of the coefficient's logarithm in the cells of those levels."""
        if not self.may_split:
            return 0.0
        return self._splitter.variance(*self._cells(self._shown(cross), cross.is_adapted))

    def cost(self, cross: Cross) -> float:
        """Of a run with it: that of a sample on the user's mesh, with surcharges."""
        ladder = self._ladder
        cost = ladder.fine.cost(Stage(ladder.finest, cross, self.averaging(cross)))
        has_models = self._pilots is None and len(ladder.refinements) == 1
        if has_models and cross.sizes[cross.half] > max(MODELS):
            cost *= _UNMODELLED
        return cost * _ADAPTED if cross.is_adapted else cost
