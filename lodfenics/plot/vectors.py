"""Vectors, such as a flux, painted into axes as arrows or streamlines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from lodfenics.arrayfile.georeference import Pixels
from lodfenics.output.scanning import scan
from lodfenics.plot.canvas import frame, paint, paper_ratio
from lodfenics.plot.view import View

_ARROWS = 26  # Along the longer side. More would be too small to show their direction.
_SAMPLES = 400  # Likewise, for the grid through which streamlines are traced.
_FEWEST = 4  # Of either, along the shorter side.
# Beside a well the flux has no bound, and arrows to its scale would leave the others as dots. So
# this quantile of the lengths fills the room between two arrows, and longer ones are cut to it.
_FULL = 0.9
_LINES = 1.3  # matplotlib's density of streamlines along the longer side: 30 times so many.
# Black alone is lost on a dark map.
_HALO: list[Any] = [withStroke(linewidth=1.7, foreground="white")]


def on_paper(view: View, values: np.ndarray, nodal: bool) -> np.ndarray:
    """A vector function's components along the view's axes, shape (pieces, corners, axes)."""
    if values.ndim != 2 or values.shape[1] > 3:
        raise ValueError(
            f"Expected a vector of up to 3 components, not a function of shape {values.shape[1:]}."
        )
    return view.values(values @ view.directions[: values.shape[1]], nodal)


def paint_vectors(
    axes: Axes, view: View, vectors: np.ndarray, streamlines: bool, **style: Any
) -> Any:
    """Draw what `on_paper` gives, and return the artist. On a line it is a graph."""
    if len(view.labels) == 1:
        return paint(axes, view, vectors[..., 0], **style)
    if view.corners.shape[1] == 2:  # A curve is its own streamline.
        shown = slice(None, None, -(-len(vectors) // _ARROWS))
        artist = _arrows(axes, view, view.corners[shown].mean(1), vectors[shown].mean(1), style)
    elif streamlines:
        artist = _streamlines(axes, view, vectors, style)
    else:
        x, y, values = _lattice(view, vectors, _ARROWS)
        inside = np.isfinite(values).all(axis=0)
        places = np.stack(np.meshgrid(x, y), axis=-1)[inside]
        artist = _arrows(axes, view, places, values[:, inside].T, style)
    frame(axes, view)
    return artist


def _sides(view: View) -> np.ndarray:
    """The picture's width and height, as shares of the longer."""
    ratio = paper_ratio(view)
    return np.array([ratio, 1]) / max(ratio, 1)


def _lattice(view: View, vectors: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Even steps along x and y, and the components there, shape (2, ny, nx), or NaN outside."""
    columns, rows = np.maximum(np.round(count * _sides(view)), _FEWEST).astype(int)
    width, height = np.ptp(view.extent, axis=1) / (columns, rows)
    left, bottom = view.extent[:, 0]
    pixels = Pixels(rows, columns, (width, 0, left, 0, height, bottom))
    x = left + width * (np.arange(columns) + 0.5)
    y = bottom + height * (np.arange(rows) + 0.5)
    return x, y, scan(pixels, view.corners, vectors)


def _arrows(
    axes: Axes, view: View, places: np.ndarray, vectors: np.ndarray, style: dict[str, Any]
) -> Any:
    lengths = np.linalg.norm(vectors, axis=1)
    full = np.quantile(lengths[lengths > 0], _FULL) if lengths.any() else 1.0
    cut = vectors * (full / np.maximum(lengths, full))[:, None]
    longer = "width" if paper_ratio(view) >= 1 else "height"
    defaults: dict[str, Any] = {
        "angles": "xy",  # An arrow then follows the flow also where the picture is stretched.
        "pivot": "middle",
        "units": longer,
        "scale": _ARROWS * full,
        "width": 0.1 / _ARROWS,
        "path_effects": _HALO,
        "zorder": 3,  # Above the lines of a curve.
    }
    return axes.quiver(*places.T, *cut.T, **(defaults | style))


def _streamlines(axes: Axes, view: View, vectors: np.ndarray, style: dict[str, Any]) -> Any:
    x, y, values = _lattice(view, vectors, _SAMPLES)
    density = tuple(_LINES * np.maximum(_sides(view), _FEWEST / _ARROWS))
    defaults: dict[str, Any] = {
        "color": "k",
        "linewidth": 0.9,
        "arrowsize": 0.8,
        "density": density,
    }
    before = len(axes.patches)
    lines = axes.streamplot(x, y, *values, **(defaults | style)).lines
    for artist in (lines, *axes.patches[before:]):
        artist.set_path_effects(_HALO)
    return lines
