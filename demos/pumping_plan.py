"""How much may three wells pump? A decision under uncertainty, in the aquifer of aquifer.py.

With a probability of 95%, the drawdown must stay within a limit at all of four piezometers. And on
average, at most a given share of the water may come out of the river. SciPy's optimizer searches
on one operator, and a plain loop over fresh samples checks its plan.

    mpirun -n 2 python demos/pumping_plan.py
"""

import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from _aquifer_picture import HALO, landmarks
from _common import FIRST, MESHES, WORLD, command_line, parse, save, say, say_table
from aquifer import CONDUCTIVITY, DAY, THICKNESS, WELLS, segments
from dolfinx import fem
from matplotlib.figure import Figure
from scipy import optimize

import lodfenics as lod

PIEZOMETERS = {"P1": (600, 1350), "P2": (1250, 750), "P3": (1850, 600), "P4": (2450, 450)}
LIMIT = 1.0  # Metres of drawdown.
CERTAINTY = 0.95
RIVER_SHARE = 0.8
BED = 2e-6  # The river bed's conductance, per length of river and per thickness, in 1/s.
# All is linear, so the drawdown needs neither the rain nor the true stages: it is u for the heads
# 0, and for wells that inject what is pumped.
EQUATION = lod.Diffusion(dirichlet={"lake": 0}, robin={"river": (BED, 0)})
UNIT = 1000.0  # Cubic metres a day. In this unit the optimizer's variables are near 1.


def wells(rates: np.ndarray) -> lod.Wells:
    return lod.Wells(list(WELLS.values()), rates * UNIT / DAY / THICKNESS)


@dataclass
class Search:
    """The constraints, which the optimizer keeps from falling below 0."""

    operator: lod.ExpectedOperator
    trials: int = 0

    def slack(self, rates: np.ndarray) -> list[float]:
        self.trials += 1
        drawdowns = self.operator.distribution(wells(rates)).at_points[:, len(WELLS) :]
        from_river = -self.operator.inflow(wells(rates))["river"] * DAY * THICKNESS / UNIT
        worst = np.quantile(drawdowns.max(axis=1), CERTAINTY)
        return [LIMIT - worst, RIVER_SHARE * rates.sum() - from_river]

    def best_rates(self) -> np.ndarray:
        """A quantile has kinks, so the method takes no derivatives."""
        result = optimize.minimize(
            lambda rates: -rates.sum(),
            np.full(len(WELLS), 0.5),
            method="COBYLA",
            bounds=[(0, None)] * len(WELLS),
            constraints={"type": "ineq", "fun": self.slack},
            options={"tol": 1e-3, "catol": 1e-3},  # About a cubic metre a day, or a millimetre.
        )
        if not result.success:
            raise RuntimeError(f"The search has failed: {result.message}")
        return result.x.clip(min=0)


def plain_check(hierarchy: lod.Hierarchy, rates: np.ndarray, samples: int) -> tuple[float, float]:
    """Over fresh samples: how often the limit holds, and the river's mean share. Collective."""
    tag = hierarchy.physical_groups["river"].tag
    river = ufl.Measure("dS", hierarchy.mesh, subdomain_data=hierarchy.facet_tags)(tag)
    drawdown = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1)))
    loss = fem.form(BED * ufl.avg(drawdown) * river)
    sums = np.zeros(2)
    for index in range(WORLD.rank, samples, WORLD.size):
        sample = lod.realisation(hierarchy, CONDUCTIVITY, index, seed=1)
        solved = lod.monte_carlo(hierarchy, [sample], wells(rates), equation=EQUATION)
        drawdown.x.array[:] = solved.x.array
        holds = lod.probe(drawdown, list(PIEZOMETERS.values())).max() <= LIMIT
        sums += holds, fem.assemble_scalar(loss) / wells(rates).rates.sum()
    return tuple(WORLD.allreduce(sums) / samples)


def seconds_per_solve(hierarchy: lod.Hierarchy, samples: int) -> float:
    """Of a plain loop on one rank."""
    began = time.perf_counter()
    lod.monte_carlo(hierarchy, CONDUCTIVITY, 0.0, samples=samples, equation=EQUATION)
    return (time.perf_counter() - began) / samples


