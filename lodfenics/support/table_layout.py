"""Take a table apart into its heading, its units and its rows of data, for points and arrays."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import dropwhile, takewhile
from pathlib import Path

from lodfenics.support import delimited
from lodfenics.support.delimited import BLANKS, BadRow, Row
from lodfenics.support.headings import AXES, columns_called, is_unit, meaning
from lodfenics.support.numerals import is_number, is_value
from lodfenics.support.titles import count_titles, warn_of_titles

_LOOK = 100_000  # Characters that decide on the delimiter. An array's row can be very long.
_NO_ROW = Row(0, [])
# What spreadsheets in some languages call the row under a table that sums it up.
_SUMMARY = re.compile(r"((grand |sub)?totale?s?|sum|summe|gesamt|somme|average|mean):?", re.I)
_GSLIB_COUNT = re.compile(r'.*\n[ \t"]*(\d{1,4})(?![^\s,;"]).*\n')


@dataclass(frozen=True)
class Layout:
    """A table, taken apart.

    Attributes:
        heading: Without fields if there is none. That of a column of row labels is empty.
        rows: The data. Only those of an array may be bare delimiters.
        comments: The lines that are only a comment.
        delimiter: Between the fields, or None for bare coordinates, which may mix delimiters.
        units: The row under the heading that gives them, if any.
    """

    heading: Row
    rows: list[Row]
    comments: list[Row]
    delimiter: str | None
    units: Row = _NO_ROW


@dataclass(frozen=True)
class _Wanted:
    """The columns that are looked for, as `layout_of` takes them."""

    dim: int
    quantities: tuple[str, ...]

    @property
    def numbers(self) -> int:
        return self.dim + len(self.quantities)

    def are_named(self, heading: Row) -> bool:
        """Whether a row names the axes of points, or a wanted column of an array."""
        if not self.dim:
            return any(columns_called(name, heading.fields) for name in self.quantities)
        if _count_numbers(heading) >= self.numbers:  # A point that is called "x".
            return False
        return {meaning(text, ()) for text in heading.fields}.issuperset(AXES[: self.dim])


def layout_of(path: Path, text: str, dim: int, quantities: tuple[str, ...]) -> Layout:
    """The parts of a table.

    Args:
        path: The file, for warnings.
        text: What it holds.
        dim: The number of coordinates in a row. An array has none.
        quantities: The names, in lower case, of further columns that are looked for.
    """
    wanted = _Wanted(dim, quantities)
    listed, text = _gslib_heading(text)
    rows, delimiter = _rows(text, wanted)
    comments = [row for row in rows if row.comment and not any(row.fields)]
    filled = [row for row in rows if any(row.fields)]
    if listed.fields:
        _require_width(listed, filled)
        return Layout(listed, filled, comments, delimiter)

    titles, named = _titles(filled, delimiter, wanted)
    data = filled[len(titles) :]
    heading = named or _unnamed_heading(titles, data, delimiter, wanted)
    units = next((row for row in titles if 0 < heading.line < row.line), _NO_ROW)
    if dim:  # Joined files repeat their heading.
        data = [row for row in data if _as_heading(row, delimiter).fields != heading.fields]
    if named and dim:
        _refuse_points_above(named, titles, data, wanted.numbers)
    warn_of_titles(path, titles, named, data[0].width if data else 0)

    if _omits_index(heading, data, text):
        heading = Row(heading.line, ["", *heading.fields])
    elif named and delimiter is None:
        # Over bare coordinates, words that reach beyond them are a title: "Site x y".
        within = Row(heading.line, heading.fields[: _least_width(data)])
        if not wanted.are_named(within):
            heading = _NO_ROW
    if not heading.width:
        heading = _commented_heading(comments, data, wanted)
    if not dim:
        data = _with_empty_rows(rows, titles, data, delimiter)
    return Layout(heading, data, comments, delimiter, units)


def _titles(
    rows: list[Row], delimiter: str | None, wanted: _Wanted
) -> tuple[list[Row], Row | None]:
    """The rows above the data, and the one of them that is surely the heading, if any."""
    count = count_titles(rows)
    if wanted.dim:  # Sorting a sheet of points can move its heading down among them.
        candidates = rows
    else:  # A heading such as "0-10" resembles data, and so may a title above it.
        doubtful = rows[count : count + 2] if wanted.quantities else []
        candidates = rows[:count] + [row for row in doubtful if not _count_numbers(row)]
    headings = (_as_heading(row, delimiter) for row in candidates)
    named = next(filter(wanted.are_named, headings), None)
    if named is None:
        if delimiter is not None and _counts_columns(rows[count:]):
            return rows[: count + 1], rows[count]
        return rows[:count], None
    end = sum(row.line <= named.line for row in rows)
    if not wanted.dim and end <= count:
        return rows[:count], named
    if end < len(rows) and _gives_units(rows[end], named):
        end += 1
    return rows[:end], named


def _gslib_heading(text: str) -> tuple[Row, str]:
    """GSLIB's names of the columns, if it has them, and the text with empty lines in their place.

    Such a file has a title, the number of columns, and a line with each one's name.
    """
    start = _GSLIB_COUNT.match(text)
    count = int(start[1]) if start else 0
    if not count:
        return _NO_ROW, text
    *header, rest = text.split("\n", count + 2)
    names = [line.strip(' \t,;"') for line in header[2:]]
    firsts = [re.split(r"[\s,;]", line.strip(' \t\n"'), maxsplit=1)[0] for line in (*names, rest)]
    if len(names) < count or any(map(is_value, firsts[:-1])) or not firsts[-1]:
        return _NO_ROW, text
    if any(is_number(word) for name in names for word in re.split("[\t,;]", name)):
        return _NO_ROW, text  # These are named points, after one whose name is a number.
    return Row(3, names), "\n" * len(header) + rest


def _require_width(listed: Row, rows: list[Row]) -> None:
    count = len(listed.fields)
    for row in rows:
        if row.width != count and count > 1:
            raise BadRow(
                row, f"the row has {row.width} fields, but GSLIB's header lists {count} columns."
            )


def _rows(text: str, wanted: _Wanted) -> tuple[list[Row], str | None]:
    """The rows and their delimiter."""
    if not wanted.dim:
        start = text[:_LOOK]
        has_repeats = re.search(r"\d\*", start) and not any(mark in start for mark in ",;|")
        delimiter = BLANKS if has_repeats else delimited.delimiter_of(start, 2)
        if '""' in text:  # pandas marks no data so in a single column.
            text = re.sub('(?m)^""$', "nan", text)
        rows = delimited.split(text, delimiter)
        if delimiter == BLANKS:
            rows = map(_without_empty_fields, rows)
        return [row for row in rows if any(row.fields) or row.fields[1:] or row.comment], delimiter
    if not wanted.quantities and (bare := _bare_coordinates(text, wanted.dim)):
        return bare, None
    delimiter = _delimiter_of_heading(text, wanted) or delimited.delimiter_of(text, wanted.numbers)
    # Under a lone "x", perhaps with a unit, a comma is a decimal mark. Any other delimiter will do.
    if wanted.numbers == 1 and re.search(r'(?im)^[ "]*x *(\(\w+\)|\[\w+\])?[ "]*$', text):
        delimiter = "\t"
    return list(delimited.split(text, delimiter)), delimiter


def _delimiter_of_heading(text: str, wanted: _Wanted) -> str | None:
    """One that parts a heading and each row below it alike, whatever marks the names hold."""
    start = text[: text.find("\n", _LOOK) + 1 or None]
    for delimiter in (mark for mark in ";\t|," if mark in start):
        rows = (row for row in delimited.split(start, delimiter) if row.width)
        heading = next(filter(wanted.are_named, rows), _NO_ROW)
        shapes = {(row.width, _count_numbers(row) >= wanted.numbers) for row in rows}
        if heading.width > 1 and shapes == {(heading.width, True)}:
            return delimiter
    return None


def _without_empty_fields(row: Row) -> Row:
    return row if all(row.fields) else Row(row.line, [*filter(None, row.fields)], row.comment)


def _with_empty_rows(
    rows: list[Row], titles: list[Row], data: list[Row], delimiter: str | None
) -> list[Row]:
    """An array's data, and the rows of bare delimiters among them, which may be no data."""
    last = titles[-1] if titles else _NO_ROW
    width = len(data[0].fields) if data else 0

    def counts(row: Row) -> bool:
        if any(row.fields):
            return True
        # A line of tabs looks empty, so it counts only with one for each column.
        return len(row.fields) > 1 and (delimiter != "\t" or len(row.fields) == width)

    below = [row for row in rows if row.line > last.line and counts(row)]
    # A spreadsheet pads its title with delimiters, and the empty rows after that are spacing.
    if last.width == 1 < len(last.fields):
        return list(dropwhile(lambda row: not any(row.fields), below))
    return below


