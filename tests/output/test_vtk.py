"""What VTK, and so ParaView, makes of the written files."""

import numpy as np
import pytest
from dolfinx import fem
from helpers.functions import CELLS, functions, on_a_submesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPolygon
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import lodfenics as lod

ROTATION = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])


@pytest.fixture(params=[".vtu", ".xdmf"])
def through_vtk(request, tmp_path):
    """Writes functions, and returns the grid that VTK reads."""

    def write_and_read(*given):
        path = tmp_path / f"Mühle & $1{request.param}"
        lod.write(path, *given)
        reader = vtkXMLUnstructuredGridReader() if request.param == ".vtu" else vtkXdmfReader()
        reader.SetFileName(str(path))
        reader.Update()
        return reader.GetOutputDataObject(0)

    return write_and_read


def filtered(algorithm, grid):
    algorithm.SetInputData(grid)
    algorithm.Update()
    return algorithm.GetOutput()


def normals_and_centres(grid):
    normals = np.zeros((grid.GetNumberOfCells(), 3))
    centres = np.zeros_like(normals)
    for index, normal in enumerate(normals):
        corners = grid.GetCell(index).GetPoints()
        vtkPolygon.ComputeNormal(corners, normal)
        centres[index] = vtk_to_numpy(corners.GetData()).mean(axis=0)
    return normals, centres


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("mirror", [1, -1])
def test_integrals_over_the_unit_domain_are_right(cell, mirror, through_vtk):
    nodal, cells = functions(cell)
    domain = nodal.function_space.mesh
    domain.geometry.x[:, 0] *= mirror
    if cell != "interval":
        domain.geometry.x[:] = domain.geometry.x @ ROTATION + [5e5, 6e6, 0]
    grid = through_vtk(nodal, cells)
    dim = domain.topology.dim
    sizes = filtered(vtkCellSizeFilter(), grid).GetCellData()
    measures = vtk_to_numpy(sizes.GetArray(["Length", "Area", "Volume"][dim - 1]))
    np.testing.assert_allclose(measures, 1 / len(cells.x.array), rtol=1e-6)
    integrals = filtered(vtkIntegrateAttributes(), grid)
    exact = 1 + sum([1, 2, 3][:dim]) / 2
    assert integrals.GetPointData().GetArray(nodal.name).GetValue(0) == pytest.approx(exact)
    assert integrals.GetCellData().GetArray(cells.name).GetValue(0) == pytest.approx(exact)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("bend", [0, 0.3])
def test_a_sheet_faces_upwards(cell, bend, through_vtk):
    nodal, _ = functions(cell)
    x = nodal.function_space.mesh.geometry.x
    x[:, 0] *= -1
    x[:, 2] = bend * x[:, 0] ** 2
    normals, _ = normals_and_centres(through_vtk(nodal))
    assert (normals[:, 2] > 0.8).all()


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_closed_surface_faces_outwards(cell, through_vtk):
    normals, centres = normals_and_centres(through_vtk(*on_a_submesh(cell, codimension=1)))
    np.testing.assert_allclose((normals * (centres - 0.5)).sum(axis=1), 0.5)


def test_names_stay_as_typed(through_vtk):
    names = ["Höhe 水", "$a_$", "two\nlines\tand a tab", "a=b & <c> \"d\" 'e'", "&amp;", "a/b:c"]
    space = functions("triangle")[0].function_space
    data = through_vtk(*(fem.Function(space, name=name) for name in names)).GetPointData()
    assert {data.GetArrayName(index) for index in range(len(names))} == set(names)


@pytest.mark.parametrize(("shape", "expected"), [((2,), [1, 2, 0]), ((4,), [1, 2, 3, 4])])
def test_vectors_keep_their_components(shape, expected, through_vtk):
    domain = functions("triangle")[0].function_space.mesh
    vector = fem.Function(fem.functionspace(domain, ("DG", 0, shape)), name="v")
    vector.x.array.reshape(-1, *shape)[:] = expected[: shape[0]]
    values = vtk_to_numpy(through_vtk(vector).GetCellData().GetArray("v"))
    assert values.tolist() == [expected] * 32
