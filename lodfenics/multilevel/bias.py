"""The error of `solve` that infinitely many samples would leave. Collective on all ranks.

On a few samples, the error's norm is that of their worst local noise, ten times the bias. A source
that was chosen without knowing them sees only their average noise. So this is a power iteration
with fresh samples in each step: the bias adds up from step to step, and the noise does not.
"""

from contextlib import ExitStack, closing
from itertools import batched

import numpy as np

from lodfenics.accuracy.plain_mean import over_groups
from lodfenics.accuracy.solve_error import operator_norm
from lodfenics.condensation.whole import WholeMesh
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.grid import Grid
from lodfenics.methods.engines import compute_mean
from lodfenics.methods.fitting import Moments, fit, solver_of
from lodfenics.multilevel.ladder import TRIAL_STREAM, Rung
from lodfenics.sampling.contrast import Weighting
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, together, total

_SAMPLES = (16, 32, 64, 128, 256, 512)  # Of each step.
_LEAST_STEPS = 3  # A bias in a tenth of the domain needs two steps to draw the sources there.
_CAUTION = 1.25  # A power iteration approaches the norm from below.
_SETTLED = 0.9  # An error that a doubling leaves above this share of itself is not noise.
_HOPELESS = 4.0  # Times the goal. Noise that high would take more samples than a wider cross.
_AT_ONCE = 16  # Samples that a small mesh holds for one compiled call.


def bias(rung: Rung, cross: Cross, weighting: Weighting | None, goal: float) -> float:
    """Relative, in the operator norm. It holds some noise, which is lowered toward a `goal`."""
    grid = rung.grid
    fixed = _sources(rung.workshop.equation, cross)
    sources = fixed
    first = 0
    error = np.inf
    for step, count in enumerate(_SAMPLES, 1):
        before = error
        images, norm = _errors(rung, cross, weighting, range(first, first + count), sources)
        first += count
        sizes = _norms(grid, images)
        error = broadcast(rung.team.comm, _CAUTION * float(sizes.max()) / norm)
        has_settled = error <= goal or error > _SETTLED * before
        if error > _HOPELESS * goal or (step >= _LEAST_STEPS and has_settled):
            break
        # The last columns go on with the iteration. The fixed ones keep what noise has hidden.
        found = (images / np.where(sizes > 0, sizes, 1.0))[:, -fixed.shape[1] :]
        sources = np.hstack([fixed, found])
    return error


def _norms(grid: Grid, functions: np.ndarray) -> np.ndarray:
    return np.sqrt(total(grid.comm, np.einsum("ij,ij->j", functions, grid.mass @ functions)))


def _sources(equation: Equation, cross: Cross) -> np.ndarray:
    """Of norm 1, at the dofs: the constant, and noise on the two levels where the cut acts most."""
    grid = equation.grid
    columns = [np.ones(len(grid.dofs))]
    # A closed domain maps the constant to 0, so there the smoothest source is that of level 1.
    for level in [1] * equation.closed + [cross.half, cross.half + 1]:
        if level > grid.levels.depth:
            columns.append(grid.noise()[:, 0] - 0.5)
            continue
        details = grid.haar(level)[-1].details
        signs = np.random.default_rng(level).choice([-1.0, 1.0], details.shape[0])
        columns.append((signs @ details)[grid.ancestors(level)])
    loads = grid.combine(grid.cell_loads @ np.transpose(columns), np.add)
    functions = (loads / loads[:, :1])[:, int(equation.closed) :]
    sizes = _norms(grid, functions)
    return functions[:, sizes > 0] / sizes[sizes > 0]


def _errors(
    rung: Rung, cross: Cross, weighting: Weighting | None, samples: range, sources: np.ndarray
) -> tuple[np.ndarray, float]:
    """What the samples' `solve` misses of their mean solutions, and its norm."""
    workshop = rung.workshop
    equation = workshop.equation
    loads = equation.balanced(rung.grid.mass @ sources)
    vector, solutions = _means(rung, cross, weighting, samples, loads)
    moments = Moments(rung.logs, rung.density(weighting), vector, single=False)
    with together(rung.team.comm):
        correction = fit(workshop, cross, moments, with_rim=False)
        with closing(solver_of(workshop, cross, correction)) as solver:
            norm = operator_norm(rung.grid, solver.solve, is_positive=not equation.closed)
            return equation.centred(solutions) - solver.solve(loads), norm


def _means(
    rung: Rung, cross: Cross, weighting: Weighting | None, samples: range, loads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the samples' vectors for `solve`, and of their solutions."""
    team = rung.team
    equation = rung.workshop.equation
    draws = rung.draws(TRIAL_STREAM)
    engine = rung.engine(cross, weighting)
    vector = np.zeros(cross.length)
    solutions = np.zeros_like(loads)
    mine = [sample for pair in team.share_of(list(batched(samples, 2))) for sample in pair]
    with together(team.comm), ExitStack() as stack:
        small = WholeMesh(equation.bare, loads, np.zeros((0, 0))) if rung.is_private else None
        plain = None if small else stack.enter_context(closing(equation.plain_solver()))
        for some in batched(mine, _AT_ONCE if small else 1):
            signals.check(team.group)
            values = [draws.values(sample) for sample in some]
            mean, _ = compute_mean(engine, values, "A trial sample")
            vector += team.leads * len(some) * mean[-cross.length :]
            if small:
                solutions += small.total(values)[0]
            elif plain:
                plain.set(values[0])
                solutions += plain.solve(loads)
    solutions = over_groups(team, rung.grid, solutions)
    return total(team.comm, vector) / len(samples), solutions / len(samples)