def _bare_coordinates(text: str, dim: int) -> list[Row] | None:
    """The rows, if they hold only points, after at most one title.

    Such rows may mix commas and blanks, and any of them may add zeros for further axes.
    """
    rows = []
    title = None
    started = False
    for line, whole in enumerate(text.split("\n"), 1):
        content, _, comment = (part.strip() for part in whole.partition("#"))
        fields = re.split(r"\s*,\s*|\s+", content)
        if "#" in whole and delimited.starts_with_failed_cell(whole):
            return None
        try:
            values = [float(field) for field in fields if content]
        except ValueError:
            if started:
                return None
            title = Row(line, re.split(r"\s*[,;|]\s*|\s+", content.replace('"', "")))
            fields = [content]
        else:
            if content and (not dim <= len(values) <= len(AXES) or any(values[dim:])):
                return None
        started |= bool(content)
        rows.append(Row(line, fields, comment))
    points = [row for row in rows if _count_numbers(row)]
    if not points or (title and title.width and not count_titles([title, points[-1]])):
        return None
    return rows


def _as_heading(row: Row, delimiter: str | None, quantities: tuple[str, ...] = ()) -> Row:
    """The row with a field for each column: "x (m) y (m)" has two, and a sentence has one."""
    whole = delimiter is None and len(row.fields) == 1
    fields = row.fields
    if whole:
        delimiter = next((mark for mark in ",;\t|" if mark in fields[0]), BLANKS)
        fields = next(delimited.split(fields[0], delimiter)).fields
    if delimiter == BLANKS:
        fields = _with_their_units(fields)
        meanings = [meaning(text, quantities) for text in fields]
        # In "x and y" or "distance along x", an axis follows a word that names no column.
        if whole and None in meanings and set(AXES) & set(meanings[meanings.index(None) :]):
            return row
    return Row(row.line, fields)


