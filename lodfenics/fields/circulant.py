"""Stationary Gaussian fields by circulant embedding.

The field is drawn by FFT on a periodic grid that is larger than the bounding box, and
interpolated to the sites. Lengths in this module are in units of the correlation length.
"""

from functools import cached_property, reduce

import numpy as np
from scipy import fft, sparse

from lodfenics.fields.base import Lengths, Sites
from lodfenics.fields.correlation import Correlation
from lodfenics.fields.grid import interpolation
from lodfenics.support.memory import require
from lodfenics.support.messages import warn

_NEGLIGIBLE = 1e-4  # Share of the variance that clipping or wrapping around may change.
_AFFORDABLE = 1.5e6  # Nodes above which the default grid gives up resolution.
_SLOW = 2**25  # Nodes above which a sample takes seconds.
_PADDINGS = (0.0, *(0.25 * 1.3 ** np.arange(26)))
_REMEDY = "Give a larger cell_size, or use KarhunenLoeve for a long correlation_length."


class Periodic:
    """A field of mean 0 and variance 1 on the grid's *nodes* in the box, and one beyond each side.

    Attributes:
        sites: Their bounding box is the box.
        correlation: The field's.
        lengths: Its correlation length per axis, in the mesh's units.
        step: Of the grid, per axis.
        width: The same in the mesh's units.
        amplitude: The factor of each mode's complex noise, laid out as the real FFT's input.
        shape: The number of nodes per axis.
        periods: The same of the whole periodic grid.
    """

    def __init__(
        self,
        sites: Sites,
        correlation: Correlation,
        correlation_length: Lengths,
        cell_size: Lengths | None,
    ) -> None:
        self.sites = sites
        self.correlation = correlation
        self.lengths = length = sites.per_axis("correlation_length", correlation_length)
        extent = sites.sides / length
        given = None if cell_size is None else sites.per_axis("cell_size", cell_size) / length
        self.step, spectrum = _embed(correlation, extent, sites.spacing / length, given)
        self.width = length * self.step
        self.amplitude = _amplitude(spectrum)
        self.shape = tuple(int(count) for count in _nodes(extent, self.step))
        *whole, half = self.amplitude.shape
        self.periods = (*whole, 2 * (half - 1))

    def at(self, x: np.ndarray) -> sparse.csr_array:
        """The map from the nodes to points of shape (3, n)."""
        # The nodes are the grid cells' midpoints, which on a matching mesh are the sites.
        matrix = interpolation(self.sites.offsets(x) / self.width[:, None] + 0.5, self.shape)
        _restore_variance(matrix, self.correlation, self.step)
        return matrix

    def from_noise(self, noise: np.ndarray) -> np.ndarray:
        """The field at the nodes, flat. The noise is overwritten."""
        noise *= self.amplitude
        return self._on_nodes(noise)

    def _on_nodes(self, values: np.ndarray) -> np.ndarray:
        for axis, count in enumerate(self.shape[:-1]):
            values = fft.ifft(values, axis=axis, norm="forward", overwrite_x=True)
            values = values[(slice(None),) * axis + (slice(count),)]
        return fft.irfft(values, self.periods[-1], norm="forward")[..., : self.shape[-1]].ravel()

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        values = self.amplitude**2
        values[..., 1:-1] *= 2  # `_amplitude` has halved these.
        return values

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """The covariance matrix of the nodes times one value for each."""
        modes = fft.rfft(values.reshape(self.shape), self.periods[-1])
        for axis in reversed(range(len(self.shape) - 1)):
            modes = fft.fft(modes, self.periods[axis], axis, overwrite_x=True)
        modes *= self._eigenvalues
        return self._on_nodes(modes)

    def by_lag(self) -> np.ndarray:
        """The covariance of the first node with each, in their shape. It is even in each lag."""
        return self._on_nodes(self._eigenvalues.astype(complex)).reshape(self.shape)


