"""Time to an operator within a tolerance, beside a plain loop's time for one source.

    python benchmarks/time_to_tolerance.py [CASE ...] [--ranks]

Our time runs from the input mesh to the first answer. The loop's is computed: one measured solve,
times the samples that put two standard errors within the tolerance. It is given for the same mesh,
and for the coarsest refinement whose own error leaves room for that. Ours is the mean time of two
seeds. Their answers' L2 distance, over the root of 2, shows the sampling error of one.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from measure import one_solve
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.fields import Field, LogNormal, Uniform

WORLD = MPI.COMM_WORLD
PLACES = 2000  # Fine cells' midpoints, at which functions of different meshes are compared.
DRAWS = 64  # For the variance of a sample. A mesh's own error takes a quarter of them.
SMALL = 10_000  # Cells of the mesh on which the variance is measured.


def square() -> mesh.Mesh:
    return mesh.create_unit_square(WORLD, 1, 1, mesh.CellType.quadrilateral)


def cube() -> mesh.Mesh:
    return mesh.create_unit_cube(WORLD, 1, 1, 1, mesh.CellType.hexahedron)


def aquifer() -> Any:
    return lod.read_mesh(Path(__file__).parent.parent / "meshes" / "aquifer.msh", WORLD)


def right_half(x: np.ndarray) -> np.ndarray:
    return x[0] > 0.5


@dataclass(frozen=True)
class Case:
    title: str
    mesh: Callable[[], Any]
    refinements: int
    field: Field
    tolerance: float
    source: Any = right_half
    dirichlet: dict[str, float] | None = None

    def hierarchy(self, refinements: int) -> lod.Hierarchy:
        return lod.Hierarchy(self.mesh(), refinements=refinements)

    def answer(self, seed: int = 0) -> tuple[fem.Function, lod.ExpectedOperator, float]:
        began = time.perf_counter()
        operator = lod.compress(
            self.hierarchy(self.refinements),
            self.field,
            solve_tolerance=self.tolerance,
            dirichlet=self.dirichlet,
            seed=seed,
            progress=False,
        )
        return operator.solve(self.source), operator, time.perf_counter() - began

    def loop(self, hierarchy: lod.Hierarchy, field: Field, samples: int, seed: int) -> fem.Function:
        options = {"samples": samples, "seed": seed, "dirichlet": self.dirichlet}
        return lod.monte_carlo(hierarchy, field, self.source, **options)


SMOOTH = LogNormal(1, 1, correlation_length=1 / 8)
ROUGH = LogNormal(1, 1.5, correlation_length=1 / 8, covariance="exponential")
PAPER = Uniform(0.5, 10, cell_size=1 / 32)
SAND = LogNormal(1e-4, 1, correlation_length=300.0)
CASES = {
    "square": Case("512², log-normal", square, 9, SMOOTH, 0.01),
    "tight": Case("512², log-normal", square, 9, SMOOTH, 0.005),
    "small": Case("64², log-normal", square, 6, SMOOTH, 0.005),
    "rough": Case("512², exponential covariance", square, 9, ROUGH, 0.02),
    "paper": Case("512², the paper's field, Sobol loop", square, 9, PAPER, 0.002),
    "aquifer": Case("Aquifer, log-normal", aquifer, 4, SAND, 0.01, 1e-9, {"river": 0, "lake": 0}),
    "cube": Case("64³, log-normal", cube, 6, LogNormal(1, 1, correlation_length=1 / 4), 0.02),
}


def samples_needed(case: Case, hierarchy: lod.Hierarchy, places: np.ndarray) -> Callable:
    """The loop's samples for a given two standard errors."""

    @cache
    def scatter(samples: int, repeats: int) -> float:
        means = [case.loop(hierarchy, case.field, samples, seed) for seed in range(repeats)]
        values = np.array([lod.probe(mean, places) for mean in means])
        return np.sqrt(values.var(axis=0, ddof=1).sum()) / np.linalg.norm(values.mean(axis=0))

    if not isinstance(case.field, Uniform):
        deviation = scatter(1, DRAWS)
        return lambda error: (2 * deviation / error) ** 2

    def by_doubling(error: float) -> float:
        samples = 8
        while 2 * scatter(samples, 8) > error:
            samples *= 2
        return samples

    return by_doubling


