"""The paper's Figure 1: Haar functions and the coefficient-adapted basis on five levels.

The coefficient is one realisation, uniform in [0.5, 10] on cells of width 2^-6. Each adapted
function has the cell means of its Haar function (green), and the least energy that allows.

    python demos/basis.py
"""

from dataclasses import dataclass

import numpy as np
import ufl
from _common import FIRST, command_line, norm, parse, save, say_table, unit_domain
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lodfenics as lod

# By default the iteration stops early on fine levels, which matter little to the operator.
STEPS = 8
GREEN, BLUE = "#1b9e3e", "#1f4e9c"


@dataclass(frozen=True)
class Pair:
    """A Haar function and its adapted function, on a Cartesian grid with the x axis last."""

    haar: np.ndarray
    adapted: np.ndarray


def dof_points(function: fem.Function) -> np.ndarray:
    return function.function_space.tabulate_dof_coordinates()


def on_grid(function: fem.Function, dim: int) -> np.ndarray:
    """The values of a function on a Cartesian mesh, as an array."""
    order = np.lexsort(dof_points(function).round(12).T)
    return function.x.array[order].reshape([round(len(order) ** (1 / dim))] * dim)


def central_index(hierarchy: lod.Hierarchy, level: int, count: int) -> int:
    """The first Haar function of a level that does not vanish near the middle of the domain."""
    points = dof_points(hierarchy.haar_function(0, 0))[:, : hierarchy.mesh.topology.dim]
    middle = np.linalg.norm(points - 0.49, axis=1).argmin()
    return next(k for k in range(count) if hierarchy.haar_function(level, k).x.array[middle])


def examine(dim: int, refinements: int, levels: int) -> tuple[list[Pair], list[dict[str, float]]]:
    """One function of each level, and what the paper's lemmas say about it."""
    hierarchy = lod.Hierarchy(unit_domain(dim), refinements=refinements)
    coefficient = lod.realisation(hierarchy, lod.fields.Uniform(0.5, 10.0, cell_size=2**-6))
    basis = lod.AdaptedBasis(hierarchy, coefficient, levels - 1, steps=STEPS)
    pairs, rows, previous = [], [], None
    for level in range(levels):
        members = np.flatnonzero(basis.levels == level)
        index = central_index(hierarchy, level, len(members))
        haar, adapted = hierarchy.haar_function(level, index), basis.function(level, index)
        pairs.append(Pair(on_grid(haar, dim), on_grid(adapted, dim)))
        energy, cosine = norm(ufl.sqrt(coefficient) * ufl.grad(adapted)), 0.0
        if previous is not None:
            product = coefficient * ufl.inner(ufl.grad(adapted), ufl.grad(previous)) * ufl.dx
            cosine = abs(fem.assemble_scalar(fem.form(product))) / (energy * rows[-1]["energy"])
        rows.append(
            {
                "level": level,
                "functions": len(members),
                "energy": energy,
                "condition": np.linalg.cond(basis.stiffness[members][:, members].toarray()),
                "projection": projection_error(pairs[-1], level),
                "cosine": cosine,
            }
        )
        previous = adapted
    headings = ("level", "functions", "energy", "cond(S)", "|Pi b - phi|", "a-cosine to coarser")
    say_table(f"{dim}D", headings, ([f"{value:.3g}" for value in row.values()] for row in rows))
    return pairs, rows


def projection_error(pair: Pair, level: int) -> float:
    """How far the adapted function's means over the level's cells are from the Haar function."""
    haar, means = pair.haar, pair.adapted
    for _ in range(haar.ndim):
        means = (means[1:] + means[:-1]) / 2
        haar, means = (np.mean(np.split(values, 2**level), axis=1).T for values in (haar, means))
    return float(np.abs(means - haar).max() / np.abs(haar).max())


def draw_line(axes: Axes, pair: Pair) -> None:
    nodes = np.linspace(0, 1, len(pair.adapted))
    axes.stairs(pair.haar, nodes, baseline=0, fill=True, color=GREEN, alpha=0.15)
    axes.stairs(pair.haar, nodes, baseline=0, color=GREEN, linewidth=1.2, label="Haar")
    axes.plot(nodes, pair.adapted, color=BLUE, linewidth=1.4, label="adapted")
    reach = 1.1 * np.abs(pair.adapted).max()
    axes.set(xlim=(-0.02, 1.02), ylim=(-reach, reach), xticks=[0, 0.5, 1])


def draw_square(axes: Axes, pair: Pair) -> None:
    reach, square = np.abs(pair.adapted).max(), {"extent": (0, 1, 0, 1), "origin": "lower"}
    axes.imshow(pair.adapted, cmap="RdBu_r", vmin=-reach, vmax=reach, **square)
    # A border of zeros closes the outlines where they touch the boundary.
    signs = np.pad(np.sign(pair.haar), 1)
    midpoints = (np.arange(len(signs)) - 0.5) / len(pair.haar)
    steps = [step for step in (-0.5, 0.5) if signs.min() < step]
    axes.contour(midpoints, midpoints, signs, steps, colors=GREEN, linestyles="solid")
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])


def main() -> None:
    options = parse(command_line(__doc__))
    if not FIRST:  # One realisation is too little work to share.
        return
    levels = 4 if options.quick else 5
    lines, line_rows = examine(1, 10, levels)
    squares, square_rows = examine(2, 6 if options.quick else 8, levels)
    figure = Figure(figsize=(2.5 * levels, 4.9), layout="constrained")
    for level, (top, bottom) in enumerate(figure.subplots(2, levels).T):
        top.set_title(f"level {level}")
        draw_line(top, lines[level])
        draw_square(bottom, squares[level])
    figure.axes[0].legend(loc="lower center", frameon=False)
    save(options.output, "basis", {"1d": line_rows, "2d": square_rows}, figure)


if __name__ == "__main__":
    main()
