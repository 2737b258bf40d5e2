"""Values on plane cells at the centres of a raster's pixels.

The pixels in a cell follow from its corners, so this needs no search, as `probe` does.
"""

from collections.abc import Iterator

import numpy as np

from lodfenics.arrayfile.georeference import Pixels

_TOLERANCE = 1e-6  # In a nodal function. A centre on a cell's edge counts as in it.
_BATCH = 2**18  # Pairs of a cell and a pixel that are looked at together. This bounds the memory.
_NEWTON_STEPS = 8  # For a convex quadrilateral. A triangle or a parallelogram takes one.


def scan(pixels: Pixels, corners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Shape (components, rows, columns), with NaN outside the cells.

    Where cells meet, the value is the mean of theirs.

    Args:
        pixels: At whose centres the values are taken.
        corners: Of triangles, or of quadrilaterals in Basix's order, shape (cells, k, 2).
        values: At these corners, shape (cells, k, components).
    """
    corners = pixels.positions(corners) - 0.5  # Then the centres have whole coordinates.
    sums = np.zeros((pixels.rows * pixels.columns, values.shape[2]))
    hits = np.zeros(len(sums))
    for cells, centres in _candidates(pixels, corners):
        weights = _nodal_functions(corners[cells] - centres[:, None])
        inside = (weights >= -_TOLERANCE).all(axis=1)
        found = centres[inside] @ [1, pixels.columns]
        np.add.at(sums, found, np.einsum("nk,nkc->nc", weights[inside], values[cells[inside]]))
        np.add.at(hits, found, 1)
    hits[hits == 0] = np.nan
    sums /= hits[:, None]
    return sums.T.reshape(-1, pixels.rows, pixels.columns)


def _candidates(pixels: Pixels, corners: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of cells, each with the (column, row) of a centre in its bounding box."""
    lower = corners.min(axis=1)
    upper = corners.max(axis=1)
    slack = _TOLERANCE * (upper - lower)
    limits = [pixels.columns, pixels.rows]
    first = np.clip(np.ceil(lower - slack), 0, limits).astype(np.int64)
    sides = np.clip(np.floor(upper + slack) + 1, 0, limits).astype(np.int64) - first
    counts = sides.prod(axis=1)
    ends = np.cumsum(counts)
    for start in range(0, ends[-1], _BATCH):
        pairs = np.arange(start, min(start + _BATCH, ends[-1]))
        cells = np.searchsorted(ends, pairs, side="right")
        row, column = np.divmod(pairs - ends[cells] + counts[cells], sides[cells, 0])
        yield cells, first[cells] + np.column_stack([column, row])


def _nodal_functions(corners: np.ndarray) -> np.ndarray:
    """Each cell's P1 or Q1 functions at the origin, by Newton's method. NaN if that fails."""
    is_triangle = corners.shape[1] == 3
    # The cell is first + s along + t across + s t twist.
    first, second, third, *rest = np.moveaxis(corners, 0, -1)
    along = second - first
    across = third - first
    twist = np.zeros_like(first) if is_triangle else rest[0] - second - across
    s, t = np.full((2, len(corners)), 0.5)
    with np.errstate(all="ignore"):  # Outside a quadrilateral there may be no solution.
        for _ in range(_NEWTON_STEPS):
            miss = first + s * along + t * across + s * t * twist
            by_s = along + t * twist
            by_t = across + s * twist
            step = np.array([_cross(miss, by_t), _cross(by_s, miss)]) / _cross(by_s, by_t)
            s = s - step[0]
            t = t - step[1]
            has_converged = np.abs(step).max(axis=0) < _TOLERANCE
            if has_converged.all():
                break
        s[~has_converged] = np.nan
        if is_triangle:
            return np.column_stack([1 - s - t, s, t])
        return np.column_stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[0] * second[1] - first[1] * second[0]
