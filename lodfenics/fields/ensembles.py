"""Finite sets of given realisations."""

import math
from copy import copy
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from lodfenics.arrayfile.values import checked_base, checked_nodata, meant
from lodfenics.fields.arguments import numbers, store
from lodfenics.fields.base import Field, FieldSampler, Sites, Stream
from lodfenics.fields.masks import nan_where_masked
from lodfenics.fields.raster import Raster
from lodfenics.fields.samples import is_path, log_text, normalised, samples_of, with_leading_axis
from lodfenics.fields.shapes import Shape, fits, has_samples, is_per_cell, is_scalar_map
from lodfenics.fields.stored import StoredArray
from lodfenics.support.messages import warn

_FEW = 16  # So many constants are plausible in a file, however small the mesh is.
_COVERED = 0.5  # The share of a map's side that a grid's active cells span, if it is their map.
_FULL = "Give a value for each, after an axis for any samples. numpy.broadcast_to repeats values."
_WEIGHTS = "Give Ensemble weights to say that they are constants."


@dataclass(frozen=True, eq=False)
class Ensemble(Field):
    """Given realisations, of which one is read at a time.

    Attributes:
        realisations: Anything with a length and indexing. An item is a number, a tensor, a
            callable of `x`, a DOLFINx `Function`, or an array with one entry per cell of the mesh
            file or grid. Such an array may also stand alone, as the only realisation. Or the path
            of a file with one array: `.npy`, `.npz`, or what `read_array` reads. Or a list of
            paths of the last kind, with a realisation each. A file that knows its coordinates is
            placed by them, as a `Raster` is.
        weights: One per realisation, scaled to sum 1. Single ones may be negative.
        log: 10 or "e" if the arrays hold logarithms, of numbers or of diagonals.
        nodata: A value in them that stands for no data.
        name: As for `read_array`.
        shape: Likewise.
    """

    realisations: Any
    weights: Any = None
    _: KW_ONLY
    log: Any = None
    nodata: float | None = None
    name: Any = None
    shape: Any = None
    _in_file: bool = field(init=False)
    _map: Raster | None = field(init=False)

    def __post_init__(self) -> None:
        store(self, log=checked_base(self.log), nodata=checked_nodata(self.nodata))
        store(self, _in_file=isinstance(self.realisations, str | PathLike | StoredArray))
        sheet = samples_of("realisations", self.realisations, self.name, self.shape, self.nodata)
        samples = sheet.values
        store(self, _map=None)
        if sheet.extent is not None and (self.shape is not None or np.ndim(samples[0]) > 2):
            _warn_of_order(sheet.extent, "has layers or is given a shape")
        elif sheet.extent is not None:
            raster = Raster(sheet, log=self.log, nodata=self.nodata)
            store(self, _map=raster)
            if self.weights is not None:
                samples = raster.values
        if isinstance(self.name, list | tuple) and is_path(self.realisations):
            samples = [samples]  # The names are those of a diagonal's parts.
        if isinstance(samples, StoredArray) and self.weights is not None:
            arrays = len(samples.saved_shapes)
            if numbers("weights", self.weights).shape == (arrays,) and arrays != len(samples):
                samples = samples.with_leading_axis()  # The weights count the saved arrays.
        store(self, realisations=samples, weights=normalised(self.weights, len(samples)))

    def __repr__(self) -> str:
        return f"Ensemble(weighted={self.weights is not None}{log_text(self.log)})"

    @property
    def count(self) -> int:
        return len(self.realisations)

    @property
    def probabilities(self) -> np.ndarray | None:
        return self.weights

    def on(self, sites: Sites) -> Field:
        settled = copy(self)
        if self._map is not None and _lies_on(self._map, sites):
            store(settled, realisations=self._map.values)
            return settled
        # Weights have already said how many realisations there are.
        samples = self.realisations
        if self.weights is None and _is_one_realisation(samples, sites, self._in_file):
            store(settled, realisations=with_leading_axis(samples))
        store(settled, _map=None)
        return settled

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        if self._map is not None and _lies_on(self._map, sites):
            return self._map.bind(sites, stream)
        return lambda index: sites.evaluate(self._decoded(self.realisations[index]))

    def _decoded(self, item: Any) -> Any:
        if self.log is None and self.nodata is None:
            return item
        stored = nan_where_masked(item)
        if stored.dtype.kind not in "biuf":
            raise TypeError(f"log and nodata need arrays of numbers, not {type(item).__name__}.")
        return meant(stored, self.log, self.nodata)


