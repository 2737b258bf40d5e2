"""VTK's formats in all their encodings, and text files that are cut short or saved otherwise."""

import base64
import lzma
import warnings
import zlib

import lz4.block
import meshio
import numpy as np
import pytest
from helpers.meshes import as_sets, corners, measure
from helpers.msh_writer import box
from helpers.refusals import assert_refused, cut_places

from lodfenics.meshfile import MeshFileError, MeshFileWarning, file_cells, read_mesh
from lodfenics.meshfile.formats import parse
from lodfenics.meshfile.prepare import prepare
from lodfenics.support.memory import TooLargeError

pytestmark = pytest.mark.filterwarnings("error::lodfenics.meshfile.MeshFileWarning")

PACKERS = {
    "": None,
    "vtkZLibDataCompressor": zlib.compress,
    "vtkLZMADataCompressor": lzma.compress,
    "vtkLZ4DataCompressor": lambda block: lz4.block.compress(block, store_size=False),
}
BLOCK = 64
# Two unit cubes side by side, with x counting fastest, as VTK's pixels and voxels do.
POINTS = np.indices((2, 2, 3)).reshape(3, -1).T[:, ::-1].astype(float)
VOXELS = np.array([(0, 1, 3, 4, 6, 7, 9, 10), (1, 2, 4, 5, 7, 8, 10, 11)])
SU2 = """% Two triangles
NDIME= 2
NPOIN= 4
0 0 0
1 0 1
1 1 2
0 1 3
NELEM= 2
5 0 1 2 0
5 0 2 3 1
NMARK= 2
MARKER_TAG= 3
MARKER_ELEMS= 2
3 0 1
3 1 2
MARKER_TAG= 4
MARKER_ELEMS= 1
3 2 3
"""


