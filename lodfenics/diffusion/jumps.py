"""A user's function on facets where it jumps, as the flux under a pond does.

Its values at the vertices would smear the jump over a whole facet, or miss the pond. So such a
facet gets the linear or bilinear function that is nearest to it, and that has its integral.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lodfenics.support.parallel import Comm, largest, smallest, together, total

type Evaluate = Callable[[np.ndarray], np.ndarray]  # From points in rows to values

# For a look at all facets, and for that at the suspects: about how many points it may take in all,
# and the fewest along an edge.
_GLANCE = 200_000, 2
_STUDY = 4_000_000, 16
_MOST_ALONG_AN_EDGE = 1024
_AT_ONCE = 500_000  # Points

_SUSPECT = 0.1  # Of the range on a facet: so far from its interpolant, a function gets a study.
_JUMP = 0.3  # Of that range. With 16 points along an edge, a parabola's values are closer.
_ROUNDING = 1e-9  # Of the values


def with_jumps(
    comm: Comm, evaluate: Evaluate, corners: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The values at each facet's corners, changed only where the function jumps. Collective.

    Args:
        comm: The ranks that share the facets.
        evaluate: The function.
        corners: Coordinates, shape (facets, corners, gdim).
        values: The function there, shape (facets, corners).
    """
    if corners.shape[1] == 1:
        return values
    weights = _lattice(corners.shape[1], total(comm, len(corners)), *_GLANCE)
    is_suspect = np.zeros(len(corners), bool)
    with together(comm):
        for some, inside in _inside(evaluate, corners, weights):
            misses, spans = _misses(values[some], inside, weights)
            is_suspect[some] = misses > _SUSPECT * spans
    suspects = np.flatnonzero(is_suspect)

    weights = _lattice(corners.shape[1], total(comm, len(suspects)), *_STUDY)
    fit = np.linalg.solve(weights.T @ weights, weights.T).T
    highest = largest(comm, float(values.max(initial=-np.inf)))
    whole_span = highest - smallest(comm, float(values.min(initial=np.inf)))
    result = values.copy()
    with together(comm):
        for some, inside in _inside(evaluate, corners[suspects], weights):
            facets = suspects[some]
            misses, spans = _misses(values[facets], inside, weights)
            gaps = np.diff(np.sort(np.hstack([values[facets], inside])), axis=1).max(axis=1)
            # Many jumps in one facet leave no wide gap, but its vertices say little of it.
            jumps = (gaps > _JUMP * spans) | (misses > _JUMP * whole_span)
            result[facets[jumps]] = inside[jumps] @ fit
    return result


def _lattice(corners: int, facets: int, points: int, fewest: int) -> np.ndarray:
    """A facet's nodal functions at the midpoints of its equal parts, shape (parts, corners)."""
    dim = 1 if corners == 2 else 2
    count = int(np.clip((points / max(facets, 1)) ** (1 / dim), fewest, _MOST_ALONG_AN_EDGE))
    if facets == 0:
        count = fewest
    middles = (np.arange(count) + 0.5) / count
    along = np.column_stack([1 - middles, middles])
    if corners == 2:
        return along
    if corners == 4:
        return np.kron(along, along)
    squares = np.indices((count, count)).reshape(2, -1).T
    centroids = np.vstack([squares + 1 / 3, squares + 2 / 3]) / count
    centroids = centroids[centroids.sum(axis=1) < 1]
    return np.column_stack([1 - centroids.sum(axis=1), centroids])


def _inside(
    evaluate: Evaluate, corners: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Some facets at a time, and the function on their lattices, shape (facets, parts)."""
    step = max(_AT_ONCE // len(weights), 1)
    for first in range(0, len(corners), step):
        some = slice(first, first + step)
        # A coordinate that all corners share must stay exact, for tests such as x == 0.1.
        origins = corners[some, :1]
        points = origins + weights @ (corners[some] - origins)
        yield some, evaluate(points.reshape(-1, points.shape[-1])).reshape(len(points), -1)


def _misses(
    values: np.ndarray, inside: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each facet, the greatest distance from the interpolant, and the function's range.

    A function may be undefined off a curved boundary. Both are then NaN, and fail every test.
    """
    everywhere = np.hstack([values, inside])
    everywhere[~np.isfinite(everywhere)] = np.nan
    spans = np.maximum(np.ptp(everywhere, axis=1), _ROUNDING * np.abs(everywhere).max(axis=1))
    return np.abs(everywhere[:, values.shape[1] :] - values @ weights.T).max(axis=1), spans
