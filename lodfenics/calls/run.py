"""The stages of a run whose arguments are checked: settle level and cut, sample, and average."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lodfenics.accuracy import statistics
from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.accuracy.tolerance import choose_cross
from lodfenics.equation.boundary import Boundary
from lodfenics.methods.settings import Budget, Engine, Settings, make_engine, make_problem
from lodfenics.sampling.checkpoint import Plan
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.loop import take_samples
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import broadcast, on_root, together

_FIRST_CHECK = 32  # With fewer samples, the scatter too often looks small by chance.


@dataclass(frozen=True)
class Run:
    """All methods are collective on the team. `count` is the number of samples, or their cap."""

    team: Team
    coefficients: Draws
    boundary: Boundary
    settings: Settings
    budget: Budget
    count: int
    tolerance: float | None

    def look_ahead(self, tally: Tally | None, runs_code: bool) -> None:
        """Find a bad realisation of an ensemble now, not after hours.

        With a checkpoint a late error loses nothing, so users' callables are not called twice.
        """
        team, coefficients = self.team, self.coefficients
        if coefficients.field.count is None:
            return
        ahead = [index for index in range(self.count) if tally is None or index not in tally.done]
        with together(team.comm):
            if runs_code or coefficients.are_data(ahead):
                for index in ahead[team.index :: team.groups]:
                    coefficients.values(index)

    def _engine(self, cross: Cross) -> Engine:
        grid = self.coefficients.grid
        problem = make_problem(grid, self.boundary, cross, self.settings, self.budget)
        return make_engine(problem, self.settings)

    def settle(self, earlier: Plan | None, cross: Cross, level: int | None, rule: Any) -> Plan:
        """The cross and its compression error. Each group measures it for itself."""
        if self.budget.sums == 1:
            return Plan(cross)
        team, grid = self.team, self.coefficients.grid
        machines = max(1, team.group.size // self.budget.sharing)
        indices = broadcast(team.comm, choose_pilots(self.coefficients, self.count, machines))
        if earlier is not None and earlier.pilots == indices:
            return earlier

        def compression_error(candidate: Cross) -> float:
            with closing(self._engine(candidate)) as engine:
                return pilots.compression_error(candidate, engine)

        with (
            together(team.comm),
            closing(Pilots(self.coefficients, self.boundary, indices)) as pilots,
        ):
            if earlier is not None or self.tolerance is None:
                cross = cross if earlier is None else earlier.cross
                error = compression_error(cross)
            else:
                cross, error = choose_cross(
                    grid.levels,
                    self.budget,
                    self.tolerance,
                    level,
                    rule,
                    pilots.projection_error,
                    compression_error,
                )
        return broadcast(team.comm, Plan(cross, error, indices))

    def sample(
        self, plan: Plan, tally: Tally, save: Any, interval: float, progress: bool
    ) -> tuple[np.ndarray, np.ndarray, statistics.Errors | None]:
        """The mean vector, its deviations and the estimates, on all ranks."""
        team, count = self.team, self.count
        if self.tolerance is not None and self.coefficients.field.count is None:
            # Sobol points are balanced at powers of two, so the estimate is read there.
            reached = max(tally.done, default=0)
            count = min(max(_FIRST_CHECK, 2 ** reached.bit_length()), self.count)
        with together(team.comm):
            engine = self._engine(plan.cross)
        with closing(engine):
            while True:
                options = {"save": save, "interval": interval, "progress": progress}
                take_samples(team, engine, self.coefficients, tally, count, **options)
                mean, scatter, errors = on_root(team.comm, partial(self._average, plan, tally))
                if count == self.count or (errors and errors.total <= (self.tolerance or 0)):
                    return mean, scatter, errors
                count = min(2 * count, self.count)

    def _average(
        self, plan: Plan, tally: Tally
    ) -> tuple[np.ndarray, np.ndarray, statistics.Errors | None]:
        weights = tally.weights()
        mean, scatter = tally.sums.sum(axis=0) / weights.sum(), np.zeros((0, plan.cross.length))
        if plan.compression is None:
            return mean, scatter, None
        if self.coefficients.field.probabilities is None:
            scatter = statistics.deviations(tally.sums, weights)
        errors = statistics.assess(plan.cross, mean, scatter, plan.compression, len(plan.pilots))
        return mean, scatter, errors
