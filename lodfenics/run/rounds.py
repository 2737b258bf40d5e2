"""A run: plan its terms, sample them in rounds, and add them up. All is collective on its team."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from lodfenics.multilevel import allocation
from lodfenics.multilevel.estimate import Estimator, Spreads
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.term import Term, terms_of
from lodfenics.run import keeping, planning, tail_check
from lodfenics.run.checkpoint import Checkpoint
from lodfenics.run.loop import Loop
from lodfenics.run.progress import Show, progress_bar
from lodfenics.run.request import Request
from lodfenics.run.result import Result, result_of
from lodfenics.run.saver import Saver
from lodfenics.sampling.identity import require_agreement
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import Tally
from lodfenics.storage.checkpoint_file import Contents
from lodfenics.support import signals
from lodfenics.support.parallel import on_root, together

_FIRST_CHECK = 32  # With fewer of the user's samples, the scatter too often looks small by chance.


def sample(request: Request, checkpoint: Checkpoint | None, progress: bool) -> Result:
    """Start or go on from a checkpoint, and sample up to the count or to the tolerances."""
    team = request.team
    identity = request.identity()
    asked = {"samples": request.count, "solve_tolerance": request.solve_tolerance}
    require_agreement(team.comm, identity | asked)
    earlier = None
    if checkpoint:
        earlier = checkpoint.contents(team, identity, request.factory.problem)
    shown = progress and team.comm.rank == 0
    with closing(_ladder(request, earlier)) as ladder:
        if earlier and checkpoint:
            earlier = checkpoint.compared(ladder, earlier, request.count)
        _look_ahead(request, earlier, may_run_code=checkpoint is None)
        plan, telescope = planning.settle(request, ladder, earlier.plan if earlier else None)
        keeping.require_room(request.factory.budget, request.draws, plan.cross, plan.keep)
        tallies = _tallies(request, plan, earlier)
        ladder.release(step.stage for step in plan.steps)
        terms = terms_of(ladder, plan, tallies)
        summed = terms[: len(plan.steps)]
        for term in summed:
            term.prepare()
        widths = None
        if plan.is_paired:
            widths = tail_check.widths(ladder, telescope, summed[0])
            ladder.release(step.stage for step in plan.steps)
        ladder.release_models()
        has_scatter = request.estimates and request.draws.field.probabilities is None
        estimator = Estimator(telescope, summed, has_scatter)
        saver = None
        if checkpoint:
            saver = Saver(team, request.draws, checkpoint, identity, plan, tallies)
        with progress_bar(shown) as show:
            spreads, needed = _rounds(request, plan, summed, estimator, widths, saver, show)
        for term in terms[len(summed) :]:
            term.prepare()
            term.tally.goal = plan.keep
            with progress_bar(shown) as show:
                _fill(term, saver, partial(_report, show, [term], term, plan.keep, "to keep"))
        ladder.close_samplers()  # Their factors would lie beside those of `solve`.
        return result_of(request, ladder, plan, terms, estimator, spreads, needed)


# The start


def _ladder(request: Request, earlier: Contents | None) -> Ladder:
    basics = request.team, request.factory, request.draws, request.survey
    if earlier is None:
        return Ladder(*basics)
    plan = earlier.plan
    return Ladder(*basics, loose=plan.loose, by_mesh=plan.by_mesh, splits=plan.splits)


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
    widths: np.ndarray | None,
    saver: Saver | None,
    show: Show,
) -> tuple[Spreads | None, list[int]]:
    """Sample and estimate in turn. Each round's counts follow from the last estimate alone.

    Returns:
        The last estimate, and the samples that each term needs for its tail.
    """
    tolerance = min(request.tolerance or math.inf, request.solve_tolerance or math.inf)
    # The quantities are not compressed, so their sampling may take all of the tolerance.
    limits = planning.allowed(request, plan), request.solve_tolerance or math.inf
    costs = [term.cost for term in terms]
    caps = [_cap(request, term) for term in terms]
    for term, cap in zip(terms, caps, strict=True):
        term.tally.goal = term.tally.goal or min(_first_count(request, term), cap)
    expected = [term.tally.goal for term in terms]
    text = "" if plan.is_paired else None
    while True:
        for term in terms:
            _fill(term, saver, partial(_report, show, terms, term, np.dot(expected, costs), text))
        spreads = on_root(request.team.comm, estimator.spreads)
        if spreads is None or tolerance == math.inf:
            return spreads, [0] * len(terms)
        spread, limit = max(zip(spreads, limits, strict=True), key=lambda x: x[0].interval / x[1])
        goals = expected = counts = [term.tally.goal for term in terms]
        needed = tail_check.needed(terms, estimator, widths, tolerance)
        if not plan.is_paired:
            if spread.interval > limit or needed[0] > counts[0]:
                # Sobol points are balanced at powers of two, so the estimate is read there.
                goals = expected = [min(2 * counts[0], caps[0])]
        elif spread.interval > limit:
            needs = counts, spread.variances, costs, caps, (limit / spread.quantile) ** 2
            goals = allocation.next_counts(*needs)
            expected = allocation.next_counts(*needs, np.inf)
            error = math.hypot(plan.solve_compression or 0.0, spreads.operator.interval)
            error = max(error, spreads.quantities.interval)
            text = f"error {error:.2g}, to be {request.solve_tolerance:.2g}"
        else:
            batches = (count / term.per_batch for term, count in zip(terms, needed, strict=True))
            goals = expected = [*map(allocation.raised_to, counts, batches, caps)]
            text = "for rare samples"
        if goals == counts:
            return spreads, needed
        for term, count in zip(terms, goals, strict=True):
            term.tally.goal = count


def _cap(request: Request, term: Term) -> int:
    if term.step.stream is None:
        return request.count
    return max(request.count // term.per_batch, 2)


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
    done = sum(term.cost * len(term.tally.done) for term in terms if term is not active)
    done += active.cost * finished
    show(done, whole, f"{min(done, whole):.0f}/{whole:.0f}" if text is None else text)