def _lies_on(raster: Raster, sites: Sites) -> bool:
    """Whether a file's map is placed by its coordinates, and not cell by cell in its order.

    A map with the grid's shape may be meant for a grid in other coordinates, or have a band for
    each layer. It then keeps its order, with a warning.
    """
    grid = sites.array_shape
    pixels = np.shape(raster.values[0])
    has_layers = len(grid) == 3 and raster.count > 1 and (raster.count, *pixels) == grid
    if not has_layers and not fits(pixels, grid):
        return True
    lower, upper = raster.bounds()
    slack = (upper - lower) / max(pixels) / 2
    sides = (sites.upper - sites.lower)[:2]
    is_inside = (lower - slack <= sites.lower[:2]).all() and (
        sites.upper[:2] <= upper + slack
    ).all()
    if is_inside and (sides >= _COVERED * (upper - lower)).any() and not has_layers:
        return True
    cause = "has a band for each layer" if has_layers else "does not lie where the grid does"
    _warn_of_order(raster.extent, cause)
    return False


def _warn_of_order(extent: Any, cause: str) -> None:
    warn(
        f"The raster with the extent {extent} {cause}, so its first row goes to the grid's first "
        "row, whichever is north. If that is right, give read_array(path) in its place."
    )


def _is_one_realisation(source: Any, sites: Sites, in_file: bool) -> bool:
    """Whether `source` is itself a realisation on this mesh, and no sequence of them.

    As many numbers, or matrices, as the mesh has cells can be either. A file or an array is then
    a realisation, and a list is a list of constants. What is in doubt gets a warning.
    """
    shapes = _shapes(source)
    if len(shapes) != 1:
        return False
    (shape,) = shapes
    cells = math.prod(sites.array_shape)
    gdim = sites.gdim
    matrix = (gdim, gdim)
    if len(grid := sites.array_shape) > 1:
        if has_samples(shape, grid, gdim):
            if isinstance(source, tuple) and shape[0] == gdim and is_scalar_map(shape[1:], grid):
                warn(
                    f"The coefficient's {gdim} arrays are read as {gdim} samples. For one diagonal "
                    "tensor, put the tuple in a list. For samples, give a list in its place."
                )
            return False
        if len(shape) > 1 and is_per_cell(shape, grid, gdim):
            return True
        misfit = f"The coefficient has shape {shape}, but the grid's cells have shape {grid}."
        if len(shape) > 1 and fits(shape[::-1], grid):
            raise ValueError(f"{misfit} Transpose it, so that x comes last.")
        if shape[1:] not in ((), (gdim,), matrix) and shape != (1, grid[0]):
            raise ValueError(f"{misfit} {_FULL}")
    if shape[1:] in ((), matrix):
        return _belong_to_cells(source, shape, sites, in_file)
    if shape == matrix and cells != gdim:
        return True
    if len(shape) == 2 and 1 < shape[0] == cells != shape[1]:
        hint = " For one diagonal tensor per cell, write [values]." if shape[1] == gdim else ""
        raise ValueError(
            f"The realisations have shape {shape}, and the mesh has {cells} cells. The first axis "
            f"must count the samples and the second the cells, so transpose the array.{hint}"
        )
    return False


def _shapes(source: Any) -> set[Shape]:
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


def _plain_shape(item: Any) -> Shape | None:
    """The shape of a number, an array or nested lists, judged by their first entries."""
    if isinstance(item, list | tuple) and item:
        inner = _plain_shape(item[0])
        return None if inner is None else (len(item), *inner)
    if isinstance(item, np.ndarray):
        return item.shape
    return () if isinstance(item, Real) else None


def _belong_to_cells(source: Any, shape: Shape, sites: Sites, in_file: bool) -> bool:
    """Whether numbers or matrices belong to the cells, one each."""
    count = shape[0]
    cells = math.prod(sites.array_shape)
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
    if not in_file and len(sites.array_shape) < 2:
        warn(
            f"{what} are read as one realisation, since the mesh has as many cells. Write "
            f"[values] to say so. {_WEIGHTS}"
        )
    return True
