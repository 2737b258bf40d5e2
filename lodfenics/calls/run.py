"""The stages of a run whose arguments are checked. All are collective on the request's team."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from lodfenics.accuracy import statistics
from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.accuracy.tolerance import Search
from lodfenics.calls.request import Request
from lodfenics.sampling.checkpoint import Checkpoint, Saver
from lodfenics.sampling.checkpoint_file import State
from lodfenics.sampling.identity import require_agreement
from lodfenics.sampling.loop import Loop
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.term import Term
from lodfenics.stored.cross import Cross
from lodfenics.stored.errors import Errors
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, on_root, together

_FIRST_CHECK = 32  # With fewer samples, the scatter too often looks small by chance.


@dataclass(frozen=True)
class Outcome:
    """The mean of the sample vectors, its `statistics.deviations`, and the estimates."""

    mean: np.ndarray
    scatter: np.ndarray
    errors: Errors | None


def resume_or_start(request: Request, checkpoint: Checkpoint | None) -> State:
    """The plan, and the sums of the samples that are finished."""
    team = request.team
    identity = request.identity()
    require_agreement(team.comm, {**identity, "samples": request.count})
    earlier = (
        checkpoint.resume(team, identity, request.draws, request.count) if checkpoint else None
    )
    _look_ahead(request, earlier, may_run_code=checkpoint is None)
    plan = _settle(request, earlier.plan if earlier else None)
    if earlier:
        return State(identity, plan, earlier.tallies)
    sums = np.zeros((request.draws.stream.scramblings, plan.cross.length))
    return State(identity, plan, [Tally(sums)])


def _look_ahead(request: Request, earlier: State | None, may_run_code: bool) -> None:
    """Find a bad realisation of an ensemble now, not after hours.

    With a checkpoint a late error loses nothing, so users' callables wait for their turn.
    """
    team = request.team
    draws = request.draws
    if draws.field.count is None:
        return
    done = earlier.tallies[0].done if earlier else {}
    ahead = [index for index in range(request.count) if index not in done]
    with together(team.comm):
        if may_run_code or draws.are_data(ahead):
            for index in team.share_of(ahead):
                signals.check(team.group)
                draws.values(index)


def _settle(request: Request, earlier: Plan | None) -> Plan:
    """The cross and its compression error. Each group measures it for itself."""
    team = request.team
    workshop = request.workshop
    cross = earlier.cross if earlier else request.cross
    if cross and not request.estimates:
        return Plan(cross)
    machines = max(1, team.group.size // workshop.budget.sharing)
    indices = broadcast(team.comm, choose_pilots(request.draws, request.count, machines))
    if earlier and earlier.pilots == indices:
        return earlier

    @cache
    def measure(candidate: Cross) -> float:
        with closing(workshop.engine(candidate)) as engine:
            return pilots.compression_error(candidate, engine)

    with together(team.comm), closing(Pilots(workshop.equation, request.draws, indices)) as pilots:
        if cross is None:
            assert request.tolerance is not None
            floor = cache(pilots.projection_error)
            cross = Search(request.choices, request.tolerance, floor, measure).choose()
        plan = Plan(cross, measure(cross), indices)
    return broadcast(team.comm, plan)


def sample(
    request: Request, state: State, checkpoint: Checkpoint | None, progress: bool
) -> Outcome:
    """Take all samples, or double them until the tolerance is met."""
    team = request.team
    saver = Saver(team, checkpoint, state) if checkpoint else None
    count = _first_count(request, state)
    with ExitStack() as stack:
        with together(team.comm):
            engine = stack.enter_context(closing(request.workshop.engine(state.plan.cross)))
        terms = [Term(request.draws, engine, tally) for tally in state.tallies]
        while True:
            for term in terms:
                Loop(team, term, saver, progress).run(count)
            outcome = on_root(team.comm, partial(_average, state.plan, terms))
            if count == request.count or _meets(request, outcome):
                return outcome
            count = min(2 * count, request.count)


def _first_count(request: Request, state: State) -> int:
    if request.tolerance is None or request.draws.field.count is not None:
        return request.count
    # Sobol points are balanced at powers of two, so the estimate is read there.
    reached = max(state.tallies[0].done, default=0)
    return min(max(_FIRST_CHECK, 2 ** reached.bit_length()), request.count)


def _meets(request: Request, outcome: Outcome) -> bool:
    return outcome.errors is not None and outcome.errors.total <= (request.tolerance or 0)


def _average(plan: Plan, terms: list[Term]) -> Outcome:
    """The terms are independent, so their means add up, and so do their variances."""
    mean = np.zeros(plan.cross.length)
    rows = [np.zeros((0, len(mean)))]
    for term in terms:
        weights = term.tally.weights()
        mean += term.tally.sums.sum(axis=0) / weights.sum()
        if plan.compression is not None and term.draws.field.probabilities is None:
            rows.append(statistics.deviations(term.tally.sums, weights))
    scatter = np.concatenate(rows)
    if plan.compression is None:
        return Outcome(mean, scatter, None)
    errors = statistics.assess(plan.cross, mean, scatter, plan.compression, len(plan.pilots))
    return Outcome(mean, scatter, errors)
