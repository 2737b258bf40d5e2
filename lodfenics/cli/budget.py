"""The water budget as a table."""

from typing import Any

from lodfenics.answers.distribution import quantile_of
from lodfenics.cli.question import Question
from lodfenics.support import delimited
from lodfenics.support.printing import table_lines

type Row = dict[str, Any]

_QUANTILES = {"5%": 0.05, "95%": 0.95}


def rows_of(question: Question, with_error: bool, margins: dict[Any, float] | None) -> list[Row]:
    """As JSON values: one for each group, and then the sources'. Collective."""
    errors = question.standard_error("inflow") if with_error else {}
    spread = question.spread if question.operator.info.get("keep") else None
    rows = []
    for name, mean in question.inflow().items():
        row: Row = {"group": str(name), "inflow": mean}
        if with_error:
            row["standard_error"] = errors[name]
        if margins is not None:
            row["margin"] = margins[name]
        if spread is not None:
            for heading, q in _QUANTILES.items():
                row[heading] = float(quantile_of(spread.inflow[name], q, spread.weights))
        rows.append(row)
    return [*rows, {"group": "sources and wells", "inflow": question.supply()}]


def _headings(rows: list[Row], with_margin: bool) -> list[str]:
    return [key for key in rows[0] if with_margin or key != "margin"]


def text_of(rows: list[Row], with_margin: bool) -> str:
    """For a terminal, with the sum below."""
    headings = _headings(rows, with_margin)
    whole = {"group": "sum", "inflow": sum(row["inflow"] for row in rows)}
    cells = [
        [row["group"], *(f"{row[key]:.5g}" if key in row else "" for key in headings[1:])]
        for row in [*rows, whole]
    ]
    return "\n".join(table_lines([heading.replace("_", " ") for heading in headings], cells))


def csv_of(budgets: list[tuple[str, list[Row]]], with_margin: bool) -> str:
    """Those of several sources, each with its formula."""
    headings = _headings(budgets[0][1], with_margin)
    body = [
        [source, *(str(row.get(key, "")) for key in headings)]
        for source, rows in budgets
        for row in rows
    ]
    return delimited.join([["source", *headings], *body])


def margin_lines(rows: list[Row], suffix: str) -> list[str]:
    """For the groups that have a margin. The suffix tells several sources apart."""
    return [
        f"inflow{suffix} through {row['group']}: {row['inflow']:.5g} +- {row['margin']:.2g}"
        for row in rows
        if "margin" in row
    ]
