"""How well the estimates for `solve` hold, against dense linear algebra on small problems.

    mpirun -n 2 python benchmarks/solve_accuracy.py [--seeds 100] [--dims 2 3]

The ranks divide the seeds. The true mean operator is that of many plain DOLFINx matrices.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from accuracy import Plain, box, mean_inverse
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.fields import Field

WORLD = MPI.COMM_WORLD
UNIFORM = lod.fields.Uniform(0.5, 10, cell_size=1 / 8)
RATIO_SEEDS = 6
TRUTH_SAMPLES = 16_384  # Their own error is a tenth of the tolerances.


def log_normal(sigma: float) -> Field:
    return lod.fields.LogNormal(1e-6, sigma, correlation_length=0.2)


def ratios(plain: Plain, field: Field, crosses: list[tuple[int, int]]) -> list[float]:
    """The compression estimate over the truth, for more samples than are measured whole."""
    found = []
    for seed in range(WORLD.rank, RATIO_SEEDS, WORLD.size):
        for samples in (160, 512):
            same = mean_inverse(plain, field, range(samples), seed, 8)
            for level, cut in crosses:
                options = {"level": level, "truncation": cut, "samples": samples, "seed": seed}
                operator = lod.compress(
                    plain.hierarchy,
                    field,
                    method="exact",
                    estimate_errors=True,
                    progress=False,
                    **options,
                )
                found.append(operator.solve_errors.compression / plain.solve_error(operator, same))
    return found


def runs(plain: Plain, field: Field, tolerance: float, seeds: int) -> list[list[float]]:
    """For each seed: the true error, the samples, and where the interval covers the true mean."""
    share = range(TRUTH_SAMPLES // WORLD.size)
    truth = WORLD.allreduce(mean_inverse(plain, field, share, 10**6 + WORLD.rank, 1)) / WORLD.size
    expected = truth @ plain.load(1.0)[plain.free]
    found = []
    for seed in range(WORLD.rank, seeds, WORLD.size):
        operator = lod.compress(
            plain.hierarchy, field, solve_tolerance=tolerance, seed=seed, progress=False
        )
        miss = operator.solve(1.0).x.array[plain.free] - expected
        error = operator.standard_error(1.0, of="solve").x.array[plain.free]
        covered = np.abs(miss) <= operator.solve_errors.quantile * error
        found.append([plain.solve_error(operator, truth), operator.info["samples"], covered.mean()])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--dims", type=int, nargs="+", choices=[2, 3], default=[2, 3])
    options = parser.parse_args()
    warnings.simplefilter("always", lod.LodWarning)
    problems = {
        2: ("2D, 256 squares", "quadrilateral", 4, [(2, 3), (3, 5)], 0.02, 0.5),
        3: ("3D, 512 cubes", "hexahedron", 3, [(2, 3), (2, 4)], 0.05, 0.8),
    }
    if WORLD.rank == 0:
        print(
            "| Mesh | Field | Compression estimate / truth | Tolerance | Met | Median error "
            "| Median samples | Interval covers |\n" + "|---" * 8 + "|"
        )
    for name, cell, refinements, crosses, tolerance, sigma in map(problems.get, options.dims):
        plain = Plain(lod.Hierarchy(box(cell, 1), refinements=refinements))
        for kind, field in (
            ("uniform", UNIFORM),
            (f"log-normal, sigma {sigma}", log_normal(sigma)),
        ):
            with threadpool_limits(1):
                found = np.concatenate(WORLD.allgather(ratios(plain, field, crosses)))
                rows = np.concatenate(WORLD.allgather(runs(plain, field, tolerance, options.seeds)))
            errors, samples, covered = rows.T
            if WORLD.rank == 0:
                print(
                    f"| {name} | {kind} | {found.min():.2f} to {found.max():.2f} | {tolerance} | "
                    f"{np.mean(errors <= tolerance):.0%} | {np.median(errors):.4f} | "
                    f"{np.median(samples):.0f} | {covered.mean():.0%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
