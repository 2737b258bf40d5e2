"""The compression error of `solve`. All is collective on the mesh's ranks.

A small run is measured against plain solves of all its samples. A larger one has only its pilots.
Their error holds their fine-scale noise, which can be several times the error that is left after
all samples, so it is scaled down in two ways. One takes a usual share of it as bias. The other
follows the *rim*: what the cross's outermost blocks add is known for any number of samples, and
holds bias and noise much as the blocks beyond it do.
"""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.accuracy.pilots import Pilots, noise
from lodfenics.equation import logarithms
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.plain import solver_bytes
from lodfenics.hierarchy.grid import Grid
from lodfenics.methods.engines import Workshop
from lodfenics.methods.fitting import Moments, fit
from lodfenics.sampling.plan import Calibration
from lodfenics.stored.correction import CorrectedSolver
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import has_communicators, total

# Pilots that are all alike have no rim but for rounding, and say nothing of the other samples.
_ROUNDING = 1e-9

# A run is small up to so many samples, whose solvers each take communicators, and so many bytes.
_SMALL_SAMPLES = 128
_SMALL_BYTES = 4e8
_COMMUNICATORS = 6  # Of a solver with MUMPS, and one to spare.

# Fitted to dense truths in 2D and 3D, for uniform and log-normal fields.
_BIAS_SHARE = 0.2  # Of the pilots' squared error.
_RIM_WEIGHT = 1 / 3  # In a geometric mean. The rim alone scatters twice as much.
_CAUTION = 1.2  # The estimate's scatter. Too high is the lesser harm.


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
    options = workshop.settings.petsc_options
    fits = workshop.factors_fit(cross)
    with closing(CorrectedSolver(workshop.equation, cross, correction, options, fits)) as solver:
        return Calibration(measure(pilots, solver), operator_norm(grid, solver.rim) / pilots.norm)


def is_small(grid: Grid, samples: int) -> bool:
    """Whether all of a run's samples can be pilots. Collective."""
    if samples > _SMALL_SAMPLES or samples * solver_bytes(grid) > _SMALL_BYTES:
        return False
    return has_communicators(grid.comm, _COMMUNICATORS * samples)


def measure(pilots: Pilots, solver: CorrectedSolver) -> float:
    """The relative distance, in the L2 operator norm, from the mean of the pilots' operators."""

    def error(loads: np.ndarray) -> np.ndarray:
        return pilots.mean_solutions(loads) - solver.solve(loads)

    return operator_norm(pilots.draws.grid, error) / pilots.norm


def estimate(
    equation: Equation, solver: CorrectedSolver, pilots: Calibration, fraction: float
) -> float:
    """The same distance for all samples, of which the pilots are a `fraction`."""
    grid = equation.grid
    size = operator_norm(grid, solver.solve, is_positive=not equation.closed)
    rim = operator_norm(grid, solver.rim) / size
    if pilots.rim < _ROUNDING:
        return max(pilots.error, rim)
    by_rim = rim / pilots.rim
    by_share = np.sqrt(_BIAS_SHARE + (1 - _BIAS_SHARE) * fraction)
    return float(_CAUTION * pilots.error * by_rim**_RIM_WEIGHT * by_share ** (1 - _RIM_WEIGHT))


def operator_norm(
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
