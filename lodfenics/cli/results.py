"""The functions of `solve` and `apply` as JSON values, as a table and as lines of text."""

from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.cli.points import Points
from lodfenics.output.geotiff import component_names
from lodfenics.support import delimited
from lodfenics.support.parallel import largest, smallest
from lodfenics.support.text import distinct

type Result = dict[str, Any]

_LISTED = 12  # Probes whose margins are printed one by one. More would bury the table above them.


def one_line(formula: str) -> str:
    """A source's text, which may have been typed on several."""
    return " ".join(formula.split())


def result_of(function: fem.Function, source: str | None, probes: Points) -> Result:
    """Its range, of a vector or a tensor that of its norm, and its values. Collective."""
    comm = function.function_space.mesh.comm
    values = function.x.array
    if function.ufl_shape:
        values = np.linalg.norm(values.reshape(-1, np.prod(function.ufl_shape)), axis=1)
    return {
        "name": function.name,
        "source": source,
        "min": smallest(comm, float(values.min(initial=np.inf))),
        "max": largest(comm, float(values.max(initial=-np.inf))),
        "values": lod.probe(function, probes.places).tolist() if probes else [],
    }


def table_of(results: list[Result], probes: Points, gdim: int) -> str:
    """The probes' labels, coordinates and values, as CSV."""
    own = [*"xyz"[:gdim]]
    numbers = probes.places.T[:gdim].tolist()
    for result in results:
        values = np.array(result["values"])
        own += component_names(result["name"], values.shape[1:])
        numbers += values.reshape(len(probes), -1).T.tolist()
    carried = distinct([*own, *probes.labels])[len(own) :]
    columns = [*probes.labels.values(), *(map(str, column) for column in numbers)]
    return delimited.join([[*carried, *own], *zip(*columns, strict=True)])


def range_lines(results: list[Result], wells: int) -> list[str]:
    """One for each function."""
    beside = {0: "", 1: " and 1 well"}.get(wells, f" and {wells} wells")
    lines = []
    for result in results:
        name = result["name"]
        if result["source"]:
            name += f" for f = {one_line(result['source'])}{beside}"
        lines.append(f"{name}: from {result['min']:.6g} to {result['max']:.6g}")
    return lines


def margin_lines(result: Result, probes: Points, gdim: int) -> list[str]:
    """A mean's value and margin at each probe, or at those with the widest."""
    margins = result["margins"]
    labels = next(iter(probes.labels.values()), [""] * len(probes))
    lines = []
    for index in sorted(np.argsort(margins)[-_LISTED:]):
        place = labels[index] or ",".join(f"{x:.10g}" for x in probes.places[index, :gdim])
        interval = f"{result['values'][index]:.6g} +- {margins[index]:.2g}"
        lines.append(f"{result['name']} at {place}: {interval}")
    if len(margins) > _LISTED:
        lines.append(f"and narrower ones at {len(margins) - _LISTED:,} more probes")
    return lines
