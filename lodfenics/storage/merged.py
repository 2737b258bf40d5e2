"""Runs that version 1 began. Their vectors have only the response to all stated data together.

Shared out among the load cases, it gives the same answers for those data. The answers for any
other data would be wrong, and so such a run is marked as *merged*.
"""

from dataclasses import replace

import numpy as np

from lodfenics.correction.solver import Correction
from lodfenics.equation.problem import Problem
from lodfenics.sampling.tally import Tally
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.storage.average import Average
from lodfenics.storage.checkpoint_file import Contents


def _shared_out(
    problem: Problem, cross: Cross, rows: np.ndarray, datums: np.ndarray | float = 0.0
) -> np.ndarray:
    """Rows of the cross without load cases, as rows with them. Their responses hold `datums`."""
    amounts = problem.data.amounts
    shares = amounts / (amounts @ amounts or 1.0)
    size = cross.sizes[-1]
    slabs, responses = rows[:, :-size], rows[:, -size:]
    by_case = [share * (responses - datums) for share in shares]
    return np.hstack([slabs, *by_case, np.zeros((len(rows), len(shares) ** 2)), responses])


def checkpoint(problem: Problem, contents: Contents, *, has_sums: bool) -> Contents:
    """With the problem's load cases. Only one rank `has_sums`. Collective."""
    plan = contents.plan
    if plan.cross.cases == len(problem.cases):
        return contents
    (step,) = plan.steps
    (tally,) = contents.tallies
    cross = replace(plan.cross, cases=len(problem.cases))
    datum = problem.datum * Means(problem.space, cross.level).of_one
    sums = _shared_out(problem, cross, tally.sums, np.outer(has_sums * tally.weights(), datum))
    step = step._replace(stage=step.stage._replace(cross=cross))
    plan = replace(plan, steps=(step,), paper=cross, merged=True)
    return replace(contents, plan=plan, tallies=[Tally(sums, tally.logs, tally.done)])


def operator(
    problem: Problem, average: Average, correction: Correction
) -> tuple[Average, Correction]:
    """The same for an operator."""
    count = len(problem.cases)
    if average.cross.cases == count:
        return average, correction
    cross = replace(average.cross, cases=count)
    scatter = _shared_out(problem, cross, average.scatter)
    (vector,) = _shared_out(problem, cross, correction.vector[None])
    parts = {"scatter": scatter, "solve_scatter": scatter, "kept": None, "merged": True}
    average = replace(average, cross=cross, solve_cross=cross, **parts)  # type: ignore[arg-type]
    return average, replace(correction, vector=vector, outputs=np.zeros((count, count)))
