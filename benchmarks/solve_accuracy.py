"""How well the estimates for `solve` hold, against dense linear algebra on small problems.

    mpirun -n 2 python benchmarks/solve_accuracy.py [--seeds 100] [--dims 2 3]

The ranks divide the seeds. The true mean operator is that of many plain DOLFINx matrices. The bias
is that of the integral of `solve(1)`, averaged over the seeds, against single-level runs.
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
RATIO_SEEDS = range(10, 14)  # None of those to which the estimate was fitted.
TRUTH_SAMPLES = 8192  # Their own error is up to a quarter of the tolerances, and counts against us.


def log_normal(sigma: float) -> Field:
    return lod.fields.LogNormal(1e-6, sigma, correlation_length=0.2)


def ratios(plain: Plain, field: Field, crosses: list[tuple[int, int]]) -> list[float]:
    """The compression estimate over the truth, for more samples than are measured whole."""
    found = []
    for seed in RATIO_SEEDS[WORLD.rank :: WORLD.size]:
        for samples in (160, 320):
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
    """For each seed: the true error, the terms, the margin's coverage, and two integrals."""
    share = range(TRUTH_SAMPLES // WORLD.size)
    truth = WORLD.allreduce(mean_inverse(plain, field, share, 10**6 + WORLD.rank, 1)) / WORLD.size
    load = plain.load(1.0)
    expected = truth @ load[plain.free]
    found = []
    for seed in range(WORLD.rank, seeds, WORLD.size):
        options = {"seed": seed, "progress": False, "method": "exact"}
        operator = lod.compress(plain.hierarchy, field, solve_tolerance=tolerance, **options)
        options |= {"level": operator.level, "truncation": operator.cut, "samples": 128}
        single = lod.compress(plain.hierarchy, field, **options)
        means = [each.solve(1.0).x.array.copy() for each in (operator, single)]
        covered = (
            np.abs(means[0][plain.free] - expected) <= operator.margin(1.0).x.array[plain.free]
        )
        row = [plain.solve_error(operator, truth), len(operator.info["terms"]), covered.mean()]
        found.append([*row, *(load @ mean for mean in means)])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--dims", type=int, nargs="+", choices=[2, 3], default=[2, 3])
    options = parser.parse_args()
    warnings.simplefilter("always", lod.LodWarning)
    problems = {
        2: ("2D, 1,024 squares", "quadrilateral", 5, [(2, 3), (3, 5)], 0.02, 1.0),
        3: ("3D, 512 cubes", "hexahedron", 3, [(2, 3), (2, 4)], 0.05, 0.8),
    }
    if WORLD.rank == 0:
        print(
            "| Mesh | Field | Compression estimate / truth | Tolerance | Met | Median error "
            "| Terms | Margin covers | Bias |\n" + "|---" * 9 + "|"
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
            errors, terms, covered, multilevel, single = rows.T
            bias = (multilevel - single) / single.mean()
            if WORLD.rank == 0:
                print(
                    f"| {name} | {kind} | {found.min():.2f} to {found.max():.2f} | {tolerance} | "
                    f"{np.mean(errors <= tolerance):.0%} | {np.median(errors):.4f} | "
                    f"{terms.min():.0f} to {terms.max():.0f} | {covered.mean():.0%} | "
                    f"{bias.mean():.2%} ± {bias.std(ddof=1) / np.sqrt(len(bias)):.2%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
