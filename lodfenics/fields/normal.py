"""Samples of a stationary Gaussian field of variance 1, turned and conditioned as asked."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from lodfenics.fields.base import FieldSampler, Sites, Stream
from lodfenics.fields.circulant import Periodic
from lodfenics.fields.kriging import Kriging
from lodfenics.fields.modes import LowModes, by_frequency
from lodfenics.fields.points import mirrored


def turning(sites: Sites, angle: float) -> Callable[[np.ndarray], np.ndarray]:
    """The map of points, shape (3, n), to axes that are turned anticlockwise by so many degrees."""
    if angle == 0:
        return lambda x: x
    axes = sites.axes[:2]
    if len(axes) < 2:
        raise ValueError("angle needs a mesh that extends along two axes. Leave it out.")
    cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    matrix = np.eye(3)
    matrix[np.ix_(axes, axes)] = [[cosine, sine], [-sine, cosine]]
    origin = sites.lower[:, None]
    return lambda x: matrix @ (x - origin)


def turned(sites: Sites, angle: float) -> Sites:
    """The sites in those axes, with a box that holds their former one."""
    if angle == 0:
        return sites
    turn = turning(sites, angle)
    corners = turn(np.transpose(list(product(*zip(sites.lower, sites.upper, strict=True)))))
    extents = sites.extents
    if extents is not None:
        extents = np.linalg.norm(turn(sites.lower[:, None] + np.diag(extents)), axis=1)
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    return replace(sites, x=turn(sites.x), lower=lower, upper=upper, extents=extents)


def fluctuations(
    periodic: Periodic, stream: Stream, kriging: Kriging | None = None
) -> FieldSampler:
    """The sampler of the field at the sites, less its conditional mean if it has one."""

    def white_noise(index: int) -> np.ndarray:
        normals = stream.generator(index).standard_normal((*periodic.amplitude.shape, 2))
        return normals.view(complex)[..., 0]

    modes: Periodic | LowModes = periodic
    noise: FieldSampler = white_noise
    if stream.term is not None:
        modes, noise = by_frequency(periodic, stream)
    to_sites = modes.at(periodic.sites.x)
    if kriging is None:
        return mirrored(lambda index: to_sites @ modes.from_noise(noise(index)), stream)
    to_points = modes.at(kriging.points)
    to_nodes = to_points.T.tocsc()
    of_errors = stream.child(0)

    def conditioned(index: int) -> np.ndarray:
        # With only the first modes, this is the expectation of the whole field's low modes.
        field = modes.from_noise(noise(index))
        errors = kriging.errors * of_errors.generator(index).standard_normal(len(kriging.errors))
        weights = kriging.weights(to_points @ field + errors)
        return to_sites @ (field - modes.covariance(to_nodes @ weights))

    return mirrored(conditioned, stream)
