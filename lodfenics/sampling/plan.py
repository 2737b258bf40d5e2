"""What a run settles before it samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lodfenics.stored.cross import Cross


class Calibration(NamedTuple):
    """Of `solve` on the pilots alone: its error, and what the cross's outermost blocks add."""

    error: float
    rim: float


@dataclass(frozen=True)
class Plan:
    """The same on all ranks. A checkpoint keeps it.

    Attributes:
        cross: Level and cut.
        compression: The estimate of the compression error, if one was asked for.
        calibration: What the estimate for `solve` needs.
        pilots: The samples that these rest on.
        survey: The number of samples in the density of the weighted means, or 0 for none.
        loose: Whether `"localized"` iterates only as far as `apply` needs, as in version 1.
    """

    cross: Cross
    compression: float | None = None
    calibration: Calibration | None = None
    pilots: tuple[int, ...] = ()
    survey: int = 0
    loose: bool = False

    @property
    def length(self) -> int:
        """Of a sample's vectors: the plain one, and then the weighted one if there is one."""
        return self.cross.length * (2 if self.survey else 1)

    def for_apply(self, vectors: np.ndarray) -> np.ndarray:
        """The plain part of each of a sample's vectors, along the last axis."""
        return vectors[..., : self.cross.length]

    def for_solve(self, vectors: np.ndarray) -> np.ndarray:
        """The weighted part if there is one, and else the plain part."""
        return vectors[..., -self.cross.length :]
