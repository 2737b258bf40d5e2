"""Keep meshio's readers from running forever on a truncated file."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
def finite_source(path: Path, file_format: str) -> Iterator[str | io.IOBase]:
    """What to give meshio's reader for this format so that it ends: the path or an open file."""
    if file_format in _BINARY_LOOPS:
        with io.BufferedReader(_Finite(path)) as binary:
            yield binary
    elif file_format in _TEXT_LOOPS:
        with io.TextIOWrapper(io.BufferedReader(_Finite(path)), "utf-8-sig", "replace") as text:
            yield text
    else:
        if file_format == "wkt" and not _TIN.match(path.read_text()):
            raise ValueError("it is no complete TIN of points with three coordinates")
        if file_format == "tetgen":
            for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
                if not re.search(rb"^[ \t]*[^\s#]", part.read_bytes(), re.MULTILINE):
                    raise EOFError(f"{part.name} holds only comments")
        yield str(path)
