"""Fields made of the user's data and functions."""

import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers.sites import draw, make_sites, midpoints

from lodfenics import fields
from lodfenics.fields.base import Stream

SITES = make_sites(midpoints(4, 2), (1, 1))
LEFT = SITES.zone(1)
WRITERS = [("a.npy", np.save), ("a.npz", np.savez), ("b.npz", np.savez_compressed)]


def test_weights_are_normalised_and_may_be_negative():
    ensemble = fields.Ensemble([1, lambda x: x[0], 3], weights=[3, -1, 2])
    assert ensemble.count == 3
    np.testing.assert_array_equal(ensemble.probabilities, [0.75, -0.25, 0.5])
    np.testing.assert_array_equal(draw(ensemble, SITES, 3)[1], SITES.x[0])


def test_descriptions_do_not_depend_on_the_number_of_samples():
    assert repr(fields.Ensemble([1])) == repr(fields.Ensemble([1, 2]))
    assert repr(fields.Raster([[1]], (0, 1))) == repr(fields.Raster([[1], [2]], (0, 1)))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_files_are_read_in_any_order(tmp_path, name, write, order):
    values = np.arange(5 * 30 * 40, dtype=">f4").reshape(5, 30, 40).copy(order)
    write(tmp_path / name, values)
    stored = fields.Ensemble(str(tmp_path / name)).realisations
    for index in (1, 2, 4, 0, 3, 3):
        np.testing.assert_array_equal(stored[index], values[index])
    assert len(list(stored)) == 5


@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_large_files_are_read_one_sample_at_a_time(tmp_path, name, write):
    write(tmp_path / name, np.broadcast_to(np.arange(400.0)[:, None, None], (400, 100, 100)))
    tracemalloc.start()
    values = draw(fields.Raster(tmp_path / name, [(0, 1), (0, 1)]), SITES, 400)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(values[:, 0], np.arange(400))
    assert peak < 2e6  # The array has 32 MB.


def test_an_h5py_dataset_is_an_ensemble(tmp_path):
    values = np.arange(24.0).reshape(3, 8)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        ensemble = fields.Ensemble(file.create_dataset("a", data=values))
        np.testing.assert_array_equal(draw(ensemble, SITES, 3), values)


def test_bad_files_are_refused_by_name(tmp_path):
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    np.savez(tmp_path / "two.npz", a=[1], b=[2])
    np.save(tmp_path / "short.npy", np.ones((4, 8)))
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-1])
    (tmp_path / "text.npz").write_text("1 2 3")
    (tmp_path / "empty.npy").touch()
    for name, cause in {
        "pickle.npy": "pickles",
        "two.npz": "2 arrays",
        "short.npy": "too short",
        "text.npz": "not a zip",
        "empty.npy": "EOF",
        "missing.npy": "No such file",
        "a.csv": "No such file",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            fields.Ensemble(tmp_path / name)


@pytest.mark.parametrize("shape", [(5,), (5, 3), (4, 3, 2)])
def test_rasters_have_x_fastest_and_start_at_the_extents_first_ends(shape):
    values = np.arange(2.0 * np.prod(shape)).reshape(2, *shape[::-1])
    sites = make_sites(midpoints(*shape), [1] * len(shape))
    extent = [(0, 1)] * len(shape)
    expected = values.reshape(2, -1)
    np.testing.assert_array_equal(draw(fields.Raster(values, extent), sites, 2), expected)
    top_first = fields.Raster(values[:, ::-1], [*extent[1:], (1, 0)])
    np.testing.assert_array_equal(draw(top_first, sites, 2), expected)


@pytest.mark.parametrize(("scale", "shift"), [(1e5, 0), (1e-6, 0), (0.7, 1e6)])
def test_a_midpoint_on_a_pixels_edge_takes_the_next_pixel(scale, shift):
    sites = make_sites([np.arange(11) / 10 * scale + shift], [scale + shift], lower=[shift])
    raster = fields.Raster([np.arange(10)], (shift, shift + scale))
    assert draw(raster, sites, 1)[0].tolist() == [*range(10), 9]


def test_the_order_and_spelling_of_zones_do_not_matter():
    field = fields.Uniform(1, 2, cell_size=1)
    zones = fields.Zones({"left": field, "right": field})
    values = draw(zones, SITES, 4)
    assert repr(zones) == repr(fields.Zones({"right": field, "left": field}))
    np.testing.assert_array_equal(draw(fields.Zones({2: field, 1: field}), SITES, 4), values)
    assert (values[:, 0] != values[:, -1]).all()


def test_sobol_points_of_two_zones_are_uncorrelated_and_each_stratified():
    field = fields.Uniform(1, 2, cell_size=1)
    values = draw(fields.Zones({"left": field}, default=field), SITES, 1024)
    assert abs(np.corrcoef(values[:, 0], values[:, -1])[0, 1]) < 0.1
    assert (np.sort(np.floor((values[:64] - 1) * 64), axis=0) == np.c_[:64]).all()


def test_zones_mix_scalars_tensors_and_ensembles():
    tensor = np.array([[2, 1], [1, 3]])
    layered = fields.Anisotropic(tensor, fields.Ensemble([1, 5], weights=[1, 3]))
    zones = fields.Zones({"left": layered}, default=7)
    assert zones.count == 2
    np.testing.assert_array_equal(zones.probabilities, [0.25, 0.75])
    values = draw(zones, SITES, 2)[1]
    assert (values[LEFT] == 5 * tensor).all()
    assert (values[~LEFT] == 7 * np.eye(2)).all()


def test_a_raster_need_cover_only_its_zone():
    zones = fields.Zones({"left": fields.Raster([[[3, 4]]], [(0, 0.5), (0, 1)])}, default=1)
    assert draw(zones, SITES, 1)[0].tolist() == [3, 4, 1, 1] * 2


def test_an_error_in_one_zone_skips_no_collective_call_of_another():
    calls = []
    sites = replace(SITES, evaluate=lambda item: calls.append(item) or SITES.evaluate(item))
    zones = fields.Zones({"left": fields.Raster([[[3]]], [(0, 0.1), (0, 1)]), "right": 2.0})
    with pytest.raises(ValueError, match="outside"):
        zones.bind(sites, Stream(0))
    assert calls == [2.0]


def test_custom_gets_the_samples_generator():
    values = draw(fields.Custom(lambda rng, x: rng.random() + x[0]), SITES, 3, seed=4)
    np.testing.assert_array_equal(values[2], Stream(4).generator(2).random() + SITES.x[0])
