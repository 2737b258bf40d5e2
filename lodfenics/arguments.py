"""Checks of users' arguments that several entry points share."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


class LodWarning(UserWarning):
    """A result is delivered, but with a caveat."""


def integer(name: str, value: Any, minimum: int) -> int:
    """`value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and positive, or zero where that is allowed."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {'zero or ' * or_zero}positive, not {value}.")
    return result


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """`value`, if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value