def _with_their_units(words: list[str]) -> list[str]:
    """Join "K", "(m", "/" and "s)", or "K", "in" and "m/s". A lone "m" or "h" may be a column."""
    fields: list[str] = []
    for word in words:
        before = fields[-1] if fields else ""
        is_open = sum(map(before.count, "([")) > sum(map(before.count, ")]"))
        if before == "in" and len(fields) > 1 and is_unit(word):
            fields[-2:] = [f"{fields[-2]} in {word}"]
        elif before and (is_open or word[:1] in tuple("([°") or ("/" in word and is_unit(word))):
            fields[-1] += f" {word}"
        else:
            fields.append(word)
    return fields


def _unnamed_heading(
    titles: list[Row], data: list[Row], delimiter: str | None, wanted: _Wanted
) -> Row:
    """The last title, if words that do not name the axes stand for the columns all the same."""
    if not titles:
        return _NO_ROW
    title = _as_heading(titles[-1], delimiter)
    if not wanted.dim:
        return title
    if _count_numbers(title):
        return _NO_ROW
    if title.width == max((row.width for row in data), default=0):
        return title
    meanings = {meaning(text, wanted.quantities) for text in title.fields}
    if meanings.intersection(wanted.quantities) and title.width >= wanted.numbers:
        return title
    return _NO_ROW


