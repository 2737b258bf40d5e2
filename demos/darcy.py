"""The example of the paper's introduction: Darcy flow with a random, independent source.

The conductivity is log-normal, and the source is an injection of random place and rate. As the two
are independent, E[U] = R E[f], and one operator R also gives the mean over the conductivity for
every single injection. Plain solves check both.

    mpirun -n 2 python demos/darcy.py
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from _common import FIRST, WORLD, command_line, norm, parse, save, say, unit_domain
from dolfinx import fem
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import lodfenics as lod

WIDTH = 0.06
OBSERVER = (0.7, 0.35)


@dataclass(frozen=True)
class Injection:
    """A Gaussian source whose integral is `rate`."""

    place: np.ndarray
    rate: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        squares = (x[0] - self.place[0]) ** 2 + (x[1] - self.place[1]) ** 2
        return self.rate / (2 * np.pi * WIDTH**2) * np.exp(-squares / (2 * WIDTH**2))


def draw_injections(count: int) -> list[Injection]:
    """Most are in the north-west. The rates are log-normal."""
    rng = np.random.default_rng(0)
    places, rates = rng.beta((2, 4), (4, 2), (count, 2)), rng.lognormal(0, 0.3, count)
    return [Injection(place, rate) for place, rate in zip(places, rates, strict=True)]


def joint_monte_carlo(
    hierarchy: lod.Hierarchy, field: Any, injections: list[Injection]
) -> fem.Function:
    """E[U] by a plain solve for each injection, each with a conductivity of its own."""
    mean = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1)))
    for index in range(WORLD.rank, len(injections), WORLD.size):
        conductivity = lod.realisation(hierarchy, field, index, seed=1)
        mean.x.array[:] += lod.monte_carlo(hierarchy, [conductivity], injections[index]).x.array
    mean.x.array[:] = WORLD.allreduce(mean.x.array) / len(injections)
    return mean


def on_cells(hierarchy: lod.Hierarchy, level: int, values: np.ndarray) -> fem.Function:
    """A DG0 function with one value for each cell of a level."""
    space = fem.functionspace(hierarchy.mesh, ("DG", 0))
    function = fem.Function(space)
    function.x.array[space.dofmap.list[:, 0]] = values[hierarchy.ancestors(level)]
    return function


def picture(
    conductivity: fem.Function,
    single: fem.Function,
    mean: fem.Function,
    places: np.ndarray,
    observed: np.ndarray,
) -> Figure:
    figure = Figure(figsize=(10, 8.4), layout="constrained")
    *maps, histogram = figure.subplots(2, 2).flat
    panels = [
        ("One sample of the conductivity", conductivity, {"cmap": "cividis", "norm": LogNorm()}),
        ("Mean pressure for one injection", single, {"cmap": "Blues"}),
        (f"Mean over all {len(places):,} injections (dots)", mean, {"cmap": "Blues"}),
    ]
    for axes, (title, function, style) in zip(maps, panels, strict=True):
        figure.colorbar(lod.plot.draw(axes, function, **style), shrink=0.9)
        axes.set_title(title)
    maps[1].plot(*places[0], "o", color="C1", markeredgecolor="white")
    maps[2].plot(*places.T, ".", color="C1", markersize=2)
    maps[2].plot(*OBSERVER, "*", color="k", markersize=12)
    histogram.hist(observed, bins=30, color="C0")
    histogram.axvline(observed.mean(), color="k", label="mean over all")
    histogram.set(title="Mean pressure at the star, by injection", xlabel="pressure")
    histogram.set_ylabel("injections")
    histogram.locator_params(nbins=6)
    histogram.legend(frameon=False)
    return figure


def main() -> None:
    options = parse(command_line(__doc__))
    refinements, level, samples, count = (5, 4, 32, 64) if options.quick else (7, 6, 128, 1000)
    hierarchy = lod.Hierarchy(unit_domain(2), refinements=refinements)
    field = lod.fields.LogNormal(1.0, 1.0, correlation_length=0.05)
    injections = draw_injections(count)

    start = time.perf_counter()
    operator = lod.compress(hierarchy, field, level=level, samples=samples, comm=WORLD)
    compressed = time.perf_counter()
    pressures = operator.cell_means(injections)  # One column per injection.
    applied = time.perf_counter()
    say(operator)

    checks = [operator.verify(field, injection, comm=WORLD) for injection in injections[:3]]
    seconds = {
        "compress": compressed - start,
        "per_source": (applied - compressed) / count,
        "plain_per_source": (time.perf_counter() - applied) / len(checks),
    }
    mean = on_cells(hierarchy, level, pressures.mean(axis=1))
    joint = joint_monte_carlo(hierarchy, field, injections)
    if not FIRST:
        return

    cell = lod.probe(on_cells(hierarchy, level, np.arange(len(pressures))), [OBSERVER])[0]
    observed = pressures[round(cell)]
    numbers = {
        "level": level,
        "entries": operator.matrix.nnz,
        "samples": samples,
        "sources": count,
        "errors": [check.error for check in checks],
        "cell_errors": [check.cell_error for check in checks],
        "joint_error": norm(mean - joint) / norm(joint),
        "observed": {"mean": observed.mean(), "plain": lod.probe(joint, [OBSERVER])[0]},
        "seconds": seconds,
    }
    say("\nRelative L2 errors against plain solves")
    for index, check in enumerate(checks):
        say(f"  injection {index}: {check.error:.2%}, in the cell means {check.cell_error:.2%}")
    say(f"  E[U], against {count:,} independent pairs (A, f): {numbers['joint_error']:.2%}")
    say(
        f"The operator took {seconds['compress']:.1f} s, and then each of {count:,} injections "
        f"{1000 * seconds['per_source']:.2f} ms.\n"
        f"Plain Monte Carlo takes {seconds['plain_per_source']:.1f} s for one injection."
    )
    places = np.array([injection.place for injection in injections])
    single = on_cells(hierarchy, level, pressures[:, 0])
    figure = picture(lod.realisation(hierarchy, field), single, mean, places, observed)
    save(options.output, "darcy", numbers, figure)


if __name__ == "__main__":
    main()
