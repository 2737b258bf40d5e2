"""What a run settles before it samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lodfenics.sampling.contrast import Weighting
from lodfenics.stored.cross import Cross


class Calibration(NamedTuple):
    """Of `solve` on the pilots alone.

    Attributes:
        error: Relative, in the operator norm.
        rim: What the cross's outermost blocks add, likewise.
        agreement: The share of the squared error that two halves of the pilots have in common.
    """

    error: float
    rim: float
    agreement: float = 1.0


class Stage(NamedTuple):
    """An approximation of the operator: a mesh, by its refinements, and a cross."""

    refinements: int
    cross: Cross


class Step(NamedTuple):
    """A term of a multilevel run: its stage, less that of the step before.

    Attributes:
        stage: The finer of the two.
        stream: The `term` of its `Stream`.
        batch: How many pairs of samples are computed and counted as one.
    """

    stage: Stage
    stream: int
    batch: int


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
        steps: The terms of a multilevel run, which has no pilots and no survey among its samples.
        weighting: Of that run's weighted means, if it has such.
        trial: The refinements of the mesh on which it measured its compression errors.
        keep: How many of the first samples are kept whole. A multilevel run has one more term for
            them, after those of its steps.
    """

    cross: Cross
    compression: float | None = None
    calibration: Calibration | None = None
    pilots: tuple[int, ...] = ()
    survey: int = 0
    loose: bool = False
    steps: tuple[Step, ...] = ()
    weighting: Weighting | None = None
    trial: int = 0
    keep: int = 0

    @property
    def parts(self) -> int:
        """The number of a sample's vectors: the plain one, and perhaps a weighted one."""
        return 2 if self.survey or self.weighting else 1

    @property
    def length(self) -> int:
        """Of all of a sample's vectors."""
        return self.cross.length * self.parts

    @property
    def term_lengths(self) -> list[int]:
        """Of what each term sums: the vectors of its stage, and then those of the stage before."""
        own = [step.stage.cross.length * self.parts for step in self.steps] or [self.length]
        lengths = [length + before for length, before in zip(own, [0, *own], strict=False)]
        return [*lengths, 0] if self.steps and self.keep else lengths

    def for_apply(self, vectors: np.ndarray) -> np.ndarray:
        """The plain part of each of a sample's vectors, along the last axis."""
        return vectors[..., : self.cross.length]

    def for_solve(self, vectors: np.ndarray) -> np.ndarray:
        """The weighted part if there is one, and else the plain part."""
        return vectors[..., -self.cross.length :]
