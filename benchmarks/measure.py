"""One measurement in a process of its own, for speed.py. Takes and prints a JSON object."""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import psutil
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.fields.base import FieldSampler, Sites, Stream

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


class Watched(lod.fields.Field):
    """Notes the time and the memory whenever a sample of another field begins."""

    def __init__(self, field: lod.fields.Field) -> None:
        self.field, self.process = field, psutil.Process()
        self.log: list[tuple[float, int]] = []
        self.last = -1

    def __repr__(self) -> str:
        return repr(self.field)

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        sampler = self.field.bind(sites, stream)

        def sample(index: int) -> np.ndarray:
            if index <= self.last:  # The earlier ones were looked at, and not solved.
                self.log.clear()
            self.last = index
            self.log.append((time.perf_counter(), self.process.memory_info().rss))
            return sampler(index)

        return sample


def problem(name: str, size: int, comm: MPI.Comm) -> tuple[lod.Hierarchy, lod.fields.Field]:
    """A hierarchy with `size` refinements, and its field."""
    if name == "aquifer":
        data = lod.read_mesh(Path(__file__).parent.parent / "meshes" / "aquifer_fine.msh", comm)
        field = lod.fields.LogNormal(1e-5, 1.0, correlation_length=200.0)
        return lod.Hierarchy(data, refinements=size), field
    domain = mesh.create_unit_square(comm, 1, 1, mesh.CellType.quadrilateral)
    if name == "cube":
        domain = mesh.create_unit_cube(comm, 1, 1, 1, mesh.CellType.hexahedron)
    width = 2.0 ** -(size - 4 if name == "blocks" else size)
    return lod.Hierarchy(domain, refinements=size), lod.fields.Uniform(0.5, 10, cell_size=width)


def median_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """After one call to warm up."""
    work()
    ends = [time.perf_counter()]
    for _ in range(repeats):
        work()
        ends.append(time.perf_counter())
    return float(np.median(np.diff(ends)))


def one_solve(coefficient: fem.Function, fixed: np.ndarray | None = None) -> float:
    """A sample of a user's own loop: reassembly, and the faster of MUMPS and CG with GAMG.

    The `fixed` dofs are by default those of the whole boundary.
    """
    domain = coefficient.function_space.mesh
    space, dim = fem.functionspace(domain, ("Lagrange", 1)), domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    outer = fem.locate_dofs_topological(
        space, dim - 1, mesh.exterior_facet_indices(domain.topology)
    )
    bcs, u, v = (
        [fem.dirichletbc(0.0, outer if fixed is None else fixed, space)],
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
    )
    dx = ufl.dx(degree=2 if domain.topology.cell_name() != "triangle" else 0)
    form = fem.form(coefficient * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
    matrix, load = petsc.create_matrix(form), petsc.assemble_vector(fem.form(v * ufl.dx))
    petsc.set_bc(load, bcs)
    solution, times = load.duplicate(), []
    solvers = [("cg", "gamg"), ("preonly", "cholesky")]
    # In 3D, factors lose at 32³ already, and beyond that they take minutes.
    for method, preconditioner in solvers[: 1 if dim == 3 and load.size > 1e5 else 2]:
        ksp = PETSc.KSP().create(SELF)
        ksp.setType(method)
        ksp.getPC().setType(preconditioner)
        ksp.getPC().setFactorSolverType("mumps")
        ksp.setTolerances(rtol=1e-6)
        ksp.setErrorIfNotConverged(True)

        def sample(ksp: PETSc.KSP = ksp) -> None:
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, bcs=bcs)
            matrix.assemble()
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            ksp.setOperators(matrix)
            ksp.solve(load, solution)

        times.append(median_seconds(sample))
        ksp.destroy()
    return min(times)


def solve_seconds(operator: lod.ExpectedOperator) -> dict[str, Any]:
    """The first call, which is the set-up, and later ones."""
    began = time.perf_counter()
    mean = operator.solve(1.0)
    setup = time.perf_counter() - began
    result = {"solve_setup": setup, "solve_one": median_seconds(lambda: operator.solve(mean))}
    if len(mean.x.array) < 1e6:  # Fifty results of a larger mesh would decide the peak memory.
        result["solve_many"] = median_seconds(lambda: operator.solve([mean] * 50)) / 50
    return result


def measure(
    name: str,
    size: int,
    runs: list[dict[str, Any]],
    layout: str = "share",
    plain: bool = False,
    solve: bool = False,
) -> dict[str, Any]:
    """Time `compress` with the options of each run. The layout is share or deal.

    In a run that is "apart", the ranks that would deal the samples each take all of them.
    """
    hierarchy, field = problem(name, size, WORLD if layout == "share" else SELF)
    result: dict[str, Any] = {"sample": [], "sampling": [], "growth": []}
    for options in runs:
        watched = Watched(field)
        operator = None  # The last run's would count for this one's memory.
        WORLD.barrier()
        comm = None if layout == "share" or options.pop("apart", False) else WORLD
        operator = lod.compress(hierarchy, watched, comm=comm, progress=False, **options)
        # The first sample also fills caches, so the clock starts with the second.
        times, memory = np.array(watched.log[1:]).T
        result["sampling"].append(WORLD.allreduce(time.perf_counter() - times[0], MPI.MAX))
        result["sample"].append(float(np.diff(times).mean()))
        result["growth"].append(WORLD.allreduce(memory[-1] / memory[len(memory) // 10], MPI.MAX))
    if solve:
        result |= solve_seconds(operator)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result["gigabytes"] = WORLD.allreduce(peak * 1024 / 1e9, MPI.MAX)
    if plain:
        sample = lod.realisation(hierarchy, field)
        nodal = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1)))
        with threadpool_limits(1):
            result["solve"] = one_solve(sample)
            result["apply"] = [
                median_seconds(lambda f=f: operator.apply(f), 9) for f in (sample, nodal)
            ]
            result["apply_many"] = median_seconds(lambda: operator.cell_means([sample] * 50)) / 50
            gaussian = lod.fields.LogNormal(
                1, 1, correlation_length=0.05 * np.ptp(hierarchy.sites.x)
            )
            sampler = gaussian.bind(hierarchy.sites, Stream(0))
            result["log_normal"] = median_seconds(lambda: sampler(0), 9)
    return result


if __name__ == "__main__":
    numbers = measure(**json.loads(sys.argv[1]))
    if WORLD.rank == 0:
        print(json.dumps(numbers))
