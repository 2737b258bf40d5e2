"""Settle a run's cross and means, and measure their compression errors on the pilots."""

from contextlib import closing
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.accuracy.solve_error import agreement, calibrate, is_small
from lodfenics.accuracy.solve_tolerance import choose_cross
from lodfenics.calls.request import Request
from lodfenics.sampling.plan import Calibration, Plan
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import anywhere, broadcast, together


def settle(request: Request, earlier: Plan | None) -> Plan:
    """A checkpoint's plan stays, but for estimates that other pilots outdate. Collective.

    Each group measures for itself, and all take the result of the first.
    """
    team = request.team
    plan = earlier
    with together(team.comm):
        if plan is None and request.cross is not None:
            plan = _unmeasured(request, request.cross)
    if not request.estimates:
        return broadcast(team.comm, plan)
    machines = max(1, team.group.size // request.workshop.budget.sharing)
    indices = broadcast(team.comm, choose_pilots(request.draws, request.count, machines))
    # Only a run that is too large to be measured whole needs the pilots' agreement.
    is_large = len(indices) < request.count and not is_small(request.draws.grid, request.count)
    is_large = anywhere(team.comm, is_large)
    known = earlier.calibration if earlier and earlier.pilots == indices else None
    if earlier and known and (known.agreement < 1 or not is_large):
        return earlier
    equation = request.workshop.equation
    with together(team.comm), closing(Pilots(equation, request.draws, indices)) as pilots:
        trials = _Trials(request, pilots)
        if plan is None:
            cross = choose_cross(
                request.choices,
                request.tolerance,
                request.solve_tolerance,
                trials,
                is_noisy=len(indices) < request.count,
            )
            plan = _unmeasured(request, cross)
        calibration = trials.calibration(plan)
        if is_large:
            calibration = calibration._replace(agreement=trials.agreement(plan))
        compression = trials.compression(plan)
        plan = replace(plan, compression=compression, calibration=calibration, pilots=indices)
    return broadcast(team.comm, plan)


def _unmeasured(request: Request, cross: Cross) -> Plan:
    return Plan(cross, survey=request.survey.size_for(cross), keep=request.keep)


class _Trials:
    """The pilots' errors for any plan. Each is measured once."""

    def __init__(self, request: Request, pilots: Pilots) -> None:
        self.pilots = pilots
        self._request = request
        self._halves = lru_cache(1)(self._measure_halves)  # Large, and used several times in a row.
        self.compression = cache(self._measure_apply)
        self.calibration = cache(self._measure_solve)

    def projection_error(self, level: int) -> float:
        return self.pilots.projection_error(level)

    def apply_error(self, cross: Cross) -> float:
        return self.compression(_unmeasured(self._request, cross))

    def solve_error(self, cross: Cross) -> float:
        return self.calibration(_unmeasured(self._request, cross)).error

    def agreement(self, plan: Plan) -> float:
        request = self._request
        means = [plan.for_solve(mean) for mean in self._halves(plan)]
        return agreement(request.workshop, self.pilots, plan.cross, request.density(plan), means)

    def _measure_halves(self, plan: Plan) -> list[np.ndarray]:
        with closing(self._request.engine(plan)) as engine:
            return [self.pilots.mean_vector(engine, half) for half in self.pilots.halves]

    def _mean(self, plan: Plan) -> np.ndarray:
        shares = [sum(map(self.pilots.shares.__getitem__, half)) for half in self.pilots.halves]
        return np.average(self._halves(plan), axis=0, weights=shares)

    def _measure_apply(self, plan: Plan) -> float:
        return self.pilots.compression_error(plan.cross, plan.for_apply(self._mean(plan)))

    def _measure_solve(self, plan: Plan) -> Calibration:
        request = self._request
        mean = plan.for_solve(self._mean(plan))
        return calibrate(request.workshop, self.pilots, plan.cross, request.density(plan), mean)
