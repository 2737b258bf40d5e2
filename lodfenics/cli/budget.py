"""The water budget as a table."""

from typing import Any

import lodfenics as lod
from lodfenics.answers.distribution import quantile_of
from lodfenics.hierarchy.public import fine_mesh_of
from lodfenics.space.sources import cell_integrals
from lodfenics.space.space import Space
from lodfenics.support import delimited
from lodfenics.support.parallel import total
from lodfenics.support.printing import table_lines

type Row = dict[str, Any]

_QUANTILES = {"5%": 0.05, "95%": 0.95}


def rows_of(
    operator: lod.ExpectedOperator,
    f: Any,
    values: Any,
    spread: lod.Distribution | None,
    with_error: bool,
) -> list[Row]:
    """As JSON values: one for each group, and then the sources'. Collective."""
    inflow = operator.inflow(f, values)
    errors = operator.standard_error(f, of="inflow", values=values) if with_error else {}
    rows = []
    for name, mean in inflow.items():
        row: Row = {"group": str(name), "inflow": mean}
        if with_error:
            row["standard_error"] = errors[name]
        if spread is not None:
            for heading, q in _QUANTILES.items():
                row[heading] = float(quantile_of(spread.inflow[name], q, spread.weights))
        rows.append(row)
    space = Space(fine_mesh_of(operator.hierarchy))
    sources = total(space.comm, float(cell_integrals(space, None, f).sum()))
    return [*rows, {"group": "sources and wells", "inflow": sources}]


def text_of(rows: list[Row]) -> str:
    """For a terminal, with the sum below."""
    headings = list(rows[0])
    whole = {"group": "sum", "inflow": sum(row["inflow"] for row in rows)}
    cells = [
        [row["group"], *(f"{row[key]:.5g}" if key in row else "" for key in headings[1:])]
        for row in [*rows, whole]
    ]
    return "\n".join(table_lines([heading.replace("_", " ") for heading in headings], cells))


def csv_of(budgets: list[tuple[str, list[Row]]]) -> str:
    """Those of several sources, each with its formula."""
    headings = list(budgets[0][1][0])
    body = [
        [source, *(str(row.get(key, "")) for key in headings)]
        for source, rows in budgets
        for row in rows
    ]
    return delimited.join([["source", *headings], *body])
