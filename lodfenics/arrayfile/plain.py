"""Arrays as rows of numbers in text, with any delimiter, title, heading and comments."""

from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np

from lodfenics.arrayfile.values import numbers_of
from lodfenics.support.delimited import Row
from lodfenics.support.table_layout import has_index, layout_of


def parse_plain(path: Path, text: str, names: list[str], size: int | None) -> list[np.ndarray]:
    """The whole array, or the named columns. A single row or column has one axis.

    Args:
        path: The file.
        text: What it holds.
        names: Headings of columns, if any.
        size: The number of values, if the shape is known. The lines then need not be the rows.
    """
    layout = layout_of(path, text, 0, tuple(name.casefold() for name in names))
    if not any(any(row.fields) for row in layout.rows):
        raise ValueError("it holds no numbers.")
    heading = layout.heading.fields
    rows = _without_spacers(layout.rows, size, is_table=bool(names))
    if heading[:1] == [""] and has_index(rows):
        heading = heading[1:]
        rows = [Row(row.line, row.fields[1:]) for row in rows]
    if all(len(row.fields) > 1 and not row.fields[-1] for row in rows):  # A closing delimiter
        rows = [Row(row.line, row.fields[:-1]) for row in rows]
    marks = ".," if layout.delimiter == ";" else "."
    if names:
        columns = [_column(heading, name) for name in names]
        _require_one_width(rows, "")
        picked = ([Row(row.line, [row.field(column)]) for row in rows] for column in columns)
        return [_numbers(each, marks) for each in picked]
    values = _numbers(rows, marks)
    if size is not None or len(rows) == 1 or len(values) == len(rows):
        return [values]
    _require_one_width(rows, " If the rows are wrapped, give the array's shape.")
    return [values.reshape(len(rows), -1)]


def _without_spacers(rows: list[Row], size: int | None, *, is_table: bool) -> list[Row]:
    """Spreadsheets save an empty row as bare delimiters, and pandas a row of no data."""
    filled = [row for row in rows if any(row.fields)]
    if len(filled) == len(rows) or (is_table and size is None):
        return filled
    if size is None:
        line = next(row.line for row in rows if not any(row.fields))
        raise ValueError(
            f"line {line} has only delimiters, which may or may not be a row of no data. Give the "
            "array's shape, or delete such lines."
        )
    return rows if (len(rows) if is_table else sum(map(_width, rows))) == size else filled


def _require_one_width(rows: list[Row], hint: str) -> None:
    widths = [_width(row) for row in rows]
    if odd := next((i for i, width in enumerate(widths) if width != widths[0]), None):
        raise ValueError(
            f"line {rows[odd].line} has {widths[odd]} values, but line {rows[0].line} has "
            f"{widths[0]}.{hint}"
        )


def _column(heading: list[str], name: str) -> int:
    found = [index for index, text in enumerate(heading) if text.casefold() == name.casefold()]
    if len(found) != 1:
        raise ValueError(f"{len(found)} columns are called {name!r}. Its heading is {heading}.")
    return found[0]


def _width(row: Row) -> int:
    repeats = (field.partition("*")[0] for field in row.fields if "*" in field)
    return len(row.fields) + sum(int(count) - 1 for count in repeats if count.isdecimal())


def _numbers(rows: list[Row], marks: str) -> np.ndarray:
    ends = list(accumulate(len(row.fields) for row in rows))
    words = [field for row in rows for field in row.fields]
    return numbers_of(words, lambda index: rows[bisect_right(ends, index)].line, marks)
