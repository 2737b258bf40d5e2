"""The compression error of `solve`. All is collective on the mesh's ranks.

A small run is measured against plain solves of all its samples. A larger one has only its pilots.
Their error holds their fine-scale noise, which can be several times the error that is left after
all samples, so it is scaled down in two ways. One takes as bias what two halves of the pilots agree
on. The other follows the *rim*: what the cross's outermost blocks add is known for any number of
samples, and holds bias and noise much as the blocks beyond it do.
"""

from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.accuracy.pilots import Pilots, noise
from lodfenics.equation import logarithms
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.plain import solver_bytes
from lodfenics.hierarchy.grid import Grid
from lodfenics.methods.engines import Workshop
from lodfenics.methods.fitting import Moments, fit, solver_of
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

_PROBES = 6  # Sources of white noise, on which the halves' errors are compared.

# Fitted to dense truths in 2D and 3D, for uniform fields and smooth and rough log-normal ones.
_BIAS_SHARE = 0.5  # Of the pilots' squared error, times the square of their agreement.
_RIM_WEIGHT = 1 / 3  # In a geometric mean. The rim alone scatters twice as much.
_CAUTION = 1.2  # The estimate's scatter. Too high is the lesser harm.


def calibrate(
    workshop: Workshop, pilots: Pilots, cross: Cross, density: np.ndarray | None, mean: np.ndarray
) -> Calibration:
    """For the mean of the pilots' vectors, in the means of a density."""
    with closing(_solver(workshop, pilots, None, cross, density, mean)) as solver:
        rim = operator_norm(workshop.equation.grid, solver.rim)
        return Calibration(measure(pilots, solver), rim / pilots.norm)


def agreement(
    workshop: Workshop,
    pilots: Pilots,
    cross: Cross,
    density: np.ndarray | None,
    means: Sequence[np.ndarray],
) -> float:
    """As in `Calibration`, for the halves' mean vectors.

    It is measured in the Frobenius norm, where the halves' own noise drops out of their product.
    """
    grid = workshop.equation.grid
    if len(means) < 2:
        return 1.0
    loads = grid.cell_loads @ ((grid.noise(_PROBES) - 0.5) / np.sqrt(grid.measures)[:, None])
    errors = []
    for half, mean in zip(pilots.halves, means, strict=True):
        with closing(_solver(workshop, pilots, half, cross, density, mean)) as solver:
            errors.append(pilots.mean_solutions(loads, half) - solver.solve(loads))
    first, second = errors
    both = (first + second) / 2
    products = [np.vdot(first, grid.mass @ second), np.vdot(both, grid.mass @ both)]
    common, whole = total(grid.comm, np.array(products))
    return float(np.clip(common / whole, 0, 1)) if whole > 0 else 1.0


def _solver(
    workshop: Workshop,
    pilots: Pilots,
    some: Sequence[int] | None,
    cross: Cross,
    density: np.ndarray | None,
    mean: np.ndarray,
) -> CorrectedSolver:
    """`solve` for some of the pilots, or for all and then with its rim."""
    shares = pilots.shares_among(some)
    logs = np.zeros(len(workshop.equation.grid.dofs))
    for index, share in shares.items():
        logs = logarithms.added(logs, share * logarithms.logarithm(pilots.draws.values(index)))
    moments = Moments(logs, density, mean, single=len(shares) == 1)
    return solver_of(workshop, cross, fit(workshop, cross, moments, with_rim=some is None))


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
    bias = _BIAS_SHARE * pilots.agreement**2
    by_share = np.sqrt(bias + (1 - bias) * fraction)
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
