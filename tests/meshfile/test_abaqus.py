"""Abaqus decks: parts, instances, includes, types, sets and surfaces."""

import re

import numpy as np
import pytest
from helpers.mesh_writers import ELEMENTS, lines, members, point_sets, read
from helpers.refusals import assert_refused

from lodfenics.support import memory

# Two unit squares side by side. Nodes 1 to 3 lie at y = 0.
POINTS = np.array([(x, y) for y in (0.0, 1.0) for x in (0.0, 1.0, 2.0)])
CELLS = np.array([(1, 2, 5, 4), (2, 3, 6, 5)])
NODES = f"*Node\n{lines(POINTS)}"
STRIP = f"{NODES}*Element, type=DC2D4\n{lines(CELLS)}"
WEST = point_sets([[(0, 0), (0, 1)]])


@pytest.fixture
def deck(tmp_path):
    def write(text, name="deck.inp"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def assembly(part, *placings, rest=""):
    instances = "".join(
        f"*Instance, name=Wall-{n}, part=WALL\n{placing}*End Instance\n"
        for n, placing in enumerate(placings, 1)
    )
    return f"*Part, name=Wall\n{part}*End Part\n*Assembly, name=A\n{instances}{rest}*End Assembly\n"


def test_an_instance_is_shifted_and_then_turned(deck):
    quarter_turn = "10., 0., 0.\n10., 0., 0., 10., 0., 2., 90.\n"
    rest = "*Elset, elset=Far, instance=wall-2\n2\n*Elset, elset=Both\nWall-1.1, WALL-2.clay\n"
    mesh = read(deck(assembly(STRIP + "*Elset, elset=Clay\n1,\n", "", quarter_turn, rest=rest)))
    first = point_sets([[(0, 0), (1, 0), (1, 1), (0, 1)]])
    second = point_sets([[(10, 0), (10, 1), (9, 1), (9, 0)]])
    assert members(mesh, "Wall-1.Clay") == first
    assert members(mesh, "Wall-2.Clay") == second
    assert members(mesh, "Clay") == members(mesh, "Both") == first | second
    assert members(mesh, "Far") == point_sets([[(10, 1), (10, 2), (9, 2), (9, 1)]])
    assert (len(mesh.cells), mesh.notices) == (4, [])


def test_the_mesh_may_stand_in_the_instance(deck):
    text = assembly(
        "", f"0, 5\n{STRIP}*Elset, elset=Set-1\n1\n", rest="*Elset, elset=Set-1\nWall-1.2\n"
    )
    mesh = read(deck(text))
    assert mesh.points.min(axis=0).tolist() == [0, 5]
    assert members(mesh, "Set-1") == point_sets([POINTS[CELLS[1] - 1] + (0, 5)])
    assert members(mesh, "Wall-1.Set-1") == point_sets([POINTS[CELLS[0] - 1] + (0, 5)])


def test_parts_without_an_instance(deck):
    spare = f"*Part, name=Spare\n{STRIP}*End Part\n"
    assert len(read(deck(spare)).cells) == 2
    mesh = read(deck(spare + assembly(STRIP, "")))
    assert (len(mesh.cells), "SPARE" in mesh.notices[0]) == (2, True)
    assert_refused(deck(spare + spare.replace("Spare", "Other")), r"no \*Instance")


@pytest.mark.parametrize(
    ("shape", "size", "names"),
    [
        ("triangle", 3, "DC2D3 CPE3H S3R STRI3 M3D3 DS3"),
        ("triangle", 6, "DC2D6 CPS6M STRI65 CPE6MP"),
        ("quad", 4, "dc2d4 CPE4P CPEG4R S4R5 DCC2D4D SFM3D4 AC2D4"),
        ("quad", 8, "DC2D8E CPS8R S8R5"),
        ("tetra", 4, "DC3D4 C3D4H C3D4P"),
        ("tetra", 10, "DC3D10 C3D10HS C3D10MT"),
        ("pyramid", 5, "C3D5"),
        ("wedge", 15, "DC3D15 C3D15H"),
        ("hexahedron", 8, "DCC3D8 C3D8RT C3D8P SC8R Q3D8 EMC3D8"),
        ("hexahedron", 20, "DC3D20 C3D20RP"),
    ],
)
def test_element_types(deck, shape, size, names):
    corners = ELEMENTS[shape]
    points = np.r_[corners, np.full((size - len(corners), corners.shape[1]), 0.1)]
    labels = [f"{label}," for label in range(1, size + 1)]
    element = f"7,{''.join(labels[:15])}\n{''.join(labels[15:])}\n"
    for name in names.split():
        mesh = read(deck(f"*Node\n{lines(points)}*Element, type={name}\n{element}"))
        assert mesh.points.tolist() == corners.tolist()
        assert mesh.listing.shape == (1,)


@pytest.mark.parametrize(
    ("name", "nodes"), [("DC1D3", "1,2,3"), ("B32", "1,2,3,4"), ("B31", "1,3,4")]
)
def test_the_ends_of_a_line(deck, name, nodes):
    mesh = read(deck(f"{NODES}*Element, type={name}\n1,{nodes}\n"))
    assert mesh.points.tolist() == [[0], [2]]


@pytest.mark.parametrize(
    ("shape", "name", "faces"),
    [
        ("triangle", "CPS3", "12 23 31"),
        ("quad", "CPS4", "12 23 34 41"),
        ("tetra", "C3D4", "123 142 243 341"),
        ("wedge", "C3D6", "123 465 1254 2365 3146"),
        ("hexahedron", "C3D8", "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_faces_as_the_manual_of_abaqus_numbers_them(deck, shape, name, faces):
    points = ELEMENTS[shape]
    text = f"*Node\n{lines(points)}*Element, type={name}, elset=E\n"
    text += lines([range(1, len(points) + 1)])
    for n in range(1, len(faces.split()) + 1):
        text += f"*Surface, name=F{n}\n{'e' if n % 2 else 1}, S{n}\n"
    mesh = read(deck(text))
    for n, face in enumerate(faces.split(), 1):
        expected = {tuple(points[int(digit) - 1]) for digit in face}
        assert set().union(*members(mesh, f"F{n}")) == expected


def test_sets_are_extended_generated_and_combined(deck):
    sets = (
        '*ELSET, ELSET="Left, low"\n1\n*elset,\n elset=Even, gen\n2, 999999999999, 2\n'
        '*Elset, elset=All\n"even"\n'
        "*Elset, elset=ALL\n1, 77\n*Nset, nset=West\n1\n** More\n*Nset, nset=west\n4\n"
        "*Surface, type=NODE, name=Bank\nWest, 1.\n*Nset, nset=All, elset=All\n"
    )
    mesh = read(deck(STRIP + sets))
    assert [len(members(mesh, name)) for name in ("Left, low", "Even", "All")] == [1, 1, 2]
    assert members(mesh, "West") == members(mesh, "Bank") == WEST
    assert mesh.notices == []


def test_includes_are_text_in_their_place(deck):
    deck(lines(POINTS[:3]) + "*Include, input=upper.txt\n", "mesh/lower.txt")
    deck("", "mesh/upper.txt").write_text(lines(POINTS[3:], 4), "utf-16")
    deck(lines(CELLS), "cells.txt")
    text = '*Node\n*INCLUDE, INPUT="mesh\\lower.txt"\n*Element, type=CPS4, input=cells.txt\n'
    mesh = read(deck(text))
    assert mesh.points[mesh.cells].tolist() == POINTS[CELLS - 1].tolist()


def test_an_include_stays_in_the_folder_of_the_deck(deck, tmp_path):
    other = deck(STRIP, "other.inp")
    (tmp_path / "job").mkdir()
    (tmp_path / "job" / "link.inp").symlink_to(other)
    for name in ("../other.inp", other, "link.inp"):
        assert_refused(deck(f"*Include, input={name}\n", "job/deck.inp"), "line 1.*outside")
    assert_refused(deck("**\n*Include, input=absent.inp\n"), "line 2.*absent.inp is missing")
    assert_refused(deck("*Include, input=deck.inp\n" * 2), "includes itself")
    deck("1, 0, 0\n2, <width>, 0\n", "nodes.txt")
    assert_refused(deck("*Node, input=nodes.txt\n"), "'<width>'.* line 2 of nodes.txt")


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("*Ngen\n1, 3\n", "*Ngen in line 11, which is not supported"),
        ("*ELGEN\n1, 4\n", "*ELGEN in line 11"),
        ("*N Map, nset=A, type=SCALE\n", "*N Map in line 11"),
        ("*Tie, name=T\nA, B\n", "*Tie in line 11"),
        ("*System\n1., 0., 0.\n", "*System in line 11"),
        ("*Node, system=C\n9, 1., 30.\n", "cylindrical or spherical coordinates after *Node in"),
        ("*Element, type=COH2D4\n3, 1, 2, 5, 4\n", "'COH2D4' of *Element in line 11"),
        ("*Element, type=C3D15V\n", "'C3D15V'"),
        ("*Element, type=CPS4, offset=3\n", "parameter OFFSET"),
        ("*Element, type=CPS3\n3, 1, 2\n4, 1, 2, 4\n", "line 13 does not fit"),
        ("*Element, type=CPS3\n3, 1, 2\n", "truncated"),
        ("*Element, type=CPS3\n3, 1, 2, 9\n", "line 11 uses a node"),
        ("*Element, type=T2D2\n1, 1, 2\n*Elset, elset=A\n1\n", "element 1 repeats"),
        ("*Node\n2, 1.5, 0.\n", "node 2 is listed twice"),
        ("*Elset, elset=A\nB\n", "'B', which is no label"),
        ("*Elset, elset=A, generate\n1, 2, 0\n", "line 12"),
        ("*Element type=CPS3\n3, 1, 2, 4\n", "line 11 lacks a comma"),
        ("*Part, name=P\n", "truncated: *Part in line 11 has no end"),
        ("*Instance, name=I, library=old\n", "parameter LIBRARY"),
    ],
)
def test_what_cannot_be_applied_is_refused_with_its_line(deck, rest, cause):
    assert_refused(deck(STRIP + rest), re.escape(cause))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (STRIP + "*Equation\n2\n1, 11, 1., 3, 11, -1.\n", "*Equation in line 11"),
        (STRIP + "*Element, type=MASS, elset=M\n3, 1\n*Elset, elset=A\nM, 3\n", "['MASS']"),
        (STRIP + "*Surface, name=Skin\n1,\n", "*Surface in line 11 is not read"),
        (STRIP.replace("DC2D4", "DCAX4"), "axisymmetric"),
        (STRIP + "*System\n*Step\n*Node Output\nNT\n*Element Output\n*End Step\n", ""),
    ],
)
def test_what_is_left_out_gets_a_notice(deck, text, notice):
    mesh = read(deck(text))
    assert len(mesh.cells) == 2
    assert [notice in each for each in mesh.notices] == [True] * bool(notice)


def test_instances_beyond_the_memory_are_refused_before_they_are_made(deck, monkeypatch):
    path = deck(assembly(STRIP + "** remark\n" * 1000, *[""] * 200))
    monkeypatch.setattr(memory, "capacity", lambda: 10**6)
    with pytest.raises(memory.TooLargeError, match="its instances"):
        read(path)
