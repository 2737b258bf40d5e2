"""Text in any usual encoding and with any line ends, and the signs that it is cut short."""

import codecs
import re

from lodfenics.meshfile.errors import DOUBT

MEMORY_PER_BYTE = 10  # Of a file, while it is parsed.


def as_bytes(data: bytes) -> bytes:
    """Drop a byte-order mark, and turn UTF-16 into UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def is_binary(content: bytes) -> bool:
    """Whether a file is compressed or has binary numbers, which have bytes of 0 as no text has."""
    return b"\0" in content or content.startswith(b"\x1f\x8b")


def plain_text(given: bytes, notices: list[str] | None = None) -> bytes:
    """Text in UTF-8, with `\\n` at the ends of its lines. Binary data stay as they are.

    Args:
        given: All of a file.
        notices: For a format with names. A guess of their encoding joins these.
    """
    content = as_bytes(given)
    if is_binary(content):
        return given
    try:
        content.decode()
    except UnicodeDecodeError:
        content = content.decode("cp1252", errors="replace").encode()
        guess = "it is not UTF-8, so its names are read as Windows-1252."
        if notices is not None and guess not in notices:
            notices.append(guess)
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def doubt_last_number(content: bytes, notices: list[str]) -> None:
    """Give notice, once, of a text that ends in a number."""
    doubt = f"it ends in a number without a line break, so that number {DOUBT}"
    if re.fullmatch(rb"[\d.]", content[-1:]) and doubt not in notices and not is_binary(content):
        notices.append(doubt)
