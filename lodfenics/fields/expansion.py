"""The Karhunen-Loève eigenproblem on the unit box, by Galerkin's method with cosines.

The basis consists of products of the L2-normalised cos(k pi x). The covariance is even in each
lag, so products that differ in the parity of a k do not couple, which leaves 2^d dense blocks.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft, linalg, sparse, special

from lodfenics.fields.correlation import Correlation
from lodfenics.support.memory import require


@dataclass(frozen=True)
class Expansion:
    """The leading eigenpairs of a correlation function on the unit box.

    Attributes:
        eigenvalues: In descending order, shape (terms,). Those of all terms would sum to 1.
        shape: The number of cosines per axis.
        modes: The cosine coefficients of each eigenfunction times the root of its eigenvalue,
            shape (prod(shape), terms).
    """

    eigenvalues: np.ndarray
    shape: tuple[int, ...]
    modes: sparse.csr_array

    @property
    def cells(self) -> np.ndarray:
        """Cells per axis of a grid on which the eigenfunctions can be interpolated linearly."""
        return np.array(self.shape) * (4 if len(self.shape) == 3 else 8)

    def on_grid(self, deviates: np.ndarray) -> np.ndarray:
        """The sum of the modes with these factors, at that grid's midpoints and one beyond."""
        values = (self.modes @ deviates).reshape(self.shape)
        for axis, count in enumerate(self.cells):
            values = fft.idct(values, n=count, axis=axis, norm="ortho") * np.sqrt(count)
        return np.pad(values, 1, mode="edge")


@lru_cache(maxsize=4)
def expand(correlation: Correlation, lengths: tuple[float, ...], terms: int) -> Expansion:
    """Solve the eigenproblem for these correlation lengths, given as shares of the box's sides."""
    size = max(600, 6 * terms // 2 ** len(lengths))
    require(64.0 * size**2, f"A Karhunen-Loève expansion of {terms:,} terms", "Use fewer terms.")
    counts = _cosines_per_parity(np.array(lengths), size)
    shape = tuple(2 * int(count) for count in counts)
    numbers = np.arange(np.prod(shape)).reshape(shape)

    rules = [_rule(correlation, *pair) for pair in zip(lengths, shape, strict=True)]
    kernel = correlation.on_grid(
        [lags / length for (lags, _), length in zip(rules, lengths, strict=True)]
    )
    rows = []
    values = []
    vectors = []
    for parities in product((0, 1), repeat=len(shape)):
        waves = [np.arange(p, count, 2) for p, count in zip(parities, shape, strict=True)]
        block_values, block_vectors = _eigenpairs(_block(kernel, rules, waves), terms)
        rows.append(numbers[np.ix_(*waves)].ravel())
        values.append(block_values)
        vectors.append(sparse.coo_array(block_vectors))

    # Symmetry makes eigenvalues of different blocks equal. The blocks' order decides then.
    eigenvalues = np.concatenate(values)
    order = np.argsort(-eigenvalues, kind="stable")
    kept = np.concatenate([np.sort(order[run]) for run in _clusters(eigenvalues[order])])
    kept = kept[:terms]
    modes = sparse.block_diag(vectors, format="csr")[np.argsort(np.concatenate(rows))][:, kept]
    return Expansion(eigenvalues[kept], shape, modes)


def _cosines_per_parity(lengths: np.ndarray, size: int) -> np.ndarray:
    """Counts per axis, in proportion to its number of correlation lengths, for a block's size."""
    counts = np.full(len(lengths), 4)
    while counts.prod() < size:
        resolution = counts * np.minimum(lengths, 1)
        counts += resolution == resolution.min()
    return counts


def _rule(correlation: Correlation, length: float, cosines: int) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule for the lags along one axis, graded towards the kernel's cusp at 0."""
    end = min(1.0, length * correlation.reach(1e-13))
    roots, weights = special.roots_legendre(int(2 * cosines * end) + 64)
    root = (roots + 1) / 2
    return end * root**2, end * root * weights


def _block(
    kernel: np.ndarray, rules: list[tuple[np.ndarray, np.ndarray]], waves: list[np.ndarray]
) -> np.ndarray:
    """The Galerkin matrix for the cosines with these wave numbers k, of one parity per axis.

    Per axis, the double integral of c(|x - y|) 2 cos(a x) cos(b y) is the integral over t in
    (0, 1) of c(t) times 4 (b sin(b t) - a sin(a t)) / (a^2 - b^2) if a and b differ, and
    2 ((1 - t) cos(a t) - sin(a t) / a) if they are equal.
    """
    entries = kernel
    for (t, weights), k in zip(rules, waves, strict=True):
        a = np.pi * k[:, None]
        equal = 2 * ((1 - t) * np.cos(a * t) - t * np.sinc(k[:, None] * t))
        equal[k == 0] = 4 * (1 - t)
        sines = np.tensordot(entries, 4 * a * np.sin(a * t) * weights, (0, 1))
        diagonal = np.tensordot(entries, equal * weights, (0, 1))
        entries = (sines[..., None, :] - sines[..., :, None]) / (a**2 - a.T**2 + np.eye(len(k)))
        entries[..., np.arange(len(k)), np.arange(len(k))] = diagonal
        norm = np.where(k == 0, np.sqrt(0.5), 1.0)
        entries *= np.outer(norm, norm)
    size = int(np.prod([len(k) for k in waves]))
    axes = np.arange(entries.ndim)
    return entries.transpose(*axes[::2], *axes[1::2]).reshape(size, size)


def _eigenpairs(matrix: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues, and eigenvectors of length sqrt(eigenvalue) in a fixed orientation.

    Rounding decides the sign of an eigenvector and the basis of a multiple eigenvalue. So each
    eigenspace takes the orthonormal basis closest to fixed vectors in general position.
    """
    values, vectors = linalg.eigh(matrix, driver="evd")
    values = values[::-1]
    vectors = vectors[:, ::-1]
    values = np.where(values > 1e-13, values, 0.0)
    modes = np.zeros((len(values), min(terms, len(values))))
    for run in _clusters(values):
        if run[0] >= terms or values[run[0]] == 0:
            break
        fixed = np.random.default_rng(run[0]).standard_normal((len(values), len(run)))
        rotation, _ = linalg.polar(vectors[:, run].T @ fixed)
        oriented = (vectors[:, run] * np.sqrt(values[run])) @ rotation
        modes[:, run[run < terms]] = oriented[:, run < terms]
    return values[: modes.shape[1]], modes


def _clusters(values: np.ndarray) -> list[np.ndarray]:
    """Runs of indices of descending eigenvalues that are too close to tell their vectors apart."""
    apart = -np.diff(values) > 1e-7 * np.sqrt(values[0] * values[:-1])
    return np.split(np.arange(len(values)), np.flatnonzero(apart) + 1)
