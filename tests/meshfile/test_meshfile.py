"""Valid gmsh files give the cells and groups that they list."""

import itertools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers.jobs import ROOT
from helpers.meshes import ENCODINGS, HALVES, SQUARE, as_sets, assert_holds, corners, group, measure
from helpers.msh_writer import FACET, TYPES, box, write_msh
from scipy.spatial.transform import Rotation

from lodfenics.meshfile import MeshFileWarning, file_cells, read_mesh

pytestmark = pytest.mark.filterwarnings("error::lodfenics.meshfile.MeshFileWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mesh.msh"


@pytest.mark.parametrize("shape", FACET)
@pytest.mark.parametrize(("version", "binary"), ENCODINGS)
def test_every_shape_in_every_version(path, shape, version, binary):
    data = read_mesh(write_msh(path, *box(shape), version=version, binary=binary))
    assert_holds(data, *box(shape))
    assert data.mesh.geometry.dim == data.mesh.topology.dim == TYPES[shape][1]
    assert measure(data.mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    "options",
    [
        {"newline": "\r\n"},
        {"newline": "\r"},
        {"newline": " \n\n"},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"binary": True, "byte_order": ">"},
    ],
    ids=str,
)
def test_ways_to_save_the_file(tmp_path, options):
    points, blocks, names = box("triangle")
    names["Rivière d'été, 5 $"] = names.pop("left")
    path = write_msh(tmp_path / "my mesh é.MSH", points, blocks, names, **options)
    assert_holds(read_mesh(str(path)), points, blocks, names)


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_code_page(path, binary):
    write_msh(path, SQUARE, HALVES, {"Süd œ": (2, 1)}, encoding="cp1252", binary=binary)
    with pytest.warns(MeshFileWarning, match="Windows-1252"):
        assert read_mesh(path).physical_groups == {"Süd œ": (2, 1)}


@pytest.mark.parametrize(("version", "binary"), ENCODINGS)
def test_missing_groups_and_names(path, version, binary):
    points, blocks, _ = box("triangle")
    bare = [(shape, rows, ()) for shape, rows, _ in blocks]
    data = read_mesh(write_msh(path, points, bare, version=version, binary=binary))
    assert data[1:] == (None, None, None, None, {})
    some = [blocks[0], *bare[1:4], blocks[4]]
    data = read_mesh(write_msh(path, points, some, version=version, binary=binary))
    assert measure(data.mesh) == pytest.approx(1)
    assert data.cell_tags.values.tolist() == [2] * 4
    assert data.facet_tags.values.tolist() == [1, 3, 1, 3]


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_cells_listed_twice_count_at_their_first_listing(path, version):
    blocks = [("triangle", [(0, 2, 3)], (1, 3)), ("triangle", [(3, 2, 0), (0, 1, 2)], (2, 3))]
    data = read_mesh(write_msh(path, SQUARE, blocks, version=version))
    source = file_cells(data.mesh)
    found = {tag: sorted(source[data.cell_tags.find(tag)]) for tag in (1, 2, 3)}
    assert found == {1: [0], 2: [0, 1], 3: [0, 1]}
    assert (np.diff(data.cell_tags.indices) >= 0).all()


def test_ridges_peaks_and_negative_tags(path):
    points, blocks, names = box("hexahedron")
    names |= {"edge": (1, 1), "well": (0, 7)}
    extra = [("line", np.array([(0, 1), (1, 2)]), (1,)), ("vertex", np.array([[13]]), (7,))]
    data = read_mesh(write_msh(path, points, [*blocks, (*extra[0][:2], (-1,)), extra[1]], names))
    assert_holds(data, points, blocks + extra, names)


def test_orphan_nodes_and_huge_gaps_in_node_tags(path):
    points = [*SQUARE, (np.nan, 0, 5)]
    mesh = read_mesh(write_msh(path, points, HALVES, node_tags=[10**15, 0, 7, 10**12, 3])).mesh
    assert (len(mesh.geometry.x), mesh.geometry.dim, measure(mesh)) == (4, 2, 1)


