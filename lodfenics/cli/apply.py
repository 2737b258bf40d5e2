"""`lodfenics apply`: mean solutions as files, pictures and values at points."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.cli.files import check_outputs
from lodfenics.cli.formula import number_or_formula, quoted
from lodfenics.output.writing import files_of
from lodfenics.support.parallel import WORLD, largest, on_root, smallest

_MOST_SOURCES = 200  # Each Function takes communicators, of which MPICH has 2048.


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Solve for each source and write what is asked for. Returns ranges and probed values."""
    world, count = WORLD, max(len(options.source), 1)
    if count > _MOST_SOURCES:
        raise ValueError(f"Give at most {_MOST_SOURCES} sources at a time, not {count}.")
    sources = [(text, number_or_formula(text)) for text in options.source]
    suffixes = [f"_{index + 1}" for index in range(count)] if count > 1 else [""]
    plot = options.plot
    pictures = [plot.parent / f"{plot.stem}{end}{plot.suffix}" for end in suffixes if plot]
    outputs = [file for path in options.output for file in files_of(path)]
    check_outputs([options.operator, options.probes], [*outputs, options.csv], pictures)
    probes = options.probe + on_root(world, lambda: _read_points(options.probes))
    if options.csv and not probes:
        raise ValueError("--csv has no points to write. Give --probe or --probes.")

    operator = lod.load(options.operator)
    gdim = operator.mesh.geometry.dim
    points = _points(probes, gdim, "A probe needs {} coordinates")
    wells = _points(
        [well[:-1] for well in options.well], gdim, "A well needs {} coordinates and a rate"
    )
    if not sources:
        driven = options.well or operator.cell_means([0.0]).any()
        sources = [("0", 0.0) if driven else ("1", 1.0)]

    functions: list[fem.Function] = []
    means, results = [], []
    for (text, source), suffix in zip(sources, suffixes, strict=True):
        f = (
            lod.Wells(wells, [well[-1] for well in options.well], source)
            if options.well
            else source
        )
        means.append(operator.reconstruct(f) if options.smooth else operator.apply(f))
        errors = [operator.standard_error(f)] if options.standard_error else []
        for function in (means[-1], *errors):
            function.name += suffix
            functions.append(function)
            results.append({"name": function.name, "source": text, **_describe(function, points)})

    for path, function, (text, _) in zip(pictures, means, sources, strict=False):
        title = f"f = {text}{' with wells' * bool(options.well)}"
        lod.plot.solution(function, path, title=quoted(title)[1:-1], slice=options.slice)
    for path in options.output:
        lod.write(path, *functions)
    table = _csv(points[:, :gdim], results)
    if options.csv:
        on_root(world, lambda: options.csv.write_text(f"{table}\n"))
    written = [str(path) for path in (*outputs, *pictures, options.csv) if path]
    say(table if probes and not options.csv else _summary(results, len(wells), written))
    return {"results": results, "points": points[:, :gdim].tolist(), "files": written}


def _read_points(path: Path | None) -> list[list[float]]:
    """The rows of a table of numbers, which may have a heading and comments."""
    if path is None:
        return []
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise ValueError(f"Cannot read the probes {path}: {error.strerror}.") from None
    lines = filter(None, (line.partition("#")[0].strip() for line in text.splitlines()))
    rows = []
    for index, line in enumerate(lines):
        try:
            rows.append([float(word) for word in re.split(r"\s*,\s*|\s+", line)])
        except ValueError:
            if index > 0 or re.match(r"[-+.\d]", line):
                raise ValueError(f"In {path}, {quoted(line)} is not a row of numbers.") from None
    if not rows:
        raise ValueError(f"{path} has no points. Give one row of coordinates for each.")
    return rows


def _points(rows: list[list[float]], gdim: int, need: str) -> np.ndarray:
    """Shape (n, 3). Coordinates beyond the mesh's may be given as zeros."""
    points = np.zeros((len(rows), 3))
    for point, row in zip(points, rows, strict=True):
        if not gdim <= len(row) <= 3:
            raise ValueError(f"{need.format(gdim)} on this mesh, but has the coordinates {row}.")
        point[: len(row)] = row
    return points


def _describe(function: fem.Function, points: np.ndarray) -> dict[str, Any]:
    comm, values = function.function_space.mesh.comm, function.x.array
    return {
        "min": smallest(comm, float(values.min(initial=np.inf))),
        "max": largest(comm, float(values.max(initial=-np.inf))),
        "values": lod.probe(function, points).tolist() if len(points) else [],
    }


def _csv(points: np.ndarray, results: list[dict[str, Any]]) -> str:
    heading = [*"xyz"[: points.shape[1]], *(result["name"] for result in results)]
    rows = np.column_stack([points, *(result["values"] for result in results)]).tolist()
    return "\n".join(",".join(map(str, row)) for row in (heading, *rows))


def _summary(results: list[dict[str, Any]], wells: int, written: list[str]) -> str:
    beside = f" and {wells} well{'s' * (wells > 1)}" if wells else ""
    lines = [
        f"{r['name']} for f = {r['source']}{beside}: from {r['min']:.6g} to {r['max']:.6g}"
        for r in results
    ]
    last = f"Wrote {', '.join(written)}." if written else "Give -o, --plot or --probe to see more."
    return "\n".join([*lines, last])
