"""Guard meshio's readers against text in another encoding or layout, and against truncation."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from lodfenics.meshfile.errors import DOUBT, damaged
from lodfenics.meshfile.msh import as_bytes

# XML states its own encoding, and TetGen's two files must stay side by side.
_TEXT_FORMATS = (
    *("abaqus", "ansys", "avsucd", "flac3d", "mdpa", "medit", "nastran", "netgen", "obj", "off"),
    *("permas", "ply", "stl", "su2", "tecplot", "ugrid", "vtk", "wkt"),
)
_TRAILING_BLANKS = re.compile(rb"(?<![ \t])[ \t]++$", re.MULTILINE)
_EMPTY_LINES = re.compile(rb"\n\n+")

# Signs that a text file is cut short, in the formats whose readers miss them.
# Programs leave the marks out at times, so a file without its mark is still read.
_END_MARKS = {"medit": "End", "netgen": "endmesh", "permas": "$FIN", "stl": "endsolid"}
_END_IN_A_NUMBER = (
    *("abaqus", "avsucd", "flac3d", "obj", "off", "ply"),
    *("su2", "tecplot", "tetgen", "ugrid", "vtk"),
)
_SU2_LIST = re.compile(rb"^[ \t]*(NELEM|NPOIN|MARKER_ELEMS)=\s*(\d+).*\n?([^=]*)(?=^.*=|\Z)", re.M)
_SU2_ROW = re.compile(rb"^[ \t]*[-+.\d]", re.M)

# These readers wait in a loop for a line or byte that never comes.
_BINARY_LOOPS = ("ansys", "mdpa", "ply")
_TEXT_LOOPS = ("nastran", "off", "tecplot")
_READS_PAST_END = 100

# The TINs that meshio accepts. Its own pattern takes exponential time to reject the others.
_NUMBER = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)"
_POINT = rf"\s*+{_NUMBER}(?:\s++{_NUMBER}){{2,3}}+\s*+"
_TIN = re.compile(rf"\s*TIN\s*\((?:\s*+\(\s*+\({_POINT}(?:,{_POINT}){{3}}\)\s*+\)\s*+,?+)*+\s*\)")


class _Finite(io.FileIO):
    """A file that raises once it has been read past its end many times."""

    misses = 0

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        count = super().readinto(buffer) or 0
        self.misses += not count
        if self.misses > _READS_PAST_END:
            raise EOFError("it ends too early")
        return count


@contextmanager
def guarded(path: Path, file_format: str, notices: list[str]) -> Iterator[Any]:
    """The path or the open file to give a reader. Further notices join the given ones."""
    with ExitStack() as stack:
        if file_format == "tetgen":
            for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
                content = part.read_bytes()
                if not re.search(rb"^[ \t]*[^\s#]", content, re.MULTILINE):
                    raise EOFError(f"{part.name} holds only comments")
                _check_ending(content, file_format, notices)
        elif file_format in _TEXT_FORMATS:
            given = path.read_bytes()
            content = _cleaned(given, file_format, notices)
            _check_ending(content, file_format, notices)
            if content != given:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
                path.write_bytes(content)
        if file_format == "wkt" and not _TIN.match(path.read_text()):
            raise ValueError("it is no complete TIN of points with three coordinates")
        if file_format in _BINARY_LOOPS:
            yield stack.enter_context(io.BufferedReader(_Finite(path)))
        elif file_format in _TEXT_LOOPS:
            binary = io.BufferedReader(_Finite(path))
            yield stack.enter_context(io.TextIOWrapper(binary, "utf-8-sig", "replace"))
        else:
            yield str(path)


def _is_binary(content: bytes) -> bool:
    """Whether a file is compressed or has binary numbers, which have bytes of 0 as no text has."""
    return b"\0" in content or content.startswith(b"\x1f\x8b")


def _cleaned(given: bytes, file_format: str, notices: list[str]) -> bytes:
    """Text in UTF-8 with plain lines, which is what all readers expect."""
    content = as_bytes(given)
    # Abaqus finds the files that it includes beside the original.
    if _is_binary(content) or (file_format == "abaqus" and re.search(rb"(?i)\*INCLUDE", content)):
        return given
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
    return content.lstrip(b"\n")


def _check_ending(content: bytes, file_format: str, notices: list[str]) -> None:
    """Refuse a file that holds less than it states. Give notice of any other sign of truncation."""
    if _is_binary(content):  # The readers of binary files notice what is missing.
        return
    if file_format == "su2":
        _check_su2(content)
    mark = _END_MARKS.get(file_format)
    if mark and not re.search(rb"^[ \t]*" + re.escape(mark.encode()), content, re.M | re.I):
        notices.append(f"it lacks the closing `{mark}`, so it {DOUBT}")
    if file_format in _END_IN_A_NUMBER and re.fullmatch(rb"[\d.]", content[-1:]):
        doubt = f"it ends in a number without a line break, so that number {DOUBT}"
        if doubt not in notices:  # TetGen has two files.
            notices.append(doubt)


def _check_su2(content: bytes) -> None:
    content = re.sub(rb"%.*", b"", content)
    lists = _SU2_LIST.findall(content)
    for name, count, rows in lists:
        if (found := len(_SU2_ROW.findall(rows))) < int(count):
            raise damaged(
                f"the file is truncated: {name.decode()} announces {int(count):,} rows, but has "
                f"{found:,}"
            )
    markers = re.search(rb"NMARK=\s*(\d+)", content)
    if markers and sum(name == b"MARKER_ELEMS" for name, _, _ in lists) < int(markers[1]):
        raise damaged("the file is truncated: it has fewer markers than NMARK announces")
