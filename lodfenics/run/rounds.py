"""A run: plan its terms, sample them in rounds, and add them up. All is collective on its team."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lodfenics.accuracy import solve_error
from lodfenics.accuracy.errors import Errors
from lodfenics.accuracy.pilots import are_few
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.correction.fitting import SampleMeans
from lodfenics.correction.solver import Correction
from lodfenics.multilevel import allocation
from lodfenics.multilevel.estimate import Estimator, Spread
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.term import Term, terms_of
from lodfenics.multilevel.trials import pilot_sets_of, sets_of
from lodfenics.run import keeping, planning
from lodfenics.run.checkpoint import Checkpoint, Saver, State
from lodfenics.run.loop import Loop
from lodfenics.run.progress import Show, progress_bar
from lodfenics.run.request import Request
from lodfenics.sampling.identity import require_agreement
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import Tally
from lodfenics.storage.checkpoint_file import Contents
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, on_root, together

_FIRST_CHECK = 32  # With fewer of the user's samples, the scatter too often looks small by chance.


@dataclass(frozen=True)
class Outcome:
    """What the samples give.

    Attributes:
        for_apply: The mean vector in plain means, and its `statistics.deviations`.
        for_solve: The same in the means of `solve`.
        errors: The estimates for `apply`.
        solve_errors: Those for `solve`.
        fine_solver: What `solve` needs, on this rank's group.
        terms: Those of a multilevel run, as JSON values.
    """

    for_apply: tuple[np.ndarray, np.ndarray]
    for_solve: tuple[np.ndarray, np.ndarray]
    errors: Errors | None
    solve_errors: Errors | None
    fine_solver: FineSolver
    terms: list[dict[str, Any]]


def sample(
    request: Request, checkpoint: Checkpoint | None, progress: bool
) -> tuple[State, Outcome]:
    """Start or go on from a checkpoint, and sample up to the count or to the tolerances."""
    team = request.team
    identity = request.identity()
    asked = {"samples": request.count, "solve_tolerance": request.solve_tolerance}
    require_agreement(team.comm, identity | asked)
    earlier = checkpoint.contents(team, identity, request.factory.problem) if checkpoint else None
    before = earlier.plan if earlier else None
    shown = progress and team.comm.rank == 0
    with closing(_ladder(request, before)) as ladder:
        if earlier and checkpoint:
            earlier = _compared(request, ladder, checkpoint, earlier)
            before = earlier.plan
        _look_ahead(request, earlier, may_run_code=checkpoint is None)
        plan, telescope = planning.settle(request, ladder, before)
        keeping.require_room(request.factory.budget, plan.cross, plan.keep)
        state = State(identity, plan, _tallies(request, plan, earlier))
        ladder.release(step.stage for step in plan.steps)
        terms = terms_of(ladder, plan, state.tallies)
        summed = terms[: len(plan.steps)]
        for term in summed:
            term.prepare()
        ladder.release_models()
        has_scatter = request.estimates and request.draws.field.probabilities is None
        estimator = Estimator(telescope, summed, has_scatter)
        saver = Saver(team, request.draws, checkpoint, state) if checkpoint else None
        with progress_bar(shown) as show:
            spread = _rounds(request, plan, summed, estimator, saver, show)
        for term in terms[len(summed) :]:
            term.prepare()
            term.tally.goal = plan.keep
            with progress_bar(shown) as show:
                _fill(term, saver, partial(_report, show, [term], term, plan.keep, "to keep"))
        ladder.close_samplers()  # Their factors would lie beside those of `solve`.
        return state, _outcome(request, ladder, plan, summed, estimator, spread)


# The start


def _ladder(request: Request, earlier: Plan | None) -> Ladder:
    basics = request.team, request.factory, request.draws, request.survey
    if earlier is None:
        return Ladder(*basics)
    ladder = Ladder(*basics, loose=earlier.loose, by_mesh=earlier.by_mesh)
    ladder.splits = earlier.splits
    return ladder


def _compared(
    request: Request, ladder: Ladder, checkpoint: Checkpoint, earlier: Contents
) -> Contents:
    """A checkpoint's contents, if its finished samples are those that are drawn now."""
    if not earlier.plan.is_paired:
        return checkpoint.compare_samples(request.team, request.draws, earlier, request.count)
    for term in terms_of(ladder, earlier.plan, earlier.tallies):
        checkpoint.compare_term(term.team, term.tally, term.signature)
    return earlier


def _look_ahead(request: Request, earlier: Contents | None, may_run_code: bool) -> None:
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
                signals.check(team.mesh_comm)
                draws.values(index)


def _tallies(request: Request, plan: Plan, earlier: Contents | None) -> list[Tally]:
    """A checkpoint's for the terms that stay, and empty ones for the others."""
    found = dict(zip(earlier.plan.all_steps, earlier.tallies, strict=True)) if earlier else {}
    scramblings = request.draws.stream.scramblings
    cells = 0 if plan.is_paired else request.draws.mesh.size
    return [
        found.get(step) or Tally(np.zeros((scramblings, length)), np.zeros(cells))
        for step, length in zip(plan.all_steps, plan.term_lengths, strict=True)
    ]


# The sampling


