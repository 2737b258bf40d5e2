"""The paper's convergence study: errors against the number of entries, level by level."""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from _common import FIRST, WORLD, command_line, norm, parse, save, say, say_table, unit_domain
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lodfenics as lod

Series = dict[str, Any]

TRUNCATIONS = ("standard", "relaxed")
SETTINGS: dict[str, Callable[[int], dict[str, Any]]] = {
    "paper": lambda level: {"patches": "cell", "steps": math.ceil(level / 2)},
    "default": lambda level: {},
    "exact": lambda level: {"method": "exact"},
}
TITLES = {
    "paper": "The paper's settings: cell patches, ceil(L/2) steps",
    "default": "Default settings: vertex patches, iteration to 2^-L / 4",
    "exact": "No localization",
}
METHODS = {"localized": ("paper", "default"), "exact": ("exact",), "both": tuple(SETTINGS)}
ERRORS = {"l2": "L2", "h1": "H1", "compression": "operator", "sampling": "sampling"}


def source(x: np.ndarray) -> np.ndarray:
    """The paper's right-hand side, which jumps at x = 1/2.

    On the unit interval and square it lies in the span of levels 0 and 1, where a patch is the
    whole domain. So its errors say little about the localization, unlike the operator norm.
    """
    return x[0] > 0.5


def plain_reference(hierarchy: lod.Hierarchy, field: Any, samples: int) -> fem.Function:
    """E[u] by plain solves. Its seed makes it independent of the operators' samples."""
    say(f"{hierarchy}\nReference: {samples:,} plain solves")
    return lod.monte_carlo(hierarchy, field, source, samples=samples, seed=1, comm=WORLD)


def measure(
    hierarchy: lod.Hierarchy, field: Any, reference: fem.Function, level: int, **options: Any
) -> dict[str, Any]:
    """The size and the relative errors of one operator, made from 2^L samples."""
    start = time.perf_counter()
    operator = lod.compress(hierarchy, field, level=level, samples=2**level, comm=WORLD, **options)
    seconds = time.perf_counter() - start
    with warnings.catch_warnings():
        # That the standard truncation loses the gradient is one of the things to show.
        warnings.filterwarnings("ignore", "With the cut", lod.LodWarning)
        smooth = operator.reconstruct(source)
    row = {
        "level": level,
        "entries": operator.matrix.nnz,
        "l2": norm(operator.apply(source) - reference) / norm(reference),
        "h1": norm(ufl.grad(smooth - reference)) / norm(ufl.grad(reference)),
        "seconds": seconds,
    }
    if operator.errors is not None:
        row |= {"compression": operator.errors.compression, "sampling": operator.errors.sampling}
    return row


def series(rows: Sequence[dict[str, Any]]) -> Series:
    """The rows as columns, with rates fitted to the finer half of the levels, at least three.

    An error behaves like entries^-r with its r in "rates", and like 2^(-pL) with its p in "orders".
    """
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    fitted = slice(-max(3, len(rows) // 2), None)

    def slopes(abscissae: Any) -> dict[str, float]:
        return {
            key: -float(np.polyfit(abscissae[fitted], np.log2(columns[key][fitted]), 1)[0])
            for key in ERRORS
            if key in columns
        }

    return columns | {
        "fitted_levels": columns["level"][fitted],
        "rates": slopes(np.log2(columns["entries"])),
        "orders": slopes(columns["level"]),
    }


def study(
    title: str,
    hierarchy: lod.Hierarchy,
    field: Any,
    reference: fem.Function,
    levels: range,
    setting: str,
    **options: Any,
) -> dict[str, Series]:
    """Measure and print a series for each truncation."""
    result = {}
    for truncation in TRUNCATIONS:
        given = {"truncation": truncation, **options}
        result[truncation] = series(
            [
                measure(hierarchy, field, reference, k, **given, **SETTINGS[setting](k))
                for k in levels
            ]
        )
    keys = list(result["standard"]["rates"])
    headings, columns = ["L"], [[*map(str, levels), "rate", "order"]]
    for truncation, data in result.items():
        headings += [f"{truncation}\nentries", *(f"{ERRORS[key]}\nerror" for key in keys)]
        columns.append([*(f"{count:,}" for count in data["entries"]), "", ""])
        for key in keys:
            fits = (f"{data[kind][key]:.2f}" for kind in ("rates", "orders"))
            columns.append([*(f"{error:#.3g}" for error in data[key]), *fits])
    say_table(title, headings, zip(*columns, strict=True))
    say(f"error ~ entries^-rate ~ 2^(-order L), fitted from L = {data['fitted_levels'][0]} on")
    return result


def finish_axes(axes: Axes, data: Series, dim: int, title: str) -> None:
    """Labels, and the slope entries^(-1/d) that the theorem predicts up to logarithms."""
    ends = np.array([data["entries"][0], data["entries"][-1]], dtype=float)
    label = "entries$^{-1}$" if dim == 1 else f"entries$^{{-1/{dim}}}$"
    line = data["l2"][-1] / 2 * (ends / ends[-1]) ** (-1 / dim)
    ends[0], line[0] = np.sqrt(ends.prod()), np.sqrt(line.prod())
    axes.loglog(ends, line, ":", color="0.3", label=label)
    axes.set(title=title, xlabel="entries of the matrix")
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(color="0.9")


def paper_figure(numbers: dict[str, Any]) -> Figure:
    """One panel per truncation, as in the paper's Figures 2 and 3."""
    styles = {"paper": ("C3", "o", 8), "default": ("C0", "s", 4), "exact": ("0.1", "+", 9)}
    names = {"paper": "paper's settings", "default": "default settings", "exact": "exact"}
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, truncation in zip(panels, TRUNCATIONS, strict=True):
        for setting, result in numbers["settings"].items():
            data, (color, marker, size) = result[truncation], styles[setting]
            style = {"color": color, "marker": marker, "markersize": size, "linewidth": 1.1}
            axes.loglog(data["entries"], data["l2"], label=f"$L^2$, {names[setting]}", **style)
            style |= {"linestyle": "--", "markerfacecolor": "white"}
            axes.loglog(data["entries"], data["h1"], label=f"$H^1$, {names[setting]}", **style)
        finish_axes(axes, data, numbers["dim"], f"{truncation.capitalize()} truncation")
    panels[0].set_ylabel("relative error")
    handles, labels = panels[0].get_legend_handles_labels()
    columns = len(numbers["settings"]) + 1
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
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
    return parse(parser)


def paper_experiment(
    options: argparse.Namespace, *, dim: int, refinements: int, epsilon: float, finest: int
) -> None:
    """The study on the unit interval or square, with h = 2^-refinements and L = 1..finest."""
    start = time.perf_counter()
    hierarchy = lod.Hierarchy(unit_domain(dim), refinements=refinements)
    field = lod.fields.Uniform(0.5, 10.0, cell_size=epsilon)
    reference = plain_reference(hierarchy, field, samples=2**refinements)
    say(f"Its L2 norm is {norm(reference):.4e}.")
    levels = range(1, finest + 1)
    numbers = {
        "dim": dim,
        "h": 2.0**-refinements,
        "epsilon": epsilon,
        "reference": {"samples": 2**refinements, "norm": norm(reference)},
        "settings": {
            setting: study(TITLES[setting], hierarchy, field, reference, levels, setting)
            for setting in METHODS[options.method]
        },
        "ranks": WORLD.size,
        "seconds": time.perf_counter() - start,
    }
    if FIRST:
        save(options.output, f"paper_{dim}d", numbers, paper_figure(numbers))
