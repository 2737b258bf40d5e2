"""Slits get a notice at any size and place, and meshes without one get none."""

import re
import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers.meshes import measure
from helpers.msh_writer import FACET, TYPES, box, write_msh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

import lodfenics as lod
from lodfenics.meshfile import MeshFileWarning, boxes, slits
from lodfenics.meshfile.contents import Block, Contents
from lodfenics.meshfile.distribute import CELL_TYPES
from lodfenics.meshfile.prepare import prepare

SHAPES = st.sampled_from(list(FACET))
SOLIDS = st.sampled_from(list(FACET)[1:])
SEEDS = st.integers(0, 2**32)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def grid(shape, n):
    points, blocks, _ = box(shape, n)
    return points, np.concatenate([rows for _, rows, _ in blocks[3:]])


def two_boxes(shape, left, right, shift=0.0):
    """Unit boxes with so many cells along an axis, which meet at x = 1 before the shift."""
    points, cells = grid(shape, left)
    others, more = grid(shape, right)
    return np.r_[points, others + np.array([1, 0, 0]) + shift], np.r_[cells, more + len(points)]


def merged(points, cells):
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    return points, numbers.ravel()[cells]


def anywhere(points, cells, random):
    """The mesh renumbered, perhaps turned, scaled, and moved by up to a million times its size."""
    if random.random() < 0.5:
        points = Rotation.from_rotvec(random.normal(size=3)).apply(points)
    offset = random.normal(size=3) * 10 ** random.uniform(0, 6) * points.any(axis=0)
    points = (points + offset) * 10 ** random.uniform(-20, 20)
    numbers = random.permutation(len(points))
    return points[np.argsort(numbers)], random.permutation(numbers[cells])


def said(shape, points, cells):
    block = Block(shape, cells, np.arange(len(cells)), np.empty((0, 2), int))
    return " ".join(prepare(Contents(points, [block])).notices)


@seeded
@given(SHAPES, SEEDS)
def test_nodes_that_almost_coincide(shape, seed):
    random = np.random.default_rng(seed)
    shift = np.zeros(3)
    dim = TYPES[shape][1]
    shift[:dim] = random.uniform(0.1, 1, dim) * 10 ** random.uniform(-16, -3.5)
    notices = said(shape, *anywhere(*two_boxes(shape, 4, 4, shift), random))
    assert "coincide" in notices
    assert "hanging" not in notices


@seeded
@given(SOLIDS, st.sampled_from([(2, 4), (4, 6), (2, 6), (8, 2)]), SEEDS)
def test_hanging_nodes(shape, counts, seed):
    random = np.random.default_rng(seed)
    points, cells = merged(*two_boxes(shape, *counts))
    points *= 10 ** random.uniform(-1.5, 1.5, 3)
    assert "hanging" in said(shape, *anywhere(points, cells, random))


@seeded
@given(SOLIDS, SEEDS)
def test_one_node_that_was_not_merged(shape, seed):
    random = np.random.default_rng(seed)
    points, cells = grid(shape, 4)
    node = random.choice(np.flatnonzero((points[:, : TYPES[shape][1]] % 1).all(axis=1)))
    cell = cells[random.choice(np.flatnonzero((cells == node).any(axis=1)))]
    twin = points[node] + 1e-6 * (points[cell].mean(axis=0) - points[node])
    cell[cell == node] = len(points)
    assert "coincide" in said(shape, *anywhere(np.r_[points, [twin]], cells, random))


@seeded
@given(SHAPES, st.sampled_from([2, 4]), SEEDS)
def test_a_gap_of_a_tenth_of_a_cell_is_meant(shape, count, seed):
    random = np.random.default_rng(seed)
    points, cells = two_boxes(shape, 4, count, np.array([random.uniform(0.025, 0.2), 0, 0]))
    assert said(shape, *anywhere(points, cells, random)) == ""


@seeded
@given(SHAPES, SEEDS)
def test_thin_and_graded_cells_with_holes_are_no_slits(shape, seed):
    random = np.random.default_rng(seed)
    points, cells = grid(shape, 6)
    inner = (abs(points[cells].mean(axis=1) - 0.5)[:, : TYPES[shape][1]] < 1 / 6).all(axis=1)
    points = points ** random.uniform(1, 3) * 10 ** random.uniform(-2, 2, 3)
    cells = cells[~inner]
    # A hole that is much flatter than the cells beside it would be doubtful, but these are as flat.
    assert said(shape, *anywhere(points, cells, random)) == ""


@seeded
@given(st.sampled_from([("triangle", 2), ("tetra", 3)]), SEEDS)
def test_convex_meshes_with_slivers_have_no_slits(kind, seed):
    shape, dim = kind
    points = np.random.default_rng(seed).random((60, dim))
    assert said(shape, points, Delaunay(points).simplices) == ""


def test_faces_cut_along_different_diagonals():
    points, cells = two_boxes("tetra", 2, 2)
    right = np.arange(len(points)) >= len(points) // 2
    points[right, 1] = 1 - points[right, 1]
    assert "do not match" in said("tetra", *merged(points, cells))