def loops(case: Case, fine: lod.Hierarchy, places: np.ndarray) -> tuple[float, float, int]:
    """The loop's seconds on the fine mesh, those on the best mesh, and that mesh's cells."""
    levels = [case.hierarchy(each) for each in range(1, case.refinements)] + [fine]
    levels = [each for each in levels if each.sites.fine_cells >= 256]
    small = [each for each in levels if each.sites.fine_cells <= SMALL][-1]
    needed = samples_needed(case, small, places)
    # With its grid given, a field has the same samples on all meshes.
    fixed = replace(case.field, cell_size=case.field.cell_size or fine.sites.spacing)
    means = [lod.probe(case.loop(each, fixed, DRAWS // 4, 0), places) for each in levels]
    seconds = {}
    for hierarchy, mean in zip(levels, means, strict=True):
        own = np.linalg.norm(mean - means[-1]) / np.linalg.norm(means[-1])
        if own < 0.9 * case.tolerance and (hierarchy is fine or len(seconds) < 2):
            solve = one_solve(lod.realisation(hierarchy, case.field))
            samples = needed(np.sqrt(case.tolerance**2 - own**2))
            seconds[hierarchy.sites.fine_cells] = solve * samples
    best = min(seconds, key=seconds.get)
    return seconds[fine.sites.fine_cells], seconds[best], best


def compare(case: Case) -> str:
    answers, times = [], []
    for seed in (0, 1):
        operator = None  # Its factors would lie beside the next one's.
        answer, operator, seconds = case.answer(seed)
        midpoints = operator.hierarchy.sites.x[: operator.mesh.geometry.dim].T
        places = np.random.default_rng(0).permutation(midpoints)[:PLACES]
        answers.append(lod.probe(answer, places))
        times.append(seconds)
    operator.close()
    ours = np.mean(times)
    error = np.linalg.norm(answers[0] - answers[1]) / np.linalg.norm(answers[0]) / np.sqrt(2)
    same, best, cells = loops(case, operator.hierarchy, places)
    return (
        f"| {case.title} | {case.tolerance} | {error:.4f} | {ours:.1f} s | {same:,.0f} s | "
        f"{same / ours:.3g} | {cells:,} | {best / ours:.2g} |"
    )


def on_ranks(name: str, ranks: int) -> float:
    line = ["mpirun", "-n", str(ranks), sys.executable, __file__, name, "--seconds"]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[*CASES], metavar="CASE", help="by default all")
    parser.add_argument("--ranks", action="store_true", help="compare two ranks with one instead")
    parser.add_argument("--seconds", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    cases = {name: CASES[name] for name in options.cases or CASES}
    if options.ranks:
        for name, case in cases.items():
            # These are separate processes, so each counts with the better of two turns.
            one, two = np.min([[on_ranks(name, 1), on_ranks(name, 2)] for _ in range(2)], axis=0)
            print(f"{case.title}, {case.tolerance}: {one:.1f} s, {one / two:.2f} times two ranks'")
        return
    if not options.seconds:
        print(
            "| Case | Tolerance | Sampling error | Our time | The loop's | Speed-up "
            "| Cells that would do | Speed-up over their loop |\n" + "|---" * 8 + "|"
        )
    for case in cases.values():
        # Loads the kernels and compiles the forms.
        replace(case, refinements=case.refinements // 2 + 1, tolerance=0.3).answer()
        if not options.seconds:
            print(compare(case), flush=True)
        elif (seconds := case.answer()[2]) and WORLD.rank == 0:
            print(seconds)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
