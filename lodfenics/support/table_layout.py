"""Tell a table's titles and heading from its rows of data."""

import re
from dataclasses import dataclass
from pathlib import Path

from lodfenics.support import delimited
from lodfenics.support.delimited import BLANKS, Row
from lodfenics.support.headings import AXES, is_unit, meaning
from lodfenics.support.messages import warn
from lodfenics.support.numerals import is_number

# What programs write for a value that they lack.
MISSING = re.compile(r"|-+|\?|n/?a|nan|null|none|#\S*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """A table, taken apart.

    Attributes:
        heading: Without fields if there is none.
        rows: The data; none is empty.
        comments: The lines that are only a comment.
        delimiter: Between the fields, or None for bare coordinates, which may mix delimiters.
    """

    heading: Row
    rows: list[Row]
    comments: list[Row]
    delimiter: str | None


def bad_row(path: Path, row: Row, cause: str) -> ValueError:
    """The error that names a row."""
    return ValueError(f"{path}, line {row.line}: {cause}")


def layout_of(path: Path, text: str, dim: int, quantities: tuple[str, ...]) -> Layout:
    """The parts of a table whose rows have `dim` coordinates and some quantities."""
    numbers = dim + len(quantities)
    rows = None if quantities else _bare_coordinates(text, dim)
    delimiter = None
    if rows is None:
        # In a single column, a comma is a decimal mark, and any other delimiter will do.
        single = numbers == 1 and _has_lone_heading(text)
        delimiter = "\t" if single else delimited.delimiter_of(text, numbers)
        rows = list(delimited.split(text, delimiter))
    comments = [row for row in rows if not row.width and row.comment]
    rows = [row for row in rows if row.width]

    for index, row in enumerate(rows):
        heading = _as_heading(row, delimiter)
        if _names_axes(heading, dim, quantities):
            data = _under(heading, rows[index + 1 :], delimiter)
            # Over bare coordinates, words that reach beyond them are a title: "Site x y".
            if delimiter is None and not _fits(heading, data, dim):
                heading = Row(0, [])
            _refuse_points_above(path, heading, rows[:index], data, numbers)
            return Layout(heading, data, comments, delimiter)

    start = 0
    while start < len(rows) and _is_title(rows[start], delimiter):
        start += 1
        if 1 < rows[start - 1].width == rows[-1].width and delimiter != BLANKS:
            break  # That was the heading, so a name without coordinates below it is a bad row.
    heading = _as_heading(rows[start - 1], delimiter) if start else Row(0, [])
    data = _under(heading, rows[start:], delimiter)
    if _count_numbers(heading):
        warn(f"{path}, line {heading.line}: {rows[start - 1].fields[0]!r} is taken for a title.")
    as_wide = heading.width == max((row.width for row in data), default=0)
    names_quantity = any(meaning(text, quantities) in quantities for text in heading.fields)
    if _count_numbers(heading) or not (as_wide or (names_quantity and heading.width >= numbers)):
        heading = _commented_heading(comments, data, dim, quantities)
    return Layout(heading, data, comments, delimiter)


def _has_lone_heading(text: str) -> bool:
    """Whether a line is just "x", perhaps with a unit."""
    return bool(re.search(r'(?im)^[ "]*x *(\(\w+\)|\[\w+\])?[ "]*$', text))


def _bare_coordinates(text: str, dim: int) -> list[Row] | None:
    """The rows, if they hold only points, after at most one other line.

    Such rows may mix commas and blanks, and any of them may add zeros for further axes.
    """
    rows = []
    started = False
    for line, whole in enumerate(text.split("\n"), 1):
        content, _, comment = (part.strip() for part in whole.partition("#"))
        fields = re.split(r"\s*,\s*|\s+", content)
        if "#" in whole and delimited.starts_with_failed_cell(whole):
            return None
        try:
            values = [float(field) for field in fields if content]
        except ValueError:
            if started or _resembles_point(fields, dim):
                return None
            fields = [content]
        else:
            if content and (not dim <= len(values) <= len(AXES) or any(values[dim:])):
                return None
        started |= bool(content)
        rows.append(Row(line, fields, comment))
    return rows if any(_count_numbers(row) for row in rows) else None


def _resembles_point(fields: list[str], dim: int) -> bool:
    """Whether a first line that is not all numbers may be a point in quotes, or a mistyped one."""
    if re.match(r"[-+.\d]", fields[0]) or (len(fields) >= dim and _lacks_values(fields)):
        return True
    words = [word.strip('"') for field in fields for word in re.split("[;|]", field)]
    numbers = [word for word in words if is_number(word)]
    if not numbers or not dim <= len(words) <= min(len(AXES), len(numbers) + 1):
        return False
    # A title's numbers are whole, as in "Survey 2024".
    titled = words[0].isalpha() and not MISSING.fullmatch(words[0])
    return not (titled and all(map(str.isdecimal, numbers)))


def _as_heading(row: Row, delimiter: str | None, quantities: tuple[str, ...] = ()) -> Row:
    """The row with a field for each column: "x (m) y (m)" has two, and a sentence has one."""
    whole = delimiter is None and len(row.fields) == 1
    fields = row.fields
    if whole:
        delimiter = next((mark for mark in ",;\t|" if mark in fields[0]), BLANKS)
        fields = next(delimited.split(fields[0], delimiter)).fields
    if delimiter == BLANKS:
        fields = [text for text in fields if not re.fullmatch(r"\(.*\)|\[.*\]", text)]
        meanings = [meaning(text, quantities) for text in fields]
        # In "x and y" or "distance along x", an axis follows a word that names no column.
        if whole and None in meanings and set(AXES) & set(meanings[meanings.index(None) :]):
            return row
    return Row(row.line, fields)


def _names_axes(row: Row, dim: int, quantities: tuple[str, ...]) -> bool:
    if _count_numbers(row) >= dim + len(quantities):  # A point that is called "x".
        return False
    return {meaning(text, quantities) for text in row.fields}.issuperset(AXES[:dim])


def _fits(heading: Row, data: list[Row], dim: int) -> bool:
    within = Row(heading.line, heading.fields[: _least_width(data)])
    return _names_axes(within, dim, ())


def _refuse_points_above(
    path: Path, heading: Row, above: list[Row], data: list[Row], numbers: int
) -> None:
    """Sorting a sheet can move its heading down. The points above it are no titles."""
    for row in above:
        if _count_numbers(row) >= numbers and _least_width(data) <= row.width <= heading.width:
            raise bad_row(path, row, "this row stands above the heading. Move it below.")


def _under(heading: Row, rows: list[Row], delimiter: str | None) -> list[Row]:
    """The data, without a row of units, and without the repeated headings of joined files."""
    if rows and _gives_units(rows[0], heading):
        rows = rows[1:]
    return [row for row in rows if _as_heading(row, delimiter).fields != heading.fields]


def _gives_units(row: Row, heading: Row) -> bool:
    """Whether a row is like "m,m" or "-,-,m3/s", where a dash stands for no unit."""
    named = zip(heading.fields, row.fields, strict=False)
    of_axes = [unit for name, unit in named if meaning(name, ()) in AXES]
    if _count_numbers(row) or not any(map(is_unit, row.fields)):
        return False
    if of_axes and all(map(is_unit, of_axes)):
        return True
    return all(is_unit(text) or text == "-" for text in row.fields)


def _is_title(row: Row, delimiter: str | None) -> bool:
    """Whether a row above the data is words, rather than a point with a mistake."""
    if _count_numbers(row):
        return False
    if delimiter is None:  # `_bare_coordinates` has judged it.
        return True
    values = row.fields[1:] if row.width > 2 else row.fields  # The first may be a name.
    return not _lacks_values(values) and not re.match(r"[-+.]?\d|#", row.fields[0])


def _commented_heading(
    comments: list[Row], data: list[Row], dim: int, quantities: tuple[str, ...]
) -> Row:
    """The last comment above the data that only names their columns, as NumPy writes it."""
    for comment in reversed(comments):
        if not data or comment.line > data[0].line:
            continue
        fields = _as_heading(Row(comment.line, [comment.comment]), None, quantities).fields
        heading = Row(comment.line, [fields[0] or "#", *fields[1:]])
        if heading.width == data[0].width and _names_axes(heading, dim, quantities):
            return heading
    return Row(0, [])


def _lacks_values(fields: list[str]) -> bool:
    """Whether a row is like "NA,NA". Dashes alone may be a rule under a title."""
    return all(map(MISSING.fullmatch, fields)) and any(text.strip("-") for text in fields)


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.fields))


def _least_width(rows: list[Row]) -> int:
    return min((row.width for row in rows), default=0)
