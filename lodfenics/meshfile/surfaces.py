"""The surfaces between a grid's layers, as users give them. The first axis counts them."""

from typing import Any

import numpy as np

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
