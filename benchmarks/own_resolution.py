"""Time to a tolerance on models at their own resolution, beside two plain loops for one source.

    python benchmarks/own_resolution.py [CASE ...] [--ranks]

Our time runs from the file or the arrays to the first answer, in a process of its own. It is the
mean of two seeds, whose answers' distance over the root of 2 shows the sampling error of one. A
loop's time is computed: one measured solve, times the samples that put two standard errors of its
answer within the tolerance. The second loop takes its samples in mirrored pairs.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from measure import one_solve
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.condensation.direct import TreeCholesky
from lodfenics.diffusion.equation import equation_of
from lodfenics.equation.problem import Problem
from lodfenics.fields import Custom, Field, LogNormal, Zones
from lodfenics.sampling.draws import Draws

WORLD = MPI.COMM_WORLD
TOLERANCE = 0.01
PAIRS = 100  # For the loops' variances.
PLACES = 2000  # Cells, at whose midpoints the seeds' answers are compared.

SIDES = ("xmin", "xmax", "ymin", "ymax")
SOILS = Zones({"gravel": 5e-4, "sand": 8e-5, "clay": 5e-6})
LAYERS = np.array([1e-4] * 3 + [1e-7] + [3e-4] * 4)[:, None, None] * np.ones((60, 60))
CENTRES = [(x, y) for x in (0.2, 0.5, 0.8) for y in (0.2, 0.5, 0.8) if (x, y) != (0.5, 0.5)]
RADIUS, LOW, HIGH = 0.13, 0.01, 0.8


def grid(*axes: tuple[int, float]) -> Any:
    return lod.grid_mesh(*(np.linspace(0, length, cells + 1) for cells, length in axes))


def inclusions(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    result = np.ones(x.shape[1])
    for (a, b), value in zip(CENTRES, rng.uniform(LOW, HIGH, len(CENTRES)), strict=True):
        result[(x[0] - a) ** 2 + (x[1] - b) ** 2 < RADIUS**2] = value
    return result


@dataclass(frozen=True)
class Case:
    title: str
    mesh: Callable[[], Any]
    field: Field
    fixed: tuple[str, ...]

    def answer(self, seed: int) -> dict[str, Any]:
        began = time.perf_counter()
        hierarchy = lod.Hierarchy(self.mesh())
        options = {"dirichlet": dict.fromkeys(self.fixed, 0), "seed": seed, "progress": False}
        operator = lod.compress(hierarchy, self.field, solve_tolerance=TOLERANCE, **options)
        mean = operator.solve(1.0)
        seconds = time.perf_counter() - began
        midpoints = hierarchy.sites.x[: hierarchy.mesh.geometry.dim].T
        places = WORLD.bcast(np.random.default_rng(0).permutation(midpoints)[:PLACES])
        return {
            "seconds": seconds,
            "stated": operator.solve_errors.total,
            "values": lod.probe(mean, places).tolist(),
            "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        }

    def mirrored(self, hierarchy: lod.Hierarchy) -> Callable[[np.ndarray], np.ndarray]:
        if not isinstance(self.field, LogNormal):
            return lambda values: np.where(values == 1, 1, LOW + HIGH - values)
        median = hierarchy.sites.evaluate(self.field.median)
        return lambda values: median**2 / values

    def loops(self) -> tuple[float, float]:
        """The seconds of the plain loop, and of that with mirrored pairs."""
        hierarchy = lod.Hierarchy(self.mesh())
        problem = Problem.of(hierarchy, equation_of(None, dict.fromkeys(self.fixed, 0), None))
        draws = Draws.on(hierarchy, self.field, 0, 1)
        mirror = self.mirrored(hierarchy)
        solver = TreeCholesky(problem)  # Any solver gives the same variance, and ours is quick.
        load = problem.space.assemble(problem.space.loads)
        solutions = np.empty((2, PAIRS, len(load)))
        for pair in range(PAIRS):
            values = draws.values(pair)
            for side, each in enumerate((values, mirror(values))):
                solver.factor(each)
                solutions[side, pair] = solver.solve(load[:, None])[:, 0]
        size = load @ solutions.mean(axis=(0, 1)) ** 2
        plain = load @ solutions.var(axis=(0, 1), ddof=1) / size
        paired = 2 * load @ solutions.mean(axis=0).var(axis=0, ddof=1) / size
        fixed = np.flatnonzero(problem.boundary.fixed).astype(np.int32)
        seconds = one_solve(lod.realisation(hierarchy, self.field), fixed)
        return seconds * plain / (TOLERANCE / 2) ** 2, seconds * paired / (TOLERANCE / 2) ** 2


CASES = {
    "aquifer": Case(
        "An aquifer of three soils, 31,499 triangles",
        lambda: lod.read_mesh(Path(__file__).parent.parent / "meshes" / "aquifer_fine.msh"),
        LogNormal(SOILS, 1, correlation_length=300.0),
        ("lake", "river"),
    ),
    "layers": Case(
        "Two aquifers and an aquitard, 60 by 60 by 8",
        lambda: grid((60, 1200), (60, 1200), (8, 32)),
        LogNormal(LAYERS, 1, correlation_length=(200.0, 200.0, 8.0)),
        SIDES[:2],
    ),
    "square": Case(
        "A grid of 256²",
        lambda: grid((256, 1), (256, 1)),
        LogNormal(1, 1, correlation_length=1 / 8),
        SIDES,
    ),
    "inclusions": Case(
        "Eight inclusions on 160²", lambda: grid((160, 1), (160, 1)), Custom(inclusions), SIDES
    ),
}


def measured(name: str, seed: int, ranks: int = 1) -> dict[str, Any]:
    line = ["mpirun", "-n", str(ranks), sys.executable, __file__, name, "--seed", str(seed)]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)


def compare(name: str, on_two: bool) -> str:
    case = CASES[name]
    runs = [measured(name, seed) for seed in (0, 1)]
    plain, paired = case.loops()
    ours = np.mean([run["seconds"] for run in runs])
    first, second = (np.array(run["values"]) for run in runs)
    cells = [
        case.title,
        f"{max(run['stated'] for run in runs):.4f}",
        f"{np.linalg.norm(first - second) / np.linalg.norm(first) / np.sqrt(2):.4f}",
        f"{ours:.0f} s",
        f"{plain / ours:.0f}",
        f"{paired / ours:.0f}",
        f"{max(run['gigabytes'] for run in runs):.1f} GB",
    ]
    if on_two:
        cells.append(f"{ours / np.mean([measured(name, s, 2)['seconds'] for s in (0, 1)]):.2f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES], metavar="CASE", help="by default all")
    parser.add_argument("--ranks", action="store_true", help="also compare two ranks with one")
    parser.add_argument("--seed", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.seed is not None:
        case = CASES[options.cases[0]]
        # Loads the kernels and compiles the forms.
        small = lod.Hierarchy(grid((32, 1), (32, 1)))
        lod.compress(small, CASES["square"].field, solve_tolerance=0.05, progress=False).solve(1)
        found = case.answer(options.seed)
        if WORLD.rank == 0:
            print(json.dumps(found))
        return
    headings = ["Model", "Stated error", "Sampling error", "Our time", "Speed-up"]
    headings += ["Over mirrored pairs", "Peak memory", *["Two ranks"] * options.ranks]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in options.cases or CASES:
        print(compare(name, options.ranks), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
