"""What `solve` and `apply` share: mean solutions as files, pictures and values at points."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.cli.budget import Row, csv_of, text_of
from lodfenics.cli.files import check_outputs
from lodfenics.cli.formula import number_or_formula, quoted
from lodfenics.cli.points import Points, probes_of, wells_of
from lodfenics.output.writing import files_of
from lodfenics.support import delimited
from lodfenics.support.files import write_whole
from lodfenics.support.parallel import WORLD, largest, on_root, smallest
from lodfenics.support.text import as_text, distinct

_MOST_SOURCES = 200  # Each Function takes communicators, of which MPICH has 2048.


@dataclass
class Answer:
    """For one source.

    Attributes:
        functions: Its mean, and then its standard error if that is asked for.
        maps: Of its distribution.
        budget: Its rows, if it is asked for.
        histogram: Draws one to a path, given the probes.
        note: A line for the summary.
    """

    functions: list[fem.Function]
    maps: list[fem.Function] = field(default_factory=list)
    budget: list[Row] = field(default_factory=list)
    histogram: Callable[[Points, Path], None] | None = None
    note: str = ""


@dataclass(frozen=True)
class Solver:
    """All that the command needs of the file that it solves with.

    Attributes:
        mesh: The fine mesh.
        is_driven: Whether the source is 0 by default, as where the data alone give a solution.
        solve: For a source.
        captures: Gives the maps that depend on no source.
    """

    mesh: Any
    is_driven: Callable[[], bool]
    solve: Callable[[Any], Answer]
    captures: Callable[[], list[fem.Function]] = list


def answer(
    options: Namespace,
    say: Callable[[str], None],
    load: Callable[[Namespace], Solver],
    maps: Sequence[str] = (),
    captures: Sequence[str] = (),
) -> dict[str, Any]:
    """Solve for each source and write what is asked for. Returns ranges and probed values.

    `maps` and `captures` are the names of those that the solver will give.
    """
    count = max(len(options.source), 1)
    if count > _MOST_SOURCES:
        raise ValueError(f"Give at most {_MOST_SOURCES} sources at a time, not {count}.")
    if (wanted := count * len(maps) + len(captures)) > _MOST_SOURCES:
        raise ValueError(f"Ask for at most {_MOST_SOURCES} maps at a time, not {wanted}.")
    sources = [(text, number_or_formula(text)) for text in options.source]
    suffixes = [f"_{index + 1}" for index in range(count)] if count > 1 else [""]
    # By the name of its function, what a picture adds to the name of `--plot`.
    endings = {f"mean{suffix}": suffix for suffix in suffixes}
    further = [*(name + suffix for suffix in suffixes for name in maps), *captures]
    endings |= {name: f"_{name}" for name in further}
    pictures = {name: _beside(options.plot, end) for name, end in endings.items() if options.plot}
    histograms = [_beside(options.histogram, end) for end in suffixes if options.histogram]
    outputs = [file for path in options.output for file in files_of(path)]
    tables = [options.csv, options.budget_csv]
    inputs = [options.operator, options.probes, *options.wells]
    check_outputs(inputs, [*outputs, *tables], [*pictures.values(), *histograms])
    if options.csv and not (options.probe or options.probes):
        raise ValueError("--csv has no points to write. Give --probe or --probes.")

    solver = load(options)
    gdim = solver.mesh.geometry.dim
    probes = probes_of(solver.mesh, options.probe, options.probes)
    wells = wells_of(solver.mesh, options.well, options.wells)
    if not sources:
        sources = [("0", 0.0) if wells or solver.is_driven() else ("1", 1.0)]

    # Each function, with its source's formula if it has one.
    functions: list[tuple[fem.Function, str | None]] = []
    budgets = []
    for index, ((text, source), suffix) in enumerate(zip(sources, suffixes, strict=True)):
        found = solver.solve(lod.Wells(wells.places, wells.rates, source) if wells else source)
        for function, name in zip(found.maps, maps, strict=True):
            function.name = name
        for function in [*found.functions, *found.maps]:
            function.name += suffix
            functions.append((function, text))
        if found.budget:
            budgets.append((text, found.budget))
        if histograms and found.histogram:
            found.histogram(probes, histograms[index])
    for function, name in zip(solver.captures(), captures, strict=True):
        function.name = name
        functions.append((function, None))
    results = [{"name": u.name, "source": of, **_describe(u, probes)} for u, of in functions]

    for function, formula in functions:
        if path := pictures.get(function.name):
            title = (
                formula and quoted(f"f = {_one_line(formula)}{' with wells' * bool(wells)}")[1:-1]
            )
            lod.plot.solution(function, path, title=title, slice=options.slice)
    for path in options.output:
        lod.write(path, *(function for function, _ in functions))
    table = _table(probes, gdim, results)
    if options.csv:
        on_root(WORLD, lambda: _write_table(options.csv, table))
    if options.budget_csv:
        on_root(WORLD, lambda: _write_table(options.budget_csv, csv_of(budgets)))
    written = [str(path) for path in (*outputs, *pictures.values(), *histograms, *tables) if path]
    is_table = probes and not options.csv
    say(table if is_table else _summary(results, len(wells), found.note, written, options.budget))
    for text, rows in budgets if options.budget else []:
        say(f"\nMean inflow for f = {_one_line(text)}:\n{text_of(rows)}")
    return {
        "results": results,
        "budgets": [{"source": text, "rows": rows} for text, rows in budgets],
        "points": probes.places[:, :gdim].tolist(),
        "labels": probes.labels,
        "wells": {
            "points": wells.places[:, :gdim].tolist(),
            "rates": wells.rates.tolist(),
            "labels": wells.labels,
        },
        "files": [as_text(name) for name in written],
    }


def _beside(path: Path, ending: str) -> Path:
    return path.parent / f"{path.stem}{ending}{path.suffix}"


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


def _summary(
    results: list[dict[str, Any]], wells: int, note: str, written: list[str], has_more: bool
) -> str:
    beside = f" and {wells} well{'s' * (wells > 1)}" if wells else ""
    lines = []
    for result in results:
        source = result["source"] and f" for f = {_one_line(result['source'])}{beside}"
        lines.append(
            f"{result['name']}{source or ''}: from {result['min']:.6g} to {result['max']:.6g}"
        )
    hint = "" if has_more else "Give -o, --plot or --probe to see more."
    last = f"Wrote {', '.join(written)}." if written else hint
    return "\n".join(filter(None, [*lines, note, last]))
