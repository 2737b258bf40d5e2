"""Which columns of a table of points hold the names, the coordinates and the quantities."""

import re
from pathlib import Path

from lodfenics.support.delimited import BLANKS, BadRow
from lodfenics.support.headings import (
    AXES,
    LABEL,
    columns_of,
    is_unit,
    is_vague,
    length_unit_of,
    meaning,
    unit_of,
)
from lodfenics.support.messages import warn
from lodfenics.support.numerals import MISSING, is_number, shown
from lodfenics.support.table_layout import Layout

_PILOT_POINT = {"x": 1, "y": 2, "value": 4}  # PEST's columns. The others are a name and a zone.
_ZONE = 3
_FACTOR = re.compile(r"\b10\b|\d[.,e]-?\d|\d00|10[⁻⁰¹²³⁴-⁹]")  # As in "1e-5 m/s" or "1000 m3/d"
_UNIT_COLUMN = re.compile(r"unit|einheit|unidad|uom", re.IGNORECASE)


def label_columns(layout: Layout, dim: int, quantities: tuple[str, ...]) -> list[int]:
    """The columns of names and indices, by their headings or else by what they hold."""
    headings = _headings(layout)
    by_name = {meaning(text, ()) for text in headings}.issuperset(AXES[:dim])
    if layout.delimiter is None and not by_name:
        return []
    labels = []
    for column in range(_width(layout)):
        texts = _texts(layout, column)
        meant = meaning(layout.heading.field(column), quantities)
        if not texts:
            continue
        if meant == LABEL or (meant is None and _holds_labels(layout, column, texts, by_name)):
            labels.append(column)
    return labels


def _holds_labels(layout: Layout, column: int, texts: list[str], by_name: bool) -> bool:
    """`by_name` says that the heading names all axes, so that this column is none of them."""
    words = sum(not is_number(text) and not MISSING.fullmatch(text) for text in texts)
    if layout.heading.width and not layout.heading.field(column):  # pandas and R write so.
        return column == 0 or words > 0
    if by_name:
        counts = all(text.isdecimal() for text in texts) and len(set(texts)) == len(texts)
        return words > 0 or counts
    # A column of coordinates with a mistake in it must not pass for one of names.
    numeric = any(re.fullmatch(r"[-+\d]*[.,; ][-+\d.,;e ]*", text) for text in texts)
    return 2 * words > len(texts) and not numeric


def number_columns(
    path: Path, layout: Layout, labels: list[int], dim: int, quantities: tuple[str, ...]
) -> dict[str, int]:
    """The column of each axis and quantity: by name if all have one, and else in their order."""
    if quantities == ("value",) and _holds_pilot_points(path, layout, labels, dim):
        return _PILOT_POINT
    columns = _named_columns(layout, dim, quantities)
    if columns.keys() >= {*AXES[:dim], *quantities}:
        _refuse_split_headings(layout, columns)
    else:
        columns = _columns_in_order(layout, columns, labels, dim, quantities)
    _warn_of_headings(path, layout, columns, labels)
    _refuse_mixed_units(layout, columns, labels, dim)
    return columns


def _holds_pilot_points(path: Path, layout: Layout, labels: list[int], dim: int) -> bool:
    """Whether each row has a name, x, y, a zone and a value, under no heading."""
    if layout.heading.width or _width(layout) != len(_PILOT_POINT) + 2:
        return False
    is_named = labels == [0] or (not labels and all(map(str.isdecimal, _texts(layout, 0))))
    zones = set(_texts(layout, _ZONE))
    if not is_named or not all(re.fullmatch(r"[1-9]\d*", zone) for zone in zones):
        return False
    if dim == 3 and labels:
        warn(
            f"{path}: the fourth column is taken for z, but may be the zone of PEST's pilot "
            "points. If it is z, put the heading 'name x y z value' above the rows."
        )
    if dim == 2 and len(zones) > 1:
        warn(
            f"{path} has pilot points in {len(zones)} zones, which are all kriged together. To "
            "keep them apart, give each part of a Zones field a table of its own."
        )
    return dim == 2


def _named_columns(layout: Layout, dim: int, quantities: tuple[str, ...]) -> dict[str, int]:
    headings = _headings(layout)
    named = {}
    for name in (*AXES, *quantities):
        found = columns_of(name, headings, quantities)
        if len(found) > 1 and name not in AXES[dim:]:
            candidates = " and ".join(shown(headings[column]) for column in found)
            raise BadRow(layout.heading, f"{candidates} may each be {name}. {_remedy(name)}")
        if found:
            named[name] = found[0]
        elif name in quantities and layout.heading.width:
            given = ", ".join(map(shown, filter(None, headings)))
            raise BadRow(
                layout.heading, f"no column is called {name}, among {given}. {_remedy(name)}"
            )
    return named


