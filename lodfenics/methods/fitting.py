"""From the mean of the samples to a reference and its correction. All is collective."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy.means import Means
from lodfenics.methods.engines import Workshop, compute
from lodfenics.stored.correction import CorrectedSolver, Correction
from lodfenics.stored.cross import Cross
from lodfenics.stored.inverses import Inverses, known_of_reference
from lodfenics.stored.point_basis import PointBasis

_TINY = 1e-16  # Stands for a ratio that is not positive, since files hold finite numbers.


@dataclass(frozen=True)
class Moments:
    """What some samples leave for `fit`.

    Attributes:
        logs: The mean logarithm of the coefficient on this rank's cells.
        means: Those of `solve`.
        mean: The mean of the sample vectors in these means.
        single: Whether it is one sample. Then it is its own reference, and needs no correction.
    """

    logs: np.ndarray
    means: Means
    mean: np.ndarray
    single: bool


class Reference:
    """The geometric mean of several samples, scaled to the finest level that they show.

    Attributes:
        coefficient: On this rank's cells.
        inverses: Those of its matrix.
    """

    def __init__(self, workshop: Workshop, cross: Cross, moments: Moments) -> None:
        equation = workshop.equation
        means = moments.means
        known = known_of_reference(cross)
        geometric = logarithms.exponential(moments.logs)
        with closing(workshop.exact_engine(known, means)) as engine:
            sample, _ = compute(engine, geometric, "The geometric mean")
            ratios = _inverses(workshop, cross, means, geometric, sample).ratios(moments.mean)
            softening = ratios[cross.start(cross.half) :].mean()
            if softening <= 0:  # As it may be with negative weights
                softening = 1.0
            coefficient = geometric / softening
            if equation.boundary.exchanges or cross.drives != len(equation.drives):
                sample, _ = compute(engine, coefficient, "The geometric mean")
            else:
                _soften(equation, known, sample, softening)
        del engine  # Its factors would lie beside those to come.
        self.inverses = _inverses(workshop, cross, means, coefficient, sample)
        self._cross = cross
        self._means = means
        self.coefficient = coefficient
        self._sample = known.narrowed(sample, cross)
        points = equation.drives.points
        wells = cross.responses(self._sample)[points].T
        sinks = self.inverses.apply(cross.level, wells) if wells.size else wells
        self._points = PointBasis.of(wells, sinks, cross.readings(self._sample)[points, points])
        if equation.closed and cross.half > 0:
            ratios = ratios[cross.sizes[0] :]  # Those of level 0 are the pin's.
        self._misfit = float(np.abs(ratios).max() / max(ratios.min(), _TINY))

    def correction(self, mean: np.ndarray) -> Correction:
        """For the mean of any samples' vectors."""
        return Correction(
            self.coefficient,
            self._means.density,
            self._means.clusters,
            self.inverses.correction(mean - self._sample),
            self._cross.readings(mean).copy(),
            self._points,
            self._misfit,
        )

    def close(self) -> None:
        """Release the solvers."""
        self.inverses.close()


def _soften(equation: Equation, cross: Cross, vector: np.ndarray, factor: float) -> None:
    """Make it that of the coefficient over a factor, where all of the matrix scales with that."""
    lifts = equation.drives.lifts
    for slab in cross.slabs(vector):
        slab *= factor
    # A lift's response stays, and drives less flow. A load's response grows.
    by_loads = cross.responses(vector)[lifts:]
    cross.response(vector)[:] += (factor - 1) * (equation.data.amounts[lifts:] @ by_loads)
    by_loads *= factor
    cross.readings(vector)[:lifts, :lifts] /= factor
    cross.readings(vector)[lifts:, lifts:] *= factor


def fit(workshop: Workshop, cross: Cross, moments: Moments) -> Correction:
    """The samples' `Reference` and their K."""
    if not moments.single:
        with closing(Reference(workshop, cross, moments)) as reference:
            return reference.correction(moments.mean)
    points = workshop.equation.drives.points
    return Correction(
        logarithms.exponential(moments.logs),
        moments.means.density,
        moments.means.clusters,
        np.zeros(cross.length),
        cross.readings(moments.mean).copy(),
        PointBasis.idle(cross.sizes[-1], points.stop - points.start),
        misfit=1.0,
    )


def solver_of(workshop: Workshop, cross: Cross, correction: Correction) -> CorrectedSolver:
    """With the workshop's options and memory. The caller closes it."""
    options = workshop.settings.petsc_options
    fits = workshop.factors_fit(cross)
    return CorrectedSolver(workshop.equation, cross, correction, options, fits)


def inverses_of(workshop: Workshop, cross: Cross, correction: Correction) -> Inverses:
    """Those that gave a correction. The caller closes them."""
    means = correction.means(workshop.equation.grid, cross.level)
    with closing(workshop.exact_engine(known_of_reference(cross), means)) as engine:
        sample, _ = compute(engine, correction.reference, "The reference")
    return _inverses(workshop, cross, means, correction.reference, sample)


def _inverses(
    workshop: Workshop, cross: Cross, means: Means, reference: np.ndarray, sample: np.ndarray
) -> Inverses:
    return Inverses(workshop.equation, cross, means, reference, sample, workshop.factors_fit(cross))
