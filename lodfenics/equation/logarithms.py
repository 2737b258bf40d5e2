"""Geometric means of coefficients: of numbers, and of matrices through their logarithms."""

import numpy as np

from lodfenics.support.kernels import kernel

_SWEEPS = 8  # Of Jacobi's method, which converges quadratically: 3 x 3 needs about five.


def logarithm(values: np.ndarray) -> np.ndarray:
    """Of positive numbers, shape (n,), or of positive definite matrices, shape (n, d, d)."""
    if values.ndim == 1:
        return np.log(values)
    result = np.array(values, order="C")
    _matrix_logarithms(result)
    return result


def exponential(logs: np.ndarray) -> np.ndarray:
    """The inverse of `logarithm`."""
    if logs.ndim == 1:
        return np.exp(logs)
    values, vectors = np.linalg.eigh(logs)
    result = (vectors * np.exp(values)[:, None, :]) @ vectors.transpose(0, 2, 1)
    return (result + result.transpose(0, 2, 1)) / 2


def widened(logs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """With at least this shape per cell. A number stands for its multiple of the identity."""
    return logs[:, None, None] * np.eye(shape[0]) if shape and logs.ndim == 1 else logs


def added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of logarithms, of which either may be matrices. `first` may be overwritten."""
    result = widened(first, second.shape[1:])
    result += widened(second, first.shape[1:])
    return result


@kernel
def _matrix_logarithms(matrices: np.ndarray) -> None:
    """In place. NumPy's eigh would take as long as the sample's whole condensation."""
    size = matrices.shape[1]
    vectors = np.empty((size, size))
    logs = np.empty(size)
    for matrix in matrices:
        _diagonalise(matrix, vectors)
        for k in range(size):
            logs[k] = np.log(matrix[k, k])
        for i in range(size):
            for j in range(size):
                matrix[i, j] = 0.0
                for k in range(size):
                    matrix[i, j] += vectors[i, k] * logs[k] * vectors[j, k]


@kernel
def _diagonalise(matrix: np.ndarray, vectors: np.ndarray) -> None:
    """Jacobi's rotations leave the eigenvalues on the diagonal, and their vectors as columns."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            vectors[i, j] = i == j
    for _ in range(_SWEEPS):
        rotated = False
        for p in range(size):
            for q in range(p + 1, size):
                # Relative to both diagonal entries, so that a small eigenvalue keeps its digits.
                if abs(matrix[p, q]) > 1e-16 * np.sqrt(matrix[p, p]) * np.sqrt(matrix[q, q]):
                    _rotate(matrix, vectors, p, q)
                    rotated = True
        if not rotated:
            return


@kernel
def _rotate(matrix: np.ndarray, vectors: np.ndarray, p: int, q: int) -> None:
    """The smaller of the rotations that make entry (p, q) vanish."""
    ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio**2 + 1))
    cosine = 1 / np.sqrt(tangent**2 + 1)
    sine = tangent * cosine
    matrix[p, p] -= tangent * matrix[p, q]
    matrix[q, q] += tangent * matrix[p, q]
    matrix[p, q] = matrix[q, p] = 0.0
    for k in range(len(matrix)):
        if k != p and k != q:
            old = matrix[k, p]
            matrix[k, p] = matrix[p, k] = cosine * old - sine * matrix[k, q]
            matrix[k, q] = matrix[q, k] = sine * old + cosine * matrix[k, q]
        old = vectors[k, p]
        vectors[k, p] = cosine * old - sine * vectors[k, q]
        vectors[k, q] = sine * old + cosine * vectors[k, q]
