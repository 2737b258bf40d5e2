"""Stationary correlation functions of the distance r, measured in correlation lengths."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from lodfenics.support.arguments import choice, positive

COVARIANCES = ("matern", "exponential", "gaussian")
_MAX_SMOOTHNESS = 30  # Beyond it the Bessel function overflows where the correlation is below 1.
_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


@dataclass(frozen=True)
class Correlation:
    """The Matérn function of smoothness nu; exp(-r) for nu = 1/2, exp(-r^2 / 2) for infinity."""

    smoothness: float

    @classmethod
    def named(cls, covariance: Any, smoothness: Any) -> "Correlation":
        """The function that the user's arguments select."""
        choice("covariance", covariance, COVARIANCES)
        if positive("smoothness", smoothness) > _MAX_SMOOTHNESS:
            raise ValueError(
                f"smoothness must be at most {_MAX_SMOOTHNESS}, not {smoothness}. "
                "Use covariance='gaussian', the limit of large smoothness."
            )
        return cls({"exponential": 0.5, "gaussian": np.inf}.get(covariance, float(smoothness)))

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        nu = self.smoothness
        if nu == np.inf:
            return np.exp(-(distance**2) / 2)
        z = np.sqrt(2 * nu) * distance
        # The closed forms are much faster than the Bessel function.
        if polynomial := _POLYNOMIALS.get(nu):
            return np.polyval(polynomial, z) * np.exp(-z)
        bessel = special.kv(nu, z)
        with np.errstate(invalid="ignore", over="ignore"):
            value = 2 ** (1 - nu) / special.gamma(nu) * z**nu * bessel
        return np.where(np.isinf(bessel), 1.0, np.where(bessel == 0, 0.0, value))

    def on_grid(self, lags: list[np.ndarray]) -> np.ndarray:
        """The values on the tensor grid of these lags, one array of them per axis."""
        return self(np.sqrt(reduce(np.add.outer, [lag**2 for lag in lags])))

    def reach(self, value: float) -> float:
        """The distance, rounded up by at most 5%, at which the correlation falls to this value."""
        distances = np.geomspace(1e-6, 1e3, 451)
        return float(distances[np.count_nonzero(self(distances[:-1]) > value)])
