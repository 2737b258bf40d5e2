"""The running sums of a run."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from lodfenics.sampling.team import Team


@dataclass
class Tally:
    """Sample i adds to sum number i % scramblings.

    Attributes:
        sums: Weighted sums of the samples' vectors, shape (scramblings, length), on the groups'
            leaders. After `collect`, rank 0 has all.
        done: For each finished sample its weight, its signature, and its distance from `"exact"`
            or -1 if that was not measured. The same on all ranks after `share`.
        fresh: This group's entries of `done` that the others have not seen.
    """

    sums: np.ndarray
    done: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    fresh: dict[int, tuple[float, float, float]] = field(default_factory=dict)

    def share(self, team: Team) -> None:
        """Tell all ranks what has been finished. Collective."""
        for finished in team.comm.allgather(self.fresh if team.leads else {}):
            self.done |= finished
        self.fresh = {}

    def collect(self, team: Team) -> None:
        """Move all sums to rank 0. Collective."""
        if team.groups == 1:
            return
        for row in self.sums:
            if team.comm.rank == 0:
                team.comm.Reduce(MPI.IN_PLACE, row)
            else:
                team.comm.Reduce(row, None)
        if team.leads and team.comm.rank > 0:
            self.sums.fill(0.0)

    def weights(self) -> np.ndarray:
        """The total weight in each sum."""
        result = np.zeros(len(self.sums))
        for index, (weight, _, _) in self.done.items():
            result[index % len(result)] += weight
        return result
