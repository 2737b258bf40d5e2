"""Files as VTK itself writes them: hidden cells, arrays of every kind, cells of higher order."""

import numpy as np
import pytest
from helpers.mesh_writers import read
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOLegacy import vtkDataSetWriter, vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from lodfenics.meshfile import MeshFileError

LAYOUTS = ["text.vtk", "binary.vtk", "old.binary.vtk", "text.vtu", "binary.vtu"]
TAGS = [3, 1, 4, 1, 5, 9]


def saved(path, grid):
    if path.suffix == ".vtk":
        writer = vtkDataSetWriter(file_version=42 if "old" in path.name else 51)
        writer.SetFileType(1 if "text" in path.name else 2)
    else:
        writer = vtkXMLUnstructuredGridWriter(data_mode=0 if "text" in path.name else 2)
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    assert writer.Write()
    return path


def named(name, array):
    if isinstance(array, np.ndarray):
        array = numpy_to_vtk(array, deep=True)
    array.SetName(name)
    return array


def squares():
    """Two rows of three."""
    append = vtkAppendFilter()
    append.AddInputData(model.vtkImageData(dimensions=(4, 3, 1)))
    append.Update()
    return append.GetOutput()


def tags_of(mesh):
    return dict(mesh.cell_members.tolist())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("owner", "flags", "kept"),
    [
        ("cell", [0, 32, 16, 8, 1, 0], [0, 2, 5]),
        ("point", [1, 0, 0, 2, 0, 0, 0, 0, 0, 2, 0, 0], [0, 1, 5]),
    ],
)
def test_hidden_cells_keep_their_place_in_arrays(tmp_path, layout, owner, flags, kept):
    grid = squares()
    grid.GetCellData().AddArray(named("tags", np.array(TAGS)))
    getattr(grid, f"{owner}_data").AddArray(named("vtkGhostType", np.uint8(flags)))
    mesh = read(saved(tmp_path / layout, grid))
    assert (mesh.listing.shape, mesh.listing.sources.tolist()) == ((6,), kept)
    assert mesh.points[mesh.cells].min(axis=1).tolist() == [[n % 3, n // 3] for n in kept]
    assert tags_of(mesh) == {n: TAGS[n] for n in kept}
    assert ["ghost cells (3)" in notice for notice in mesh.notices] == [True]


@pytest.mark.parametrize("with_extent", [False, True])
def test_a_blanked_image_that_starts_beside_its_origin(tmp_path, with_extent):
    image = model.vtkImageData(extent=(2, 5, 1, 3, 0, 0), origin=(10, 20, 0), spacing=(2, 3, 1))
    image.BlankCell(0)
    writer = vtkStructuredPointsWriter(file_name=str(tmp_path / "a.vtk"), write_extent=with_extent)
    writer.SetInputData(image)
    writer.Write()
    expected = [list(image.GetPoint(n)[:2]) for n in range(1, 12)]
    assert read(tmp_path / "a.vtk").points.tolist() == expected


@pytest.mark.parametrize("layout", LAYOUTS)
def test_arrays_of_every_kind_are_passed(tmp_path, layout):
    grid = squares()
    texts, bits, variants = core.vtkStringArray(), core.vtkBitArray(), core.vtkVariantArray()
    for text in ["", "fine sand", "POINTS 1 int", "x" * 70, "y" * 20000, "Löß\n"]:
        texts.InsertNextValue(text)
        bits.InsertNextValue(len(text) % 2)
        variants.InsertNextValue(core.vtkVariant(len(text)))
    tensor = named("k", np.ones((6, 6)))
    tensor.GetRange(-1)  # It is then stored as metadata.
    grid.GetCellData().SetTensors(tensor)
    grid.GetCellData().AddArray(named("rock", texts))
    if layout.endswith(".vtk"):  # The other writer cannot store these.
        grid.GetCellData().SetPedigreeIds(texts)
        tensor.SetComponentName(2, "zz")
        grid.GetCellData().AddArray(named("vtkWet", bits))
        grid.GetCellData().AddArray(named("any", variants))
        grid.GetFieldData().AddArray(texts)
    grid.GetCellData().AddArray(named("zone", np.int16(TAGS)))
    grid.GetPointData().SetScalars(named("colour", np.ones((12, 3), np.uint8)))
    mesh = read(saved(tmp_path / layout, grid))
    assert (tags_of(mesh), mesh.notices) == (dict(enumerate(TAGS)), [])


@pytest.mark.parametrize("code", [*range(21, 30), 37, *range(68, 74), *range(75, 81)])
def test_cells_of_higher_order_fill_their_box(tmp_path, code):
    source = vtkCellTypeSource(cell_type=code, blocks_dimensions=(2, 1, 1), cell_order=3)
    source.Update()
    grid = source.GetOutput()
    mesh = read(saved(tmp_path / LAYOUTS[code % len(LAYOUTS)], grid))
    assert mesh.listing.shape == (grid.GetNumberOfCells(),)
    corners = mesh.points[mesh.cells]
    if mesh.shape in ("triangle", "tetra"):
        sizes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2, 6)[mesh.shape == "tetra"]
    else:
        sizes = np.ptp(corners, axis=1).prod(axis=1)
    assert sizes.sum() == pytest.approx(2)
    assert len(mesh.points) < len(vtk_to_numpy(grid.GetPoints().GetData()))


def test_other_data_sets_are_named_and_not_called_damaged(tmp_path):
    with pytest.raises(MeshFileError, match=r"^it holds POLYDATA, which is not supported\."):
        read(saved(tmp_path / "text.vtk", model.vtkPolyData()))
