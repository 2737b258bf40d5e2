"""A term of a run: the same samples on its stage and on the stage before, if there is one."""

from collections.abc import Iterable

import numpy as np

from lodfenics.accuracy.tails import size_of
from lodfenics.multilevel import costs
from lodfenics.multilevel.coarse_model import is_sharp, packing_of
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.telescope import narrowed
from lodfenics.samplers.sample import Sample, compute_mean
from lodfenics.sampling.plan import Plan, Stage, Step
from lodfenics.sampling.tally import UNMEASURED, Record, Tally
from lodfenics.sampling.team import Team


def shares_a_solve(ladder: Ladder, stage: Stage, before: Stage) -> bool:
    """Whether the vector of the stage before is just a part of the stage's own."""
    is_exact = stage.model or ladder.fine.factory.settings.method == "exact"
    return bool(is_exact) and stage.solver == before.solver


def _computed(ladder: Ladder, stage: Stage, before: Stage | None) -> list[Stage]:
    if before is None or shares_a_solve(ladder, stage, before):
        return [stage]
    return [stage, before]


def least_batch(ladder: Ladder, stage: Stage) -> int:
    """The fewest pairs that a term of this stage should take at once."""
    if not stage.model:
        return 1
    return costs.model_batch(stage, *packing_of(ladder[stage.refinements], stage))


def cost_of_pair(ladder: Ladder, stage: Stage, before: Stage | None) -> float:
    """Of a term, in the unit of `costs`."""
    batch = least_batch(ladder, stage)
    result = 0.0
    for each in _computed(ladder, stage, before):
        rung = ladder[each.refinements]
        if not each.model:
            result += 2 * rung.cost(each)
            continue
        result += costs.of_model_pair(each, *packing_of(rung, each), batch)
        if is_sharp(rung, each) or not ladder.is_pointwise:
            result += 2 * costs.of_draw(rung.space)
    return result


class Term:
    """What the `Loop` deals. Construction is collective on all ranks.

    Attributes:
        team: Deals the batches. Where the stage before is private, each rank repeats it.
        cost: Of a batch.
    """

    def __init__(
        self, ladder: Ladder, plan: Plan, step: Step, before: Stage | None, tally: Tally
    ) -> None:
        self.step = step
        self.before = before
        self.tally = tally
        self.team = ladder.team_of(step.stage, step.stream)
        self.cost = 1.0
        if step.stream is not None:
            self.cost = step.batch * cost_of_pair(ladder, step.stage, before)
        self._ladder = ladder
        self._plan = plan
        stages = _computed(ladder, step.stage, before)
        self._draws = {stage: ladder.draws(stage, step.stream) for stage in stages}

    @property
    def per_batch(self) -> int:
        """The samples that are counted as one."""
        return 1 if self.step.stream is None else 2 * self.step.batch

    @property
    def samples(self) -> int:
        """The finished ones."""
        return self.per_batch * len(self.tally.done)

    def prepare(self) -> None:
        """Set up the samplers, which `take` cannot: that is collective on all ranks."""
        for stage in self._draws:
            self._ladder.sampler(stage, self.step.stream)

    def take(self, team: Team, index: int, *, signed: bool) -> None:
        """Compute and count a batch, with its signature if `signed`. Collective on the subteam."""
        step = self.step
        samples = step.samples(index)
        values = self.values(index)
        sample = self._result(step.stage, samples, values)
        record = Record(
            weight=self._draws[step.stage].weight(index),
            signature=self.signature(values) if signed else 0.0,
            distance=UNMEASURED if np.isnan(sample.distance) else sample.distance,
        )
        if not self._plan.is_paired:
            is_pinned = bool(self._ladder.fine.factory.problem.null_space.dimension)
            record = record._replace(size=size_of(step.stage.cross, sample.for_apply, is_pinned))
        kept = None
        if step.stream is None and index < self._plan.keep:
            cross = step.stage.cross
            rows = cross.outputs(sample.for_apply), cross.responses(sample.for_apply)
            kept = np.concatenate(rows, axis=None)
        vector = sample.vectors.ravel()
        if not self._plan.is_paired:
            self.tally.add_logs(record.weight, values[0])
        elif step.stream is None:
            vector = vector[:0]  # It is there to be kept, and no part of the mean.
        elif self.before is not None:
            vector = np.append(vector, self._before(self.before, samples, sample))
        self.tally.add(team, index, vector, record, kept)

    def _result(
        self, stage: Stage, samples: tuple[int, ...], values: Iterable[np.ndarray]
    ) -> Sample:
        stream = self.step.stream
        if stream and (known := self._ladder.known.get((stage, stream, samples))):
            return known
        name = f"One of the samples from {samples[0]} on" if stream else f"Sample {samples[0]}"
        return compute_mean(self._ladder.sampler(stage, stream), list(values), name)

    def _before(self, before: Stage, samples: tuple[int, ...], own: Sample) -> np.ndarray:
        if before not in self._draws:
            return narrowed(own.vectors, self.step.stage.cross, before.cross)
        return self._result(before, samples, map(self._draws[before].values, samples)).vectors

    def values(self, index: int) -> list[np.ndarray]:
        """A batch's coefficients. Collective on the subteam."""
        return [self._draws[self.step.stage].values(each) for each in self.step.samples(index)]

    def signature(self, values: list[np.ndarray]) -> float:
        """A number that tells these from others. Collective on the subteam."""
        signatures = np.array([*map(self._draws[self.step.stage].signature, values)])
        if self.step.stream is None:
            return float(signatures[0])
        # The two of a pair count unequally, since their logarithms may cancel.
        return float(signatures[::2].mean() + signatures[1::2].mean() / 2)


def terms_of(ladder: Ladder, plan: Plan, tallies: list[Tally]) -> list[Term]:
    """For `Plan.all_steps`."""
    befores = [None, *(step.stage for step in plan.steps[:-1]), None]
    return [
        Term(ladder, plan, step, before, tally)
        for step, before, tally in zip(plan.all_steps, befores, tallies, strict=False)
    ]
