"""Rasters and arrays in the files that modellers have."""

import gzip
import sys

import numpy as np
import pytest
import rasterio
from helpers.grids import grid, looked_up, midpoints
from helpers.jobs import ROOT
from helpers.oracle import assert_close
from rasterio.transform import Affine

import lodfenics as lod
from lodfenics.cli.run import main
from lodfenics.fields import Ensemble, Raster
from lodfenics.support import memory

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

VALUES = np.array([[0.5, 0.5, 0.5], [2.0, 1500.0, 1e-5]])
EDGES = [500_000 + 10.0 * np.arange(4), 4_000_020 - 10.0 * np.arange(3)]
ESRI = """\
ncols 3
nrows 2
xllcorner 500000
yllcorner 4000000
cellsize 10
NODATA_value -9999
0.5 0.5 0.5
2 1500 1e-5
"""
KEYWORDS = """\
-- Exported permeability, in mD / not checked
SPECGRID
 3 2 1 1 F /
NOECHO
PERMX  -- along x
 3*0.5
 -- the second row
 2 1.5D3 1e-5 / the rest is a comment
PERMY
 6*7 /
"""
TEXTS = {
    "spaces": " 0.5  0.5 0.5\n\n2\t1500 1e-5",
    "closing commas": "a,b,c,\n0.5,0.5,0.5,\n2,1500,1e-5,\n",
    "decimal commas": "0,5;0,5;0,5\n2;1500;1,0E-05\n",
    "quoted": '"0.5","0.5","0.5"\n"2","1500","1e-5"\n',
    "title and comments": "Layer one\n# in mD\n0.5 0.5 0.5 # top\n2 1500 1e-5\n",
    "spreadsheet title": "Layer one,,\n,,\n0.5,0.5,0.5\n2,1500,1e-5\n",
    "heading and no units": "a b c\n- - -\n0.5 0.5 0.5\n2 1500 1e-5\n",
    "pandas": ",0,1,2\n0,0.5,0.5,0.5\n1,2.0,1500.0,1e-05\n",
    "pandas between blanks": " 0 1 2\n0 0.5 0.5 0.5\n1 2.0 1500.0 1e-05\n",
    "pandas, filtered": "\ta\tb\tc\n7\t0.5\t0.5\t0.5\n3\t2.0\t1500.0\t1e-05\n",
    "pandas under a title": "Clay\n,0,1,2\n0,0.5,0.5,0.5\n1,2.0,1500.0,1e-05\n",
    "named index": "id,a,b,c\n1,0.5,0.5,0.5\n2,2.0,1500.0,1e-05\n",
    "R": '"V1" "V2" "V3"\n"1" 0.5 0.5 0.5\n"2" 2 1500 1e-05\n',
    "dates and units": "T in m2/d of 12/05/2024 08:30\n0.5 0.5 0.5\n2 1500 1e-5\n",
    "a word of MODFLOW's": "Constant head cells\n0.5 0.5 0.5\n2 1500 1e-5\n",
    "surfer": "DSAA\n3 2\n0 2\n0 1\n0 1500\n0.5 0.5\n0.5\n\n2 1500\n1e-5\n",
    "fortran": "3*0.5\n2.0 1.5D+03 1.0d-5\n",
    "esri": ESRI,
    "esri in capitals, wrapped": ESRI.upper().replace("0.5\n2 ", "0.5 2\n"),
}


