"""One realisation of a Gaussian field on the meshes of a multilevel run.

Its Fourier modes take their random numbers in the order of their frequency. A coarse mesh draws
only those that it resolves: that is far cheaper, and closer to the fine mesh's solution than the
whole field at a few midpoints would be.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from lodfenics.fields.circulant import Periodic
from lodfenics.fields.grid import interpolation

_CYCLES_PER_CELL = 0.6  # Just above the 0.5 at which modes alias, since the kept ones form a ball.
_MOST_NODES = 600  # Along an axis. Beyond, products with dense matrices are slower than the FFT.


@dataclass(frozen=True)
class Synthesis:
    """The field of the first modes, on the nodes of some grid. The callables are as `Periodic`'s.

    Attributes:
        count: The number of modes.
    """

    count: int
    at: Callable[[np.ndarray], sparse.csr_array]
    from_noise: Callable[[np.ndarray], np.ndarray]
    covariance: Callable[[np.ndarray], np.ndarray]


class Modes:
    """Those of a real FFT on a periodic grid, whose first node is half a step before the box."""

    def __init__(self, periodic: Periodic) -> None:
        self._periodic = periodic
        self._box = box = periodic.box
        self._amplitude = amplitude = periodic.amplitude
        self._step = step = periodic.width
        sites = box.sites
        *whole, half = amplitude.shape
        self._periods = [*whole, 2 * (half - 1)]
        signed = [np.fft.ifftshift(np.arange(size) - size // 2) for size in whole]
        self._waves = [*signed, np.arange(half)]
        extents = self._extents()
        self._cell = extents * sites.coarsening
        cycles = [
            waves * extent / (period * width)
            for waves, extent, period, width in zip(
                self._waves, extents, self._periods, step, strict=True
            )
        ]
        # Per fine cell. Single precision gives a scaled or shifted domain the same order.
        squares = reduce(np.add.outer, [each**2 for each in cycles])
        self._cycles = np.sqrt(squares.ravel(), dtype=np.float32)

    def _extents(self) -> np.ndarray:
        """Of a fine cell. In the field's own shape, the modes with the most variance come first."""
        box = self._box
        sites = box.sites
        if sites.extents is not None:
            # A surface may have most of its cells flat along an axis that it spans.
            return np.where(sites.extents > 0, sites.extents, sites.spacing)[box.axes]
        lengths = np.minimum(self._periodic.lengths, box.extent)
        return sites.spacing * lengths / np.exp(np.log(lengths).mean())

    def _first(self, cycles: float) -> np.ndarray:
        """The flat indices of the modes up to so many cycles per fine cell, in their order."""
        kept = np.flatnonzero(self._cycles <= cycles)
        return kept[np.argsort(self._cycles[kept], kind="stable")]

    def synthesis(self) -> Synthesis:
        """Of the modes that the sites' mesh takes."""
        if coarse := self._resolved():
            return coarse
        periodic = self._periodic
        places = np.argsort(self._first(np.inf)).reshape(self._amplitude.shape)

        def from_noise(noise: np.ndarray) -> np.ndarray:
            return periodic.from_noise(noise.take(places))

        return Synthesis(places.size, periodic.at, from_noise, periodic.covariance)

    def _resolved(self) -> Synthesis | None:
        """That of a coarse mesh, or None if it takes all modes."""
        box = self._box
        # Half a cell apart, the nodes include the midpoints of a regular mesh.
        step = self._cell / 2
        nodes = box.cover(step).astype(int) + 1
        is_coarser = box.sites.coarsening > 1 and np.prod(step / self._step) >= 1
        if not is_coarser or nodes.max() > _MOST_NODES:
            return None
        kept = self._first(_CYCLES_PER_CELL / box.sites.coarsening)
        amplitude = self._amplitude.ravel()[kept]
        positions = []
        matrices = []
        for axis, indices in enumerate(np.unravel_index(kept, self._amplitude.shape)):
            used, position = np.unique(indices, return_inverse=True)
            positions.append(position)
            in_steps = np.arange(nodes[axis]) * step[axis] / self._step[axis] + 0.5
            turns = np.outer(in_steps, self._waves[axis][used]) / self._periods[axis]
            matrices.append(np.exp(2j * np.pi * turns))
        shape = tuple(matrix.shape[1] for matrix in matrices)
        slots = np.ravel_multi_index(positions, shape)
        *complex_axes, last = matrices
        # A real FFT counts the last axis's inner waves twice, for their missing conjugates.
        last *= np.where(used % (self._periods[-1] // 2) == 0, 1, 2)
        real_part = np.ascontiguousarray(last.conj().view(float).T)

        def at(offsets: np.ndarray) -> sparse.csr_array:
            return interpolation(offsets / step[:, None], tuple(nodes))

        def from_noise(noise: np.ndarray) -> np.ndarray:
            values = np.zeros(shape, complex)
            values.ravel()[slots] = noise * amplitude
            for axis, matrix in enumerate(complex_axes):
                values = matrix @ values.reshape(*nodes[:axis], shape[axis], -1)
            return (values.reshape(-1, shape[-1]).view(float) @ real_part).ravel()

        def covariance(given: np.ndarray) -> np.ndarray:
            """`from_noise` after its transpose."""
            values = (given.reshape(-1, nodes[-1]) @ real_part.T).view(complex)
            for axis, matrix in enumerate(complex_axes):
                values = matrix.conj().T @ values.reshape(*shape[:axis], nodes[axis], -1)
            return from_noise(values.ravel()[slots] * amplitude)

        return Synthesis(len(kept), at, from_noise, covariance)
