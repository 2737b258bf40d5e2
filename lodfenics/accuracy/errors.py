"""The estimates that are stored with an operator."""

import math
from dataclasses import dataclass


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
    def interval(self) -> float:
        """The sampling error at 95% confidence, or 0 where it is not defined."""
        return (self.sampling or 0.0) * (self.quantile or 0.0)

    @property
    def total(self) -> float:
        """Both at 95% confidence. They add in squares, since they act on different scales."""
        return math.hypot(self.compression, self.interval)

    def __str__(self) -> str:
        sampling = "not defined"
        if self.sampling is not None:
            sampling = f"{self.sampling:.2g} (standard error), total {self.total:.2g} (95%)"
        return f"compression {self.compression:.2g}, sampling {sampling}"
