"""How much memory a rank has for an operator's matrix and for its dense factors."""

from dataclasses import dataclass

from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.space.cross import Cross
from lodfenics.support import memory
from lodfenics.support.parallel import Comm, ranks_on_machine, smallest

_LIBRARIES = 4e8  # Python, DOLFINx, PETSc and numba, once loaded.
_ALWAYS_FITS = 1e8  # Below this, the estimates are too rough to refuse anything.
_DENSE_SHARE = 0.7  # Of what the matrix leaves. The rest is for the subdomains and for work arrays.


@dataclass(frozen=True)
class MemoryBudget:
    """The memory of one rank, in bytes. The same on all ranks.

    Attributes:
        sharing: Number of ranks on a machine.
        free: What the mesh leaves of a rank's share of the machine.
        sums: Number of running sums of the matrix.
    """

    sharing: int
    free: float
    sums: int

    @classmethod
    def of(cls, mesh: FineMesh, comm: Comm, sums: int) -> "MemoryBudget":
        """Collective."""
        sharing = ranks_on_machine(comm)
        corners = mesh.corners.shape[1]
        per_cell = 150 * corners + 8 * corners**2  # The mesh and its spaces; an element matrix.
        used = _LIBRARIES + mesh.size * per_cell
        return cls(sharing, smallest(comm, memory.allowance(sharing) - used), sums)

    def matrix(self, cross: Cross) -> float:
        """What the matrix takes, with its sums and the arrays that a sample fills."""
        compressed_rows = 12.0 * cross.entries  # A value and an index each.
        vectors = cross.length * (2 * self.sums + 6)  # Sums, their deviations, and a sample's work.
        dense = cross.sizes[cross.of_reference.half]
        squares = 8 * dense**2  # Sources, stiffness blocks and their inverses.
        return compressed_rows + 8.0 * (vectors + squares)

    def dense_blocks(self, cross: Cross) -> float:
        """What is left for the factors above the subdomains."""
        return _DENSE_SHARE * (self.free - self.matrix(cross))

    def fits(self, cross: Cross) -> bool:
        """Whether the matrix is small enough. Its indices have 32 bits."""
        return self.matrix(cross) < max(self.free, _ALWAYS_FITS) and cross.entries < 2**31

    def describe(self, cross: Cross) -> str:
        """The size of the matrix, for messages."""
        return (
            f"matrix of level {cross.level} and cut {cross.cut} has {cross.entries:,} entries and "
            f"needs about {self.matrix(cross) / 1e9:,.1f} GB of memory on each rank, where "
            f"{max(self.free, 0) / 1e9:,.1f} GB are free"
        )

    def require(self, cross: Cross) -> None:
        """Refuse a matrix that does not fit."""
        if not self.fits(cross):
            lower = "Lower the level or the truncation" if cross.level else "Use coarsen=True"
            raise memory.TooLargeError(f"The {self.describe(cross)}. {lower}.")
