"""The facets on a grid's sides.

`nodes` has the number of each node, `present` marks the cells of the mesh, and `is_thick` those of
the grid that have any thickness.
"""

import numpy as np

from lodfenics.meshfile.surface_checks import some
from lodfenics.meshfile.surfaces import at_corners

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")  # Their tags count from 1.


def _is_rising(coordinate: np.ndarray, axis: int) -> bool:
    return bool(np.nansum(np.sign(np.diff(coordinate, axis=axis))) > 0)


def land_surface(
    heights: np.ndarray, nodes: np.ndarray, present: np.ndarray, is_thick: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The top facet of each column that has cells, and the columns with inactive ones above it."""
    if _is_rising(heights, 0):
        nodes, present, is_thick = nodes[::-1], present[::-1], is_thick[::-1]
    layers = present.argmax(axis=0)
    facets = np.take_along_axis(at_corners(nodes, skip=1), layers[None, ..., None], 0)[0]
    has_cells = present.any(axis=0)
    return facets[has_cells], has_cells & (layers > is_thick.argmax(axis=0))


def sides_of(
    names: list[str],
    coordinates: list[np.ndarray],
    nodes: np.ndarray,
    present: np.ndarray,
    is_thick: np.ndarray,
) -> dict[str, np.ndarray]:
    """The facets of the mesh on each side of the grid."""
    sides = {}
    for axis, name in enumerate(names):
        is_rising = _is_rising(coordinates[axis], axis)
        ends = {"min": 0, "max": -1} if is_rising else {"min": -1, "max": 0}
        for word, end in ends.items():
            facets = at_corners(np.asarray(nodes.take(end, axis)))
            shown = present.take(end, axis)
            if axis == 0:  # Where the outer layers have pinched out, the next one shows.
                inward = slice(None, None, 2 * end + 1)
                first = is_thick[inward].argmax(axis=0, keepdims=True)
                shown = np.take_along_axis(present[inward], first, 0)[0]
            sides[name + word] = facets[shown]
    return dict(sorted(sides.items(), key=lambda side: SIDES.index(side[0])))


def outcrop_notice(top: str, columns: np.ndarray) -> str:
    """For a condition on the top side, which lacks these columns."""
    return (
        f"{top!r} leaves out the columns ({some(columns)}) whose top cell is inactive, so that a "
        "lower layer crops out. Give grid_mesh outcrops=True to reach the uppermost active cells, "
        "as recharge does, or outcrops=False to keep to the top layer."
    )
