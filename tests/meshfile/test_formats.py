"""Formats other than gmsh's give the same cells and groups."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers.meshes import SQUARE, as_sets, assert_holds, corners, measure
from helpers.msh_writer import FACET, box, write_msh
from helpers.refusals import assert_refused, cut_places

from lodfenics.meshfile import MeshFileWarning, read_mesh

pytestmark = pytest.mark.filterwarnings("error::lodfenics.meshfile.MeshFileWarning")

TRIANGLES = [("triangle", np.array([(0, 1, 2), (0, 2, 3)], np.int32))]
POINTS = np.pad(np.array(SQUARE, float), ((0, 0), (0, 1)))


def tagged_box(shape, key):
    """The box with one tag per element, as a meshio mesh and as `box` gives it."""
    points, blocks, names = box(shape)
    del names["ends"]
    cells = [(kind, rows) for kind, rows, _ in blocks]
    tags = [np.full(len(rows), tags[0]) for _, rows, tags in blocks]
    return meshio.Mesh(points, cells, cell_data={key: tags}), (points, blocks, names)


@pytest.mark.parametrize("shape", ["triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize(
    ("suffix", "key"),
    [
        (".vtu", "gmsh:physical"),
        (".VTU", "MaterialIDs"),
        (".vtk", "CellEntityIds"),
        (".xdmf", "name_to_read"),
        (".mesh", "medit:ref"),
    ],
)
def test_tags_from_cell_data(tmp_path, capfd, shape, suffix, key):
    mesh, (points, blocks, names) = tagged_box(shape, key)
    mesh.write(path := tmp_path / f"a.b{suffix}")
    capfd.readouterr()
    data = read_mesh(path)
    assert capfd.readouterr() == ("", "")
    assert_holds(data._replace(physical_groups=names), points, blocks, names)


@pytest.mark.parametrize("shape", FACET)
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(tmp_path, shape, encoding):
    points, blocks, names = box(shape)
    points, blocks = points / 3, [(kind, rows, tags[:1]) for kind, rows, tags in blocks]
    del names["ends"]
    written = read_mesh(write_msh(tmp_path / "a.msh", points, blocks, names))
    mode = dolfinx.io.XDMFFile.Encoding[encoding]
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w", mode) as file:
        file.write_mesh(written.mesh)
        file.write_meshtags(written.cell_tags, written.mesh.geometry)
        file.write_meshtags(written.facet_tags, written.mesh.geometry)
    data = read_mesh(tmp_path / "a.xdmf")
    assert measure(data.mesh) == pytest.approx(measure(written.mesh), rel=1e-14)
    for old, new in zip(written[1:3], data[1:3], strict=True):
        for tag in (1, 2):
            expected = as_sets(corners(written.mesh, old.dim, old.find(tag)))
            found = as_sets(corners(data.mesh, new.dim, new.find(tag)))
            np.testing.assert_allclose(found, expected, rtol=1e-15)


def test_xdmf_with_compressed_or_missing_data(tmp_path):
    meshio.Mesh(POINTS[:, :2], TRIANGLES).write(path := tmp_path / "a.xdmf", compression="gzip")
    assert measure(read_mesh(path).mesh) == 1
    (tmp_path / "a.h5").unlink()
    assert_refused(path, r"a\.h5 is missing")


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_mixed_xdmf_with_points_and_second_order_cells(tmp_path, data_format):
    points = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)]
    cells = [("vertex", [[2]]), ("line3", [(0, 1, 3)]), ("triangle6", [range(6)])]
    mesh = meshio.Mesh(points, cells, cell_data={"gmsh:physical": [[7], [8], [9]]})
    mesh.write(path := tmp_path / "a.xdmf", data_format=data_format)
    with pytest.warns(MeshFileWarning, match="reduced to their corners"):
        data = read_mesh(path)
    assert measure(data.mesh) == pytest.approx(0.5)
    assert [tags.values.tolist() for tags in data[1:4]] == [[9], [8], [7]]
    assert as_sets(corners(data.mesh, 0, data.ridge_tags.find(7))) == [[(0, 1, 0)]]


def test_names_from_sets(tmp_path):
    sets = {"sand": [np.array([1])], "all": [np.array([0, 1])]}
    meshio.Mesh(POINTS, TRIANGLES, cell_sets=sets).write(path := tmp_path / "a.inp")
    cells = TRIANGLES[0][1]
    blocks = [("triangle", cells[:1], (2,)), ("triangle", cells[1:], (1, 2))]
    assert_holds(read_mesh(path), POINTS, blocks, {"sand": (2, 1), "all": (2, 2)})


def test_names_from_med_families(tmp_path):
    mesh = meshio.Mesh(POINTS, TRIANGLES, cell_data={"cell_tags": [np.array([-1, -2])]})
    mesh.cell_tags = {-1: ["all"], -2: ["all", "sand"]}
    mesh.write(path := tmp_path / "a.med")
    data = read_mesh(path)
    sizes = {name: len(data.cell_tags.find(tag)) for name, (_, tag) in data.physical_groups.items()}
    assert sizes == {"all": 2, "sand": 1}


def test_cell_data_under_other_names(tmp_path):
    arrays = {"rock": [np.array([0, 5])], "head": [np.array([0.5, 2.0])]}
    meshio.Mesh(POINTS, TRIANGLES, cell_data=arrays).write(path := tmp_path / "a.vtu")
    with pytest.warns(MeshFileWarning, match="only integer cell data, 'rock'"):
        assert sorted(read_mesh(path).cell_tags.values) == [0, 5]
    meshio.Mesh(POINTS, TRIANGLES, cell_data=arrays | {"age": [np.array([1, 2])]}).write(path)
    with pytest.warns(MeshFileWarning, match="no tags are read"):
        assert read_mesh(path).cell_tags is None


def test_invalid_cells_in_other_formats(tmp_path):
    path = tmp_path / "a.vtu"
    meshio.Mesh(POINTS, [("triangle", [(0, 1, 7)])]).write(path)
    assert_refused(path, "node that the file does not list")
    meshio.Mesh(np.eye(5, 3), [("polygon", [range(5)])]).write(path)
    assert_refused(path, "'polygon' are not supported")


@pytest.mark.parametrize(
    "suffix", [".vtu", ".xdmf", ".msh", ".mdpa", ".ply", ".bdf", ".off", ".tec", ".node", ".wkt"]
)
@cut_places
def test_truncated_files_end_in_a_refusal(tmp_path, suffix, every):
    points, blocks, _ = box("tetra" if suffix == ".node" else "triangle")
    cells = np.concatenate([rows for _, rows, _ in blocks[3:]]).astype(np.int32)
    meshio.Mesh(points, [(blocks[3][0], cells)]).write(path := tmp_path / f"a{suffix}")
    assert measure(read_mesh(path).mesh) == pytest.approx(1)
    data = path.read_bytes()
    for length in range(2, len(data) // 2, len(data) // 40)[::every]:
        path.write_bytes(data[:length])
        assert_refused(path, "truncated|no cells")
