"""Arrays in Eclipse's keyword files, such as PERMX.

The libraries that read these, resdata and OPM, are under the GPL.
"""

import math
import re
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from lodfenics.arrayfile.values import numbers_of
from lodfenics.support.numerals import is_value

_COMMENT = re.compile(r"--.*|^[ \t]*#.*", re.MULTILINE)
_KEYWORD = re.compile(r"[A-Za-z][\w+-]{0,7}")
_WORD = re.compile(r"'[^']*'|/|[^\s,/]+")
# These change arrays, in records of which an empty one is the last. The entry is the place of the
# changed array's name in a record.
_CHANGES = {
    **dict.fromkeys(("ADD", "ADDREG", "EQUALS", "EQUALREG", "MAXVALUE", "MINVALUE"), 0),
    **dict.fromkeys(("MULTIPLY", "MULTIREG", "OPERATE", "OPERATER", "COPYBOX"), 0),
    **dict.fromkeys(("COPY", "COPYREG"), 1),
}
_SIZES = ("SPECGRID", "DIMENS")
_NOT_PER_CELL = ("COORD", "ZCORN", "TOPS", "DXV", "DYV", "DZV")


@dataclass
class _Entry:
    """A keyword with the words after it, each with its line. A slash ends a record."""

    name: str
    line: int
    words: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    @property
    def records(self) -> list[list[str]]:
        return [
            record.split() for record in " ".join(self.words).upper().replace("'", "").split("/")
        ]

    @property
    def is_array(self) -> bool:
        is_other = self.name in (*_SIZES, "BOX", "MAPAXES")
        return bool(self.words) and is_value(self.words[0]) and not is_other

    def takes_keyword(self) -> bool:
        """Whether a name at the start of a line is the next keyword, and none of these words."""
        return self.name not in _CHANGES or self.words[-2:] in (["/", "/"], ["/"])


def has_keywords(text: str, suffix: str) -> bool:
    """Whether the text starts with a keyword, and has Eclipse's slash or its file extension."""
    bare = _COMMENT.sub("", text)
    first = re.match(r"\s*(\S+)", bare)
    is_marked = suffix in (".inc", ".grdecl", ".data") or re.search(r"(?m)(^|[\s\d.*])/", bare)
    return bool(first and _is_keyword(first[1]) and is_marked)


def _is_keyword(word: str) -> bool:
    return bool(_KEYWORD.fullmatch(word)) and not is_value(word)


def parse_keywords(text: str, names: list[str]) -> list[np.ndarray]:
    """The named arrays, or the only one. They have the shape (nz, ny, nx) if the file gives it."""
    entries = _entries(text)
    arrays = sorted({entry.name for entry in entries if entry.is_array})
    if not names and len(arrays) != 1:
        raise ValueError(f"it holds the arrays {arrays}. Give the name of one.")
    results = []
    for name in [name.upper() for name in names] or arrays:
        _refuse_changes(entries, name)
        if name not in arrays:
            includes = any(entry.name == "INCLUDE" for entry in entries)
            hint = " INCLUDE is not followed, so open the included file." if includes else ""
            raise ValueError(f"it has no array {name}, but only {arrays}.{hint}")
        *_, last = (entry for entry in entries if entry.name == name)  # Eclipse takes it too.
        results.append(_shaped(_values(last), name, entries))
    return results


def _entries(text: str) -> list[_Entry]:
    entries: list[_Entry] = []
    for number, line in enumerate(_COMMENT.sub("", text).split("\n"), 1):
        words = _WORD.findall(line)
        if "/" in words:  # The rest of the line is a comment.
            words = words[: words.index("/") + 1]
        if words and _is_keyword(words[0]) and (not entries or entries[-1].takes_keyword()):
            entries.append(_Entry(words.pop(0).upper(), number))
        if words:
            entries[-1].words += words
            entries[-1].lines += [number] * len(words)
    return entries


def _values(entry: _Entry) -> np.ndarray:
    if "/" not in entry.words:
        raise ValueError(
            f"{entry.name} in line {entry.line} has no closing slash after line {entry.lines[-1]}. "
            "The file is truncated, or a value there is no number."
        )
    end = entry.words.index("/")
    if rest := [index for index in range(end, len(entry.words)) if entry.words[index] != "/"]:
        raise ValueError(
            f"values follow the slash of {entry.name}, in line {entry.lines[rest[0]]}."
        )
    return numbers_of(entry.words[:end], entry.lines.__getitem__)


def _refuse_changes(entries: list[_Entry], name: str) -> None:
    """The array as it is listed would not be the one that Eclipse uses."""
    box = None
    for entry in entries:
        if entry.name == "BOX":
            box = entry
        elif entry.name == "ENDBOX":
            box = None
        culprit = box if entry.name == name else None
        place = _CHANGES.get(entry.name)
        if place is not None and any(words[place : place + 1] == [name] for words in entry.records):
            culprit = entry
        if culprit:
            raise ValueError(
                f"{culprit.name} in line {culprit.line} acts on {name}, which is not supported. "
                "Export the final array, or remove that keyword and do the same in NumPy."
            )


def _shaped(values: np.ndarray, name: str, entries: list[_Entry]) -> np.ndarray:
    sizes = next((entry for entry in entries if entry.name in _SIZES), None)
    if sizes is None or name in _NOT_PER_CELL:
        return values
    counts = numbers_of(list(takewhile(is_value, sizes.words)), sizes.lines.__getitem__)[:3]
    if (cells := math.prod(counts)) != len(values):
        raise ValueError(
            f"{name} has {len(values):,} values, but {sizes.name} gives {cells:,.0f} cells."
        )
    return values.reshape(counts[::-1].astype(int))
