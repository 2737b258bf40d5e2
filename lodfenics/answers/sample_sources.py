"""A user's source as the kept samples take it. All is collective on the mesh's ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lodfenics.fields import Ensemble, Field
from lodfenics.fields.base import Sites, Stream
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.points import as_points
from lodfenics.space.sources import Wells, rates_of
from lodfenics.support.parallel import together

# Of a random source's stream. No composite field has so many parts, so the source is independent
# of the coefficient, even where the two are the same field.
_BRANCH = 2**31

_SAME_PLACE = 1e-9  # Of a fine cell's width.


class Split(NamedTuple):
    """A source as wells at the named points, and a rest.

    Attributes:
        rates: One for each named point.
        rest: A source.
    """

    rates: np.ndarray
    rest: Any


def split(mesh: FineMesh, named: np.ndarray, source: Any) -> Split:
    """For the `named` points, shape (n, 3). Local."""
    if not isinstance(source, Wells):
        return Split(np.zeros(len(named)), source)
    rates, rest = split(mesh, named, source.background)
    points = as_points(source.points, mesh.gdim, "Wells")
    given = rates_of(source, len(points))
    others = []
    for index, point in enumerate(points):
        same = np.flatnonzero(np.abs(named - point).max(axis=1) <= _SAME_PLACE * mesh.spacing)
        if len(same):
            rates[same[0]] += given[index]
        else:
            others.append(index)
    if others:
        rest = Wells(points[others], given[others], rest)
    return Split(rates, rest)


def random_source(
    sites: Sites, mesh: FineMesh, source: Any, seed: int, count: int, weights: np.ndarray | None
) -> Callable[[int], Any] | None:
    """The source of each of `count` samples with some `weights`, or None if it is not random."""
    if isinstance(source, Wells):
        background = random_source(sites, mesh, source.background, seed, count, weights)
        return background and (lambda index: replace(source, background=background(index)))
    if not isinstance(source, Field):
        return None
    with together(mesh.comm):
        field = source.on(sites)
        if isinstance(field, Ensemble):
            # Its items are sources as they are: wells, or functions that vary inside a cell.
            sites = replace(sites, evaluate=lambda item: item)
        if field.is_fixed:
            return None
        _require_fit(field, count, weights)
        sampler = field.bind(sites, Stream(seed, branch=(_BRANCH,)))

    def draw(index: int) -> Any:
        with together(mesh.comm):
            values = sampler(index)
        if isinstance(field, Ensemble):
            return values
        return mesh.cell_function(values, "source")

    return draw


def _require_fit(field: Field, count: int, weights: np.ndarray | None) -> None:
    if field.count is not None and field.count < count:
        raise ValueError(
            f"The random source has {field.count} realisations, but the operator has kept {count} "
            "samples. Source i goes with sample i, so give one for each."
        )
    if field.probabilities is None:
        return
    own = field.probabilities[:count]
    expected = np.full(count, 1 / count) if weights is None else weights
    if not np.allclose(own, expected * own.sum()):
        raise ValueError(
            "The random source has other weights than the kept samples. Source i goes with sample "
            "i and has its weight, so leave the source's weights out."
        )
