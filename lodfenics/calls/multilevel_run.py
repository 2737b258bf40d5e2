"""The stages of a run of a random field to a `solve_tolerance`. All are collective on its team."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lodfenics.accuracy.solve_tolerance import choose_cross
from lodfenics.accuracy.tolerance import SHARES
from lodfenics.calls import keeping
from lodfenics.calls.request import Request
from lodfenics.calls.resolution import Resolution
from lodfenics.calls.run import QUIET, Outcome
from lodfenics.methods.fitting import Moments
from lodfenics.multilevel import allocation, design
from lodfenics.multilevel.difference import Difference, Known, cost_of_pair
from lodfenics.multilevel.estimate import QUANTILE, Estimator, Spread
from lodfenics.multilevel.ladder import FIRST_STREAM, Ladder
from lodfenics.multilevel.telescope import Telescope, widest_narrow_level
from lodfenics.multilevel.trials import PILOTS, Trials
from lodfenics.sampling.checkpoint import Checkpoint, Saver, State
from lodfenics.sampling.checkpoint_file import Contents
from lodfenics.sampling.draws import SCRAMBLINGS
from lodfenics.sampling.identity import require_agreement
from lodfenics.sampling.loop import Loop
from lodfenics.sampling.plan import Calibration, Plan, Step
from lodfenics.sampling.progress import Show, progress_bar
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.term import OnlyTerm
from lodfenics.stored.cross import Cross
from lodfenics.stored.errors import Errors
from lodfenics.support.parallel import broadcast, on_root

# A trial mesh whose mean is further than this from the fine mesh's does not resolve the field.
_RESOLVED = 0.15


def sample(
    request: Request, checkpoint: Checkpoint | None, progress: bool
) -> tuple[State, Outcome]:
    """Plan the terms or go on with a checkpoint's, and sample until the tolerances are met."""
    team = request.team
    identity = request.identity()
    asked = {"samples": request.count, "solve_tolerance": request.solve_tolerance}
    require_agreement(team.comm, identity | asked)
    earlier = checkpoint.contents(team, identity, request.draws.grid) if checkpoint else None
    with closing(Ladder(team, request.workshop, request.draws)) as ladder:
        if earlier and checkpoint:
            for term in _terms(ladder, earlier.plan, earlier.tallies, {}):
                checkpoint.compare_term(term.team, term.tally, term.signature)
            if earlier.plan.keep:
                checkpoint.compare_term(team, earlier.tallies[-1], partial(_signature, request))
        plan, telescope, known = _settle(request, ladder, earlier.plan if earlier else None)
        keeping.require_room(request.workshop.budget, plan.cross, plan.keep)
        state = State(identity, plan, _tallies(plan, earlier))
        ladder.release(step.stage for step in plan.steps)
        terms = _terms(ladder, plan, state.tallies, known)
        estimator = Estimator(telescope, terms)
        saver = Saver(team, request.draws, checkpoint, state) if checkpoint else None
        with progress_bar(progress and team.comm.rank == 0) as show:
            spread = _rounds(request, plan, terms, estimator, saver, show)
        if plan.keep:
            with progress_bar(progress and team.comm.rank == 0) as show:
                _take_kept(request, ladder, state, saver, show)
        return state, _outcome(request, ladder, plan, terms, estimator, spread)


def _terms(ladder: Ladder, plan: Plan, tallies: list[Tally], known: Known) -> list[Difference]:
    befores = [None, *(step.stage for step in plan.steps)]
    return [
        Difference(ladder, step, before, plan.weighting, tally, known)
        for step, before, tally in zip(plan.steps, befores, tallies, strict=False)
    ]


