"""How often `margin` covers the true mean, and how wide it is.

    mpirun -n 2 python benchmarks/margins.py [MODEL ...] [--seeds 100] [--samples N]

The ranks divide the seeds. A run has a `solve_tolerance`, or with `--samples` that many samples and
the default level. The truth is the mean of many other samples, each assembled by DOLFINx and solved
by SciPy. A width is the median margin over the 95th percentile of the true error at that place: for
vertices the median of these ratios, and else the greatest.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.fields import Field, LogNormal, Zones
from lodfenics.sampling.draws import Draws

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
TOLERANCE = 0.08
SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
TRUTH_SAMPLES = 20_000  # Their own error is under 1% in a well, and counts against us.


@dataclass(frozen=True)
class Model:
    """Its wells stand on the vertices nearest to their places, and pump one `rate` each."""

    title: str
    hierarchy: Callable[[], lod.Hierarchy]
    field: Field
    heads: dict[str, float]
    named: list[list[float]]
    others: list[list[float]]
    rate: float
    recharge: float
    river: tuple[float, float] | None = None  # A conductance and a stage, on inner facets


def grid(*axes: tuple[int, float], refinements: int = 0) -> lod.Hierarchy:
    edges = (np.linspace(0, length, cells + 1) for cells, length in axes)
    return lod.Hierarchy(lod.grid_mesh(*edges, comm=SELF), refinements=refinements)


MODELS = {
    "square": Model(
        "Square, 48²",
        lambda: grid((6, 1), (6, 1), refinements=3),
        LogNormal(1, 1, correlation_length=0.1),
        {"xmin": 1, "xmax": 0},
        [[0.3, 0.4], [0.6, 0.8]],
        [[0.7, 0.3], [0.2, 0.75]],
        rate=-1.0,
        recharge=1.0,
    ),
    "aquifer": Model(
        "Aquifer, 2,003 triangles",
        lambda: lod.Hierarchy(
            lod.read_mesh(Path(__file__).parents[1] / "meshes/aquifer.msh", SELF)
        ),
        LogNormal(Zones({"gravel": 5e-4, "sand": 8e-5, "clay": 5e-6}), 1, correlation_length=300.0),
        {"lake": 300},
        [[830, 1130], [1500, 700]],
        [[1000, 1200], [1200, 500]],
        rate=-5e-4,
        recharge=1e-10,
        river=(4e-6, 302.0),
    ),
    "layers": Model(
        "Layers, 14 by 14 by 6",
        lambda: grid((14, 700), (14, 700), (6, 24)),
        LogNormal(
            np.reshape([1e-4, 1e-4, 1e-7, 3e-4, 3e-4, 3e-4], (6, 1, 1)) * np.ones((14, 14)),
            1,
            correlation_length=(200.0, 200.0, 8.0),
        ),
        {"xmin": 21, "xmax": 20},
        [[200, 300, 4], [450, 500, 20]],
        [[500, 200, 4], [150, 550, 16]],
        rate=-2e-3,
        recharge=1e-10,
    ),
}


class Study:
    """Two sources: the recharge with the named wells, and with the others."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.hierarchy = hierarchy = model.hierarchy()
        self.space = fem.functionspace(hierarchy.mesh, ("Lagrange", 1))
        x = self.space.tabulate_dof_coordinates()[:, : hierarchy.mesh.geometry.dim]
        self.wells = [
            [np.linalg.norm(x - place, axis=1).argmin() for place in places]
            for places in (model.named, model.others)
        ]
        self.sources = [lod.Wells(x[dofs], model.rate, model.recharge) for dofs in self.wells]
        dim = hierarchy.mesh.topology.dim
        hierarchy.mesh.topology.create_connectivity(dim - 1, dim)
        self.held = {}
        self.free = np.ones(len(x), bool)
        for name in model.heads:
            facets = hierarchy.facet_tags.find(hierarchy.physical_groups[name].tag)
            self.held[name] = fem.locate_dofs_topological(self.space, dim - 1, facets)
            self.free[self.held[name]] = False

    def truth(self) -> np.ndarray:
        """A row for each source: u at the dofs, and then the inflows."""
        model, free = self.model, self.free
        draws = Draws.on(self.hierarchy, model.field, 10**6 + WORLD.rank, 1)
        coefficient = draws.mesh.cell_function(draws.values(0), "a")
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        form = fem.form(coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2))
        loads = np.outer(fem.assemble_vector(fem.form(v * ufl.dx)).array, [model.recharge] * 2)
        values = np.zeros_like(loads)
        for column, dofs in enumerate(self.wells):
            loads[dofs, column] += model.rate
        for name, dofs in self.held.items():
            values[dofs] = model.heads[name]
        bed, stage = 0 * fem.assemble_matrix(form).to_scipy(), 0.0
        if model.river:
            tag = self.hierarchy.physical_groups["river"].tag
            along = ufl.dS(tag, subdomain_data=self.hierarchy.facet_tags)
            conductance, stage = model.river
            bed = conductance * fem.assemble_matrix(fem.form(ufl.avg(u * v) * along)).to_scipy()
        loads += stage * bed.sum(axis=1).reshape(-1, 1)
        whole = 0.0
        count = TRUTH_SAMPLES // WORLD.size
        for index in range(count):
            coefficient.x.array[draws.mesh.cell_dofs] = draws.values(index)
            matrix = (fem.assemble_matrix(form).to_scipy() + bed).tocsr()
            factors = splu(matrix[free][:, free].tocsc(), **SYMMETRIC)
            solutions = values.copy()
            solutions[free] = factors.solve((loads - matrix @ values)[free])
            residuals = matrix @ solutions - loads
            inflows = [residuals[dofs].sum(axis=0) for dofs in self.held.values()]
            if model.river:
                inflows.append((bed @ (stage - solutions)).sum(axis=0))
            whole += np.vstack([solutions, *inflows]).T
        return WORLD.allreduce(whole) / (count * WORLD.size)

    def run(self, seed: int, options: dict[str, Any]) -> np.ndarray:
        """The answers and their margins, each as the truth has them."""
        model = self.model
        robin = {"river": model.river} if model.river else {}
        equation = lod.Diffusion(dirichlet=model.heads, robin=robin or None)
        options = options | {"equation": equation, "points": self.sources[0], "seed": seed}
        operator = lod.compress(self.hierarchy, model.field, progress=False, **options)

        def row(heads: fem.Function, flows: dict[str, float]) -> np.ndarray:
            return np.append(heads.x.array, [flows[name] for name in [*self.held, *robin]])

        answers = [row(operator.solve(f), operator.inflow(f)) for f in self.sources]
        margins = [row(operator.margin(f), operator.margin(f, "inflow")) for f in self.sources]
        return np.array([answers, margins])

    def report(self, truth: np.ndarray, runs: np.ndarray) -> str:
        errors, margins = np.abs(runs[:, 0] - truth), runs[:, 1]
        vertices, budgets = np.flatnonzero(self.free), np.arange(len(self.free), truth.shape[1])
        cells = []
        for sources, places in (
            ([0, 1], vertices),
            ([0], self.wells[0]),
            ([1], self.wells[1]),
            ([0, 1], budgets),
        ):
            error, margin = (each[:, sources][:, :, places] for each in (errors, margins))
            widths = np.median(margin, axis=0) / np.percentile(error, 95, axis=0)
            width = np.median(widths) if places is vertices else widths.max()
            cells.append(f"{np.mean(error <= margin):.0%}, {width:.1f}")
        return f"| {self.model.title} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", choices=[*MODELS], metavar="MODEL")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--samples", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("always", lod.LodWarning)
    options: dict[str, Any] = {"solve_tolerance": TOLERANCE}
    if arguments.samples:
        options = {"samples": arguments.samples, "method": "exact", "estimate_errors": True}
    if WORLD.rank == 0:
        print("| Model | Vertices | Named wells | Other wells | Budgets |\n" + "|---" * 5 + "|")
    for name in arguments.models or MODELS:
        study = Study(MODELS[name])
        truth = study.truth()
        runs = [study.run(seed, options) for seed in range(WORLD.rank, arguments.seeds, WORLD.size)]
        line = study.report(truth, np.concatenate(WORLD.allgather(runs)))
        if WORLD.rank == 0:
            print(line, flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
