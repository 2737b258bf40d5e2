"""The labels, sets and surfaces of an Abaqus deck.

Each instance is a scope with labels and names of its own, and scope 0 is what lies outside all.
There, `WALL-1.7` and `WALL-1.Top` mean a label and a set of the instance `WALL-1`.
"""

from collections import defaultdict

import numpy as np

from lodfenics.meshfile.abaqus_cards import Card, place_of_line
from lodfenics.meshfile.abaqus_types import face_corners
from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import NodeSet
from lodfenics.meshfile.errors import damaged

_LABELS = 2**32  # Of a scope. Abaqus allows nine digits.
_NONE = np.empty(0, np.int64)

# The keyword, the scope, and the name in upper case.
type _Key = tuple[str, int, str]


def as_keys(scope: int, labels: np.ndarray, card: Card) -> np.ndarray:
    """Numbers that also tell the scope."""
    if not ((labels >= 0) & (labels < _LABELS) & (labels == np.rint(labels))).all():
        raise damaged(f"{card.place} has a label that is no whole number of up to nine digits")
    return scope * _LABELS + labels.astype(np.int64)


class Labels:
    """Finds the nodes or the elements by their keys, which are given in the order of the rows."""

    def __init__(self, keys: np.ndarray) -> None:
        self._keys = keys
        self._distinct, self._rows = np.unique(keys, return_index=True)

    def label(self, row: int) -> int:
        """As the file has it."""
        return int(self._keys[row] % _LABELS)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The first row with each key, or -1."""
        if not len(self._rows):
            return np.full(keys.shape, -1)
        at = np.searchsorted(self._distinct, keys).clip(max=len(self._rows) - 1)
        return np.where(self._distinct[at] == keys, self._rows[at], -1)

    def in_range(self, first: int, last: int, step: int) -> np.ndarray:
        """The rows of those keys in a range that exist."""
        part = slice(*np.searchsorted(self._distinct, [first, last + 1]))
        return self._rows[part][(self._distinct[part] - first) % step == 0]

    def repeats(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row whose key came before: the first row with it, and the row itself."""
        if len(self._rows) == len(self._keys):
            return _NONE, _NONE
        firsts = self.find(self._keys)
        again = np.flatnonzero(firsts != np.arange(len(firsts)))
        return firsts[again], again


