"""Which of a table's first rows are words, and no data. Points and arrays have the same rule.

A row is judged by the table's last one, which shows the columns that hold names. In the others, a
title starts with a word, and has no more numbers than words. A first row with a slip in it must not
pass for one, so whatever resembles a number counts as a number.
"""

import re
from pathlib import Path

from lodfenics.support.delimited import Row
from lodfenics.support.messages import warn
from lodfenics.support.numerals import MISSING, is_number, is_value, shown

_LOOK = 1000  # Fields that decide on a row, which can have millions.
_DATE = re.compile(
    r"(?<![\d.])(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})(?![\d.]\d)(T(?=\d))?"
    r"|\d\d?:\d\d(:\d\d)?"
)
# The digits of "k1" and "m2/d" belong to words, and so does that of "2D".
_NUMBER = re.compile(r"(?<![\w^])(x?\d\d|\d(?![dD]\b))")


def count_titles(rows: list[Row]) -> int:
    """How many of the first rows are titles, headings or units. None of the rows is empty."""
    model = next((row for row in reversed(rows) if any(map(_is_numeric, row.fields))), Row(0, []))
    model = Row(model.line, model.fields[:_LOOK])
    count = 0
    while count < len(rows) and _is_title(rows[count], model, rows[count - 1] if count else None):
        count += 1
    return count


def _is_title(row: Row, model: Row, above: Row | None) -> bool:
    row = Row(row.line, row.fields[:_LOOK])
    filled = [text for text in row.fields if text]
    if not filled:
        return False  # It starts with many empty fields, as a map may.
    if all(set(text) == {"-"} for text in filled):  # A rule, or units of which there are none
        return above is not None or row.width < model.width or filled[0].startswith("---")
    names = {column for column, text in enumerate(model.fields) if _is_word(text)}
    texts = [text for column, text in enumerate(row.fields) if text and column not in names]
    words = sum(map(_is_word, texts))
    numbers = [text for text in texts if _is_numeric(text)]
    if not texts:  # Under a heading, this is a name that lacks its numbers.
        return above is None or above.width < max(model.width, 2)
    if not numbers:
        return words > 0
    if not _is_word(texts[0]) or len(texts) > 2 * words:
        return False
    # Whole numbers are common in titles, as in "Survey 2024".
    return row.width != model.width or all(map(str.isdecimal, filter(is_number, numbers)))


def _is_numeric(text: str) -> bool:
    """Whether this is a number or resembles one, as "O.25", "<0.1" and "1.0-2.0" do."""
    if is_value(text):
        return not MISSING.fullmatch(text)
    if _DATE.search(text) or not re.search(r"^[-+]?\d|(?<!\w\w)[.,]\d|\d\.", text):
        return False
    has_word = re.search(r"[^\W\d]{2}", text)
    return not has_word and 2 * sum(map(str.isalpha, text)) < len(text)


def _is_word(text: str) -> bool:
    return not is_value(text) and not _is_numeric(text)


def warn_of_titles(path: Path, titles: list[Row], heading: Row | None, width: int) -> None:
    """Name the first title that may be data, or may hold a factor.

    Args:
        path: The file.
        titles: The rows above the data.
        heading: The one of them that is known to be the heading, if any.
        width: That of the data.
    """
    for row in titles:
        if heading and row.line == heading.line:
            continue
        text = " ".join(filter(None, row.fields))
        has_numbers = _NUMBER.search(_DATE.sub("", text)) or any(map(is_number, row.fields))
        # As in "nodata nodata nodata". Under a heading, such a row has the units.
        repeats = row is titles[0] and row.width == width > 1 and len(set(row.fields)) == 1
        if has_numbers or repeats:
            warn(
                f"{path}, line {row.line}: {shown(text)} is taken for a title, so no value or "
                "factor in it is used. If that is right, start the line with #."
            )
            return