def write_vtu(path, pieces, compressor="", layout="binary", order="<"):
    """Each piece is its points, cells, VTK's type and tags. The layout may be "raw" too."""
    appended = bytearray()

    def array(name, kind, values, width=1):
        data = np.asarray(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        counts = [len(data)]
        if compressor:
            blocks = [PACKERS[compressor](data[k : k + BLOCK]) for k in range(0, len(data), BLOCK)]
            counts = [len(blocks), BLOCK, len(data) % BLOCK, *map(len, blocks)]
            data = b"".join(blocks)
        header = np.array(counts, f"{order}u8").tobytes()
        parts = [header, data] if compressor else [header + data]
        stored = b"".join(parts if layout == "raw" else map(base64.b64encode, parts))
        tag = f'<DataArray Name="{name}" type="{kind}" NumberOfComponents="{width}"'
        if layout == "binary":
            return f'{tag} format="binary">{stored.decode()}</DataArray>'
        appended.extend(stored)
        return f'{tag} format="appended" offset="{len(appended) - len(stored)}"/>'

    text = (
        f'<VTKFile type="UnstructuredGrid" version="2.2" header_type="UInt64" compressor='
        f'"{compressor}" byte_order="{"Big" if order == ">" else "Little"}Endian">'
        '<UnstructuredGrid><FieldData><DataArray type="String" Name="title">97 0</DataArray>'
        "</FieldData>"
    )
    for points, cells, code, tags in pieces:
        text += (
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
            f"<CellData>{array('tags', 'Int32', tags)}</CellData>"
            f"<Points>{array('x', 'Float64', points, 3)}</Points>"
            f"<Cells>{array('connectivity', 'Int64', np.concatenate(cells))}"
            f"{array('offsets', 'Int64', np.cumsum([len(cell) for cell in cells]))}"
            f"{array('types', 'UInt8', np.broadcast_to(code, len(cells)))}</Cells></Piece>"
        )
    content = f"{text}</UnstructuredGrid>".encode()
    if appended:
        encoding = b"raw" if layout == "raw" else b"base64"
        content += b'<AppendedData encoding="%b">\n_%b\n</AppendedData>' % (encoding, appended)
    path.write_bytes(content + b"</VTKFile>")
    return path


def write_vtk(path, cells, code, version, binary):
    def numbers(header, values, dtype=">i4"):
        values = np.ravel(values).astype(dtype)
        body = values.tobytes() if binary else " ".join(map(str, values.tolist())).encode()
        return f"{header}\n".encode() + body + b"\n"

    content = f"# vtk DataFile Version {version}\n\n{'BINARY' if binary else 'ASCII'}\n".encode()
    content += numbers("DATASET UNSTRUCTURED_GRID\nPOINTS 12 float", POINTS, ">f4")
    content += b"METADATA\nINFORMATION 0\n\n"
    size = cells.shape[1]
    if version == "5.1":
        content += numbers(f"CELLS 3 {2 * size}\nOFFSETS vtktypeint64", [0, size, 2 * size], ">i8")
        content += numbers("CONNECTIVITY vtktypeint64", cells, ">i8")
    else:
        content += numbers(f"CELLS 2 {2 * size + 2}", np.c_[[size, size], cells])
    content += numbers("CELL_TYPES 2", [code, code])
    path.write_bytes(content + numbers("CELL_DATA 2\nFIELD data 1\ntags 1 2 int", [15, 17]))
    return path


def assert_two_boxes(data, cells):
    dim = data.mesh.topology.dim
    assert as_sets(corners(data.mesh, dim)) == as_sets(POINTS[cells])
    assert measure(data.mesh) == pytest.approx(2)
    assert len(data.mesh.geometry.x) == 3 * 2 ** (dim - 1)
    assert data.cell_tags.values[np.argsort(file_cells(data.mesh))].tolist() == [15, 17]


@pytest.mark.parametrize("compressor", PACKERS)
@pytest.mark.parametrize("layout", ["binary", "appended", "raw"])
@pytest.mark.parametrize(("code", "size", "order"), [(8, 4, "<"), (11, 8, ">")])
@cut_places
def test_pixels_and_voxels_in_every_encoding(
    tmp_path, compressor, layout, code, size, order, every
):
    cells = VOXELS[:, :size]
    pieces = [(POINTS, cells, code, [15, 17])]
    path = write_vtu(tmp_path / "a.vtu", pieces, compressor, layout, order)
    assert_two_boxes(read_mesh(path), cells)
    content = path.read_bytes()
    for length in range(1, len(content), 53 * every):
        path.write_bytes(content[:length])
        assert_refused(path, "truncated")


@pytest.mark.parametrize("version", ["3.0", "5.1"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("code", "size"), [(8, 4), (11, 8)])
def test_pixels_and_voxels_in_legacy_files(tmp_path, version, binary, code, size):
    cells = VOXELS[:, :size]
    assert_two_boxes(read_mesh(write_vtk(tmp_path / "a.vtk", cells, code, version, binary)), cells)


@pytest.mark.parametrize(
    "grid",
    [
        "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 1 1",
        "RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 float\n0 1 2\n"
        "Y_COORDINATES 2 float\n0 1\nZ_COORDINATES 1 float\n0",
        "STRUCTURED_GRID\nDIMENSIONS 3 2 1\nPOINTS 6 int\n0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0",
    ],
)
def test_structured_grids(tmp_path, grid):
    (tmp_path / "a.vtk").write_text(
        f"# vtk DataFile Version 2.0\ntitle\nASCII\nDATASET {grid}\nCELL_DATA 2\n"
        "NORMALS n float\n0 0 1 0 0 1\nSCALARS tags int\nLOOKUP_TABLE default\n15 17\n"
    )
    assert_two_boxes(read_mesh(tmp_path / "a.vtk"), VOXELS[:, :4])


def test_all_pieces_are_read_and_joined(tmp_path):
    pieces = [(POINTS[VOXELS[k]], [range(8)], 11, [tag]) for k, tag in enumerate([15, 17])]
    with pytest.warns(MeshFileWarning, match="2 pieces are joined"):
        assert_two_boxes(read_mesh(write_vtu(tmp_path / "a.vtu", pieces)), VOXELS)


def test_what_is_not_supported_is_named(tmp_path):
    path = tmp_path / "a.vtu"
    pieces = [(POINTS, [(0, 1, 2), *VOXELS], [4, 11, 11], [1, 15, 17])]
    with pytest.warns(MeshFileWarning, match=r"poly-lines \(1\) are left out"):
        assert_two_boxes(read_mesh(write_vtu(path, pieces)), VOXELS)
    path.write_bytes(path.read_bytes().replace(b'compressor=""', b'compressor="Zstd"'))
    assert_refused(path, "compressor 'Zstd'")
    for code, cause in [(4, "only poly-lines"), (6, "triangle strips"), (41, "type 41")]:
        assert_refused(write_vtu(path, [(POINTS, [(0, 1, 3)], code, [1])]), cause)


def sample(folder, suffix):
    """A small text file in the format of an extension."""
    path = folder / f"a{suffix}"
    points, blocks, _ = box("tetra" if suffix in (".ele", ".f3grid") else "triangle")
    cells = np.concatenate([rows for _, rows, _ in blocks[3:]]).astype(np.int32)
    mesh = meshio.Mesh(points, [(blocks[3][0], cells)])
    if suffix == ".su2":
        path.write_text(SU2)
    elif suffix.endswith(".vtk"):
        binary = "binary" in suffix
        meshio.vtk.write(path, mesh, fmt_version=suffix[1:4], binary=binary)
    else:
        mesh.write(path, **({"binary": False} if suffix in (".ply", ".stl", ".f3grid") else {}))
    return path


def outcome(path):
    prepared = prepare(parse(path))
    entities = {dim: rows.tolist() for dim, rows in prepared.entities.items()}
    return prepared.points[prepared.cells].tolist(), entities, prepared.notices


COUNTED = [".4.2.vtk", ".5.1.vtk", ".su2", ".off", ".ply", ".avs", ".tec", ".mesh", ".vol"]
MARKED = [".stl", ".post", ".bdf"]


@pytest.mark.parametrize(
    "suffix", [*COUNTED, *MARKED, ".4.2.binary.vtk", ".5.1.binary.vtk", ".ele"]
)
@cut_places
def test_no_truncation_passes_in_silence(tmp_path, suffix, every):
    path = sample(tmp_path, suffix)
    content = path.read_bytes()
    whole = outcome(path)
    refused = 0
    lengths = [*range(1, len(content), 37), *range(len(content) - 60, len(content))][::every]
    for length in lengths:
        path.write_bytes(content[:length])
        try:
            found = outcome(path)
        except MeshFileError as error:
            assert "truncated" in str(error)
            refused += 1
            continue
        if suffix not in MARKED:
            assert len(found[0]) == len(whole[0])
        # Markers are optional, so a file that ends before them is whole.
        if found[:2] != whole[:2] and not (suffix == ".su2" and b"NMARK=" not in content[:length]):
            assert "may be truncated" in " ".join(found[2])
    assert refused > len(lengths) // 10


@pytest.mark.parametrize("suffix", [*COUNTED, *MARKED, ".inp", ".obj", ".f3grid", ".mdpa"])
def test_text_files_as_editors_save_them(tmp_path, suffix):
    path = sample(tmp_path, suffix)
    text = path.read_text()
    whole = outcome(path)
    assert not any("truncated" in notice for notice in whole[2])
    for newline, encoding in [("\r\n", "utf-8-sig"), ("\r", "utf-8"), (" \n", "utf-16")]:
        path.write_bytes((text + "\n \n").replace("\n", newline).encode(encoding))
        assert outcome(path) == whole


def test_a_legacy_code_page_in_abaqus_names(tmp_path):
    path = sample(tmp_path, ".inp")
    path.write_bytes(path.read_bytes() + "*ELSET, ELSET=Süd\n1,2\n".encode("cp1252"))
    with warnings.catch_warnings(record=True, action="always") as notices:
        assert list(read_mesh(path).physical_groups) == ["Süd"]
    assert ["Windows-1252" in str(notice.message) for notice in notices] == [True]


def test_a_ghost_cell_counts_once_with_its_original(tmp_path):
    pieces = [(POINTS, VOXELS, 11, flags) for flags in ([0, 1], [1, 0])]
    path = write_vtu(tmp_path / "a.vtu", pieces)
    path.write_bytes(path.read_bytes().replace(b'"tags"', b'"vtkGhostType"'))
    mesh = prepare(parse(path))
    assert (mesh.listing.shape, len(mesh.cells), len(mesh.notices)) == ((2,), 2, 1)


def test_the_blanking_of_old_structured_grids(tmp_path):
    (path := tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_GRID\nDIMENSIONS 3 1 1\n"
        "POINTS 3 int\n0 0 0 1 0 0 3 0 0\nBLANKING 3 unsigned_char\n0 1 1\n"
    )
    assert prepare(parse(path)).points.tolist() == [[1], [3]]


def test_a_grid_beyond_the_memory_is_refused_by_its_header(tmp_path):
    (path := tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
        "DIMENSIONS 9000 9000 9000\n"
    )
    with pytest.raises(TooLargeError, match="the grid that it announces"):
        parse(path)
