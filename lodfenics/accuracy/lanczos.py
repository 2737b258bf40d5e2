"""The norm of a symmetric operator from a few Lanczos steps."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

_MOST_STEPS = 30
_SETTLED = 1.005  # Growth per step below which the estimate is taken. Errors need two digits.
_EXHAUSTED = 1e-10  # Of the estimate. A smaller remainder is rounding, and no new direction.


def norm(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    inner: Callable[[np.ndarray, np.ndarray], float] = np.dot,
    *,
    least: int = 7,
) -> float:
    """A lower bound, after at least `least` steps and once it has settled.

    SciPy's eigensolvers take neither distributed vectors nor a bare inner product.
    """
    vector = start / np.sqrt(inner(start, start))
    previous = np.zeros_like(start)
    diagonal: list[float] = []
    beside: list[float] = []
    estimate = 0.0
    for step in range(1, _MOST_STEPS + 1):
        image = apply(vector)
        diagonal.append(inner(image, vector))
        image = image - diagonal[-1] * vector - previous
        before = estimate
        estimate = np.abs(eigvalsh_tridiagonal(diagonal, beside)).max()
        beside.append(np.sqrt(max(inner(image, image), 0.0)))
        if beside[-1] <= _EXHAUSTED * estimate or (step >= least and estimate <= _SETTLED * before):
            break
        previous = beside[-1] * vector
        vector = image / beside[-1]
    return float(estimate)
