"""The work of a sample, from counts of operations.

The factors make the unit about a microsecond on the machine of docs/performance.md. Only ratios
matter, and only for speed: a cost that is wrong by a factor of 2 makes a run 6% slower.
"""

import math

from lodfenics.hierarchy.grid import Grid
from lodfenics.stored.cross import Cross

_DRAW = 40.0  # Python's part in drawing and checking a coefficient.
_PER_CELL = 0.4  # The rest of that, assembly, and the small fronts.
_PER_FLOP = 1e-4  # In the large fronts.
_PER_NODAL_ENTRY = 1.8e-4  # Of the factors, for each column that is substituted at all dofs.
_PER_SKELETON_ENTRY = 0.7e-4
_PER_PIECE = 35.0  # Python's part in `"exact"`, beside a fixed one.
_PER_SAMPLE = 400.0
_LOCALIZED = 3.0  # Over `"exact"`.

_BATCHED_ENTRIES = 4e6  # Dofs times columns, of which the batched engine holds four arrays.
SET_UP = 4  # An engine, in samples.


def _factor_entries(dofs: float, dim: int) -> float:
    """Of nested dissection."""
    return {1: 4 * dofs, 2: 4 * dofs * math.log2(dofs + 1), 3: 7 * dofs ** (4 / 3)}[dim]


def of_sample(grid: Grid, cross: Cross, method: str) -> float:
    """For `"localized"`, `"exact"`, or its `"batched"` engine."""
    dim = grid.kind.dim
    dofs = grid.dof_count
    cells = grid.levels.cells
    columns = cross.sizes[cross.half]
    flops = {1: 0.0, 2: 7 * dofs**1.5, 3: 1.8 * dofs**2}[dim]
    factor = _PER_CELL * cells + _PER_FLOP * flops
    entries = _factor_entries(dofs, dim)
    if method == "batched":
        return _DRAW + factor + _PER_NODAL_ENTRY * entries * columns
    on_skeleton = max(entries - columns * _factor_entries(dofs / columns, dim), 0)
    solve = _PER_SKELETON_ENTRY * (on_skeleton + 10 * cross.sizes[-1]) * columns
    exact = factor + solve + _PER_PIECE * columns + _PER_SAMPLE
    return _DRAW + exact * (_LOCALIZED if method == "localized" else 1.0)


def batching_pays(grid: Grid, cross: Cross) -> bool:
    """Whether the batched engine is the faster one for `"exact"`, and is small."""
    entries = max(grid.dof_count, cross.sizes[-1]) * cross.sizes[cross.half]
    is_faster = of_sample(grid, cross, "batched") < of_sample(grid, cross, "exact")
    return is_faster and entries <= _BATCHED_ENTRIES
