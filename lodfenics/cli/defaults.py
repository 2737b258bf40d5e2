"""What `build` chooses where a flag is left out: a first result in well under a minute."""

from collections.abc import Callable
from typing import Any

from lodfenics.calls.request import highest_cut
from lodfenics.equation.conditions import boundary_of
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.statement import Diffusion
from lodfenics.hierarchy.public import Hierarchy, grid_of
from lodfenics.hierarchy.reference import reference
from lodfenics.stored.cross import cut_of

FIELD = "uniform(0.5, 10)"  # The paper's.
SAMPLES = 16  # Their error is then still well below that of the default level.

# By the dimension of the mesh:
_FINE_CELLS = {1: 4096, 2: 40_000, 3: 30_000}  # At most, unless the input has more.
_LEVEL = {1: 8, 2: 5, 3: 3}  # At most.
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
    kind = reference(cell)
    for count in range(start, kind.bubble):
        try:
            found = make(refinements=count)
        except ValueError:  # No vertex inside. Any other cause comes up again below.
            continue
        # A thin mesh is refined although it has deeper levels: they may have no free vertex.
        if (grid_of(found).shallow or found).depth >= (2 if level is None else level):
            return found
    count = max(start, kind.bubble)
    found = make(refinements=count)
    missing = min((level or 0) - found.depth, 32)
    if missing > 0 and grid_of(found).levels.cells * 2 ** (kind.dim * missing) <= _MOST_FINE_CELLS:
        return make(refinements=count + missing)
    return found


def level(hierarchy: Hierarchy, statement: Diffusion, method: str | None, truncation: Any) -> int:
    """The finest that the method can do, no deeper and no larger than a cheap uniform grid's."""
    grid = grid_of(hierarchy)
    highest = highest_cut(
        Equation(grid, boundary_of(hierarchy, statement, [])), method or "localized"
    )
    rule = "relaxed" if truncation is None else truncation
    deepest = _LEVEL[grid.kind.dim]
    most = 2 ** (grid.kind.dim * deepest)
    levels = range(min(hierarchy.depth, deepest) + 1)
    return max(
        (k for k in levels if grid.levels.size(k) <= most and cut_of(rule, k) <= highest), default=0
    )


def ranks_per_sample(ranks: int, fine_cells: int, samples: int) -> int:
    """The fewest that leave no rank idle or with too many cells. Samples need no messages."""
    for size in range(1, ranks):
        if ranks % size == 0 and fine_cells <= size * _CELLS_PER_RANK and ranks <= size * samples:
            return size
    return ranks
