"""The flags of `build` that state the equation."""

from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any

import lodfenics as lod
from lodfenics.cli.groups import by_group, named_group

type Read = Callable[[str], Any]


def equation_of(options: Namespace, groups: Collection[str], scalar: Read) -> lod.Diffusion:
    """For a mesh with these physical names. `scalar` reads a number, a formula or a raster."""

    def read(flag: str, value: Read) -> Any:
        return by_group(flag, getattr(options, flag), groups, value) or None

    return lod.Diffusion(
        dirichlet=read("dirichlet", scalar),
        flux=read("flux", scalar),
        robin=read("robin", lambda text: _exchange("robin", text, scalar, needs_head=True)),
        reaction=_reaction(options.reaction, groups, scalar),
        closed=options.closed,
    )


def _reaction(texts: list[str], groups: Collection[str], scalar: Read) -> Any:
    def value(text: str) -> tuple[Any, Any]:
        return _exchange("reaction", text, scalar, needs_head=False)

    zoned = [pair for text in texts if (pair := _with_zone(text, groups))]
    if len(zoned) == len(texts):
        return by_group("reaction", zoned, groups, value) or 0
    if len(texts) > 1:
        raise ValueError("Give --reaction once for the whole domain, or as ZONE=C,HEAD for zones.")
    return value(texts[0])


def _with_zone(text: str, groups: Collection[str]) -> tuple[str, str | None] | None:
    """The text split at its first `=`, unless that belongs to a comparison or to an argument."""
    name, sign, rest = (part.strip() for part in text.partition("="))
    is_comparison = name.endswith(("<", ">", "!")) or rest.startswith("=")
    is_argument = name.count("(") > name.count(")")
    if not sign:
        return None
    if (is_comparison or is_argument) and named_group(name, rest, groups)[0] not in groups:
        return None
    return name, rest or None


def _exchange(flag: str, text: str, scalar: Read, *, needs_head: bool) -> tuple[Any, Any]:
    """A conductance and a head. Commas inside brackets belong to a formula."""
    parts = [""]
    depth = 0
    for letter in text:
        depth += {"(": 1, ")": -1}.get(letter, 0)
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    if len(parts) == 1 and not needs_head:
        parts.append("0")
    if len(parts) != 2:
        raise ValueError(f"--{flag} needs a conductance and a head, as in 1e-5,12, not {text!r}.")
    return scalar(parts[0].strip()), scalar(parts[1].strip())