def _rounds(
    request: Request,
    plan: Plan,
    terms: list[Term],
    estimator: Estimator,
    saver: Saver | None,
    show: Show,
) -> Spread | None:
    """Sample and estimate in turn. Each round's counts follow from the last estimate alone."""
    allowed = planning.allowed(request, plan)
    costs = [term.cost for term in terms]
    caps = [_cap(request, term) for term in terms]
    for term, cap in zip(terms, caps, strict=True):
        term.tally.goal = term.tally.goal or min(_first_count(request, term), cap)
    expected = [term.tally.goal for term in terms]
    text = "" if plan.is_paired else None
    while True:
        for term in terms:
            _fill(term, saver, partial(_report, show, terms, term, np.dot(expected, costs), text))
        spread = on_root(request.team.comm, estimator.spread)
        if spread is None or spread.interval <= allowed:
            return spread
        counts = [term.tally.goal for term in terms]
        if plan.is_paired:
            needs = counts, spread.variances, costs, caps, (allowed / spread.quantile) ** 2
            goals = allocation.next_counts(*needs)
            expected = allocation.next_counts(*needs, np.inf)
            error = _errors(plan, plan.solve_compression or 0.0, spread).total
            text = f"error {error:.2g}, to be {request.solve_tolerance:.2g}"
        else:  # Sobol points are balanced at powers of two, so the estimate is read there.
            goals = expected = [min(2 * counts[0], caps[0])]
        if goals == counts:
            return spread
        for term, count in zip(terms, goals, strict=True):
            term.tally.goal = count


def _cap(request: Request, term: Term) -> int:
    if term.step.stream is None:
        return request.count
    return max(request.count // (2 * term.step.batch), 2)


def _first_count(request: Request, term: Term) -> int:
    if term.step.stream is not None:
        return allocation.first_count(term.cost, term.before is None)
    if request.cross is not None or request.draws.field.count is not None:
        return request.count
    reached = max([0, request.keep - 1, *term.tally.done])
    return max(_FIRST_CHECK, 2 ** reached.bit_length())


def _fill(term: Term, saver: Saver | None, report: Callable[[int], None]) -> None:
    """Take a term's batches up to its goal."""
    tally = term.tally
    if len(tally.done) >= tally.goal:
        return
    before = tally.seconds
    began = time.monotonic()

    def note(finished: int) -> None:
        tally.seconds = before + time.monotonic() - began
        report(finished)

    Loop(term.team, term, saver, note).run(tally.goal)


def _report(
    show: Show, terms: list[Term], active: Term, whole: float, text: str | None, finished: int
) -> None:
    """Without a text, the count of samples stands in its place."""
    done = sum(term.cost * (finished if term is active else len(term.tally.done)) for term in terms)
    show(done, whole, f"{min(done, whole):.0f}/{whole:.0f}" if text is None else text)


# The end


def _outcome(
    request: Request,
    ladder: Ladder,
    plan: Plan,
    terms: list[Term],
    estimator: Estimator,
    spread: Spread | None,
) -> Outcome:
    comm = request.team.comm
    mean, scatter = on_root(comm, lambda: (estimator.mean(), estimator.scatter()))
    sample_means = _sample_means(ladder, plan, terms[-1].tally, mean[-1])
    given: SampleMeans | Correction = sample_means
    errors = solve_errors = None
    if plan.compression is not None:
        errors = _errors(plan, plan.compression, spread)
        compression = plan.solve_compression
        if not plan.is_paired or compression is None:
            compression, given = _solve_error(ladder, plan, terms[-1].tally, sample_means)
        solve_errors = _errors(plan, compression, spread)
    rows = []
    if plan.is_paired and spread:
        rows = [_row(ladder, plan, *each) for each in zip(terms, spread.variances, strict=True)]
    fine_solver = FineSolver(request.factory, plan.cross, given)
    own = mean[-1], scatter[:, -1]
    plain = mean[0], scatter[:, 0]
    if plan.cross.is_adapted:
        with together(comm):
            plain = fine_solver.rebased(plan.paper, scatter[:, -1])
        plain = broadcast(comm, plain)
    return Outcome(plain, own, errors, solve_errors, fine_solver, broadcast(comm, rows))


def _errors(plan: Plan, compression: float, spread: Spread | None) -> Errors:
    pilots = len(plan.pilots) or plan.trial_pilots
    if spread is None:
        return Errors(compression, None, None, pilots)
    return Errors(compression, spread.error, spread.quantile, pilots)


def _sample_means(ladder: Ladder, plan: Plan, tally: Tally, mean: np.ndarray) -> SampleMeans:
    """The reference of the user's own samples is their geometric mean, and else the field's."""
    fine = ladder.fine
    mesh = fine.mesh
    means = ladder.means(fine, plan.stage)[-1]
    if plan.is_paired:
        return SampleMeans(fine.logs, means, mean, single=False)
    logs = tally.all_logs(fine.team, mesh)[mesh.start : mesh.end] / tally.weights().sum()
    single = sum(record.weight != 0 for record in tally.done.values()) == 1
    return SampleMeans(logs, means, mean, single)


def _solve_error(
    ladder: Ladder, plan: Plan, tally: Tally, sample_means: SampleMeans
) -> tuple[float, Correction]:
    """Of the user's own samples. Where these are few, all of them are pilots."""
    fine = ladder.fine
    samples = tuple(sorted(tally.done))
    pilots = samples if are_few(fine.space, len(samples)) else plan.pilots
    share = fine.own.share(pilots, samples)
    pilot_sets = pilot_sets_of(ladder, plan.stage, None, sets_of(pilots), share)
    return solve_error.estimate(fine.factory, plan.cross, sample_means, pilot_sets)


def _row(ladder: Ladder, plan: Plan, term: Term, variance: float) -> dict[str, Any]:
    """A term as JSON values, for `info`."""
    stage = term.step.stage
    samples = 2 * term.step.batch * len(term.tally.done)
    return {
        "refinements": stage.refinements,
        "cells": ladder.cells(stage.refinements),
        "model": stage.model,
        "trained": stage.trained,
        "level": stage.cross.level,
        "cut": stage.cross.cut,
        "samples": samples,
        "variance": float(variance * samples),
        "seconds": term.tally.seconds,
        "stream": term.step.stream,
        "batch": term.step.batch,
        "by_mesh": plan.by_mesh,
    }
