"""The heights of a grid's nodes, from the surfaces between its layers, along the first axis."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from lodfenics.meshfile import surface_checks
from lodfenics.meshfile.surfaces import at_corners
from lodfenics.support.messages import warn

_NO_THICKNESS = 1e-9  # Of the thickest cell. So little is rounding, and would spoil the matrices.
# By this factor, a layer at a node may be thinner or thicker than in all cells around. That changes
# their resistance by a tenth, which is no more than Q1 and cell centres differ by anyway.
_DISTORTION = 1.25
_SWELLING = 2.0  # Likewise, for a layer that takes up the room of one which pinches out.


def node_heights(
    name: str,
    surfaces: np.ndarray,
    edges: Sequence[np.ndarray],
    active: np.ndarray,
    passing: np.ndarray,
) -> np.ndarray:
    """Checked heights, of which those that nearly coincide are equal.

    Args:
        name: Of the argument.
        surfaces: From `stacked_surfaces`.
        edges: Along the other axes, in the order of the array's.
        active: The cells that count. Whatever the surfaces hold elsewhere is ignored.
        passing: Cells between active ones that lose their thickness.
    """
    is_centred = surfaces.shape[1:] == active.shape[1:]
    counted = active if is_centred else _to_nodes(active) > 0
    places = [(each[1:] + each[:-1]) / 2 if is_centred else each for each in edges]
    bounding = _bounding(counted)
    surface_checks.refuse(bounding & ~np.isfinite(surfaces), places, name, "is not finite")
    surfaces = np.where(bounding, surfaces, np.nan)
    fill = surface_checks.fill_value(name, surfaces, places)
    steps = np.diff(surfaces, axis=0)
    sense = np.sign(np.sign(steps[counted]).sum()) or 1.0  # The top may come first.
    rounding = 4 * np.spacing(np.nanmax(np.abs(surfaces)))
    slack = _NO_THICKNESS * np.abs(steps[counted]).max() + rounding
    surface_checks.refuse_crossing(counted & (sense * steps < -slack), places, name, fill)
    if fill:
        warn(fill)

    solid = counted & (np.abs(steps) > slack)
    heights = sense * surfaces
    if passing.any():
        heights = _without(heights, passing if is_centred else _to_nodes(passing) > 0)
    pinched = np.abs(np.diff(heights, axis=0)) <= slack
    if is_centred:
        if not fill:
            surface_checks.warn_of_faults(name, heights, places, solid)
        heights = _from_centres(heights, edges, _to_nodes(pinched) > 0, slack)
    else:
        solid = active & at_corners(solid, skip=1).any(axis=-1)
        heights = _closed(heights, pinched, slack)
    lost = solid & ~at_corners(np.diff(heights, axis=0) > 0, skip=1).any(axis=-1)
    if lost.any():
        warn(
            f"Active cells ({surface_checks.some(lost)}) are left out, since their layer pinches "
            "out at all their corners. To keep them, give the surfaces at the nodes, with some "
            "thickness there."
        )
    return sense * heights


def _without(heights: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """The layers after a removed one close up, and so keep their thickness and their resistance."""
    result = heights.copy()
    shift = np.zeros(heights.shape[1:])
    for layer, is_removed in enumerate(removed):
        result[layer + 1] = np.where(is_removed, result[layer], heights[layer + 1] + shift)
        moved = result[layer + 1] - heights[layer + 1]
        shift = np.where(is_removed & np.isfinite(moved), moved, shift)
    return result


def _from_centres(
    heights: np.ndarray, edges: Sequence[np.ndarray], pinched: np.ndarray, slack: float
) -> np.ndarray:
    """The means of rising heights around each node, as far as they keep the layers' thickness."""
    thickness = np.diff(heights, axis=0)
    meant = _interpolated(thickness, edges)
    nodes = _interpolated(heights, edges)

    # Where a layer ends, the surfaces on its two sides are means over different cells. On a slope
    # these can be further off than a thin layer is thick.
    found = np.diff(_closed(nodes, np.zeros_like(pinched), slack), axis=0)
    least = _around(np.fmin, thickness, np.nan) / _DISTORTION - slack
    most = _around(np.fmax, thickness, np.nan) * _DISTORTION + slack
    distorted = (~pinched & (meant > slack) & ((found < least) | (found > most))).any(axis=0)
    steps = np.where(np.isnan(meant), found, meant)[:, distorted].clip(min=0)
    best_known = _to_nodes(np.isfinite(heights))[:, distorted].argmax(axis=0)
    nodes[:, distorted] = _stacked(nodes[:, distorted], steps, best_known)

    # The room of a layer that pinches out goes to the next. If that one is thin, the thickest
    # takes it instead.
    closed = _closed(nodes, pinched, slack)
    steps = np.where(pinched, 0, np.diff(nodes, axis=0))
    gains = np.diff(closed, axis=0) - steps
    thickest = np.where(np.isnan(meant), 0, steps).argmax(axis=0)
    is_thickest = np.equal.outer(np.arange(len(steps)), thickest)
    swollen = ~is_thickest & (meant > slack) & (gains > (_SWELLING - 1) * steps + slack)
    chosen = swollen.any(axis=0)
    steps += is_thickest * np.nansum(gains, axis=0)
    first_known = np.isfinite(nodes[:, chosen]).argmax(axis=0)
    closed[:, chosen] = _stacked(closed[:, chosen], steps[:, chosen], first_known)
    return _closed(closed, pinched, slack)


