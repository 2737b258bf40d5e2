"""`lodfenics solve` and `apply`: mean solutions as files, pictures and values at points."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

import lodfenics as lod
from lodfenics.arrayfile.georeference import georeference_of, set_georeference
from lodfenics.cli import defaults
from lodfenics.cli.budget import csv_of, rows_of, text_of
from lodfenics.cli.field_text import FieldReader
from lodfenics.cli.files import check_outputs
from lodfenics.cli.formula import number_or_formula, quoted
from lodfenics.cli.groups import by_group, group_key
from lodfenics.cli.points import Points, points_of
from lodfenics.cli.rasters import georeference_with
from lodfenics.output.geotiff import require_plane
from lodfenics.output.writing import files_of, is_geotiff
from lodfenics.support import delimited
from lodfenics.support.files import write_whole
from lodfenics.support.parallel import WORLD, anywhere, largest, on_root, smallest, together
from lodfenics.support.text import as_text, distinct

_MOST_SOURCES = 200  # Each Function takes communicators, of which MPICH has 2048.


class _Outputs:
    """The names of all that a command will write, checked before it starts. Collective.

    Attributes:
        suffixes: What each source adds to the names of its functions.
        maps: The names of the maps of a source's distribution.
        captures: Those of the maps that depend on no source.
        pictures: The file of each function that is drawn, by its name.
        histograms: A file for each source, or none.
        files: All of them, and the other files.
    """

    def __init__(self, options: Namespace, sources: list[Path]) -> None:
        maps = ["std"] if options.std else []
        maps += [f"quantile_{q:g}" for q in options.quantile]
        maps += [f"exceedance_{_plain(text)}" for text in options.exceedance]
        self.maps = distinct(maps)
        self.captures = distinct(f"capture_{_plain(name)}" for name in options.capture)
        count = max(len(options.source), 1)
        if count > _MOST_SOURCES:
            raise ValueError(f"Give at most {_MOST_SOURCES} sources at a time, not {count}.")
        if (wanted := count * len(maps) + len(self.captures)) > _MOST_SOURCES:
            raise ValueError(f"Ask for at most {_MOST_SOURCES} maps at a time, not {wanted}.")
        self.suffixes = [f"_{index + 1}" for index in range(count)] if count > 1 else [""]

        self.pictures = {}
        if options.plot:
            self.pictures = {f"mean{end}": _beside(options.plot, end) for end in self.suffixes}
            further = [name + end for end in self.suffixes for name in self.maps] + self.captures
            self.pictures |= {name: _beside(options.plot, f"_{name}") for name in further}
        histogram = options.histogram
        self.histograms = [_beside(histogram, end) for end in self.suffixes if histogram]
        drawn = [*self.pictures.values(), *self.histograms]
        meshes = [file for path in options.output for file in files_of(path)]
        tables = [path for path in (options.csv, options.budget_csv) if path]
        inputs = [options.operator, options.probes, options.like, *options.wells, *sources]
        check_outputs(inputs, meshes + tables, drawn)
        if options.like and not any(map(is_geotiff, options.output)):
            raise ValueError("--like gives the pixels of a GeoTIFF. Give -o FILE.tif.")
        if options.csv and not (options.probe or options.probes):
            raise ValueError("--csv has no points to write. Give --probe or --probes.")
        self.files = [str(path) for path in meshes + drawn + tables]


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Solve for each source and write what is asked for. Returns ranges, values and budgets."""
    thresholds = [number_or_formula(text) for text in options.exceedance]
    operator = lod.load(options.operator, petsc_options=dict(options.petsc))
    sites = operator.hierarchy.sites
    reader = FieldReader(defaults.lengths(sites.dim, sites.sides.max()))
    with together(WORLD):
        sources = [(text, reader.scalar(text)) for text in options.source]
    outputs = _Outputs(options, reader.files)
    maps = [path for path in (*reader.maps, options.like) if path]
    set_georeference(operator.mesh, georeference_with(georeference_of(operator.mesh), maps))
    if any(map(is_geotiff, options.output)):
        require_plane(operator.mesh)
    groups = [*operator.hierarchy.physical_groups, "leakage", "boundary"]
    values = by_group("value", options.value, groups, _number) or None
    probes = points_of(operator.mesh, options.probe, [options.probes])
    wells = points_of(operator.mesh, options.well, options.wells, are_wells=True)
    if not sources:
        default = 0 if wells or _needs_no_source(options, operator, values) else 1
        sources = [(str(default), float(default))]
    wants_budget = options.budget or options.budget_csv
    has_quantiles = wants_budget and operator.info.get("keep")
    wants_spread = outputs.maps or outputs.histograms or has_quantiles

    # Each function, with its source's formula if it has one.
    functions: list[tuple[fem.Function, str | None]] = []
    budgets = []
    for index, (text, source) in enumerate(sources):
        f = lod.Wells(wells.places, wells.rates, source) if wells else source
        found = _mean_and_error(options, operator, f, values)
        spread = operator.distribution(f, values) if wants_spread else None
        if wants_budget:
            budgets.append((text, rows_of(operator, f, values, spread, options.standard_error)))
        if spread is not None:
            maps = [spread.std] if options.std else []
            maps += [spread.quantile(q) for q in options.quantile]
            maps += [spread.exceedance(threshold) for threshold in thresholds]
            found += map(_named, maps, outputs.maps)
            if outputs.histograms:
                _histogram(operator, spread, probes, outputs.histograms[index])
        functions += [(_named(u, u.name + outputs.suffixes[index]), text) for u in found]
    for group, name in zip(options.capture, outputs.captures, strict=True):
        functions.append((_named(operator.capture(group_key(group, groups)), name), None))
    results = [{"name": u.name, "source": of, **_describe(u, probes)} for u, of in functions]

    for function, formula in functions:
        if path := outputs.pictures.get(function.name):
            lod.plot.solution(function, path, title=_title(formula, wells), slice=options.slice)
    for path in options.output:
        like = options.like if is_geotiff(path) else None
        lod.write(path, *(function for function, _ in functions), like=like)
    gdim = operator.mesh.geometry.dim
    table = _table(probes, gdim, results)
    if options.csv:
        on_root(WORLD, lambda: _write_table(options.csv, table))
    if options.budget_csv:
        on_root(WORLD, lambda: _write_table(options.budget_csv, csv_of(budgets)))
    if probes and not options.csv:
        say(table)
    else:
        say(_summary(results, len(wells), spread, outputs.files, options.budget))
    if options.budget:
        for text, rows in budgets:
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
        "files": [as_text(name) for name in outputs.files],
    }


