"""Settle a run's cross, means and terms, and their compression errors. All is collective."""

import math
from contextlib import closing
from dataclasses import replace
from functools import cache

from lodfenics.accuracy.tolerance import SHARES, Search
from lodfenics.multilevel import allocation, design
from lodfenics.multilevel.cross_search import choose_for_solve, haar_crosses, share_for
from lodfenics.multilevel.estimate import QUANTILE
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.rung import FIRST_STREAM
from lodfenics.multilevel.screening import Screening
from lodfenics.multilevel.telescope import Telescope, widest_narrow_level
from lodfenics.multilevel.term import cost_of_pair, least_batch
from lodfenics.multilevel.trials import PILOTS, Trials
from lodfenics.run.levels import Limits, cross_of, default_level
from lodfenics.run.request import Request
from lodfenics.sampling.plan import Plan, Step
from lodfenics.space.cross import Cross
from lodfenics.support.parallel import broadcast

QUIET = 0.3  # Of a tolerance: below this sampling error, more samples barely lower the other.
_PAPER_CELLS = 600  # A matrix on so many cells costs about one sample.


def settle(request: Request, ladder: Ladder, earlier: Plan | None) -> tuple[Plan, Telescope]:
    """An earlier plan stays, as far as the request allows."""
    if not request.is_multilevel:
        plan = _measured(request, ladder, None, 0, earlier)
        telescope = Telescope(ladder, plan, has_quantities=request.solve_tolerance is not None)
        return _with_splits(ladder, plan), telescope
    stream, coarsest = FIRST_STREAM, 0
    if earlier:
        stream, coarsest = max(step.stream or 0 for step in earlier.steps) + 1, earlier.trial
    while True:
        plan = _measured(request, ladder, stream, coarsest, earlier)
        telescope = Telescope(ladder, plan, has_quantities=True)
        if earlier and plan.cross == earlier.cross:
            return replace(plan, steps=earlier.steps), telescope
        screening = Screening(ladder, telescope, plan.stage, stream)
        trusted = (each for each in ladder.refinements if each >= plan.trial)
        coarsest = next((each for each in trusted if screening.resolves(each)), ladder.finest)
        if coarsest == plan.trial:
            break
    steps = _steps(request, ladder, plan, screening, earlier)
    return _with_splits(ladder, replace(plan, steps=steps)), telescope


def allowed(request: Request, plan: Plan) -> float:
    """The sampling error at 95% that the compression errors leave. Local."""

    def left(asked: float | None, error: float | None) -> float:
        if asked is None or error is None:
            return math.inf
        if error >= SHARES[-1] * asked:
            return QUIET * asked
        return math.sqrt(asked**2 - error**2)

    for_solve = left(request.solve_tolerance, plan.solve_compression)
    return min(left(request.tolerance, plan.compression), for_solve)


def _with_splits(ladder: Ladder, plan: Plan) -> Plan:
    needs_them = plan.cross.is_adapted or any(step.stage.model for step in plan.steps)
    return replace(plan, splits=ladder.splits if needs_them else None)


def _measured(
    request: Request, ladder: Ladder, stream: int | None, coarsest: int, earlier: Plan | None
) -> Plan:
    """A plan of one step: the cross for the tolerances, and its errors."""
    tolerance = request.solve_tolerance
    averaging = earlier.averaging if earlier else None
    trials = Trials(
        ladder, stream, request.count, tolerance=tolerance, coarsest=coarsest, averaging=averaging
    )
    with closing(trials):
        pilots = trials.pilots(ladder.fine) if request.estimates and stream is None else ()
        if earlier and _suffices(earlier, pilots, request.solve_tolerance):
            return earlier
        paper, cross = _crosses(request, trials, earlier, is_noisy=0 < len(pilots) < request.count)
        tried = trials.stage(cross)
        return Plan(
            (Step(tried._replace(refinements=ladder.finest), stream),),
            paper,
            compression=trials.apply_error(paper) if request.estimates else None,
            solve_compression=trials.solve_error(cross) if request.is_multilevel else None,
            pilots=pilots,
            loose=bool(earlier and earlier.loose),
            merged=bool(earlier and earlier.merged),
            by_mesh=bool(earlier and earlier.by_mesh),
            trial_pilots=PILOTS if stream else 0,
            trial=tried.refinements,
            keep=request.keep,
        )


def _crosses(
    request: Request, trials: Trials, earlier: Plan | None, *, is_noisy: bool
) -> tuple[Cross, Cross]:
    """That of the paper's matrix, and that of `solve`. They differ only for adapted means."""
    if earlier and not earlier.is_paired:
        return earlier.paper, earlier.cross
    choices = request.choices
    least = earlier.paper if earlier else request.cross
    if least is None and request.tolerance is not None:
        floor = cache(trials.projection_error)
        least = Search(choices, request.tolerance, floor, trials.apply_error).choose()
    if request.solve_tolerance is None:
        assert least is not None
        return least, least
    if request.is_multilevel:
        choices = replace(choices, cut_step=2)
    candidates = haar_crosses(choices, least)
    if earlier is None and choices.level is None and choices.truncation is None:
        candidates += trials.forecast.adapted_crosses(choices.cases)
    elif earlier and earlier.cross.is_adapted:
        adapted = trials.forecast.adapted_crosses(choices.cases)
        candidates = [
            earlier.cross,
            *(each for each in adapted if each.cut > earlier.cross.cut),
        ]
    cross = choose_for_solve(
        choices, request.solve_tolerance, trials, candidates, is_noisy=is_noisy
    )
    if not cross.is_adapted:
        return cross, cross
    return least or _paper_cross(request), cross


def _paper_cross(request: Request) -> Cross:
    """Beside adapted means, one that costs little."""
    factory = request.factory
    limits = Limits(cells=_PAPER_CELLS)
    level = default_level(factory.problem, "exact", None, factory.budget, limits, None)
    return cross_of(factory.problem, level, None)


def _suffices(plan: Plan, pilots: tuple[int, ...], tolerance: float | None) -> bool:
    """Other pilots outdate the estimates, and a tighter tolerance may need a wider cross."""
    if not plan.is_paired:
        return plan.pilots == pilots
    assert plan.solve_compression is not None and tolerance is not None
    return plan.solve_compression <= share_for(plan.cross) * tolerance


def _steps(
    request: Request, ladder: Ladder, plan: Plan, screening: Screening, earlier: Plan | None
) -> tuple[Step, ...]:
    """The earlier steps stay as far as their crosses can be widened to the new one."""
    stream = plan.steps[-1].stream
    assert stream is not None
    steps = [
        step
        for step in (earlier.steps if earlier else ())
        if step.stage.cross.level <= widest_narrow_level(plan.cross)
    ]
    kept = [step.stage for step in steps]
    goal = (allowed(request, plan) / QUANTILE) ** 2
    design.add_models(ladder, screening, goal, kept)
    stages, _ = design.chain(ladder, screening, screening.left, goal, kept)
    for remaining, stage in zip(reversed(range(len(stages))), stages, strict=True):
        cost = cost_of_pair(ladder, stage, steps[-1].stage if steps else None)
        # The last step has the stream of the screening, and so can use its pairs.
        batch = allocation.batch_for(cost, least_batch(ladder, stage), request.count)
        steps.append(Step(stage, stream + remaining, batch))
    return broadcast(request.team.comm, tuple(steps))
