"""Find heights in a grid's surfaces that are not meant, or that its mesh cannot follow.

Surfaces have NaN where they bound no active cell. `places` are the coordinates of their entries
along each axis of the plan, in the order of the array's.
"""

from collections.abc import Sequence

import numpy as np

from lodfenics.support.messages import warn

_MEND = "Mend the heights, or make the cells there inactive."
# What programs write for no data, with either sign. Single precision matches both kinds of floats.
_FILLS = np.array(
    [
        *(10**digits - 1 for digits in range(3, 8)),
        *(10**digits for digits in range(5, 15)),
        *(888, 8888, 999.25, 999.9, 999.99, 9999.9, 9999.99, 2**15 - 1, 2**15, 2**16 - 1, 2**31),
    ],
    np.float32,
)
ABSURD = 1e15  # No height in any unit. 1e20, 1e30 and the greatest floats are all fill values.
_APART = 0.1  # Of a fill value's size. With another height so near, it is a true height.
# An offset by this part of the distance between two centres tilts both cells by a quarter. The
# layer then conducts 6% less along itself.
_STEEP = 0.5


def some(cells: np.ndarray) -> str:
    """For messages, how many entries of a mask are true, and the index of one."""
    return f"{cells.sum():,}, one at index {tuple(np.argwhere(cells)[0].tolist())}"


def _first(bad: np.ndarray, places: Sequence[np.ndarray]) -> tuple[int, list[float]]:
    """The surface or layer of the first true entry, and its coordinates."""
    layer, *indices = np.argwhere(bad)[0]
    return layer, [float(axis[index]) for axis, index in zip(places, indices, strict=True)][::-1]


def refuse(bad: np.ndarray, places: Sequence[np.ndarray], name: str, cause: str) -> None:
    """Raise if a mask of the heights has a true entry."""
    if bad.any():
        surface, place = _first(bad, places)
        raise ValueError(f"Surface {surface} of {name} {cause} at {place}. {_MEND}")


def refuse_crossing(bad: np.ndarray, places: Sequence[np.ndarray], name: str, fill: str) -> None:
    """The same for a mask of the layers. `fill` is from `fill_value`, and the likely cause."""
    if bad.any():
        layer, place = _first(bad, places)
        raise ValueError(
            f"Layer {layer} has a negative thickness: the surfaces of {name} cross at {place}. "
            f"{fill or _MEND}"
        )


def fill_value(name: str, surfaces: np.ndarray, places: Sequence[np.ndarray]) -> str:
    """A notice of a height that looks like one, or no text. One that cannot be true is refused."""
    sizes = np.abs(surfaces)
    refuse(sizes >= ABSURD, places, name, "has a fill value for no data, such as 1e30,")
    is_listed = np.isin(sizes.astype(np.float32), _FILLS)
    for index, surface in enumerate(surfaces):
        for value in np.unique(surface[is_listed[index]]):
            if not (np.abs(surface[surface != value] - value) < _APART * abs(value)).any():
                _, place = _first(surface[None] == value, places)
                return (
                    f"Surface {index} of {name} has the height {value:g} at {place}, which looks "
                    f"like a fill value for no data. {_MEND}"
                )
    return ""


def warn_of_faults(
    name: str, heights: np.ndarray, places: Sequence[np.ndarray], solid: np.ndarray
) -> None:
    """For rising heights at the cells' centres. A fault is a step beyond the dip beside it."""
    for axis, centres in enumerate(places, 1):
        surfaces = np.moveaxis(heights, axis, -1)
        is_solid = np.moveaxis(solid, axis, -1)
        first, second = surfaces[:-1], surfaces[1:]
        gaps = np.maximum(first[..., 1:] - second[..., :-1], first[..., :-1] - second[..., 1:])
        is_pair = is_solid[..., 1:] & is_solid[..., :-1]
        if not (is_pair & (gaps >= 0)).any():
            continue
        slopes = np.where(is_pair, np.abs(np.diff(first + second) / 2 / np.diff(centres)), 0)
        padded = np.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(1, 1)])
        dips = np.maximum(padded[..., :-2], padded[..., 2:])
        if (is_offset := (gaps >= 0) & (slopes - dips > _STEEP)).any():
            warn(
                f"The surfaces of {name} have a fault: cells "
                f"({some(np.moveaxis(is_offset, -1, axis))}) are offset from the next in their "
                "layer by more than their thickness. The mesh bends the layer across, which keeps "
                "it joined and makes it thinner. To join the cells that face each other, give "
                "level layers, with the rock's values in them."
            )
            return