def picture(operator: lod.ExpectedOperator, spread: lod.Distribution) -> Figure:
    figure = Figure(figsize=(12, 6.8), layout="constrained")
    *maps, histogram = figure.subplots(2, 2).ravel()
    shares = {"vmin": 0, "vmax": 1}
    panels = [
        (
            "Share of a well's water that comes from the river",
            operator.capture("river"),
            "Blues",
            shares,
        ),
        ("Standard deviation of the drawdown, m", spread.std, "Purples", {"vmin": 0, "vmax": 0.4}),
        (f"Probability of a drawdown above {LIMIT:g} m", spread.exceedance(LIMIT), "OrRd", shares),
    ]
    lines = {
        name: segments(operator.hierarchy, name) for name in ("river", "lake", "hills", "bedrock")
    }
    for axes, (title, function, colours, limits) in zip(maps, panels, strict=True):
        artist = lod.plot.draw(axes, function, cmap=colours, **limits)
        figure.colorbar(
            artist, shrink=0.85, pad=0.01, extend="neither" if limits is shares else "max"
        )
        landmarks(axes, lines, WELLS)
        for name, place in PIEZOMETERS.items():
            axes.plot(*place, "^", color="k", markersize=5)
            axes.annotate(name, place, (-4, -13), textcoords="offset points", path_effects=HALO)
        axes.set_title(title)
    worst = spread.at_points[:, len(WELLS) :].max(axis=1)
    histogram.hist(worst, bins=round(len(worst) ** 0.5), color="0.7")
    histogram.axvline(LIMIT, color="C3", label="the limit")
    histogram.set(title="The greatest drawdown at a piezometer", xlabel="m", ylabel="samples")
    histogram.legend(frameon=False)
    return figure


def main() -> None:
    options = parse(command_line(__doc__))
    refinements, level, samples = (0, 4, 40) if options.quick else (2, 5, 500)
    data = lod.read_mesh(MESHES / "aquifer.msh", MPI.COMM_SELF)
    hierarchy = lod.Hierarchy(data, refinements=refinements)
    began = time.perf_counter()
    operator = lod.compress(
        hierarchy,
        CONDUCTIVITY,
        equation=EQUATION,
        level=level,
        method="exact",
        points=[*WELLS.values(), *PIEZOMETERS.values()],
        samples=samples,
        keep=samples,
        comm=WORLD,
    )
    built = time.perf_counter()
    search = Search(operator)
    rates = search.best_rates()
    searched = time.perf_counter()
    holds, river_share = plain_check(hierarchy, rates, samples)
    if not FIRST:
        return

    solve = seconds_per_solve(hierarchy, samples // 10)
    spread = operator.distribution(wells(rates))
    numbers = {
        "rates": dict(zip(WELLS, (UNIT * rates).tolist(), strict=True)),
        "planned_holds": float(np.mean(spread.at_points[:, len(WELLS) :].max(axis=1) <= LIMIT)),
        "planned_river_share": -operator.inflow(wells(rates))["river"] / wells(rates).rates.sum(),
        "fresh_holds": holds,
        "fresh_river_share": river_share,
        "trials": search.trials,
        "plain_solves": search.trials * samples,
    }
    rows = [[name, f"{rate:,.0f}"] for name, rate in numbers["rates"].items()]
    say_table("The plan", ["well", "m³ a day"], [*rows, ["all", f"{UNIT * rates.sum():,.0f}"]])
    say_table(
        f"Over {samples} samples each",
        ["", "asked", "operator", "plain loop, fresh samples"],
        [
            [
                title,
                *(f"{x:.1%}" for x in (asked, numbers[f"planned_{key}"], numbers[f"fresh_{key}"])),
            ]
            for title, key, asked in (
                ("all piezometers within the limit", "holds", CERTAINTY),
                ("share from the river", "river_share", RIVER_SHARE),
            )
        ],
    )
    say(
        f"\nThe operator took {built - began:.1f} s to build, and the search of {search.trials} "
        f"plans {searched - built:.1f} s.\nWith plain solves that search takes "
        f"{numbers['plain_solves']:,} of them, or {numbers['plain_solves'] * solve:,.0f} s on one "
        f"core.\nA loop that superposes the wells needs {len(WELLS) * samples:,}, and as many "
        "again for each new set of wells."
    )
    save(options.output, "pumping_plan", numbers, picture(operator, spread))


if __name__ == "__main__":
    main()
