"""The checked options of a run, and the engine that computes its samples."""

from dataclasses import dataclass
from typing import Any

from lodfenics.equation.boundary import Boundary
from lodfenics.hierarchy.grid import Grid
from lodfenics.methods.exact import Exact
from lodfenics.methods.localized import Localized
from lodfenics.methods.problem import Problem
from lodfenics.stored.cross import Cross
from lodfenics.support import memory, solvers
from lodfenics.support.arguments import choice, integer, positive
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import Comm, ranks_on_machine, smallest

type Engine = Exact | Localized


@dataclass(frozen=True)
class Settings:
    """How a sample is computed. The attributes are the arguments of `compress`."""

    method: str
    patches: str
    steps: int | None
    petsc_options: dict[str, Any]
    memory_limit: float | None

    @classmethod
    def checked(
        cls, method: Any, patches: Any, steps: Any, petsc_options: Any, memory_limit: Any = None
    ) -> "Settings":
        """From a user's arguments."""
        choice("method", method, ("localized", "exact"))
        choice("patches", patches, ("vertex", "cell"))
        if method == "exact" and (steps is not None or patches != "vertex"):
            raise ValueError(
                Message(
                    Argument("steps"),
                    " and ",
                    Argument("patches"),
                    " belong to ",
                    Argument("method", "localized"),
                    ". Leave them out.",
                )
            )
        return cls(
            method,
            patches,
            None if steps is None else integer("steps", steps, 1),
            solvers.checked(petsc_options),
            None if memory_limit is None else positive("memory_limit", memory_limit),
        )


@dataclass(frozen=True)
class Budget:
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
    def of(cls, grid: Grid, comm: Comm, sums: int) -> "Budget":
        """Collective."""
        sharing = ranks_on_machine(comm)
        corners = grid.dofs.shape[1]
        used = 4e8 + len(grid.dofs) * (150 * corners + 8 * corners**2)
        return cls(sharing, smallest(comm, memory.capacity() / sharing - used), sums)

    def matrix(self, cross: Cross) -> float:
        """What the matrix takes, with its sums and the arrays that a sample fills."""
        squares = 8 * cross.sizes[cross.half] ** 2  # Sources, stiffness blocks and their inverses
        return 12.0 * cross.entries + 8.0 * (cross.length * (2 * self.sums + 6) + squares)

    def fits(self, cross: Cross) -> bool:
        """Whether the matrix is small enough. Its indices have 32 bits."""
        return self.matrix(cross) < max(self.free, 1e8) and cross.entries < 2**31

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


def make_problem(
    grid: Grid, boundary: Boundary, cross: Cross, settings: Settings, budget: Budget
) -> Problem:
    """Analyse the skeleton. Collective on the mesh's ranks."""
    budget.require(cross)
    room = settings.memory_limit or 0.7 * (budget.free - budget.matrix(cross))
    return Problem(grid, boundary, cross, settings.petsc_options, room)


def make_engine(problem: Problem, settings: Settings) -> Engine:
    """Set up a method. Collective on the mesh's ranks."""
    if settings.method == "exact":
        return Exact(problem)
    return Localized(problem, settings.patches, settings.steps)
