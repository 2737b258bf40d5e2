"""What the words in a table's heading say of their columns."""

import re

AXES = ("x", "y", "z")
LABEL = "label"

_SYNONYMS = {
    "x": ("easting", "east", "longitude", "lon", "points 0"),  # The last is ParaView's.
    "y": ("northing", "north", "latitude", "lat", "points 1"),
    "z": ("points 2",),
    "rate": ("q", "flow rate"),
    "value": ("a", "k", "t", "conductivity", "permeability", "transmissivity"),
}
_LABELS = {"name", "label", "id", "fid", "index", "no", "nr", "number", "unnamed"}
_THINGS = {"point", "probe", "well", "station", "site"}
_UNITS = {"m", "km", "cm", "mm", "ft", "m3", "m2", "l", "s", "d"}
# Words that say nothing beside the name of an axis, as in "POINT_X" or "x coord in m".
_FILLERS = {"coord", "coords", "coordinate", "pos", "position", "utm", "in"} | _UNITS | _THINGS
BRACKETS = re.compile(r"\(.*\)|\[.*\]")


def meaning(heading: str, quantities: tuple[str, ...]) -> str | None:
    """An axis, one of the quantities, `LABEL` for a name or an index, or None."""
    words = _words(heading)
    core = " ".join(word for word in words if word not in _FILLERS)
    for name in (*AXES, *quantities):
        if core == name or core in _SYNONYMS.get(name, ()):
            return name
    if heading == "#" or _LABELS.intersection(words) or (words and _THINGS.issuperset(words)):
        return LABEL
    return None


def columns_of(name: str, headings: list[str], quantities: tuple[str, ...]) -> list[int]:
    """The columns that are called so. Beside "x", a column "longitude" does not count."""
    meant = [index for index, text in enumerate(headings) if meaning(text, quantities) == name]
    return [index for index in meant if _words(headings[index]) == [name]] or meant


def is_unit(text: str) -> bool:
    """Whether this is a unit, such as `m`, `m3/s` or anything but a number in brackets."""
    if BRACKETS.fullmatch(text):
        return any(map(str.isalpha, text))
    parts = text.lower().replace("³", "3").split("/")
    # A lone capital is rather a well's name.
    return _UNITS.issuperset(parts) and (len(parts) > 1 or text.islower())


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", BRACKETS.sub(" ", heading).casefold().replace("³", "3"))
