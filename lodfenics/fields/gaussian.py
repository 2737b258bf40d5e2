"""Coefficients that are functions of a Gaussian random field."""

from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import special

from lodfenics.fields.arguments import conductivity, describe, lengths, store
from lodfenics.fields.base import Field, FieldSampler, Lengths, Sites, Stream, constant, run_all
from lodfenics.fields.circulant import Periodic
from lodfenics.fields.correlation import Correlation
from lodfenics.fields.expansion import Expansion, expand
from lodfenics.fields.grid import interpolation
from lodfenics.fields.kriging import Kriging
from lodfenics.fields.measurements import Measurements, around
from lodfenics.fields.moments import Moments, checked_moments
from lodfenics.fields.normal import fluctuations, turned, turning
from lodfenics.fields.points import SAMPLINGS, mirrored, unit_points
from lodfenics.fields.samples import is_path
from lodfenics.support.arguments import choice, positive
from lodfenics.support.tables import read_points


class _Gaussian(Field):
    """What the fields below share. Each declares these arguments, in its own order."""

    correlation_length: Lengths
    covariance: str
    smoothness: float
    angle: float

    def __post_init__(self) -> None:
        self._correlation()
        if isinstance(self.angle, bool) or not isinstance(self.angle, Real):
            raise TypeError(f"angle must be a number of degrees, not {self.angle!r}.")
        if not np.isfinite(self.angle):
            raise ValueError(f"angle must be finite, not {self.angle}.")
        store(
            self,
            angle=float(self.angle),
            correlation_length=lengths("correlation_length", self.correlation_length),
            smoothness=float(self.smoothness),
        )
        if (cell_size := getattr(self, "cell_size", None)) is not None:
            store(self, cell_size=lengths("cell_size", cell_size))

    def __repr__(self: Any) -> str:
        """Checkpoints hold this text, so an argument that 0.1.0 lacked shows only if it is used."""
        words = []
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if name in ("median", "sigma"):
                words.append(f"{name}={describe(value)}")
            elif name != "measurement_error" and (value or name not in ("angle", "measurements")):
                words.append(f"{name}={value!r}")
        return f"{type(self).__qualname__}({', '.join(words)})"

    def _correlation(self) -> Correlation:
        return Correlation.named(self.covariance, self.smoothness)

    def _periodic(self, sites: Sites, cell_size: Lengths | None) -> Periodic:
        return Periodic(sites, self._correlation(), self.correlation_length, cell_size)


@dataclass(frozen=True, repr=False)
class LogNormal(_Gaussian):
    """A = median exp(sigma Z), with a stationary Gaussian field Z of mean 0 and variance 1.

    Attributes:
        median: The median and geometric mean of A: a number, any other realisation, or a field
            that is not random, such as a `Raster`. A tensor is scaled as a whole.
        sigma: The standard deviation of ln A, given likewise.
        correlation_length: One length, or one per axis. With r the Euclidean norm of the lag
            divided by these lengths, Z has the covariance below.
        covariance: "exponential" is exp(-r), "gaussian" is exp(-r^2 / 2), and "matern" is
            2^(1 - nu) / Gamma(nu) z^nu K_nu(z) with z = sqrt(2 nu) r.
        smoothness: The Matérn covariance's nu.
        cell_size: The step, or one per axis, of the grid on which circulant embedding draws Z.
            By default it follows from the mesh and the correlation length.
        angle: In degrees, turns the axes of these lengths anticlockwise, from x towards y.
        measurements: Conditions Z on values of A, or for a tensor of its first entry: a pair
            (points, values), or the path of a table with the columns x, y and value.
        measurement_error: The standard deviation of their natural logarithms, or one for each.
    """

    median: Any
    sigma: Any
    _: KW_ONLY
    correlation_length: Lengths
    covariance: str = "matern"
    smoothness: float = 1.5
    cell_size: Lengths | None = None
    angle: float = 0
    measurements: Any = None
    measurement_error: Any = 0

    def __post_init__(self) -> None:
        store(self, **checked_moments(self.median, self.sigma))
        super().__post_init__()
        if self.measurements is None and np.any(self.measurement_error):
            raise ValueError("measurement_error needs measurements.")
        given = self.measurements
        if isinstance(given, Measurements):  # As `dataclasses.replace` passes them on
            given = given.points, given.values
        if given is not None and not is_path(given):
            store(self, measurements=Measurements(given, self.measurement_error))

    def on(self, sites: Sites) -> "LogNormal":
        if is_path(self.measurements):
            table = read_points(self.measurements, sites.gdim, ("value",))
            return replace(self, measurements=(table.points, table.values["value"]))
        return self

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        if self.measurements is not None:
            return self.on(sites)._conditioned(sites, stream)
        moments = Moments(sites, self.median, self.sigma)
        if stream.centred:
            return lambda _: moments.coefficient(np.zeros(sites.x.shape[1]))
        normal = fluctuations(self._periodic(turned(sites, self.angle), self.cell_size), stream)
        return lambda index: moments.coefficient(normal(index))

    def _conditioned(self, sites: Sites, stream: Stream) -> FieldSampler:
        # Both are collective, and either may fail on some ranks alone.
        own = partial(Moments, sites, self.median, self.sigma)
        (periodic, kriging), moments = run_all([partial(self._kriging, sites), own])
        mean = periodic.at(periodic.sites.x) @ kriging.mean
        if stream.centred:
            return lambda _: moments.coefficient(mean)
        normal = fluctuations(periodic, stream, kriging)
        return lambda index: moments.coefficient(mean + normal(index))

    def _kriging(self, sites: Sites) -> tuple[Periodic, Kriging]:
        """Collective."""
        places = self.measurements.places(sites.gdim)
        points = turning(sites, self.angle)(places)
        own = turned(sites, self.angle)
        length = own.per_axis("correlation_length", self.correlation_length)
        wider, kept = around(own, points, self._correlation(), length)
        moments = Moments(sites, self.median, self.sigma, places[:, kept])
        periodic = self._periodic(wider, self.cell_size)
        return periodic, self.measurements.kriging(periodic, kept, points[:, kept], moments)


