"""The norm of a symmetric operator from a few Lanczos steps."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal


def norm(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    inner: Callable[[np.ndarray, np.ndarray], float] = np.dot,
    *,
    least: int = 7,
) -> float:
    """A lower bound, after at least `least` steps and once a step adds less than 0.5%.

    SciPy's eigensolvers take neither distributed vectors nor a bare inner product.
    """
    vector, previous = start / np.sqrt(inner(start, start)), np.zeros_like(start)
    diagonal: list[float] = []
    beside: list[float] = []
    estimate = 0.0
    for step in range(1, 31):
        image = apply(vector)
        diagonal.append(inner(image, vector))
        image = image - diagonal[-1] * vector - (beside[-1] if beside else 0.0) * previous
        before, estimate = estimate, np.abs(eigvalsh_tridiagonal(diagonal, beside)).max()
        beside.append(np.sqrt(max(inner(image, image), 0.0)))
        if beside[-1] <= 1e-10 * estimate or (step >= least and estimate <= 1.005 * before):
            break
        vector, previous = image / beside[-1], vector
    return float(estimate)
