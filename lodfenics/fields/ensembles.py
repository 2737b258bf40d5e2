"""Finite sets of given realisations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lodfenics.fields.arguments import numbers, store
from lodfenics.fields.base import Field, Sampler, Sites, Stream
from lodfenics.fields.grid import cell_index, given_axes, rounding
from lodfenics.fields.layout import lacks_leading_axis, warn_if_transposed, with_leading_axis
from lodfenics.fields.masks import nan_where_masked
from lodfenics.fields.stored import StoredArray


@dataclass(frozen=True, eq=False)
class Ensemble(Field):
    """Given realisations, of which one is read at a time.

    Attributes:
        realisations: Anything with a length and indexing, or the path of a `.npy` or `.npz`
            file with one array. An item is a number, a tensor, a callable of `x`, a DOLFINx
            `Function`, or an array with one entry per cell of the mesh file. Such an array may
            also stand alone, or alone in a file, as the only realisation.
        weights: One per realisation, scaled to sum 1. Single ones may be negative.
    """

    realisations: Any
    weights: Any = None

    def __post_init__(self) -> None:
        samples = _sequence("realisations", self.realisations)
        if isinstance(samples, StoredArray) and self.weights is not None:
            arrays = len(samples.saved_shapes)
            if numbers("weights", self.weights).shape == (arrays,) and arrays != len(samples):
                samples = samples.with_leading_axis()  # The weights count the saved arrays.
        store(self, realisations=samples, weights=_normalised(self.weights, len(samples)))

    def __repr__(self) -> str:
        return f"Ensemble(weighted={self.weights is not None})"

    @property
    def count(self) -> int:
        return len(self.realisations)

    @property
    def probabilities(self) -> np.ndarray | None:
        return self.weights

    def on(self, sites: Sites) -> Field:
        # Weights have already said how many realisations there are.
        if self.weights is None and lacks_leading_axis(self.realisations, sites):
            return Ensemble(with_leading_axis(self.realisations))
        return self

    def bind(self, sites: Sites, stream: Stream) -> Sampler:
        return lambda index: sites.evaluate(self.realisations[index])


@dataclass(frozen=True, eq=False)
class Raster(Field):
    """Given realisations on a Cartesian grid, of which one is read at a time.

    A fine cell takes the value of the pixel that holds its midpoint.

    Attributes:
        values: Shape (samples, [nz,] [ny,] nx); a sequence or a path, as for `Ensemble`.
            Column 0 is at x0, row 0 at y0 and layer 0 at z0. A single raster needs no first axis.
        extent: The raster's outer edges ((x0, x1), (y0, y1), ...). For an image whose first
            row is the top one, give y0 > y1.
        weights: One per raster, scaled to sum 1. Single ones may be negative.
    """

    values: Any
    extent: Any
    weights: Any = None
    _shape: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        samples = _sequence("values", self.values)
        extent = np.atleast_2d(numbers("extent", self.extent))
        if extent.shape not in ((1, 2), (2, 2), (3, 2)) or (extent[:, 0] == extent[:, 1]).any():
            raise ValueError(
                "extent must be ((x0, x1), (y0, y1), ...), with two different ends for each of "
                f"one to three axes, not {extent.tolist()}."
            )
        given = (len(samples), *np.shape(samples[0]))
        if len(given) == len(extent):
            samples = with_leading_axis(samples)
        shape = np.shape(samples[0])
        if len(shape) != len(extent) or 0 in shape:
            axes = ", ".join(["nz", "ny", "nx"][-len(extent) :])
            raise ValueError(
                f"values has shape {given}, but this extent needs (samples, {axes}), or "
                f"({axes}) for a single raster."
            )
        warn_if_transposed(shape, np.abs(extent[:, 1] - extent[:, 0]))
        store(
            self,
            values=samples,
            extent=tuple(map(tuple, extent.tolist())),
            weights=_normalised(self.weights, len(samples)),
            _shape=shape,
        )

    def __repr__(self) -> str:
        weighted = self.weights is not None
        return f"Raster(shape={self._shape}, extent={self.extent}, weighted={weighted})"

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def probabilities(self) -> np.ndarray | None:
        return self.weights

    def bind(self, sites: Sites, stream: Stream) -> Sampler:
        start, end = np.array(self.extent).T
        size = np.abs(end - start)
        slack = rounding(sites)
        x = sites.x[given_axes(sites, len(start), "extent")]
        offsets = (x - start[:, None]) * np.sign(end - start)[:, None]
        outside = ((offsets < -slack) | (offsets > size[:, None] + slack)).any(axis=0)
        if outside.any():
            raise ValueError(
                f"The cell at {x[:, outside.argmax()].tolist()} is outside the raster's extent "
                f"{self.extent}. Give an extent that covers the mesh, in the mesh's units."
            )
        shape = np.array(self._shape[::-1])
        pixels = cell_index(offsets + slack, size / shape, shape)

        def sample(index: int) -> np.ndarray:
            # Masked pixels become NaN, so that a cell on one is reported.
            raster = nan_where_masked(self.values[index])
            if raster.dtype.kind == "c":
                raise TypeError(f"Raster {index} holds complex numbers. Give real ones.")
            if raster.shape != self._shape:
                raise ValueError(
                    f"Raster {index} has shape {raster.shape}, but all must have the shape of "
                    f"the first, {self._shape}."
                )
            return raster.ravel()[pixels].astype(float, copy=False)

        return sample


def _sequence(name: str, source: Any) -> Any:
    """The samples, with a length and indexing."""
    if isinstance(source, str | PathLike):
        source = StoredArray(Path(source))
    indexed = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if not indexed or isinstance(source, Mapping | bytes) or _is_single(source):
        raise TypeError(
            f"{name} must be a sequence of samples or the path of a .npy or .npz file, not "
            f"{type(source).__name__}. Put the samples, or a single one, in a list."
        )
    if len(source) == 0:
        raise ValueError(f"There are no samples: {name} is empty. Give at least one.")
    return source


def _is_single(source: Any) -> bool:
    """Whether this is one realisation that also has indexing: a `Function` or a 0D array."""
    return hasattr(source, "ufl_shape") or getattr(source, "shape", None) == ()


def _normalised(weights: Any, count: int) -> np.ndarray | None:
    """The weights scaled to sum 1."""
    if weights is None:
        return None
    given = numbers("weights", weights)
    if given.shape != (count,):
        raise ValueError(f"weights has shape {given.shape}. Give one for each of {count} samples.")
    if given.sum() <= 1e-14 * np.abs(given).sum():
        raise ValueError(f"weights must have a positive sum, beyond rounding, not {given.sum():g}.")
    return numbers("weights", given / given.sum())
