"""`load`: an operator from its file."""

from typing import Any

from lodfenics.calls.operator import ExpectedOperator
from lodfenics.calls.resolution import Resolution
from lodfenics.hierarchy.public import around
from lodfenics.methods.budget import Budget
from lodfenics.methods.engines import Workshop
from lodfenics.methods.settings import Settings
from lodfenics.stored import operator_file
from lodfenics.support.files import PathLike, as_path
from lodfenics.support.parallel import WORLD, Comm, checked_comm, on_root


def load(
    path: PathLike, comm: Comm = WORLD, *, petsc_options: dict[str, Any] | None = None
) -> ExpectedOperator:
    """Read a saved operator. Collective.

    Args:
        path: A file of this or any earlier release. Only rank 0 opens it.
        comm: Any number of ranks, whatever the run had.
        petsc_options: For the solver of `solve`, with keys that start with `reference_`. A file
            never sets options, since some of them write files.
    """
    file = as_path(path)
    settings = Settings.checked("exact", "vertex", None, petsc_options)
    stored = on_root(checked_comm(comm), lambda: operator_file.read(file))
    equation = operator_file.rebuild(stored, comm)
    grid = equation.grid
    settings.petsc_options.warn_of_unused(comm, reference=False)
    resolution = None
    if stored.correction:
        workshop = Workshop(equation, settings, Budget.of(grid, comm, 1))
        resolution = Resolution(
            workshop, stored.average.solve_cross, stored.correction.share_of(grid)
        )
    return ExpectedOperator(around(grid), equation, stored.average, resolution)
