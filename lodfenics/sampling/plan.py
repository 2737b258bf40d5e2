"""What a run settles before it samples."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from lodfenics.hierarchy.clusters import Clusters
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.draws import SCRAMBLINGS
from lodfenics.space.cross import Cross


class Averaging(NamedTuple):
    """What weights the means of `solve`, if anything does. At most one attribute is set.

    Attributes:
        survey: They are weighted by the geometric mean of so many of the run's first samples.
        weighting: They are weighted by the field's own geometric mean.
    """

    survey: int = 0
    weighting: Weighting | None = None

    @property
    def vectors(self) -> int:
        """The number of a sample's vectors: with weighted means, theirs follows the plain one."""
        return 2 if any(self) else 1


class Stage(NamedTuple):
    """An approximation of the operator: a mesh or a coarse model of it, and a cross.

    Attributes:
        refinements: Of the mesh.
        model: The number of the coarse model's parts, or 0 for the mesh itself.
        trained: Whether that model has as many functions from samples, and not the reference's.
    """

    refinements: int
    cross: Cross
    averaging: Averaging
    model: int = 0
    trained: bool = False

    @property
    def solver(self) -> tuple[int, int, bool]:
        """All but the cross and the means."""
        return self.refinements, self.model, self.trained

    @property
    def length(self) -> int:
        """Of all of a `Sample`'s vectors together."""
        return self.cross.length * self.averaging.vectors


class Step(NamedTuple):
    """A term of a run: its stage, less that of the step before.

    Attributes:
        stage: The finer of the two.
        stream: The `term` of its `Stream`, whose samples come in pairs. With None, it takes the
            user's own samples one by one.
        batch: How many pairs are computed and counted as one.
    """

    stage: Stage
    stream: int | None = None
    batch: int = 1

    def describe(self) -> dict[str, Any]:
        """As JSON values."""
        stage = self.stage
        return {
            "refinements": stage.refinements,
            "model": stage.model,
            "trained": stage.trained,
            "level": stage.cross.level,
            "cut": stage.cross.cut,
            "stream": self.stream,
            "batch": self.batch,
        }

    def samples(self, index: int) -> tuple[int, ...]:
        """Those that are counted under an index."""
        return (index,) if self.stream is None else samples_of(index, self.batch)


def samples_of(index: int, batch: int) -> tuple[int, ...]:
    """The samples in one of a term's batches. Its pairs follow each other in one scrambling."""
    position, scrambling = divmod(index, SCRAMBLINGS)
    pairs = [(position * batch + offset) * SCRAMBLINGS + scrambling for offset in range(batch)]
    return tuple(2 * pair + side for pair in pairs for side in (0, 1))


class Splits(NamedTuple):
    """Partitions of all cells of one mesh.

    Attributes:
        refinements: Of that mesh.
        parts: They follow the reference's solutions. Adapted means need them.
        pieces: They follow the field. Coarse models need them.
    """

    refinements: int
    parts: Clusters | None = None
    pieces: Clusters | None = None


@dataclass(frozen=True)
class Plan:
    """The same on all ranks. A checkpoint keeps it.

    Attributes:
        steps: The terms, whose means add up to the operator.
        paper: The cross of the paper's matrix. It is the last step's, unless that is adapted.
        compression: The estimate of the compression error, if one was asked for.
        solve_compression: That of `solve`, where it is known before the sampling.
        pilots: The user's samples that these rest on. A multilevel run has others.
        loose: Whether `"localized"` iterates only as far as `apply` needs, as in version 1.
        merged: Whether its first samples did not keep the load cases apart, as in version 1.
        by_mesh: Whether a Gaussian field orders its modes by the mesh's cells, as in version 2.
        trial: The refinements of the mesh on which the compression errors were measured.
        trial_pilots: The number of a multilevel run's pilots for `apply` there.
        keep: How many of the user's first samples are kept.
        splits: Those of adapted means and of coarse models.
    """

    steps: tuple[Step, ...]
    paper: Cross
    compression: float | None = None
    solve_compression: float | None = None
    pilots: tuple[int, ...] = ()
    loose: bool = False
    merged: bool = False
    by_mesh: bool = False
    trial: int = 0
    trial_pilots: int = 0
    keep: int = 0
    splits: Splits | None = None

    @property
    def stage(self) -> Stage:
        """The last: the operator's own."""
        return self.steps[-1].stage

    @property
    def cross(self) -> Cross:
        """That of `solve`."""
        return self.stage.cross

    @property
    def averaging(self) -> Averaging:
        """That of all stages."""
        return self.stage.averaging

    @property
    def is_paired(self) -> bool:
        """Whether the run has chosen its samples itself."""
        return self.steps[-1].stream is not None

    @property
    def all_steps(self) -> tuple[Step, ...]:
        """Paired samples are mirrored, and mostly coarse. So those to keep have a further step.

        Only its tails are kept, which no cut shortens.
        """
        if self.is_paired and self.keep:
            cross = self.cross.part(self.cross.level, 0)
            return (*self.steps, Step(Stage(self.stage.refinements, cross, Averaging())))
        return self.steps

    @property
    def term_lengths(self) -> list[int]:
        """Of what each of `all_steps` sums: its stage's vectors, then those of the stage before."""
        own = [step.stage.length for step in self.steps]
        lengths = [length + before for length, before in zip(own, [0, *own], strict=False)]
        return lengths + [0] * (len(self.all_steps) - len(self.steps))
