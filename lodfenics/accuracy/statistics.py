"""The sampling error, from the scatter of independent partial means."""

import math
from functools import partial

import numpy as np
from scipy import special

from lodfenics.accuracy import lanczos
from lodfenics.stored.cross import Cross
from lodfenics.stored.errors import Errors


def deviations(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows whose squares add up to the variance of the mean, for any linear quantity.

    Args:
        sums: Independent weighted sums of sample vectors, shape (n, length).
        weights: The weight in each. Sums of weight 0 are empty and left out.
    """
    count = np.count_nonzero(weights)
    if count < 2:
        return sums[:0].copy()
    mean = sums.sum(axis=0) / weights.sum()
    result = sums[weights > 0]
    for row, weight in zip(result, weights[weights > 0], strict=True):
        row -= weight * mean
    result *= math.sqrt(count / (count - 1)) / weights.sum()
    return result


def assess(
    cross: Cross, mean: np.ndarray, scatter: np.ndarray, compression: float, pilots: int
) -> Errors:
    """Add the sampling error of `mean`, whose `deviations` are `scatter`, to the compression's."""
    if len(scatter) == 0:
        return Errors(compression, None, None, pilots)
    start = np.random.default_rng(0).standard_normal(cross.sizes[-1])
    size, *spreads = (lanczos.norm(partial(cross.multiply, row), start) for row in (mean, *scatter))
    quantile = float(special.stdtrit(len(scatter) - 1, 0.975))
    return Errors(compression, math.hypot(*spreads) / size, quantile, pilots)
