"""A user's coefficient as a checked sequence of realisations."""

from collections.abc import Iterable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.equation.boundary import Anchors
from lodfenics.equation.coefficient import check
from lodfenics.equation.walls import WallWatch
from lodfenics.fields import Ensemble, Field
from lodfenics.fields.base import Sites, Stream
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.hierarchy.public import Hierarchy, fine_mesh_of
from lodfenics.hierarchy.realisations import warn_of_layers_as_samples
from lodfenics.support.arguments import integer
from lodfenics.support.messages import Argument, Message, message_of
from lodfenics.support.parallel import together, total

SCRAMBLINGS = 8  # Independent Sobol sequences in a run that estimates its sampling error.

# Each finished sample has a record on every rank, of some 300 bytes, and in every checkpoint.
_MOST_SAMPLES = 10_000_000

# A tensor's signature is that of d . A d. No ordinary change of A leaves this alone, since the
# products of d's entries have no rational relation.
_DIRECTION = np.array([1.0, np.e / 2, np.pi / 4])
_FIRST_DIRECTION = np.sqrt([1.0, 2.0, 5.0])  # It takes diag(3, 1) for diag(1, 2).


def as_field(coefficient: Any, hierarchy: Hierarchy) -> Field:
    """A field itself, or the ensemble of a sequence's realisations or of a single one."""
    if isinstance(coefficient, Field):
        return coefficient.on(hierarchy.sites)
    if isinstance(coefficient, type) or coefficient is None:
        raise TypeError(
            "coefficient must be a random field, such as fields.Uniform(0.5, 10, cell_size=0.1), "
            f"or a sequence of realisations, not {coefficient!r}."
        )
    warn_of_layers_as_samples(fine_mesh_of(hierarchy), coefficient)
    single = isinstance(coefficient, Real) or callable(coefficient)
    return Ensemble([coefficient] if single else coefficient).on(hierarchy.sites)


def sample_count(field: Field, samples: Any, default: int) -> int:
    """How many samples to take: as asked, else all of an ensemble, else the default."""
    if samples is None:
        return field.count or default
    if integer("samples", samples, 0) == 0:
        raise ValueError("There are no samples to average: samples must be at least 1.")
    if samples > _MOST_SAMPLES:
        raise ValueError(
            Message(Argument("samples", samples), f" is beyond the limit of {_MOST_SAMPLES:,}.")
        )
    if field.count is not None and samples > field.count:
        raise ValueError(
            f"samples={samples}, but there are only {field.count} realisations. Leave samples out "
            "to use them all."
        )
    weights = field.probabilities
    if weights is not None and not weights[:samples].sum() > 1e-14:
        raise ValueError(f"The weights of the first {samples} realisations have no positive sum.")
    return int(samples)


def sample_index(field: Field, index: Any) -> int:
    """A user's index of a sample, if the field has it."""
    if integer("index", index, 0) >= (field.count or np.inf):
        raise ValueError(
            Message(
                f"There are only {field.count} realisations, and none has ",
                Argument("index", index),
                ".",
            )
        )
    return int(index)


class Draws:
    """Sample i on this rank's cells. All methods are collective on the mesh's ranks."""

    def __init__(
        self, mesh: FineMesh, sites: Sites, field: Field, stream: Stream, anchors: Anchors | None
    ) -> None:
        """The allowed contrast depends on the `anchors`."""
        self._anchors = anchors
        self.walls: WallWatch | None = None
        self.mesh = mesh
        self.sites = sites
        self.field = field
        self.stream = stream
        with together(mesh.comm):
            self._sampler = field.bind(sites, stream)

    @classmethod
    def on(
        cls,
        hierarchy: Hierarchy,
        field: Field,
        seed: Any,
        scramblings: Any,
        anchors: Anchors | None = None,
    ) -> "Draws":
        """On a user's fine mesh, for a user's seed."""
        stream = Stream(integer("seed", seed, 0), integer("scramblings", scramblings, 1))
        return cls(fine_mesh_of(hierarchy), hierarchy.sites, field, stream, anchors)

    def watch_for_walls(self) -> None:
        """From here on, warn of a sample whose diagonal walls leak."""
        self.walls = WallWatch(self.mesh, is_random=self.field.count is None)

    def values(self, index: int) -> np.ndarray:
        """A positive number, or a symmetric positive definite matrix, for each cell."""
        with together(self.mesh.comm):
            try:
                values = self._sampler(index)
            except (ValueError, TypeError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(
                    Message(f"In sample {index} of the coefficient: ", message_of(error))
                ) from error
        check(self.mesh, values, index, self._anchors)
        if self.walls:
            self.walls.look(values)
        return values

    def weight(self, index: int) -> float:
        """Relative to the first that is not 0, so that a longer ensemble keeps the old weights."""
        return 1.0 if self._weights is None else float(self._weights[index])

    def share(self, some: Iterable[int], among: Iterable[int]) -> float:
        """The part that some samples have in the weights of others. Local."""
        part, whole = (sum(abs(self.weight(index)) for index in each) for each in (some, among))
        return part / whole

    @cached_property
    def _weights(self) -> np.ndarray | None:
        weights = self.field.probabilities
        return None if weights is None else weights / abs(weights[np.flatnonzero(weights)[0]])

    def signature(self, values: np.ndarray, *, as_in_version_1: bool = False) -> float:
        """A number that tells realisations apart, and is the same for any ranks up to rounding."""
        if values.ndim > 1:
            direction = (_FIRST_DIRECTION if as_in_version_1 else _DIRECTION)[: values.shape[1]]
            values = np.einsum("nij,i,j->n", values, direction, direction)
        return total(self.mesh.comm, float(np.log(values) @ self._mask)) / self.mesh.levels.cells

    @cached_property
    def _mask(self) -> np.ndarray:
        return 1 + self.mesh.noise()[:, 0]

    def are_data(self, indices: Iterable[int]) -> bool:
        """Whether these samples are given data, which can be looked at without running any code."""
        if isinstance(self.field, Ensemble) and isinstance(self.field.realisations, list | tuple):
            items = (self.field.realisations[index] for index in indices)
            return all(isinstance(item, fem.Function) or not callable(item) for item in items)
        return self.field.count is not None
