"""A run is a list of terms, whose means add up to the operator."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lodfenics.methods.engines import Engine, compute
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import UNMEASURED, Record, Tally
from lodfenics.sampling.team import Team


class Term(Protocol):
    """What the loop over samples needs."""

    @property
    def tally(self) -> Tally:
        """Its sums."""

    def take(self, team: Team, index: int, *, signed: bool) -> None:
        """Compute and count one sample, with its signature if `signed`. Collective on the group."""


@dataclass(frozen=True)
class OnlyTerm:
    """A stream of realisations, the engine that turns each into a vector, and their sums.

    In a multilevel run it only takes the samples that the plan keeps, and sums nothing.
    """

    draws: Draws
    engine: Engine
    tally: Tally
    plan: Plan

    def take(self, team: Team, index: int, *, signed: bool) -> None:
        """As in `Term`."""
        values = self.draws.values(index)
        vector, distance = compute(self.engine, values, f"Sample {index}")
        record = Record(
            weight=self.draws.weight(index),
            signature=self.draws.signature(values) if signed else 0.0,
            distance=UNMEASURED if np.isnan(distance) else distance,
        )
        kept = self.plan.for_solve(vector) if index < self.plan.keep else None
        if self.plan.steps:
            vector = vector[:0]
        else:
            self.tally.add_logs(record.weight, values)
        self.tally.add(team, index, vector, record, kept)
