"""The compression error of `solve`. All is collective on the mesh's ranks.

The pilots show the true error of their own operator. But that holds their fine-scale noise, which
can be several times the error that is left after all samples. What the cross's outermost blocks
add, its *rim*, holds bias and noise in much the same mixture as the blocks beyond it, and is known
for any number of samples. So the pilots give the ratio of error to rim, and the run its own rim.
"""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.accuracy.pilots import Pilots, noise
from lodfenics.equation import logarithms
from lodfenics.hierarchy.grid import Grid
from lodfenics.methods.engines import Workshop
from lodfenics.methods.fitting import Moments, fit
from lodfenics.sampling.plan import Calibration
from lodfenics.stored.correction import CorrectedSolver
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import total

# Pilots that are all alike have no error and no rim but for rounding. This makes their ratio 1.
_ROUNDING = 1e-9

# The ratio scatters by about this factor from one seed to the next. Too high is the lesser harm.
_CAUTION = 1.2


def calibrate(
    workshop: Workshop, pilots: Pilots, cross: Cross, density: np.ndarray | None, mean: np.ndarray
) -> Calibration:
    """For the mean of the pilots' vectors, in the means of a density."""
    grid = workshop.equation.grid
    logs = np.zeros(len(grid.dofs))
    for index, share in pilots.shares.items():
        logs = logarithms.added(logs, share * logarithms.logarithm(pilots.draws.values(index)))
    moments = Moments(logs, density, mean, single=len(pilots.shares) == 1)
    correction = fit(workshop, cross, moments, with_rim=True)
    with closing(CorrectedSolver(workshop.equation, cross, correction)) as solver:

        def error(loads: np.ndarray) -> np.ndarray:
            return pilots.mean_solutions(loads) - solver.solve(loads, with_data=False)

        return Calibration(_norm(grid, error) / pilots.norm, _norm(grid, solver.rim) / pilots.norm)


def estimate(grid: Grid, solver: CorrectedSolver, pilots: Calibration) -> float:
    """Relative, in the L2 operator norm, for the operator of all samples."""
    size = _norm(grid, lambda loads: solver.solve(loads, with_data=False), is_positive=True)
    ratio = (pilots.error + _ROUNDING) / (pilots.rim + _ROUNDING)
    return _CAUTION * ratio * _norm(grid, solver.rim) / size


def _norm(
    grid: Grid, solve: Callable[[np.ndarray], np.ndarray], *, is_positive: bool = False
) -> float:
    """Of a symmetric map from loads to nodal values, as one from L2 to L2."""

    def apply(function: np.ndarray) -> np.ndarray:
        signals.check(grid.comm)
        return solve((grid.mass @ function)[:, None])[:, 0]

    def inner(first: np.ndarray, second: np.ndarray) -> float:
        return total(grid.comm, float(first @ (grid.mass @ second)))

    if is_positive:  # The constant is then close to the first eigenfunction.
        return lanczos.norm(apply, np.ones(len(grid.points)), inner, least=3)
    return lanczos.norm(apply, grid.combine(grid.assemble(noise(grid)), np.add), inner)