def _tallies(plan: Plan, earlier: Contents | None) -> list[Tally]:
    """A checkpoint's for the terms that stay, and empty ones for the others."""

    def keys(of: Plan) -> list[Step | Cross]:
        """The kept samples' term comes last, and stays as long as the cross does."""
        return [*of.steps, of.cross]

    found = dict(zip(keys(earlier.plan), earlier.tallies, strict=False)) if earlier else {}
    return [
        found.get(key) or Tally(np.zeros((SCRAMBLINGS, length)), np.zeros(0))
        for key, length in zip(keys(plan), plan.term_lengths, strict=False)
    ]


def _signature(request: Request, index: int) -> float:
    return request.draws.signature(request.draws.values(index))


def _take_kept(
    request: Request, ladder: Ladder, state: State, saver: Saver | None, show: Show
) -> None:
    """The terms' samples are mirrored, and mostly coarse. So those to keep are plain and fine."""
    plan = state.plan
    engine = ladder.fine.engine(plan.cross, plan.weighting)
    term = OnlyTerm(request.draws, engine, state.tallies[-1], plan)
    Loop(request.team, term, saver, lambda done: show(done, plan.keep, "to keep")).run(plan.keep)


def _allowed(request: Request, plan: Plan) -> float:
    """The sampling error at 95% that the compression errors leave."""
    assert plan.compression is not None and plan.calibration is not None
    pairs = [
        (request.tolerance, plan.compression),
        (request.solve_tolerance, plan.calibration.error),
    ]
    return min(
        math.sqrt(asked**2 - error**2) if error < SHARES[-1] * asked else QUIET * asked
        for asked, error in pairs
        if asked is not None
    )


def _settle(
    request: Request, ladder: Ladder, earlier: Plan | None
) -> tuple[Plan, Telescope, Known]:
    """An earlier plan stays, unless a tighter tolerance needs a wider cross."""
    stream = max(step.stream for step in earlier.steps) + 1 if earlier else FIRST_STREAM
    coarsest = earlier.trial if earlier else 0
    while True:
        plan = earlier if _suffices(request, earlier) else _try(request, ladder, coarsest, earlier)
        assert plan is not None
        telescope = Telescope(ladder[plan.trial], plan.cross, plan.weighting)
        if earlier and plan.cross == earlier.cross:
            return replace(plan, steps=earlier.steps), telescope, {}
        scouting = design.scout(ladder, telescope, plan.cross, plan.weighting, stream)
        resolved = [mesh for mesh, offset in scouting.offsets.items() if offset < _RESOLVED]
        if plan.trial in resolved:
            break
        coarsest = min(mesh for mesh in resolved if mesh > plan.trial)
    return _with_steps(request, ladder, plan, scouting, earlier, stream), telescope, scouting.known


def _suffices(request: Request, plan: Plan | None) -> bool:
    if plan is None or plan.calibration is None or request.solve_tolerance is None:
        return False
    return plan.calibration.error <= SHARES[0] * request.solve_tolerance


def _try(request: Request, ladder: Ladder, coarsest: int, earlier: Plan | None) -> Plan:
    """A plan without steps: the cross for the tolerances, and its errors."""
    assert request.solve_tolerance is not None
    goal = SHARES[0] * request.solve_tolerance
    with closing(Trials(ladder, goal, coarsest, earlier)) as trials:
        cross = choose_cross(
            replace(request.choices, cut_step=2),
            request.tolerance,
            request.solve_tolerance,
            trials,
            least=earlier.cross if earlier else None,
            is_noisy=False,
        )
        return Plan(
            cross,
            compression=trials.apply_error(cross),
            calibration=Calibration(trials.solve_error(cross), rim=0.0),
            weighting=trials.weighting(cross),
            trial=trials.rung(cross).grid.levels.refinements,
            keep=request.keep,
        )