def _embed(
    correlation: Correlation, extent: np.ndarray, spacing: np.ndarray, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The grid's step per axis, and the eigenvalues for the non-negative frequencies."""
    # Pairs that the period brings closer than they are must be uncorrelated either way.
    least = np.minimum(extent, correlation.reach(_NEGLIGIBLE))
    for padding in _PADDINGS:
        margin = np.maximum(least, padding)
        step = _default_step(correlation, extent, spacing, margin) if given is None else given
        half = _half_period(extent, margin, step)
        total = np.prod(2 * half)
        what = f"A Gaussian field on a periodic grid of {total:.3g} nodes"
        require(32 * total, what, _REMEDY)
        sizes = [fft.next_fast_len(int(count), real=True) + 1 for count in half]
        lags = [np.arange(size) * width for size, width in zip(sizes, step, strict=True)]
        spectrum = fft.dctn(correlation.on_grid(lags), type=1)
        if _mean(np.maximum(-spectrum, 0)) <= _NEGLIGIBLE:
            if total > _SLOW:
                warn(f"{what} is slow to sample. {_REMEDY}")
            return step, spectrum
    raise ValueError(f"This covariance has no non-negative circulant embedding. {_REMEDY}")


def _default_step(
    correlation: Correlation, extent: np.ndarray, spacing: np.ndarray, margin: np.ndarray
) -> np.ndarray:
    """The mesh's spacing, unless the correlation needs a finer step or allows a coarser one."""
    wanted = np.minimum(np.maximum(spacing, correlation.reach(0.998)), 1 / 4)
    # The coarsest step resolves the correlation length, or has about one node per site.
    balanced = np.minimum(spacing, np.exp(np.log(spacing).mean()))
    coarsest = np.maximum(wanted, np.maximum(balanced, 1 / 8))
    floor = wanted.min()
    while True:
        step = np.clip(floor, wanted, coarsest)
        cells = _ceil(extent / step)
        # A whole number of steps, where that costs little, aligns the grid with a regular mesh.
        step = np.where(cells >= 8, extent / cells, step)
        if floor >= coarsest.max() or np.prod(2 * _half_period(extent, margin, step)) < _AFFORDABLE:
            return step
        floor *= 1.07


def _ceil(ratio: np.ndarray) -> np.ndarray:
    """Round up to at least 1, but not a whole number that rounding errors have raised."""
    return np.maximum(np.ceil(ratio * (1 - 1.1e-6)), 1)


def _nodes(extent: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Nodes per axis: those in the box, and one beyond each side."""
    return _ceil(extent / step) + 2


def _half_period(extent: np.ndarray, margin: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Half the number of nodes per axis of the periodic grid."""
    return np.ceil((_nodes(extent, step) + _ceil(margin / step)) / 2)


def _mean(spectrum: np.ndarray) -> float:
    """The mean over all frequencies of an even spectrum, given for the non-negative ones."""
    for _ in range(spectrum.ndim):
        spectrum = (spectrum[1:] + spectrum[:-1]).mean(axis=0) / 2
    return float(spectrum)


def _amplitude(spectrum: np.ndarray) -> np.ndarray:
    """The factors of complex white noise whose inverse real FFT has variance 1."""
    power = np.maximum(spectrum, 0)
    # Eigenvalues near zero fade out, since a square root would magnify their rounding errors.
    power = power**2 / (power + 1e-5)
    power /= _mean(power) * np.prod(2.0 * (np.array(power.shape) - 1))
    # The real FFT counts the inner frequencies of the last axis twice.
    power[..., 1:-1] /= 2
    for axis in range(power.ndim - 1):
        mirrored = np.arange(power.shape[axis] - 2, 0, -1)
        power = np.concatenate([power, power.take(mirrored, axis)], axis)
    return np.sqrt(power)


def _restore_variance(
    to_sites: sparse.csr_array, correlation: Correlation, step: np.ndarray
) -> None:
    """Scale the rows in place to variance 1, which averaging between nodes has lowered."""
    corners = np.indices((2,) * len(step)).reshape(len(step), -1) * step[:, None]
    squares = reduce(np.add, [np.subtract.outer(axis, axis) ** 2 for axis in corners])
    weights = to_sites.data.reshape(-1, 2 ** len(step))
    variance = np.einsum("ij,ij->i", weights @ correlation(np.sqrt(squares)), weights)
    to_sites.data /= np.repeat(np.sqrt(variance), 2 ** len(step))
