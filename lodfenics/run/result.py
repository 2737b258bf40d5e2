"""From a run's sums to an operator's numbers. All is collective on the run's team."""

import json
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from lodfenics import __version__
from lodfenics.accuracy import solve_error
from lodfenics.accuracy.errors import Errors
from lodfenics.accuracy.pilots import are_few
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.correction.fitting import SampleMeans
from lodfenics.correction.solver import Correction
from lodfenics.multilevel.estimate import Estimator, Spread, Spreads
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.term import Term
from lodfenics.multilevel.trials import pilot_sets_of, sets_of
from lodfenics.run import keeping, shortfalls
from lodfenics.run.request import Request
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import UNMEASURED, Tally
from lodfenics.space.means import Means
from lodfenics.storage.average import Average
from lodfenics.support.messages import Message
from lodfenics.support.parallel import broadcast, on_root, together


class Result(NamedTuple):
    """Of a run. The caller warns of its `shortfalls` once the rest is safe."""

    average: Average
    fine_solver: FineSolver
    shortfalls: list[Message]


def result_of(
    request: Request,
    ladder: Ladder,
    plan: Plan,
    terms: list[Term],
    estimator: Estimator,
    spreads: Spreads | None,
    needed: list[int],
) -> Result:
    """For all of a plan's terms, and the samples that each `needed` for its tail."""
    spread = spreads.operator if spreads else None
    comm = request.team.comm
    problem = request.factory.problem
    mean, scatter = on_root(comm, lambda: (estimator.mean(), estimator.scatter()))
    last = terms[-1].tally
    given: SampleMeans | Correction
    given = sample_means = _sample_means(ladder, plan, last, mean[-1])
    for_solve = plan.solve_compression
    if plan.compression is not None and not plan.is_paired:
        for_solve, given = _solve_error(ladder, plan, last, sample_means)
    fine_solver = FineSolver(request.factory, plan.cross, given)

    paper_mean, paper_scatter = mean[0], scatter[:, 0]
    if plan.cross.is_adapted:
        with together(comm):
            rebased = fine_solver.rebased(plan.paper, scatter[:, -1])
        paper_mean, paper_scatter = broadcast(comm, rebased)
    paper_mean = problem.unpinned(plan.paper, paper_mean, Means(problem.space, plan.paper.level))
    pilots = None
    if request.estimates:
        pilots = keeping.pilots_of(ladder.fine, plan.steps[-1].stream, len(last.done))
    average = Average(
        cross=plan.paper,
        matrix=plan.paper.matrix(paper_mean),
        response=plan.paper.response(paper_mean).copy(),
        scatter=paper_scatter,
        errors=_errors(plan, plan.compression, spread),
        solve_cross=plan.cross,
        solve_scatter=scatter[:, -1],
        solve_errors=_errors(plan, for_solve, spread),
        kept=keeping.kept_of(ladder.fine, plan.cross, last),
        pilots=pilots,
        merged=plan.merged,
        info=broadcast(comm, _info(request, ladder, plan, terms, spread, needed)),
    )
    found = shortfalls.of_run(request, plan, terms[: len(plan.steps)], average, spreads, needed)
    return Result(average, fine_solver, found)


def _errors(plan: Plan, compression: float | None, spread: Spread | None) -> Errors | None:
    if compression is None:
        return None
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


def _info(
    request: Request,
    ladder: Ladder,
    plan: Plan,
    terms: list[Term],
    spread: Spread | None,
    needed: list[int],
) -> dict[str, Any]:
    rows = []
    samples = len(terms[0].tally.done)
    if plan.is_paired and spread:
        rows = [_row(ladder, plan, *each) for each in zip(terms, spread.variances, strict=False)]
        samples = sum(row["samples"] for row in rows)
    # The earlier terms' localization cancels.
    distance = max(record.distance for record in terms[len(plan.steps) - 1].tally.done.values())
    info = {
        **request.recipe(),
        "samples": samples,
        "terms": rows,
        "weighted_means": any(plan.averaging),
        "adapted_means": plan.cross.is_adapted,
        "heavy_tails": any(
            count > term.samples for term, count in zip(terms, needed, strict=False)
        ),
        "localization": None if distance == UNMEASURED else distance,
        **request.conditions,
        "lodfenics": __version__,
        "dolfinx": dolfinx.__version__,
    }
    return json.loads(json.dumps(info))  # As it will be after saving and loading


def _row(ladder: Ladder, plan: Plan, term: Term, variance: float) -> dict[str, Any]:
    samples = term.samples
    return {
        **term.step.describe(),
        "cells": ladder.cells(term.step.stage.refinements),
        "samples": samples,
        "variance": float(variance * samples),
        "seconds": term.tally.seconds,
        "by_mesh": plan.by_mesh,
    }