def _with_steps(
    request: Request,
    ladder: Ladder,
    plan: Plan,
    scouting: design.Scouting,
    earlier: Plan | None,
    stream: int,
) -> Plan:
    """The earlier steps stay as far as their crosses can be widened to the new one."""
    steps = [
        step
        for step in (earlier.steps if earlier else ())
        if step.stage.cross.level <= widest_narrow_level(plan.cross)
    ]
    goal = (_allowed(request, plan) / QUANTILE) ** 2
    stages = design.chain(ladder, scouting, goal, [step.stage for step in steps])
    for remaining, stage in zip(reversed(range(len(stages))), stages, strict=True):
        cost = cost_of_pair(ladder, stage, steps[-1].stage if steps else None)
        # The last step has the stream of the scouting, and so can use its pairs.
        steps.append(Step(stage, stream + remaining, allocation.batch_for(cost, request.count)))
    return broadcast(request.team.comm, replace(plan, steps=tuple(steps)))


def _rounds(
    request: Request,
    plan: Plan,
    terms: list[Difference],
    estimator: Estimator,
    saver: Saver | None,
    show: Show,
) -> Spread:
    """Sample and estimate in turn. Each round's counts follow from the last estimate alone."""
    comm = request.team.comm
    allowed = _allowed(request, plan)
    costs = [term.cost for term in terms]
    caps = [max(request.count // (2 * term.step.batch), 2) for term in terms]
    for term, cap in zip(terms, caps, strict=True):
        first = min(allocation.first_count(term.cost, term.before is None), cap)
        term.tally.goal = term.tally.goal or first
    expected = [term.tally.goal for term in terms]
    text = ""
    while True:
        for term in terms:
            _fill(term, saver, partial(_report, show, terms, term, np.dot(expected, costs), text))
        spread = on_root(comm, estimator.spread)
        counts = [term.tally.goal for term in terms]
        goal = (allowed / spread.quantile) ** 2
        goals = allocation.next_counts(counts, spread.variances, costs, caps, goal)
        if spread.error**2 <= goal or goals == counts:
            return spread
        for term, count in zip(terms, goals, strict=True):
            term.tally.goal = count
        expected = allocation.next_counts(counts, spread.variances, costs, caps, goal, np.inf)
        text = f"error {_errors(plan, spread)[1].total:.2g}, to be {request.solve_tolerance:.2g}"


def _fill(term: Difference, saver: Saver | None, report: Callable[[int], None]) -> None:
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
    show: Show, terms: list[Difference], active: Difference, whole: float, text: str, finished: int
) -> None:
    done = sum(term.cost * (finished if term is active else len(term.tally.done)) for term in terms)
    show(done, whole, text)


def _errors(plan: Plan, spread: Spread) -> tuple[Errors, Errors]:
    """Those of `apply` and of `solve`."""
    assert plan.compression is not None and plan.calibration is not None
    for_apply = Errors(plan.compression, spread.error, spread.quantile, PILOTS)
    return for_apply, replace(for_apply, compression=plan.calibration.error)


def _outcome(
    request: Request,
    ladder: Ladder,
    plan: Plan,
    terms: list[Difference],
    estimator: Estimator,
    spread: Spread,
) -> Outcome:
    comm = request.team.comm
    mean, scatter = on_root(comm, lambda: (estimator.mean(), estimator.scatter(plan.length)))
    fine = ladder.fine
    moments = Moments(fine.logs, fine.density(plan.weighting), plan.for_solve(mean), single=False)
    resolution = Resolution(request.workshop, plan.cross, moments)
    rows = [_row(ladder, *each) for each in zip(terms, spread.variances, strict=True)]
    return Outcome(mean, scatter, *_errors(plan, spread), resolution, broadcast(comm, rows))


def _row(ladder: Ladder, term: Difference, variance: float) -> dict[str, Any]:
    """A term as JSON values, for `info`."""
    stage = term.step.stage
    samples = 2 * term.step.batch * len(term.tally.done)
    return {
        "refinements": stage.refinements,
        "cells": ladder.cells(stage.refinements),
        "level": stage.cross.level,
        "cut": stage.cross.cut,
        "samples": samples,
        "variance": float(variance * samples),
        "seconds": term.tally.seconds,
        "stream": term.step.stream,
        "batch": term.step.batch,
    }
