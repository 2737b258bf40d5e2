"""Formats other than gmsh's give the same cells and groups."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from helpers.mesh_writers import ELEMENTS, members, point_sets, read
from helpers.meshes import SQUARE, as_sets, assert_holds, corners, measure
from helpers.msh_writer import FACET, box, write_msh
from helpers.refusals import assert_refused, cut_places

from lodfenics.meshfile import MeshFileWarning, read_mesh
from lodfenics.meshfile.hdf5 import import_h5py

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


NASTRAN = "BEGIN BULK\n" + "".join(
    f"GRID,{n},,{x}.,{y}.,0.\n" for n, (x, y) in enumerate(SQUARE, 1)
)
NASTRAN += "CTRIA3,1,1,1,2,3\n{}ENDDATA\n"
TECPLOT = 'VARIABLES = "X", "Y"\n{0}\n0 0\n1 0\n0 1\n1 2 3\n{0}{1}\n2 0\n3 0\n2 1\n1 2 3\n'
ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE"
KRATOS = "Begin Nodes\n{} 0 0 0\n{} 1 0 0\n3 1 1 0\n4 0 1 0\nEnd Nodes\n"
FLUENT = (
    "(2 2)\n(10 (1 1 3 1 2)(\n0 0\n1 0\n0 1\n))\n(12 (2 1 1 1 1))\n"
    "(13 (3 1 3 3 2)(\n1 2 1 0\n2 3 1 0\n3 1 1 0\n))\n"
)


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        (".bdf", NASTRAN.format("\nINCLUDE 'more.bdf'\n"), "an INCLUDE in line 8"),
        (".bdf", NASTRAN.format("ctria3,2,1,1,3,4\n"), "'ctria3' in line 7"),
        (".bdf", NASTRAN.format("CQUAD4*,2,1,1,2\n*,3,4\n"), r"'CQUAD4\*' in line 7"),
        (".bdf", NASTRAN.format("=,*1,=,=,*1,*1\n"), "repeats another in line 7"),
        (".bdf", NASTRAN.format("CORD2R,7\nGRID    5       7\n"), "coordinate system in line 8"),
        (".dat", TECPLOT.format(ZONE, ""), "a second zone in line 7"),
        (".mdpa", KRATOS.format(2, 1), "not numbered 1, 2, 3 and so on in line 1"),
        (".mdpa", KRATOS.format(1, 2) * 2, "second list of nodes in line 7"),
        (".post", "$COOR\n1 0 0 0\n$COOR\n2 1 0 0\n$FIN\n", "second list of nodes in line 3"),
        (".obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf -3 -2 -1\n", "counted backward in line 4"),
        (".msh", FLUENT, "given by their faces in line 8"),
        (".su2", "NZONE= 2\nIZONE= 1\n", "several zones in line 1"),
    ],
    ids=lambda value: value[:16],
)
def test_what_meshio_would_pass_over_is_refused(tmp_path, suffix, text, cause):
    (path := tmp_path / f"a{suffix}").write_text(text)
    assert_refused(path, f"{cause}, which is not supported")


def test_what_changes_no_cell_is_read(tmp_path):
    (tmp_path / "a.dat").write_text(TECPLOT.format(ZONE, ", SOLUTIONTIME=2"))
    (tmp_path / "a.bdf").write_text("INCLUDE 'cases.dat'\n" + NASTRAN.format("CORD2R,7\n"))
    for name in ("a.dat", "a.bdf"):
        assert measure(read_mesh(tmp_path / name).mesh) == pytest.approx(0.5)


def test_a_valid_file_that_meshio_cannot_read_is_not_called_damaged(tmp_path):
    (path := tmp_path / "a.off").write_text("OFF\n4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1 2 3\n")
    with pytest.raises(ValueError, match="Only a text file of triangles is supported") as refusal:
        read_mesh(path)
    assert "damaged" not in str(refusal.value).removeprefix(f"Cannot read the mesh {path}")


def test_avs_under_the_extension_of_abaqus(tmp_path):
    mesh = meshio.Mesh(POINTS, TRIANGLES, cell_data={"avsucd:material": [np.array([4, 6])]})
    mesh.write(path := tmp_path / "a.inp", file_format="avsucd")
    assert read(path).cell_members.tolist() == [[0, 4], [1, 6]]


def test_su2_keeps_the_order_of_cells_and_the_names_of_markers(tmp_path):
    (path := tmp_path / "a.su2").write_text(
        "NDIME= 2\nNELEM= 2\n9 0 1 2 3\n5 1 4 2 % The tip\nNPOIN= 5\n0 0\n1 0\n1 1\n0 1\n2 0\n"
        "NMARK= 1\nMARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 3 0\n"
    )
    mesh = read(path)
    assert mesh.listing.sources.tolist() == [0, 0, 1]
    assert members(mesh, "inlet") == point_sets([[(0, 0), (0, 1)]])


def test_groups_of_flac3d_beyond_its_first_block(tmp_path):
    nodes = [*ELEMENTS["tetra"], (1, 1, 1)]
    (path := tmp_path / "a.f3grid").write_text(
        "".join(f"G {n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(nodes, 1))
        + 'Z T4 1 1 2 3 4\nZ T4 2 2 3 4 5\nF T3 1 1 2 3\nZGROUP "clay" SLOT 1\n1\n'
    )
    assert members(read(path), "zone:clay:1") == point_sets([nodes[:4]])


def test_files_beside_a_mesh_of_legacy_dolfin(tmp_path):
    meshio.Mesh(POINTS[:, :2], TRIANGLES).write(path := tmp_path / "a.xml")
    (tmp_path / "a_region.xml").write_text(
        '<dolfin><mesh_function type="uint" dim="2" size="2"><entity index="1" value="6"/>'
        '<entity index="0" value="4"/></mesh_function></dolfin>'
    )
    (tmp_path / "a_fine.xml").write_text(path.read_text())
    (tmp_path / "a_facets.xml").write_text(
        "<dolfin><mesh_function><entity/></mesh_function></dolfin>"
    )
    mesh = read(path)
    assert mesh.cell_members.tolist() == [[0, 4], [1, 6]]
    assert ["a_facets.xml is not read" in notice for notice in mesh.notices] == [True]


def test_a_second_section_of_cgns_is_refused(tmp_path):
    meshio.Mesh(ELEMENTS["tetra"], [("tetra", [range(4)])]).write(path := tmp_path / "a.cgns")
    assert len(read(path).cells) == 1
    with import_h5py().File(path, "a") as file:
        file.copy("Base/Zone1", "Base/Zone2")
    assert_refused(path, "several zones")


def xdmf_grid(geometry, topology='TopologyType="Triangle" NumberOfElements="1"', nodes="0 1 2"):
    cells = f'<Topology {topology}><DataItem Dimensions="3" NumberType="Int">{nodes}</DataItem>'
    return f'<Grid>{cells}</Topology><Geometry GeometryType="XY">{geometry}</Geometry></Grid>'


def write_xdmf(path, *parts):
    path.write_text(f'<Xdmf Version="2.0"><Domain>{"".join(parts)}</Domain></Xdmf>')
    return path


CORNERS = '<DataItem Name="x" Dimensions="6">0 0 1 0 0 1</DataItem>'
STORED = '<DataItem Dimensions="3 2" Format="{}" Precision="8" Endian="Big" Seek="8">{}</DataItem>'


def test_other_layouts_of_xdmf(tmp_path):
    np.array([9, 0, 0, 1, 0, 0, 1], ">f8").tofile(tmp_path / "a.bin")
    reference = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>'
    for parts in (
        [xdmf_grid(CORNERS, 'Type="Triangle" Dimensions="1" BaseOffset="1"', "1 2 3")],
        [CORNERS, xdmf_grid(reference)],
        [xdmf_grid(STORED.format("Binary", "a.bin"))],
    ):
        mesh = read(write_xdmf(tmp_path / "a.xdmf", *parts))
        assert mesh.points[mesh.cells].tolist() == [[[0, 0], [1, 0], [0, 1]]]
    parts = f'<Grid GridType="Collection">{xdmf_grid(CORNERS) * 2}</Grid>'
    assert_refused(write_xdmf(tmp_path / "a.xdmf", xdmf_grid(CORNERS), parts), "several grids")


def test_xdmf_leads_only_to_its_own_files(tmp_path):
    h5py = import_h5py()
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = ELEMENTS["triangle"]
    (folder := tmp_path / "mesh").mkdir()

    def leading_to(layout, name):
        return write_xdmf(folder / "a.xdmf", xdmf_grid(STORED.format(layout, name)))

    assert_refused(leading_to("HDF", "../other.h5:/x"), "outside the folder")
    assert_refused(leading_to("Binary", tmp_path / "other.h5"), "outside the folder")
    with h5py.File(folder / "link.h5", "w") as file:
        file["x"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
    with h5py.File(folder / "raw.h5", "w") as file:
        file.create_dataset("x", (3, 2), float, external=[(tmp_path / "other.h5", 0, 48)])
    for name in ("link.h5", "raw.h5"):
        assert_refused(leading_to("HDF", f"{name}:/x"), "leads to another file")
        for suffix in (".med", ".exo"):
            (folder / f"a{suffix}").write_bytes((folder / name).read_bytes())
            assert_refused(folder / f"a{suffix}", "leads to another file")
