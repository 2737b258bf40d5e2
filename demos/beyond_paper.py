"""The paper's study where the paper has none: on triangles, on tetrahedra, in operator norm.

The "operator" errors are those of projection, truncation and localization, in the norm of maps
from L2 to L2 that the paper's theorem bounds. They are estimated from pilot samples. The "sampling"
error is the standard error of the average in the same norm. All are relative.

    mpirun -n 2 python demos/beyond_paper.py
"""

import time
from typing import Any

from mpi4py import MPI

from _common import FIRST, MESHES, WORLD, command_line, parse, save, say
from _study import TRUNCATIONS, finish_axes, study, with_other_samples
from matplotlib.figure import Figure

import lodfenics as lod

CURVES = {
    "l2": ("$L^2$ error of apply", "C0", "o"),
    "h1": ("$H^1$ error of reconstruct", "C1", "s"),
    "solve_l2": ("$L^2$ error of solve", "C2", "o"),
    "solve_h1": ("$H^1$ error of solve", "C4", "s"),
    "compression": ("operator norm: compression of apply", "C3", "^"),
    "solve_compression": ("operator norm: compression of solve", "C5", "v"),
    "sampling": ("operator norm: sampling", "0.55", "x"),
}


def case(
    title: str, mesh: Any, *, refinements: int, epsilon: float, finest: int, samples: int
) -> dict[str, Any]:
    """Both truncations on one mesh, with the default settings."""
    say(f"\n{title}")
    hierarchy = lod.Hierarchy(mesh, refinements=refinements)
    field = lod.fields.Uniform(0.5, 10.0, cell_size=epsilon)
    levels = range(1, finest + 1)
    comparisons = {"independent": with_other_samples(hierarchy, field, levels, samples)}
    errors = study(hierarchy, field, comparisons, levels, "default", estimate_errors=True)
    return {
        "title": title,
        "dim": hierarchy.mesh.topology.dim,
        "epsilon": epsilon,
        "reference_samples": samples,
        "cells": [len(hierarchy.measures(level)) for level in range(finest + 1)],
        **errors["independent"],
    }


def picture(cases: dict[str, Any]) -> Figure:
    """A row per mesh and a column per truncation."""
    figure = Figure(figsize=(11, 8.4), layout="constrained")
    for row, result in zip(figure.subplots(2, 2, sharey="row"), cases.values(), strict=True):
        for axes, truncation in zip(row, TRUNCATIONS, strict=True):
            data = result[truncation]
            for key, (label, color, marker) in CURVES.items():
                axes.loglog(data["entries"], data[key], color=color, marker=marker, label=label)
            finish_axes(axes, data, result["dim"], f"{result['title']}, {truncation} truncation")
        row[0].set_ylabel("relative error")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    labels[-1] = "entries$^{-1/d}$"
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    options, start = parse(command_line(__doc__)), time.perf_counter()
    plate = lod.read_mesh(MESHES / "plate.msh", MPI.COMM_SELF)
    block = lod.read_mesh(MESHES / "block.msh", MPI.COMM_SELF)
    if options.quick:
        flat = {"refinements": 1, "epsilon": 1 / 16, "finest": 3, "samples": 32}
        solid = {"refinements": 1, "epsilon": 1 / 4, "finest": 2, "samples": 16}
    else:
        flat = {"refinements": 3, "epsilon": 1 / 32, "finest": 5, "samples": 512}
        solid = {"refinements": 2, "epsilon": 1 / 8, "finest": 3, "samples": 256}
    cases = {"plate": case("Plate", plate, **flat), "block": case("Block", block, **solid)}
    if FIRST:
        numbers = {**cases, "ranks": WORLD.size, "seconds": time.perf_counter() - start}
        save(options.output, "beyond_paper", numbers, picture(cases))


if __name__ == "__main__":
    main()
