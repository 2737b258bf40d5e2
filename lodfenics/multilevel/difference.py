"""A term of a multilevel run: the same samples on two stages."""

from collections.abc import Iterable

import numpy as np

from lodfenics.methods.engines import compute_mean
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.telescope import narrowed
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.draws import SCRAMBLINGS
from lodfenics.sampling.plan import Stage, Step
from lodfenics.sampling.tally import UNMEASURED, Record, Tally
from lodfenics.sampling.team import Team

# A stage's mean vector over a pair, and its distance from `"exact"`, by stage, stream and pair.
type Known = dict[tuple[Stage, int, int], tuple[np.ndarray, float]]


def samples_of(index: int, batch: int) -> list[int]:
    """The samples in one of a term's batches. Its pairs follow each other in one scrambling."""
    position, scrambling = divmod(index, SCRAMBLINGS)
    pairs = [(position * batch + offset) * SCRAMBLINGS + scrambling for offset in range(batch)]
    return [2 * pair + side for pair in pairs for side in (0, 1)]


def shares_a_solve(ladder: Ladder, stage: Stage, before: Stage) -> bool:
    """Whether the vector of the stage before is just a part of the stage's own."""
    is_exact = ladder.fine.workshop.settings.method == "exact"
    return is_exact and stage.refinements == before.refinements


def cost_of_pair(ladder: Ladder, stage: Stage, before: Stage | None) -> float:
    """Of a term, in the unit of `costs`."""
    stages = [stage] if before is None or shares_a_solve(ladder, stage, before) else [stage, before]
    return 2 * sum(ladder[each.refinements].cost(each.cross) for each in stages)


class Difference:
    """A `Term` whose samples are batches. Construction is collective on all ranks.

    Attributes:
        team: Deals the batches. Where the stage before is private, a group's ranks each repeat it.
        cost: Of a batch.
    """

    def __init__(
        self,
        ladder: Ladder,
        step: Step,
        before: Stage | None,
        weighting: Weighting | None,
        tally: Tally,
        known: Known,
    ) -> None:
        """What is `known` is not computed again."""
        self.step = step
        self.before = before
        self.tally = tally
        self.team = ladder[step.stage.refinements].team
        self.cost = step.batch * cost_of_pair(ladder, step.stage, before)
        self._known = known
        self._is_part = before is not None and shares_a_solve(ladder, step.stage, before)
        stages = [step.stage] if before is None or self._is_part else [step.stage, before]
        self._sides = []
        for stage in stages:
            rung = ladder[stage.refinements]
            self._sides.append(
                (stage, rung.draws(step.stream), rung.engine(stage.cross, weighting))
            )

    def take(self, team: Team, index: int, *, signed: bool) -> None:
        """As in `Term`."""
        step = self.step
        samples = samples_of(index, step.batch)
        results = []
        signature = None
        for stage, draws, engine in self._sides:
            result = self._known.pop((stage, step.stream, index), None) if step.batch == 1 else None
            if result is None:
                values = [draws.values(sample) for sample in samples]
                result = compute_mean(engine, values, f"One of the samples from {samples[0]} on")
                if signed and stage == step.stage:
                    signature = self._signed(values)
            results.append(result)
        vectors = [vector for vector, _ in results]
        if self.before is not None and self._is_part:
            vectors.append(narrowed(vectors[0], step.stage.cross, self.before.cross))
        if signed and signature is None:
            signature = self.signature(index)
        distance = results[0][1]
        record = Record(
            weight=1.0,
            signature=signature or 0.0,
            distance=UNMEASURED if np.isnan(distance) else distance,
        )
        self.tally.add(team, index, np.concatenate(vectors), record)

    def signature(self, index: int) -> float:
        """Of a batch's coefficients. Collective on the group."""
        draws = self._sides[0][1]
        return self._signed(draws.values(sample) for sample in samples_of(index, self.step.batch))

    def _signed(self, values: Iterable[np.ndarray]) -> float:
        signatures = np.array([self._sides[0][1].signature(each) for each in values])
        # The two of a pair count unequally, since their logarithms may cancel.
        return float(signatures[::2].mean() + signatures[1::2].mean() / 2)
