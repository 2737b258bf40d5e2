"""Signs that a text file is cut short, in the formats whose readers in meshio miss them."""

import re
from pathlib import Path

from lodfenics.meshfile.errors import damaged
from lodfenics.meshfile.text import is_binary

# Programs leave these out at times, so a file without its mark is still read.
_END_MARKS = {"medit": "End", "netgen": "endmesh", "permas": "$FIN", "stl": "endsolid"}
_END_IN_A_NUMBER = (
    *("abaqus", "avsucd", "flac3d", "obj", "off", "ply"),
    *("su2", "tecplot", "tetgen", "ugrid", "vtk"),
)
_SU2_LIST = re.compile(rb"^[ \t]*(NELEM|NPOIN|MARKER_ELEMS)=\s*(\d+).*\n?([^=]*)(?=^.*=|\Z)", re.M)
_SU2_ROW = re.compile(rb"^[ \t]*[-+.\d]", re.M)


def check_ending(path: Path, file_format: str) -> str | None:
    """Refuse a file that holds less than it states. Describe any other sign of truncation."""
    if file_format not in (*_END_MARKS, *_END_IN_A_NUMBER):
        return None
    parts = [path]
    if file_format == "tetgen":
        parts = [path.with_suffix(".node"), path.with_suffix(".ele")]
    for part in parts:
        content = part.read_bytes()
        if is_binary(content):  # The readers of binary files notice what is missing.
            continue
        if file_format == "su2":
            _check_su2(content)
        if mark := _END_MARKS.get(file_format):
            if not re.search(rb"^[ \t]*" + re.escape(mark.encode()), content, re.M | re.I):
                return f"it lacks the closing `{mark}`, so it may be truncated."
        elif re.search(rb"[\d.]\Z", content[-1:]):
            return "it ends in a number without a line break, so that number may be truncated."
    return None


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
