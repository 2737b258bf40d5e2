"""From the words of a file to numbers, and from those to the values that they stand for."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.support import memory
from lodfenics.support.delimited import Row
from lodfenics.support.numerals import MISSING, REPEAT, Notation, is_number, shown

type Extent = tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True)
class Sheet:
    """A file's values, with NaN for no data, and their place if the file knows it.

    Attributes:
        values: In the file's order.
        extent: The outer edges of the first and of the last column, and likewise row.
        angle: Degrees by which that rectangle is turned anticlockwise about its first corner.
        lists_points: Whether the rows seem to be points with their coordinates.
    """

    values: Any
    extent: Extent | None = None
    angle: float = 0.0
    lists_points: bool = False


def numbers_of(words: Sequence[str], line_of: Callable[[int], int], marks: str = ".") -> np.ndarray:
    """The numbers, with NaN for those that are missing.

    Args:
        words: As the file spells them.
        line_of: The line of the word with an index, for messages.
        marks: The decimal marks to be believed where a number has two readings.
    """
    try:
        return np.array(words, dtype=float)
    except ValueError:
        pass  # Not all are in Python's spelling.
    parts = {
        word: (int(repeat[1]), repeat[2]) if (repeat := REPEAT.fullmatch(word)) else (1, word)
        for word in dict.fromkeys(words)
    }
    notation = Notation.of((text for _, text in parts.values()), marks)
    values = {}
    for word, (count, text) in parts.items():
        value = math.nan if MISSING.fullmatch(text) else notation.value(text)
        if value is None or count == 0:
            cause = "is not a number"
            if is_number(word):
                cause = "may have a decimal mark or one for thousands"
            raise ValueError(f"in line {line_of(words.index(word))}, {shown(word)} {cause}.")
        values[word] = value
    counts = [parts[word][0] for word in words]
    memory.require(16.0 * sum(counts), f"an array of {sum(counts):,} numbers", "Check its repeats.")
    return np.repeat([values[word] for word in words], counts)


def array_of(rows: list[Row], marks: str = ".", *, is_flat: bool) -> np.ndarray:
    """The numbers in rows. They have one axis if `is_flat`, or if there is one row or column."""
    ends = list(accumulate(len(row.fields) for row in rows))
    words = [field for row in rows for field in row.fields]
    values = numbers_of(words, lambda index: rows[bisect_right(ends, index)].line, marks)
    if is_flat or len(rows) == 1 or len(values) == len(rows):
        return values
    require_one_width(rows, " If the rows are wrapped, give the array's shape.")
    return values.reshape(len(rows), -1)


def require_one_width(rows: list[Row], hint: str) -> None:
    """Refuse rows of unequal length, with a hint at the end of the message."""
    widths = [count_values(row) for row in rows]
    if odd := next((i for i, width in enumerate(widths) if width != widths[0]), None):
        raise ValueError(
            f"line {rows[odd].line} has {widths[odd]} values, but line {rows[0].line} has "
            f"{widths[0]}.{hint}"
        )


def count_values(row: Row) -> int:
    """The number of values in a row, where 3*0.5 stands for three."""
    repeats = (field.partition("*")[0] for field in row.fields if "*" in field)
    return len(row.fields) + sum(int(count) - 1 for count in repeats if count.isdecimal())


def checked_base(log: Any) -> float | None:
    """The base that a user's `log` names."""
    if log is None:
        return None
    for base, word in ((10.0, "10"), (math.e, "e")):
        if isinstance(log, str | Real) and log in (base, word):
            return base
    raise ValueError(f'log must be 10 or "e", the base of the stored logarithms, not {log!r}.')


def checked_nodata(nodata: Any) -> float | None:
    """A user's value that stands for none."""
    if nodata is not None and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
        raise TypeError(f"nodata must be the number that stands for no data, not {nodata!r}.")
    return None if nodata is None else float(nodata)


def meant(stored: np.ndarray, base: float | None, nodata: float | None) -> np.ndarray:
    """Floats with NaN for no data, and no longer logarithms."""
    values = stored.astype(float, copy=False)
    with np.errstate(over="ignore"):  # An infinite value is refused later, with its place.
        if nodata is not None:
            # The data may have been through single precision.
            values = np.where((values == nodata) | (values == np.float32(nodata)), np.nan, values)
        return values if base is None else base**values
