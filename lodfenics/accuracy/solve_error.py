"""The compression error of `solve`. All is collective on all ranks.

A sample's *miss* is its solution operator less the G of its own vector. The error is the mean miss
of the run's samples, and only some pilots are solved for it. Their mean miss has the bias that all
samples share, and noise that more samples would remove. If they are a share s of the samples,

    error^2 = s |mean miss of the pilots|^2 + (1 - s) |bias|^2.

A small run has s = 1. A multilevel run stands for infinitely many samples, and has s = 0.
"""

from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.accuracy.bias import Bias, Evidence
from lodfenics.accuracy.pilots import Pilots, noise
from lodfenics.methods.engines import Workshop
from lodfenics.methods.fitting import Moments, Reference, fit, solver_of
from lodfenics.stored.correction import CorrectedSolver, Correction
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, together, total


def estimate(
    workshop: Workshop,
    cross: Cross,
    moments: Moments,
    evidence: Evidence,
    goal: float | None = None,
) -> tuple[float, Correction]:
    """The relative error in the L2 operator norm, and the correction for the `moments`.

    The `goal` is that of `Bias.norm`.
    """
    comm = evidence.team.comm
    needs_bias = evidence.share < 1 and len(evidence.sets) > 1 and not moments.single
    share = evidence.share if needs_bias else 1.0
    with ExitStack() as stack:
        with together(comm):
            if needs_bias:
                reference = stack.enter_context(closing(Reference(workshop, cross, moments)))
                correction = reference.correction(moments.mean)
            else:
                correction = fit(workshop, cross, moments)
            solver = stack.enter_context(closing(solver_of(workshop, cross, correction)))
        squares = 0.0
        vector = correction.vector
        if needs_bias:
            bias = Bias(workshop, cross, reference, solver, evidence).norm(goal)
            squares += (1 - share) * bias**2
        if 0 < share < 1:
            mean = evidence.mean()
            with together(comm):
                vector = reference.correction(mean).vector
        if share > 0:
            with together(comm):
                squares += share * _mean_miss(workshop, solver, vector, evidence) ** 2
    return broadcast(comm, float(np.sqrt(squares))), correction


def _mean_miss(
    workshop: Workshop, solver: CorrectedSolver, vector: np.ndarray, evidence: Evidence
) -> float:
    """Its relative norm, for the pilots' own K. Each group measures for itself."""
    indices = tuple(sorted(index for each in evidence.sets for index in each))
    grid = workshop.equation.grid

    def inner(first: np.ndarray, second: np.ndarray) -> float:
        return total(grid.comm, float(first @ (grid.mass @ second)))

    with closing(Pilots(workshop.equation, evidence.draws, indices)) as pilots:

        def miss(function: np.ndarray) -> np.ndarray:
            signals.check(grid.comm)
            load = (grid.mass @ function)[:, None]
            return (pilots.mean_solutions(load) - solver.solve(load, vector=vector))[:, 0]

        start = grid.combine(grid.assemble(noise(grid)), np.add)
        return lanczos.norm(miss, start, inner) / pilots.norm
