"""The sampling error, from the scatter of independent partial means."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from lodfenics.accuracy import lanczos
from lodfenics.stored.cross import Cross


@dataclass(frozen=True)
class Errors:
    """Estimates of an operator's errors, relative to its norm as a map from L2 to L2.

    Neither covers the fine mesh's own error, or the response to the boundary data.

    Attributes:
        compression: Projection, truncation and localization, measured on the pilot samples.
        sampling: The standard error of the average, or None for one sample or given weights.
        quantile: Student's factor from a standard error to a 95% interval, or None likewise.
        pilots: Number of pilot samples.
    """

    compression: float
    sampling: float | None
    quantile: float | None
    pilots: int

    @property
    def total(self) -> float:
        """Both at 95% confidence. They add in squares, since they act on different scales."""
        return math.hypot(self.compression, (self.sampling or 0.0) * (self.quantile or 0.0))

    def __str__(self) -> str:
        sampling = "not defined"
        if self.sampling is not None:
            sampling = f"{self.sampling:.2g} (standard error), total {self.total:.2g} (95%)"
        return f"compression {self.compression:.2g}, sampling {sampling}"


def deviations(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows whose squares add up to the variance of the mean, for any linear quantity.

    Args:
        sums: Independent weighted sums of sample vectors, shape (n, length).
        weights: The weight in each. Sums of weight 0 are empty and left out.
    """
    count = np.count_nonzero(weights)
    if count < 2:
        return sums[:0].copy()
    mean, result = sums.sum(axis=0) / weights.sum(), sums[weights > 0]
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
