"""Measured values of a log-normal field, from the user's arguments to a kriging system."""

from dataclasses import replace
from typing import Any

import numpy as np

from lodfenics.fields.arguments import LOGARITHMS, describe, numbers
from lodfenics.fields.base import Sites
from lodfenics.fields.circulant import Periodic
from lodfenics.fields.correlation import Correlation
from lodfenics.fields.kriging import Kriging
from lodfenics.fields.moments import Moments
from lodfenics.support.messages import warn

MOST = 5000  # Their dense system then takes 0.2 GB, and five times that while it is built.

_FELT = 0.01  # The correlation below which a measurement outside the box is left out.
_SWING = 3.0  # Sigmas by which the mean may pass the measurements before that gets a warning.
_MISS = 0.1  # Sigmas by which it may miss one, beyond `_SWING` times its error.


class Measurements:
    """Checked data.

    Attributes:
        points: One row each.
        values: Of the coefficient.
        errors: The standard deviation of each one's natural logarithm.
    """

    def __init__(self, given: Any, error: Any) -> None:
        """From a user's pair (points, values), and the `measurement_error`."""
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise TypeError(
                "measurements must be a pair (points, values), or the path of a table with the "
                f"columns x, y and value, not {type(given).__name__}."
            )
        values = np.atleast_1d(numbers("The measurements' values", given[1]))
        points = numbers("The measurements' points", given[0])
        if points.ndim < 2:  # One point, or several on a line
            points = points.reshape((1, -1) if len(values) == 1 else (-1, 1))
        if values.ndim > 1 or points.ndim > 2 or len(points) != len(values) or not len(values):
            raise ValueError(
                "measurements needs a row of coordinates for each value, and at least one. The "
                f"points have shape {points.shape}, and the values {values.shape}."
            )
        if len(values) > MOST:
            raise ValueError(
                f"There are {len(values):,} measurements, beyond the limit of {MOST:,}. Average "
                "those that are close, or make a map of them and give it as the median."
            )
        if (values <= 0).any():
            raise ValueError(
                f"The measurement at {points[values.argmin()].tolist()} is {values.min():g}, but "
                f"values of the coefficient are positive. {LOGARITHMS}"
            )
        errors = numbers("measurement_error", error)
        if errors.shape not in ((), values.shape) or (errors < 0).any():
            raise ValueError(
                "measurement_error must be a standard deviation of ln A that is not negative, or "
                f"one for each of the {len(values)} measurements."
            )
        self.points = points
        self.values = values
        self.errors = np.broadcast_to(errors, values.shape)
        self._systems: dict[tuple[bytes, ...], Kriging] = {}
        self._refuse_contradictions()
        self._used = self._without_repeats()

    def _without_repeats(self) -> np.ndarray:
        """The indices of all but those at the point of an exact one, to which they add nothing."""
        exact: dict[tuple[float, ...], int] = {}
        for index in np.flatnonzero(self.errors == 0).tolist():
            exact.setdefault(tuple(self.points[index]), index)
        stand_ins = [exact.get(tuple(point), index) for index, point in enumerate(self.points)]
        return np.unique(stand_ins)

    def _refuse_contradictions(self) -> None:
        exact = np.column_stack([self.points, self.values])[self.errors == 0]
        rows = np.unique(exact, axis=0)
        if (same := (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1)).any():
            first, second = rows[same.argmax() :][:2]
            raise ValueError(
                f"The measurements at {first[:-1].tolist()} differ: {first[-1]:g} and "
                f"{second[-1]:g}. Give a measurement_error, or keep one."
            )

    def __repr__(self) -> str:
        return describe(np.column_stack([self.points, self.values, self.errors]))

    def places(self, gdim: int) -> np.ndarray:
        """The points that count, with shape (3, m), for a mesh with so many coordinates."""
        given = self.points.shape[1]
        if not gdim <= given <= 3 or self.points[:, gdim:].any():
            raise ValueError(
                f"The measurements have {given} coordinates each, but the mesh has {gdim}."
            )
        return np.pad(self.points[self._used].T, ((0, 3 - given), (0, 0)))

    def kriging(
        self, periodic: Periodic, kept: np.ndarray, points: np.ndarray, moments: Moments
    ) -> Kriging:
        """The system for Z of the kept measurements, with these points and the moments there."""
        kept = self._used[kept]
        median = moments.median[:, 0, 0] if np.ndim(moments.median) > 1 else moments.median
        if (is_fixed := np.equal(moments.sigma, 0)).any():
            raise ValueError(
                f"sigma is 0 at the measurement {self.points[kept][is_fixed.argmax()].tolist()}, "
                "so the field cannot take its value. Leave it out, or raise sigma."
            )
        values = np.log(self.values[kept] / median) / moments.sigma
        errors = self.errors[kept] / moments.sigma
        # The last system is kept, since a multilevel run asks for it on each mesh and stream.
        grid = periodic.step, periodic.width, periodic.sites.lower, periodic.sites.sides
        arrays = (array.tobytes() for array in (*grid, points, values, errors))
        key = (repr(periodic.correlation).encode(), *arrays)
        if key not in self._systems:
            self._systems.clear()
            self._systems[key] = kriging = Kriging(periodic, points, values, errors)
            _warn_of_misfit(kriging, self.points[kept], values, errors)
        return self._systems[key]


def around(
    sites: Sites, points: np.ndarray, correlation: Correlation, lengths: np.ndarray
) -> tuple[Sites, np.ndarray]:
    """The sites in a box that also holds the points that it feels, and the mask of those.

    Args:
        sites: With their own box.
        points: Shape (3, m).
        correlation: The field's.
        lengths: Its correlation length along each of the sites' `axes`.
    """
    gaps = np.maximum(sites.lower - points.T, points.T - sites.upper).clip(min=0)
    kept = np.linalg.norm(gaps[:, sites.axes] / lengths, axis=1) <= correlation.reach(_FELT)
    if not kept.any():
        raise ValueError(
            "All measurements lie far outside the mesh. Give their points in the mesh's "
            "coordinates and units."
        )
    spanned = np.isin(range(3), sites.axes)
    lower = np.where(spanned, np.minimum(sites.lower, points[:, kept].min(axis=1)), sites.lower)
    upper = np.where(spanned, np.maximum(sites.upper, points[:, kept].max(axis=1)), sites.upper)
    return replace(sites, lower=lower, upper=upper), kept


def _warn_of_misfit(
    kriging: Kriging, points: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> None:
    remedy = "Give a measurement_error, a rougher covariance, or a shorter correlation_length."
    misses = np.abs(kriging.fitted - values)
    excess = misses - _SWING * errors
    if excess.max() > _MISS:
        worst = excess.argmax()
        warn(
            f"The field misses the measurement at {points[worst].tolist()} by {misses[worst]:.2g} "
            f"sigma, since it is too close to others that differ. {remedy} A smaller cell_size "
            "may also help."
        )
    elif (swing := np.abs(kriging.mean).max()) > np.abs(values).max() + _SWING:
        warn(
            f"To meet the measurements, the field swings {swing:.2g} sigma from its median. They "
            f"vary more over short distances than the covariance allows. {remedy}"
        )
