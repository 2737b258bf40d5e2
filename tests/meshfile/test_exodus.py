"""Exodus files: blocks, side sets and node sets, in each layout of netCDF."""

import sys

import numpy as np
import pytest
from helpers.mesh_writers import ELEMENTS, NETCDF_LAYOUTS, members, point_sets, read, write_exodus
from helpers.refusals import assert_refused
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOExodus import vtkExodusIIReader

import lodfenics as lod
from lodfenics.meshfile.hdf5 import import_with_hdf5

# Three rectangles in a row, from x = 0 to 6. Nodes 1 to 4 lie at y = 0.
POINTS = np.array([(x, y) for y in (0.0, 1.0) for x in (0.0, 1.0, 3.0, 6.0)])
CELLS = np.array([(1, 2, 6, 5), (2, 3, 7, 6), (3, 4, 8, 7)])
BLOCKS = [(5, "Lößlehm", "QUAD4", CELLS[:2]), (8, "void", "", []), (2, "", "quad", CELLS[2:])]
WEST = point_sets([[(0, 0), (0, 1)]])
EAST = point_sets([[(6, 0), (6, 1)]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mesh.e"


def test_flow_through_blocks_from_a_node_set_to_a_side_set(path):
    write_exodus(path, POINTS, BLOCKS, [(5, "", [3], [2])], [(1, "spring", [1, 5])])
    hierarchy = lod.Hierarchy(lod.read_mesh(path), refinements=1)
    zones = lod.fields.Zones({"Lößlehm": 1.0, 2: 3.0})
    operator = lod.compress(
        hierarchy, zones, level=1, method="exact", dirichlet={"spring": 1, 5: 0}
    )
    assert operator.inflow(0.0)["spring"] == pytest.approx(1 / (3 / 1 + 3 / 3))


@pytest.mark.parametrize("layout", NETCDF_LAYOUTS)
def test_each_layout_is_read_and_its_truncation_refused(tmp_path, layout, monkeypatch):
    sides = [(7, "east", [3], [2]), (9, "none", [], [])]
    path = write_exodus(tmp_path / "a.g", POINTS, BLOCKS, sides, layout=layout)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "netCDF4", None)
        if layout == "NETCDF3_64BIT_DATA":
            assert_refused(path, "needs the package netCDF4")
            patch.undo()
        mesh = read(path)
    assert mesh.groups == {"Lößlehm": (2, 5), "east": (1, 7)}
    assert sorted(mesh.cell_members.tolist()) == [[0, 5], [1, 5], [2, 2]]
    assert (members(mesh, "east"), mesh.notices) == (EAST, [])
    content = path.read_bytes()
    for length in (3, 100, len(content) // 2, len(content) - 4):
        path.write_bytes(content[:length])
        assert_refused(path, "truncated")


@pytest.mark.parametrize(
    ("shape", "kind", "dim", "count"),
    [
        ("triangle", "TRI3", 2, 3),
        ("triangle", "TRI3", 3, 5),
        ("quad", "QUAD", 2, 4),
        ("quad", "QUAD4", 3, 4),
        ("quad", "SHELL4", 3, 6),
        ("tetra", "TETRA4", 3, 4),
        ("pyramid", "PYRAMID5", 3, 5),
        ("wedge", "WEDGE6", 3, 5),
        ("hexahedron", "HEX8", 3, 6),
    ],
)
def test_sides_agree_with_those_of_vtk(path, shape, kind, dim, count):
    points = np.pad(ELEMENTS[shape], ((0, 0), (0, dim - ELEMENTS[shape].shape[1])))
    sides = [(side, f"side {side}", [1], [side]) for side in range(1, count + 1)]
    write_exodus(path, points, [(9, "", kind, [range(1, len(points) + 1)])], sides)
    mesh = read(path)
    reader = vtkExodusIIReader(file_name=str(path))
    reader.UpdateInformation()
    for _, name, _, _ in sides:
        reader.SetSideSetArrayStatus(name, 1)
    reader.Update()
    side_sets = reader.GetOutput().GetBlock(4)
    for side in range(count):
        theirs = vtk_to_numpy(side_sets.GetBlock(side).GetPoints().GetData())
        ours = set().union(*members(mesh, f"side {side + 1}"))
        assert ours == set(map(tuple, theirs[:, : mesh.points.shape[1]].tolist()))


def test_plane_triangles_with_three_coordinates_and_three_sides(path):
    points = np.pad(ELEMENTS["triangle"], ((0, 0), (0, 1)))
    mesh = read(write_exodus(path, points, [(1, "", "TRI3", [(1, 2, 3)])], [(4, "", [1], [3])]))
    assert members(mesh, (1, 4)) == WEST
    assert ["read as the three edges" in notice for notice in mesh.notices] == [True]


def test_an_id_that_is_taken_stays_with_the_side_set(path):
    blocks = [*BLOCKS, (1, "", "BAR2", [(2, 6)])]
    sides = [(1, "", [3], [2]), (3, "west", [1], [4])]
    nodes = [(1, "", [1, 2]), (3, "west", [5, 1]), (4, "", [3, 4])]
    mesh = read(write_exodus(path, POINTS, blocks, sides, nodes))
    assert (members(mesh, (1, 1)), members(mesh, "west")) == (EAST, WEST)
    assert members(mesh, "block_1") == point_sets([[(1, 0), (1, 1)]])
    assert members(mesh, "1:nodes") == point_sets([[(0, 0), (1, 0)]])
    assert members(mesh, (1, 4)) == point_sets([[(3, 0), (6, 0)]])
    assert len(mesh.notices) == 2


def test_an_element_variable_with_a_usual_name_gives_the_tags(path):
    write_exodus(path, POINTS, [(1, "all", "QUAD4", CELLS)])
    with import_with_hdf5("netCDF4").Dataset(path, "a") as file:
        file.createDimension("num_elem_var", 1)
        names = file.createVariable("name_elem_var", "S1", ("num_elem_var", "len_name"))
        names[0] = np.array([b"Material"], "S33").view("S1")
        file.createVariable("vals_elem_var1eb1", "f8", ("time_step", "num_el_in_blk1"))[0] = 1, 4, 4
    mesh = read(path)
    assert [len(members(mesh, group)) for group in ((2, 1), (2, 4), "all")] == [1, 2, 3]


@pytest.mark.parametrize(
    ("kind", "sides", "cause"),
    [
        ("NSIDED", [], "'NSIDED' in block 1, which is not supported"),
        ("QUAD4", [(3, "", [1], [5])], "side set 3 has side 5"),
        ("QUAD4", [(3, "", [4], [1])], "an element that the file does not hold"),
        ("QUAD4", [(3, "", [0], [1])], "an element that the file does not hold"),
    ],
)
def test_refusals(path, kind, sides, cause):
    assert_refused(write_exodus(path, POINTS, [(1, "", kind, CELLS)], sides), cause)
