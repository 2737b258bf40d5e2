"""How well the error estimates hold, against dense linear algebra on small problems.

    mpirun -n 2 python benchmarks/accuracy.py [--seeds 100] [--dims 1 2 3]

The ranks divide the seeds. The true mean operator is that of many plain DOLFINx matrices.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.fields import Field
from lodfenics.sampling.draws import Draws

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from helpers.oracle import Plain, box, example, on_cells

WORLD = MPI.COMM_WORLD
SAMPLES = 32
FIELDS = {
    "uniform": lod.fields.Uniform(0.5, 10, cell_size=1 / 8),
    "log-normal": lod.fields.LogNormal(1e-6, 1.0, correlation_length=0.2),
}


def source(x: np.ndarray) -> np.ndarray:
    return x[0] > 0.3


def mean_inverse(plain: Plain, field: Field, indices: range, seed: int, scramblings: int) -> Any:
    draws = Draws.on(plain.hierarchy, field, seed, scramblings)
    return plain.mean_inverse(draws.mesh.cell_function(draws.values(i), "a") for i in indices)


def study(plain: Plain, field: Field, level: int, tolerance: float, many: int, seeds: int) -> str:
    hierarchy, mine = plain.hierarchy, range(WORLD.rank, seeds, WORLD.size)
    truth = WORLD.allreduce(
        mean_inverse(plain, field, range(many // WORLD.size), 10**6 + WORLD.rank, 1)
    )
    truth /= WORLD.size
    options = {"level": level, "samples": SAMPLES, "estimate_errors": True, "progress": False}

    ratios = []
    for seed in range(WORLD.rank, 6, WORLD.size):
        truncation = "standard" if seed < 3 else "relaxed"
        operator = lod.compress(hierarchy, field, seed=seed, truncation=truncation, **options)
        same = mean_inverse(plain, field, range(SAMPLES), seed, operator.info["scramblings"])
        ratios.append(operator.errors.compression / plain.operator_error(operator, same))

    # The interval is for the sampling error, so it is held against the uncut cell means.
    basis = plain.haar(level)
    loads = (plain.coupling @ basis)[plain.free]
    coefficients = basis.T @ (plain.measures * on_cells(hierarchy.mesh, source).x.array)
    expected = basis @ (loads.T @ truth @ loads @ coefficients)
    middle = np.argmax(expected)
    covered, everywhere, errors, counts = [], [], [], []
    for seed in mine:
        uncut = {"method": "exact", "truncation": 2 * level}
        operator = lod.compress(hierarchy, field, seed=seed, **uncut, **options)
        reach = operator.errors.quantile * operator.standard_error(source).x.array
        inside = np.abs(operator.apply(source).x.array - expected) <= reach
        covered.append(inside[middle])
        everywhere.append(inside.mean())

        operator = lod.compress(hierarchy, field, seed=seed, tolerance=tolerance, progress=False)
        errors.append(plain.operator_error(operator, truth))
        counts.append(operator.info["samples"])
    ratios, covered, everywhere, errors, counts = (
        np.concatenate(WORLD.allgather(values))
        for values in (ratios, covered, everywhere, errors, counts)
    )
    return (
        f"{ratios.min():.2f} to {ratios.max():.2f} | {covered.mean():.0%} | "
        f"{everywhere.mean():.0%} | {tolerance} | {np.mean(errors <= tolerance):.0%} | "
        f"{np.median(errors):.3f} | {np.median(counts):.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--dims", type=int, nargs="+", choices=[1, 2, 3], default=[1, 2, 3])
    options = parser.parse_args()
    warnings.simplefilter("error", lod.LodWarning)
    problems = [
        ("1D, 128 intervals", lod.Hierarchy(box("interval", 1), refinements=7), 5, 0.15, 16384),
        ("2D, 984 triangles", example("plate", 1), 3, 0.5, 4096),
        ("3D, 512 hexahedra", lod.Hierarchy(box("hexahedron", 1), refinements=3), 2, 0.7, 4096),
    ]
    if WORLD.rank == 0:
        print(
            "| Mesh | Field | Compression estimate / truth | Interval covers, peak | All cells "
            "| Tolerance | Met | Median error | Median samples |\n" + "|---" * 9 + "|"
        )
    for name, hierarchy, level, tolerance, many in (problems[dim - 1] for dim in options.dims):
        plain = Plain(hierarchy)
        for kind, field in FIELDS.items():
            with threadpool_limits(1):
                row = study(plain, field, level, tolerance, many, options.seeds)
            if WORLD.rank == 0:
                print(f"| {name} | {kind} | {row} |", flush=True)


if __name__ == "__main__":
    main()
