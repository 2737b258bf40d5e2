"""Find the mesh's group that a `NAME=VALUE` flag means."""

import unicodedata
from collections.abc import Callable, Collection
from typing import Any

from lodfenics.support.text import as_text


def named_group(name: str, value: str | None, groups: Collection[str]) -> tuple[str, str | None]:
    """The group and its value, for a flag that was split at its first `=`.

    Names and formulas may both hold `=`, so the longest name that leaves a value is the one meant.
    A name that fits no group is returned with its value.
    """
    if name in groups and value is not None and "=" not in value:
        return name, value
    pieces = name.split("=") + ([] if value is None else value.split("="))
    for count in range(len(pieces) - 1, 0, -1):
        typed = "=".join(pieces[:count])
        rest = "=".join(pieces[count:]).strip()
        fitting = [group for group in groups if _key(group) == _key(typed)]
        if fitting and rest and not rest.startswith("="):  # That would split a "==".
            return typed if typed in fitting else fitting[0], rest
    return as_text(name), value


def by_group(
    flag: str,
    pairs: list[tuple[str, str | None]],
    groups: Collection[str],
    read: Callable[[str], Any],
) -> dict[str | int, Any]:
    """The values of a repeated NAME=VALUE flag."""
    values: dict[str | int, Any] = {}
    for pair in pairs:
        name, text = named_group(*pair, groups)
        key = group_key(name, groups)
        if text is None:
            raise ValueError(f"--{flag} {name} has no value. Write --{flag} NAME=VALUE.")
        if key in values:
            raise ValueError(f"--{flag} has {name} twice. List it once.")
        values[key] = read(text)
    return values


def places_of(
    flag: str, pairs: list[tuple[str, str | None]], read: Callable[[str], Any]
) -> dict[str, Any]:
    """The places of `--group` or `--cells`, by the names that they give."""
    places = by_group(flag, pairs, (), read)
    for name in places:
        if isinstance(name, int) or name.endswith(("<", ">", "!")):
            raise ValueError(
                f"--{flag} needs a name before its formula, as in 'left=x <= 0', not {name!r}."
            )
    return {str(name): formula for name, formula in places.items()}


def group_key(typed: str, groups: Collection[str]) -> str | int:
    """The name as the mesh spells it. A number that is not a name is a tag."""
    if typed in groups:
        return typed
    if typed.removeprefix("-").isdecimal():
        return int(typed)
    return next((group for group in groups if _key(group) == _key(typed)), as_text(typed))


def _key(name: str) -> list[str]:
    """A name, whatever the blanks around its `=`, the locale, and the way its accents are coded."""
    return [piece.strip() for piece in unicodedata.normalize("NFC", as_text(name)).split("=")]
