"""How the times of a grid and of a conditioned field grow from 100,000 to a million cells.

    python benchmarks/models.py

Growth is the time per cell over that of the first size, so 1 is linear.
"""

import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import lodfenics as lod
from lodfenics.fields.base import Stream

SHAPES = {2: [(316, 316), (1000, 1000)], 3: [(20, 71, 71), (44, 151, 151)]}
EXTENT = np.array([5000.0, 5000.0, 50.0])
MEASUREMENTS = 1000


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds."""
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def measure(shape: tuple[int, ...]) -> dict[str, float]:
    """The seconds of each step, for a grid of which a corner is inactive."""
    extent = EXTENT[: len(shape)]
    edges = [np.linspace(0, end, count + 1) for end, count in zip(extent, shape[::-1], strict=True)]
    active = np.ones(shape, bool)
    active[..., : shape[-2] // 5, : shape[-1] // 5] = False
    rng = np.random.default_rng(0)
    points = extent * rng.random((MEASUREMENTS, len(shape)))
    field = lod.fields.LogNormal(
        np.full(shape, 1e-4),
        1.0,
        correlation_length=tuple(extent / 20),
        measurements=(points, 1e-4 * rng.lognormal(0, 0.5, MEASUREMENTS)),
        measurement_error=0.5,
    )
    seconds = {}
    data, seconds["grid_mesh"] = timed(
        lambda: lod.grid_mesh(*edges, active=active, comm=MPI.COMM_SELF)
    )
    sites, seconds["Hierarchy"] = timed(lambda: lod.Hierarchy(data).sites)
    sampler, seconds["Conditioning, once"] = timed(lambda: field.bind(sites, Stream(0)))
    seconds["A conditioned sample"] = min(timed(lambda: sampler(0))[1] for _ in range(5))
    return seconds


def main() -> None:
    print("| Step | Grid | 100,000 cells | 1,000,000 cells | Growth |\n" + "|---" * 5 + "|")
    for dim, shapes in SHAPES.items():
        measure((40,) * dim)  # Loads the kernels.
        small, large = map(measure, shapes)
        ratio = np.prod(shapes[1]) / np.prod(shapes[0])
        for step, first in small.items():
            growth = large[step] / first / ratio
            print(f"| {step} | {dim}D | {first:.3g} s | {large[step]:.3g} s | {growth:.2f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
