"""The ranks that work together, in groups that each hold a copy of the mesh."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from lodfenics.hierarchy.grid import Grid
from lodfenics.support.parallel import together


@dataclass(frozen=True)
class Team:
    """Samples are dealt among the groups, and a group's ranks share each of its samples.

    Attributes:
        comm: All ranks.
        group: The ranks of this copy of the mesh.
        index: Of this group. Rank 0 of `comm` is in group 0.
        groups: How many there are.
        leads: Whether this is its group's lowest rank in `comm`, which keeps the group's sums.
    """

    comm: MPI.Comm
    group: MPI.Comm
    index: int
    groups: int
    leads: bool


def form_team(grid: Grid, comm: Any) -> Team:
    """From a user's `comm`. Collective on it."""
    comm = grid.comm if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
    ours, whole = grid.comm.Get_group(), comm.Get_group()
    members = ours.Translate_ranks(None, whole)
    ours.Free()
    whole.Free()
    with together(comm):
        if MPI.UNDEFINED in members:
            raise ValueError("comm must contain all ranks of the hierarchy's mesh.")
    leaders = sorted(set(comm.allgather(min(members))))
    if len(set(comm.allgather((grid.fingerprint, grid.levels.refinements)))) > 1:
        raise ValueError(
            "The groups of ranks in comm have different hierarchies. Build the same one on each."
        )
    return Team(comm, grid.comm, leaders.index(min(members)), len(leaders), comm.rank in leaders)