def written(path, text, encoding="utf-8", newline="\n"):
    data = text.replace("\n", newline).encode(encoding)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def geotiff(path, bands, transform=None, **options):
    transform = transform or Affine(10, 0, 500_000, 0, -10, 4_000_020)
    layout = {"count": len(bands), "height": 2, "width": 3, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", transform=transform, **layout, **options) as file:
        file.write(bands)
    return path


def on_the_grid(field, active=None, index=0):
    """The sample, and what `VALUES` are there."""
    hierarchy = lod.Hierarchy(grid(*EDGES, active=active), refinements=1)
    sample = lod.realisation(hierarchy, field, index)
    return sample.x.array, looked_up(VALUES, EDGES)(midpoints(sample))


@pytest.mark.parametrize(
    ("name", "encoding", "newline"),
    [("a.txt", "utf-8", "\n"), ("a", "utf-8-sig", "\r\n"), ("a.csv.gz", "utf-16", "\r")],
)
def test_every_layout_gives_the_same_array(name, encoding, newline, tmp_path):
    for layout, text in TEXTS.items():
        path = written(tmp_path / name, text, encoding, newline)
        assert np.array_equal(lod.read_array(path), VALUES), layout
    path = written(tmp_path / name, KEYWORDS, encoding, newline)
    assert np.array_equal(lod.read_array(path, "permx"), VALUES[None])


def test_columns_by_name_and_wrapped_rows(tmp_path):
    rows = "".join(f"{value},{2 * value}\n" for value in VALUES.ravel())
    table = written(tmp_path / "a.csv", "Report,\n,\nkx,kz\nmD,-\n" + rows + ",\n")
    assert np.array_equal(lod.read_array(table, "KZ", shape=(2, 3)), 2 * VALUES)
    wrapped = written(tmp_path / "a.dat", "0.5 0.5 0.5 2\n1500 1e-5\n")
    assert np.array_equal(lod.read_array(wrapped, shape=(2, 3)), VALUES)


def test_the_shape_says_whether_bare_delimiters_are_a_row(tmp_path):
    path = written(tmp_path / "a.csv", ",,\n0.5,0.5,0.5\n2,1500,1e-5\n")
    assert np.array_equal(lod.read_array(path, shape=(2, 3)), VALUES)
    expected = np.vstack([np.full(3, np.nan), VALUES])
    assert np.array_equal(lod.read_array(path, shape=(3, 3)), expected, equal_nan=True)
    with pytest.raises(ValueError, match="line 1 has only delimiters"):
        lod.read_array(path)


def test_several_keywords_are_a_diagonal_tensor(tmp_path):
    path = written(tmp_path / "perm.inc", KEYWORDS)
    tensors, expected = on_the_grid(Ensemble(path, name=("PERMX", "PERMY")))
    assert np.array_equal(tensors.reshape(-1, 4).T, [expected, *np.outer([0, 0, 7], expected > 0)])


def test_maps_know_where_they_lie(tmp_path):
    centred = ESRI.replace("corner 500000", "center 500005").replace("4000000", "4000005")
    upwards = Affine(10, 0, 500_000, 0, 10, 4_000_000)
    for path in (
        written(tmp_path / "a.asc", ESRI),
        written(tmp_path / "b.asc", centred.replace("corner", "center")),
        geotiff(tmp_path / "a.tif", VALUES[None], compress="deflate"),
        geotiff(tmp_path / "b.tif", VALUES[None, ::-1], upwards),
    ):
        assert np.array_equal(*on_the_grid(Raster(path))), path.name


def test_bands_and_lists_of_files_are_samples(tmp_path):
    bands = np.stack([VALUES + 1, VALUES])
    files = [geotiff(tmp_path / f"{index}.tif", band[None]) for index, band in enumerate(bands)]
    for source in (geotiff(tmp_path / "all.tif", bands), files):
        for kind in (Raster, Ensemble):
            assert np.array_equal(*on_the_grid(kind(source), index=1))


@pytest.mark.parametrize(("base", "logarithm"), [(10, np.log10), ("e", np.log)])
def test_logarithms(base, logarithm, tmp_path):
    path = geotiff(tmp_path / "a.tif", logarithm(VALUES)[None])
    assert lod.read_array(path, log=base) == pytest.approx(VALUES, rel=1e-14)
    for field in (Raster(path, log=base), Ensemble(logarithm(VALUES), log=base)):
        found, expected = on_the_grid(field)
        assert found == pytest.approx(expected, rel=1e-14)


def test_no_data_under_the_mesh_is_an_error_with_its_place(tmp_path):
    holed = np.where(VALUES == 2, -9999, VALUES)
    extent = [edges[[0, -1]] for edges in EDGES]
    for field in (
        Raster(written(tmp_path / "a.asc", ESRI.replace("\n2 ", "\n-9999 "))),
        Raster(geotiff(tmp_path / "a.tif", holed[None], nodata=-9999)),
        Raster(holed, extent, nodata=-9999),
        Raster(np.where(VALUES == 2, -9999, np.log10(VALUES)), extent, nodata=-9999, log=10),
    ):
        with pytest.raises(ValueError, match=r"no data at x = \[50000\d.5, 400000\d.5\].*\(1, 0\)"):
            on_the_grid(field)
        assert_close(*on_the_grid(field, active=VALUES != 2), 1e-14)


def test_a_map_is_the_median_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    geotiff("k.tif", np.full((1, 2, 3), -2, np.int16), Affine(1, 0, -1, 0, -1, 1.5))
    build = ["build", str(ROOT / "meshes" / "plate.msh"), "--refinements", "0", "--level", "1"]
    matrices = []
    for median in ('raster("k.tif", log=10)', "0.01"):
        field = f"lognormal({median}, 1, angle=30, correlation_length=(0.5, 0.2))"
        assert main([*build, "-o", "op.npz", "--no-estimates", "--field", field]) == 0
        matrices.append(lod.load("op.npz").matrix.toarray())
    assert_close(*matrices, 1e-12)


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("", None, "holds no numbers"),
        ("1 2 3\n4 5\n", None, "line 2 has 2 values"),
        ("1 2 3\n4 five 6\n", None, "in line 2, 'five' is not a number"),
        ("1 2 3\n", "kx", "0 columns are called"),
        ("kx,ky\n1,2\n3\n", "ky", "line 3 has 1 values"),
        (ESRI.replace("cellsize", "dx"), None, "lacks xllcorner, yllcorner or cellsize"),
        (ESRI[:-6], None, "5 values, but its header gives 2 rows of 3"),
        (ESRI.replace("1500", "15OO"), None, "in line 8, '15OO'"),
        (ESRI.replace("cellsize 10", "cellsize 10\ndx 5"), None, "two corners or two cell sizes"),
        (ESRI.replace("cellsize 10", "cellsize -10"), None, "the cell size -10"),
        ("nrows 3\n" + ESRI, None, "line 3 gives nrows for the second time"),
        ("DSAA\n2 2\n0 1\n0 1\n0 1\n1 2 3\n", None, "3 values, but its header gives 2 rows"),
        ("-1.5E+00-2.5E+00\n3 4\n", None, "in line 1, '-1.5E"),
        ("O.25 0.5\n3 4\n", None, "in line 1, 'O.25'"),
        ("1\t2\n\t\n3\t4\n", None, "line 2 has only delimiters"),
        ("sample no kx ky\n1 2 3\n", "kx", "line 1 has 4 fields, but the table has 3"),
        ("zone,k\nA,1\nB,2\nSum,3\n", "k", "line 4: 'Sum' seems to sum up"),
        ("k (mD),k (m2)\n1,2\n", "k", "may be any of .*mD.*m2.*whole heading"),
        (KEYWORDS, None, r"\['PERMX', 'PERMY'\]. Give the name"),
        (KEYWORDS, "PERMZ", "no array PERMZ"),
        (KEYWORDS[:-2], "PERMY", "no closing slash"),
        (KEYWORDS.replace("6*7", "5*7"), "PERMY", "5 values, but SPECGRID gives 6"),
        (KEYWORDS + "MULTIPLY\nPERMX 0.1 /\n/\n", "PERMX", "MULTIPLY in line 11 acts on PERMX"),
        ("II*\0 and no more", None, "truncated or damaged"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(text, name, cause, tmp_path):
    with pytest.raises(ValueError, match=f"bad file.txt: .*{cause}"):
        lod.read_array(written(tmp_path / "bad file.txt", text), name)


def test_other_refusals(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"none\.tif"):
        Raster(tmp_path / "none.tif")
    with pytest.raises(memory.TooLargeError, match="Check its repeats"):
        lod.read_array(written(tmp_path / "a.inc", "PERMX\n999999999999*1 /"))
    with pytest.raises(ValueError, match="it is sheared"):
        Raster(geotiff(tmp_path / "a.tif", VALUES[None], Affine.shear(30)))
    with pytest.raises(ValueError, match="needs its extent"):
        Raster(VALUES)
    with pytest.raises(ValueError, match='log must be 10 or "e"'):
        Ensemble(VALUES, log=True)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ValueError, match="pip install rasterio"):
        Raster(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("old", "new"),
    [("cellsize 10", "dx 10\ndy 10"), ("yllcorner 4000000", "yllcenter 4000005")],
)
def test_the_extent_of_esri_ascii_needs_no_rasterio(old, new, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    raster = Raster(written(tmp_path / "a.asc", ESRI.replace(old, new)))
    assert np.array_equal(raster.extent, [edges[[0, -1]] for edges in EDGES])


@pytest.mark.parametrize(
    "text",
    [
        "kx (m / d) ky [m/d] n (-)\n1 2 0.3\n4 5 0.3",
        "kx m/d ky m/d n\n1 2 0.3\n4 5 0.3",
        "kx in mD ky in mD\n1 2\n4 5",
        "# kx ky\n1 2\n4 5",
        "hole,ky\nA,2\nB,5",
        "   ky  kz\n0   2   3\n1   5   6",
        "Run 7 of 9\n2 2 1 1\nkx\nky, mD\n1 2\n4 5",
    ],
)
def test_a_name_finds_its_column(text, tmp_path):
    assert lod.read_array(written(tmp_path / "a.txt", text), "ky").tolist() == [2, 5]


@pytest.mark.parametrize(
    ("text", "shape", "doubt"),
    [
        ("All values x1000\n1 2\n3 4", (2, 2), "line 1: .* title"),
        ("scale=0.01\n1 2\n3 4", (2, 2), "line 1: .* title"),
        ("Clay\nmultiplier: 5\n1 2 3\n4 5 6", (2, 3), "line 2: .* title"),
        ("void void\n1 2\n3 4", (2, 2), "line 1: .* title"),
        ("0,1\n1.5,2\n3,4", (2, 2), "line 1: .* pandas"),
        ("1,2,\n3,4,", (2, 2), "ends with a delimiter"),
        ("2 2\n1.5 2\n3 4.5", (3, 2), "line 1 may give the array's size"),
        ("0 1.5\n1 2.5\n2 3.5", (3, 2), "may count the rows"),
        (",50,150\n25,1,2\n75,3,4", (3, 3), "may be coordinates"),
    ],
)
def test_a_guess_is_announced(text, shape, doubt, tmp_path):
    with pytest.warns(lod.LodWarning, match=doubt):
        assert lod.read_array(written(tmp_path / "a.txt", text)).shape == shape


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,\n3,4,", [[1, 2], [3, 4]]),
        ("1,2,\n3,4,", [[1, 2, np.nan], [3, 4, np.nan]]),
        ("0,1\n1.5,2", [[0, 1], [1.5, 2]]),
        ("0,1\n1.5,2", [[1.5, 2]]),
        ("1\t2\n\t\n3\t4", [[1, 2], [np.nan, np.nan], [3, 4]]),
        (
            "1,2,,\n3,4,,\n5,,,\n,,,",
            [[1, 2, np.nan], [3, 4, np.nan], [5] + [np.nan] * 2, [np.nan] * 3],
        ),
        ("Clay\n,\n1,2", [[np.nan, np.nan], [1, 2]]),
        ('1\n""\n3', [1, np.nan, 3]),
    ],
)
def test_the_shape_settles_it(text, expected, tmp_path):
    found = lod.read_array(written(tmp_path / "a.txt", text), shape=np.shape(expected))
    assert np.array_equal(found, expected, equal_nan=True)


