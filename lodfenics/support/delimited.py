"""Text in rows and fields, as spreadsheets, programs and people write it.

Python's `csv` knows no comments, and lets a stray quote swallow the rows after it.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice

from lodfenics.support.numerals import is_number

BLANKS = " "  # As a delimiter, any run of spaces and tabs.
WESTERN = "cp1252"

# In the order of preference. Commas come late, since they may also be decimal marks.
_DELIMITERS = (";", "\t", "|", ",", BLANKS)
_SAMPLE = 200  # Rows that decide on the delimiter: many more than any table has titles.
# The mark of UTF-32 starts with that of UTF-16, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A spreadsheet's cell that failed, such as #N/A, #DIV/0! or ####, is no comment.
_FAILED_CELL = re.compile(
    r"#(N/A|NV|DIV/0!|(VALUE|REF|NUM|NULL)!|NAME\?)(?=$|[,;\t|]| +[-+.\d#])"
    r"|#([^\W\d]+[!?]|#+)(?=[,;\t|][-+.\d#])",
    re.MULTILINE,
)
# A spreadsheet runs a cell that starts so. It may split at other delimiters than our commas.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-+=@])""")


@dataclass(frozen=True, slots=True)
class Row:
    """A row of a table.

    Attributes:
        line: Where it starts, counted from 1.
        fields: Without their quotes and the blanks around them.
        comment: What follows its `#`, if it has one.
    """

    line: int
    fields: list[str]
    comment: str = ""

    def field(self, column: int) -> str:
        """The text in a column, which is empty if the row ends before."""
        return self.fields[column] if column < len(self.fields) else ""

    @property
    def width(self) -> int:
        """The number of fields, without the empty ones at the end."""
        return max((column + 1 for column, text in enumerate(self.fields) if text), default=0)


class BadRow(ValueError):
    """The error that names a row. Whoever reads the file adds its name."""

    def __init__(self, row: Row, cause: str) -> None:
        super().__init__(f"line {row.line}: {cause}")


def decode(data: bytes) -> str:
    """A file's text, with plain line breaks."""
    text = data.decode(encoding_of(data), errors="replace")
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return "\n".join(text.replace("\ufeff", "").rstrip("\x1a\0").splitlines())


def encoding_of(data: bytes) -> str:
    """A file's encoding. What is not Unicode is taken for Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Western text is zero, and so most of those of any table.
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if data[start::2].count(0) > len(data) / 4:
            return encoding
    # One stray byte does not make a code page of UTF-8.
    text = data.decode("utf-8", errors="surrogateescape")
    invalid = len(re.findall("[\udc80-\udcff]", text))
    valid = len(re.findall("[^\0-\x7f\udc80-\udcff]", text))
    return "utf-8" if valid >= invalid else WESTERN


def delimiter_of(text: str, numbers: int) -> str:
    """The delimiter that gives the most rows with so many numbers, or else with fewer."""

    def merit(delimiter: str) -> list[int]:
        rows = islice((row for row in split(text, delimiter) if row.width), _SAMPLE)
        counts = [sum(map(is_number, row.fields)) for row in rows]
        return [sum(count >= least for count in counts) for least in range(numbers, 0, -1)]

    unquoted = re.sub(r'(?m)"[^"\n]*"|^ *#.*', "", text)
    present = [delimiter for delimiter in _DELIMITERS if delimiter in unquoted]
    # Rows such as "0,2;" are no pairs of numbers, even if they lack a value.
    with_digits = [line for line in unquoted.split("\n") if re.search(r"\d", line)]
    if ";" in present and all(";" in line for line in with_digits) and merit(";")[-1]:
        return ";"
    # Blanks include tabs, and would win by one name such as "Well 2" or by one empty field.
    if {"\t", BLANKS} <= set(present) and 2 * merit("\t")[0] > merit(BLANKS)[0]:
        present.remove(BLANKS)
    # Where each comma stands between digits, as in "0,2 0,7", blanks go before commas.
    if not re.search(r"(?<!\d),|,(?!\d)", unquoted):
        present.sort(key=lambda delimiter: delimiter == ",")
    return max(present, key=merit, default=",")


def starts_with_failed_cell(line: str) -> bool:
    """Whether a line's leading `#` belongs to a spreadsheet's error value."""
    return bool(_FAILED_CELL.match(line.lstrip()))


def split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows of a text, with the empty ones and those that are only a comment."""
    text += "\n"
    position = 0
    line = 1
    while position < len(text):
        rest = text.index("\n", position)
        whole = text[position:rest]
        if '"' in whole or "#" in whole or not whole.isascii():
            fields, end = _fields(text, position, delimiter)
            rest = text.index("\n", end)
            yield Row(line, fields, text[end:rest].lstrip().removeprefix("#"))
            line += text.count("\n", position, rest)
        elif delimiter == BLANKS:  # This and the next give the same, but many times faster.
            closing = [] if whole[-1:].strip() else [""]
            yield Row(line, whole.split() + closing)
        else:
            yield Row(line, [*map(str.strip, whole.split(delimiter))])
        line += 1
        position = rest + 1


def _fields(text: str, position: int, delimiter: str) -> tuple[list[str], int]:
    """The fields of the row that starts here, and where its comment starts or its line ends."""
    fields: list[str] = []
    pattern = _field_pattern(delimiter)
    while True:
        match = pattern.match(text, position)
        assert match is not None  # A field may be empty.
        if match["quoted"] is not None:
            fields.append(match["quoted"].replace('""', '"').strip(" \t"))
        elif (comment := _comment_in(match, first=not fields)) is not None:
            return [*fields, text[match.start("bare") : comment].strip()], comment
        else:
            fields.append(match["bare"].strip())
        position = match.end()
        if not match["delimiter"]:
            return fields, position


@cache
def _field_pattern(delimiter: str) -> re.Pattern[str]:
    ends = r" \t" if delimiter == BLANKS else re.escape(delimiter)
    padding = " *" if delimiter == "\t" else r"[ \t]*"
    quoted = rf'"(?P<quoted>(?:[^"]|"")*+)"(?={padding}(?:[{ends}\n#]|\Z))'
    if delimiter != BLANKS:
        quoted += padding
    return re.compile(rf"{padding}(?:{quoted}|(?P<bare>[^{ends}\n]*))(?P<delimiter>[{ends}])?")


def _comment_in(match: re.Match[str], first: bool) -> int | None:
    """Where a comment starts in a field without quotes. In `Well #3` none does."""
    before, sign, after = match["bare"].partition("#")
    place = match.start("bare") + len(before)
    if not sign or _FAILED_CELL.match(match.string, place):
        return None
    stands_alone = not before[-1:].strip() and not after[:1].strip()
    if before:
        return place if stands_alone or is_number(before.strip()) else None
    # After a delimiter, "#3" is a name.
    if first or match.string[place - 1].isspace():
        return place
    return place if after[:1].isspace() else None


def join(rows: Iterable[Iterable[str]]) -> str:
    """Rows as CSV, with an apostrophe before what a spreadsheet would run as a formula."""
    return "\n".join(",".join(map(_safe, row)) for row in rows)


def _safe(field: str) -> str:
    if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", field):
        return field
    inert = _FORMULA.sub(r"\1'", field)
    if re.search(r'[,;|#"\t\r\n]', inert):
        return '"' + inert.replace('"', '""') + '"'
    return inert