def _commented_heading(comments: list[Row], data: list[Row], wanted: _Wanted) -> Row:
    """The last comment above the data that only names their columns, as NumPy writes it."""
    above = takewhile(lambda comment: data and comment.line < data[0].line, comments)
    for comment in reversed(list(above)):
        fields = _as_heading(Row(comment.line, [comment.comment]), None, wanted.quantities).fields
        if not wanted.dim and len(fields) == 1:
            fields = _with_their_units(comment.comment.split()) or fields
        heading = Row(comment.line, [fields[0] or "#", *fields[1:]])
        if heading.width == data[0].width and wanted.are_named(heading):
            return heading
    return _NO_ROW


def _refuse_points_above(heading: Row, titles: list[Row], data: list[Row], numbers: int) -> None:
    least = _least_width(data)
    for row in titles:
        if _count_numbers(row) >= numbers and least <= row.width <= heading.width:
            raise BadRow(row, "this row stands above the heading. Move it below.")


def _gives_units(row: Row, heading: Row) -> bool:
    """Whether a row is like "m,m" or "-,-,m3/s", where a dash stands for no unit, or a rule."""
    if all(re.fullmatch("-*", text) for text in row.fields):
        return True
    named = zip(heading.fields, row.fields, strict=False)
    of_axes = [unit for name, unit in named if meaning(name, ()) in AXES]
    if _count_numbers(row) or not any(map(is_unit, row.fields)):
        return False
    if of_axes and all(map(is_unit, of_axes)):
        return True
    return all(is_unit(text) or text == "-" for text in row.fields)


def _counts_columns(rows: list[Row]) -> bool:
    """Whether the first row is pandas' heading 0, 1, 2 and so on, beside its index."""
    if len(rows) < 2:
        return False
    first = rows[0].fields
    counts = [str(column) for column in range(len(rows[1].fields) - 1)]
    return first in (counts, ["", *counts]) and has_index(rows[1:], (0,) if first[0] else (0, 1))


def has_index(rows: list[Row], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the first column counts the rows, from 0 as in pandas or from 1 as in R."""
    return any(
        all(row.fields[0] == str(number) for number, row in enumerate(rows, start))
        for start in starts
    )


def _omits_index(heading: Row, data: list[Row], text: str) -> bool:
    """Whether the rows start with a label that has no field in the heading.

    Between blanks, pandas then indents the heading. R puts the labels in quotes.
    """
    if not data or not heading.width or any(row.width != heading.width + 1 for row in data):
        return False
    labels = [row.fields[0] for row in data]
    if not heading.fields[0] or len(set(labels)) < len(labels):
        return False
    if any(is_number(label) and not label.isdecimal() for label in labels):
        return False
    lines = text.split("\n", data[0].line)
    above, first = lines[heading.line - 1], lines[data[0].line - 1]
    is_quoted = above[0] == first[0] == '"' and not first.endswith('"')
    return is_quoted or (above[0] == " " and not first[0].isspace())


def refuse_summary(last: Row, columns: Iterable[int]) -> None:
    """Refuse a last row that is called "Total" or the like, in one of these columns."""
    for column in columns:
        if _SUMMARY.fullmatch(text := last.field(column)):
            raise BadRow(last, f"{text!r} seems to sum up the table. Remove or rename the row.")


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.fields))


def _least_width(rows: list[Row]) -> int:
    return min((row.width for row in rows), default=0)
