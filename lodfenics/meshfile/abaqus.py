"""Parse the mesh in an input deck of Abaqus or CalculiX.

meshio 5.3 keeps only the last list of nodes, so it loses parts. It also passes over instances,
surfaces and the keywords that generate nodes, and lacks most element types.
"""

from array import array
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lodfenics.meshfile.abaqus_cards import Card, place_of_line, read_cards
from lodfenics.meshfile.abaqus_sets import Labels, Sets, as_keys
from lodfenics.meshfile.abaqus_types import ElementType, element_type
from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import Contents
from lodfenics.meshfile.errors import MeshFileError, damaged, unsupported
from lodfenics.meshfile.texts import MEMORY_PER_BYTE
from lodfenics.support import memory

# These make, move or join nodes and elements.
_REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "ADJUST", "TIE"),
)
# These couple or remove cells in one analysis, whose mesh may serve another without them.
_IGNORED = ("EQUATION", "MPC", "CONTACT", "CONTACTPAIR", "EMBEDDEDELEMENT", "MODELCHANGE")


@dataclass(frozen=True)
class _Scope:
    """An instance, or what lies outside all. Each has labels and names of its own."""

    name: str
    placing: Card | None = None
    cards: list[Card] = field(default_factory=list)


def parse_abaqus(path: Path) -> Contents:
    """Parse the nodes, elements, sets and surfaces of all instances."""
    found = Collector()
    cards = read_cards(path, found.notices)
    _check_keywords(cards, found.notices)
    scopes = _scopes(cards, found.notices)
    size = sum(len(text.content) for each in scopes for card in each.cards for text in card.texts)
    memory.require(MEMORY_PER_BYTE * size, "its instances", "Use a coarser mesh.")

    sets = Sets([scope.name for scope in scopes])
    points = _read_nodes(scopes, sets)
    _read_elements(scopes, sets, found)
    # Outside the instances, sets may refer to those inside.
    for index in [*range(1, len(scopes)), 0]:
        for card in scopes[index].cards:
            sets.read(index, card, found)
    sets.hand_over(found)
    return found.contents(points)


def _check_keywords(cards: list[Card], notices: list[str]) -> None:
    ignored: dict[str, str] = {}
    for card in cards:
        if card.keyword in _REFUSED or (card.keyword == "SYSTEM" and any(card.rows())):
            raise unsupported(card.place)
        if card.keyword in _IGNORED:
            ignored.setdefault(card.keyword, card.place)
    if ignored:
        notices.append(
            f"{', '.join(ignored.values())} and the like are ignored. All elements count, and "
            "only shared nodes join them."
        )
    # meshio calls every quadrilateral CAX4P.
    if "written by meshio" not in cards[0].texts[0].content:
        types = ((card, card.parameters.get("TYPE", "").upper()) for card in cards)
        if axial := [card for card, name in types if card.keyword == "ELEMENT" and "AX" in name]:
            notices.append(
                f"{axial[0].place} is axisymmetric, but is read as plane. For the body of "
                "revolution, multiply the coefficient, the source and fluxes by the radius."
            )


def _scopes(cards: list[Card], notices: list[str]) -> list[_Scope]:
    """The outer scope, and then each instance with the cards of its part."""
    scopes = [_Scope("")]
    parts: dict[str, list[Card]] = {}
    placed = set()
    current = scopes[0].cards
    opened: list[Card] = []
    for card in cards:
        if card.keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            opened.append(card)
        if card.keyword == "PART":
            name = card.options("NAME")["NAME"].upper()
            if name in parts:
                raise damaged(f"{card.place} has the name of an earlier part")
            current = parts[name] = []
        elif card.keyword == "INSTANCE":
            options = card.options("NAME", "PART")
            if (name := options.get("PART", "").upper()) not in parts:
                raise damaged(f"{card.place} names no part that the file has defined")
            placed.add(name)
            scopes.append(_Scope(options["NAME"], card, list(parts[name])))
            current = scopes[-1].cards
        elif card.keyword in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            opened = opened[:-1]
            current = scopes[0].cards
        else:
            current.append(card)
    if opened:
        raise damaged(f"the file is truncated: {opened[-1].place} has no end")

    meshed = [name for name, own in parts.items() if any(c.keyword == "ELEMENT" for c in own)]
    if len(scopes) == 1 and len(meshed) == 1:
        scopes[0].cards[:0] = parts[meshed[0]]
    elif len(scopes) == 1 and meshed:
        raise MeshFileError(f"it has the parts {meshed}, but no *Instance that places them.")
    elif unused := [name for name in meshed if name not in placed]:
        notices.append(f"the parts {unused} have no instance, and are left out.")
    return scopes


