"""Arrays as rows of numbers in text, with any delimiter, title, heading and comments."""

import math
from pathlib import Path

import numpy as np

from lodfenics.arrayfile.values import Sheet, array_of, count_values, require_one_width
from lodfenics.support.delimited import BLANKS, Row
from lodfenics.support.headings import LABEL, columns_called, meaning
from lodfenics.support.messages import warn
from lodfenics.support.table_layout import Layout, has_index, layout_of, refuse_summary

_EVIDENT = 3  # Fewer numbers than these count up, or are evenly spaced, by mere chance.


def parse_plain(
    path: Path, text: str, names: list[str], shape: tuple[int, ...] | None
) -> list[Sheet]:
    """The whole array, or the named columns. A single row or column has one axis.

    Args:
        path: The file.
        text: What it holds.
        names: Headings of columns, if any.
        shape: If it is known. The lines then need not be the rows.
    """
    size = math.prod(shape) if shape else None
    layout = layout_of(path, text, 0, tuple(name.casefold() for name in names))
    if not any(any(row.fields) for row in layout.rows):
        raise ValueError("it holds no numbers.")
    heading = layout.heading
    rows = layout.rows
    if not heading.width and _counts_columns(rows, size, names):
        heading, *rows = rows
        if size is None and not names:
            warn(
                f"{path}, line {heading.line}: 0, 1 and so on are taken for the heading that "
                "pandas writes, and not for values. Give the array's shape to settle it."
            )
    marks = ".," if layout.delimiter == ";" else "."
    if names:
        rows = _without_spacers(rows, size, is_table=True)
        columns = [_column(heading, name) for name in names]
        require_one_width(rows, "")
        refuse_summary(rows[-1], range(len(rows[-1].fields)))
        _require_fit(heading, rows, max(columns), layout)
        picked = ([Row(row.line, [row.field(column)]) for row in rows] for column in columns)
        return [Sheet(array_of(each, marks, is_flat=True)) for each in picked]
    width = heading.width
    if _has_labels(heading, rows):
        refuse_summary(rows[-1], [0])
        rows = [Row(row.line, row.fields[1:]) for row in rows]
        width -= 1
    rows = _without_closing_delimiter(path, rows, width, shape)
    rows = _without_spacers(rows, size, is_table=False)
    values = array_of(rows, marks, is_flat=size is not None)
    if size is None:
        _warn_of_margins(path, rows, values)
    return [Sheet(values, lists_points=_lists_points(heading, values))]


def _lists_points(heading: Row, values: np.ndarray) -> bool:
    """Whether the heading names x and y, or the first two of three columns form a lattice."""
    if {meaning(text, ()) for text in heading.fields} >= {"x", "y"}:
        return True
    if values.shape[1:] != (3,):
        return False
    counts = [len(np.unique(column)) for column in values.T[:2]]
    return min(counts) > 1 and counts[0] * counts[1] == len(values)


def _counts_columns(rows: list[Row], size: int | None, names: list[str]) -> bool:
    """Whether the first row is the heading 0, 1, 2 that pandas writes without its index."""
    first = rows[0].fields
    if len(rows) < 2 or first != [str(column) for column in range(len(first))]:
        return False
    if names:
        return True
    if size is not None:
        return sum(map(count_values, rows[1:])) == size
    return len(first) > 1 and not all(map(str.isdecimal, rows[1].fields))


def _has_labels(heading: Row, rows: list[Row]) -> bool:
    """Whether the heading shows that the first column is an index, and no part of the array."""
    if heading.width < 2 or heading.width < max(row.width for row in rows):
        return False
    if not heading.fields[0]:
        return all(heading.fields[1 : heading.width]) and all(row.fields[0] for row in rows)
    return meaning(heading.fields[0], ()) == LABEL and has_index(rows)


def _without_closing_delimiter(
    path: Path, rows: list[Row], headings: int, shape: tuple[int, ...] | None
) -> list[Row]:
    """Some programs end each row with a delimiter, and pandas writes a column of no data so."""
    filled = [row for row in rows if any(row.fields)]
    if not filled or not all(len(row.fields) > 1 and not row.fields[-1] for row in rows):
        return rows
    width = len(filled[0].fields)
    if headings == width:
        return rows
    if shape:
        sizes = [sum(map(count_values, each)) for each in (rows, filled)]
        if math.prod(shape) in sizes and shape[-1] != width - 1:
            return rows
    elif headings != width - 1 or headings == 1:
        warn(
            f"{path}: each row ends with a delimiter, which is not taken for a last column of no "
            "data. Give the array's shape to settle it."
        )
    return [Row(row.line, row.fields[:-1]) for row in rows]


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
    return rows if (len(rows) if is_table else sum(map(count_values, rows))) == size else filled


def _warn_of_margins(path: Path, rows: list[Row], values: np.ndarray) -> None:
    """Warn of a first row or column that seems to describe the array, and to be no part of it."""
    first = rows[0].fields
    has_fractions = not all(text.isdecimal() for text in rows[-1].fields[-_EVIDENT:])
    sizes = sorted(map(str, (len(rows) - 1, *values.shape[1:])))
    if len(rows) > 2 and has_fractions and sorted(first) == sizes:
        doubt = f"line {rows[0].line} may give the array's size"
    elif values.ndim < 2 or len(values) < _EVIDENT:
        return
    elif not first[0] and _is_scale(values[0, 1:]) and _is_scale(values[1:, 0]):
        doubt = "the first row and column may be coordinates"
    elif has_fractions and has_index(rows):
        doubt = "the first column may count the rows"
    else:
        return
    warn(f"{path}: {doubt}, but all is read as values. If that is right, give the array's shape.")


def _is_scale(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0)


def _column(heading: Row, name: str) -> int:
    found = columns_called(name, heading.fields)
    if len(found) > 1:
        candidates = [heading.fields[column] for column in found]
        raise ValueError(
            f"{name!r} may be any of {candidates}. Give the whole heading as the name."
        )
    if not found:
        raise ValueError(f"0 columns are called {name!r}. Its heading is {heading.fields}.")
    return found[0]


def _require_fit(heading: Row, rows: list[Row], last: int, layout: Layout) -> None:
    """Refuse a heading whose fields may stand over other columns than their own."""
    width = max(row.width for row in rows)
    # Between blanks, a heading of two words shifts those after it.
    may_shift = layout.delimiter == BLANKS and heading.width > width and last > 0
    if may_shift or len(heading.fields) < width:
        raise ValueError(
            f"the heading in line {heading.line} has {heading.width} fields, but the table has "
            f"{width} columns. Give each column one heading, in quotes if it has several words."
        )
