"""The four maps of the aquifer demo."""

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

import lodfenics as lod

WATER = "#0a58ca"
HALO = [withStroke(linewidth=2.5, foreground="white")]
LABELS = {
    "gravel": (2380, 760),
    "sand": (1300, 290),
    "clay": (1900, 1740),
    "lake": (-130, 640),
    "hills": (3110, 620),
    "river": (1520, 1370),
}


def contours(
    axes: Axes, function: fem.Function, levels: np.ndarray, cmap: str, avoid: np.ndarray
) -> None:
    """Filled contours of a P1 function, with no labels near the points to avoid."""
    space, values = function.function_space, function.x.array
    triangles = Triangulation(*space.tabulate_dof_coordinates()[:, :2].T, space.dofmap.list)
    shown = np.clip(values, levels[0], levels[-1])
    colors = colormaps[cmap](np.linspace(0, 0.85, len(levels) - 1))
    filled = axes.tricontourf(triangles, shown, levels, colors=colors)
    lines = axes.tricontour(triangles, values, levels[2:-1:2], colors="0.2", linewidths=0.5)
    for label in axes.clabel(lines, fmt="%g", fontsize=8, inline=False):
        clear = np.linalg.norm(avoid - label.get_position(), axis=1).min() > 180
        label.set(visible=clear, path_effects=HALO, rotation=0)
    axes.figure.colorbar(filled, label="m", shrink=0.85, pad=0.01)


def landmarks(
    axes: Axes, lines: dict[str, np.ndarray], wells: dict[str, tuple[float, float]]
) -> None:
    """The outline, the waters, the wells and a scale."""
    axes.add_collection(LineCollection(lines["river"], color="white", lw=3.4, capstyle="round"))
    for name, segments in lines.items():
        color, width = {"river": (WATER, 2), "lake": (WATER, 4)}.get(name, ("0.25", 0.8))
        axes.add_collection(LineCollection(segments, color=color, lw=width, capstyle="round"))
    for name, place in wells.items():
        axes.plot(*place, "o", color="white", markeredgecolor="k", markersize=5)
        axes.annotate(name, place, (5, 5), textcoords="offset points", path_effects=HALO)
    axes.plot([2500, 3000], [30, 30], color="0.25", linewidth=2)
    axes.text(2750, 70, "500 m", ha="center", fontsize=8, color="0.25")
    axes.set(xlim=(-250, 3230), ylim=(-40, 2040), aspect="equal")
    axes.set_axis_off()


def steps(function: fem.Function, step: float) -> np.ndarray:
    """Multiples of a step that cover a function's values, up to a fifth of the step."""
    low, high = function.x.array.min() / step, function.x.array.max() / step
    return step * np.arange(np.floor(low + 0.2), np.ceil(high - 0.2) + 1)


def picture(
    sample: fem.Function,
    head: fem.Function,
    drawdown: fem.Function,
    margin: fem.Function,
    lines: dict[str, np.ndarray],
    wells: dict[str, tuple[float, float]],
) -> Figure:
    """Conductivity, head, drawdown and margin, on a mesh that one rank holds whole."""
    figure = Figure(figsize=(12, 6.8), layout="constrained")
    maps = figure.subplots(2, 2).ravel()
    bar, places = {"shrink": 0.85, "pad": 0.01}, np.array(list(wells.values()))
    artist = lod.plot.draw(maps[0], sample, cmap="YlOrBr_r", norm=LogNorm(1e-6, 4e-3))
    figure.colorbar(artist, label="m/s", **bar)
    for name, place in LABELS.items():
        color = WATER if name in ("river", "lake") else "k"
        maps[0].text(*place, name, ha="center", style="italic", color=color, path_effects=HALO)
    contours(maps[1], head, steps(head, 0.5), "GnBu", places)
    contours(maps[2], drawdown, steps(drawdown, 0.25), "OrRd", places)
    artist = lod.plot.draw(maps[3], margin, cmap="Purples", vmin=0)
    figure.colorbar(artist, label="m", **bar)
    titles = (
        "One sample of the conductivity",
        "Mean head above the lake, with pumping",
        "Mean drawdown by the three wells",
        "Margin of the mean head, at 95%",
    )
    for axes, title in zip(maps, titles, strict=True):
        landmarks(axes, lines, wells)
        axes.set_title(title)
    return figure
