"""Pictures of the hierarchy's levels, the matrix's blocks and a multilevel run's terms."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from lodfenics.calls.operator import ExpectedOperator
from lodfenics.hierarchy.public import Hierarchy, checked_level, fine_mesh_of
from lodfenics.output.snapshot import snapshot
from lodfenics.plot.canvas import heading, new_figure, paint, panels, publish
from lodfenics.plot.view import Slice, View, view_of
from lodfenics.space.cross import Cross
from lodfenics.storage.average import model_of
from lodfenics.support.files import PathLike
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import together

_PANELS = 6  # More would not be legible on one page.
_PIXELS = 600  # Of the matrix, in each direction.
_DECADES = 8  # Of its colour scale.


def levels(
    hierarchy: Hierarchy,
    path: PathLike | None = None,
    *,
    levels: Iterable[int] | None = None,
    slice: Slice = None,
) -> Figure | None:
    """The cells of the given levels. Collective.

    Args:
        hierarchy: Whose levels are drawn.
        path: Where to save the picture, if anywhere.
        levels: By default the first six with several cells.
        slice: The plane, for a 3D mesh.
    """
    fine = fine_mesh_of(hierarchy)
    with together(fine.comm):
        if levels is None:
            first = 1 if fine.levels.size(0) == 1 and hierarchy.depth > 0 else 0
            levels = range(first, hierarchy.depth + 1)[:_PANELS]
        given: Any = [levels] if isinstance(levels, Integral) else levels
        if not (chosen := [checked_level(hierarchy, level) for level in given]):
            raise ValueError("levels is empty. List at least one level.")
    whole = snapshot([fine.cell_function(np.arange(fine.start, fine.end), "position")])

    def make() -> Figure:
        view = view_of(whole, slice)
        positions = whole.values[0][view.cells]
        owners = {}
        for level in chosen:
            count = fine.levels.size(level)
            title = f"Level {level}: {count:,} {'cell' if count == 1 else 'cells'}"
            owners[title] = np.searchsorted(fine.levels.offsets(level), positions, side="right") - 1
        if len(view.labels) == 1:
            return _strips(view, owners)
        return _maps(view, owners)

    return publish(fine.comm, path, make)


def _strips(view: View, owners: dict[str, np.ndarray]) -> Figure:
    figure = new_figure(9, 0.45 * len(owners) + 0.9)
    axes = figure.add_subplot()
    (left, right) = view.corners[..., 0].T
    for row, cells in enumerate(owners.values()):
        starts = np.flatnonzero(np.append(True, (np.diff(cells) != 0) | (left[1:] > right[:-1])))
        ends = np.append(starts[1:], len(cells)) - 1
        bars = np.column_stack([left[starts], right[ends] - left[starts]]).tolist()
        axes.broken_barh(bars, (row - 0.35, 0.7), facecolors=["#80b1d3", "#fdb462"])
    axes.set_yticks(range(len(owners)), list(owners))
    axes.set(xlabel=view.labels[0], xlim=view.extent[0], ylim=(len(owners) - 0.5, -0.5))
    return figure


def _maps(view: View, owners: dict[str, np.ndarray]) -> Figure:
    figure, all_axes = panels(view, len(owners))
    corners = view.corners.shape[1]
    sides, pieces = _shared_sides(view)
    for axes, (title, cells) in zip(all_axes, owners.items(), strict=True):
        colours = np.repeat(cells[:, None] % 11, corners, axis=1)
        paint(axes, view, colours, cmap="Set3", vmin=-0.5, vmax=11.5)
        borders = sides[cells[pieces[0]] != cells[pieces[1]]]
        # One line with gaps is drawn much faster than many lines.
        line = np.pad(borders, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        width = min(0.9, 8 / np.sqrt(len(np.unique(cells))))
        axes.plot(*line.T, color="0.2", linewidth=width, rasterized=True)
        axes.set_title(heading(title, view.note), fontsize="medium")
        axes.label_outer()
    return figure


def _shared_sides(view: View) -> tuple[np.ndarray, np.ndarray]:
    """The sides that two triangles share, shape (n, 2, 2), and those triangles, shape (2, n)."""
    if view.corners.shape[1] == 2:  # The pieces of a curve have no sides.
        return np.zeros((0, 2, 2)), np.zeros((2, 0), int)
    sides = np.stack([view.corners, np.roll(view.corners, 1, axis=1)], axis=2).reshape(-1, 2, 2)
    low, high = view.extent.T
    # Sides are matched by their midpoints, on a lattice whose steps no regular mesh shares.
    x, y = np.rint(((sides[:, 0] + sides[:, 1]) / 2 - low) / (high - low) * np.pi * 1e7).T
    keys = x * 2**26 + y
    order = keys.argsort()
    first = np.flatnonzero(np.diff(keys[order]) == 0)
    return sides[order[first]], order[np.array([first, first + 1])] // 3


def matrix(operator: ExpectedOperator, path: PathLike | None = None) -> Figure | None:
    """The magnitudes of the matrix's entries. Collective.

    Every level gets the same width, and a pixel shows the largest of its entries. Blocks beyond the
    cut are grey.

    Args:
        operator: From `compress` or `load`.
        path: Where to save the picture, if anywhere.
    """
    _require_operator(operator)
    fine = fine_mesh_of(operator.hierarchy)
    cross = Cross.on(fine.levels, operator.level, operator.cut)

    def make() -> Figure:
        count = cross.level + 1
        image = _magnitudes(operator.matrix, cross)
        top = np.nanmax(image) or 1.0
        floor = top / 10**_DECADES
        figure = new_figure(6.8, 5.8)
        axes = figure.add_subplot(facecolor="0.92")
        artist = axes.imshow(
            np.maximum(image, floor),
            norm=LogNorm(floor, top),
            cmap="magma_r",
            extent=(-0.5, count - 0.5, count - 0.5, -0.5),
            interpolation="nearest",
        )
        borders = np.arange(count - 1) + 0.5
        for lines in (axes.hlines, axes.vlines):
            lines(borders, -0.5, count - 0.5, color="0.45", linewidth=0.6)
        axes.set_xticks(range(count))
        axes.set_yticks(range(count), [f"{k} ({cross.width(k):,})" for k in range(count)])
        axes.set(xlabel="level", ylabel="level (functions)")
        axes.set_title(f"Level {cross.level}, cut {cross.cut}: {cross.entries:,} entries")
        figure.colorbar(artist, ax=axes, label="magnitude", extend="min")
        return figure

    return publish(fine.comm, path, make)


def _magnitudes(entries: Any, cross: Cross) -> np.ndarray:
    """An image with a square for each block, which is NaN where the block is dropped."""
    count = cross.level + 1
    side = _PIXELS // count
    image = np.full((count, side, count, side), np.nan)
    for level in range(count):
        first, last = entries.indptr[[cross.start(level), cross.sizes[level]]]
        if first == last:
            continue
        rows = np.abs(entries.data[first:last]).reshape(cross.width(level), -1)
        rows = np.maximum.reduceat(rows, np.arange(side) * len(rows) // side)
        for other in range(cross.reach(level) + 1):
            if width := cross.width(other):
                block = rows[:, cross.start(other) : cross.sizes[other]]
                bins = np.arange(side) * width // side
                image[level, :, other] = np.maximum.reduceat(block, bins, axis=1)
    return image.reshape(count * side, -1)


def terms(operator: ExpectedOperator, path: PathLike | None = None) -> Figure | None:
    """The variance, the samples and the share of the sampling time of each term. Collective.

    Args:
        operator: One that was made with a `solve_tolerance`.
        path: Where to save the picture, if anywhere.
    """
    _require_operator(operator)
    rows = operator.info.get("terms")
    if not rows:
        cause = "This operator has no terms to draw: they come of a random field with a "
        raise ValueError(Message(cause, Argument("solve_tolerance"), "."))
    seconds = sum(row["seconds"] for row in rows) or 1.0
    names = []
    for row in rows:
        solver = model_of(row) or f"{row['cells']:,} cells"
        names.append(f"{solver}\nlevel {row['level']}, cut {row['cut']}")
    columns = [
        ("relative variance of a sample", [row["variance"] for row in rows], "{:.1e}", True),
        ("samples", [row["samples"] for row in rows], "{:,.0f}", True),
        ("share of the time, %", [100 * row["seconds"] / seconds for row in rows], "{:.0f}", False),
    ]

    def make() -> Figure:
        figure = new_figure(10.5, 1.3 + 0.6 * len(rows))
        all_axes = figure.subplots(1, len(columns), sharey=True)
        for axes, (title, values, style, is_logarithmic) in zip(all_axes, columns, strict=True):
            bars = axes.barh(range(len(rows)), values, log=is_logarithmic and min(values) > 0)
            axes.bar_label(bars, fmt=style, padding=3)
            axes.margins(x=0.4)  # Room for the labels
            axes.set_xlabel(title)
        all_axes[0].set_yticks(range(len(rows)), names)
        all_axes[0].invert_yaxis()
        figure.suptitle("Terms, each less the mesh or model and the cut of the one above")
        return figure

    return publish(operator.mesh.comm, path, make)


def _require_operator(operator: Any) -> None:
    if not isinstance(operator, ExpectedOperator):
        raise TypeError(f"Expected an ExpectedOperator, not {type(operator).__name__}.")