@pytest.mark.parametrize(("version", "binary"), [("2.2", False), ("2.2", True), ("4.1", False)])
def test_quadrilaterals_among_triangles_are_split(path, version, binary):
    points = [*SQUARE, (2, 0), (2, 1), (3, 0), (3, 1)]
    blocks = [
        ("triangle", [(1, 4, 5)], (1,)),
        ("quad", [(0, 1, 2, 3)], (2,)),
        ("triangle", [(1, 5, 2)], (1,)),
        ("quad", [(4, 6, 7, 5)], (3,)),
    ]
    with pytest.warns(MeshFileWarning, match="split into two"):
        data = read_mesh(write_msh(path, points, blocks, version=version, binary=binary))
    source = file_cells(data.mesh)
    found = {tag: sorted(source[data.cell_tags.find(tag)]) for tag in (1, 2, 3)}
    assert found == {1: [0, 2], 2: [1, 1], 3: [3, 3]}
    assert measure(data.mesh) == pytest.approx(3)


@pytest.mark.parametrize("fourth", [(0, 1), (0.5, 0.5)], ids=["square", "straight corner"])
def test_the_split_does_not_depend_on_the_numbering(path, fourth):
    points, results = [*SQUARE[:3], fourth, (2, 0)], []
    for shift, step in itertools.product(range(4), (1, -1)):
        blocks = [("quad", [np.roll(range(4), shift)[::step]], ()), ("triangle", [(1, 4, 2)], ())]
        with pytest.warns(MeshFileWarning, match="split"):
            results.append(as_sets(corners(read_mesh(write_msh(path, points, blocks)).mesh, 2)))
    assert all(result == results[0] for result in results)


@pytest.mark.parametrize(
    ("shape", "given", "extra", "expected"),
    [
        ("line3", [(0, 0), (1, 0)], 1, 1),
        ("triangle6", SQUARE[:3], 3, 1 / 2),
        ("quad8", SQUARE, 4, 1),
        ("tetra10", [*SQUARE[:3], (0, 0, 1)], 6, 1 / 6),
    ],
)
def test_second_order_cells_keep_their_corners(path, shape, given, extra, expected):
    points = [*given, *[(0.3, 0.2, 0.1)] * extra]
    with pytest.warns(MeshFileWarning, match="reduced to their corners"):
        mesh = read_mesh(write_msh(path, points, [(shape, [range(len(points))], ())])).mesh
    assert (len(mesh.geometry.x), mesh.geometry.dim) == (len(given), TYPES[shape][1])
    assert measure(mesh) == pytest.approx(expected)


@pytest.mark.parametrize("shape", FACET)
@pytest.mark.parametrize(("size", "shift"), [(1e-6, 0), (1e5, 0), (1e-2, 1e6), (1e-30, 0)])
@pytest.mark.parametrize("tilted", [False, True])
def test_any_size_place_and_plane(path, shape, size, shift, tilted):
    points, blocks, names = box(shape)
    dim = TYPES[shape][1]
    points = size * (Rotation.from_rotvec([0.3, 1.1, 0.7]).apply(points) if tilted else points)
    points[:, :dim] += shift
    data = read_mesh(write_msh(path, points, blocks, names))
    assert_holds(data, points, blocks, names)
    assert data.mesh.geometry.dim == (3 if tilted else dim)
    assert measure(data.mesh) / size**dim == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("heights", "gdim"), [([0, 1e-16, 0, 0], 2), ([5] * 4, 3), ([0, 1, 0, 0], 3)]
)
def test_only_zero_coordinates_are_dropped(path, heights, gdim):
    mesh = read_mesh(write_msh(path, np.column_stack([SQUARE, heights]), HALVES)).mesh
    assert mesh.geometry.dim == gdim


@pytest.mark.parametrize("shape", ["triangle", "quad", "tetra", "hexahedron"])
def test_thin_cells_are_valid(path, shape):
    points, blocks, _ = box(shape, 4)
    mesh = read_mesh(write_msh(path, points * (1e4, 1e-3, 1) + (0, 5e6, 0), blocks)).mesh
    assert len(file_cells(mesh)) == sum(len(rows) for _, rows, _ in blocks[3:])


def test_periodic_and_unknown_sections_are_skipped(path):
    text = write_msh(path, SQUARE, HALVES).read_text()
    periodic = "$Periodic\n1\n1 2 1\n0\n1\n2 1\n$EndPeriodic\n"
    path.write_text(f"$Comments\n$Nodes\n$EndComments\n{text}{periodic}$Mine\nx\n$EndMine")
    with pytest.warns(MeshFileWarning, match="mesh.msh: the periodic section is ignored"):
        assert measure(read_mesh(path).mesh) == 1


