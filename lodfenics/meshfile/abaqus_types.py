"""The element types of Abaqus and CalculiX, told from their names."""

import re
from dataclasses import dataclass

from lodfenics.meshfile.checks import FACES
from lodfenics.meshfile.errors import unsupported

# A name has a family, the number of nodes, and letters for the formulation.
_FAMILIES = {
    r"(?:A|D|DC|E|EM|F)?C3D|Q3D|SC|CSS": {
        **{4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"},
        **{8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    },
    r"CPS|CPEG?|(?:A|D|DC)?CG?AX|(?:A|D|DC|EM)C2D|(?:SF)?M3D|R3D|D?S|STRI": {
        **{3: "triangle", 6: "triangle", 65: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    },
    r"(?:T|RB|FP)[23]D|(?:A|D|DC)C1D|R2D|RAX": {2: "line", 3: "line"},
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")
# Masses, springs and the like, which fill no part of the domain.
_LUMPED = re.compile(r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT)\w*")
# The corners of the faces S1, S2 and so on. For solids, that is also our order.
_SIDES: dict[str, list[tuple[int, ...]]] = {
    **FACES,
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
}


@dataclass(frozen=True)
class ElementType:
    """A type of element.

    Attributes:
        shape: A key of `DIMENSION`.
        size: Its number of nodes.
        is_beam: Whether one more node may follow, which gives the orientation.
    """

    shape: str
    size: int
    is_beam: bool = False


def element_type(name: str, place: str) -> ElementType | None:
    """The type of this name in upper case, or None if it has no extent."""
    if _LUMPED.fullmatch(name):
        return None
    if beam := _BEAM.fullmatch(name):  # The last digit is the order, and a cubic one has two nodes.
        return ElementType("line", 3 if beam[1] == "2" else 2, is_beam=True)
    for family, shapes in _FAMILIES.items():
        # V stands for a variable number of nodes.
        match = re.fullmatch(rf"(?:{family})(\d+)(?:[A-UW-Z]+5?)?", name)
        if match and (number := int(match[1])) in shapes:
            return ElementType(shapes[number], 6 if number == 65 else number)
    raise unsupported(f"the element type {name!r} of {place}")


def face_corners(shape: str, corners: int, face: str) -> tuple[int, ...] | None:
    """Those of a face such as S3, the edge E3 of a shell, or END1. None if there is no such."""
    if face in ("SPOS", "SNEG"):
        return tuple(range(corners))
    match = re.fullmatch(r"(?:S|E|END)([1-6])", face)
    if match and int(match[1]) <= len(_SIDES[shape]):
        return _SIDES[shape][int(match[1]) - 1]
    return None
