"""From the mean of the samples to a reference and its correction. All is collective."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.hierarchy.means import Means
from lodfenics.methods.engines import Workshop, compute
from lodfenics.methods.exact import Exact
from lodfenics.stored.correction import CorrectedSolver, Correction
from lodfenics.stored.cross import Cross
from lodfenics.stored.inverses import Inverses
from lodfenics.stored.point_basis import PointBasis

_TINY = 1e-16  # Stands for a ratio that is not positive, since files hold finite numbers.


@dataclass(frozen=True)
class Moments:
    """What some samples leave for `fit`.

    Attributes:
        logs: The mean logarithm of the coefficient on this rank's cells.
        density: Of the means, or None for plain ones.
        mean: The mean of the sample vectors in these means.
        single: Whether it is one sample. Then it is its own reference, and needs no correction.
    """

    logs: np.ndarray
    density: np.ndarray | None
    mean: np.ndarray
    single: bool


def fit(workshop: Workshop, cross: Cross, moments: Moments, *, with_rim: bool) -> Correction:
    """The geometric mean, scaled to the finest level that the samples show, and its K."""
    geometric = logarithms.exponential(moments.logs)
    readings = cross.readings(moments.mean).copy()
    points = workshop.equation.drives.points
    if moments.single:
        zeros = np.zeros(cross.length)
        idle = PointBasis.idle(cross.sizes[-1], points.stop - points.start)
        return Correction(geometric, moments.density, zeros, readings, idle, 1.0, zeros)
    means = Means(workshop.equation.grid, cross.level, moments.density)
    with closing(Exact(workshop.problem(cross, means))) as engine:
        sample, _ = compute(engine, geometric, "The geometric mean")
        ratios = _inverses(workshop, cross, means, geometric, sample).ratios(moments.mean)
        softening = ratios[cross.start(cross.half) :].mean()
        # With negative weights, it need not be positive.
        reference = geometric / softening if softening > 0 else geometric
        if softening > 0 and workshop.equation.scales_as_a_whole:
            response = cross.response(sample).copy()
            sample *= softening
            cross.response(sample)[:] = response
        else:
            sample, _ = compute(engine, reference, "The geometric mean")
    del engine  # Its factors would lie beside those to come.
    with closing(_inverses(workshop, cross, means, reference, sample)) as inverses:
        difference = moments.mean - sample
        vector = inverses.correction(difference)
        rim = vector if with_rim else None
        if with_rim and (inner := cross.without_rim()):
            rim = vector - inverses.blocks(difference, inner)
        wells = cross.responses(sample)[points].T
        sinks = inverses.apply(cross.level, wells) if wells.size else wells
        basis = PointBasis.of(wells, sinks, cross.readings(sample)[points, points])
    if workshop.equation.closed and cross.half > 0:
        ratios = ratios[cross.sizes[0] :]  # Those of level 0 are the pin's.
    misfit = np.abs(ratios).max() / max(ratios.min(), _TINY)
    return Correction(reference, moments.density, vector, readings, basis, float(misfit), rim)


def solver_of(workshop: Workshop, cross: Cross, correction: Correction) -> CorrectedSolver:
    """With the workshop's options and memory. The caller closes it."""
    options = workshop.settings.petsc_options
    fits = workshop.factors_fit(cross)
    return CorrectedSolver(workshop.equation, cross, correction, options, fits)


def inverses_of(workshop: Workshop, cross: Cross, correction: Correction) -> Inverses:
    """Those that gave a correction. The caller closes them."""
    means = Means(workshop.equation.grid, cross.level, correction.density)
    with closing(Exact(workshop.problem(cross, means))) as engine:
        sample, _ = compute(engine, correction.reference, "The reference")
    return _inverses(workshop, cross, means, correction.reference, sample)


def _inverses(
    workshop: Workshop, cross: Cross, means: Means, reference: np.ndarray, sample: np.ndarray
) -> Inverses:
    return Inverses(workshop.equation, cross, means, reference, sample, workshop.factors_fit(cross))
