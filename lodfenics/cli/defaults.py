"""What `build` chooses where a flag is left out: a first result in well under a minute."""

from argparse import Namespace
from collections.abc import Callable

from lodfenics.diffusion.equation import DiffusionEquation
from lodfenics.diffusion.statement import Diffusion
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.cell_types import cell_type
from lodfenics.hierarchy.public import Hierarchy, fine_mesh_of
from lodfenics.run.checkpoint import Checkpoint
from lodfenics.run.levels import default_level, quick_limits
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.sampling.draws import SCRAMBLINGS
from lodfenics.support.parallel import WORLD, together

FIELD = "uniform(0.5, 10)"  # The paper's.
SAMPLES = 16  # Their error is then still well below that of the default level.

# By the dimension of the mesh:
_FINE_CELLS = {1: 4096, 2: 40_000, 3: 30_000}  # At most, unless the input has more.
_FIELD_CELLS = {1: 128, 2: 32, 3: 8}  # Along the longest side of the domain.

_MOST_FINE_CELLS = 2_000_000  # A mesh is refined further only if the user says so.
_CELLS_PER_RANK = 1_000_000


def lengths(dim: int, longest: float) -> dict[str, float]:
    """The length scales of fields, for the longest side of the bounding box."""
    return {"cell_size": longest / _FIELD_CELLS[dim], "correlation_length": longest / 8}


def refinements(dim: int, cells: int) -> int:
    """The most that keep the fine mesh small."""
    return max((_FINE_CELLS[dim] // cells).bit_length() - 1, 0) // dim


def hierarchy(
    make: Callable[..., Hierarchy], cell: str, start: int, level: int | None
) -> Hierarchy:
    """With `start` refinements, or with more if the levels do not reach far enough."""
    kind = cell_type(cell)
    for count in range(start, kind.bubble):
        try:
            found = make(refinements=count)
        except ValueError:  # No vertex inside. Any other cause comes up again below.
            continue
        # A thin mesh is refined although it has deeper levels: they may have no free vertex.
        if (fine_mesh_of(found).shallow or found).depth >= (2 if level is None else level):
            return found
    count = max(start, kind.bubble)
    found = make(refinements=count)
    missing = min((level or 0) - found.depth, 32)
    if (
        missing > 0
        and fine_mesh_of(found).levels.cells * 2 ** (kind.dim * missing) <= _MOST_FINE_CELLS
    ):
        return make(refinements=count + missing)
    return found


def level(hierarchy: Hierarchy, statement: Diffusion, options: Namespace) -> int:
    """The library's choice, within the command's own limits. Collective on all ranks."""
    mesh = fine_mesh_of(hierarchy)
    begun = None
    if options.checkpoint:
        begun = Checkpoint(options.checkpoint, 0, trusted=False).shallow_level(WORLD, mesh)
    budget = MemoryBudget.of(mesh, WORLD, SCRAMBLINGS)
    limits = quick_limits(mesh.kind.dim)
    with together(WORLD):
        problem = Problem.of(hierarchy, DiffusionEquation(statement))
        method = options.method or "localized"
        return default_level(problem, method, options.truncation, budget, limits, begun)


def ranks_per_sample(ranks: int, fine_cells: int, samples: int) -> int:
    """The fewest that leave no rank idle or with too many cells. Samples need no messages."""
    for size in range(1, ranks):
        if ranks % size == 0 and fine_cells <= size * _CELLS_PER_RANK and ranks <= size * samples:
            return size
    return ranks
