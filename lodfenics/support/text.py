"""Users' names as text that a file or a picture can hold, whatever the locale."""

import re
from collections.abc import Iterable

# XML has no spelling for these, and no font draws them.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Python keeps a byte that the locale cannot decode as one of these code points.
_UNDECODED = re.compile("[\udc80-\udcff]+")


def as_text(name: str) -> str:
    """The name with its undecoded bytes read as UTF-8, and U+FFFD for what cannot be shown.

    Under an ASCII locale, the accents in arguments and file names arrive undecoded.
    """
    decoded = _UNDECODED.sub(
        lambda run: run[0].encode(errors="surrogateescape").decode(errors="replace"), name
    )
    return _UNPRINTABLE.sub("\ufffd", decoded)


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with `_2`, `_3` and so on after those that are repeated."""
    result: list[str] = []
    for name in names:
        free = name
        count = 1
        while free in result:
            count += 1
            free = f"{name}_{count}"
        result.append(free)
    return result
