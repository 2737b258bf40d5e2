"""The sampling error, from the scatter of independent partial means."""

import math

import numpy as np
from scipy import special

# Times Student's factor, for one number. Its partial means are skewed, and a run has mostly missed
# the samples that would raise their scatter. Without it, 95% intervals cover 85% of wells.
SKEWED = 1.25


def student(freedom: float) -> float:
    """The factor from a standard error with so many degrees of freedom to a 95% interval."""
    return float(special.stdtrit(max(freedom, 1), 0.975))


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
