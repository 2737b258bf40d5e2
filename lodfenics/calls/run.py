"""The stages of a run with one term. All are collective on the request's team."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lodfenics.accuracy import statistics
from lodfenics.calls import keeping, planning
from lodfenics.calls.request import Request
from lodfenics.calls.resolution import Resolution
from lodfenics.methods.fitting import Moments
from lodfenics.sampling.checkpoint import Checkpoint, Saver, State
from lodfenics.sampling.identity import require_agreement
from lodfenics.sampling.loop import Loop
from lodfenics.sampling.progress import Show, progress_bar
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.term import OnlyTerm
from lodfenics.stored.closed import Unpinning
from lodfenics.stored.errors import Errors
from lodfenics.support import signals
from lodfenics.support.messages import Argument
from lodfenics.support.parallel import broadcast, on_root, together

_FIRST_CHECK = 32  # With fewer samples, the scatter too often looks small by chance.
QUIET = 0.3  # Of a tolerance: below this sampling error, more samples barely lower the other.


@dataclass(frozen=True)
class Outcome:
    """What the samples so far give.

    Attributes:
        mean: Of the sample vectors.
        scatter: Its `statistics.deviations`.
        errors: The estimates for `apply`.
        solve_errors: Those for `solve`.
        resolution: What `solve` needs, on this rank's group.
        terms: Those of a multilevel run, as JSON values.
    """

    mean: np.ndarray
    scatter: np.ndarray
    errors: Errors | None
    solve_errors: Errors | None
    resolution: Resolution
    terms: list[dict[str, Any]] = field(default_factory=list)


class _Averages(NamedTuple):
    """The first attributes of `Outcome`, which rank 0 finds alone."""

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
    plan = planning.settle(request, earlier.plan if earlier else None)
    keeping.require_room(request.workshop.budget, plan.cross, plan.keep)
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
    """Take all samples, or double them until the tolerances are met."""
    with closing(_rounds(request, state, checkpoint, progress)) as rounds:
        for count, averages in rounds:
            if count < request.count and _may_be_enough(request, averages.errors):
                outcome = _outcome(request, state, averages)
                if all(is_hopeless(*each) for each in shortfalls(request, outcome)):
                    return outcome
                outcome.resolution.close()
    # The engine is gone by now, so its factors do not lie beside those of `solve`.
    return _outcome(request, state, averages)


def _rounds(
    request: Request, state: State, checkpoint: Checkpoint | None, progress: bool
) -> Generator[tuple[int, _Averages]]:
    """The number of samples and their averages, after each doubling up to the request's count."""
    team = request.team
    saver = Saver(team, request.draws, checkpoint, state) if checkpoint else None
    count = _first_count(request, state)
    with together(team.comm):
        engine = request.engine(state.plan)
    (tally,) = state.tallies
    term = OnlyTerm(request.draws, engine, tally, state.plan)
    unpinning = Unpinning(request.workshop.equation)
    with closing(engine):
        while True:
            with progress_bar(progress and team.comm.rank == 0) as show:
                Loop(team, term, saver, partial(_report, show, count)).run(count)
            yield count, on_root(team.comm, partial(_average, term, unpinning))
            if count == request.count:
                return
            count = min(2 * count, request.count)


def _report(show: Show, count: int, finished: int) -> None:
    show(finished, count, f"{min(finished, count)}/{count}")


def _first_count(request: Request, state: State) -> int:
    if request.cross is not None or request.draws.field.count is not None:
        return request.count
    # Sobol points are balanced at powers of two, so the estimate is read there.
    reached = max([0, request.keep - 1, *state.tallies[0].done])
    return min(max(_FIRST_CHECK, 2 ** reached.bit_length()), request.count)


def _may_be_enough(request: Request, errors: Errors | None) -> bool:
    """From what is known without fitting a reference, which costs some samples' time."""
    if errors is None:
        return False
    for_apply = errors.total <= (request.tolerance or np.inf)
    return for_apply and errors.interval <= (request.solve_tolerance or np.inf)


def is_hopeless(tolerance: Argument, errors: Errors) -> bool:
    """Whether a tolerance is missed by the compression alone, with little noise left in it."""
    return errors.compression > tolerance.value and errors.interval < QUIET * tolerance.value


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


def _average(term: OnlyTerm, unpinning: Unpinning) -> _Averages:
    plan = term.plan
    weights = term.tally.weights()
    mean = term.tally.sums.sum(axis=0) / weights.sum()
    scatter = np.zeros((0, len(mean)))
    if plan.compression is None:
        return _Averages(mean, scatter, None)
    if term.draws.field.probabilities is None:
        scatter = statistics.deviations(term.tally.sums, weights)
    errors = statistics.assess(
        plan.cross,
        unpinning(plan.cross, plan.for_apply(mean)),
        unpinning(plan.cross, plan.for_apply(scatter)),
        plan.compression,
        len(plan.pilots),
    )
    return _Averages(mean, scatter, errors)


def _outcome(request: Request, state: State, averages: _Averages) -> Outcome:
    mean, scatter, errors = averages
    team = request.team
    grid = request.draws.grid
    plan = state.plan
    (tally,) = state.tallies
    logs = tally.all_logs(team, grid)[grid.start : grid.end] / tally.weights().sum()
    single = sum(record.weight != 0 for record in tally.done.values()) == 1
    moments = Moments(logs, request.density(plan), plan.for_solve(mean), single)
    resolution = Resolution(request.workshop, plan.cross, moments, with_rim=errors is not None)
    if errors is None or plan.calibration is None:
        return Outcome(mean, scatter, errors, None, resolution)
    with together(team.comm):
        compression = resolution.compression_error(request.draws, sorted(tally.done), plan)
    # The sampling error lies in the coarsest blocks, which `apply` and `solve` share.
    solve_errors = replace(errors, compression=broadcast(team.comm, compression))
    return Outcome(mean, scatter, errors, solve_errors, resolution)
