"""What the axes of a user's array mean: samples, cells or pixels."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.fields.base import Sites
from lodfenics.fields.shapes import Shape, fits, is_per_cell
from lodfenics.fields.stored import StoredArray
from lodfenics.support.messages import warn

_FEW = 16  # So many constants are plausible in a file, however small the mesh is.
_SQUARE = 1e-3  # The sides of a square pixel may differ by this share, for a rounded extent.
_FULL = "Give a value for each, after an axis for any samples. numpy.broadcast_to repeats values."
_WEIGHTS = "Give Ensemble weights to say that they are constants."


def with_leading_axis(source: Any) -> Any:
    """The sequence whose one sample is `source`. A file has one for each array saved to it."""
    return source.with_leading_axis() if isinstance(source, StoredArray) else [source]


def lacks_leading_axis(source: Any, sites: Sites, *, in_file: bool) -> bool:
    """Whether `source` is itself a realisation on this mesh, and no sequence of them.

    As many numbers, or matrices, as the mesh has cells can be either. A file or an array is then
    a realisation, and a list is a list of constants. What is in doubt gets a warning.
    """
    shapes = _shapes(source)
    if len(shapes) != 1:
        return False
    (shape,) = shapes
    cells = sites.file_cells
    matrix = (sites.gdim, sites.gdim)
    if sites.grid_shape and (is_one := _is_one_on_grid(source, shape, sites)) is not None:
        return is_one
    if shape[1:] in ((), matrix):
        return _is_per_cell(source, shape, sites, in_file)
    if shape == matrix and cells != sites.gdim:
        return True
    if len(shape) == 2 and 1 < shape[0] == cells != shape[1]:
        raise ValueError(
            f"The realisations have shape {shape}, and the mesh has {cells} cells. The first axis "
            "must count the samples and the second the cells, so transpose the array."
            + " For one diagonal tensor per cell, write [values]."
            * (shape[1] == sites.gdim)
        )
    return False


def _is_one_on_grid(source: Any, shape: Shape, sites: Sites) -> bool | None:
    """The same for an array in a grid's shape, or None for any other."""
    grid = sites.grid_shape
    if is_per_cell(shape[1:], grid, sites.gdim):
        if isinstance(source, tuple) and shape[0] == sites.gdim and fits(shape[1:], grid):
            warn(
                f"The coefficient's {shape[0]} arrays are read as {shape[0]} samples. For one "
                "diagonal tensor, put the tuple in a list. For samples, give a list in its place."
            )
        return False
    if len(shape) > 1 and is_per_cell(shape, grid, sites.gdim):
        return True
    constants = (), (sites.gdim,), (sites.gdim,) * 2
    is_transposed = fits(shape[::-1], grid)
    if len(shape) > 1 and (is_transposed or shape[1:] not in constants):
        raise ValueError(
            f"The coefficient has shape {shape}, but the grid's cells have shape {grid}. "
            + ("Transpose it, so that x comes last." if is_transposed else _FULL)
        )
    return None


def _shapes(source: Any) -> set[tuple[int, ...]]:
    """The shape of an array, of the arrays in a file, or of a list of numbers or of rows."""
    if isinstance(source, StoredArray):
        return set(source.saved_shapes)
    if hasattr(source, "shape"):
        return {tuple(source.shape)}
    # Other sequences may compute their items, and must not be run through.
    if isinstance(source, list | tuple):
        inner = {_plain_shape(item) for item in source}
        if None not in inner:
            return {(len(source), *shape) for shape in inner if shape is not None}
    return set()


def _plain_shape(item: Any) -> tuple[int, ...] | None:
    """The shape of a number, an array or nested lists, judged by their first entries."""
    if isinstance(item, list | tuple) and item:
        inner = _plain_shape(item[0])
        return None if inner is None else (len(item), *inner)
    if isinstance(item, np.ndarray):
        return item.shape
    return () if isinstance(item, Real) else None


def _is_per_cell(source: Any, shape: tuple[int, ...], sites: Sites, in_file: bool) -> bool:
    """Whether numbers or matrices belong to the cells, one each."""
    count = shape[0]
    cells = sites.file_cells
    what = f"The coefficient's {count} {'matrices' if shape[1:] else 'numbers'}"
    as_constants = f"{what} are read as {count} samples, each constant in space"
    if count == 1:
        return False  # Both readings agree.
    if count != cells:
        if count == sites.fine_cells or (in_file and count > max(_FEW, cells / 2)):
            warn(
                f"{as_constants}. A realisation has one for each of the {cells} cells of the mesh "
                f"before refinement. {_WEIGHTS}"
            )
        return False
    if isinstance(source, list | tuple):
        warn(
            f"{as_constants}, although the mesh has as many cells. Write [values] for one "
            f"realisation. {_WEIGHTS}"
        )
        return False
    if not in_file and not sites.grid_shape:
        warn(
            f"{what} are read as one realisation, since the mesh has as many cells. Write "
            f"[values] to say so. {_WEIGHTS}"
        )
    return True


def warn_if_transposed(shape: Sequence[int], sides: np.ndarray) -> None:
    """Warn of a raster whose pixels are square in x and y only if it is indexed by x first.

    Args:
        shape: Of one raster, ([nz,] [ny,] nx).
        sides: The lengths of its extent along x, y and z.
    """

    def is_square(nx: int, ny: int) -> bool:
        return bool(np.isclose(sides[0] / nx, sides[1] / ny, rtol=_SQUARE, atol=0))

    if len(shape) < 2 or is_square(shape[-1], shape[-2]):
        return
    # The user's axes may be ([nz,] nx, ny) or (nx, ny, [nz]). One row is a profile, of any width.
    if any(min(nx, ny) > 1 and is_square(nx, ny) for nx, ny in (shape[-2:], shape[:2])):
        axes = ", ".join(["nz", "ny", "nx"][-len(shape) :])
        warn(
            f"A raster of shape {tuple(shape)} is read as ({axes}), which gives pixels of "
            f"{sides[0] / shape[-1]:g} by {sides[1] / shape[-2]:g}. Transposed, it would have "
            "square pixels. If it is indexed by x first, transpose it."
        )