def _needs_no_source(options: Namespace, operator: lod.ExpectedOperator, values: Any) -> bool:
    """Whether the data alone give a solution, or the domain is closed and would refuse f = 1."""
    if operator.info.get("closed"):
        return True
    if options.command == "apply":
        return bool(operator.cell_means([0.0]).any())
    return anywhere(WORLD, operator.solve(0.0, values).x.array.any())


def _mean_and_error(
    options: Namespace, operator: lod.ExpectedOperator, f: Any, values: Any
) -> list[fem.Function]:
    """The error only if it is asked for. The mean of `solve` is smooth without `--smooth`."""
    if options.command == "solve":
        mean = operator.solve(f, values)
    elif options.smooth:
        mean = operator.reconstruct(f)
    else:
        mean = operator.apply(f)
    if options.standard_error:
        return [mean, operator.standard_error(f, of=options.command, values=values)]
    return [mean]


def _histogram(
    operator: lod.ExpectedOperator, spread: lod.Distribution, probes: Points, path: Path
) -> None:
    """At the probes, or else at the operator's own points."""
    places: Any = probes.places[:, : operator.mesh.geometry.dim]
    labels = probes.labels
    if not probes:
        places = operator.info.get("points")
        labels = operator.info.get("labels") or {}
    if places is None:
        raise ValueError("--histogram has no point. Give --probe or --probes.")
    names = next(iter(labels.values()), [""])
    lod.plot.histogram(spread, np.array(places), path, titles=names if all(names) else None)


def _number(text: str) -> float:
    value = number_or_formula(text)
    if callable(value):
        raise ValueError(f"--value needs a finite number, not {text!r}.")
    return value


def _named(function: fem.Function, name: str) -> fem.Function:
    function.name = name
    return function


def _plain(text: str) -> str:
    """What of a user's text may stand in a file's name."""
    return re.sub(r"[^\w.+-]+", "_", text.strip())[:40]


def _title(formula: str | None, wells: Points) -> str | None:
    if formula is None:
        return None
    beside = " with wells" if wells else ""
    return quoted(f"f = {_one_line(formula)}{beside}")[1:-1]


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
    results: list[dict[str, Any]], wells: int, spread: Any, written: list[str], has_more: bool
) -> str:
    beside = {0: "", 1: " and 1 well"}.get(wells, f" and {wells} wells")
    lines = []
    for result in results:
        name = result["name"]
        if result["source"]:
            name += f" for f = {_one_line(result['source'])}{beside}"
        lines.append(f"{name}: from {result['min']:.6g} to {result['max']:.6g}")
    if spread is not None:
        lines.append(str(spread))
    if written:
        lines.append(f"Wrote {', '.join(written)}.")
    elif not has_more:
        lines.append("Give -o, --plot or --probe to see more.")
    return "\n".join(lines)
