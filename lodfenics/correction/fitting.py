"""From the mean of the samples to a reference and its correction. All is collective."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from lodfenics.correction.inverses import Inverses
from lodfenics.correction.point_basis import PointBasis
from lodfenics.correction.solver import Correction
from lodfenics.equation import logarithms
from lodfenics.equation.problem import Problem
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.sample import compute_mean
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means

_TINY = 1e-16  # Stands for a ratio that is not positive, since files hold finite numbers.


@dataclass(frozen=True)
class SampleMeans:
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

    def __init__(self, factory: SamplerFactory, cross: Cross, sample_means: SampleMeans) -> None:
        problem = factory.problem
        means = sample_means.means
        known = cross.of_reference
        geometric = logarithms.exponential(sample_means.logs)
        with closing(factory.exact_sampler(known, means)) as sampler:
            sample = compute_mean(sampler, [geometric], "The geometric mean").for_solve
            ratios = _inverses(factory, cross, means, geometric, sample).ratios(sample_means.mean)
            softening = ratios[cross.start(cross.half) :].mean()
            if softening <= 0:  # As it may be with negative weights
                softening = 1.0
            coefficient = geometric / softening
            if problem.boundary.exchanges:
                sample = compute_mean(sampler, [coefficient], "The geometric mean").for_solve
            else:
                _soften(problem, known, sample, softening)
        del sampler  # Its factors would lie beside those to come.
        self.inverses = _inverses(factory, cross, means, coefficient, sample)
        self._cross = cross
        self._means = means
        self.coefficient = coefficient
        self._sample = known.narrowed(sample, cross)
        points = problem.cases.points
        wells = cross.responses(self._sample)[points].T
        sinks = self.inverses.apply(cross.level, wells) if wells.size else wells
        self._points = PointBasis.of(wells, sinks, cross.outputs(self._sample)[points, points])
        if problem.null_space.dimension and cross.half > 0:
            ratios = ratios[cross.sizes[0] :]  # Those of level 0 are the pin's.
        self._misfit = float(np.abs(ratios).max() / max(ratios.min(), _TINY))

    def correction(self, mean: np.ndarray) -> Correction:
        """For the mean of any samples' vectors."""
        return Correction(
            self.coefficient,
            self._means.density,
            self._means.clusters,
            self.inverses.correction(mean - self._sample),
            self._cross.outputs(mean).copy(),
            self._points,
            self._misfit,
        )

    def close(self) -> None:
        """Release the solvers."""
        self.inverses.close()


def _soften(problem: Problem, cross: Cross, vector: np.ndarray, factor: float) -> None:
    """Make it that of the coefficient over a factor, where all of the matrix scales with that."""
    lifts = problem.cases.lifts
    for slab in cross.slabs(vector):
        slab *= factor
    # A lift's response stays, and load cases less flow. A load's response grows.
    by_loads = cross.responses(vector)[lifts:]
    cross.response(vector)[:] += (factor - 1) * (problem.data.amounts[lifts:] @ by_loads)
    by_loads *= factor
    cross.outputs(vector)[:lifts, :lifts] /= factor
    cross.outputs(vector)[lifts:, lifts:] *= factor


def fit(factory: SamplerFactory, cross: Cross, sample_means: SampleMeans) -> Correction:
    """The samples' `Reference` and their K."""
    if not sample_means.single:
        with closing(Reference(factory, cross, sample_means)) as reference:
            return reference.correction(sample_means.mean)
    return Correction(
        logarithms.exponential(sample_means.logs),
        sample_means.means.density,
        sample_means.means.clusters,
        np.zeros(cross.length),
        cross.outputs(sample_means.mean).copy(),
        PointBasis.idle(cross.sizes[-1], factory.problem.cases.point_count),
        misfit=1.0,
    )


def inverses_of(factory: SamplerFactory, cross: Cross, correction: Correction) -> Inverses:
    """Those that gave a correction. The caller closes them."""
    means = correction.means(factory.problem.space, cross.level)
    sample = factory.exact_vector(cross.of_reference, means, correction.reference)
    return _inverses(factory, cross, means, correction.reference, sample)


def _inverses(
    factory: SamplerFactory, cross: Cross, means: Means, reference: np.ndarray, sample: np.ndarray
) -> Inverses:
    return Inverses(factory.problem, cross, means, reference, sample, factory.factors_fit(cross))