def test_partitions_and_parametric_nodes(path):
    path.write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n"
        "$Entities\n0 1 0 0\n1 0 0 0 2 0 0 1 5 0\n$EndEntities\n"
        "$PartitionedEntities\n2\n0\n1 2 0 0\n1 1 1 2 1 2 1 0 0 1 5\n"
        "2 1 1 1 1 0 0 0 1 0 0 1 5 0\n3 1 1 1 2 1 0 0 2 0 0 1 5 0\n$EndPartitionedEntities\n"
        "$Nodes\n1 3 1 3\n1 2 1 3\n1\n2\n3\n0 0 0 0\n1 0 0 .5\n0.2D+01 0 0 1\n$EndNodes\n"
        "$Elements\n3 3 1 3\n0 1 15 1\n1 2\n1 2 1 1\n2 1 2\n1 3 1 1\n3 2 3\n$EndElements\n"
    )
    data = read_mesh(path)
    assert (measure(data.mesh), data.cell_tags.values.tolist(), data.facet_tags) == (
        2,
        [5, 5],
        None,
    )


def test_version_2_0_names_have_no_dimension(path):
    text = write_msh(path, SQUARE, HALVES, {"all of it": (2, 1)}, version="2").read_text()
    path.write_text(text.replace('2 1 "', '1 "'))
    assert read_mesh(path).physical_groups == {"all of it": (2, 1)}


def test_tagged_elements_outside_the_mesh_are_left_out(path):
    blocks = [*HALVES, ("line", [(0, 1), (1, 3), (2, 4)], (8,))]
    with pytest.warns(MeshFileWarning, match=r"left out \(2, with tags \[8\]"):
        data = read_mesh(write_msh(path, [*SQUARE, (5, 5)], blocks, {"side": (1, 8)}))
    assert group(data, "side") == [[(0, 0, 0), (1, 0, 0)]]


def test_one_name_for_two_groups(path):
    blocks = [*HALVES, ("line", [(0, 1)], (8,))]
    text = write_msh(path, SQUARE, blocks, {"pond": (1, 8), "lake": (2, 1)}).read_text()
    path.write_text(text.replace("pond", "lake"))
    with pytest.warns(MeshFileWarning, match="renamed"):
        assert read_mesh(path).physical_groups == {"lake": (2, 1), "lake:1:8": (1, 8)}


def test_likely_mistakes_get_a_notice(path):
    with pytest.warns(MeshFileWarning, match="'river'.* no elements"):
        read_mesh(write_msh(path, SQUARE, HALVES, {"river": (1, 4)}))
    with pytest.warns(MeshFileWarning, match="coincide"):
        read_mesh(write_msh(path, SQUARE * 2, [("triangle", [(0, 1, 2), (4, 6, 7)], ())]))
    text = write_msh(path, SQUARE, [("line", [(0, 1)], (1,))]).read_text()
    text = text.replace("\n0 1 0 0\n", "\n0 1 1 0\n")
    path.write_text(text.replace("$EndEntities", "1 0 0 0 1 1 0 0 0\n$EndEntities"))
    with pytest.warns(MeshFileWarning, match="model is 2D, but its cells are 1D"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("name", "cells", "names"),
    [
        ("aquifer", 2003, "bedrock clay gravel hills lake river sand"),
        ("aquifer_fine", 31499, "bedrock clay gravel hills lake river sand"),
        ("plate", 246, "hole outer plate"),
        ("block", 428, "bottom lower sides top upper"),
    ],
)
def test_example_meshes(name, cells, names):
    data = read_mesh(ROOT / "meshes" / f"{name}.msh")
    assert sorted(file_cells(data.mesh)) == list(range(cells))
    assert sorted(data.physical_groups) == names.split()


def test_file_cells_of_another_mesh():
    points, blocks, _ = box("triangle", 4)
    cells = np.random.default_rng(0).permutation(np.r_[blocks[3][1], blocks[4][1]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain, points[:, :2])
    rows = file_cells(mesh)
    assert rows.tolist() != sorted(rows), "DOLFINx did not reorder the cells"
    np.testing.assert_array_equal(corners(mesh, 2), points[cells[rows]])
