"""The ranks that work together, in subteams that each hold a copy of the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.support.parallel import ALONE, Comm, checked_comm, gather_all, ranks_within, together


@dataclass(frozen=True)
class Team:
    """Samples are dealt among the subteams, and a subteam's ranks share each of its samples.

    Attributes:
        comm: All ranks.
        mesh_comm: The ranks of this copy of the mesh.
        index: Of this subteam. Rank 0 of `comm` is in subteam 0.
        subteams: How many there are.
        leads: Whether this is its subteam's lowest rank in `comm`, which keeps the subteam's sums.
    """

    comm: Comm
    mesh_comm: Comm
    index: int
    subteams: int
    leads: bool

    def share_of[T](self, items: Sequence[T]) -> Sequence[T]:
        """The items that are dealt to this subteam."""
        return items[self.index :: self.subteams]

    def leaders(self) -> list[int]:
        """The rank in `comm` that leads each subteam. Collective."""
        return [rank for rank, leads in enumerate(gather_all(self.comm, self.leads)) if leads]

    def singly(self) -> "Team":
        """The same ranks, each a subteam of its own."""
        return Team(self.comm, ALONE, self.comm.rank, self.comm.size, leads=True)


def form_team(mesh: FineMesh, comm: Any) -> Team:
    """From a user's `comm`. Collective on it."""
    comm = mesh.comm if comm is None else checked_comm(comm)
    members = ranks_within(mesh.comm, comm)
    with together(comm):
        if members is None:
            raise ValueError("comm must contain all ranks of the hierarchy's mesh.")
    leader = min(members)
    leaders = sorted(set(gather_all(comm, leader)))
    if len(set(gather_all(comm, (mesh.fingerprint, mesh.levels.refinements)))) > 1:
        raise ValueError(
            "The groups of ranks in comm have different hierarchies. Build the same one on each."
        )
    return Team(comm, mesh.comm, leaders.index(leader), len(leaders), comm.rank == leader)
