"""Arrays as rows of numbers in text, with any delimiter, title, heading and comments."""

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from lodfenics.arrayfile.values import is_value, numbers_of
from lodfenics.support import delimited
from lodfenics.support.delimited import BLANKS, Row
from lodfenics.support.numerals import is_number
from lodfenics.support.table_layout import MISSING

_LOOK = 100_000  # Characters that decide on the delimiter.


def parse_plain(text: str, names: list[str], size: int | None) -> list[np.ndarray]:
    """The whole array, or the named columns. A single row or column has one axis.

    Args:
        text: The file's.
        names: Headings of columns, if any.
        size: The number of values, if the shape is known. The lines then need not be the rows.
    """
    delimiter = _delimiter(text)
    heading, rows = _head_and_body(_rows(text, delimiter), names)
    rows = _without_spacers(rows, size, is_table=bool(names))
    if heading[:1] == [""] and _counts_rows(rows):  # As pandas and R write an index.
        heading = heading[1:]
        rows = [Row(row.line, row.fields[1:]) for row in rows]
    if all(len(row.fields) > 1 and not row.fields[-1] for row in rows):  # A closing delimiter
        rows = [Row(row.line, row.fields[:-1]) for row in rows]
    marks = ".," if delimiter == ";" else "."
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


def _head_and_body(rows: list[Row], names: list[str]) -> tuple[list[str], list[Row]]:
    """The heading, which may be empty, and the rows of values."""
    first = next((i for i, row in enumerate(rows) if _holds_numbers(row)), None)
    if first is None:
        raise ValueError("it holds no numbers.")
    has_no_units = 0 < first < len(rows) - 1 and set(rows[first].fields) == {"-"}
    first += has_no_units or _counts_columns(rows[first:])
    texts = [index for index in range(first) if any(rows[index].fields)]
    if not texts:
        return [], rows
    last = rows[texts[-1]].fields
    is_title = not any(last[1:])  # Empty rows after it are spacing, but after a heading maybe not.
    wanted = {name.casefold() for name in names}
    named = (rows[i].fields for i in texts if wanted & {*map(str.casefold, rows[i].fields)})
    return next(named, last), rows[first if is_title else texts[-1] + 1 :]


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
    values = [word for word in words if is_value(word)]
    if all(map(MISSING.fullmatch, values)):  # As in a row of units with some dashes
        return bool(words) and values == words
    return 2 * len(values) > len(words) or is_number(words[0])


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
    return len(row.fields) + sum(int(count) - 1 for count in repeats if count.isdecimal())


def _numbers(rows: list[Row], marks: str) -> np.ndarray:
    ends = list(accumulate(len(row.fields) for row in rows))
    words = [field for row in rows for field in row.fields]
    return numbers_of(words, lambda index: rows[bisect_right(ends, index)].line, marks)
