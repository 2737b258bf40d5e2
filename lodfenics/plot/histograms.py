"""Histograms of a distribution at some points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lodfenics.answers.distribution import Distribution
from lodfenics.plot.canvas import new_figure, publish, show_as_typed
from lodfenics.support.files import PathLike

MOST_PANELS = 12  # More would not be legible on one page.
_PER_ROW = 3
_MARKED = (0.05, 0.95)
_ROUNDING = 1e-9  # Of the values. Samples that differ less are one, as on a Dirichlet boundary.


def histogram(
    distribution: Distribution,
    points: Any,
    path: PathLike | None = None,
    *,
    titles: Sequence[str] | None = None,
) -> Figure | None:
    """The kept samples' u at each point, with their mean and their middle 90%. Collective.

    Args:
        distribution: From `ExpectedOperator.distribution`.
        points: One point, or up to 12 in rows.
        path: Where to save the picture.
        titles: One for each point. By default its coordinates.
    """
    if not isinstance(distribution, Distribution):
        raise TypeError(f"Expected a Distribution, not {type(distribution).__name__}.")
    samples = distribution.probe(points).T
    if len(samples) > MOST_PANELS:
        raise ValueError(f"A histogram shows up to {MOST_PANELS} points, not {len(samples)}.")
    if titles is None:
        places = np.reshape(points, (len(samples), -1))
        titles = [f"x = ({', '.join(f'{x:.7g}' for x in place)})" for place in places]
    if len(titles) != len(samples):
        raise ValueError(f"There are {len(titles)} titles for {len(samples)} points.")
    count = samples.shape[1]
    weights = np.full(count, 1 / count) if distribution.weights is None else distribution.weights

    def make() -> Figure:
        columns = min(len(samples), _PER_ROW)
        rows = -(-len(samples) // columns)
        figure = new_figure(0.6 + 3.6 * columns, 0.5 + 2.7 * rows)
        for index, (values, title) in enumerate(zip(samples, titles, strict=True)):
            axes = figure.add_subplot(rows, columns, index + 1)
            if np.ptp(values) <= _ROUNDING * np.abs(values).max():
                values = np.full(count, values[0])
            axes.hist(values, bins=max(round(count**0.5), 5), weights=weights, color="0.7")
            axes.axvline(values @ weights, color="C3", label="mean")
            marks = np.quantile(values, _MARKED, weights=weights, method="inverted_cdf")
            for mark, label in zip(marks, ("5% and 95%", None), strict=True):
                axes.axvline(mark, color="C0", linestyle="--", label=label)
            axes.set(xlabel="u", ylabel="" if index % columns else "probability")
            axes.locator_params(nbins=5, axis="x")
            show_as_typed(axes.title, title)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
        return figure

    return publish(distribution.mesh.comm, path, make)
