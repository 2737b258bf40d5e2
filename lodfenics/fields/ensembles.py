"""Finite sets of given realisations."""

from copy import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from lodfenics.arrayfile.values import checked_base, checked_nodata, meant
from lodfenics.fields.arguments import numbers, store
from lodfenics.fields.base import Field, FieldSampler, Sites, Stream
from lodfenics.fields.layout import lacks_leading_axis, with_leading_axis
from lodfenics.fields.masks import nan_where_masked
from lodfenics.fields.samples import is_path, log_text, normalised, samples_of
from lodfenics.fields.stored import StoredArray


@dataclass(frozen=True, eq=False)
class Ensemble(Field):
    """Given realisations, of which one is read at a time.

    Attributes:
        realisations: Anything with a length and indexing. An item is a number, a tensor, a
            callable of `x`, a DOLFINx `Function`, or an array with one entry per cell of the mesh
            file or grid. Such an array may also stand alone, as the only realisation. Or the path
            of a file with one array: `.npy`, `.npz`, or what `read_array` reads. Or a list of
            paths of the last kind, with a realisation each.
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

    def __post_init__(self) -> None:
        store(self, log=checked_base(self.log), nodata=checked_nodata(self.nodata))
        store(
            self, _in_file=is_path(self.realisations) or isinstance(self.realisations, StoredArray)
        )
        samples, _ = samples_of("realisations", self.realisations, self.name, self.shape)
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
        # Weights have already said how many realisations there are.
        samples = self.realisations
        if self.weights is not None or not lacks_leading_axis(
            samples, sites, in_file=self._in_file
        ):
            return self
        single = copy(self)
        store(single, realisations=with_leading_axis(samples))
        return single

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        if self.log is None and self.nodata is None:
            return lambda index: sites.evaluate(self.realisations[index])
        return lambda index: sites.evaluate(self._decoded(self.realisations[index]))

    def _decoded(self, item: Any) -> np.ndarray:
        stored = nan_where_masked(item)
        if stored.dtype.kind not in "biuf":
            raise TypeError(f"log and nodata need arrays of numbers, not {type(item).__name__}.")
        return meant(stored, self.log, self.nodata)
