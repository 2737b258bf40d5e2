"""The median and the sigma of a log-normal field, which may vary in space."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.fields.arguments import LOGARITHMS, fixed_coefficient
from lodfenics.fields.base import Sites, fixed_values, run_all
from lodfenics.support.arguments import positive


def checked_moments(median: Any, sigma: Any) -> dict[str, Any]:
    """A user's arguments, by their names, as far as they can be checked without the mesh."""
    if isinstance(sigma, Real | str | None):
        sigma = positive("sigma", sigma, or_zero=True)
    else:
        sigma = fixed_coefficient("sigma", sigma)
    return {"median": fixed_coefficient("median", median), "sigma": sigma}


@dataclass(frozen=True)
class Moments:
    """At some points. The median may be a matrix at each, and a constant may be one number."""

    median: Any
    sigma: Any

    @classmethod
    def at_sites(cls, sites: Sites, median: Any, sigma: Any) -> "Moments":
        """Collective as `Sites.evaluate` is."""
        return cls._checked(sites, sites.x, partial(fixed_values, sites), median, sigma)

    @classmethod
    def at_points(cls, sites: Sites, points: np.ndarray, median: Any, sigma: Any) -> "Moments":
        """Those of the fine cells that hold the points, shape (3, m). Collective."""

        def values(given: Any) -> np.ndarray:
            assert sites.probe is not None
            return sites.probe(given, points)

        return cls._checked(sites, points, values, median, sigma)

    @classmethod
    def _checked(
        cls, sites: Sites, x: np.ndarray, values: Any, median: Any, sigma: Any
    ) -> "Moments":
        def read(name: str, given: Any) -> Any:
            try:
                return given if isinstance(given, float) else values(given)
            except (ValueError, TypeError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"The {name} cannot be read: {error}") from error

        median, sigma = run_all([partial(read, "median", median), partial(read, "sigma", sigma)])
        if np.ndim(sigma) > 1:
            raise ValueError("sigma must be a scalar, but gives a matrix on each cell.")
        least = np.diagonal(median, axis1=1, axis2=2).min(axis=1) if np.ndim(median) > 1 else median
        places = x[: sites.gdim]
        _require("The median", least, least > 0, "positive", places)
        _require("sigma", sigma, sigma >= 0, "zero or positive", places)
        return cls(median, sigma)

    def coefficient(self, normal: np.ndarray) -> np.ndarray:
        """median exp(sigma Z)."""
        factor = np.exp(self.sigma * normal)
        return self.median * (factor[:, None, None] if np.ndim(self.median) > 1 else factor)


def _require(name: str, values: Any, holds: Any, quality: str, places: np.ndarray) -> None:
    good = holds & np.isfinite(values)
    if not good.all():
        value = values[good.argmin()]
        raise ValueError(
            f"{name} must be finite and {quality}, but is {value:g} at x = "
            f"{places[:, good.argmin()].tolist()}."
            + f" {LOGARITHMS}"
            * bool(value < 0 and name != "sigma")
        )
