"""The numbers in one section of an MSH file, as text or binary, behind one interface.

No count from the file is trusted: each is compared with what is left before anything is allocated.
"""

import warnings

import numpy as np

from lodfenics.meshfile.errors import MeshFileError, damaged

# A run of columns: "int", "size" or "real", and how many.
type Columns = tuple[str, int]


class Numbers:
    """A cursor over a section.

    Args:
        section: Its name, without the dollar sign.
        body: The bytes between its opening and closing lines.
        dtypes: The binary types of "int", "size" and "real", or None for text.
    """

    def __init__(self, section: str, body: bytes, dtypes: dict[str, np.dtype] | None) -> None:
        self.section = section
        self.binary = dtypes is not None
        self._dtypes = dtypes or {}
        self._data = np.frombuffer(body, np.uint8) if self.binary else self._parse(body)
        self._at = 0

    def table(self, count: int, *columns: Columns) -> list[np.ndarray]:
        """Read `count` rows, and return a (count, width) array for each run of columns."""
        widths = [n * (self._dtypes[kind].itemsize if self.binary else 1) for kind, n in columns]
        end = self._at + count * sum(widths)
        if count < 0 or end > len(self._data):
            raise self.too_short()
        rows = self._data[self._at : end].reshape(count, sum(widths))
        self._at = end
        parts = []
        start = 0
        for (kind, _), width in zip(columns, widths, strict=True):
            parts.append(self._convert(rows[:, start : start + width], kind))
            start += width
        return parts

    def take(self, kind: str, count: int) -> list:
        """Read a few numbers of one kind."""
        return self.table(count, (kind, 1))[0].ravel().tolist()

    def counted(self) -> list[int]:
        """Read a length and then so many integers."""
        return self.take("int", *self.take("size", 1))

    def line_count(self) -> int:
        """Read the count that opens a section of MSH 2. It is text even in a binary file."""
        if not self.binary:
            return self.take("int", 1)[0]
        line = self._data[:32].tobytes().partition(b"\n")[0]
        if not line.strip().isdigit():
            raise damaged(f"${self.section} does not start with a count")
        self._at = len(line) + 1
        return int(line)

    def remaining_integers(self) -> np.ndarray:
        """All that is left, as integers, without moving on."""
        start = self._at
        size = self._dtypes["int"].itemsize if self.binary else 1
        values = self.table((len(self._data) - start) // size, ("int", 1))[0].ravel()
        self._at = start
        return values

    def finish(self) -> None:
        """Raise unless all has been read."""
        rest = self._data[self._at :]
        if len(rest.tobytes().strip() if self.binary else rest):
            raise damaged(f"${self.section} holds more than its header announces")

    def too_short(self) -> MeshFileError:
        """The error for a count that the section cannot meet."""
        return damaged(f"a header in ${self.section} claims more than the file holds")

    def _convert(self, part: np.ndarray, kind: str) -> np.ndarray:
        if self.binary:
            part = np.ascontiguousarray(part).view(self._dtypes[kind])
        elif kind != "real" and part.dtype.kind == "f":
            if (part != np.rint(part)).any():
                raise damaged(
                    f"${self.section} has a fraction where a count or tag belongs, so an entry "
                    "is missing or a header is wrong"
                )
            if (abs(part) > 2**53).any():
                raise self.too_short()
        return part.astype(np.float64 if kind == "real" else np.int64, copy=False)

    def _parse(self, body: bytes) -> np.ndarray:
        dtype = np.int64 if self.section == "Elements" else np.float64
        text = body.strip().replace(b"D", b"e")  # Fortran writes 1.0D+03.
        try:
            # NumPy 1 only warns of text that is no number.
            with warnings.catch_warnings(action="error"):
                return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            kind = "an integer" if dtype is np.int64 else "a number"
            word = next((w for w in text.split() if not _is_number(w, dtype)), b"")
            raise damaged(
                f"${self.section} holds {word[:40].decode('latin-1')!r} where {kind} belongs"
            ) from None


def _is_number(word: bytes, dtype: type) -> bool:
    try:
        dtype(word.decode("latin-1"))
    except (ValueError, OverflowError):
        return False
    return True
