"""Checks of users' arguments that several entry points share."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from lodfenics.support.messages import Argument, Message


def _must(name: str, demand: str) -> Message:
    return Message(Argument(name), f" must be {demand}.")


def integer(name: str, value: Any, minimum: int) -> int:
    """`value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(_must(name, f"an integer, not {value!r}"))
    if int(value) < minimum:
        raise ValueError(_must(name, f"at least {minimum}, not {value}"))
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive, or zero where that is allowed."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(_must(name, f"a number, not {value!r}"))
    try:
        result = float(value)
    except OverflowError:  # An integer of over 300 digits
        result = math.inf
    if not math.isfinite(result) or result < 0 or (result == 0 and not or_zero):
        sign = "zero or positive" if or_zero else "positive"
        raise ValueError(_must(name, f"finite and {sign}, not {value}"))
    return result


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """`value`, if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(_must(name, f"one of {', '.join(map(repr, allowed))}, not {value!r}"))
    return value
