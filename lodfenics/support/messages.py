"""Texts of errors and warnings that carry the arguments they name as data.

Python's users read `method="exact"` where the command's users read `--method exact`.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_PACKAGE = f"{Path(__file__).parent.parent}{os.sep}"


class LodWarning(UserWarning):
    """A result is delivered, but with a caveat."""


@dataclass(frozen=True)
class Argument:
    """An argument of a public call, and perhaps a value for it."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        if self.value is None:
            return self.name
        if isinstance(self.value, str):
            return f'{self.name}="{self.value}"'
        return f"{self.name}={self.value}"


class Message(str):
    """A text in Python's spelling that remembers its parts: words and `Argument`s."""

    parts: tuple[str | Argument, ...]

    def __new__(cls, *parts: str | Argument) -> "Message":
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def spelt(self, spell: Callable[[Argument], str]) -> str:
        """The text with another spelling of the arguments."""
        words = []
        for part in self.parts:
            if isinstance(part, Argument):
                words.append(spell(part))
            else:
                words.append(part.spelt(spell) if isinstance(part, Message) else part)
        return "".join(words)


def message_of(error: BaseException) -> Message:
    """The text of an error or a warning, with its arguments if it has any."""
    if len(error.args) == 1 and isinstance(error.args[0], Message):
        return error.args[0]
    return Message(str(error))


def warn(*parts: str | Argument) -> None:
    """Give a `LodWarning` that points at the user's line."""
    warnings.warn(LodWarning(Message(*parts)), skip_file_prefixes=(_PACKAGE,))
