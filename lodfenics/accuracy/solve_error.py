"""The compression error of `solve`, from the pilots. All is collective on the mesh's ranks.

The error on a few samples is a bias B, which stays, plus those samples' own fine-scale noise,
which shrinks as 1 / sqrt(samples). So each half of the pilots gets a reference and a correction
of its own. The product of the two halves' errors has the expectation B^2.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.accuracy.pilots import Pilots
from lodfenics.equation import logarithms
from lodfenics.methods.engines import Workshop
from lodfenics.methods.fitting import Moments, fit
from lodfenics.stored.correction import CorrectedSolver
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import total


def split(pilots: Pilots, whole_run: bool) -> list[tuple[int, ...]]:
    """The two halves. Pilots stay together if they are the whole run, or too few to divide."""
    indices = pilots.indices
    # One sample is its own reference, and shows no error at all.
    if whole_run or len(indices) < 4:
        return [indices]
    # Not every second one: neighbours in an ensemble are often mirror images of each other.
    return [indices[0::4] + indices[3::4], indices[1::4] + indices[2::4]]


def solve_error(
    workshop: Workshop,
    pilots: Pilots,
    cross: Cross,
    density: np.ndarray | None,
    means: dict[tuple[int, ...], np.ndarray],
    whole_run: bool,
) -> float:
    """Relative, in the L2 operator norm.

    Args:
        workshop: Of the run.
        pilots: The samples.
        cross: Level and cut.
        density: Of the means, if they are weighted.
        means: For each part of `split`, the mean of its vectors in these means.
        whole_run: Whether the run has no other samples.
    """
    grid = workshop.equation.grid
    with ExitStack() as stack:
        solvers = {}
        for part, mean in means.items():
            moments = Moments(_mean_logs(pilots, part), density, mean, len(part) == 1)
            solver = CorrectedSolver(workshop.equation, cross, fit(workshop, cross, moments))
            solvers[part] = stack.enter_context(closing(solver))

        def error(part: tuple[int, ...], function: np.ndarray) -> np.ndarray:
            loads = (grid.mass @ function)[:, None]
            miss = pilots.mean_solutions(part, loads) - solvers[part].solve(loads, with_data=False)
            return miss[:, 0] / pilots.norm

        def product(function: np.ndarray) -> np.ndarray:
            first, second = solvers
            return (
                error(first, error(second, function)) + error(second, error(first, function))
            ) / 2

        def inner(first: np.ndarray, second: np.ndarray) -> float:
            return total(grid.comm, float(first @ (grid.mass @ second)))

        start = grid.combine(grid.assemble(pilots.noise()), np.add)
        if len(solvers) == 1:
            size = lanczos.norm(lambda f: error(pilots.indices, f), start, inner)
        else:
            size = np.sqrt(lanczos.norm(product, start, inner, least=5, signed=True))
    # A reference takes up one sample's worth of the variance, as a mean does in statistics.
    samples = min(map(len, means))
    return float(size if whole_run or samples == 1 else size * samples / (samples - 1))


def _mean_logs(pilots: Pilots, indices: Sequence[int]) -> np.ndarray:
    logs = np.zeros(len(pilots.draws.grid.dofs))
    for index, share in pilots.shares(indices).items():
        logs = logarithms.added(logs, share * logarithms.logarithm(pilots.draws.values(index)))
    return logs
