"""MODFLOW's arrays, each after a control record that gives its factor and its format.

FloPy reads these only as parts of a model, and opens any file that a record names.
"""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from lodfenics.arrayfile.values import array_of, meant
from lodfenics.support import memory
from lodfenics.support.delimited import BadRow, Row
from lodfenics.support.numerals import is_number, is_value, readings, shown

_NUMBER = r"[-+]?\.?\d[-+.\ded]*"
# A record that was copied from a document may have no-break spaces.
_CONTROL = re.compile(
    rf"""^[ \t\xa0]*(?:
        internal[ \t\xa0,]*(?:$|[#!]) | internal[ \t\xa0,]+(?:factor|iprn)\b
        | internal[ \t\xa0,]+{_NUMBER}[ \t\xa0,]*(?:$|['"]?\(|free|[-\d])
        | (?:constant|external)[ \t\xa0,]+{_NUMBER}(?![^\s,]) | open/close\b
        | (?P<unit>-?\d+)[ \t\xa0]+{_NUMBER}[ \t\xa0]*\((?:free|binary|[\dp,]*[ifegd]\w+[.\w]*)\)
    )""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_HINT = re.compile(r"internal|constant|external|open/close|\(")
_COMMENT = re.compile(r"[#!].*|^\s*//.*")
_WORD = re.compile(r"\([^)]*\)|[^\s,('\"]+")
# One edit descriptor of Fortran's with its repeat, as in (10E12.4), perhaps after a scale.
_FORMAT = re.compile(r"\((?:(-?\d+)P,?)?(\d*)(?:I|F|E[SN]?|G|D)([1-9]\d*)(?:\.(\d+)(?:E\d)?)?\)")


@dataclass
class _Record:
    """A control record, and the lines after it, each as one field."""

    control: Row
    lines: list[Row] = field(default_factory=list)


def has_control_records(text: str) -> bool:
    """Whether some line is a control record."""
    # The first search is many times faster, and settles it for most files.
    return bool(_HINT.search(text.lower()) and _CONTROL.search(text))


def parse_modflow(
    text: str, names: list[str], size: int | None, nodata: float | None
) -> list[np.ndarray]:
    """The named arrays, or the only one. Several control records in a row are its layers.

    Args:
        text: Control records with their values, or a package of MODFLOW 6.
        names: Of arrays, as on the lines above their records.
        size: The number of values, if the shape is known.
        nodata: A value that stands for none before the factor is applied.
    """
    arrays = _arrays(text)
    if not names and len(arrays) != 1:
        raise ValueError(f"it holds the arrays {sorted(arrays)}. Give the name of one.")
    results = []
    for name in [name.upper() for name in names] or arrays:
        if name not in arrays:
            raise ValueError(f"it has no array {name}, but only {sorted(filter(None, arrays))}.")
        if ratio := re.search(rf"(?im)^[ \t]*{re.escape(name)}OVERK\b", text):
            line = text.count("\n", 0, ratio.start()) + 1
            raise ValueError(
                f"{name}OVERK in line {line} makes {name} a ratio. Remove that line, and multiply "
                "the array by K in NumPy."
            )
        results.append(_layers(arrays[name], size, nodata))
    return results


def _arrays(text: str) -> dict[str, list[_Record]]:
    """The records under each name. In a package, only the block GRIDDATA has arrays."""
    arrays: dict[str, list[_Record]] = {}
    name = ""
    record = None
    unused = None  # A name that no record has followed yet
    is_read = True
    for number, line in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", line).rstrip().upper()
        if not line.strip(" \t,"):
            continue
        first = line.split(maxsplit=1)[0]
        if first in ("BEGIN", "END"):
            is_read = first == "END" or line.split()[1:2] == ["GRIDDATA"]
            record = None
        elif not is_read:
            if _CONTROL.match(line):
                raise BadRow(Row(number, []), "only the arrays of the block GRIDDATA are read.")
        elif _CONTROL.match(line):
            record = _Record(Row(number, _WORD.findall(line)))
            arrays.setdefault(name, []).append(record)
            unused = None
        elif first[0].isalpha() and not is_value(first) and not re.search(r"\W\d", line):
            name, record = first, None
            if arrays and unused:
                break
            unused = Row(number, [name])
            if name in arrays:
                raise BadRow(unused, f"{name} is given for the second time.")
        elif record is None:
            raise BadRow(
                Row(number, []),
                f"{shown(line.strip())} has numbers, but follows no control record of MODFLOW's. "
                "Keep only the array's records and values, or start the line with #.",
            )
        else:
            record.lines.append(Row(number, [line]))
    if unused:
        raise BadRow(unused, f"{shown(unused.fields[0])} is no number, and names no array.")
    return arrays


def _layers(records: list[_Record], size: int | None, nodata: float | None) -> np.ndarray:
    layers = [_values(record, size is not None, nodata) for record in records]
    shapes = [layer.shape for layer in layers if layer.ndim]
    if not shapes and size is None:
        raise BadRow(records[0].control, "a CONSTANT array needs its shape. Give it.")
    shape = shapes[0] if shapes else ((size or 0) // len(layers),)
    for record, layer in zip(records, layers, strict=True):
        if layer.ndim and layer.shape != shape:
            raise BadRow(
                record.control, f"this layer has the shape {layer.shape}, and the first {shape}."
            )
    count = len(layers) * math.prod(shape)
    memory.require(16.0 * count, f"an array of {count:,} numbers", "Check its shape.")
    values = np.stack([np.broadcast_to(layer, shape) for layer in layers])
    return values if len(values) > 1 else values[0]


def _values(record: _Record, is_flat: bool, nodata: float | None) -> np.ndarray:
    """One record's values times its factor. A constant has no axes."""
    control = record.control
    kind, *words = control.fields
    if kind in ("EXTERNAL", "OPEN/CLOSE"):
        raise BadRow(
            control, f"{kind} is not followed. Read that file, and apply any factor in NumPy."
        )
    if kind in ("CONSTANT", "0"):  # In the fixed form, the unit 0 stands for a constant.
        if record.lines:
            raise BadRow(record.lines[0], f"values follow the CONSTANT of line {control.line}.")
        return meant(np.array(_number(control, words[0])), None, nodata)
    if not record.lines:
        raise BadRow(control, "no values follow this control record.")
    factor, form = _factor_and_format(control, words)
    if form in ("(FREE)", "FREE"):
        rows = [Row(row.line, row.fields[0].replace(",", " ").split()) for row in record.lines]
    else:
        rows = _fixed_fields(record, form)
    return factor * meant(array_of(rows, is_flat=is_flat), None, nodata)


def _factor_and_format(control: Row, words: list[str]) -> tuple[float, str]:
    if words and is_number(words[0]):  # Before MODFLOW 6, which took the factor 0 for 1
        has_format = len(words) > 1 and not is_number(words[1])
        return _number(control, words[0]) or 1.0, words[1] if has_format else "FREE"
    options = dict(zip(words[::2], words[1::2], strict=False))
    if 2 * len(options) != len(words) or options.keys() - {"FACTOR", "IPRN"}:
        raise BadRow(control, "INTERNAL takes only a FACTOR and an IPRN, each with its number.")
    factor = _number(control, options.get("FACTOR", "1"))
    if factor == 0:
        raise BadRow(control, "FACTOR 0 may mean 0 or 1. Give CONSTANT 0, or FACTOR 1.")
    return factor, "FREE"


def _number(control: Row, word: str) -> float:
    value = readings(word).get(".", math.nan)
    if not math.isfinite(value):
        raise BadRow(control, f"the factor {shown(word)} is not a number.")
    return value


def _fixed_fields(record: _Record, form: str) -> list[Row]:
    """The lines, cut as Fortran does. Their numbers may run together."""
    parts = _FORMAT.fullmatch(form.replace(" ", ""))
    if not parts:
        raise BadRow(record.control, f"the format {form} is not supported. Write it as (FREE).")
    scale, decimals = int(parts[1] or 0), int(parts[4] or 0)
    count, width = int(parts[2] or 1), int(parts[3])
    if "I" in form:
        scale = decimals = 0
    # Narrow fields have few spellings, which then share their memory.
    as_written = lru_cache(maxsize=1000)(partial(_as_written, scale=scale, decimals=decimals))
    rows = []
    for row in record.lines:
        (line,) = row.fields
        texts = [line[start : start + width].strip() for start in range(0, len(line), width)]
        if len(texts) > count or any(not text or " " in text or "," in text for text in texts):
            raise BadRow(
                row,
                f"the values do not fit the format {form} of line {record.control.line}. If "
                "blanks set them apart, write (FREE) after the factor.",
            )
        rows.append(Row(row.line, [*map(as_written, texts)]))
    return rows


def _as_written(text: str, scale: int, decimals: int) -> str:
    """A field without a point has the format's decimals, and one without an exponent its scale."""
    digits, _, exponent = text.replace("D", "E").partition("E")
    if ("." in digits and (exponent or not scale)) or not is_number(text):
        return text
    power = int(exponent) if exponent.lstrip("+-").isdecimal() else -scale
    if "." not in digits:
        power -= decimals
    return f"{digits}E{power}" if digits[-1] in "0123456789." else text
