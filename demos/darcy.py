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
BATCH = 50  # A list of sources is faster than one at a time, but all its solutions take memory.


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


def solve_all(
    operator: lod.ExpectedOperator, injections: list[Injection]
) -> tuple[fem.Function, np.ndarray]:
    """The mean pressure over all injections, and that of each at the observer."""
    mean = fem.Function(fem.functionspace(operator.mesh, ("Lagrange", 1)))
    observed = []
    for first in range(0, len(injections), BATCH):
        for pressure in operator.solve(injections[first : first + BATCH]):
            mean.x.array[:] += pressure.x.array / len(injections)
            observed.append(lod.probe(pressure, [OBSERVER])[0])
    return mean, np.array(observed)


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
    mean, observed = solve_all(operator, injections)
    solved = time.perf_counter()
    say(operator)

    checks = [operator.verify(field, injection, comm=WORLD) for injection in injections[:3]]
    seconds = {
        "compress": compressed - start,
        "per_source": (solved - compressed) / count,
        "plain_per_source": (time.perf_counter() - solved) / len(checks),
    }
    joint = joint_monte_carlo(hierarchy, field, injections)
    if not FIRST:
        return

    numbers = {
        "level": level,
        "entries": operator.matrix.nnz,
        "samples": samples,
        "sources": count,
        "errors": [check.solve_error for check in checks],
        "apply_errors": [check.error for check in checks],
        "joint_error": norm(mean - joint) / norm(joint),
        "observed": {"mean": observed.mean(), "plain": lod.probe(joint, [OBSERVER])[0]},
        "seconds": seconds,
    }
    say("\nRelative L2 errors against plain solves")
    for index, check in enumerate(checks):
        say(f"  injection {index}: solve {check.solve_error:.2%}, apply {check.error:.2%}")
    say(f"  E[U], against {count:,} independent pairs (A, f): {numbers['joint_error']:.2%}")
    say(
        f"The operator took {seconds['compress']:.1f} s, and then each of {count:,} injections "
        f"{1000 * seconds['per_source']:.2f} ms.\n"
        f"Plain Monte Carlo takes {seconds['plain_per_source']:.1f} s for one injection."
    )
    places = np.array([injection.place for injection in injections])
    single = operator.solve(injections[0])
    figure = picture(lod.realisation(hierarchy, field), single, mean, places, observed)
    save(options.output, "darcy", numbers, figure)


if __name__ == "__main__":
    main()
