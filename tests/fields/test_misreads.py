"""Users' arrays mean what the users meant, or a message says how they are read."""

import h5py
import meshio
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import locate_entities_boundary, meshtags
from helpers.oracle import box

import lodfenics as lod
from lodfenics import fields
from lodfenics.cli import main

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")

CELLS = 32
VALUES = np.random.default_rng(0).uniform(1, 100, CELLS)
TENSORS = VALUES[:, None, None] * np.array([[2.0, 1.0], [1.0, 3.0]])
UNIT = ((0, 1), (0, 1))


@pytest.fixture(scope="module")
def data():

    domain = box("triangle", 4)
    cells = np.arange(CELLS, dtype=np.int32)
    halves = 1 + (domain.topology.original_cell_index >= CELLS // 2).astype(np.int32)
    side = np.sort(locate_entities_boundary(domain, 1, lambda x: x[0] == 0))
    facets = meshtags(domain, 1, side, np.ones(len(side), np.int32))
    return MeshData(domain, meshtags(domain, 2, cells, halves), facets, None, None, {})


@pytest.fixture(scope="module")
def hierarchy(data):
    return lod.Hierarchy(data, refinements=1)


def samples(hierarchy, field):
    """The values of all realisations."""
    found = []
    while True:
        try:
            found.append(lod.realisation(hierarchy, field, len(found)).x.array.tolist())
        except ValueError as error:
            if f"only {len(found)} realisations" not in str(error):
                raise
            return found


def saved(path, *arrays):
    with path.open("wb") as file:
        for array in arrays:
            np.save(file, array)
    return path


@pytest.mark.parametrize("values", [VALUES, TENSORS, np.asfortranarray(TENSORS), TENSORS[0]])
def test_a_file_may_hold_one_realisation_without_a_leading_axis(hierarchy, tmp_path, values):
    np.savez_compressed(tmp_path / "k.npz", values)
    for path in (saved(tmp_path / "k.npy", values), tmp_path / "k.npz"):
        assert samples(hierarchy, fields.Ensemble(path)) == samples(hierarchy, [values])
        assert samples(hierarchy, fields.Ensemble(path, [2])) == samples(hierarchy, [values])


def test_so_may_a_file_inside_another_field(hierarchy, tmp_path):
    def nested(source):
        return fields.Zones({1: fields.Anisotropic([1, 2], fields.Ensemble(source))}, default=3)

    path = saved(tmp_path / "k.npy", VALUES)
    assert samples(hierarchy, nested(path)) == samples(hierarchy, nested([VALUES]))


def test_the_command_takes_one_sample_from_such_a_file(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    geometry = data.mesh.geometry
    meshio.write_points_cells("m.vtu", geometry.x, [("triangle", geometry.dofmaps[0])])
    np.save("k.npy", VALUES)
    assert main(["build", "m.vtu", "-o", "op.npz", "--field", "k.npy", "--refinements", "1"]) == 0
    operator = lod.load("op.npz")
    assert operator.info["samples"] == 1
    assert operator.verify([VALUES], 1.0).cell_error < 0.05


def test_an_array_with_a_value_per_cell_is_one_realisation(hierarchy, tmp_path):
    with h5py.File(tmp_path / "k.h5", "w") as file:
        for given in (VALUES, file.create_dataset("k", data=VALUES)):
            with pytest.warns(lod.LodWarning, match="read as one realisation"):
                assert samples(hierarchy, given) == samples(hierarchy, [VALUES])


def test_lists_and_weighted_arrays_stay_constants(hierarchy):
    constants = [[value] * 4 * CELLS for value in VALUES]
    with pytest.warns(lod.LodWarning, match="32 samples, each constant"):
        assert samples(hierarchy, VALUES.tolist()) == constants
    assert samples(hierarchy, fields.Ensemble(VALUES, np.ones(CELLS))) == constants
    assert samples(hierarchy, VALUES[:-1]) == constants[:-1]


def test_values_for_other_cells_are_pointed_out(hierarchy, tmp_path):
    for given in (np.ones(4 * CELLS), saved(tmp_path / "k.npy", VALUES[:-1])):
        with pytest.warns(lod.LodWarning, match="each of the 32 cells"):
            lod.realisation(hierarchy, given)
    with pytest.raises(ValueError, match="transpose"):
        lod.realisation(hierarchy, np.ones((CELLS, 3)))


def test_rasters_need_no_leading_axis(hierarchy, tmp_path):
    image = VALUES[:16].reshape(4, 4)
    first, second = samples(hierarchy, fields.Raster([image, 2 * image], UNIT))
    for given in (image, image.tolist(), saved(tmp_path / "one.npy", np.asfortranarray(image))):
        assert samples(hierarchy, fields.Raster(given, UNIT)) == [first]
    appended = saved(tmp_path / "two.npy", image, 2 * image)
    assert samples(hierarchy, fields.Raster(appended, UNIT, [1, 3])) == [first, second]


def test_appended_arrays_are_all_read(hierarchy, tmp_path):
    rows = np.arange(1, 4 * CELLS + 1).reshape(4, CELLS)
    batches = [rows[:1].astype(">f4"), rows[:0], np.asfortranarray(rows[1:])]
    for arrays in (rows, batches):
        path = saved(tmp_path / "k.npy", *arrays)
        for weights in (None, [1, 2, 3, 4]):
            assert samples(hierarchy, fields.Ensemble(path, weights)) == samples(hierarchy, rows)


def test_what_else_follows_an_array_is_never_dropped(tmp_path):
    whole = saved(tmp_path / "k.npy", VALUES[None]).read_bytes()
    other = saved(tmp_path / "k.npy", np.ones((1, 5))).read_bytes()
    for tail, cause in [
        (other, "do not match"),
        (whole[:-8], "too short"),
        (whole[:3], "EOF"),
        (VALUES.tobytes(), "256 bytes follow"),
    ]:
        (tmp_path / "k.npy").write_bytes(whole + tail)
        with pytest.raises(ValueError, match=cause):
            fields.Ensemble(tmp_path / "k.npy")
    (tmp_path / "k.npy").write_bytes(whole + b"\n")
    assert fields.Ensemble(tmp_path / "k.npy").count == 1
    with (tmp_path / "k.npz").open("wb") as file:
        np.savez(file, VALUES)
        np.savez(file, VALUES)
    with pytest.raises(ValueError, match="appended"):
        fields.Ensemble(tmp_path / "k.npz")


def holed(x):
    return np.ma.masked_where(x[1] < 0.2, np.ones(x.shape[1], int))


MASKED = np.ma.array(VALUES, mask=np.arange(CELLS) == 0)


@pytest.mark.parametrize(
    "coefficient",
    [
        [MASKED],
        [list(MASKED)],
        MASKED[None],
        MASKED[:3],
        [holed],
        [lambda x: [[holed(x), 0 * x[0]], [0 * x[0], holed(x)]]],
        fields.Custom(lambda rng, x: holed(x)),
        fields.Raster(MASKED[:16].reshape(1, 4, 4), UNIT),
        fields.Raster([[MASKED[:2], MASKED[2:4]]], UNIT),
        fields.Zones({1: MASKED}, default=1),
    ],
)
def test_a_masked_coefficient_is_refused_with_its_place(hierarchy, coefficient):
    with pytest.raises(ValueError, match=r"at x = .*masked"):
        lod.realisation(hierarchy, coefficient)


def test_a_mask_outside_the_zone_does_no_harm(hierarchy):
    expected = lod.realisation(hierarchy, fields.Zones({2: VALUES}, default=1)).x.array
    for part in (MASKED, fields.Ensemble([MASKED])):
        found = lod.realisation(hierarchy, fields.Zones({2: part}, default=1)).x.array
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"f": MASKED},
        {"f": holed},
        {"f": lod.Wells([[0.3, 0.3], [0.6, 0.6]], MASKED[:2])},
        {"f": 1.0, "dirichlet": {1: holed}},
        {"f": 1.0, "dirichlet": {1: np.ma.masked}},
    ],
)
def test_masked_sources_and_boundary_values_are_refused(hierarchy, options):
    with pytest.raises(ValueError, match="masked"):
        lod.monte_carlo(hierarchy, [1.0], **options)


def test_masked_weights_are_refused():
    with pytest.raises(ValueError, match="weights has masked"):
        fields.Ensemble([1, 2], MASKED[:2])


def test_negative_parameters_get_the_hint_at_logarithms():
    with pytest.raises(ValueError, match=r"median.*logarithms"):
        fields.LogNormal(-5, 1, correlation_length=1)
    with pytest.raises(ValueError, match=r"zone 1.*logarithms"):
        fields.Zones({1: -5})


@pytest.mark.parametrize(
    ("right", "wrong", "sides"),
    [
        ((10, 16), (16, 10), (16, 10)),
        ((3, 10, 16), (16, 10, 3), (1600, 1000, 6)),
        ((3, 10, 16), (3, 16, 10), (1600, 1000, 6)),
        ((220, 60), (220, 110), (1100, 550)),
    ],
)
def test_a_raster_that_is_square_only_if_transposed_is_pointed_out(right, wrong, sides):
    extent = [(side, 0) for side in sides]
    fields.Raster([np.ones(right)], extent)
    with pytest.warns(lod.LodWarning, match="transpose"):
        fields.Raster([np.ones(wrong)], extent)
