"""A fixed tensor times a scalar field."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lodfenics.fields.arguments import numbers, store
from lodfenics.fields.base import Field, FieldSampler, Sites, Stream


@dataclass(frozen=True)
class Anisotropic(Field):
    """A = a K, with a fixed tensor K and a scalar random field a.

    Attributes:
        tensor: K, symmetric positive definite, with a row per coordinate; or its diagonal.
        field: The field a.
    """

    tensor: Any
    field: Field

    def __post_init__(self) -> None:
        tensor = numbers("tensor", self.tensor)
        matrix = np.diag(tensor) if tensor.ndim == 1 else tensor
        if matrix.shape not in ((1, 1), (2, 2), (3, 3)):
            raise ValueError(
                f"tensor has shape {tensor.shape}. Give a d x d matrix or its diagonal, d <= 3."
            )
        if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max():
            raise ValueError(f"tensor must be symmetric, not {matrix.tolist()}.")
        if (smallest := np.linalg.eigvalsh(matrix)[0]) <= 0:
            raise ValueError(f"tensor must be positive definite, but has eigenvalue {smallest:g}.")
        if not isinstance(self.field, Field):
            raise TypeError(
                f"field must be a random field, not {type(self.field).__name__}. Wrap given "
                "realisations in Ensemble([...])."
            )
        store(self, tensor=tuple(map(tuple, ((matrix + matrix.T) / 2).tolist())))

    def _parts(self) -> list[Any]:
        return [self.field]

    def on(self, sites: Sites) -> Field:
        return replace(self, field=self.field.on(sites))

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        tensor = np.array(self.tensor)
        if len(tensor) != sites.gdim:
            raise ValueError(
                f"tensor is {len(tensor)} x {len(tensor)}, but the mesh has {sites.gdim} "
                f"coordinates. Give a {sites.gdim} x {sites.gdim} tensor."
            )
        scalar = self.field.bind(sites, stream)

        def sample(index: int) -> np.ndarray:
            values = scalar(index)
            if values.ndim != 1:
                raise ValueError("Anisotropic needs a scalar field, but this one gives tensors.")
            return values[:, None, None] * tensor

        return sample
