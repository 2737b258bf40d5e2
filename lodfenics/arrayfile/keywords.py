"""Arrays in Eclipse's keyword files, such as PERMX.

The libraries that read these, resdata and OPM, are under the GPL.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

import numpy as np

from lodfenics.arrayfile.values import numbers_of
from lodfenics.support.messages import warn
from lodfenics.support.numerals import is_value

_COMMENT = re.compile(r"--.*|^[ \t]*#.*", re.MULTILINE)
_KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
_LONGEST = 8  # Characters of a keyword in Eclipse. Other simulators have longer ones.
_WORD = re.compile(r"'[^']*'|/|[^\s,/]+")
# A slash that ends a record, and is not that of "m2/d" or of a date.
_SLASH = re.compile(r"^[ \t]*/|\s/[ \t]*$|(?<![^\s,])[-+.\d][-+.\d*eEdD]*[ \t]*/(?![\d/])", re.M)
# These change arrays, in records of which an empty one is the last. The entry is the place of the
# changed array's name in a record.
_CHANGES = {
    **dict.fromkeys(("ADD", "ADDREG", "EQUALS", "EQUALREG", "MAXVALUE", "MINVALUE"), 0),
    **dict.fromkeys(("MULTIPLY", "MULTIREG", "OPERATE", "OPERATER", "COPYBOX"), 0),
    **dict.fromkeys(("COPY", "COPYREG"), 1),
}
_INCLUDES = ("INCLUDE", "IMPORT")
# These have one record of names, and change no array.
_LISTS = ("RPTGRID", "RPTGRIDL", "RPTINIT", "RPTPROPS", "RPTREGS", "RPTSOL", "RPTRST", "RPTSCHED")
_LOCAL_GRIDS = ("CARFIN", "RADFIN", "RADFIN4", "REFINE")
_SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")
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
        text = re.sub("['\"]", "", " ".join(self.words).upper())
        return [words for record in text.split("/") if (words := record.split())]

    @property
    def is_array(self) -> bool:
        is_other = self.name in (*_SIZES, *_CHANGES, *_LISTS, "BOX", "MAPAXES")
        return bool(self.words) and is_value(self.words[0]) and not is_other

    def takes_keyword(self) -> bool:
        """Whether a name at the start of a line is the next keyword, and none of these words."""
        if self.name in _CHANGES:
            return self.words[-2:] in (["/", "/"], ["/"])
        return self.name not in (*_INCLUDES, *_LISTS) or "/" in self.words

    def may_change(self, name: str) -> bool:
        """Whether this may act on an array, by its name or by a pattern or a default."""
        if (place := _CHANGES.get(self.name)) is not None:
            targets = (words[place] if words[place:] else "" for words in self.records)
            return any(target == name or not _is_keyword(target) for target in targets)
        if self.name in (*_INCLUDES, *_LISTS):
            return False
        # A keyword of another simulator, such as ARITHMETIC
        mention = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
        text = " ".join(self.words).upper()
        return self.name == name or (name in text and bool(re.search(mention, text)))


def has_keywords(text: str, suffix: str) -> bool:
    """Whether the text starts with a keyword, and has Eclipse's slash or its file extension."""
    bare = _COMMENT.sub("", text)
    first = re.match(r"\s*(\S+)", bare)
    if not first or not _is_keyword(first[1]) or len(first[1]) > _LONGEST:
        return False
    return suffix in (".inc", ".grdecl", ".data") or ("/" in bare and bool(_SLASH.search(bare)))


def _is_keyword(word: str) -> bool:
    return bool(_KEYWORD.fullmatch(word)) and not is_value(word)


