"""The paper's convergence study: errors against the number of entries, level by level."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from _common import WORLD, norm, say, say_table
from dolfinx import fem
from matplotlib.axes import Axes

import lodfenics as lod

Series = dict[str, Any]
Source = Callable[[np.ndarray], np.ndarray]

TRUNCATIONS = ("standard", "relaxed")
SETTINGS: dict[str, Callable[[int], dict[str, Any]]] = {
    "paper": lambda level: {"patches": "cell", "steps": math.ceil(level / 2)},
    "default": lambda level: {},
    "exact": lambda level: {"method": "exact"},
}
ERRORS = {
    "l2": "apply\nL2",
    "h1": "reconstruct\nH1",
    "solve_l2": "solve\nL2",
    "solve_h1": "solve\nH1",
    "compression": "apply\noperator",
    "solve_compression": "solve\noperator",
    "sampling": "sampling\noperator",
}


@dataclass(frozen=True)
class Comparison:
    """A source, and for each level the plain mean from which the errors are measured."""

    title: str
    source: Source
    references: dict[int, fem.Function]


def step(x: np.ndarray) -> np.ndarray:
    """The paper's right-hand side, which jumps at x = 1/2.

    On the unit interval and square it lies in the span of levels 0 and 1, where a patch is the
    whole domain. So its errors say little about the localization, unlike the operator norm.
    """
    return x[0] > 0.5


def with_other_samples(
    hierarchy: lod.Hierarchy, field: Any, levels: range, samples: int
) -> Comparison:
    """The paper's comparison. Its seed makes the reference independent of the operators."""
    say(f"{hierarchy}\nReference: {samples:,} plain solves")
    mean = lod.monte_carlo(hierarchy, field, step, samples=samples, seed=1, comm=WORLD)
    return Comparison("The paper's source, other samples", step, dict.fromkeys(levels, mean))


def with_same_samples(
    hierarchy: lod.Hierarchy, field: Any, levels: range, name: str, source: Source
) -> Comparison:
    """A comparison without sampling error, for operators that have no error estimates."""
    means = {
        level: lod.monte_carlo(hierarchy, field, source, samples=2**level, comm=WORLD)
        for level in levels
    }
    return Comparison(f"{name}, the same samples", source, means)


def measure(operator: lod.ExpectedOperator, comparison: Comparison) -> dict[str, Any]:
    """The size and the relative errors of one operator."""
    reference = comparison.references[operator.level]
    size = norm(reference)
    slope = norm(ufl.grad(reference))
    solution = operator.solve(comparison.source)
    with warnings.catch_warnings():
        # That the standard truncation loses the gradient is one of the things to show.
        warnings.filterwarnings("ignore", "With the cut", lod.LodWarning)
        smooth = operator.reconstruct(comparison.source)
    row = {
        "level": operator.level,
        "entries": operator.matrix.nnz,
        "l2": norm(operator.apply(comparison.source) - reference) / size,
        "h1": norm(ufl.grad(smooth - reference)) / slope,
        "solve_l2": norm(solution - reference) / size,
        "solve_h1": norm(ufl.grad(solution - reference)) / slope,
    }
    if operator.errors is not None:
        row["compression"] = operator.errors.compression
        row["solve_compression"] = operator.solve_errors.compression
        row["sampling"] = operator.errors.sampling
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


def say_series(title: str, data: Series) -> None:
    """Print the errors by level, and their rates."""
    columns = [
        [*map(str, data["level"]), "rate", "order"],
        [*(f"{count:,}" for count in data["entries"]), "", ""],
    ]
    for key in data["rates"]:
        fits = (f"{data[kind][key]:.2f}" for kind in ("rates", "orders"))
        columns.append([*(f"{error:#.3g}" for error in data[key]), *fits])
    headings = ["L", "entries", *(ERRORS[key] for key in data["rates"])]
    say_table(title, headings, zip(*columns, strict=True))
    say(f"error ~ entries^-rate ~ 2^(-order L), fitted from L = {data['fitted_levels'][0]} on")


def study(
    hierarchy: lod.Hierarchy,
    field: Any,
    comparisons: dict[str, Comparison],
    levels: range,
    setting: str,
    **options: Any,
) -> dict[str, dict[str, Series]]:
    """Measure and print a series by comparison and truncation. An operator has 2^L samples."""
    result: dict[str, dict[str, Series]] = {name: {} for name in comparisons}
    for truncation in TRUNCATIONS:
        rows: dict[str, list[dict[str, Any]]] = {name: [] for name in comparisons}
        for level in levels:
            start = time.perf_counter()
            operator = lod.compress(
                hierarchy,
                field,
                level=level,
                samples=2**level,
                truncation=truncation,
                comm=WORLD,
                **SETTINGS[setting](level),
                **options,
            )
            seconds = time.perf_counter() - start
            for name, comparison in comparisons.items():
                rows[name].append(measure(operator, comparison) | {"seconds": seconds})
            operator.close()
        for name, comparison in comparisons.items():
            result[name][truncation] = series(rows[name])
            say_series(f"{comparison.title}: {truncation} truncation", result[name][truncation])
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
