"""Draws that are functions of a Gaussian random field."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import special

from lodfenics.fields.arguments import Lengths, conductivity, lengths, store
from lodfenics.fields.base import Field, Sampler, Sites, Stream, constant
from lodfenics.fields.circulant import gaussian_field
from lodfenics.fields.correlation import Correlation
from lodfenics.fields.expansion import Expansion, expand
from lodfenics.fields.grid import Box, interpolation
from lodfenics.fields.points import SAMPLINGS, mirrored, unit_points
from lodfenics.support.arguments import choice, positive


@dataclass(frozen=True)
class LogNormal(Field):
    """A = median exp(sigma Z), with a stationary Gaussian field Z of mean 0 and variance 1.

    Attributes:
        median: The median and geometric mean of A.
        sigma: The standard deviation of ln A.
        correlation_length: One length, or one per axis. With r the Euclidean norm of the lag
            divided by these lengths, Z has the covariance below.
        covariance: "exponential" is exp(-r), "gaussian" is exp(-r^2 / 2), and "matern" is
            2^(1 - nu) / Gamma(nu) z^nu K_nu(z) with z = sqrt(2 nu) r.
        smoothness: The Matérn covariance's nu.
        cell_size: The step, or one per axis, of the grid on which circulant embedding draws Z.
            By default it follows from the mesh and the correlation length.
    """

    median: float
    sigma: float
    _: KW_ONLY
    correlation_length: Lengths
    covariance: str = "matern"
    smoothness: float = 1.5
    cell_size: Lengths | None = None

    def __post_init__(self) -> None:
        _check_moments(self)
        _check_correlation(self)
        _check_grid(self)

    def bind(self, sites: Sites, stream: Stream) -> Sampler:
        if stream.centred:
            return constant(sites, self.median)
        correlation = Correlation.named(self.covariance, self.smoothness)
        normal = gaussian_field(sites, stream, correlation, self.correlation_length, self.cell_size)
        return lambda index: self.median * np.exp(self.sigma * normal(index))


@dataclass(frozen=True)
class TwoPhase(Field):
    """Two materials: the first where a Gaussian field is below a threshold, else the second.

    Attributes:
        first: The coefficient of the first material.
        second: That of the second.
        fraction: The expected share of the volume that the first material takes.
        correlation_length: Of the Gaussian field, as for `LogNormal`.
        covariance: As for `LogNormal`.
        smoothness: As for `LogNormal`.
        cell_size: As for `LogNormal`.
    """

    first: float
    second: float
    _: KW_ONLY
    fraction: float
    correlation_length: Lengths
    covariance: str = "matern"
    smoothness: float = 1.5
    cell_size: Lengths | None = None

    def __post_init__(self) -> None:
        store(
            self,
            first=conductivity("first", self.first),
            second=conductivity("second", self.second),
            fraction=positive("fraction", self.fraction, or_zero=True),
        )
        if self.fraction > 1:
            raise ValueError(f"fraction must be between 0 and 1, not {self.fraction}.")
        _check_correlation(self)
        _check_grid(self)

    def bind(self, sites: Sites, stream: Stream) -> Sampler:
        if stream.centred:
            return constant(sites, self.first**self.fraction * self.second ** (1 - self.fraction))
        correlation = Correlation.named(self.covariance, self.smoothness)
        normal = gaussian_field(sites, stream, correlation, self.correlation_length, self.cell_size)
        threshold = special.ndtri(self.fraction)
        return lambda index: np.where(normal(index) < threshold, self.first, self.second)


@dataclass(frozen=True)
class KarhunenLoeve(Field):
    """A = median exp(sigma sum_k sqrt(lambda_k) psi_k xi_k), with standard normal xi_k.

    The (lambda_k, psi_k) are the leading eigenpairs of the covariance on the bounding box.

    Attributes:
        median: The median and geometric mean of A.
        sigma: The standard deviation of ln A before the truncation.
        correlation_length: As for `LogNormal`.
        terms: The number of terms kept.
        covariance: As for `LogNormal`.
        smoothness: As for `LogNormal`.
        sampling: "sobol" maps scrambled Sobol points to the xi_k, "random" pseudo-random ones.
    """

    median: float
    sigma: float
    _: KW_ONLY
    correlation_length: Lengths
    terms: int
    covariance: str = "matern"
    smoothness: float = 1.5
    sampling: str = "sobol"

    def __post_init__(self) -> None:
        _check_moments(self)
        _check_correlation(self)
        if not isinstance(self.terms, Integral):
            raise TypeError(f"terms must be an integer, not {type(self.terms).__name__}.")
        store(self, terms=int(positive("terms", self.terms)))
        choice("sampling", self.sampling, SAMPLINGS)

    def kept_variance(self, where: Any) -> float:
        """The share of the variance of ln A that the terms keep, averaged over the bounding box.

        Args:
            where: A `Hierarchy`, or `Sites`. The call is local.
        """
        sites = getattr(where, "sites", where)
        if not isinstance(sites, Sites):
            raise TypeError(f"kept_variance needs a Hierarchy, not {type(where).__name__}.")
        return min(1.0, float(self._expansion(Box.around(sites)).eigenvalues.sum()))

    def bind(self, sites: Sites, stream: Stream) -> Sampler:
        if stream.centred:
            return constant(sites, self.median)
        box = Box.around(sites)
        expansion = self._expansion(box)
        position = box.offsets() * (expansion.cells / box.extent)[:, None] + 0.5
        to_sites = interpolation(position, tuple(expansion.cells + 2))
        point = unit_points(self.terms, stream, self.sampling)

        def draw(index: int) -> np.ndarray:
            return to_sites @ expansion.on_grid(special.ndtri(point(index))).ravel()

        normal = mirrored(draw, stream)
        return lambda index: self.median * np.exp(self.sigma * normal(index))

    def _expansion(self, box: Box) -> Expansion:
        shares = box.per_axis("correlation_length", self.correlation_length) / box.extent
        # Single precision gives a scaled or shifted domain the very same eigenproblem.
        rounded = tuple(shares.astype(np.float32).tolist())
        return expand(Correlation.named(self.covariance, self.smoothness), rounded, self.terms)


def _check_moments(field: LogNormal | KarhunenLoeve) -> None:
    store(
        field,
        median=conductivity("median", field.median),
        sigma=positive("sigma", field.sigma, or_zero=True),
    )


def _check_correlation(field: LogNormal | TwoPhase | KarhunenLoeve) -> None:
    Correlation.named(field.covariance, field.smoothness)
    store(
        field,
        correlation_length=lengths("correlation_length", field.correlation_length),
        smoothness=float(field.smoothness),
    )


def _check_grid(field: LogNormal | TwoPhase) -> None:
    if field.cell_size is not None:
        store(field, cell_size=lengths("cell_size", field.cell_size))
