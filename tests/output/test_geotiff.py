"""A written GeoTIFF has the right values in the right pixels, as rasterio reads it."""

import numpy as np
import pytest
import rasterio
from helpers.functions import contents, full_disk, functions, functions_on, linear, swirl, vector_on
from helpers.jobs import ROOT
from helpers.rasters import read_map, write_map

import lodfenics as lod

NORTH_UP = 0.125, 0, -0.25, 0, -0.25, 1.25
SOUTH_UP = 0.125, 0, -0.25, 0, 0.25, -0.25
TURNED = 0.096, 0.072, -0.3, 0.072, -0.096, 0.6


def linear_at(centres):
    return linear([*centres, 0])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("transform", [NORTH_UP, SOUTH_UP, TURNED])
def test_a_map_has_the_pixels_and_the_system_of_its_model(cell, transform, tmp_path):
    like = write_map(tmp_path / "k.tif", np.ones((9, 12)), transform)
    nodal, _ = functions(cell)
    lod.write(tmp_path / "u.tif", nodal, like=like)
    bands, centres, found, crs = read_map(tmp_path / "u.tif")
    assert (found, crs.to_epsg(), centres.shape) == (transform, 32633, (2, 9, 12))
    inside = (np.abs(centres - 0.5) <= 0.5).all(axis=0)
    assert 0 < inside.sum() < inside.size
    np.testing.assert_allclose(bands[nodal.name], np.where(inside, linear_at(centres), np.nan))


def test_warped_cells_far_from_the_origin_give_the_values_of_probe(tmp_path):
    domain = functions("quadrilateral")[0].function_space.mesh
    x = domain.geometry.x
    x[:, :2] += 0.07 * np.sin(np.pi * x[:, :2]) * np.cos(9 * x[:, 1::-1])
    x[:, :2] += [4e5, 5e6]
    nodal, cells = functions_on(domain)
    for function in (nodal, cells):
        function.x.array[:] = np.random.default_rng(0).random(len(function.x.array))
    like = write_map(tmp_path / "k.tif", np.ones((20, 20)), (0.05, 0, 4e5, 0, -0.05, 5e6 + 1))
    lod.write(tmp_path / "u.tif", nodal, cells, like=like)
    found = read_map(tmp_path / "u.tif")
    for function in (nodal, cells):
        expected = lod.probe(function, found.centres.reshape(2, -1).T)
        np.testing.assert_allclose(found.bands[function.name].ravel(), expected, atol=1e-6)


def test_an_even_grid_is_written_cell_by_cell_with_north_up(tmp_path):
    values = np.arange(1.0, 16).reshape(3, 5)
    grid = lod.grid_mesh(7e5 + 0.3 * np.arange(6), 6e6 + 0.7 * np.arange(4), active=values != 8)
    lod.write(tmp_path / "k.tiff", lod.realisation(lod.Hierarchy(grid), [values]))
    found = read_map(tmp_path / "k.tiff")
    assert found.transform == pytest.approx((0.3, 0, 7e5, 0, -0.7, 6e6 + 2.1), rel=1e-8)
    assert found.crs is None
    np.testing.assert_allclose(
        found.bands["coefficient"], np.where(values == 8, np.nan, values)[::-1]
    )


def test_any_other_mesh_gets_square_pixels_and_keeps_its_hole(tmp_path):
    nodal, cells = functions_on(lod.read_mesh(ROOT / "meshes" / "plate.msh").mesh)
    lod.write(tmp_path / "u.tif", nodal, cells)
    bands, centres, transform, _ = read_map(tmp_path / "u.tif")
    assert transform[0] == -transform[4]
    inside = np.isfinite(bands[nodal.name])
    np.testing.assert_allclose(bands[nodal.name][inside], linear_at(centres)[inside])
    area = lod.Hierarchy(nodal.function_space.mesh).measures(0).sum()
    assert inside.sum() * transform[0] ** 2 == pytest.approx(area, rel=0.02)
    assert np.isin(cells.x.array.round(9), bands["cells"].round(9)).all()


def test_a_vector_has_a_band_for_each_component(tmp_path):
    nodal, _ = functions("quadrilateral")
    lod.write(tmp_path / "u.tif", vector_on(nodal.function_space.mesh), nodal)
    bands, centres, _, _ = read_map(tmp_path / "u.tif")
    assert list(bands) == ["flux_x", "flux_y", nodal.name]
    np.testing.assert_allclose([bands["flux_x"], bands["flux_y"]], swirl([*centres, 0])[:2])


def test_an_esri_grid_gives_the_system_of_the_file_beside_it(tmp_path):
    like = tmp_path / "k.asc"
    like.write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0.25\ncellsize 0.5\n1 2\n")
    system = rasterio.CRS.from_epsg(32719).to_wkt(version="WKT1_ESRI")
    like.with_suffix(".prj").write_text(system, "utf-8-sig")
    nodal, _ = functions("triangle")
    lod.write(tmp_path / "u.tif", nodal, like=like)
    found = read_map(tmp_path / "u.tif")
    assert found.crs.to_epsg() == 32719
    np.testing.assert_allclose(found.bands[nodal.name], [[2.25, 2.75]])

    like.with_suffix(".prj").write_text("Projection UTM\nZone 19\n")
    with pytest.warns(lod.LodWarning, match="no coordinate system"):
        lod.write(tmp_path / "u.tif", nodal, like=like)


def test_a_new_map_replaces_the_older_one_whole_and_with_its_previews(tmp_path):
    for name in ("u.tif", "u.tif.ovr", "u.tif.aux.xml"):
        (tmp_path / name).write_bytes(b"older")
    before = contents(tmp_path)
    with pytest.raises(OSError, match="Cannot write"), full_disk(64):
        lod.write(tmp_path / "u.tif", *functions("triangle"))
    assert contents(tmp_path) == before
    lod.write(tmp_path / "u.tif", *functions("triangle"))
    assert list(contents(tmp_path)) == ["u.tif"]


def test_mistakes_are_refused(tmp_path):
    far = write_map(tmp_path / "far.tif", np.ones((2, 2)), (1, 0, 50, 0, -1, 50))
    (tmp_path / "rows.csv").write_text("1,2\n3,4\n")
    for cell, name, like, cause in [
        ("interval", "u.tif", None, "2D mesh"),
        ("hexahedron", "u.tif", None, "2D mesh"),
        ("triangle", "u.vtu", far, "has none"),
        ("triangle", "u.tif", far, "no pixel has its centre in the mesh"),
        ("triangle", "u.tif", tmp_path / "rows.csv", "does not say where it lies"),
        ("triangle", "u.tif", tmp_path / "none.tif", "Cannot read"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lod.write(tmp_path / name, *functions(cell), like=like)
    assert not list(tmp_path.glob("u.*"))
