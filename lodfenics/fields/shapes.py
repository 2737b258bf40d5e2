"""Which shapes of arrays give something for each of the user's cells, in a file or in a grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

type Shape = tuple[int, ...]
type Fitting = Callable[[Shape, Shape, Shape], bool]


def _squeezed(shape: Shape) -> Shape:
    """Axes of length 1 do not count, so that a section takes arrays of shape (nz, 1, nx)."""
    return tuple(count for count in shape if count != 1)


def fits(shape: Shape, cells: Shape, each: Shape = ()) -> bool:
    """Whether an array has a value of the shape `each` per cell, in the cells' shape or flat."""
    split = len(shape) - len(each)
    forms = _squeezed(cells), _squeezed((math.prod(cells),))
    return split > 0 and shape[split:] == each and _squeezed(shape[:split]) in forms


def _fits_layers(shape: Shape, cells: Shape, each: Shape = ()) -> bool:
    """Whether it has such a value for each index of a grid's first axis, as (nz, 1, 1) has."""
    split = len(shape) - len(each)
    if not 1 < len(cells) <= split:
        return False
    return shape == (cells[0], *[1] * (split - 1), *each)


def _is_read(fitting: Fitting, shape: Shape, cells: Shape, gdim: int) -> bool:
    has_axes_first = shape[:1] == (gdim,) and fitting(shape[1:], cells, ())
    return has_axes_first or any(fitting(shape, cells, (gdim,) * rank) for rank in range(3))


def is_per_cell(shape: Shape, cells: Shape, gdim: int) -> bool:
    """Whether `by_cell` can read an array of this shape."""
    return _is_read(fits, shape, cells, gdim) or _is_read(_fits_layers, shape, cells, gdim)


def is_scalar_map(shape: Shape, cells: Shape) -> bool:
    """Whether it reads a number for each cell from it."""
    return fits(shape, cells) or _fits_layers(shape, cells)


def has_samples(shape: Shape, cells: Shape, gdim: int) -> bool:
    """Whether the first axis counts such arrays. On n x n cells, (n, n, 1) is a single one."""
    if _is_read(fits, shape[1:], cells, gdim):
        return True
    return _is_read(_fits_layers, shape[1:], cells, gdim) and not _is_read(fits, shape, cells, gdim)


def by_cell(values: np.ndarray, cells: Shape, gdim: int) -> np.ndarray:
    """With one axis for the cells: numbers (n,), diagonals (n, gdim) or matrices."""
    shape = values.shape
    if _is_read(fits, shape, cells, gdim):
        return _entries(fits, values, cells, gdim)
    if _is_read(_fits_layers, shape, cells, gdim):
        return _entries(_fits_layers, values, cells, gdim).repeat(math.prod(cells[1:]), axis=0)
    grid = f", in the shape {cells} or flat" if len(cells) > 1 else ""
    hint = ""
    if fits(shape[::-1], cells):
        hint = " Transpose it, so that x comes last."
    elif len(cells) > 1 and cells[0] in shape:
        hint = f" Values for each layer or row have the shape {_layer_shape(cells)}."
    raise ValueError(
        f"An array of shape {shape} is neither a {gdim} x {gdim} matrix nor has it one value, "
        f"diagonal or matrix for each of the mesh's {math.prod(cells)} cells{grid}.{hint}"
    )


def _entries(fitting: Fitting, values: np.ndarray, cells: Shape, gdim: int) -> np.ndarray:
    """With one axis for the cells or the layers."""
    for each in ((gdim, gdim), (), (gdim,)):
        if fitting(values.shape, cells, each):
            return values.reshape(-1, *each)
    return values.reshape(gdim, -1).T


def _layer_shape(cells: Shape) -> Shape:
    return cells[0], *[1] * (len(cells) - 1)


def for_layers(cells: Shape) -> str:
    """For messages, how to say that numbers belong to the layers."""
    return f"For a value in each layer, give numpy.reshape(values, {_layer_shape(cells)})."


def is_one_per_axis(given: Any, cells: Shape, gdim: int) -> bool:
    """Whether this is a diagonal such as (kx, ky, kz), of which some part varies in space."""
    if not isinstance(given, list | tuple) or not 1 < len(given) == gdim:
        return False

    def varies(part: Any) -> bool:
        if np.isscalar(part):
            return False
        if not isinstance(part, list | tuple | np.ndarray):
            return not hasattr(part, "__array__") or is_scalar_map(np.shape(part), cells)
        return np.shape(part) != (gdim,) and is_scalar_map(np.shape(part), cells)

    return any(map(varies, given))


def diagonal_matrices(diagonals: np.ndarray) -> np.ndarray:
    """From shape (n, d) to (n, d, d). A NaN stays on the diagonal."""
    count, size = diagonals.shape
    result = np.zeros((count, size, size))
    result[:, range(size), range(size)] = diagonals
    return result
