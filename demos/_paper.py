"""The paper's two experiments on the unit interval and square, and their figure."""

import argparse
import math
import time
from functools import partial
from typing import Any

import numpy as np
from _common import FIRST, WORLD, command_line, norm, parse, save, say, unit_domain
from _study import TRUNCATIONS, finish_axes, step, study, with_other_samples, with_same_samples
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import lodfenics as lod

METHODS = {
    "localized": ("paper", "default"),
    "exact": ("exact",),
    "both": ("paper", "default", "exact"),
}
TITLES = {
    "paper": "The paper's settings: cell patches, ceil(L/2) steps",
    "default": "Default settings: vertex patches, iteration to a tolerance",
    "exact": "No localization",
}
CURVES = {
    "l2": {"label": "apply, $L^2$", "color": "C0"},
    "h1": {"label": "reconstruct, $H^1$", "color": "C1"},
    "solve_l2": {"label": "solve, $L^2$", "color": "C2"},
    "solve_h1": {"label": "solve, $H^1$", "color": "C4"},
}
STYLES = {
    "paper": {"label": "paper's settings", "linestyle": "--", "marker": "o", "fillstyle": "none"},
    "default": {"label": "default settings", "linestyle": "-", "marker": "."},
    "exact": {"label": "exact", "linestyle": "none", "marker": "+", "markersize": 10},
}


def spot(dim: int, x: np.ndarray) -> np.ndarray:
    """1 in a small ball. No level's cells fit its edge, so it has parts on all levels."""
    return np.linalg.norm(x[:dim] - 0.3, axis=0) < 0.02


def paper_figure(numbers: dict[str, Any]) -> Figure:
    """A row per truncation and a column per comparison. The first column is the paper's figure."""
    figure = Figure(figsize=(12, 8.4), layout="constrained")
    panels = figure.subplots(2, len(numbers["comparisons"]), sharey=True)
    for row, truncation in zip(panels, TRUNCATIONS, strict=True):
        for axes, (name, title) in zip(row, numbers["comparisons"].items(), strict=True):
            for setting, result in numbers["settings"].items():
                data = result[name][truncation]
                for key, curve in CURVES.items():
                    axes.loglog(data["entries"], data[key], lw=1.1, **(curve | STYLES[setting]))
            finish_axes(axes, data, numbers["dim"], title)
        row[0].set_ylabel(f"relative error, {truncation} truncation")
    handles = [
        *(Line2D([], [], linewidth=3, **curve) for curve in CURVES.values()),
        *(Line2D([], [], color="0.3", **STYLES[setting]) for setting in numbers["settings"]),
        axes.lines[-1],  # The theorem's slope.
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(
        f"{numbers['dim']}D, $h = 2^{{{math.log2(numbers['h']):.0f}}}$, "
        rf"$\varepsilon = 2^{{{math.log2(numbers['epsilon']):.0f}}}$, "
        rf"$L = 1, \dots, {data['level'][-1]}$"
    )
    return figure


def paper_options(description: str | None) -> argparse.Namespace:
    """The command line of the paper's two experiments."""
    parser = command_line(description)
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="localized",
        help="localized (the default) runs the paper's settings and the package's defaults",
    )
    parser.add_argument(
        "--refinements", type=int, metavar="N", help="h = 2^-N, instead of the paper's h"
    )
    return parse(parser)


def paper_experiment(
    options: argparse.Namespace, *, dim: int, refinements: int, epsilon: float, finest: int
) -> None:
    """The study on the unit interval or square, with h = 2^-refinements and L = 1..finest."""
    start = time.perf_counter()
    if options.refinements is not None:
        refinements = options.refinements
    hierarchy = lod.Hierarchy(unit_domain(dim), refinements=refinements)
    field = lod.fields.Uniform(0.5, 10.0, cell_size=epsilon)
    levels = range(1, finest + 1)
    comparisons = {
        "independent": with_other_samples(hierarchy, field, levels, samples=2**refinements),
        "step": with_same_samples(hierarchy, field, levels, "The paper's source", step),
        "spot": with_same_samples(hierarchy, field, levels, "A small spot", partial(spot, dim)),
    }
    size = norm(comparisons["independent"].references[finest])
    say(f"Its L2 norm is {size:.4e}.")
    settings = {}
    for setting in METHODS[options.method]:
        say(f"\n{TITLES[setting]}")
        settings[setting] = study(hierarchy, field, comparisons, levels, setting)
    numbers = {
        "dim": dim,
        "h": 2.0**-refinements,
        "epsilon": epsilon,
        "reference": {"samples": 2**refinements, "norm": size},
        "comparisons": {name: comparison.title for name, comparison in comparisons.items()},
        "settings": settings,
        "ranks": WORLD.size,
        "seconds": time.perf_counter() - start,
    }
    if FIRST:
        save(options.output, f"paper_{dim}d", numbers, paper_figure(numbers))