@dataclass(frozen=True, repr=False)
class TwoPhase(_Gaussian):
    """Two materials: the first where a Gaussian field is below a threshold, else the second.

    Attributes:
        first: The coefficient of the first material.
        second: That of the second.
        fraction: The expected share of the volume that the first material takes.
        correlation_length: Of the Gaussian field, as for `LogNormal`.
        covariance: As for `LogNormal`.
        smoothness: As for `LogNormal`.
        cell_size: As for `LogNormal`.
        angle: As for `LogNormal`.
    """

    first: float
    second: float
    _: KW_ONLY
    fraction: float
    correlation_length: Lengths
    covariance: str = "matern"
    smoothness: float = 1.5
    cell_size: Lengths | None = None
    angle: float = 0

    def __post_init__(self) -> None:
        store(
            self,
            first=conductivity("first", self.first),
            second=conductivity("second", self.second),
            fraction=positive("fraction", self.fraction, or_zero=True),
        )
        if self.fraction > 1:
            raise ValueError(f"fraction must be between 0 and 1, not {self.fraction}.")
        super().__post_init__()

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        if stream.centred:
            return constant(sites, self.first**self.fraction * self.second ** (1 - self.fraction))
        normal = fluctuations(self._periodic(turned(sites, self.angle), self.cell_size), stream)
        threshold = special.ndtri(self.fraction)
        return lambda index: np.where(normal(index) < threshold, self.first, self.second)


@dataclass(frozen=True, repr=False)
class KarhunenLoeve(_Gaussian):
    """A = median exp(sigma sum_k sqrt(lambda_k) psi_k xi_k), with standard normal xi_k.

    The (lambda_k, psi_k) are the leading eigenpairs of the covariance on the bounding box.

    Attributes:
        median: As for `LogNormal`.
        sigma: The standard deviation of ln A before the truncation.
        correlation_length: As for `LogNormal`.
        terms: The number of terms kept.
        covariance: As for `LogNormal`.
        smoothness: As for `LogNormal`.
        sampling: "sobol" maps scrambled Sobol points to the xi_k, "random" pseudo-random ones.
        angle: As for `LogNormal`. The box is then that along the turned axes.
    """

    median: Any
    sigma: Any
    _: KW_ONLY
    correlation_length: Lengths
    terms: int
    covariance: str = "matern"
    smoothness: float = 1.5
    sampling: str = "sobol"
    angle: float = 0

    def __post_init__(self) -> None:
        store(self, **checked_moments(self.median, self.sigma))
        super().__post_init__()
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
        return min(1.0, float(self._expansion(turned(sites, self.angle)).eigenvalues.sum()))

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        moments = Moments(sites, self.median, self.sigma)
        if stream.centred:
            return lambda _: moments.coefficient(np.zeros(sites.x.shape[1]))
        sites = turned(sites, self.angle)
        expansion = self._expansion(sites)
        position = sites.offsets(sites.x) * (expansion.cells / sites.sides)[:, None] + 0.5
        to_sites = interpolation(position, tuple(expansion.cells + 2))
        point = unit_points(self.terms, stream, self.sampling)

        def draw(index: int) -> np.ndarray:
            return to_sites @ expansion.on_grid(special.ndtri(point(index))).ravel()

        normal = mirrored(draw, stream)
        return lambda index: moments.coefficient(normal(index))

    def _expansion(self, sites: Sites) -> Expansion:
        shares = sites.per_axis("correlation_length", self.correlation_length) / sites.sides
        # Single precision gives a scaled or shifted domain the very same eigenproblem.
        rounded = tuple(shares.astype(np.float32).tolist())
        return expand(self._correlation(), rounded, self.terms)
