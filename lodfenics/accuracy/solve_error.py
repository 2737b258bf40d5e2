"""The compression error of `solve`. All is collective on all ranks.

A sample's defect is its solution operator less the G of its own vector. The error is the mean
defect of the run's samples, and only some pilots are solved for it. Their mean defect has the bias
that all samples share, and noise that more samples would remove. If they are a share s of all,

    error^2 = s |mean defect of the pilots|^2 + (1 - s) |bias|^2.

A small run has s = 1. A multilevel run stands for infinitely many samples, and has s = 0.
"""

from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.accuracy.bias import Bias, PilotSets
from lodfenics.accuracy.pilots import Pilots, noise
from lodfenics.correction.fitting import Reference, SampleMeans, fit
from lodfenics.correction.solver import CorrectedSolver, Correction
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.space.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, together, total


def estimate(
    factory: SamplerFactory,
    cross: Cross,
    sample_means: SampleMeans,
    pilot_sets: PilotSets,
    goal: float | None = None,
) -> tuple[float, Correction]:
    """The relative error in the L2 operator norm, and the correction for the `sample_means`.

    The `goal` is that of `Bias.norm`.
    """
    comm = pilot_sets.team.comm
    needs_bias = pilot_sets.share < 1 and len(pilot_sets.sets) > 1 and not sample_means.single
    share = pilot_sets.share if needs_bias else 1.0
    with ExitStack() as stack:
        with together(comm):
            if needs_bias:
                reference = stack.enter_context(closing(Reference(factory, cross, sample_means)))
                correction = reference.correction(sample_means.mean)
            else:
                correction = fit(factory, cross, sample_means)
            solver = stack.enter_context(closing(CorrectedSolver(factory, cross, correction)))
        squares = 0.0
        vector = correction.vector
        if needs_bias:
            bias = Bias(factory, cross, reference, solver, pilot_sets).norm(goal)
            squares += (1 - share) * bias**2
        if 0 < share < 1:
            mean = pilot_sets.mean()
            with together(comm):
                vector = reference.correction(mean).vector
        if share > 0:
            with together(comm):
                squares += share * _mean_defect(factory, solver, vector, pilot_sets) ** 2
    return broadcast(comm, float(np.sqrt(squares))), correction


def _mean_defect(
    factory: SamplerFactory, solver: CorrectedSolver, vector: np.ndarray, pilot_sets: PilotSets
) -> float:
    """Its relative norm, for the pilots' own K. Each subteam measures for itself."""
    indices = tuple(sorted(index for each in pilot_sets.sets for index in each))
    space = factory.problem.space

    def inner(first: np.ndarray, second: np.ndarray) -> float:
        return total(space.comm, float(first @ (space.mass @ second)))

    with closing(Pilots(factory.problem, pilot_sets.draws, indices)) as pilots:

        def defect(function: np.ndarray) -> np.ndarray:
            signals.check(space.comm)
            load = (space.mass @ function)[:, None]
            return (pilots.mean_solutions(load) - solver.solve(load, vector=vector))[:, 0]

        start = space.combine(space.assemble(noise(space)), np.add)
        return lanczos.norm(defect, start, inner) / pilots.norm
