"""Files for ParaView, and probes."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem, mesh
from support import run

import lodfenics as lod

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def linear(x):
    return 1 + x[0] + 2 * x[1] + 3 * x[2]


def functions(cell, comm=MPI.COMM_SELF):
    """`linear` in P1 and in DG0, on a unit domain."""
    kind = mesh.CellType[cell]
    if cell == "interval":
        domain = mesh.create_unit_interval(comm, 4)
    elif cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(comm, 4, 4, kind)
    else:
        domain = mesh.create_unit_cube(comm, 4, 4, 4, kind)
    result = []
    for name, element in (('x < "1"', ("Lagrange", 1)), ("cells", ("DG", 0))):
        result.append(fem.Function(fem.functionspace(domain, element), name=name))
        result[-1].interpolate(linear)
    return result


def check_file(path):
    file = meshio.read(path)
    corners = file.points[file.cells[0].data]
    np.testing.assert_allclose(file.point_data['x < "1"'], linear(file.points.T))
    np.testing.assert_allclose(file.cell_data["cells"][0], linear(corners.mean(axis=1).T))
    if file.cells[0].type in ("quad", "hexahedron"):  # VTK goes around a face.
        sides = corners[:, :4] - np.roll(corners[:, :4], 1, axis=1)
        np.testing.assert_allclose(np.linalg.norm(sides, axis=2), 0.25)
    return file


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
@pytest.mark.parametrize("cell", CELLS)
def test_a_file_holds_the_values_at_their_places(cell, suffix, tmp_path):
    nodal, cells = functions(cell)
    lod.write(tmp_path / f"u{suffix}", nodal, cells, cells)
    file = check_file(tmp_path / f"u{suffix}")
    assert sorted(file.cell_data) == ["cells", "cells_2"]
    assert (len(file.points), len(file.cells[0])) == (len(nodal.x.array), len(cells.x.array))
    assert len(list(tmp_path.iterdir())) == (2 if suffix == ".xdmf" else 1)


@pytest.mark.parametrize("cell", CELLS)
def test_probes_are_exact_for_a_linear_function(cell):
    nodal, _ = functions(cell)
    dim = nodal.function_space.mesh.geometry.dim
    points = np.vstack([np.random.default_rng(0).random((5, dim)), np.ones(dim)])
    np.testing.assert_allclose(lod.probe(nodal, points), 1 + points @ [1, 2, 3][:dim])


def test_mistakes_are_refused(tmp_path):
    nodal, _ = functions("triangle")
    quadratic = fem.Function(fem.functionspace(nodal.function_space.mesh, ("Lagrange", 2)))
    for name, given, cause in [
        ("u.txt", [nodal], "must end in"),
        ("missing/u.vtu", [nodal], "Cannot write"),
        ("u.vtu", [quadratic], "neither"),
        ("u.vtu", [nodal, *functions("triangle")], "different meshes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lod.write(tmp_path / name, *given)
    with pytest.raises(ValueError, match="outside"):
        lod.probe(nodal, [[2, 2]])
    assert not list(tmp_path.iterdir())


def test_three_ranks_with_ghost_cells_write_the_same(tmp_path):
    run(3, __file__, cwd=tmp_path)
    for cell in CELLS:
        assert len(check_file(tmp_path / f"{cell}.xdmf").cells[0]) == len(
            functions(cell)[1].x.array
        )


if __name__ == "__main__":
    for name in CELLS:
        pair = functions(name, MPI.COMM_WORLD)
        lod.write(f"{name}.xdmf", *pair)
        assert lod.probe(pair[0], [[0.3, 0, 0]]) == pytest.approx([1.3])
    with pytest.raises(OSError, match="Cannot write"):
        lod.write("missing/u.vtu", *pair)
