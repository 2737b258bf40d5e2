"""Prisms, pyramids, collapsed hexahedra and mixtures become conforming tetrahedra."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers.grids import area, midpoints
from helpers.jobs import ROOT
from helpers.msh_writer import box, write_msh
from helpers.oracle import assert_close, integral

import lodfenics as lod
from lodfenics.cli.run import main
from lodfenics.meshfile import MeshFileError, MeshFileWarning

CUBE = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
FACES = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]


def read(path):
    with pytest.warns(MeshFileWarning, match="split into tetrahedra") as caught:
        data = lod.read_mesh(path, MPI.COMM_SELF)
    assert len(caught) == 1  # No slit
    return data


def mixture(kinds, seed):
    """The unit cube of `box`, with each hexahedron replaced in turn by one of the kinds."""
    points, blocks, names = box("hexahedron", 2)
    points = list(points)
    solids = []
    for index, (cube, tags) in enumerate((c, t) for _, rows, t in blocks[3:] for c in rows):
        kind = kinds[index % len(kinds)]
        if kind == "hexahedron":
            solids.append((kind, [cube], tags))
        elif kind == "wedge":
            solids.append((kind, cube[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]], tags))
        elif kind == "collapsed":
            halves = [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]
            solids.append(("hexahedron", cube[halves], tags))
        else:
            points.append(np.mean([points[node] for node in cube], axis=0))
            solids.append((kind, [[*cube[list(f)], len(points) - 1] for f in FACES], tags))
    order = np.random.default_rng(seed).permutation(len(points))
    blocks = [(s, np.argsort(order)[np.array(rows)], t) for s, rows, t in blocks[:3] + solids]
    return np.array(points)[order], blocks, names


@pytest.mark.parametrize(
    "kinds", [["wedge"], ["pyramid"], ["collapsed"], ["hexahedron", "pyramid", "pyramid"]]
)
def test_split_solids_conform_and_keep_their_tags_and_arrays(kinds, tmp_path):
    points, blocks, names = mixture(kinds, 1)
    data = read(write_msh(tmp_path / "mesh.msh", points, blocks, names, version="2.2"))
    assert [area(data, name) for name in ("left", "right", "ends")] == pytest.approx([1, 1, 2])
    hierarchy = lod.Hierarchy(data, refinements=1)

    zones = lod.fields.Zones({"west": 1.0, "east": 3.0})
    heads = {"left": 4, "right": 0}
    head = lod.compress(hierarchy, zones, level=1, method="exact", dirichlet=heads).solve(0.0)
    assert_close(head.x.array, np.interp(midpoints(head)[0], [0, 0.5, 1], [4, 1, 0]), 1e-10)

    centres = np.array([points[np.unique(c)].mean(0) for _, rows, _ in blocks[3:] for c in rows])
    values = 1.0 + np.arange(len(centres))
    assert np.array_equal(lod.probe(lod.realisation(hierarchy, [values]), centres), values)

    renumbered = read(write_msh(tmp_path / "other.msh", *mixture(kinds, 2), binary=True))
    assert np.array_equal(lod.Hierarchy(renumbered, refinements=1).sites.x, hierarchy.sites.x)


def test_tetrahedra_on_a_pyramid_on_a_hexahedron(tmp_path):
    points = [*CUBE, (0.5, 0.5, 2), (0.5, -1, 2)]
    blocks = [
        ("tetra", [(4, 5, 8, 9)], (1,)),
        ("hexahedron", [range(8)], (2,)),
        ("pyramid", [(4, 5, 6, 7, 8)], (3,)),
    ]
    hierarchy = lod.Hierarchy(read(write_msh(tmp_path / "m.msh", points, blocks)), refinements=2)
    sample = lod.realisation(hierarchy, [np.array([4.0, 10.0, 300.0])])
    assert integral(sample, hierarchy.mesh) == pytest.approx(1 + 10 + 100)


def test_a_cell_without_thickness_keeps_its_place_in_arrays(tmp_path):
    """The middle layer's top lies on its bottom, with nodes of its own."""
    points = [(x, y, z) for z in (0, 1, 1, 3) for x, y, _ in CUBE[:4]]
    layers = [("hexahedron", [range(k, k + 8) for k in (0, 4, 8)], ())]
    hierarchy = lod.Hierarchy(read(write_msh(tmp_path / "m.msh", points, layers)), refinements=2)
    sample = lod.realisation(hierarchy, [np.array([1.0, np.nan, 10.0])])
    assert integral(sample, hierarchy.mesh) == pytest.approx(21)


@pytest.mark.parametrize(
    ("shape", "nodes", "cause"),
    [
        ("wedge", (0, 1, 2, 5, 4, 6), "twisted|zero measure"),
        ("pyramid", (0, 2, 1, 3, 4), "twisted"),
        ("hexahedron", (0, 1, 2, 3, 4, 5, 0, 7), "no collapsed edge explains"),
    ],
)
def test_a_tangled_solid_is_refused(shape, nodes, cause, tmp_path):
    with pytest.raises(MeshFileError, match=cause):
        lod.read_mesh(write_msh(tmp_path / "m.msh", CUBE, [(shape, [nodes], ())]))


def test_the_extruded_mesh_runs_from_the_command_line(tmp_path, capsys):
    path = ROOT / "meshes" / "layers.msh"
    output = tmp_path / "op.npz"
    flags = ["--field", "1e-4", "--zone", "clay=1e-7", "--level", "2", "--no-estimates"]
    ends = ["--group", "bottom=z <= 0", "--dirichlet", "bottom=50", "--dirichlet", "top=51"]
    assert main(["build", str(path), "-o", str(output), *flags, *ends]) == 0
    assert "prisms" in capsys.readouterr().err
    plan = 1200 * 800 - 500 * 250 / 2
    assert lod.load(output).inflow(0.0)["top"] == pytest.approx(plan / (40 / 1e-4 + 5 / 1e-7))
