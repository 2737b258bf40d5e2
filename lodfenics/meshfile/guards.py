"""Guard meshio's readers against text in another encoding or layout, and against truncation."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from lodfenics.meshfile.errors import DOUBT
from lodfenics.meshfile.hdf5 import open_hdf5
from lodfenics.meshfile.passed_over import refuse_further_sections, refuse_passed_over
from lodfenics.meshfile.texts import doubt_last_number, is_binary, plain_text

# XML states its own encoding, and TetGen's two files must stay side by side.
_TEXT_FORMATS = (
    *("ansys", "avsucd", "flac3d", "mdpa", "medit", "nastran", "netgen", "obj", "off", "permas"),
    *("ply", "stl", "tecplot", "ugrid", "wkt"),
)
_HDF5_FORMATS = ("cgns", "h5m", "hmf", "med")
_TRAILING_BLANKS = re.compile(rb"(?<![ \t])[ \t]++$", re.MULTILINE)
_EMPTY_LINES = re.compile(rb"\n\n+")

# Signs that a text file is cut short, in the formats whose readers miss them.
# Programs leave the marks out at times, so a file without its mark is still read.
_END_MARKS = {"medit": "End", "netgen": "endmesh", "permas": "$FIN", "stl": "endsolid"}
_END_IN_A_NUMBER = ("avsucd", "flac3d", "obj", "off", "ply", "tecplot", "tetgen", "ugrid")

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
            # Only FLAC3D has names that are kept.
            content = plain_text(given, notices if file_format == "flac3d" else None)
            refuse_passed_over(content, file_format)
            if not is_binary(content):
                content = _EMPTY_LINES.sub(b"\n", _TRAILING_BLANKS.sub(b"", content)).lstrip(b"\n")
            _check_ending(content, file_format, notices)
            if content != given:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
                path.write_bytes(content)
        elif file_format in _HDF5_FORMATS:
            with open_hdf5(path) as file:  # This also imports h5py before meshio does.
                if file_format == "cgns":
                    refuse_further_sections(file)
        if file_format == "wkt" and not _TIN.match(path.read_text()):
            raise ValueError("it is no complete TIN of points with three coordinates")
        if file_format in _BINARY_LOOPS:
            yield stack.enter_context(io.BufferedReader(_Finite(path)))
        elif file_format in _TEXT_LOOPS:
            binary = io.BufferedReader(_Finite(path))
            yield stack.enter_context(io.TextIOWrapper(binary, "utf-8-sig", "replace"))
        else:
            yield str(path)


def _check_ending(content: bytes, file_format: str, notices: list[str]) -> None:
    """Give notice of any sign of truncation. The readers of binary files notice it themselves."""
    if is_binary(content):
        return
    mark = _END_MARKS.get(file_format)
    if mark and not re.search(rb"^[ \t]*" + re.escape(mark.encode()), content, re.M | re.I):
        notices.append(f"it lacks the closing `{mark}`, so it {DOUBT}")
    if file_format in _END_IN_A_NUMBER:
        doubt_last_number(content, notices)