def parse_keywords(path: Path, text: str, names: list[str]) -> list[np.ndarray]:
    """The named arrays, or the only one. They have the shape (nz, ny, nx) if the file gives it."""
    entries = _without_local_grids(_entries(text))
    arrays = sorted({entry.name for entry in entries if entry.is_array})
    if not names and len(arrays) != 1:
        raise ValueError(f"it holds the arrays {arrays}. Give the name of one.")
    results = []
    for name in [name.upper() for name in names] or arrays:
        listing = _last_listing(entries, name)
        if listing is None:
            includes = any(entry.name == "INCLUDE" for entry in entries)
            hint = " INCLUDE is not followed, so open the included file." if includes else ""
            raise ValueError(f"it has no array {name}, but only {arrays}.{hint}")
        results.append(_shaped(_values(listing), name, entries))
        _warn_of_includes(path, entries, listing)
    return results


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that counts, up to its slash, and the line's number."""
    is_skipped = is_title = False
    for number, line in enumerate(_COMMENT.sub("", text).split("\n"), 1):
        words = _WORD.findall(line)
        if not words:
            continue
        first = words[0].upper()
        if is_skipped:
            is_skipped = first != "ENDSKIP"
        elif is_title:
            is_title = False
        elif first == "SKIP":
            is_skipped = True
        elif first == "TITLE":
            is_title = True
        elif "/" in words:  # The rest of the line is a comment.
            yield number, words[: words.index("/") + 1]
        else:
            yield number, words


def _entries(text: str) -> list[_Entry]:
    entries = [_Entry("", 0)]
    for number, words in _lines(text):
        if _is_keyword(words[0]) and entries[-1].takes_keyword():
            name = words.pop(0).upper()
            if name in ("END", "ENDINC") and "/" not in words:
                break
            entries.append(_Entry(name, number))
            if words and not is_value(words[0]) and words[-1] != "/" and "=" not in words[0]:
                continue  # A remark
        entries[-1].words += words
        entries[-1].lines += [number] * len(words)
    stray, *entries = entries
    if stray.words:
        raise ValueError(
            f"line {stray.lines[0]} belongs to no keyword. The line after TITLE is the title."
        )
    return entries


def _without_local_grids(entries: list[_Entry]) -> list[_Entry]:
    """The keywords from CARFIN or the like to ENDFIN describe a refinement, and not the grid."""
    kept = []
    local = None
    for entry in entries:
        if entry.name in _LOCAL_GRIDS:
            local = entry
        elif entry.name == "ENDFIN":
            local = None
        elif local is None:
            kept.append(entry)
    if local:
        raise ValueError(f"{local.name} in line {local.line} has no ENDFIN.")
    return kept


def _last_listing(entries: list[_Entry], name: str) -> _Entry | None:
    """The entry whose values Eclipse ends up with. If something changes them, that is refused."""
    listing = culprit = box = condition = section = None
    for entry in entries:
        if entry.name == "BOX":
            box = entry
        elif entry.name == "ENDBOX":
            box = None
        elif entry.name in _SECTIONS:
            box, section = None, entry
        elif entry.name in ("SKIP100", "SKIP300"):  # It depends on the simulator.
            condition = entry
        elif entry.name == "ENDSKIP":
            condition = None
        elif entry.name == name and entry.is_array:
            culprit = condition or box
            # In a later section, MULTX and the like multiply the earlier values.
            if listing and section and section.line > listing.line:
                culprit = section
            listing = entry
        elif entry.may_change(name):
            culprit = entry
    if culprit:
        raise ValueError(
            f"{culprit.name} in line {culprit.line} acts on {name}, which is not supported. "
            "Export the final array, or remove that keyword and do the same in NumPy."
        )
    return listing


def _warn_of_includes(path: Path, entries: list[_Entry], listing: _Entry) -> None:
    """A file that is included later in the same section may change the array."""
    later = (entry for entry in entries if entry.line > listing.line)
    for entry in takewhile(lambda entry: entry.name not in _SECTIONS, later):
        if entry.name in _INCLUDES:
            warn(
                f"{path}: {entry.name} in line {entry.line} is not followed, so any change that it "
                f"makes to {listing.name} is missing. Export the final array to be sure."
            )
            return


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


def _shaped(values: np.ndarray, name: str, entries: list[_Entry]) -> np.ndarray:
    if name in _NOT_PER_CELL:
        return values
    for sizes in (entry for entry in entries if entry.name in _SIZES):
        counts = numbers_of(list(takewhile(is_value, sizes.words)), sizes.lines.__getitem__)[:3]
        if (cells := math.prod(counts)) != values.size:
            raise ValueError(
                f"{name} has {values.size:,} values, but {sizes.name} gives {cells:,.0f} cells."
            )
        shape = tuple(counts[::-1].astype(int).tolist())
        if values.ndim > 1 and values.shape != shape:
            raise ValueError(f"{sizes.name} in line {sizes.line} contradicts an earlier size.")
        values = values.reshape(shape)
    return values
