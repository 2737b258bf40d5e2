"""One realisation of a Gaussian field on the meshes of a multilevel run.

Its Fourier modes take their random numbers in the order of their frequency. A coarse mesh draws
only those that it resolves: that is far cheaper, and closer to the fine mesh's solution than the
whole field at a few midpoints would be.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from lodfenics.fields.base import FieldSampler, Stream
from lodfenics.fields.circulant import Periodic
from lodfenics.fields.grid import interpolation
from lodfenics.fields.points import leading_normals

_CYCLES_PER_CELL = 0.6  # Just above the 0.5 at which modes alias, since the kept ones form a ball.
_MOST_NODES = 600  # Along an axis. Beyond, products with dense matrices are slower than the FFT.


class LowModes:
    """The field of some of a `Periodic`'s modes, on a coarser grid. It has the same methods."""

    def __init__(self, periodic: Periodic, kept: np.ndarray, step: np.ndarray) -> None:
        """For the modes with these flat indices, and nodes from the box's lower corner on."""
        self._sites = periodic.sites
        self._step = step
        self._nodes = self._sites.cover(step).astype(int) + 1
        self._amplitude = periodic.amplitude.ravel()[kept]
        waves = _wave_numbers(periodic)
        positions = []
        matrices = []
        for axis, indices in enumerate(np.unravel_index(kept, periodic.amplitude.shape)):
            used, position = np.unique(indices, return_inverse=True)
            positions.append(position)
            # The periodic grid's first node is half a step before the box.
            in_steps = np.arange(self._nodes[axis]) * step[axis] / periodic.width[axis] + 0.5
            turns = np.outer(in_steps, waves[axis][used]) / periodic.periods[axis]
            matrices.append(np.exp(2j * np.pi * turns))
        self._shape = tuple(matrix.shape[1] for matrix in matrices)
        self._slots = np.ravel_multi_index(positions, self._shape)
        *self._complex_axes, last = matrices
        # A real FFT counts the last axis's inner waves twice, for their missing conjugates.
        last *= np.where(used % (periodic.periods[-1] // 2) == 0, 1, 2)
        self._real_part = np.ascontiguousarray(last.conj().view(float).T)

    def at(self, x: np.ndarray) -> sparse.csr_array:
        return interpolation(self._sites.offsets(x) / self._step[:, None], tuple(self._nodes))

    def from_noise(self, noise: np.ndarray) -> np.ndarray:
        values = np.zeros(self._shape, complex)
        values.ravel()[self._slots] = noise * self._amplitude
        for axis, matrix in enumerate(self._complex_axes):
            values = matrix @ values.reshape(*self._nodes[:axis], self._shape[axis], -1)
        return (values.reshape(-1, self._shape[-1]).view(float) @ self._real_part).ravel()

    def covariance(self, given: np.ndarray) -> np.ndarray:
        """`from_noise` after its transpose."""
        values = (given.reshape(-1, self._nodes[-1]) @ self._real_part.T).view(complex)
        for axis, matrix in enumerate(self._complex_axes):
            values = matrix.conj().T @ values.reshape(*self._shape[:axis], self._nodes[axis], -1)
        return self.from_noise(values.ravel()[self._slots] * self._amplitude)


def by_frequency(periodic: Periodic, stream: Stream) -> tuple[Periodic | LowModes, FieldSampler]:
    """The modes that the sites' mesh takes, and each sample's complex noise for them."""
    sites = periodic.sites
    cell = _fine_cell(periodic)
    by_axis = zip(_wave_numbers(periodic), cell, periodic.periods, periodic.width, strict=True)
    squares = [(waves * extent / (period * width)) ** 2 for waves, extent, period, width in by_axis]
    # Per fine cell. Single precision gives a scaled or shifted domain the same order.
    cycles = np.sqrt(reduce(np.add.outer, squares).ravel(), dtype=np.float32)

    # Half a cell apart, the nodes include the midpoints of a regular mesh.
    step = cell * sites.coarsening / 2
    is_coarser = sites.coarsening > 1 and np.prod(step / periodic.width) >= 1
    if is_coarser and sites.cover(step).max() < _MOST_NODES:
        kept = np.flatnonzero(cycles <= _CYCLES_PER_CELL / sites.coarsening)
        kept = kept[np.argsort(cycles[kept], kind="stable")]
        normals = leading_normals(2 * len(kept), 2 * len(cycles), stream)
        return LowModes(periodic, kept, step), lambda index: normals(index).view(complex)
    places = np.argsort(np.argsort(cycles, kind="stable")).reshape(periodic.amplitude.shape)
    normals = leading_normals(2 * len(cycles), 2 * len(cycles), stream)
    return periodic, lambda index: normals(index).view(complex).take(places)


def _wave_numbers(periodic: Periodic) -> list[np.ndarray]:
    """Along each axis of a real FFT's input."""
    *whole, half = periodic.amplitude.shape
    signed = [np.fft.ifftshift(np.arange(size) - size // 2) for size in whole]
    return [*signed, np.arange(half)]


def _fine_cell(periodic: Periodic) -> np.ndarray:
    """Its extents. In the field's own shape, the modes with the most variance come first."""
    sites = periodic.sites
    if sites.extents is not None:
        # A surface may have most of its cells flat along an axis that it spans.
        return np.where(sites.extents > 0, sites.extents, sites.spacing)[sites.axes]
    lengths = np.minimum(periodic.lengths, sites.sides)
    return sites.spacing * lengths / np.exp(np.log(lengths).mean())
