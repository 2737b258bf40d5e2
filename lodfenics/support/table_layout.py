"""Tell a table's titles and heading from its rows of data, for points and for arrays.

A row of points may have any number of names, but lacks no value. With an array it is the reverse.
So they differ in which rows can be titles, and only points need their columns told apart.
"""

import re
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

from lodfenics.support import delimited
from lodfenics.support.delimited import BLANKS, BadRow, Row
from lodfenics.support.headings import AXES, BRACKETS, is_unit, meaning
from lodfenics.support.messages import warn
from lodfenics.support.numerals import MISSING, is_number, is_value

_LOOK = 100_000  # Characters that decide on an array's delimiter. A row can be very long.
_NO_ROW = Row(0, [])


@dataclass(frozen=True)
class Layout:
    """A table, taken apart.

    Attributes:
        heading: Without fields if there is none.
        rows: The data. Only those of an array may be bare delimiters.
        comments: The lines that are only a comment.
        delimiter: Between the fields, or None for bare coordinates, which may mix delimiters.
    """

    heading: Row
    rows: list[Row]
    comments: list[Row]
    delimiter: str | None


def layout_of(path: Path, text: str, dim: int, quantities: tuple[str, ...]) -> Layout:
    """The parts of a table.

    Args:
        path: The file, for warnings.
        text: What it holds.
        dim: The number of coordinates in a row. An array has none.
        quantities: The names, in lower case, of further columns that are looked for.
    """
    rows, delimiter = _rows(text, dim, quantities)
    comments = [row for row in rows if row.comment and not any(row.fields)]
    filled = [row for row in rows if any(row.fields)]
    titles = filled[: _count_titles(filled, delimiter, dim)]
    last = titles[-1] if titles else _NO_ROW
    if not dim:
        headings = (row for row in titles if set(quantities) & {*map(str.casefold, row.fields)})
        data = [row for row in rows if row.line > last.line]
        if last.width == 1:  # Empty rows after a title are spacing, but after a heading maybe not.
            data = list(dropwhile(lambda row: not any(row.fields), data))
        return Layout(next(headings, last), data, comments, delimiter)

    # Sorting a sheet of points can move its heading down among them.
    headings = (_as_heading(row, delimiter) for row in filled)
    named = next((row for row in headings if _names_axes(row, dim, quantities)), None)
    heading = named or _as_heading(last, delimiter)
    data = _under(heading, filled, delimiter)
    if named:
        # Over bare coordinates, words that reach beyond them are a title: "Site x y".
        within = Row(heading.line, heading.fields[: _least_width(data)])
        if delimiter is None and not _names_axes(within, dim, ()):
            heading = _NO_ROW
        _refuse_points_above(heading, filled, data, dim + len(quantities))
    elif not _may_be_heading(heading, data, dim, quantities):
        if _count_numbers(heading):
            warn(f"{path}, line {last.line}: {last.fields[0]!r} is taken for a title.")
        heading = _commented_heading(comments, data, dim, quantities)
    return Layout(heading, data, comments, delimiter)


def _rows(text: str, dim: int, quantities: tuple[str, ...]) -> tuple[list[Row], str | None]:
    """The rows and their delimiter."""
    if not dim:
        start = text[:_LOOK]
        has_repeats = "*" in start and not any(mark in start for mark in ",;|")
        delimiter = BLANKS if has_repeats else delimited.delimiter_of(start, 2)
        rows = delimited.split(text, delimiter)
        if delimiter == BLANKS:
            rows = map(_without_empty_fields, rows)
        # Bare delimiters may be a row of no data, unless the line looks empty.
        shows = not delimiter.isspace()
        return [row for row in rows if any(row.fields) or (shows and row.fields[1:])], delimiter
    if not quantities and (bare := _bare_coordinates(text, dim)):
        return bare, None
    numbers = dim + len(quantities)
    delimiter = delimited.delimiter_of(text, numbers)
    # Under a lone "x", perhaps with a unit, a comma is a decimal mark. Any other delimiter will do.
    if numbers == 1 and re.search(r'(?im)^[ "]*x *(\(\w+\)|\[\w+\])?[ "]*$', text):
        delimiter = "\t"
    return list(delimited.split(text, delimiter)), delimiter


