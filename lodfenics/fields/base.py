"""What a random field is, and what it may know of the mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

type Lengths = float | Sequence[float] | np.ndarray
type FieldSampler = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Sites:
    """The fine cells of one rank. All but `x` and the callables' results is equal on all ranks.

    Attributes:
        x: Midpoints, shape (3, n). n may be 0.
        lower: Lower corner of the whole domain's bounding box, shape (3,).
        upper: Its upper corner. Equal to `lower` along an axis in which the mesh is flat.
        spacing: The median width of a fine cell, (measure)^(1/dim).
        dim: Topological dimension of the mesh.
        gdim: Number of coordinates; a tensor coefficient is gdim x gdim.
        zones: Physical name or tag of each cell group, and its tag.
        zone: For a tag, the mask of the cells in that group, shape (n,).
        evaluate: The values, shape (n,) or (n, gdim, gdim), of a realisation: a number, a
            gdim x gdim matrix or its diagonal, a callable of `x`, a DOLFINx `Function`, or an
            array with one entry per cell of the mesh file or grid. Masked values become NaN.
            Collective for a `Function`, else local.
        array_shape: Of such an array. Only for a grid has it several axes.
        fine_cells: The number of fine cells on all ranks.
        extents: In a multilevel run, a Gaussian field draws its modes in the order of their
            frequency in cells of this shape. None stands for the shape of its correlation lengths.
        coarsening: There, the sites may stand for cells that are so many times wider. All else
            still describes the fine mesh, so that a field has one law on all meshes.
        probe: For points of shape (3, m), the values of a fixed coefficient in the fine cells
            that hold them, or else in the nearest. Collective, and the same on all ranks.
    """

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    spacing: float
    dim: int
    gdim: int
    zones: Mapping[str | int, int]
    zone: Callable[[int], np.ndarray]
    evaluate: Callable[[Any], np.ndarray]
    array_shape: tuple[int, ...] = (0,)
    fine_cells: int = 0
    extents: np.ndarray | None = None
    coarsening: float = 1
    probe: Callable[[Any, np.ndarray], np.ndarray] | None = None

    @cached_property
    def rounding(self) -> float:
        """A length by which rounding may have moved a coordinate."""
        magnitude = max(np.abs(self.lower).max(), np.abs(self.upper).max())
        return float(16 * np.finfo(float).eps * magnitude + 1e-10 * (self.upper - self.lower).max())

    @cached_property
    def axes(self) -> np.ndarray:
        """The d coordinate axes in which the mesh is not flat."""
        return np.flatnonzero(self.upper - self.lower > self.rounding)

    @property
    def sides(self) -> np.ndarray:
        """The bounding box's lengths along these, shape (d,)."""
        return (self.upper - self.lower)[self.axes]

    def offsets(self, x: np.ndarray) -> np.ndarray:
        """Points of shape (3, n) as seen from the lower corner, shape (d, n)."""
        return x[self.axes] - self.lower[self.axes, None]

    def cover(self, width: np.ndarray) -> np.ndarray:
        """The number of cells of these widths that cover each side. Floats, which cannot wrap."""
        return np.maximum(np.ceil((self.sides - self.rounding) / width), 1)

    def given_axes(self, name: str, entries: int) -> np.ndarray:
        """The coordinate axes to which an argument with one entry per axis refers."""
        if entries == len(self.axes):
            return self.axes
        if entries in (self.gdim, 3):
            return np.arange(entries)
        raise ValueError(
            f"{name} is given for {entries} of the axes, but the mesh extends along "
            f"{', '.join('xyz'[axis] for axis in self.axes)}. Give one entry for each of these."
        )

    def per_axis(self, name: str, value: Lengths) -> np.ndarray:
        """An argument's length along each of the `axes`, shape (d,)."""
        if np.ndim(value) == 0:
            return np.full(len(self.axes), value)
        full = np.empty(3)
        full[self.given_axes(name, np.size(value))] = value
        return full[self.axes]


@dataclass(frozen=True)
class Stream:
    """A source of random numbers in which sample i depends on these attributes and i alone.

    Attributes:
        seed: The user's seed.
        scramblings: Number of independent Sobol sequences. Sample i is point i // scramblings
            of sequence i % scramblings.
        branch: Tells apart the independent parts of a composite field.
        term: Tells apart the terms of a multilevel run, and is None in any other. With a term,
            samples 2 i and 2 i + 1 are *pair* i, and it is the pairs that take turns among the
            scramblings. A field may let the two mirror each other.
        centred: Asks a field that knows its geometric mean for that, in place of each sample.
    """

    seed: int
    scramblings: int = 1
    branch: tuple[int, ...] = ()
    term: int | None = None
    centred: bool = False

    def child(self, part: int) -> "Stream":
        """An independent stream."""
        return replace(self, branch=(*self.branch, part))

    def generator(self, index: int) -> np.random.Generator:
        """Pseudo-random numbers for one sample."""
        key = (len(self.branch), *self.branch, index)
        if self.term is not None:
            key += (self.term,)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def constant(sites: Sites, value: float) -> FieldSampler:
    """The sampler that has one value everywhere."""
    values = np.full(sites.x.shape[1], value)
    return lambda _: values


class Field(ABC):
    """A random coefficient. Its `repr` names its kind and parameters, the same in every run."""

    @abstractmethod
    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        """Prepare sampling and return the map from a sample's index to its values at the sites.

        The values have shape (n,) or (n, gdim, gdim), and the caller does not change them.

        Args:
            sites: The cells at whose midpoints the values are wanted.
            stream: The source of the random numbers.
        """

    def on(self, sites: Sites) -> "Field":
        """The field as it is meant on this mesh. Call it before `count` and `bind`. Local.

        Only the number of cells tells whether an array is one realisation or many constants.
        """
        return self

    def _parts(self) -> list[Any]:
        """The fields and fixed coefficients that this one is made of."""
        return []

    def _ensembles(self) -> list["Field"]:
        """The finite ones among them. They agree in their lengths and weights."""
        return [part for part in self._parts() if isinstance(part, Field) and part.count]

    @property
    def count(self) -> int | None:
        """The number of realisations of a finite ensemble, else None."""
        return next((part.count for part in self._ensembles()), None)

    @property
    def probabilities(self) -> np.ndarray | None:
        """The weights of a finite ensemble's realisations, or None if they are equal."""
        return next((part.probabilities for part in self._ensembles()), None)

    @property
    def is_fixed(self) -> bool:
        """Whether nothing in it is random. It may then stand wherever a realisation can."""
        if parts := self._parts():
            return all(part.is_fixed for part in parts if isinstance(part, Field))
        return self.count == 1


def fixed_values(sites: Sites, given: Any) -> np.ndarray:
    """As `sites.evaluate`, also for a field that is not random."""
    if not isinstance(given, Field):
        return sites.evaluate(given)
    if not (field := given.on(sites)).is_fixed:
        raise TypeError(f"Expected fixed values, such as a single raster, but {field} is random.")
    return field.bind(sites, Stream(0))(0)


def run_all(tasks: Iterable[Callable[[], Any]]) -> list[Any]:
    """Run every task, then raise the first error: other ranks may wait in a later task."""
    results = []
    errors = []
    for task in tasks:
        try:
            results.append(task())
        except Exception as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return results
