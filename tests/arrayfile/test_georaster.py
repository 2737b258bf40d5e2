"""A GeoTIFF lies where rasterio puts it, with all its masks, pages and sidecars accounted for."""

import numpy as np
import pytest
import rasterio
from helpers.grids import midpoints
from PIL import Image
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

import lodfenics as lod
from lodfenics.fields import Ensemble, Raster

pytestmark = pytest.mark.filterwarnings(
    "error::lodfenics.LodWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)

PIXELS = np.arange(10, 40, dtype=np.uint8).reshape(5, 6)
NORTH_UP = Affine(20, 0, 700, 0, -20, 400)
SEEN = np.where(PIXELS % 7, 255, 0).astype(np.uint8)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def saved(bands, name="k.tif", transform=NORTH_UP, mask=None, attributes=(), **options):
    layout = {"count": len(bands), "height": 5, "width": 6, "dtype": bands[0].dtype}
    with rasterio.open(name, "w", "GTiff", transform=transform, **layout, **options) as file:
        for key, value in dict(attributes).items():
            setattr(file, key, value)
        file.write(np.array(bands))
        if mask is not None:
            file.write_mask(mask)
    return name


def assert_placed(field, x, y):
    sample = lod.realisation(lod.Hierarchy(lod.grid_mesh(x, y)), field)
    with rasterio.open("k.tif") as file:
        expected = np.ravel([*file.sample(midpoints(sample)[:2].T)])
    assert len(set(expected)) > 3
    assert np.array_equal(sample.x.array, expected)


@pytest.mark.parametrize(("angle", "height"), [(25, -20), (90, -30), (180, 20), (-130, 25)])
def test_a_rotated_raster(angle, height):
    turn = Affine.translation(500, 900) @ Affine.rotation(angle) @ Affine.scale(20, height)
    saved([PIXELS], transform=turn)
    x, y = (middle + np.linspace(-31, 33, 8) for middle in turn @ (3, 2.5))
    by_hand = Raster(PIXELS, ((500, 620), (900, 900 + 5 * height)), angle=angle)
    for field in (Raster("k.tif"), Raster(["k.tif"]), "k.tif", by_hand):
        assert_placed(field, x, y)
    assert f"angle={angle}" in repr(by_hand)
    with pytest.raises(ValueError, match=r"outside .* turned by"):
        assert_placed(by_hand, x + 80, y)


@pytest.mark.parametrize("y", [np.arange(300, 401, 20), np.arange(400, 299, -20), [310, 350, 390]])
def test_a_bare_path_is_placed_by_its_coordinates(y):
    for field in (saved([PIXELS]), ["k.tif"], Ensemble("k.tif", [1])):
        assert_placed(field, np.arange(700, 821, 20), y)


def test_on_a_grid_in_other_coordinates_it_keeps_its_order_with_a_warning():
    hierarchy = lod.Hierarchy(lod.grid_mesh(np.arange(7), np.arange(5, -1, -1)))
    with pytest.warns(lod.LodWarning, match="does not lie where the grid does"):
        sample = lod.realisation(hierarchy, saved([PIXELS]))
    assert lod.probe(sample, [[0.5, 4.5], [5.5, 0.5]]).tolist() == [10, 39]


def test_bands_that_are_layers_keep_their_order_with_a_warning():
    grid = lod.grid_mesh(np.arange(700, 821, 20), np.arange(400, 299, -20), [2, 1, 0])
    with pytest.warns(lod.LodWarning, match="a band for each layer"):
        sample = lod.realisation(lod.Hierarchy(grid), saved([PIXELS, PIXELS + 1]))
    assert lod.probe(sample, [[710, 390, 1.5], [710, 390, 0.5]]).tolist() == [10, 11]


def test_an_alpha_band_masks_all_others():
    kinds = [ColorInterp.gray, ColorInterp.undefined, ColorInterp.alpha]
    found = lod.read_array(
        saved(np.float32([PIXELS] * 2 + [SEEN]), attributes={"colorinterp": kinds})
    )
    assert np.array_equal(found, [np.where(SEEN, PIXELS, np.nan)] * 2, equal_nan=True)


def test_colours_are_pointed_out():
    with pytest.warns(lod.LodWarning, match="colours red, green, blue, alpha"):
        assert lod.read_array(saved([PIXELS] * 4)).shape == (3, 5, 6)


@pytest.mark.parametrize("is_inside", [True, False])
def test_a_mask_and_both_marks_for_no_data_hold_before_the_scale(is_inside, in_a_folder):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_inside):
        saved([PIXELS], mask=SEEN, nodata=11, attributes={"scales": [0.5], "offsets": [100]})
    assert (in_a_folder / "k.tif.msk").exists() != is_inside
    expected = np.where((SEEN > 0) & ~np.isin(PIXELS, (11, 12)), PIXELS / 2 + 100, np.nan)
    for found in (lod.read_array("k.tif", nodata=12), Raster("k.tif", nodata=12).values[0]):
        assert np.array_equal(found, expected, equal_nan=True)


def test_pages_are_samples_and_overviews_are_not():
    first = Image.fromarray(PIXELS)
    first.save("k.tif", save_all=True, append_images=[Image.fromarray(PIXELS + 1)])
    assert np.array_equal(lod.read_array("k.tif"), [PIXELS, PIXELS + 1])
    first.save("k.tif", save_all=True, append_images=[Image.fromarray(PIXELS[1:])])
    with pytest.raises(ValueError, match="page 2 has another size"):
        lod.read_array("k.tif")
    with rasterio.open(saved([PIXELS]), "r+") as file:
        file.build_overviews([2])
    assert np.array_equal(lod.read_array("k.tif"), PIXELS)


def test_its_own_sidecars_place_and_scale_it(in_a_folder):
    saved([PIXELS], transform=None)
    (in_a_folder / "k.tfw").write_text("20\n0\n0\n-20\n710\n390\n")
    notes = '<PAMDataset><PAMRasterBand band="1"><Scale>3</Scale></PAMRasterBand></PAMDataset>'
    (in_a_folder / "k.tif.aux.xml").write_text(notes)
    raster = Raster("k.tif")
    assert raster.extent == ((700, 820), (400, 300))
    assert np.array_equal(raster.values[0], 3.0 * PIXELS)


@pytest.mark.parametrize(
    ("sidecar", "text", "cause"),
    [
        ("k.tif.MSK", '<VRTDataset rasterXSize="6" rasterYSize="5"/>', "is no TIFF"),
        ("k.tif.aux.xml", "<PAMDataset><PAMRasterBand", "is damaged"),
        (
            "k.tif.aux.xml",
            '<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">other.tif</MDI>'
            "</Metadata></PAMDataset>",
            "OVERVIEW_FILE",
        ),
    ],
)
def test_a_sidecar_that_leads_elsewhere_or_is_damaged_is_refused(sidecar, text, cause, in_a_folder):
    saved([PIXELS])
    (in_a_folder / sidecar).write_text(text)
    with pytest.raises(ValueError, match=cause):
        lod.read_array("k.tif")
