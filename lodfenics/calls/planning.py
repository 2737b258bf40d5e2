"""Settle a run's cross and means, and measure their compression errors on the pilots."""

from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from lodfenics.accuracy import solve_error
from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.accuracy.solve_tolerance import choose_for_solve
from lodfenics.accuracy.tolerance import Search
from lodfenics.calls.request import Request
from lodfenics.sampling.plan import Plan
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import broadcast, together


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
    if earlier and earlier.pilots == indices and earlier.solve_compression is not None:
        return earlier
    equation = request.workshop.equation
    with together(team.comm), closing(Pilots(equation, request.draws, indices)) as pilots:
        trials = _Trials(request, pilots)
        plan = plan or _unmeasured(request, _choose(request, trials))
        plan = replace(
            plan,
            compression=trials.apply_error(plan),
            solve_compression=trials.solve_error(plan),
            pilots=indices,
        )
    return broadcast(team.comm, plan)


def _unmeasured(request: Request, cross: Cross) -> Plan:
    return Plan(cross, survey=request.survey.size_for(cross))


@dataclass
class _Trials:
    """The pilots' errors for any plan. Each is measured once."""

    request: Request
    pilots: Pilots
    _errors: dict[tuple[str, Plan], float] = field(default_factory=dict)
    _last: tuple[Plan, dict[tuple[int, ...], np.ndarray]] | None = None

    @property
    def _whole_run(self) -> bool:
        return len(self.pilots.indices) == self.request.count

    def _means(self, plan: Plan) -> dict[tuple[int, ...], np.ndarray]:
        """The mean vector of each part of the pilots."""
        if self._last is None or self._last[0] != plan:
            parts = solve_error.split(self.pilots, self._whole_run)
            means = {part: np.zeros(plan.length) for part in parts}
            with closing(self.request.engine(plan)) as engine:
                for index, vector in self.pilots.vectors(engine):
                    part = next(part for part in parts if index in part)
                    means[part] += self.pilots.shares(part)[index] * vector
            self._last = plan, means
        return self._last[1]

    def apply_error(self, plan: Plan) -> float:
        if ("apply", plan) not in self._errors:
            shares = self.pilots.shares(self.pilots.indices)
            mean = np.zeros(plan.cross.length)
            for part, vector in self._means(plan).items():
                mean += sum(shares[index] for index in part) * plan.for_apply(vector)
            self._errors["apply", plan] = self.pilots.compression_error(plan.cross, mean)
        return self._errors["apply", plan]

    def solve_error(self, plan: Plan) -> float:
        if ("solve", plan) not in self._errors:
            request = self.request
            means = {part: plan.for_solve(vector) for part, vector in self._means(plan).items()}
            self._errors["solve", plan] = solve_error.solve_error(
                request.workshop,
                self.pilots,
                plan.cross,
                request.density(plan),
                means,
                self._whole_run,
            )
        return self._errors["solve", plan]


def _choose(request: Request, trials: _Trials) -> Cross:
    """The cross for one tolerance or both."""

    def apply_error(cross: Cross) -> float:
        return trials.apply_error(_unmeasured(request, cross))

    def error_of_solve(cross: Cross) -> float:
        return trials.solve_error(_unmeasured(request, cross))

    cross = None
    if request.tolerance is not None:
        floor = cache(trials.pilots.projection_error)
        cross = Search(request.choices, request.tolerance, floor, apply_error).choose()
    if request.solve_tolerance is not None:
        cross = choose_for_solve(request.choices, request.solve_tolerance, error_of_solve, cross)
    assert cross is not None
    return cross
