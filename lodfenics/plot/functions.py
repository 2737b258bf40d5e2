"""Pictures of solutions and coefficients."""

from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from lodfenics.calls.realisation import realisation
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.output.snapshot import Snapshot, mesh_of, snapshot
from lodfenics.plot.canvas import heading, paint, panels, publish, show_as_typed
from lodfenics.plot.view import Slice, View, view_of
from lodfenics.support.files import PathLike
from lodfenics.support.parallel import together

_HIGH_CONTRAST = 30  # Beyond it, a linear scale shows all low values in one colour.


def _scalar(whole: Snapshot, slice: Slice) -> tuple[View, np.ndarray]:
    (values,), (nodal,) = whole.values, whole.nodal
    if values.ndim > 1:
        raise ValueError(f"Only a scalar function can be drawn, not shape {values.shape[1:]}.")
    view = view_of(whole, slice)
    return view, view.values(values, nodal)


def draw(
    axes: Axes | None, function: fem.Function, *, slice: Slice = None, **style: Any
) -> Artist | None:
    """Draw a DG0 or P1 function into given axes, without a title or a colour bar. Collective.

    Args:
        axes: Used on rank 0 alone.
        function: A scalar function.
        slice: The plane, for a 3D mesh.
        **style: For matplotlib's `plot` in 1D, and else for `tripcolor`, such as `cmap` or `norm`.

    Returns:
        On rank 0 the line, or a collection that `Figure.colorbar` takes.
    """
    whole = snapshot([function])
    artist = None
    comm = mesh_of([function]).comm
    with together(comm):
        if comm.rank == 0:
            if not isinstance(axes, Axes):
                raise TypeError(f"Rank 0 must pass matplotlib axes, not {type(axes).__name__}.")
            artist = paint(axes, *_scalar(whole, slice), **style)
    return artist


def solution(
    function: fem.Function,
    path: PathLike | None = None,
    *,
    title: str | None = None,
    slice: Slice = None,
) -> Figure | None:
    """A DG0 or P1 function as a graph in 1D, and else as a map with a colour bar. Collective.

    Args:
        function: A scalar function. Its name labels the values.
        path: Where to save the picture, if anywhere.
        title: Drawn as typed, like the name: `$` starts no formula.
        slice: The plane, for a 3D mesh.
    """
    whole = snapshot([function])

    def make() -> Figure:
        view, values = _scalar(whole, slice)
        figure, (axes,) = panels(view)
        artist = paint(axes, view, values)
        show_as_typed(axes.set_title(""), heading(title, view.note))
        if len(view.labels) == 1:
            show_as_typed(axes.yaxis.label, function.name)
        else:
            bar = figure.colorbar(artist, ax=axes, aspect=_slenderness(figure))
            show_as_typed(bar.ax.yaxis.label, function.name)
        return figure

    return publish(mesh_of([function]).comm, path, make)


def coefficient(
    hierarchy: Hierarchy,
    field: Any,
    path: PathLike | None = None,
    *,
    index: int = 0,
    seed: int = 0,
    scramblings: int = 1,
    slice: Slice = None,
) -> Figure | None:
    """The sample that `realisation` gives for these arguments. Collective.

    A tensor is shown by its least and greatest eigenvalue. The scale is logarithmic if the contrast
    is above 30.

    Args:
        hierarchy: On whose fine mesh it is drawn.
        field: A field, or a sequence of realisations.
        path: Where to save the picture, if anywhere.
        index: Of the sample.
        seed: As for `compress`.
        scramblings: As for `realisation`.
        slice: The plane, for a 3D mesh.
    """
    whole = snapshot([realisation(hierarchy, field, index, seed=seed, scramblings=scramblings)])

    def make() -> Figure:
        view = view_of(whole, slice)
        values = whole.values[0]
        parts = {"": values}
        if values.size > len(values):
            least, *_, greatest = np.linalg.eigvalsh(values).T
            parts = {"least eigenvalue": least, "greatest eigenvalue": greatest}
        shown = np.array([view.values(part.ravel(), False) for part in parts.values()])
        low = shown.min()
        high = shown.max()
        steep = high > _HIGH_CONTRAST * low
        norm = (LogNorm if steep else Normalize)(low, high)
        figure, all_axes = panels(view, len(parts))
        for axes, name, part in zip(all_axes, parts, shown, strict=True):
            artist = paint(axes, view, part, norm=norm, cmap="cividis")
            axes.set_title(heading(f"Sample {index}", name, view.note))
            if len(view.labels) == 1:
                axes.set(ylabel="coefficient", yscale="log" if steep else "linear")
        if len(view.labels) > 1:
            figure.colorbar(artist, ax=all_axes, label="coefficient", aspect=_slenderness(figure))
        return figure

    return publish(hierarchy.mesh.comm, path, make)


def _slenderness(figure: Figure) -> float:
    """The aspect that keeps a colour bar about a fifth of an inch wide."""
    return 5 * (figure.get_figheight() - 1)
