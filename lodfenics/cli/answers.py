"""What `solve` and `apply` share: mean solutions as files, pictures and values at points."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.cli.files import check_outputs
from lodfenics.cli.formula import number_or_formula, quoted
from lodfenics.cli.points import Points, probes_of, wells_of
from lodfenics.output.writing import files_of
from lodfenics.support import delimited
from lodfenics.support.files import write_whole
from lodfenics.support.parallel import WORLD, largest, on_root, smallest
from lodfenics.support.text import as_text, distinct

_MOST_SOURCES = 200  # Each Function takes communicators, of which MPICH has 2048.


@dataclass(frozen=True)
class Solver:
    """All that the command needs of the file that it solves with.

    Attributes:
        mesh: The fine mesh.
        is_driven: Whether the boundary data alone give a solution other than zero.
        solve: For a source, its mean, and then its standard error if that is asked for.
    """

    mesh: Any
    is_driven: Callable[[], bool]
    solve: Callable[[Any], list[fem.Function]]


def answer(
    options: Namespace, say: Callable[[str], None], load: Callable[[Namespace], Solver]
) -> dict[str, Any]:
    """Solve for each source and write what is asked for. Returns ranges and probed values."""
    count = max(len(options.source), 1)
    if count > _MOST_SOURCES:
        raise ValueError(f"Give at most {_MOST_SOURCES} sources at a time, not {count}.")
    sources = [(text, number_or_formula(text)) for text in options.source]
    suffixes = [f"_{index + 1}" for index in range(count)] if count > 1 else [""]
    plot = options.plot
    pictures = [plot.parent / f"{plot.stem}{end}{plot.suffix}" for end in suffixes if plot]
    outputs = [file for path in options.output for file in files_of(path)]
    inputs = [options.operator, options.probes, *options.wells]
    check_outputs(inputs, [*outputs, options.csv], pictures)
    if options.csv and not (options.probe or options.probes):
        raise ValueError("--csv has no points to write. Give --probe or --probes.")

    solver = load(options)
    gdim = solver.mesh.geometry.dim
    probes = probes_of(solver.mesh, options.probe, options.probes)
    wells = wells_of(solver.mesh, options.well, options.wells)
    if not sources:
        sources = [("0", 0.0) if wells or solver.is_driven() else ("1", 1.0)]

    functions = []
    means = []
    results = []
    for (text, source), suffix in zip(sources, suffixes, strict=True):
        solved = solver.solve(lod.Wells(wells.places, wells.rates, source) if wells else source)
        means.append(solved[0])
        for function in solved:
            function.name += suffix
            functions.append(function)
            results.append({"name": function.name, "source": text, **_describe(function, probes)})

    for path, function, (text, _) in zip(pictures, means, sources, strict=False):
        title = f"f = {_one_line(text)}{' with wells' * bool(wells)}"
        lod.plot.solution(function, path, title=quoted(title)[1:-1], slice=options.slice)
    for path in options.output:
        lod.write(path, *functions)
    table = _table(probes, gdim, results)
    if options.csv:
        on_root(WORLD, lambda: _write_table(options.csv, table))
    written = [str(path) for path in (*outputs, *pictures, options.csv) if path]
    say(table if probes and not options.csv else _summary(results, len(wells), written))
    return {
        "results": results,
        "points": probes.places[:, :gdim].tolist(),
        "labels": probes.labels,
        "wells": {
            "points": wells.places[:, :gdim].tolist(),
            "rates": wells.rates.tolist(),
            "labels": wells.labels,
        },
        "files": [as_text(name) for name in written],
    }


def _describe(function: fem.Function, probes: Points) -> dict[str, Any]:
    comm = function.function_space.mesh.comm
    values = function.x.array
    return {
        "min": smallest(comm, float(values.min(initial=np.inf))),
        "max": largest(comm, float(values.max(initial=-np.inf))),
        "values": lod.probe(function, probes.places).tolist() if probes else [],
    }


def _table(probes: Points, gdim: int, results: list[dict[str, Any]]) -> str:
    """The probes' labels, coordinates and values, as CSV."""
    own = [*"xyz"[:gdim], *(result["name"] for result in results)]
    carried = distinct([*own, *probes.labels])[len(own) :]
    numbers = [*probes.places.T[:gdim].tolist(), *(result["values"] for result in results)]
    columns = [*probes.labels.values(), *(map(str, column) for column in numbers)]
    return delimited.join([[*carried, *own], *zip(*columns, strict=True)])


def _write_table(path: Path, table: str) -> None:
    # Without a byte-order mark, Excel reads accents in the machine's code page.
    encoding = "ascii" if table.isascii() else "utf-8-sig"
    write_whole({path: lambda draft: draft.write_text(f"{table}\n", encoding)})


def _one_line(formula: str) -> str:
    return " ".join(formula.split())


def _summary(results: list[dict[str, Any]], wells: int, written: list[str]) -> str:
    beside = f" and {wells} well{'s' * (wells > 1)}" if wells else ""
    lines = [
        f"{result['name']} for f = {_one_line(result['source'])}{beside}: "
        f"from {result['min']:.6g} to {result['max']:.6g}"
        for result in results
    ]
    last = f"Wrote {', '.join(written)}." if written else "Give -o, --plot or --probe to see more."
    return "\n".join([*lines, last])
