"""From the words of a file to numbers, and from those to the values that they stand for."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.support import memory
from lodfenics.support.numerals import MISSING, REPEAT, Notation, is_number

_SHOWN = 40  # Characters of a bad word that a message repeats.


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
            raise ValueError(f"in line {line_of(words.index(word))}, {word[:_SHOWN]!r} {cause}.")
        values[word] = value
    counts = [parts[word][0] for word in words]
    memory.require(16.0 * sum(counts), f"an array of {sum(counts):,} numbers", "Check its repeats.")
    return np.repeat([values[word] for word in words], counts)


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
