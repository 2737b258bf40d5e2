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
from lodfenics.plot.vectors import on_paper, paint_vectors
from lodfenics.plot.view import Slice, View, view_of
from lodfenics.support.files import PathLike
from lodfenics.support.parallel import together

_HIGH_CONTRAST = 30  # Beyond it, a linear scale shows all low values in one colour.
_STAGNANT = 0.01  # The share of the lengths of vectors that may lie below a logarithmic scale.


def draw(
    axes: Axes | None,
    function: fem.Function,
    *,
    slice: Slice = None,
    streamlines: bool = False,
    **style: Any,
) -> Artist | None:
    """Draw a DG0 or P1 function into given axes, without a title or a colour bar. Collective.

    Args:
        axes: Used on rank 0 alone.
        function: A scalar function, or a vector, which is drawn as arrows.
        slice: The plane, for a 3D mesh.
        streamlines: Draw those of a vector in place of its arrows.
        **style: For matplotlib's `plot` in 1D. Else for `tripcolor`, such as `cmap` or `norm`, or
            for `quiver` or `streamplot`, such as `color`.

    Returns:
        On rank 0 the line, or a collection. `Figure.colorbar` takes that of a scalar.
    """
    whole = snapshot([function])
    artist = None
    comm = mesh_of([function]).comm
    with together(comm):
        if comm.rank == 0:
            if not isinstance(axes, Axes):
                raise TypeError(f"Rank 0 must pass matplotlib axes, not {type(axes).__name__}.")
            view = view_of(whole, slice)
            (values,), (nodal,) = whole.values, whole.nodal
            if values.ndim > 1 or streamlines:
                vectors = on_paper(view, values, nodal)
                artist = paint_vectors(axes, view, vectors, streamlines, **style)
            else:
                artist = paint(axes, view, view.values(values, nodal), **style)
    return artist


def solution(
    function: fem.Function,
    path: PathLike | None = None,
    *,
    title: str | None = None,
    slice: Slice = None,
    flux: fem.Function | None = None,
    streamlines: bool = False,
) -> Figure | None:
    """A DG0 or P1 function as a graph in 1D, and else as a map with a colour bar. Collective.

    Args:
        function: A scalar, or a vector, which is drawn as arrows over a map of its length. Its name
            labels the values.
        path: Where to save the picture, if anywhere.
        title: Drawn as typed, like the name: `$` starts no formula.
        slice: The plane, for a 3D mesh. Arrows show the components in that plane.
        flux: A vector on the same mesh, to be drawn over a scalar `function`.
        streamlines: Draw those in place of arrows.
    """
    functions = [function] if flux is None else [function, flux]
    whole = snapshot(functions)
    if flux is not None and function.ufl_shape:
        raise ValueError(f"A flux is drawn over a scalar, not over shape {function.ufl_shape}.")

    def make() -> Figure:
        view = view_of(whole, slice)
        vectors = None
        if flux is not None or function.ufl_shape or streamlines:
            vectors = on_paper(view, whole.values[-1], whole.nodal[-1])
        figure, (axes,) = panels(view)
        show_as_typed(axes.set_title(""), heading(title, view.note))
        if len(view.labels) > 1:
            _map(figure, axes, view, view.values(whole.values[0], whole.nodal[0]), function.name)
            if vectors is not None:
                paint_vectors(axes, view, vectors, streamlines)
        else:
            _graphs(axes, view, whole, [each.name for each in functions])
        return figure

    return publish(mesh_of([function]).comm, path, make)


def _map(figure: Figure, axes: Axes, view: View, values: np.ndarray, name: str) -> None:
    """Of values at the corners, or of the lengths of vectors there, with a colour bar."""
    style: dict[str, Any] = {}
    if values.ndim > 2:
        values = np.linalg.norm(values, axis=2)
        name = f"|{name}|"
        style["cmap"] = "YlGnBu"
        # In a dead corner the length falls to rounding errors, which must not set the scale.
        low = np.quantile(values, _STAGNANT)
        if 0 < _HIGH_CONTRAST * low < values.max():
            values = np.maximum(values, low)
            style["norm"] = LogNorm()
        else:
            style["vmin"] = 0
    artist = paint(axes, view, values, **style)
    bar = figure.colorbar(artist, ax=axes, aspect=_slenderness(figure))
    show_as_typed(bar.ax.yaxis.label, name)


def _graphs(axes: Axes, view: View, whole: Snapshot, names: list[str]) -> None:
    """Of one function along a line, and of any second one with a scale of its own on the right."""
    for index, (values, nodal) in enumerate(zip(whole.values, whole.nodal, strict=True)):
        own: Any = axes.twinx() if index else axes
        if values.ndim > 1:
            paint_vectors(own, view, on_paper(view, values, nodal), False, color=f"C{index}")
        else:
            paint(own, view, view.values(values, nodal))
        show_as_typed(own.yaxis.label, names[index])
        if len(names) > 1:
            own.yaxis.label.set_color(f"C{index}")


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