def test_short_lines_count_for_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "allowance", lambda sharing: 1e5)
    assert len(lod.read_array(written(tmp_path / "a.txt", "1 " * 1000))) == 1000
    with pytest.raises(memory.TooLargeError, match="its text"):
        lod.read_array(written(tmp_path / "a.txt", "1\n" * 1000))


def test_a_shape_does_not_transpose(tmp_path):
    with pytest.warns(lod.LodWarning, match="does not transpose"):
        lod.read_array(written(tmp_path / "a.asc", ESRI), shape=(3, 2))


@pytest.mark.parametrize("text", ["x,y,k\n1,2,3\n4,5,6", "1 1 7\n2 1 7\n1 2 8\n2 2 9"])
def test_a_list_of_points_is_no_map(text, tmp_path):
    with pytest.warns(lod.LodWarning, match="seems to list points"):
        Raster(written(tmp_path / "a.xyz", text), ((0, 1), (0, 1)))


def test_ascii_grids_have_default_marks_for_no_data(tmp_path):
    esri = ESRI.replace("NODATA_value -9999\n", "").replace("\n2 ", "\n-9999 ")
    surfer = "DSAA\n3 2\n500005 500025\n4000005 4000015\n0 1\n1.70141e38 1500 1e-5\n.5 .5 .5"
    for text in (esri, surfer):
        path = written(tmp_path / "a.grd", text)
        assert np.isnan(lod.read_array(path)).sum() == 1
        assert np.array_equal(*on_the_grid(Raster(path), active=VALUES != 2))


def test_a_scale_beside_an_ascii_grid_is_refused(tmp_path):
    written(tmp_path / "a.asc.aux.xml", "<PAMDataset><Scale>0.1</Scale></PAMDataset>")
    with pytest.raises(ValueError, match=r"a\.asc\.aux\.xml gives a scale"):
        lod.read_array(written(tmp_path / "a.asc", ESRI))