def _read_nodes(scopes: list[_Scope], sets: Sets) -> np.ndarray:
    """The points of all scopes. `sets` gets their labels."""
    keys = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    named = []
    for index, scope in enumerate(scopes):
        for card in (card for card in scope.cards if card.keyword == "NODE"):
            options = card.options("", "NSET", "INPUT", "SYSTEM")
            if options.get("SYSTEM", "R").upper() != "R":
                raise unsupported(f"cylindrical or spherical coordinates after {card.place}")
            table = _number_table(card, 4)
            keys.append(as_keys(index, table[:, 0], card))
            points.append(_placed(table[:, 1:], scope.placing))
            if name := options.get("NSET"):
                named.append((index, name, keys[-1]))
    joined = np.concatenate(points)
    sets.nodes = Labels(np.concatenate(keys))
    first, again = sets.nodes.repeats()
    if len(moved := again[(joined[first] != joined[again]).any(axis=1)]):
        raise damaged(f"node {sets.nodes.label(moved[0])} is listed twice, at different places")
    for index, name, members in named:
        sets.add("NSET", index, name, sets.nodes.find(members))
    return joined


def _number_table(card: Card, width: int) -> np.ndarray:
    """The first entries of each line. Those that are empty or left out are 0."""
    values = array("d")
    for number, file, entries in card.rows():
        entries = (entries + ["0"] * width)[:width]
        try:
            values.extend([float(entry) for entry in entries])
        except ValueError:
            values.extend([_number(entry, number, file) for entry in entries])
    return np.array(values).reshape(-1, width)


def _number(entry: str, line: int, file: str) -> float:
    try:
        return float(entry.strip().upper().replace("D", "E") or 0)  # Fortran writes 1.0D+03.
    except ValueError:
        raise _no_number(entry, line, file) from None


def _no_number(entry: str, line: int, file: str) -> MeshFileError:
    what = f"{entry.strip()[:40]!r} in place of a number in {place_of_line(line, file)}"
    return unsupported(what, is_sure=False)


def _placed(points: np.ndarray, instance: Card | None) -> np.ndarray:
    """An instance has a line with a shift, and then one with two points on an axis and an angle."""
    if instance is None:
        return points
    lengths = [len(entries) for _, _, entries in instance.rows()]
    if len(lengths) > 2 or max(lengths, default=0) > 7 or max(lengths[:-1], default=0) > 3:
        raise damaged(f"{instance.place} has more than a translation and a rotation")
    for length, row in zip(lengths, _number_table(instance, 7), strict=True):
        start, end, angle = row[:3], row[3:6], row[6]
        if length <= 3:
            points = points + start
        elif angle:
            if not (norm := np.linalg.norm(end - start)):
                raise damaged(f"{instance.place} has a rotation without an axis")
            turn = Rotation.from_rotvec(angle * (end - start) / norm, degrees=True).as_matrix()
            # A quarter turn is then exact, so that nodes which should coincide do.
            turn = np.where(abs(turn - turn.round()) < 1e-15, turn.round(), turn)
            points = start + (points - start) @ turn.T
    return points


def _read_elements(scopes: list[_Scope], sets: Sets, found: Collector) -> None:
    """Add the elements of all scopes. `sets` gets their labels."""
    keys = [np.empty(0, np.int64)]
    lumped = set()
    for index, scope in enumerate(scopes):
        for card in (card for card in scope.cards if card.keyword == "ELEMENT"):
            options = card.options("TYPE", "ELSET", "INPUT")
            positions = np.empty(0, np.int64)
            if (kind := element_type(options["TYPE"].upper(), card.place)) is None:
                lumped.add(options["TYPE"])
            else:
                table = as_keys(index, _element_table(card, kind), card)
                nodes = sets.nodes.find(table[:, 1:])
                if (nodes < 0).any():
                    raise damaged(f"{card.place} uses a node that the file does not list")
                if (kind.shape, kind.size) == ("line", 3):
                    nodes = nodes[:, [0, 2, 1]]  # The middle node stands between the ends.
                positions = found.add_elements(kind.shape, nodes)
                keys.append(table[:, 0])
            if name := options.get("ELSET"):
                sets.add("ELSET", index, name, positions)
    sets.elements = Labels(np.concatenate(keys))
    if lumped:
        found.notices.append(f"its elements of the types {sorted(lumped)} are left out.")


def _element_table(card: Card, kind: ElementType) -> np.ndarray:
    """Rows of a label and the nodes. An element may take several lines."""
    width = 1 + kind.size
    values = array("q")
    for number, file, entries in card.rows():
        missing = width - len(values) % width
        if len(entries) > missing + kind.is_beam:
            raise damaged(
                f"{place_of_line(number, file)} does not fit elements with {kind.size} nodes"
            )
        for entry in entries[:missing]:
            try:
                values.append(int(entry))
            except (ValueError, OverflowError):
                raise _no_number(entry, number, file) from None
    if len(values) % width:
        raise damaged(f"the file is truncated: the last element of {card.place} lacks nodes")
    return np.array(values, np.int64).reshape(-1, width)
