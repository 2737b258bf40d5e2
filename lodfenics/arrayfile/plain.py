"""Arrays as rows of numbers in text, with any delimiter, title, heading and comments."""

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from lodfenics.arrayfile.values import is_value, numbers_of
from lodfenics.support import delimited
from lodfenics.support.delimited import BLANKS, Row
from lodfenics.support.numerals import is_number

_LOOK = 100_000  # Characters that decide on the delimiter.


def parse_plain(text: str, names: list[str], *, may_wrap: bool) -> list[np.ndarray]:
    """The whole array, or the named columns. A single row or column has one axis.

    Args:
        text: The file's.
        names: Headings of columns, if any.
        may_wrap: Whether the lines need not be the rows, since the shape is known.
    """
    delimiter = _delimiter(text)
    rows = _rows(text, delimiter)
    first = next((i for i, row in enumerate(rows) if _holds_numbers(row)), None)
    if first is None:
        raise ValueError("it holds no numbers.")
    if _counts_columns(rows[first:]):
        first += 1
    heading = rows[first - 1].fields if first else []
    rows = rows[first:]
    if heading[:1] == [""] and _counts_rows(rows):  # As pandas and R write an index.
        heading = heading[1:]
        rows = [Row(row.line, row.fields[1:]) for row in rows]
    if all(len(row.fields) > 1 and not row.fields[-1] for row in rows):  # A closing delimiter
        rows = [Row(row.line, row.fields[:-1]) for row in rows]
    marks = ".," if delimiter == ";" else "."
    if names:
        columns = [_column(heading, name) for name in names]
        picked = ([Row(row.line, [row.field(column)]) for row in rows] for column in columns)
        return [_numbers(each, marks) for each in picked]
    values = _numbers(rows, marks)
    if may_wrap or len(rows) == 1 or len(values) == len(rows):
        return [values]
    widths = [_width(row) for row in rows]
    if odd := next((i for i, width in enumerate(widths) if width != widths[0]), None):
        raise ValueError(
            f"line {rows[odd].line} has {widths[odd]} values, but line {rows[0].line} has "
            f"{widths[0]}. If the rows are wrapped, give the array's shape to read_array or Raster."
        )
    return [values.reshape(len(rows), -1)]


def _delimiter(text: str) -> str:
    start = text[:_LOOK]
    if "*" in start and not any(mark in start for mark in ",;|"):
        return BLANKS
    return delimited.delimiter_of(start, 2)


def _rows(text: str, delimiter: str) -> list[Row]:
    """Those that are not empty."""
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        if '"' in line or "#" in line:
            fields = next(delimited.split(line, delimiter)).fields
        else:  # The same, but many times faster.
            fields = (
                line.split() if delimiter == BLANKS else [*map(str.strip, line.split(delimiter))]
            )
        if delimiter == BLANKS:
            fields = [field for field in fields if field]
        if len(fields) > 1 or any(fields):
            rows.append(Row(number, fields))
    return rows


def _holds_numbers(row: Row) -> bool:
    """A first row with a slip in it must be refused, and not pass for a title."""
    words = [field for field in row.fields if field]
    numbers = sum(map(is_value, words))
    return 2 * numbers > len(words) or (bool(numbers) and is_number(words[0])) or not words


def _counts_columns(rows: list[Row]) -> bool:
    """Whether the first row is the heading that pandas gives an array: 0, 1, 2 and so on."""
    fields = rows[0].fields
    if len(rows) < 2:
        return False
    if fields[0] == "" and _counts_rows(rows[1:]):
        return fields[1:] == [str(column) for column in range(len(fields) - 1)]
    has_fractions = any(not field.isdecimal() for field in rows[1].fields)
    return has_fractions and len(fields) > 1 and fields == [*map(str, range(len(fields)))]


def _counts_rows(rows: list[Row]) -> bool:
    firsts = [row.fields[0] for row in rows]
    return any(firsts == [str(start + k) for k in range(len(rows))] for start in (0, 1))


def _column(heading: list[str], name: str) -> int:
    found = [index for index, text in enumerate(heading) if text.casefold() == name.casefold()]
    if len(found) != 1:
        raise ValueError(f"{len(found)} columns are called {name!r}. Its heading is {heading}.")
    return found[0]


def _width(row: Row) -> int:
    repeats = (field.partition("*")[0] for field in row.fields if "*" in field)
    return len(row.fields) + sum(int(count) - 1 for count in repeats)


def _numbers(rows: list[Row], marks: str) -> np.ndarray:
    ends = list(accumulate(len(row.fields) for row in rows))
    words = [field for row in rows for field in row.fields]
    return numbers_of(words, lambda index: rows[bisect_right(ends, index)].line, marks)