def _remedy(name: str) -> str:
    renaming = f"Call the right column {name}, and no other"
    if name != "value":
        return f"{renaming}."
    pair = "(read_array(path, ('x', 'y')), read_array(path, heading))"
    return f"{renaming}, or give measurements={pair}."


def _refuse_split_headings(layout: Layout, columns: dict[str, int]) -> None:
    """Between blanks, "Well name" counts as two columns, and would shift those after it."""
    if layout.delimiter != BLANKS or layout.heading.width <= _width(layout):
        return
    if set(range(1, max(columns.values()))) - set(columns.values()):
        raise BadRow(
            layout.heading,
            f"the heading has {layout.heading.width} words, and the table {_width(layout)} "
            "columns. Put quotes around a heading of several words.",
        )


def _columns_in_order(
    layout: Layout, named: dict[str, int], labels: list[int], dim: int, quantities: tuple[str, ...]
) -> dict[str, int]:
    needed = ", ".join([*AXES[:dim], *quantities])
    free = [each for each in range(_width(layout)) if each not in labels and _texts(layout, each)]
    if not dim <= len(free) - len(quantities) <= len(AXES):
        row = max(layout.rows, key=lambda row: row.width)
        raise BadRow(
            row,
            f"{shown(' '.join(row.fields))} does not fit the columns of numbers {needed}. "
            "If there are others, name the columns in a heading.",
        )
    columns = {name: named[name] for name in quantities if name in named}
    columns = columns or dict(zip(quantities, free[len(free) - len(quantities) :], strict=True))
    coordinates = [column for column in free if column not in columns.values()]
    columns = dict(zip(AXES, coordinates, strict=False)) | columns
    # A section may have the columns "x, z" or "y, z", but no "x" in second place.
    if named.get("x", columns["x"]) != columns["x"]:
        raise BadRow(layout.heading, f"the heading must name the columns {needed}.")
    return columns


def _warn_of_headings(
    path: Path, layout: Layout, columns: dict[str, int], labels: list[int]
) -> None:
    """Warn of a factor in a unit, and of a coefficient that other columns could replace."""
    headings = _headings(layout)
    where = f"{path}, line {layout.heading.line}"
    others = [
        text
        for column, text in enumerate(headings)
        if column not in (*columns.values(), *labels) and _texts(layout, column)
    ]
    for name, column in columns.items():
        text = headings[column] if column < len(headings) else ""
        if _FACTOR.search(unit_of(text)):
            warn(f"{where}: the factor in {shown(text)} is not applied. Units are never converted.")
        if name != "value" or text.casefold() == name:
            continue
        rivals = [each for each in others if is_vague(text) or meaning(each, (name,)) == name]
        if rivals:
            doubt = ", which may be a temperature or the like," if is_vague(text) else ""
            warn(
                f"{where}: {shown(text)}{doubt} is taken for the coefficient, and not "
                f"{' or '.join(map(shown, rivals))}. {_remedy(name)}"
            )


def _refuse_mixed_units(
    layout: Layout, columns: dict[str, int], labels: list[int], dim: int
) -> None:
    remedy = "Units are never converted, so give all in those of the mesh and the coefficient."
    of_axes = [columns[axis] for axis in AXES[:dim]]
    texts = [text for column, text in enumerate(_headings(layout)) if column in of_axes]
    if len(lengths := {length_unit_of(text) or "" for text in texts} - {""}) > 1:
        raise BadRow(
            layout.heading, f"the axes have the units {' and '.join(sorted(lengths))}. {remedy}"
        )
    for column in labels:
        # A column called "unit" may also name the strata, and a point may be called "m".
        is_called_so = _UNIT_COLUMN.search(layout.heading.field(column))
        entries = set(_texts(layout, column))
        if not any(is_unit(text) and (is_called_so or "/" in text) for text in entries):
            continue
        given = [row for row in layout.rows if row.field(column)]
        if not is_called_so:
            given = [row for row in given if is_unit(row.field(column))]
        first = given[0].field(column)
        for row in given:
            if row.field(column).casefold() != first.casefold():
                raise BadRow(
                    row,
                    f"the unit is {shown(row.field(column))}, but {shown(first)} in line "
                    f"{given[0].line}. {remedy}",
                )


def _headings(layout: Layout) -> list[str]:
    """Each with its entry in the row of units."""
    headings = list(layout.heading.fields)
    for column, unit in enumerate(layout.units.fields[: len(headings)]):
        if bare := unit.strip("-()[]"):
            headings[column] += f" ({bare})"
    return headings


def _width(layout: Layout) -> int:
    return max(row.width for row in layout.rows)


def _texts(layout: Layout, column: int) -> list[str]:
    return [text for row in layout.rows if (text := row.field(column))]