@pytest.mark.parametrize("shape", list(FACET)[1:])
def test_boxes_that_touch_along_part_of_a_facet(shape):
    assert "hanging" in said(shape, *two_boxes(shape, 2, 2, np.array([0, 0.9, 0])))
    assert "hanging" not in said(shape, *two_boxes(shape, 2, 2, np.array([0, 1, 0])))


@pytest.mark.parametrize("shape", list(FACET)[1:])
def test_hanging_nodes_on_a_curved_interface(shape):
    points, cells = merged(*two_boxes(shape, 2, 4))
    radius = 4 - points[:, 0]
    angle = points[:, 1] / 2
    points[:, :2] = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    assert "hanging" in said(shape, points, cells)


def test_hanging_nodes_on_warped_faces():
    points, cells = merged(*two_boxes("hexahedron", 2, 4))
    points[:, 0] += 0.8 * points[:, 1] * points[:, 2]
    assert "hanging" in said("hexahedron", points, cells)


@pytest.mark.parametrize("shape", ["line", "triangle", "quad"])
def test_a_slit_along_a_crease(shape):
    points, cells = two_boxes(shape, 2, 2, np.array([1e-9, 0, 0]))
    points[:, 2] = np.maximum(points[:, 0] - 1, 0)
    points[:, 0] = np.minimum(points[:, 0], 1)
    assert "coincide" in said(shape, points, cells)


def test_a_gap_that_single_precision_has_opened():
    points, cells = two_boxes("quad", 2, 2, np.array([1e-3, 0, 0]))
    points = 20 * points + (5.4e6 + 0.24, 5e5, 0)
    rounded = points.astype(np.float32)
    assert np.diff(np.unique(rounded[:, 0])).min() == 0.5
    assert "coincide" in said("quad", rounded, cells)


@pytest.mark.parametrize(("degrees", "is_slit"), [(0.1, True), (5, False), (30, False)])
def test_only_a_very_sharp_notch_is_a_slit(degrees, is_slit):
    width = np.tan(np.radians(degrees / 2))
    points = np.array([(0, 0), (1, width), (0, 1), (-1, 0), (0, -1), (1, -width)])
    cells = np.array([(0, k, k + 1) for k in range(1, 5)])
    assert ("slit" in said("triangle", points, cells)) == is_slit


def test_the_notice_gives_the_place_once_and_the_mesh_is_kept(tmp_path):
    points, cells = merged(*two_boxes("quad", 2, 4))
    with pytest.warns(MeshFileWarning, match="a.msh: it has hanging nodes") as notices:
        data = lod.read_mesh(write_msh(tmp_path / "a.msh", points, [("quad", cells, ())]))
    assert re.search(r"\(6, one near \(1, 0\.\d+, 0\)\)", str(notices[0].message))
    assert measure(data.mesh) == pytest.approx(2)
    with warnings.catch_warnings(action="error"):
        lod.Hierarchy(data, refinements=1)


@pytest.mark.parametrize("shape", FACET)
def test_a_hierarchy_searches_a_mesh_from_dolfinx(shape):
    def hierarchy(points, cells):
        name, order = CELL_TYPES[shape]
        dim = TYPES[shape][1]
        domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,)))
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells[:, order], domain, points[:, :dim])
        return lod.Hierarchy(mesh, refinements=1)

    with pytest.warns(lod.LodWarning, match="coincide"):
        hierarchy(*two_boxes(shape, 2, 2))
    if shape != "line":
        with pytest.warns(lod.LodWarning, match="hanging"):
            hierarchy(*merged(*two_boxes(shape, 2, 4)))
    with warnings.catch_warnings(action="error"):
        hierarchy(*merged(*two_boxes(shape, 2, 2)))


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_meeting_boxes_are_those_of_a_full_comparison(count, monkeypatch):
    monkeypatch.setattr(boxes, "_BATCH", 100)
    random = np.random.default_rng(count)
    lower = random.random((count, 3))
    upper = lower + 10 ** random.uniform(-2, 0.3, (count, 3))
    directions = random.normal(size=(count, 3))
    meet = (lower[:, None] <= upper).all(axis=2)
    meet &= meet.T & (abs(directions[:, None] + directions) <= 2).all(axis=2)
    batches = boxes.meeting_pairs(lower, upper, directions, 2)
    found = sorted(sorted(pair) for batch in batches for pair in batch.T.tolist())
    assert found == np.argwhere(np.triu(meet, 1)).tolist()


@pytest.mark.parametrize("turn", [0, 0.4])
def test_narrow_faces_are_compared_with_their_neighbours_only(turn, monkeypatch):
    compared = []
    gap = slits.gap_to
    monkeypatch.setattr(slits, "gap_to", lambda own, at: compared.append(len(at)) or gap(own, at))
    points, cells = two_boxes("hexahedron", 8, 8, np.array([1e-9, 0, 0]))
    points = Rotation.from_rotvec([turn] * 3).apply(points * (1, 1, 1e-3))
    assert "coincide" in said("hexahedron", points, cells)
    # Each of the faces on the slit meets nine, and is tested at five points.
    assert sum(compared) <= 2 * 8**2 * 9 * 5
