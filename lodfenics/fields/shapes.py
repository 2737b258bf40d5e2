"""Which shapes of arrays give something for each of the user's cells, in a file or in a grid."""

import math
from typing import Any

import numpy as np

type Shape = tuple[int, ...]


def _squeezed(shape: Shape) -> Shape:
    """Axes of length 1 do not count, so that a section takes arrays of shape (nz, 1, nx)."""
    return tuple(count for count in shape if count != 1)


def fits(shape: Shape, cells: Shape, each: Shape = ()) -> bool:
    """Whether an array has a value of the shape `each` per cell, in the cells' shape or flat."""
    split = len(shape) - len(each)
    forms = _squeezed(cells), _squeezed((math.prod(cells),))
    return split > 0 and shape[split:] == each and _squeezed(shape[:split]) in forms


def is_per_cell(shape: Shape, cells: Shape, gdim: int) -> bool:
    """Whether `by_cell` can read an array of this shape."""
    has_axes_first = shape[:1] == (gdim,) and fits(shape[1:], cells)
    return has_axes_first or any(fits(shape, cells, (gdim,) * rank) for rank in range(3))


def by_cell(values: np.ndarray, cells: Shape, gdim: int) -> np.ndarray:
    """With one axis for the cells: numbers (n,), diagonals (n, gdim) or matrices."""
    shape = values.shape
    for each in ((gdim, gdim), (), (gdim,)):
        if fits(shape, cells, each):
            return values.reshape(-1, *each)
    if is_per_cell(shape, cells, gdim):
        return values.reshape(gdim, -1).T
    grid = f", in the shape {cells} or flat" if len(cells) > 1 else ""
    hint = " Transpose it, so that x comes last." if fits(shape[::-1], cells) else ""
    raise ValueError(
        f"An array of shape {shape} is neither a {gdim} x {gdim} matrix nor has it one value, "
        f"diagonal or matrix for each of the mesh's {math.prod(cells)} cells{grid}.{hint}"
    )


def is_one_per_axis(given: Any, cells: Shape, gdim: int) -> bool:
    """Whether this is a diagonal such as (kx, ky, kz), of which some part varies in space."""
    if not isinstance(given, list | tuple) or not 1 < len(given) == gdim:
        return False

    def varies(part: Any) -> bool:
        if np.isscalar(part):
            return False
        if not isinstance(part, list | tuple | np.ndarray):
            return not hasattr(part, "__array__") or fits(np.shape(part), cells)
        return np.shape(part) != (gdim,) and fits(np.shape(part), cells)

    return any(map(varies, given))


def diagonal_matrices(diagonals: np.ndarray) -> np.ndarray:
    """From shape (n, d) to (n, d, d). A NaN stays on the diagonal."""
    count, size = diagonals.shape
    result = np.zeros((count, size, size))
    result[:, range(size), range(size)] = diagonals
    return result
