"""A picture of a multilevel operator's terms."""

from typing import Any

from matplotlib.figure import Figure

from lodfenics.calls.operator import ExpectedOperator
from lodfenics.plot.canvas import new_figure, publish
from lodfenics.storage.average import model_of
from lodfenics.support.files import PathLike
from lodfenics.support.messages import Argument, Message


def terms(operator: ExpectedOperator, path: PathLike | None = None) -> Figure | None:
    """The variance, the samples and the share of the sampling time of each term. Collective."""
    if not isinstance(operator, ExpectedOperator):
        raise TypeError(f"Expected an ExpectedOperator, not {type(operator).__name__}.")
    rows = operator.info.get("terms")
    if not rows:
        raise ValueError(
            Message(
                "This operator has no terms to draw: they come of a random field with a ",
                Argument("solve_tolerance"),
                ".",
            )
        )
    seconds = sum(row["seconds"] for row in rows) or 1.0
    names = [f"{_solver(row)}\nlevel {row['level']}, cut {row['cut']}" for row in rows]
    columns = [
        ("relative variance of a sample", [row["variance"] for row in rows], "{:.1e}", True),
        ("samples", [row["samples"] for row in rows], "{:,.0f}", True),
        ("share of the time, %", [100 * row["seconds"] / seconds for row in rows], "{:.0f}", False),
    ]

    def make() -> Figure:
        figure = new_figure(10.5, 1.3 + 0.6 * len(rows))
        panels = figure.subplots(1, len(columns), sharey=True)
        for axes, (title, values, style, is_logarithmic) in zip(panels, columns, strict=True):
            bars = axes.barh(range(len(rows)), values, log=is_logarithmic and min(values) > 0)
            axes.bar_label(bars, fmt=style, padding=3)
            axes.margins(x=0.4)  # Room for the labels
            axes.set_xlabel(title)
        panels[0].set_yticks(range(len(rows)), names)
        panels[0].invert_yaxis()
        figure.suptitle("Terms, each less the mesh or model and the cut of the one above")
        return figure

    return publish(operator.mesh.comm, path, make)


def _solver(row: dict[str, Any]) -> str:
    return model_of(row) or f"{row['cells']:,} cells"
