"""The keyword lines of an Abaqus deck, each with its lines of data, through all included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lodfenics.meshfile.errors import MeshFileError, damaged, unsupported
from lodfenics.meshfile.sidecars import sidecar
from lodfenics.meshfile.texts import MEMORY_PER_BYTE, doubt_last_number, plain_text
from lodfenics.support import memory

# A star that starts a line, but not two. After a comma, the parameters go on in the next line.
_KEYWORD_LINE = re.compile(r"^[ \t]*\*(?!\*)((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z]))*.*)", re.MULTILINE)
_ENTRY = re.compile(r'(?:"[^"]*"|[^,])+')
# Far beyond any real deck. They end the reading of files that include each other.
_MOST_FILES = 1000
_MOST_DEPTH = 20


@dataclass(frozen=True)
class _Text:
    """Lines of data, which start in the given line of a file. The main file has no name."""

    content: str
    line: int
    file: str


@dataclass(frozen=True)
class Card:
    """A keyword with its parameters and data.

    Attributes:
        keyword: In upper case and without blanks, as are the parameters' names.
        parameters: Their values as they are spelled, without quotes.
        place: The keyword as it is spelled and its line, for a message.
        texts: The data, which may go on in other files.
    """

    keyword: str
    parameters: dict[str, str]
    place: str
    texts: list[_Text] = field(default_factory=list)

    def options(self, *known: str) -> dict[str, str]:
        """The parameters under their full names. The first is required, and others are refused."""
        options = {}
        for given, value in self.parameters.items():
            if (name := next((name for name in known if name.startswith(given)), None)) is None:
                raise unsupported(f"the parameter {given} of {self.place}")
            options[name] = value
        if known[0] and not options.get(known[0]):
            raise damaged(f"the file is truncated or damaged: {self.place} has no {known[0]}")
        return options

    def rows(self) -> Iterator[tuple[int, str, list[str]]]:
        """For each line of data: its number, its file, and its entries without a last comma."""
        for text in self.texts:
            for number, line in enumerate(text.content.split("\n"), text.line):
                line = line.strip().rstrip(", \t")
                if line and not line.startswith("**"):
                    yield number, text.file, line.split(",")


def place_of_line(number: int, file: str) -> str:
    """For a message."""
    return f"line {number} of {file}" if file else f"line {number}"


def read_cards(path: Path, notices: list[str]) -> list[Card]:
    """All cards of a deck, in their order. Further notices join the given ones."""
    cards = [Card("", {}, "the start")]
    sizes: list[int] = []

    def read(source: Path, file: str, depth: int) -> None:
        sizes.append(source.stat().st_size)
        if len(sizes) > _MOST_FILES or depth > _MOST_DEPTH:
            raise MeshFileError(
                f"it includes more than {_MOST_FILES:,} files, or more than {_MOST_DEPTH} within "
                f"each other. Check whether {file} includes itself."
            )
        memory.require(MEMORY_PER_BYTE * sum(sizes), "reading it", "Use a coarser mesh.")
        content = plain_text(source.read_bytes(), notices)
        doubt_last_number(content, notices)
        before, *parts = _KEYWORD_LINE.split(content.decode(errors="replace"))
        cards[-1].texts.append(_Text(before, 1, file))
        line = 1 + before.count("\n")
        for header, data in zip(parts[::2], parts[1::2], strict=True):
            card = _card(header, place_of_line(line, file))
            if card.keyword != "INCLUDE":
                cards.append(card)
            if card.keyword in ("INCLUDE", "NODE", "ELEMENT"):
                for name in (v for k, v in card.parameters.items() if "INPUT".startswith(k)):
                    included = sidecar(
                        path, _from_deck(path, source, name), f"{card.place}: the file"
                    )
                    read(included, name, depth + 1)
            line += header.count("\n")
            cards[-1].texts.append(_Text(data, line, file))
            line += data.count("\n")

    read(path, "", 0)
    if len(cards) == 1:
        raise damaged("it has no keyword line, so it is truncated or no Abaqus deck")
    return cards[1:]


def _card(header: str, line: str) -> Card:
    keyword, _, rest = header.partition(",")
    if "=" in keyword:
        raise damaged(f"the keyword in {line} lacks a comma before its parameters")
    parameters = {}
    for entry in _ENTRY.findall(rest):
        name, _, value = entry.partition("=")
        if name.strip():
            parameters["".join(name.split()).upper()] = value.strip().strip('"')
    card = Card("".join(keyword.split()).upper(), parameters, f"*{keyword.strip()[:40]} in {line}")
    if card.keyword == "INCLUDE":
        card.options("INPUT")
    return card


def _from_deck(deck: Path, source: Path, name: str) -> str:
    """Abaqus looks for a file beside the deck, and others look beside the file that names it."""
    if source == deck or (deck.resolve().parent / name).exists():
        return name
    return str(source.parent.relative_to(deck.resolve().parent) / name)
