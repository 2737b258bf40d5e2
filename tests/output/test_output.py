"""Files for ParaView, and probes."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from dolfinx import fem
from helpers.functions import (
    CELLS,
    contents,
    full_disk,
    functions,
    linear,
    on_a_submesh,
    swirl,
    vector_on,
)
from helpers.jobs import run
from helpers.rasters import read_map

import lodfenics as lod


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


def check_vectors(path, dim):
    file = meshio.read(path)
    expected = swirl(file.points[file.cells[0].data].mean(axis=1).T).T
    expected[:, dim:] = 0
    np.testing.assert_allclose(file.cell_data["flux"][0], expected, atol=1e-14)


@pytest.mark.parametrize("cell", CELLS)
def test_a_vector_on_cells_is_written_and_probed(cell, tmp_path):
    domain = functions(cell)[0].function_space.mesh
    dim = domain.geometry.dim
    flux = vector_on(domain)
    for name in ("q.xdmf", "q.vtu"):
        lod.write(tmp_path / name, flux)
        check_vectors(tmp_path / name, dim)
    midpoints = domain.geometry.x[domain.geometry.dofmaps[0]].mean(axis=1)
    np.testing.assert_allclose(lod.probe(flux, midpoints), swirl(midpoints.T)[:dim].T, atol=1e-14)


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


@pytest.mark.parametrize("cell", CELLS)
def test_functions_on_a_submesh_are_written_and_probed(cell, tmp_path):
    nodal, cells = on_a_submesh(cell)
    lod.write(tmp_path / "u.vtu", nodal, cells)
    file = check_file(tmp_path / "u.vtu")
    assert 2 * len(file.cells[0]) == len(functions(cell)[1].x.array)
    assert lod.probe(nodal, [[0.3, 0, 0]]) == pytest.approx([1.3])


@pytest.mark.parametrize(("name", "failing"), [("u.vtu", "u.vtu"), ("u.xdmf", "u.h5")])
def test_a_full_disk_keeps_the_older_files(name, failing, tmp_path):
    lod.write(tmp_path / name, *functions("interval"))
    before = contents(tmp_path)
    larger = functions("tetrahedron")
    with pytest.raises(OSError, match=f"^Cannot write [^ ]*{failing}: File too large"), full_disk():
        lod.write(tmp_path / name, *larger)
    assert contents(tmp_path) == before


def test_the_older_arrays_stay_if_only_the_xdmf_file_fails(tmp_path):
    nodal, cells = functions("interval")
    lod.write(tmp_path / "u.xdmf", cells)
    before = contents(tmp_path)
    nodal.name = "n" * 50_000
    with pytest.raises(OSError, match=r"u\.xdmf: File too large"), full_disk(40_000):
        lod.write(tmp_path / "u.xdmf", nodal)
    assert contents(tmp_path) == before


def test_a_replaced_file_keeps_its_link_and_permissions(tmp_path):
    real = tmp_path / f"{'水' * 80}.vtu"  # Near the longest name that a folder can hold.
    real.touch(0o600)
    (tmp_path / "u.vtu").symlink_to(real)
    lod.write(tmp_path / "u.vtu", *functions("triangle"))
    check_file(real)
    assert real.stat().st_mode & 0o777 == 0o600


def test_three_ranks_with_ghost_cells_write_the_same(tmp_path):
    run(3, Path(__file__).with_name("ghosts_job.py"), cwd=tmp_path)
    for cell in CELLS:
        assert len(check_file(tmp_path / f"{cell}.xdmf").cells[0]) == len(
            functions(cell)[1].x.array
        )
        shared = check_file(tmp_path / f"half-{cell}.vtu")
        assert 2 * len(shared.cells[0]) == len(functions(cell)[1].x.array)
        check_vectors(
            tmp_path / f"flux-{cell}.vtu", functions(cell)[0].function_space.mesh.geometry.dim
        )
    bands, centres, _, _ = read_map(tmp_path / "flux.tif")
    np.testing.assert_allclose([bands["flux_x"], bands["flux_y"]], swirl([*centres, 0])[:2])
    assert len(check_file(tmp_path / "skin.vtu").cells[0]) == 6 * 16
