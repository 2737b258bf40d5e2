"""`lodfenics solve` and `apply`: mean solutions as files, pictures and values at points."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dolfinx import fem

import lodfenics as lod
from lodfenics.cli import budget, pictures
from lodfenics.cli.files import check_outputs
from lodfenics.cli.inputs import Inputs, read_inputs
from lodfenics.cli.outputs import SAMPLE_PARTS, Outputs
from lodfenics.cli.question import Question
from lodfenics.cli.results import Result, margin_lines, one_line, range_lines, result_of, table_of
from lodfenics.output.writing import is_geotiff
from lodfenics.support.files import write_whole
from lodfenics.support.parallel import WORLD, on_root
from lodfenics.support.text import as_text

# So many sources get their margins unasked. Each takes up to 32 real solves, and its mean none.
_FEW_SOURCES = 10


def run(options: Namespace, say: Callable[[str], None]) -> dict[str, Any]:
    """Solve for each source and write what is asked for. Returns ranges, values and budgets."""
    outputs = Outputs(options)
    inputs = read_inputs(options)
    check_outputs(inputs.source_files, map(Path, outputs.files))
    probes = inputs.probes
    gdim = inputs.operator.mesh.geometry.dim
    wants_budget = options.budget or options.budget_csv
    has_quantiles = wants_budget and inputs.operator.info.get("keep")

    functions: list[fem.Function] = []
    results: list[Result] = []
    budgets = []
    margins = []  # As lines of text
    accuracy = []  # Likewise, that of a distribution
    for index, suffix in enumerate(outputs.suffixes):
        question = inputs.question(index)
        found, margin = _functions(options, inputs, outputs, question)
        for function in found:
            function.name += suffix
        mean, *others = (result_of(function, question.text, probes) for function in found)
        if margin is not None and probes:
            mean["margins"] = lod.probe(margin, probes.places).tolist()
            margins += margin_lines(mean, probes, gdim)
        functions += found
        results += [mean, *others]
        if wants_budget:
            inflow_margins = _margin(options, question, "inflow")
            rows = budget.rows_of(question, options.standard_error, inflow_margins)
            budgets.append((question.text, rows))
            margins += budget.margin_lines(rows, suffix)
        pictures.draw_maps(options, inputs, found, question.text, outputs.pictures)
        if outputs.histograms:
            pictures.draw_histogram(inputs, question.spread, outputs.histograms[index])
        if outputs.maps or outputs.histograms or has_quantiles or question.is_random:
            accuracy = [str(question.spread)]
    captures = [inputs.operator.capture(group) for group in inputs.captured]
    functions += map(_named, captures, outputs.captures)
    results += [result_of(function, None, probes) for function in captures]
    pictures.draw_maps(options, inputs, captures, None, outputs.pictures)

    for path in options.output:
        lod.write(path, *functions, like=options.like if is_geotiff(path) else None)
    if options.csv:
        _write_table(options.csv, table_of(results, probes, gdim))
    if options.budget_csv:
        _write_table(options.budget_csv, budget.csv_of(budgets, bool(options.margin)))
    if probes and not options.csv:
        say(table_of(results, probes, gdim))
    else:
        lines = range_lines(results, len(inputs.wells)) + accuracy
        say("\n".join(lines + _last_lines(outputs.files, options.budget)))
    if options.budget:
        for text, rows in budgets:
            table = budget.text_of(rows, bool(options.margin))
            say(f"\nMean inflow for f = {one_line(text)}:\n{table}")
    if margins and not (options.margin or options.json) and WORLD.rank == 0:
        # Programs read the tables by their columns' places, so these stay as they are.
        heading = "lodfenics: with 95% margins, which --margin adds to the tables:"
        print(heading, *margins, sep="\n  ", file=sys.stderr, flush=True)
    return {
        "results": results,
        "budgets": [{"source": text, "rows": rows} for text, rows in budgets],
        "points": probes.places[:, :gdim].tolist(),
        "labels": probes.labels,
        "wells": {
            "points": inputs.wells.places[:, :gdim].tolist(),
            "rates": inputs.wells.rates.tolist(),
            "labels": inputs.wells.labels,
        },
        "files": [as_text(name) for name in outputs.files],
    }


def _functions(
    options: Namespace, inputs: Inputs, outputs: Outputs, question: Question
) -> tuple[list[fem.Function], fem.Function | None]:
    """A source's mean and all that is asked for beside it, and the mean's margin if one is used."""
    found = [question.mean(options.command, options.smooth)]
    if options.standard_error:
        found.append(question.standard_error(options.command))
    margin = None
    if options.margin or inputs.probes:
        margin = _margin(options, question, options.command)
    if options.margin:
        found.append(margin)
    if outputs.maps:
        spread = question.spread
        maps = [spread.std] if options.std else []
        maps += [spread.quantile(q) for q in options.quantile]
        maps += [spread.exceedance(threshold) for threshold in inputs.thresholds]
        if options.mean_flux:
            maps.append(spread.mean_flux)
        for sample in map(spread.sample, options.sample):
            maps += [getattr(sample, part) for part in SAMPLE_PARTS]
        found += map(_named, maps, outputs.maps)
    return found, margin


def _margin(options: Namespace, question: Question, of: str) -> Any:
    """As the flags say. Without one, that of `solve` if the operator has it, and else None."""
    if options.margin:
        return question.margin(of, is_required=True)
    if options.margin is None and of != "apply" and len(options.source) <= _FEW_SOURCES:
        return question.margin(of, is_required=False)
    return None


def _named(function: fem.Function, name: str) -> fem.Function:
    function.name = name
    return function


def _write_table(path: Path, table: str) -> None:
    # Without a byte-order mark, Excel reads accents in the machine's code page.
    encoding = "ascii" if table.isascii() else "utf-8-sig"
    contents = f"{table}\n"
    on_root(WORLD, lambda: write_whole({path: lambda draft: draft.write_text(contents, encoding)}))


def _last_lines(written: list[str], has_more: bool) -> list[str]:
    if written:
        return [f"Wrote {', '.join(written)}."]
    return [] if has_more else ["Give -o, --plot or --probe to see more."]
