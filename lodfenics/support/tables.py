"""Tables of points, such as probes and wells. docs/cli.md says which layouts are read."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodfenics.support import delimited
from lodfenics.support.delimited import BLANKS, BadRow, Row
from lodfenics.support.files import MissingFileError, PathLike, as_path
from lodfenics.support.headings import AXES
from lodfenics.support.messages import warn
from lodfenics.support.numerals import Notation, is_number, readings, shown
from lodfenics.support.table_columns import label_columns, number_columns
from lodfenics.support.table_layout import Layout, layout_of, refuse_summary
from lodfenics.support.text import as_text, distinct


@dataclass(frozen=True)
class PointTable:
    """Points, and what a table says of them.

    Attributes:
        points: Shape (n, dim).
        values: For each quantity that was asked for, shape (n,).
        labels: The columns of names and indices, by their headings.
        lines: Where each point stands in the file, counted from 1.
    """

    points: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    lines: list[int]


def read_points(path: PathLike, dim: int, quantities: tuple[str, ...] = ()) -> PointTable:
    """Read a text file with a row for each point. A bad row is refused by its line. Local.

    Args:
        path: A CSV file or the like.
        dim: The number of coordinates. Further ones may be given as zeros.
        quantities: The names, in lower case, of further columns of numbers, such as `("rate",)`.
            Without a heading, they follow the coordinates.
    """
    file = as_path(path)
    try:
        return _points(file, layout_of(file, _text_of(file), dim, quantities), dim, quantities)
    except BadRow as error:
        raise ValueError(f"{file}, {error}") from None


def _points(file: Path, layout: Layout, dim: int, quantities: tuple[str, ...]) -> PointTable:
    if not layout.rows:
        raise ValueError(f"{file} has no points. Give one row of coordinates for each.")
    labels = label_columns(layout, dim, quantities)
    columns = number_columns(file, layout, labels, dim, quantities)
    _check_alignment(layout, columns, labels)
    refuse_summary(layout.rows[-1], labels)
    numbers = _numbers(file, layout, columns, AXES[dim:])
    carried = [column for column in labels if column not in columns.values()]
    headings = distinct(_label_heading(layout, column) for column in carried)
    return PointTable(
        np.column_stack([numbers[axis] for axis in AXES[:dim]]),
        {name: numbers[name] for name in quantities},
        {
            heading: [as_text(row.field(column)) for row in layout.rows]
            for heading, column in zip(headings, carried, strict=True)
        },
        [row.line for row in layout.rows],
    )


def _text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
    except FileNotFoundError as error:
        raise MissingFileError(f"Cannot read {path}: {error.strerror}.") from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    text = delimited.decode(data)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save the table as CSV.")
    # Western words hardly have four accents in a row, and other scripts have nothing else.
    if delimited.encoding_of(data) == delimited.WESTERN and re.search(r"[^\0-\x7f]{4}", text):
        warn(f"{path} is read as Windows-1252, which may garble its names. Save it as UTF-8.")
    return text


def _label_heading(layout: Layout, column: int) -> str:
    counted = all(row.field(column).isdecimal() for row in layout.rows)
    return as_text(layout.heading.field(column)) or ("index" if counted else "name")


def _check_alignment(layout: Layout, columns: dict[str, int], labels: list[int]) -> None:
    """Refuse rows whose fields may have slipped into other columns, or into another row."""
    if layout.delimiter is None:
        return
    last = max(columns.values())
    width = max(len(layout.heading.fields), last + 1)
    if not layout.heading.width:
        width = max(row.width for row in layout.rows)
    filled = [column for column in range(width) if any(row.field(column) for row in layout.rows)]
    # Notes at the end may be left out. Between blanks, there is no telling which field is missing.
    required = [column for column in filled if column not in labels or layout.delimiter == BLANKS]
    least = 1 + max(required, default=0)
    for row in layout.rows:
        if row.width > width or last < len(row.fields) < least:
            raise BadRow(
                row,
                f"the row has {row.width} fields, and the table {width} columns. Put quotes "
                "around a field that holds the delimiter, and keep the place of an empty one.",
            )
        if any(_holds_a_row(text, layout.delimiter, len(columns)) for text in row.fields):
            raise BadRow(row, "a quote opens here and takes in the next row. Close it.")
    if 0 in labels:
        _check_comments(layout, columns)


def _holds_a_row(text: str, delimiter: str, numbers: int) -> bool:
    return "\n" in text and sum(map(is_number, re.split(f"[\n{delimiter}]", text))) >= numbers


def _check_comments(layout: Layout, columns: dict[str, int]) -> None:
    """A row that starts with the name "#3" must not vanish as a comment."""
    for comment in layout.comments:
        if comment.comment[0].isspace():
            continue
        row = next(delimited.split(comment.comment, layout.delimiter or BLANKS))
        if all(is_number(row.field(column)) for column in columns.values()):
            raise BadRow(
                comment,
                f"{shown('#' + row.fields[0])} may be a name or start a comment. Put a name in "
                "quotes, or a space after the # of a comment.",
            )


def _numbers(
    path: Path, layout: Layout, columns: dict[str, int], spare: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """The values in some columns. Those of the spare axes must be zero or left out."""
    texts = [row.field(column) for row in layout.rows for column in columns.values()]
    # Semicolons are the delimiter of those who write decimal commas.
    notation = Notation.of(texts, ".," if layout.delimiter == ";" else ".")
    numbers = {name: np.zeros(len(layout.rows)) for name in columns}
    doubted = layout.delimiter != ";" or bool(notation.marks)
    for index, row in enumerate(layout.rows):
        for name, column in columns.items():
            text = row.field(column)
            if name in spare and not text:
                continue
            value = _value(row, name, text, notation)
            if name in spare and value:
                raise BadRow(
                    row,
                    f"{name} is {text}, but the mesh has no such coordinate. Remove the column, "
                    "or give it another name in a heading.",
                )
            if not doubted and "." in text and len(set(readings(text).values())) > 1:
                doubted = True
                warn(f"{path}, line {row.line}: the point in {text} is taken as a decimal point.")
            numbers[name][index] = value
    return numbers


def _value(row: Row, name: str, text: str, notation: Notation) -> float:
    if not text:
        raise BadRow(row, f"{name} is missing. Fill it in, or remove the row.")
    found = readings(text).values()
    if not found or not all(map(math.isfinite, found)):
        raise BadRow(row, f"{name} is {shown(text)}, which is not a finite number.")
    value = notation.value(text)
    if value is None:
        either = " or ".join(f"{reading:g}" for reading in found)
        raise BadRow(
            row,
            f"{name} is {text}, which may mean {either}. Write all numbers with a decimal point "
            "and with no mark between the thousands.",
        )
    return value
