"""What the words in a table's heading say of their columns."""

import re

AXES = ("x", "y", "z")
LABEL = "label"

# Names of a coefficient that give way to the others, which release 0.2.0 took beside them.
_RARER = {
    "kf",
    "kh",
    "hk",
    "kx",
    "ks",
    "ksat",
    "perm",
    "permx",
    "parval1",
    "hydraulic conductivity",
}
_SYNONYMS = {
    # "points 0" is ParaView's, and "xlocation" GSLIB's.
    "x": {"easting", "east", "longitude", "lon", "points 0", "xlocation", "xloc", "xcoord"},
    "y": {"northing", "north", "latitude", "lat", "points 1", "ylocation", "yloc", "ycoord"},
    "z": {"points 2", "zlocation", "zloc", "zcoord"},
    "rate": {"q", "flow rate", "pumping rate"},
    "value": {"a", "k", "t", "conductivity", "permeability", "transmissivity"} | _RARER,
}
_LABELS = {"name", "label", "id", "fid", "index", "no", "nr", "number", "unnamed"}
_THINGS = {"point", "probe", "well", "station", "site"}
_LENGTHS = {"m", "km", "cm", "mm", "ft"}
_TIMES = {"s", "sec", "min", "h", "hr", "d", "day", "days", "yr", "year"}
_UNITS = _LENGTHS | _TIMES | {"m2", "m3", "cm2", "ft2", "ft3", "l", "gpd", "gpm", "md", "darcy"}
_LONG_LENGTHS = {"meter": "m", "meters": "m", "metre": "m", "metres": "m", "feet": "ft"}
# Words that say nothing beside the name of an axis, as in "POINT_X" or "x coord in m".
_FILLERS = {"coord", "coords", "coordinate", "pos", "position", "utm", "in", "per"}
_FILLERS |= _UNITS | _THINGS
# With these, T is a temperature or a time, K is potassium or a logarithm, and A is an amplitude.
_OF_NO_COEFFICIENT = re.compile(
    r"(°|º|deg\w*)? ?[cfk]|°|celsius|fahrenheit|kelvin|%|ppm|(\w?g|mmol|meq)/(l|kg)|.*(log|\bln).*"
)
BRACKETS = re.compile(r"\(.*\)|\[.*\]")


def meaning(heading: str, quantities: tuple[str, ...]) -> str | None:
    """An axis, one of the quantities, `LABEL` for a name or an index, or None."""
    words = _words(heading)
    core = _core(heading)
    for name in (*AXES, *quantities):
        if core == name:
            return name
        if core in _SYNONYMS.get(name, ()) and not (name == "value" and _is_other(heading)):
            return name
    if heading == "#" or _LABELS.intersection(words) or (words and _THINGS.issuperset(words)):
        return LABEL
    return None


def _is_other(heading: str) -> bool:
    """Whether the unit shows that a column holds no coefficient."""
    unit = unit_of(heading)
    return unit in _LENGTHS | _TIMES or bool(_OF_NO_COEFFICIENT.fullmatch(unit))


def is_vague(heading: str) -> bool:
    """Whether this is a bare T or A, which stand for many things."""
    return _core(heading) in ("a", "t") and not unit_of(heading)


def columns_of(name: str, headings: list[str], quantities: tuple[str, ...]) -> list[int]:
    """The columns that are called so. Beside "x", a column "longitude" does not count."""
    meant = [index for index, text in enumerate(headings) if meaning(text, quantities) == name]
    exact = [index for index in meant if _words(headings[index]) == [name]]
    return exact or [index for index in meant if _core(headings[index]) not in _RARER] or meant


def columns_called(name: str, headings: list[str]) -> list[int]:
    """The columns with just this heading in any case, or else with it and a unit."""
    exact = [index for index, text in enumerate(headings) if text.casefold() == name.casefold()]
    bare = (without_unit(text).casefold() for text in headings)
    return exact or [index for index, text in enumerate(bare) if text == name.casefold()]


def without_unit(heading: str) -> str:
    """The "K" of "K (m/s)" or "K in m/s"."""
    words = BRACKETS.sub(" ", heading).replace(",", " ").split()
    while len(words) > 1 and (is_unit(words[-1]) or words[-1] == "in"):
        words.pop()
    return " ".join(words)


def unit_of(heading: str) -> str:
    """In lower case, the "m/s" of "K (m/s)" or "k_m_s". It is empty if there is none."""
    if brackets := BRACKETS.search(heading):
        return brackets[0][1:-1].strip().casefold()
    return "/".join(word for word in _words(heading) if word in _UNITS)


def length_unit_of(heading: str) -> str | None:
    """Such as "m" or "ft", if the heading gives one."""
    unit = unit_of(heading)
    unit = _LONG_LENGTHS.get(unit, unit)
    return unit if unit in _LENGTHS else None


def is_unit(text: str) -> bool:
    """Whether this is a unit, such as `m`, `m3/s` or anything but a number in brackets."""
    if BRACKETS.fullmatch(text):
        return any(map(str.isalpha, text)) or text[1:-1] in ("-", "%")
    parts = re.sub(r"[ ^]", "", _plain(text)).split("/")
    # A lone capital is rather a well's name.
    return text.startswith("°") or (
        _UNITS.issuperset(parts) and (len(parts) > 1 or not text.isupper())
    )


def _core(heading: str) -> str:
    return " ".join(word for word in _words(heading) if word not in _FILLERS)


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", _plain(BRACKETS.sub(" ", heading)))


def _plain(text: str) -> str:
    return text.casefold().replace("²", "2").replace("³", "3")
