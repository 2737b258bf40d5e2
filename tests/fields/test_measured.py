"""Medians and sigmas that vary, turned covariances, and conditioning, against dense kriging."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers.grids import grid
from helpers.oracle import assert_close, box, distance
from helpers.water import named_hierarchy

import lodfenics as lod
from lodfenics.fields import KarhunenLoeve, LogNormal, Raster, TwoPhase, Zones
from lodfenics.fields.base import Stream

POINTS = np.array([[0.21, 0.33], [0.3, 0.4], [0.74, 0.58], [0.52, 0.9], [1.1, 0.2]])  # One outside
VALUES = np.array([20.0, 8.0, 0.1, 1.0, 9.0])


@cache
def square():
    return lod.Hierarchy(box("quadrilateral", 1), refinements=5)


def logs(field, sites, count, stream=None):
    sampler = field.on(sites).bind(sites, stream or Stream(0))
    return np.log([sampler(index) for index in range(count)])


def matern(first, second, lengths, angle):
    """With smoothness 1.5, between rows of points."""
    lags = first[:, None] - second
    turned = (lags[..., 0] + 1j * lags[..., 1]) * np.exp(-1j * np.radians(angle))
    lags = np.dstack([turned.real, turned.imag, lags[..., 2:]])
    z = np.sqrt(3) * np.linalg.norm(lags / lengths, axis=-1)
    return (1 + z) * np.exp(-z)


def dense_kriging(x, points, normals, errors, lengths, angle=0):
    """The mean and the variance at x of a field of variance 1."""
    across = matern(x, points, lengths, angle)
    among = matern(points, points, lengths, angle) + np.eye(len(points)) * errors**2
    weights = np.linalg.solve(among, across.T).T
    return weights @ normals, 1 - (weights * across).sum(axis=1)


def assert_has_the_law(samples, mean, variance, slack):
    """Within five standard errors everywhere, and the `slack` that interpolation takes."""
    count = len(samples)
    assert (abs(samples.mean(0) - mean) < 5 * np.sqrt(variance / count) + slack).all()
    assert (abs(samples.var(0) - variance) < 5 * variance * np.sqrt(2 / count) + slack / 4).all()


@pytest.mark.parametrize(
    ("lengths", "angle", "error"),
    [(0.2, 0, 0.0), (0.2, 0, np.array([0.5, 0.1, 0, 1, 0.3])), ((0.4, 0.15), 30, 0.2)],
)
def test_the_conditional_law_is_that_of_dense_kriging(lengths, angle, error):
    sites = square().sites
    data = {"measurements": (POINTS, VALUES), "measurement_error": error, "cell_size": 1 / 64}
    field = LogNormal(2.0, 1.5, correlation_length=lengths, angle=angle, **data)
    observed = np.log(VALUES / 2) / 1.5
    mean, variance = dense_kriging(sites.x[:2].T, POINTS, observed, error / 1.5, lengths, angle)
    centre = logs(field, sites, 1, Stream(0, centred=True))[0]
    assert abs((centre - np.log(2)) / 1.5 - mean).max() < 0.02
    assert_has_the_law((logs(field, sites, 1000) - np.log(2)) / 1.5, mean, variance, 0.02)


@pytest.mark.parametrize("samples", [80, pytest.param(400, marks=pytest.mark.long)])
def test_conditioning_in_3d_with_a_median_and_a_sigma_that_vary(samples):
    hierarchy = lod.Hierarchy(grid(np.linspace(5e5, 5e5 + 800, 9), np.arange(7) * 100, range(5)))
    sites = hierarchy.sites
    median = np.broadcast_to(10.0 ** -np.arange(4)[:, None, None], (4, 6, 8))
    sigma = 0.5 + (sites.x[1] > 300)
    cells = [3, 50, 120, 180]
    observed = np.array([2, -1, 0.5, -2])
    base = -np.log(10) * np.floor(sites.x[2])
    data = sites.x[:, cells].T, np.exp(base[cells] + sigma[cells] * observed)
    lengths = (200, 150, 1.5)
    field = LogNormal(
        median, lambda x: 0.5 + (x[1] > 300), correlation_length=lengths, measurements=data
    )
    normals = (logs(field, sites, samples) - base) / sigma
    assert abs(normals[:, cells] - observed).max() < 1e-3
    assert_has_the_law(normals, *dense_kriging(sites.x.T, data[0], observed, 0, lengths), 0.08)


@pytest.mark.parametrize("coarsening", [1, 2])
def test_mirrored_pairs_straddle_the_conditional_mean(coarsening):
    sites = replace(square().sites, coarsening=coarsening, extents=np.array([1, 1, 0]) / 32)
    field = LogNormal(1, 1, correlation_length=0.2, measurements=(POINTS, VALUES))
    samples = logs(field, sites, 1024, Stream(0, term=0))
    centre = logs(field, sites, 1, Stream(0, centred=True))[0]
    assert abs(samples[::2] + samples[1::2] - 2 * centre).max() < 1e-12
    mean, variance = dense_kriging(sites.x[:2].T, POINTS, np.log(VALUES), 0, 0.2)
    assert_has_the_law(samples[::2], mean, variance, 0.15)


def test_multilevel_sampling_gives_the_conditional_mean_solution():
    field = LogNormal(
        lambda x: 1 + 3 * x[1], 0.7, correlation_length=0.2, measurements=(POINTS, VALUES**0.6)
    )
    mean = lod.compress(square(), field, solve_tolerance=0.02).solve(1.0)
    # Beyond the tolerance, this allows for the sampling error of the 800 plain samples.
    assert distance(mean, lod.monte_carlo(square(), field, 1.0, samples=800)) < 0.025
    free = replace(field, measurements=None)
    assert distance(mean, lod.monte_carlo(square(), free, 1.0, samples=100)) > 0.1


@pytest.mark.parametrize(
    "field",
    [
        KarhunenLoeve(1, 1, correlation_length=(0.8, 0.1), angle=-45, terms=60),
        TwoPhase(1, np.e, fraction=0.5, correlation_length=(0.8, 0.1), angle=135),
    ],
)
def test_other_fields_turn_too(field):
    sites = square().sites
    places = [(8, 24), (16, 16), (24, 24)]
    cells = [np.abs(sites.x[:2].T * 32 - 0.5 - place).sum(1).argmin() for place in places]
    along, _, across = np.corrcoef(logs(field, sites, 256)[:, cells].T)[1]
    assert along > 0.45
    assert abs(across) < 0.2


@pytest.mark.parametrize("kind", [LogNormal, KarhunenLoeve])
def test_a_median_and_a_sigma_only_shift_and_scale_the_same_samples(kind):
    sites = square().sites
    options = {"correlation_length": 0.3} | ({"terms": 9} if kind is KarhunenLoeve else {})
    normals = logs(kind(1, 1, **options), sites, 2)
    median = Raster([[1.0, 1e3]], ((0, 1), (0, 1)))
    found = logs(kind(median, lambda x: x[1], **options), sites, 2)
    assert_close(found, np.log(1e3) * (sites.x[0] > 0.5) + sites.x[1] * normals, 1e-13)
    tensors = kind([(10, 1), (1, 2)], 1, **options).bind(sites, Stream(0))(0)
    assert_close(tensors, np.exp(normals[0])[:, None, None] * [(10, 1), (1, 2)], 1e-13)


def test_measurements_from_a_table_in_a_zone(tmp_path):
    hierarchy = named_hierarchy("quadrilateral")
    path = tmp_path / "pumping tests.csv"
    path.write_text("Well;K (m/s);Y;X\nA;0,002;0,515625;0,265625\n", encoding="utf-16")
    sand = LogNormal(1e-4, 2, correlation_length=0.2, measurements=path)
    for index in range(2):
        sample = lod.realisation(hierarchy, Zones({"west": sand, "east": 1.0}), index)
        found = lod.probe(sample, [[0.265625, 0.515625], [0.8, 0.5]])
        assert found == pytest.approx([0.002, 1], rel=2e-3)


def test_a_checkpoint_knows_its_measurements(tmp_path):
    def run(values):
        field = LogNormal(1, 1, correlation_length=0.2, measurements=(POINTS, values))
        lod.compress(square(), field, level=1, samples=2, checkpoint=tmp_path / "run.npz")

    run(VALUES)
    with pytest.raises(ValueError, match="field"):
        run(VALUES[::-1])


def test_close_measurements_that_differ_get_a_warning():
    data = [[0.5, 0.5], [0.5001, 0.5]], [0.1, 10]
    with pytest.warns(lod.LodWarning, match="misses the measurement"):
        samples = logs(
            LogNormal(1, 1, correlation_length=0.2, measurements=data), square().sites, 9
        )
    assert abs(samples).max() < 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"measurements": (POINTS, np.log(VALUES))}, "are positive"),
        ({"measurements": (POINTS.T, VALUES)}, "a row of coordinates for each value"),
        ({"measurements": (POINTS + 100, VALUES)}, "far outside the mesh"),
        ({"measurements": (POINTS[:, :1], VALUES)}, "1 coordinates each"),
        ({"measurements": ([[0, 0], [0, 0]], [1, 2])}, "differ: 1 and 2"),
        ({"measurements": (POINTS, VALUES * np.nan)}, "finite"),
        ({"measurements": (np.zeros((5001, 2)), np.ones(5001))}, "limit of 5,000"),
        ({"measurements": np.ones((5, 3))}, "must be a pair"),
        ({"measurements": (POINTS, VALUES), "measurement_error": [1, 2]}, "each of the 5"),
        ({"measurements": (POINTS, VALUES), "sigma": 0}, "sigma is 0 at the measurement"),
        ({"measurement_error": 0.1}, "needs measurements"),
        ({"median": lambda x: x[0] - 0.5}, r"median must be finite and positive.* at x = \["),
        ({"sigma": lambda x: -x[0]}, "sigma must be finite and zero or positive"),
        ({"median": LogNormal(1, 1, correlation_length=1)}, "is random"),
        ({"median": "k.tif"}, "For a file, give a raster"),
        ({"angle": "north"}, "number of degrees"),
    ],
)
def test_bad_data_are_refused_with_their_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        field = LogNormal(**{"median": 1, "sigma": 1, "correlation_length": 0.2} | options)
        lod.realisation(square(), field)


def test_repeats_of_an_exact_measurement_change_nothing():
    def field(rows, errors):
        data = POINTS[rows], VALUES[rows]
        return LogNormal(1, 1, correlation_length=0.2, measurements=data, measurement_error=errors)

    sites = square().sites
    repeated = field([0, 0, 1, 0, 2, 1], [0, 0, 0, 0, 0.2, 0.5])
    assert_close(logs(repeated, sites, 2), logs(field([0, 1, 2], [0, 0, 0.2]), sites, 2), 1e-12)
