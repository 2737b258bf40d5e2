"""Tags that DOLFINx can write, submeshes, and boundaries in single precision, on 1 and 2 ranks."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers.jobs import run
from helpers.meshes import as_sets, corners
from helpers.msh_writer import FACET, TYPES, box, write_msh
from scipy.spatial.transform import Rotation

import lodfenics as lod
from lodfenics.hierarchy.points import locate
from lodfenics.meshfile import file_cells, split_tags
from lodfenics.meshfile.distribute import CELL_TYPES
from lodfenics.support.parallel import gather_all, on_root, total

WORLD = MPI.COMM_WORLD
UTM = np.array([512345.678, 5412345.678, 0])
SUBMESHES = [
    ("tetrahedron", 3, lambda x: x[0] < 0.51, 1 / 2),
    ("hexahedron", 3, lambda x: (x < 0.26).all(axis=0), 1 / 64),
    ("hexahedron", 2, lambda x: x[2] > 0.99, 1),
    ("tetrahedron", 2, lambda x: x[2] > 0.99, 1),
]


def everywhere(mesh, dim, entities):
    """The coordinates of these entities of all ranks, each once."""
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    return as_sets(np.concatenate(gather_all(mesh.comm, corners(mesh, dim, owned))))


@pytest.mark.parametrize("shape", FACET)
def test_overlapping_groups_survive_xdmf(tmp_path, shape):
    points, blocks, names = box(shape, 4)
    blocks[3] = (shape, blocks[3][1], (1, 9))
    data = lod.read_mesh(
        on_root(WORLD, lambda: write_msh(tmp_path / "a.msh", points, blocks, names))
    )
    for source in (data, lod.Hierarchy(data, refinements=1)):
        mesh = source.mesh
        groups = [
            (whole, tag, part)
            for whole in (source.cell_tags, source.facet_tags)
            for tag, part in split_tags(mesh, whole).items()
        ]
        assert [tag for _, tag, _ in groups] == [1, 2, 9, 1, 2, 3, 4]
        with dolfinx.io.XDMFFile(WORLD, tmp_path / "a.xdmf", "w") as file:
            file.write_mesh(mesh)
            for _, _, part in groups:
                file.write_meshtags(part, mesh.geometry)
        with dolfinx.io.XDMFFile(WORLD, tmp_path / "a.xdmf", "r") as file:
            again = file.read_mesh()
            again.topology.create_entities(mesh.topology.dim - 1)
            parts = [file.read_meshtags(again, part.name) for _, _, part in groups]
        ours = lod.read_mesh(tmp_path / "a.xdmf")
        for (whole, tag, _), part in zip(groups, parts, strict=True):
            expected = everywhere(mesh, whole.dim, whole.find(tag))
            assert expected
            assert everywhere(again, whole.dim, part.find(tag)) == expected
            tags = ours[1 + mesh.topology.dim - whole.dim]
            assert everywhere(ours.mesh, whole.dim, tags.find(tag)) == expected


def test_arguments_of_split_tags(tmp_path):
    data = lod.read_mesh(write_msh(tmp_path / "a.msh", *box("triangle")))
    assert split_tags(data.mesh, data.ridge_tags) == {}
    with pytest.raises(TypeError, match="mesh must"):
        split_tags(data, data.cell_tags)
    with pytest.raises(TypeError, match="tags must"):
        split_tags(data.mesh, [1])
    with pytest.raises(ValueError, match="another mesh"):
        split_tags(lod.Hierarchy(data).mesh, data.cell_tags)


@pytest.mark.parametrize(("cell", "dim", "marker", "size"), SUBMESHES)
def test_a_submesh_with_a_value_for_each_cell(cell, dim, marker, size):
    whole = dolfinx.mesh.create_unit_cube(WORLD, 4, 4, 4, dolfinx.mesh.CellType[cell])
    part = dolfinx.mesh.create_submesh(
        whole, dim, dolfinx.mesh.locate_entities(whole, dim, marker)
    )[0]
    hierarchy = lod.Hierarchy(part, refinements=1)
    assert hierarchy.measures(0).sum() == pytest.approx(size)
    count = part.topology.index_map(dim).size_global
    rows = file_cells(part)
    assert sorted(np.concatenate(gather_all(WORLD, rows))) == list(range(count))
    centres = np.zeros((count, 3))
    centres[rows] = corners(part, dim).mean(axis=1)
    values = 1.0 + np.arange(count)
    found = lod.probe(lod.realisation(hierarchy, [values]), total(WORLD, centres))
    np.testing.assert_allclose(found, values)


def utm_box(shape, folder, dtype):
    """A turned box of 200 m, stored with this type, and a map from the unit box into it."""
    dim = TYPES[shape][1]
    turn = Rotation.from_rotvec([0, 0, 0.4 * (dim > 1)])

    def place(points):
        return 200 * turn.apply(points) + UTM * (1, dim > 1, 0)

    points, blocks, _ = box(shape, 4)
    mesh = meshio.Mesh(place(points).astype(dtype), [(shape, rows) for _, rows, _ in blocks[3:]])
    on_root(WORLD, lambda: mesh.write(folder / "utm.vtu"))
    return lod.read_mesh(folder / "utm.vtu").mesh, place


def on_the_boundary(dim):
    """Points on all sides of the unit box, and its two extreme corners."""
    points = np.random.default_rng(0).random((26, dim))
    points[np.arange(24), np.arange(24) % dim] = np.arange(24) // dim % 2
    points[24:] = [[0], [1]]
    return np.pad(points, ((0, 0), (0, 3 - dim)))


def northing_and_easting(mesh):
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), dtype=mesh.geometry.x.dtype)
    values = (mesh.geometry.x - UTM)[:, : min(mesh.geometry.dim, 2)].sum(axis=1)
    function.x.array[function.function_space.dofmap.list] = values[mesh.geometry.dofmaps[0]]
    return function


@pytest.mark.parametrize("shape", FACET)
def test_the_boundary_of_a_single_precision_file_is_inside(tmp_path, shape):
    dim = TYPES[shape][1]
    mesh, place = utm_box(shape, tmp_path, np.float32)
    points = place(on_the_boundary(dim))
    expected = (points - UTM)[:, : min(dim, 2)].sum(axis=1)
    for domain in (mesh, lod.Hierarchy(mesh, refinements=2).mesh):
        function = northing_and_easting(domain)
        np.testing.assert_allclose(lod.probe(function, points), expected, atol=0.5)
        weights = locate(domain, points)[2]
        assert weights.min(initial=0) > -1e-6
        np.testing.assert_allclose(weights.sum(axis=1), 1)
        with pytest.raises(ValueError, match="outside"):
            lod.probe(function, place([(-0.005, 0.5 * (dim > 1), 0.5 * (dim > 2))]))  # By 1 m.


def test_double_precision_stays_strict(tmp_path):
    mesh, place = utm_box("triangle", tmp_path, np.float64)
    with pytest.raises(ValueError, match="outside"):
        lod.probe(northing_and_easting(mesh), place([(-5e-6, 0.5, 0)]))  # By 1 mm.


@pytest.mark.parametrize("shape", ["triangle", "quad"])
def test_probes_and_wells_on_a_single_precision_mesh(tmp_path, shape):
    cell = dolfinx.mesh.CellType[CELL_TYPES[shape][0]]
    mesh = dolfinx.mesh.create_unit_square(WORLD, 4, 4, cell, dtype=np.float32)
    _, place = utm_box(shape, tmp_path, np.float32)
    mesh.geometry.x[:] = place(mesh.geometry.x.astype(float))
    points = place(on_the_boundary(2))
    found = lod.probe(northing_and_easting(mesh), points)
    np.testing.assert_allclose(found, (points - UTM).sum(axis=1), atol=0.5)

    operator = lod.compress(lod.Hierarchy(mesh, refinements=1), [1.0], level=1, method="exact")
    operator.save(tmp_path / "operator.npz")
    loaded = lod.load(tmp_path / "operator.npz")
    wells = lod.Wells(points[:, :2], 1.0)
    assert operator.cell_means([wells]).min() >= 0
    np.testing.assert_allclose(loaded.cell_means([wells]), operator.cell_means([wells]))
    with pytest.raises(ValueError, match="outside"):
        loaded.apply(lod.Wells(place([(-0.005, 0.5, 0)])[:, :2], 1.0))


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_higher_degrees_on_a_single_precision_mesh(cell, family):
    kind = dolfinx.mesh.CellType[cell]
    mesh = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, kind, dtype=np.float32)
    function = fem.Function(fem.functionspace(mesh, (family, 3)), dtype=np.float32)
    function.interpolate(lambda x: x[0] ** 3 + x[1] * x[2])
    x, y, z = (points := np.random.default_rng(0).random((20, 3))).T
    np.testing.assert_allclose(lod.probe(function, points), x**3 + y * z, atol=1e-5)


@pytest.mark.parametrize("shape", ["triangle", pytest.param("hexahedron", marks=pytest.mark.long)])
def test_on_two_ranks(tmp_path, shape):
    run(2, "-m", "mpi4py", __file__, tmp_path, shape)


if __name__ == "__main__":
    folder, shape = Path(sys.argv[1]), sys.argv[2]
    test_overlapping_groups_survive_xdmf(folder, shape)
    test_the_boundary_of_a_single_precision_file_is_inside(folder, shape)
    for case in SUBMESHES:
        if (case[0] == "hexahedron") == (shape == "hexahedron"):
            test_a_submesh_with_a_value_for_each_cell(*case)
