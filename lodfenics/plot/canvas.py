"""Figures, their files, and values painted into axes."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, LineCollection, TriMesh
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.tri import Triangulation

from lodfenics.plot.view import View
from lodfenics.support.files import PathLike, as_path, require_writable, write_whole
from lodfenics.support.parallel import Comm, together
from lodfenics.support.text import as_text

_TRUE_SHAPE = 8  # A domain with a greater ratio of its sides is stretched.
_MANY = 20_000  # Triangles. Beyond this, one path for each is too slow.


def picture_path(path: PathLike) -> Path:
    """A user's path, if a picture can be written there."""
    file = as_path(path)
    formats = FigureCanvasBase.get_supported_filetypes()
    if file.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot write {file}: a picture's name ends in .png, .pdf, .svg or such.")
    require_writable(file)
    return file


def publish(comm: Comm, path: PathLike | None, make: Callable[[], Figure]) -> Figure | None:
    """Make a figure on rank 0, and save it if there is a path. Collective."""
    figure = None
    with together(comm):
        if comm.rank == 0:
            file = None if path is None else picture_path(path)
            figure = make()
            if file is not None:
                write_whole({file: lambda draft: _save(figure, draft)})
    return figure


def _save(figure: Figure, path: Path) -> None:
    kind = path.suffix[1:].lower()
    style: dict[str, Any] = {"format": kind, "dpi": 150, "bbox_inches": "tight"}
    if kind == "pgf":  # It needs a path, beside which to put its images.
        figure.savefig(path, **style)
        return
    # Given a file on a full disk, Pillow leaves a JPEG cut short and raises nothing.
    picture = io.BytesIO()
    figure.savefig(picture, **style)
    path.write_bytes(picture.getvalue())


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of."""
    figure = Figure(figsize=(width, height), layout="compressed")
    FigureCanvasAgg(figure)
    return figure


def panels(view: View, count: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with so many axes in the shape of the view."""
    ratio = paper_ratio(view)
    if ratio > 3:
        per_row = 1
    elif ratio < 0.4:
        per_row = 6
    elif ratio > 1.5 or count == 4:
        per_row = 2
    else:
        per_row = 3
    columns = min(count, per_row)
    rows = -(-count // columns)
    area = 22 if count == 1 else 11
    width = min(np.sqrt(area * ratio), 9, 7 * ratio)
    figure = new_figure(columns * (width + 0.4) + 1.5, rows * (width / ratio + 0.5) + 0.6)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def paper_ratio(view: View) -> float:
    """The width of its picture over the height."""
    if len(view.labels) == 1:
        return 1.6
    if _is_true(ratio := _ratio(view)):
        return ratio
    return 4 if ratio > 1 else 1 / 3


def _ratio(view: View) -> float:
    width, height = np.ptp(view.extent, axis=1)
    return width / height


def _is_true(ratio: float) -> bool:
    return 1 / _TRUE_SHAPE <= ratio <= _TRUE_SHAPE


def paint(axes: Axes, view: View, values: np.ndarray, **style: Any) -> Any:
    """Draw values at the corners of a view's pieces, label the axes, and return the artist."""
    if len(view.labels) == 1:
        axes.set_xlabel(view.labels[0])
        return _graph(axes, view.corners[..., 0], values, style)
    artist: Any
    if values.shape[1] == 2:
        lines = LineCollection(list(view.corners), array=values.mean(axis=1), linewidths=3)
        artist = axes.add_collection(_styled(lines, style))
    else:
        artist = _triangles(axes, view.corners, values, {"rasterized": True, **style})
    frame(axes, view)
    return artist


def frame(axes: Axes, view: View) -> None:
    """Give axes the limits, the labels and the shape of a view with two coordinates."""
    if view.corners.shape[1] == 2:  # A curve needs some room around it.
        axes.autoscale_view()
    else:
        axes.set(xlim=view.extent[0], ylim=view.extent[1])
    axes.set(xlabel=view.labels[0], ylabel=view.labels[1])
    axes.set_aspect("equal" if _is_true(_ratio(view)) else "auto")
    axes.locator_params(nbins=5 if _ratio(view) > 0.5 else 2, axis="x")
    axes.ticklabel_format(scilimits=(-3, 5))


def _graph(axes: Axes, x: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    gaps = 2 * (np.flatnonzero(x[1:, 0] > x[:-1, 1]) + 1)
    # A caller need not know the dimension, so the options of a colour map are passed over.
    line = {key: style[key] for key in style.keys() - {"cmap", "norm", "vmin", "vmax"}}
    axes.margins(x=0)
    return axes.plot(*(np.insert(a.ravel(), gaps, np.nan) for a in (x, values)), **line)[0]


def _triangles(axes: Axes, corners: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    flat = len(values) <= _MANY and (values == values[:, :1]).all()
    # Shading blends colours, not values, which is only right on small triangles.
    while not flat and 4 * len(values) <= _MANY:
        corners = _quarter(corners)
        values = _quarter(values)
    x, y = corners.reshape(-1, 2).T
    mesh = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    if flat:
        return axes.tripcolor(mesh, facecolors=values[:, 0], **style)
    # tripcolor would measure the triangles one by one, for the limits and for the layout.
    artist = _styled(TriMesh(mesh, array=values.ravel()), {"in_layout": False, **style})
    return axes.add_collection(artist, autolim=False)


def _styled(artist: Collection, style: dict[str, Any]) -> Collection:
    limits = style.pop("vmin", None), style.pop("vmax", None)
    artist.set(**style)
    artist.set_clim(*limits)
    artist.autoscale_None()
    return artist


def _quarter(data: np.ndarray) -> np.ndarray:
    six = np.concatenate([data, (data + np.roll(data, -1, axis=1)) / 2], axis=1)
    return six[:, [0, 3, 5, 3, 1, 4, 5, 4, 2, 3, 4, 5]].reshape(-1, *data.shape[1:])


def show_as_typed(label: Text, text: str) -> None:
    """Put a user's words in a label, where matplotlib would take `$` for the start of a formula."""
    label.set(text=as_text(str(text)).expandtabs(), parse_math=False, usetex=False)


def heading(*parts: str | None) -> str:
    """A title from those parts that are there."""
    return ", ".join(part for part in parts if part)