def _without_empty_fields(row: Row) -> Row:
    return row if all(row.fields) else Row(row.line, [*filter(None, row.fields)])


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
        fields = [text for text in fields if not BRACKETS.fullmatch(text)]
        meanings = [meaning(text, quantities) for text in fields]
        # In "x and y" or "distance along x", an axis follows a word that names no column.
        if whole and None in meanings and set(AXES) & set(meanings[meanings.index(None) :]):
            return row
    return Row(row.line, fields)


def _names_axes(row: Row, dim: int, quantities: tuple[str, ...]) -> bool:
    if _count_numbers(row) >= dim + len(quantities):  # A point that is called "x".
        return False
    return {meaning(text, quantities) for text in row.fields}.issuperset(AXES[:dim])


def _may_be_heading(title: Row, data: list[Row], dim: int, quantities: tuple[str, ...]) -> bool:
    """Whether words that do not name the axes stand for the columns all the same."""
    if _count_numbers(title):
        return False
    if title.width == max((row.width for row in data), default=0):
        return True
    names_quantity = any(meaning(text, quantities) in quantities for text in title.fields)
    return names_quantity and title.width >= dim + len(quantities)


def _refuse_points_above(heading: Row, rows: list[Row], data: list[Row], numbers: int) -> None:
    for row in rows:
        is_point = row.line < heading.line and _count_numbers(row) >= numbers
        if is_point and _least_width(data) <= row.width <= heading.width:
            raise BadRow(row, "this row stands above the heading. Move it below.")


def _under(heading: Row, rows: list[Row], delimiter: str | None) -> list[Row]:
    """The points, without a row of units, and without the repeated headings of joined files."""
    rows = [row for row in rows if row.line > heading.line]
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


def _count_titles(rows: list[Row], delimiter: str | None, dim: int) -> int:
    """How many of the first rows are no data."""
    count = 0
    while count < len(rows) and _is_title(rows[count], delimiter, dim):
        count += 1
        if dim and 1 < rows[count - 1].width == rows[-1].width and delimiter != BLANKS:
            break  # That was the heading, so a name without coordinates below it is a bad row.
    if not dim and count + 1 < len(rows):
        has_no_units = count > 0 and set(rows[count].fields) == {"-"}
        if has_no_units or _counts_columns(rows[count], rows[count + 1 :]):
            count += 1
    return count


def _is_title(row: Row, delimiter: str | None, dim: int) -> bool:
    """Whether a row is words. A first row of data with a slip in it must not pass for that."""
    if not dim:
        words = [text for text in row.fields if text]
        values = [word for word in words if is_value(word)]
        if all(map(MISSING.fullmatch, values)):  # As in a row of units with some dashes
            return values != words
        return 2 * len(values) <= len(words) and not is_number(words[0])
    if _count_numbers(row):
        return False
    if delimiter is None:  # `_bare_coordinates` has judged it.
        return True
    values = row.fields[1:] if row.width > 2 else row.fields  # The first may be a name.
    return not _lacks_values(values) and not re.match(r"[-+.]?\d|#", row.fields[0])


def _counts_columns(row: Row, below: list[Row]) -> bool:
    """Whether a row is the heading that pandas gives an array: 0, 1, 2 and so on."""
    counts = [str(column) for column in range(len(row.fields))]
    if row.fields == ["", *counts[:-1]]:
        return has_index(below)
    has_fractions = not all(map(str.isdecimal, below[0].fields))
    return has_fractions and len(counts) > 1 and row.fields == counts


def has_index(rows: list[Row]) -> bool:
    """Whether the first column counts the rows, from 0 as in pandas or from 1 as in R."""
    firsts = [row.fields[0] for row in rows]
    return any(firsts == [str(start + k) for k in range(len(rows))] for start in (0, 1))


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
    return _NO_ROW


def _lacks_values(fields: list[str]) -> bool:
    """Whether a row is like "NA,NA". Dashes alone may be a rule under a title."""
    return all(map(MISSING.fullmatch, fields)) and any(text.strip("-") for text in fields)


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.fields))


def _least_width(rows: list[Row]) -> int:
    return min((row.width for row in rows), default=0)
