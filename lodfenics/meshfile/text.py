"""Give meshio's readers a text file in the one encoding and layout that they all expect."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lodfenics.meshfile.msh import as_bytes

# XML states its own encoding, and TetGen's two files must stay side by side.
_TEXT_FORMATS = (
    *("abaqus", "ansys", "avsucd", "flac3d", "mdpa", "medit", "nastran", "netgen", "obj", "off"),
    *("permas", "ply", "stl", "su2", "tecplot", "ugrid", "vtk", "wkt"),
)
_TRAILING_BLANKS = re.compile(rb"(?<![ \t])[ \t]++$", re.MULTILINE)
_EMPTY_LINES = re.compile(rb"\n\n+")


@contextmanager
def plain_text(path: Path, file_format: str, notices: list[str]) -> Iterator[Path]:
    """The path, or that of a copy in UTF-8 with plain lines. Further notices join the given."""
    cleaned = _cleaned(path, file_format, notices) if file_format in _TEXT_FORMATS else None
    if cleaned is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(cleaned)
        yield copy


def is_binary(content: bytes) -> bool:
    """Whether a file is compressed or has binary numbers, which have bytes of 0 as no text has."""
    return b"\0" in content or content.startswith(b"\x1f\x8b")


def _cleaned(path: Path, file_format: str, notices: list[str]) -> bytes | None:
    """The file's text as it should be, or None if it needs no change or is not text."""
    given = path.read_bytes()
    content = as_bytes(given)
    # Abaqus finds the files that it includes beside the original.
    if is_binary(content) or (file_format == "abaqus" and re.search(rb"(?i)\*INCLUDE", content)):
        return None
    try:
        content.decode()
    except UnicodeDecodeError:
        content = content.decode("cp1252", errors="replace").encode()
        if file_format in ("abaqus", "flac3d"):  # The others have no names that are kept.
            notices.append("it is not UTF-8, so its names are read as Windows-1252.")
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # In VTK, an empty line can be the title or the end of metadata, and the reader skips others.
    if file_format != "vtk":
        content = _EMPTY_LINES.sub(b"\n", _TRAILING_BLANKS.sub(b"", content))
    content = content.lstrip(b"\n")
    return None if content == given else content