def _stacked(heights: np.ndarray, steps: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Columns of heights with these steps between them, from one in each column that stays.

    A step that is not known leaves the height beyond it as it is.
    """
    result = heights.copy()
    for layer, step in enumerate(steps):
        moves = (layer >= kept) & np.isfinite(result[layer] + step)
        result[layer + 1, moves] = (result[layer] + step)[moves]
    for layer, step in reversed(list(enumerate(steps))):
        moves = (layer < kept) & np.isfinite(result[layer + 1] - step)
        result[layer, moves] = (result[layer + 1] - step)[moves]
    return result


def _closed(heights: np.ndarray, pinched: np.ndarray, slack: float) -> np.ndarray:
    """A pinched layer's second surface lies on its first, and no layer reaches into another."""
    result = heights.copy()
    for below, above, is_pinched in zip(result[:-1], result[1:], pinched, strict=True):
        closed = is_pinched | (above - below <= slack)
        above[closed] = below[closed]
    return result


def _bounding(cells: np.ndarray) -> np.ndarray:
    """For each surface, where it bounds one of the marked cells."""
    padded = np.pad(cells, [(1, 1)] + [(0, 0)] * (cells.ndim - 1))
    return padded[:-1] | padded[1:]


def _around(combine: np.ufunc, values: np.ndarray, outside: float) -> np.ndarray:
    """In each layer, combine the values of the cells around each node."""
    widths = [(0, 0)] + [(1, 1)] * (values.ndim - 1)
    padded = np.pad(values.astype(float), widths, constant_values=outside)
    shifts = product((slice(None, -1), slice(1, None)), repeat=values.ndim - 1)
    return reduce(combine, (padded[:, *shift] for shift in shifts))


def _to_nodes(values: np.ndarray) -> np.ndarray:
    """In each layer, the sum over the cells around each node."""
    return _around(np.add, values, 0.0)


def _interpolated(values: np.ndarray, edges: Sequence[np.ndarray]) -> np.ndarray:
    """From the cells' centres to the nodes. These weights keep a plane, except at the rim."""
    known = np.isfinite(values)
    weights = known / reduce(np.multiply.outer, [np.abs(np.diff(each)) for each in edges])
    with np.errstate(invalid="ignore"):  # A node with no known cell around it is not used.
        return _to_nodes(weights * np.where(known, values, 0)) / _to_nodes(weights)
