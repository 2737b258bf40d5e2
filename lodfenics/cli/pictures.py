"""The pictures of `solve` and `apply`. All is collective."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.cli.formula import quoted
from lodfenics.cli.inputs import Inputs
from lodfenics.cli.results import one_line


def draw_maps(
    options: Namespace,
    inputs: Inputs,
    functions: list[fem.Function],
    source: str | None,
    paths: dict[str, Path],
) -> None:
    """Those functions of one source that have a path. They are in the order of `Outputs.maps`."""
    title = None
    if source is not None:
        title = quoted(f"f = {one_line(source)}{' with wells' if inputs.wells else ''}")[1:-1]
    style = {"title": title, "slice": options.slice}
    head: Any = None  # A flux comes after its head: the mean, or a sample's solution.
    for function in functions:
        name = function.name
        if not (path := paths.get(name)):
            continue
        if name.startswith("sample_") and "coefficient" in name:
            index = int(name.split("_")[1])
            listed = [function] * (index + 1)  # The title counts the sample as the flag does.
            hierarchy = inputs.operator.hierarchy
            lod.plot.coefficient(hierarchy, listed, path, index=index, slice=options.slice)
        elif function.ufl_shape:
            lod.plot.solution(head, path, flux=function, streamlines=options.streamlines, **style)
        else:
            lod.plot.solution(function, path, **style)
            if head is None or name.startswith("sample_"):
                head = function


def draw_histogram(inputs: Inputs, spread: lod.Distribution, path: Path) -> None:
    """At the probes, or else at the operator's own points."""
    operator = inputs.operator
    places: Any = inputs.probes.places[:, : operator.mesh.geometry.dim]
    labels = inputs.probes.labels
    if not inputs.probes:
        places = operator.info.get("points")
        labels = operator.info.get("labels") or {}
    if places is None:
        raise ValueError("--histogram has no point. Give --probe or --probes.")
    names = next(iter(labels.values()), [""])
    lod.plot.histogram(spread, np.array(places), path, titles=names if all(names) else None)
