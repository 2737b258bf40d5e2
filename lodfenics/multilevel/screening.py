"""What each stage leaves of the variance, from a few pairs that all of them see."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from lodfenics.multilevel import allocation, costs
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.rung import Rung
from lodfenics.multilevel.telescope import Telescope, narrowed, widest_narrow_level
from lodfenics.multilevel.term import cost_of_pair
from lodfenics.sampling.plan import Stage, samples_of
from lodfenics.space.cross import Cross
from lodfenics.support.parallel import broadcast, gather_all

_FLOOR = 1e-16  # Of a relative variance. Below it, rounding would choose among the stages.
_UNRESOLVED = 0.5  # A stage that leaves more than this share of the variance is of no use.
_RESOLVED = 0.15  # A mesh whose mean is further than this from the fine mesh's misleads a trial.

_MOST_COST = 5e4  # In the unit of `costs`. Cheap pairs are worth some more, for steadier variances.
_MOST_PAIRS = 8

# Times the pairs. The variance in a well comes from rare ones, which few would miss.
_FOR_WELLS = 4

# A run goes on until the greatest of several noisy estimates for wells meets a widened interval. It
# then has about the samples that so many times their variance would ask for.
_WELLS_WEIGHT = 4.0


def crosses_on(rung: Rung, last: Cross) -> Iterator[Cross]:
    """Those worth trying on a mesh, from the widest down. The odd cuts cost as the even below."""
    if rung.holds(last):
        yield last
    level = min(rung.deepest(last), widest_narrow_level(last))
    widest = int(min(2 * level, last.cut, rung.highest_cut))
    for cut in range(widest, min(widest, 2) - 1, -1):
        if level >= 0 and cut >= 0 and (cut == widest or cut % 2):
            yield last.part(min(level, cut), cut)


class Screening:
    """Variances are relative, and those of one pair. All is collective on all ranks.

    Attributes:
        last: The operator's own stage.
        variance: Of that stage.
        left: For each stage that was looked at, the variance of its difference from the last.
    """

    def __init__(self, ladder: Ladder, telescope: Telescope, last: Stage, stream: int) -> None:
        """Take the first pairs of a stream on every mesh."""
        self.last = last
        self.left: dict[Stage, float] = {}
        self._ladder = ladder
        self._telescope = telescope
        self._stream = stream
        self._offsets: dict[Stage, float] = {}
        cost = cost_of_pair(ladder, last, None)
        pairs = max(allocation.fewest_pairs(cost), costs.affordable(_MOST_COST, cost, _MOST_PAIRS))
        self._has_points = ladder.fine.factory.problem.cases.point_count > 0
        if self._has_points:
            pairs = max(pairs, _FOR_WELLS * allocation.fewest_pairs(cost))
        self._pairs = [samples_of(pair, 1) for pair in range(pairs)]
        self._top = np.array([each.vectors for each in ladder.samples(last, stream, self._pairs)])
        self._scales = telescope.scales(self._top.mean(axis=0))
        self.variance = broadcast(ladder.team.comm, self._variance(self._top))
        coarsest = ladder.split_refinements if last.cross.is_adapted else 0
        for refinements in ladder.refinements:
            if refinements >= coarsest:
                self.look_at(self.stages_on(refinements))

    def stages_on(self, refinements: int, model: int = 0, trained: bool = False) -> list[Stage]:
        """Of a mesh or its coarse model, from the widest down."""
        crosses = crosses_on(self._ladder[refinements], self.last.cross)
        if model:  # A narrower cross would save it less than the prediction of the rest costs.
            crosses = islice(crosses, 1)
        return [Stage(refinements, cross, self.last.averaging, model, trained) for cross in crosses]

    def look_at(self, stages: Sequence[Stage]) -> None:
        """Those of `stages_on`. The widest one's vectors hold the others'."""
        if not stages:
            return
        ladder = self._ladder
        comm = ladder.team.comm
        widest = stages[0]
        samples = ladder.samples(widest, self._stream, self._pairs)
        left = {}
        offsets = {}
        for stage in stages[comm.rank :: comm.size]:
            parts = (narrowed(each.vectors, widest.cross, stage.cross) for each in samples)
            rows = self._top - [self._telescope.widened(part, stage.cross) for part in parts]
            left[stage] = self._variance(rows)
            if stage == widest:
                norms = self._telescope.norms(rows.mean(axis=0), self.last.cross)
                offsets[stage] = self._relative(norms**2) ** 0.5
        for some_left, some_offsets in gather_all(comm, (left, offsets)):
            self.left |= some_left
            self._offsets |= some_offsets

    def _relative(self, squares: np.ndarray) -> float:
        return max(float((squares / self._scales**2).max()), _FLOOR)

    def _variance(self, rows: np.ndarray) -> float:
        squares = self._telescope.variances(rows - rows.mean(axis=0), self.last.cross)
        if self._has_points:
            squares[self._telescope.of_operator :] *= _WELLS_WEIGHT
        return self._relative(squares / (len(rows) - 1))

    def is_useful(self, left: float) -> bool:
        """Whether a stage that leaves so much resolves the field."""
        return left < _UNRESOLVED * self.variance

    def resolves(self, refinements: int) -> bool:
        """Whether a mesh shows the field as the fine one does. Local after `stages_on`."""
        widest = next(iter(self.stages_on(refinements)), None)
        if widest not in self._offsets:
            return False
        # A thin wall may hardly move the mean, and yet be all that is random.
        has_its_variance = self.variance <= _FLOOR or self.is_useful(self.left[widest])
        return self._offsets[widest] < _RESOLVED and has_its_variance
