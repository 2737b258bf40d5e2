"""A file without a valid mesh raises an error that names it and the cause."""

import struct
import warnings

import numpy as np
import pytest
from helpers.meshes import ENCODINGS, HALVES, SQUARE
from helpers.msh_writer import box, write_msh
from helpers.refusals import assert_refused, cut_places
from scipy.spatial.transform import Rotation

from lodfenics.meshfile import MeshFileError, read_mesh
from lodfenics.meshfile.formats import parse
from lodfenics.meshfile.prepare import prepare
from lodfenics.support import memory

CUBE = [(*xy, z) for z in (0, 1) for xy in SQUARE]
INVALID = {
    "collinear": ([(0, 0), (0.1, 0.3), (0.3, 0.9)], "triangle", [(0, 1, 2)], "zero measure"),
    "repeated node": (CUBE, "tetra", [(0, 1, 2, 2)], "zero measure"),
    "coplanar": (SQUARE, "tetra", [range(4)], "zero measure"),
    "no length": ([(1, 0), (1, 0)], "line", [(0, 1)], "zero measure"),
    "flat hexahedron": (SQUARE * 2, "hexahedron", [range(8)], "zero measure"),
    "bow tie": (SQUARE, "quad", [(0, 1, 3, 2)], "non-convex"),
    "dart": ([(0, 0), (1, 0), (0.2, 0.2), (0, 1)], "quad", [range(4)], "non-convex"),
    "dented": ([(0.7, 0.7, 0.7), *CUBE[1:]], "hexahedron", [range(8)], "non-convex"),
    "folded triangles": (SQUARE, "triangle", [(0, 1, 2), (1, 0, 3)], "folded"),
    "folded tetrahedra": (CUBE, "tetra", [(0, 1, 2, 4), (0, 2, 1, 5)], "folded"),
    "folded quads": ([*SQUARE, (0, 2), (1, 2)], "quad", [range(4), (1, 0, 4, 5)], "folded"),
    "folded hexahedra": (
        [*CUBE, *[(*xy, 2) for xy in SQUARE]],
        "hexahedron",
        [range(8), (0, 1, 2, 3, 8, 9, 10, 11)],
        "folded",
    ),
    "folded intervals": ([[0], [2], [1]], "line", [(0, 1), (1, 2)], "overlap"),
    "nested intervals": ([[0], [3], [1], [2]], "line", [(0, 1), (2, 3)], "overlap"),
    "three in a plane": (
        [*SQUARE, (2, 1)],
        "triangle",
        [(0, 2, 1), (0, 2, 3), (0, 2, 4)],
        "folded",
    ),
    "three solids": (CUBE, "tetra", [(0, 1, 2, n) for n in (4, 5, 6)], "more than two"),
    "folded branch": ([*SQUARE, (2, 0)], "line", [(0, n) for n in (1, 2, 3, 4)], "folded"),
    "star": (
        [(0, 0), *[(np.cos(n / 6), np.sin(n / 6)) for n in range(33)]],
        "line",
        [(0, n) for n in range(1, 34)],
        "more than 32",
    ),
    "only points": (SQUARE, "vertex", [[0]], "no cells"),
    "not a number": ([(np.nan, 0), (1, 0)], "line", [(0, 1)], "not finite"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mesh.msh"


@pytest.mark.parametrize("case", INVALID)
@pytest.mark.parametrize(
    ("size", "shift", "turn"), [(1, 0, 0), (1e-6, 0, 1), (1e5, 0, 0), (1, 1e6, 1)]
)
def test_invalid_cells_at_any_size_and_place(path, case, size, shift, turn):
    points, shape, cells, cause = INVALID[case]
    points = np.array([[*point, 0, 0][:3] for point in points], float)
    points = size * Rotation.from_rotvec([turn] * 3).apply(points) + shift
    assert_refused(write_msh(path, points, [(shape, cells, ())]), cause)


@pytest.mark.parametrize("shape", ["triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize("turn", [0, 1])
def test_an_inclusion_meshed_on_top_of_the_domain(path, shape, turn):
    points, blocks, _ = box(shape, 4)
    inclusion = [(kind, rows + len(points), tags) for kind, rows, tags in blocks]
    points = np.concatenate([points, 0.3 * points + 0.31 * points.max(axis=0)])
    points = Rotation.from_rotvec([turn] * 3).apply(points)
    assert_refused(write_msh(path, points, blocks + inclusion), "overlap others")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", "", "empty"),
        ("a.vtu", " \n", "empty"),
        ("a.geo", "Include 'b.geo';", "geometry script"),
        ("a.msh", "size = 1;\nPoint(1) = {0, 0, 0};", "geometry script"),
        ("a.step", "ISO-10303-21;", "CAD model"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1", "Git LFS"),
        ("a.msh", "$NOD\n0\n$ENDNOD", "version 1"),
        ("a.msh", "hello", r"no \$MeshFormat"),
        ("a.txt", "hello", "no known mesh format"),
        ("a.vtu", "hello", "not in the vtu format"),
        ("a.xdmf", "<Xdmf", "not in the xdmf format"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "before meshing"),
    ],
)
def test_files_that_are_no_mesh(tmp_path, capfd, name, text, cause):
    (tmp_path / name).write_text(text)
    assert_refused(tmp_path / name, cause)
    assert capfd.readouterr() == ("", "")


def test_bad_paths_and_arguments(path):
    with pytest.raises(FileNotFoundError):
        read_mesh(path)
    assert_refused(path, "no such file")
    assert_refused(path.parent, "folder")
    with pytest.raises(TypeError, match="path"):
        read_mesh(None)
    with pytest.raises(TypeError, match="comm"):
        read_mesh(path, 0)


@pytest.mark.parametrize(
    ("version", "old", "new", "cause"),
    [
        ("2.2", "$Nodes\n4", "$Nodes\n4000000000000", "claims more"),
        ("2.2", "$Nodes\n4", "$Nodes\n3", "holds more"),
        ("2.2", "$Elements\n2", "$Elements\n" + "9" * 30, "claims more"),
        ("2.2", "$PhysicalNames\n1", "$PhysicalNames\n99", "claims more"),
        ("4.1", "$Nodes\n1 4", "$Nodes\n1 4000000000000", "claims more"),
        ("4.1", "$Nodes\n1 4", "$Nodes\n1000000000000 4", "claims more"),
        ("4.1", "$Elements\n1 2", "$Elements\n1 3", "claims more"),
        ("4.1", "\n2 1 2 2\n", "\n2 1 2 2000000000000\n", "claims more"),
        ("4.1", "\n2 1 2 2\n", "\n2 1 34 2\n", "element type 34"),
        ("4.1", "\n0 0 1 0\n", "\n0 0 1000000000000 0\n", "claims more"),
        ("4.1", "4.1 0 8", "3 0 8", "version 3"),
        ("4.1", "1.0 1.0", "1,0 1,0", "'1,0' where a number"),
        ("2.2", "1 3 4\n", "1 3 9\n", "node 9"),
        ("2.2", "\n4 0.0", "\n3 0.0", "node 3 is listed twice"),
        ("2.2", "\n1 2 2 1 ", "\n1 2 2 99999999999 ", "32 bits"),
    ],
)
def test_wrong_entries(path, version, old, new, cause):
    text = write_msh(path, SQUARE, HALVES, {"all": (2, 1)}, version=version).read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    assert_refused(path, cause)


def test_a_binary_header_that_claims_too_much(path):
    data = write_msh(path, SQUARE, HALVES, binary=True).read_bytes()
    path.write_bytes(data.replace(*(struct.pack("<3iQ", 2, 1, 0, n) for n in (4, 2**63))))
    assert_refused(path, "claims more")


def test_a_mesh_beyond_the_memory(path, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 1000)
    with pytest.raises(memory.TooLargeError, match=r"mesh\.msh.*memory"):
        read_mesh(write_msh(path, SQUARE, HALVES))


@pytest.mark.parametrize(("version", "binary"), ENCODINGS)
@cut_places
def test_every_truncation_is_refused(path, version, binary, every):
    data = write_msh(path, SQUARE, HALVES, version=version, binary=binary).read_bytes()
    for length in range(1, len(data) - 1, 3 * every):
        path.write_bytes(data[:length])
        assert_refused(path, "truncated")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "version",
    ["2.2", "4.1", *(pytest.param(v, marks=pytest.mark.long) for v in ("2.1", "4", "4.0"))],
)
def test_a_changed_byte_gives_a_mesh_or_a_refusal(path, version, binary):
    data = write_msh(path, *box("triangle"), version=version, binary=binary).read_bytes()
    random = np.random.default_rng(0)
    whole = prepare(parse(path))
    outcomes = []
    for _ in range(60):
        changed = bytearray(data)
        changed[random.integers(len(data))] = random.choice(list(b"\0\1\x7f\xff -.09e$\n"))
        path.write_bytes(changed)
        try:
            with warnings.catch_warnings(action="error"):
                found = prepare(parse(path))
        except MeshFileError:
            outcomes.append("refused")
            continue
        same = np.array_equal(found.points[found.cells], whole.points[whole.cells])
        outcomes.append("same" if same else "other")
        # One byte can move a node, or turn an element into another, but no more.
        assert abs(len(found.cells) - len(whole.cells)) <= 1
    # Many bytes belong to names, tags and bounding boxes, and many to counts and nodes.
    assert outcomes.count("same") >= 5
    assert outcomes.count("refused") >= 5