class Sets:
    """The sets and surfaces of a deck, as rows of the points or positions of elements.

    Args:
        scopes: The name of each.

    Attributes:
        nodes: The labels of all nodes.
        elements: Those of all elements.
    """

    def __init__(self, scopes: list[str]) -> None:
        self.nodes = self.elements = Labels(_NONE)
        self._scopes = scopes
        self._indices = {name.upper(): index for index, name in enumerate(scopes)}
        self._members: dict[_Key, list[np.ndarray]] = defaultdict(list)
        self._spelled: dict[_Key, str] = {}
        self._listed: list[_Key] = []  # The element sets with a card of their own.
        self._internal: set[_Key] = set()

    def add(self, keyword: str, scope: int, name: str, members: np.ndarray) -> _Key:
        """Start or extend a set."""
        key = (keyword, scope, name.upper())
        self._members[key].append(members)
        self._spelled.setdefault(key, name)
        return key

    def read(self, scope: int, card: Card, found: Collector) -> None:
        """Take in a card, if it is a set or a surface."""
        if card.keyword == "SURFACE":
            self._read_surface(scope, card, found)
        elif card.keyword in ("NSET", "ELSET"):
            self._read_set(scope, card, found)

    def hand_over(self, found: Collector) -> None:
        """Make the groups. The name of a part's set also stands for it in all instances."""
        has_several = len(self._scopes) > 2
        groups: dict[tuple[str, str], tuple[str, list[np.ndarray]]] = {}
        # Element sets come first, so that their tags do not depend on the other kinds.
        keys = dict.fromkeys([*self._listed, *self._members])
        for key in sorted(keys, key=lambda key: key[0] != "ELSET"):
            keyword, scope, upper = key
            if key in self._internal:
                continue
            names = []
            is_shadowed = scope > 0 and (keyword, 0, upper) in self._members
            if not is_shadowed:
                names.append(self._spelled[key])
            if scope > 0 and (has_several or is_shadowed):
                names.append(f"{self._scopes[scope]}.{self._spelled[key]}")
            for name in names:
                groups.setdefault((keyword, name.upper()), (name, []))[1].extend(self._members[key])
        for (keyword, _), (name, parts) in groups.items():
            members = np.unique(np.concatenate(parts))
            if keyword in ("NSET", "NODESURFACE"):
                found.node_sets.append(NodeSet(name, members))
            else:
                found.add_group(members, name)

    def _read_set(self, scope: int, card: Card, found: Collector) -> None:
        keyword = card.keyword
        options = card.options(keyword, "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        inner = scope
        if instance := options.get("INSTANCE"):
            if instance.upper() not in self._indices:
                raise damaged(f"{card.place} names no instance that the file has")
            inner = self._indices[instance.upper()]
        parts = [_NONE]
        if keyword == "NSET" and "ELSET" in options:
            positions = self._resolve("ELSET", inner, [options["ELSET"]], card)
            parts += [b.nodes[np.isin(b.positions, positions)].ravel() for b in found.blocks]
        if "GENERATE" in options:
            for number, file, entries in card.rows():
                parts.append(self._generated(keyword, inner, entries, place_of_line(number, file)))
        else:
            entries = [entry for _, _, entries in card.rows() for entry in entries]
            parts.append(self._resolve(keyword, inner, entries, card))
        key = self.add(keyword, scope, options[keyword], np.concatenate(parts))
        if keyword == "ELSET":
            self._listed.append(key)
        elif "INTERNAL" in options:
            self._internal.add(key)

    def _labels(self, keyword: str, place: str) -> Labels:
        if keyword == "NSET":
            return self.nodes
        if len(again := self.elements.repeats()[1]):
            raise damaged(f"{place} is ambiguous: element {self.elements.label(again[0])} repeats")
        return self.elements

    def _generated(self, keyword: str, scope: int, entries: list[str], place: str) -> np.ndarray:
        numbers = [int(entry) for entry in entries if entry.strip().isdecimal()]
        if len(numbers) != len(entries) or len(numbers) not in (2, 3) or 0 in numbers[2:]:
            raise damaged(f"{place} is truncated, or is not a first label, a last one and a step")
        first, last, step = (min(number, _LABELS - 1) for number in [*numbers, 1][:3])
        start = scope * _LABELS
        return self._labels(keyword, place).in_range(start + first, start + last, step)

    def _resolve(self, keyword: str, scope: int, entries: list[str], card: Card) -> np.ndarray:
        """The members that some labels and names stand for. Labels without an owner add none."""
        keys = []
        parts = {}
        for entry in filter(None, (entry.strip().replace('"', "").upper() for entry in entries)):
            inner, name = scope, entry
            instance, dot, rest = entry.partition(".")
            if dot and instance in self._indices:
                inner, name = self._indices[instance], rest
            if name.isdecimal():
                keys.append(inner * _LABELS + min(int(name), _LABELS - 1))
            elif (key := (keyword, inner, name)) in self._members:
                parts[key] = np.unique(np.concatenate(self._members[key]))
            else:
                raise damaged(
                    f"{card.place} lists {entry[:40]!r}, which is no label or earlier set"
                )
        rows = self._labels(keyword, card.place).find(np.array(keys, np.int64))
        return np.concatenate([rows[rows >= 0], *parts.values()])

    def _read_surface(self, scope: int, card: Card, found: Collector) -> None:
        name = card.parameters.get("NAME", "")
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        by_face = defaultdict(list)
        for _, _, entries in card.rows():
            by_face["".join(entries[1:2]).strip().upper()].append(entries[0])
        is_listed = bool(name) and not {"COMBINE", "CROP"} & card.parameters.keys()
        if is_listed and kind == "NODE":
            entries = [entry for entries in by_face.values() for entry in entries]
            self.add("NODESURFACE", scope, name, self._resolve("NSET", scope, entries, card))
        elif (
            is_listed and kind == "ELEMENT" and (sides := self._sides(scope, card, by_face, found))
        ):
            self.add("SURFACE", scope, name, np.concatenate([found.add_sides(*s) for s in sides]))
        else:
            found.notices.append(
                f"{card.place} is not read. Only a list of nodes, or of elements with faces such "
                "as S1, is supported."
            )

    def _sides(self, scope: int, card: Card, by_face: dict, found: Collector) -> list[tuple]:
        """The arguments of `add_sides` for a surface, or none if it has an unknown face."""
        blocks = [block for block in found.blocks if len(block.nodes)]
        starts = [block.positions[0] for block in blocks]
        sides = []
        for face, entries in by_face.items():
            positions = self._resolve("ELSET", scope, entries, card)
            owners = np.searchsorted(starts, positions, side="right") - 1
            for owner in np.unique(owners).tolist():
                block = blocks[owner]
                if (corners := face_corners(block.shape, block.corners.shape[1], face)) is None:
                    return []
                sides.append((block, positions[owners == owner] - starts[owner], corners))
        return sides
