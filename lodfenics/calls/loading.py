"""`load`: an operator from its file."""

from dataclasses import replace
from typing import Any

from lodfenics.calls.operator import ExpectedOperator
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.diffusion.equation import DiffusionEquation
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.public import around
from lodfenics.samplers.factory import SamplerFactory
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.samplers.settings import Settings
from lodfenics.storage import merged, operator_file, samples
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
    problem = Problem(DiffusionEquation.stiffness, operator_file.rebuild(stored, comm))
    mesh = problem.mesh
    settings.petsc_options.warn_of_unused(comm, reference=False)
    if stored.correction is None:
        return ExpectedOperator(around(mesh), problem, stored.average, None)
    average, correction = merged.operator(problem, stored.average, stored.correction)
    kept, pilots = samples.share_of(average.kept, mesh), samples.share_of(average.pilots, mesh)
    average = replace(average, kept=kept, pilots=pilots)
    factory = SamplerFactory(problem, settings, MemoryBudget.of(mesh, comm, 1))
    fine_solver = FineSolver(factory, average.solve_cross, correction.share_of(mesh))
    return ExpectedOperator(around(mesh), problem, average, fine_solver)
