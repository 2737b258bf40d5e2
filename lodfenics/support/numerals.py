"""Numbers as tables spell them: with a decimal point or comma, and perhaps in groups of three."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

# What programs write for a value that they lack.
MISSING = re.compile(r"|-+|\?|n/?a|nan|null|none|#\S*", re.IGNORECASE)
REPEAT = re.compile(r"(\d{1,15})\*(.*)")  # Fortran's and Eclipse's 3*0.5, or 3* for no value.
# A typographic minus, the wide signs of East Asian keyboards, and Fortran's exponent.
_PLAIN = str.maketrans("\N{MINUS SIGN}\uff0d\uff0edD", "--.ee")
_BLANKS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\u2009"
_SHOWN = 40  # Characters of a bad field that a message repeats.
_OTHER = {".": ",", ",": "."}
# For each decimal mark, a number whose thousands are set apart by a blank or by the other mark.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}{_BLANKS}])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


def readings(text: str) -> dict[str, float]:
    """The text's value for each decimal mark with which it is a number. `1,500` has two values."""
    plain = text.translate(_PLAIN)
    values = {}
    for mark, other in _OTHER.items():
        grouped = _GROUPED[mark].fullmatch(plain)
        digits = plain.replace(grouped[1], "") if grouped else plain
        if other not in digits:
            try:
                values[mark] = float(digits.replace(",", "."))
            except ValueError:
                continue
    return values


def is_number(text: str) -> bool:
    """Whether the text is a number with some decimal mark."""
    return bool(readings(text))


def is_value(text: str) -> bool:
    """Whether this is a number, a repeated one, or stands for a missing one."""
    return is_number(text) or bool(MISSING.fullmatch(text) or REPEAT.fullmatch(text))


def shown(text: str) -> str:
    """A field in quotes for a message, cut if it is long."""
    return repr(text if len(text) <= _SHOWN else f"{text[:_SHOWN]}...")


@dataclass(frozen=True)
class Notation:
    """What the numbers of one table reveal about each other.

    Attributes:
        marks: The decimal marks that some number has beyond doubt.
        grouped: Whether such a number also has the other mark between its thousands.
        usual: The decimal marks to be believed if there is no such number.
    """

    marks: frozenset[str]
    grouped: bool
    usual: str

    @classmethod
    def of(cls, texts: Iterable[str], usual: str) -> "Notation":
        """The notation of some numbers."""
        marks = set()
        grouped = False
        for text in texts:
            if len(found := readings(text)) == 1:
                (mark,) = found
                marks.add(mark)
                grouped |= _OTHER[mark] in text
        return cls(frozenset(marks), grouped, usual)

    def value(self, text: str) -> float | None:
        """None for no number, and for one whose only mark may as well set the thousands apart."""
        found = readings(text)
        if len(set(found.values())) < 2:
            return next(iter(found.values()), None)
        own = "," if "," in text else "."
        if self.marks == {own} or (not self.marks and own in self.usual):
            return found[own]
        if self.marks == {_OTHER[own]} and self.grouped:
            return found[_OTHER[own]]
        return None
