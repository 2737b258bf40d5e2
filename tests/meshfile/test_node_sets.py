"""A set of nodes becomes the group of what lies between them."""

import numpy as np
import pytest
from helpers.mesh_writers import ELEMENTS, members
from helpers.msh_writer import box

from lodfenics.meshfile.collector import Collector
from lodfenics.meshfile.contents import NodeSet
from lodfenics.meshfile.prepare import prepare


def with_set(shape, where, cell_group=""):
    points, blocks, _ = box(shape, 4)
    found = Collector()
    positions = found.add_elements(shape, np.concatenate([rows for _, rows, _ in blocks[3:]]))
    found.add_group(positions[:1], cell_group)
    found.node_sets.append(NodeSet("set", np.flatnonzero(where(*points.T))))
    return prepare(found.contents(points))


@pytest.mark.parametrize(
    ("shape", "where", "dim", "count"),
    [
        ("triangle", lambda x, y, z: (x % 1 == 0) | (y % 1 == 0), 1, 16),
        ("quad", lambda x, y, z: x == 0.5, 1, 4),
        ("tetra", lambda x, y, z: z == 1, 2, 32),
        ("hexahedron", lambda x, y, z: (x == 0.5) & (y == 0.5), 1, 4),
        ("quad", lambda x, y, z: (x % 0.5 == 0.25) & (y == 0.5), 0, 2),
    ],
    ids=["boundary with corners", "river", "top", "borehole", "wells"],
)
def test_what_a_set_spans(shape, where, dim, count):
    mesh = with_set(shape, where)
    assert (mesh.groups["set"][0], len(members(mesh, "set")), mesh.notices) == (dim, count, [])


@pytest.mark.parametrize(
    "where",
    [
        lambda x, y, z: x > -1,
        lambda x, y, z: x < 0.6,
        lambda x, y, z: (x == 0) | ((x == 0.5) & (y == 0.5)),
    ],
    ids=["all", "region", "side and point"],
)
def test_other_sets_are_no_groups(where):
    assert with_set("quad", where).groups == {}


def test_a_group_of_cells_keeps_its_name():
    mesh = with_set("quad", lambda x, y, z: x == 0, cell_group="set")
    assert {name: dim for name, (dim, _) in mesh.groups.items()} == {"set": 2, "set:nodes": 1}
    assert ["'set:nodes'" in notice for notice in mesh.notices] == [True]


def test_a_top_that_lies_on_the_bottom_where_a_layer_pinches_out():
    points = ELEMENTS["hexahedron"].copy()
    points[[5, 6], 2] = 0
    far = ELEMENTS["hexahedron"][[0, 3]] * (0, 1, 0) - (1, 0, 0)
    found = Collector()
    found.add_elements("hexahedron", np.array([range(8), (8, 0, 3, 9, 8, 4, 7, 9)]))
    found.node_sets.append(NodeSet("slope", np.arange(4, 8)))
    mesh = prepare(found.contents(np.r_[points, far]))
    assert set().union(*members(mesh, "slope")) == set(map(tuple, points[4:].tolist()))
