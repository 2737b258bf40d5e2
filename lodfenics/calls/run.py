"""The stages of a run whose arguments are checked. All are collective on the request's team."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lodfenics.accuracy import statistics
from lodfenics.calls import planning
from lodfenics.calls.request import Request
from lodfenics.sampling.checkpoint import Checkpoint, Saver, State
from lodfenics.sampling.identity import require_agreement
from lodfenics.sampling.loop import Loop
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.term import Term
from lodfenics.stored.errors import Errors
from lodfenics.support import signals
from lodfenics.support.messages import Argument
from lodfenics.support.parallel import on_root, together

_FIRST_CHECK = 32  # With fewer samples, the scatter too often looks small by chance.


@dataclass(frozen=True)
class Outcome:
    """The mean of the sample vectors, its `statistics.deviations`, and the estimates."""

    mean: np.ndarray
    scatter: np.ndarray
    errors: Errors | None
    solve_errors: Errors | None


def resume_or_start(request: Request, checkpoint: Checkpoint | None) -> State:
    """The plan, and the sums of the samples that are finished."""
    team = request.team
    identity = request.identity()
    require_agreement(team.comm, {**identity, "samples": request.count})
    earlier = (
        checkpoint.resume(team, identity, request.draws, request.count) if checkpoint else None
    )
    _look_ahead(request, earlier, may_run_code=checkpoint is None)
    plan = planning.settle(request, earlier.plan if earlier else None)
    if earlier:
        return State(identity, plan, earlier.tallies)
    sums = np.zeros((request.draws.stream.scramblings, plan.length))
    return State(identity, plan, [Tally(sums, np.zeros(len(request.draws.grid.dofs)))])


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


def sample(
    request: Request, state: State, checkpoint: Checkpoint | None, progress: bool
) -> Outcome:
    """Take all samples, or double them until the tolerance is met."""
    team = request.team
    saver = Saver(team, request.draws.grid, checkpoint, state) if checkpoint else None
    count = _first_count(request, state)
    with ExitStack() as stack:
        with together(team.comm):
            engine = stack.enter_context(closing(request.engine(state.plan)))
        terms = [Term(request.draws, engine, tally) for tally in state.tallies]
        while True:
            for term in terms:
                Loop(team, term, saver, progress).run(count)
            outcome = on_root(team.comm, partial(_average, state.plan, terms))
            if count == request.count or not shortfalls(request, outcome):
                return outcome
            count = min(2 * count, request.count)


def _first_count(request: Request, state: State) -> int:
    if request.cross is not None or request.draws.field.count is not None:
        return request.count
    # Sobol points are balanced at powers of two, so the estimate is read there.
    reached = max(state.tallies[0].done, default=0)
    return min(max(_FIRST_CHECK, 2 ** reached.bit_length()), request.count)


def shortfalls(request: Request, outcome: Outcome) -> list[tuple[Argument, Errors]]:
    """The tolerances that are not met, with their estimates."""
    pairs = [
        (Argument("tolerance", request.tolerance), outcome.errors),
        (Argument("solve_tolerance", request.solve_tolerance), outcome.solve_errors),
    ]
    return [
        (asked, errors)
        for asked, errors in pairs
        if errors and errors.total > (asked.value or np.inf)
    ]


def _average(plan: Plan, terms: list[Term]) -> Outcome:
    """The terms are independent, so their means add up, and so do their variances."""
    mean = np.zeros(plan.length)
    rows = [np.zeros((0, len(mean)))]
    for term in terms:
        weights = term.tally.weights()
        mean += term.tally.sums.sum(axis=0) / weights.sum()
        if plan.compression is not None and term.draws.field.probabilities is None:
            rows.append(statistics.deviations(term.tally.sums, weights))
    scatter = np.concatenate(rows)
    if plan.compression is None or plan.solve_compression is None:
        return Outcome(mean, scatter, None, None)
    errors = statistics.assess(
        plan.cross,
        plan.for_apply(mean),
        plan.for_apply(scatter),
        plan.compression,
        len(plan.pilots),
    )
    # The sampling error lies in the coarsest blocks, which `apply` and `solve` share.
    return Outcome(mean, scatter, errors, replace(errors, compression=plan.solve_compression))
