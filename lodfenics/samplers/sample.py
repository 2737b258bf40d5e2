"""What a sampler makes of realisations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np


class Sample(NamedTuple):
    """The compressed operator of one realisation, or the mean of some.

    Attributes:
        vectors: A row for each kind of means, laid out by a `Cross`. Weighted means follow the
            plain ones.
        distance: The greatest from `"exact"`, relative, or NaN if it is not measured.
    """

    vectors: np.ndarray
    distance: float = 0.0

    @property
    def for_apply(self) -> np.ndarray:
        """The vector in the first means."""
        return self.vectors[0]

    @property
    def for_solve(self) -> np.ndarray:
        """That in the means of `solve`, which may be the same."""
        return self.vectors[-1]


class Sampler(Protocol):
    """All is collective on the mesh's ranks."""

    def mean(self, coefficients: Sequence[np.ndarray]) -> Sample:
        """Of some realisations."""

    def close(self) -> None:
        """Release the solvers."""


class Method(Protocol):
    """For one kind of means, and one realisation at a time."""

    def sample(self, coefficient: np.ndarray) -> tuple[np.ndarray, float]:
        """Its vector, and that one's distance."""

    def close(self) -> None:
        """Release the solvers."""


@dataclass(frozen=True)
class OneByOne:
    """The `Sampler` of a method for each kind of means. Only the first may be localized."""

    methods: Sequence[Method]
    length: int

    def mean(self, coefficients: Sequence[np.ndarray]) -> Sample:
        """As in `Sampler`."""
        vectors = np.zeros((len(self.methods), self.length))
        distances = []
        for coefficient in coefficients:
            for row, method in zip(vectors, self.methods, strict=True):
                vector, distance = method.sample(coefficient)
                row += vector
                distances.append(distance)
        vectors /= len(coefficients)
        return Sample(vectors, float(np.max(distances)))

    def close(self) -> None:
        """As in `Sampler`."""
        for method in self.methods:
            method.close()


def compute_mean(sampler: Sampler, coefficients: Sequence[np.ndarray], name: str) -> Sample:
    """`Sampler.mean`, or an error that has the realisations' `name`."""
    with np.errstate(all="ignore"):
        sample = sampler.mean(coefficients)
    if not np.isfinite(sample.vectors).all():
        raise ValueError(
            f"{name} cannot be solved in double precision: its stiffness matrix is "
            "singular up to rounding. Lower the coefficient's contrast, or change its unit."
        )
    return sample
