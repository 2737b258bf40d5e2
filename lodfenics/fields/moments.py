"""The median and the sigma of a log-normal field, which may vary in space."""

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


class Moments:
    """At some points. The median may be a matrix at each, and a constant may be one number."""

    def __init__(
        self, sites: Sites, median: Any, sigma: Any, points: np.ndarray | None = None
    ) -> None:
        """At the sites, or in the fine cells that hold points of shape (3, m). Collective."""

        def read(name: str, given: Any) -> Any:
            if isinstance(given, float):
                return given
            try:
                if points is None:
                    return fixed_values(sites, given)
                assert sites.probe is not None
                return sites.probe(given, points)
            except (ValueError, TypeError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"The {name} cannot be read: {error}") from error

        median, sigma = run_all([partial(read, "median", median), partial(read, "sigma", sigma)])
        if np.ndim(sigma) > 1:
            raise ValueError("sigma must be a scalar, but gives a matrix on each cell.")
        least = np.diagonal(median, axis1=1, axis2=2).min(axis=1) if np.ndim(median) > 1 else median
        places = (sites.x if points is None else points)[: sites.gdim]
        _require("The median", least, least > 0, "positive", places)
        _require("sigma", sigma, sigma >= 0, "zero or positive", places)
        self.median = median
        self.sigma = sigma

    def coefficient(self, normal: np.ndarray) -> np.ndarray:
        """median exp(sigma Z)."""
        factor = np.exp(self.sigma * normal)
        return self.median * (factor[:, None, None] if np.ndim(self.median) > 1 else factor)


def _require(name: str, values: Any, holds: Any, quality: str, places: np.ndarray) -> None:
    good = holds & np.isfinite(values)
    if not good.all():
        value = values[good.argmin()]
        hint = f" {LOGARITHMS}" if value < 0 and name != "sigma" else ""
        raise ValueError(
            f"{name} must be finite and {quality}, but is {value:g} at x = "
            f"{places[:, good.argmin()].tolist()}.{hint}"
        )
