"""The surfaces between a grid's layers, as heights of its nodes. The first axis counts them."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from lodfenics.support.messages import warn

_NO_THICKNESS = 1e-9  # Of the thickest cell. So little is rounding, and would spoil the matrices.
# By dimension, the offsets of a cell's corners along the array's axes, in the order of gmsh.
_ROUND = [(0, 0), (0, 1), (1, 1), (1, 0)]
_CORNERS: list[list[tuple[int, ...]]] = [
    [()],
    [(0,), (1,)],
    [*_ROUND],
    [(layer, *corner) for layer in (0, 1) for corner in _ROUND],
]


def at_corners(values: np.ndarray, skip: int = 0) -> np.ndarray:
    """From a value per node, those at each cell's corners. The first `skip` axes are kept."""
    ends = (slice(None, -1), slice(1, None))
    kept = (slice(None),) * skip
    offsets = _CORNERS[values.ndim - skip]
    return np.stack([values[*kept, *(ends[bit] for bit in corner)] for corner in offsets], -1)


def as_numbers(name: str, given: Any) -> np.ndarray:
    """A user's array as floats, with NaN where it is masked."""
    try:
        return np.ma.filled(np.ma.asarray(given).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a rectangular array of real numbers.") from None


def stacked_surfaces(name: str, given: Any, plan: tuple[int, ...]) -> np.ndarray:
    """One array of all surfaces, in which a number stands for a level one.

    Args:
        name: Of the argument.
        given: Its value.
        plan: The number of cells along the other axes.
    """
    surfaces = [as_numbers(name, surface) for surface in given]
    shapes = {surface.shape for surface in surfaces} - {()}
    at_nodes = tuple(count + 1 for count in plan)
    if len(surfaces) < 2 or shapes not in ({plan}, {at_nodes}):
        raise ValueError(
            f"{name} must be edges, or at least two surfaces that all have the shape {at_nodes} "
            f"of the nodes or all the shape {plan} of the cells. It has {len(surfaces)} of the "
            f"shapes {sorted(shapes)}."
        )
    return np.array(np.broadcast_arrays(*surfaces))


def node_heights(
    name: str, surfaces: np.ndarray, edges: Sequence[np.ndarray], active: np.ndarray
) -> np.ndarray:
    """Checked heights, of which those that nearly coincide are equal.

    Args:
        name: Of the argument.
        surfaces: From `stacked_surfaces`.
        edges: Along the other axes, in the order of the array's.
        active: The cells that count. Whatever the surfaces hold elsewhere is ignored.
    """
    is_centred = surfaces.shape[1:] == active.shape[1:]
    counted = active if is_centred else _to_nodes(active) > 0
    bounding = _bounding(counted)
    places = [(each[1:] + each[:-1]) / 2 if is_centred else each for each in edges]
    _refuse(bounding & ~np.isfinite(surfaces), places, f"Surface {{}} of {name} is not finite")
    surfaces = np.where(bounding, surfaces, np.nan)
    steps = np.diff(surfaces, axis=0)
    sense = np.sign(np.sign(steps[counted]).sum()) or 1.0  # The top may come first.
    rounding = 4 * np.spacing(np.nanmax(np.abs(surfaces)))
    slack = _NO_THICKNESS * np.abs(steps[counted]).max() + rounding
    crossing = f"Layer {{}} has a negative thickness: the surfaces of {name} cross"
    _refuse(counted & (sense * steps < -slack), places, crossing)
    pinched = np.abs(steps) <= slack
    heights = sense * surfaces
    solid = counted & ~pinched
    if is_centred:
        heights = _interpolated(heights, edges)
        pinched = _to_nodes(pinched) > 0
    for below, above, is_pinched in zip(heights[:-1], heights[1:], pinched, strict=True):
        # Means over different cells can cross, and no cell may reach into the one before.
        closed = is_pinched | (above - below <= slack)
        above[closed] = below[closed]
    if is_centred:
        lost = solid & ~at_corners(np.diff(heights, axis=0) > 0, skip=1).any(axis=-1)
        if lost.any():
            index = tuple(np.argwhere(lost)[0].tolist())
            warn(
                f"Active cells ({lost.sum():,}, one at index {index}) are left out, since their "
                "layer pinches out at all their corners. To keep them, give the surfaces at the "
                "nodes."
            )
    return sense * heights


def _bounding(cells: np.ndarray) -> np.ndarray:
    """For each surface, where it bounds one of the marked cells."""
    padded = np.pad(cells, [(1, 1)] + [(0, 0)] * (cells.ndim - 1))
    return padded[:-1] | padded[1:]


def _to_nodes(values: np.ndarray) -> np.ndarray:
    """In each layer, the sum over the cells around each node."""
    padded = np.pad(values.astype(float), [(0, 0)] + [(1, 1)] * (values.ndim - 1))
    shifts = product((slice(None, -1), slice(1, None)), repeat=values.ndim - 1)
    return reduce(np.add, (padded[:, *shift] for shift in shifts))


def _interpolated(heights: np.ndarray, edges: Sequence[np.ndarray]) -> np.ndarray:
    """From the cells' centres to the nodes. These weights keep a plane, except at the rim."""
    known = np.isfinite(heights)
    weights = known / reduce(np.multiply.outer, [np.abs(np.diff(each)) for each in edges])
    with np.errstate(invalid="ignore"):  # A node with no known cell around it is not used.
        return _to_nodes(weights * np.where(known, heights, 0)) / _to_nodes(weights)


def _refuse(bad: np.ndarray, places: Sequence[np.ndarray], cause: str) -> None:
    if bad.any():
        layer, *indices = np.argwhere(bad)[0]
        place = [float(axis[index]) for axis, index in zip(places, indices, strict=True)][::-1]
        raise ValueError(
            f"{cause.format(layer)} at {place}. Mend the heights, or make the cells there inactive."
        )
