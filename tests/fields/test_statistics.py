"""The distributions of the random fields, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers.sites import draw, make_sites, midpoints
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from lodfenics import fields
from lodfenics.fields import circulant, expansion
from lodfenics.fields.base import Stream
from lodfenics.fields.correlation import Correlation
from lodfenics.fields.points import unit_points

MODELS = {
    ("exponential", 1.5): lambda r: np.exp(-r),
    ("gaussian", 1.5): lambda r: np.exp(-(r**2) / 2),
    ("matern", 1.0): lambda r: (z := 2**0.5 * r + 1e-30) * special.k1(z),
    ("matern", 1.5): lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    ("matern", 2.5): lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def model_matrix(model, x, lengths):
    return MODELS[model](cdist(x.T / lengths, x.T / lengths))


def test_uniform_is_constant_on_grid_cells_and_stratified_in_each_scrambling():
    field = fields.Uniform(2, 10, cell_size=(0.25, 0.5))
    sample = field.bind(make_sites(midpoints(8, 4), (1, 1)), Stream(3, scramblings=2))
    values = np.array([sample(index) for index in range(32)]).reshape(16, 2, 2, 2, 4, 2)
    cells = values[:, :, :, :1, :, :1]
    assert (values == cells).all()
    assert len(np.unique(cells)) == cells.size
    strata = np.sort(np.floor((cells - 2) * 2), axis=0).reshape(16, -1)
    assert (strata == np.c_[:16]).all()


def test_random_access_gives_scipys_sobol_points():
    point = unit_points(7, Stream(5), "sobol")
    expected = qmc.Sobol(7, rng=Stream(5).generator(0)).random(256) + 2.0**-31
    np.testing.assert_array_equal([point(index) for index in range(256)], expected)


def test_uniform_goes_beyond_sobols_dimensions():
    sites = make_sites(midpoints(256, 256), (1, 1))
    first, second = draw(fields.Uniform(1, 3, cell_size=1 / 256), sites, 2)
    assert first.mean() == pytest.approx(2, abs=0.01)
    np.testing.assert_allclose(np.cov(first, second), np.eye(2) / 3, atol=0.006)


class Impulses:
    """A stream whose sample i is the i-th unit vector, which gives a linear map's columns."""

    term = None
    centred = False

    def generator(self, index):
        def standard_normal(shape):
            self.size = np.prod(shape)
            return np.eye(1, self.size, index).reshape(shape)

        return SimpleNamespace(standard_normal=standard_normal)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("shape", "lengths"), [((40,), 0.03), ((8,), 3.0), ((6, 4), (0.4, 0.1)), ((2, 3, 2), 0.2)]
)
def test_the_embedding_has_the_models_covariance_at_its_nodes(model, shape, lengths):
    field = fields.LogNormal(
        1,
        1,
        correlation_length=lengths,
        covariance=model[0],
        smoothness=model[1],
        cell_size=1 / np.array(shape),
    )
    x, stream = midpoints(*shape), Impulses()
    sample = field.bind(make_sites(x, [1] * len(shape)), stream)
    sample(0)
    columns = np.log([sample(index) for index in range(stream.size)])
    np.testing.assert_allclose(columns.T @ columns, model_matrix(model, x, lengths), atol=3e-4)


@pytest.mark.parametrize(
    ("model", "lengths", "samples"),
    [
        (("exponential", 1.5), (0.2,), 3000),
        (("matern", 2.5), (4.0,), 12000),
        (("matern", 1.5), (0.4, 0.1), 1500),
        (("gaussian", 1.5), (0.3, 0.2, 0.15), 300),
        pytest.param(("gaussian", 1.5), (0.3, 0.2, 0.15), 1000, marks=pytest.mark.long),
    ],
)
def test_log_normal_samples_have_the_models_moments(model, lengths, samples):
    x = np.random.default_rng(0).random((len(lengths), 200))
    field = fields.LogNormal(
        1e-6, 2, correlation_length=lengths, covariance=model[0], smoothness=model[1]
    )
    sites = make_sites(x, [1] * len(x), spacing=(1 / 256, 1 / 64, 1 / 16)[len(x) - 1])
    normal = np.log(draw(field, sites, samples) / 1e-6) / 2
    error = normal.T @ normal / samples - model_matrix(model, x, lengths)
    standard_error = np.sqrt(2 / samples)  # The largest of any entry.
    assert np.abs(normal.mean(axis=0)).max() < 3 * standard_error
    assert np.abs(error).max() < 4 * standard_error
    assert np.sqrt((error**2).mean()) < 1.5 * standard_error


def test_the_variance_is_right_between_the_nodes_of_a_coarse_grid():
    sites = make_sites(np.random.default_rng(0).random((2, 5000)), (1, 1))
    field = fields.LogNormal(1, 1, correlation_length=0.01, cell_size=0.02)
    assert np.log(draw(field, sites, 100)).var() == pytest.approx(1, abs=0.02)


def test_two_phases_have_their_fraction_and_sheppards_covariance():
    sites = make_sites(midpoints(1000), (1,), spacing=1e-3)
    values = draw(fields.TwoPhase(5, 1, fraction=0.2, correlation_length=0.01), sites, 300)
    assert set(values.ravel()) == {1, 5}
    assert (values == 5).mean() == pytest.approx(0.2, abs=0.015)
    signs = draw(fields.TwoPhase(3, 1, fraction=0.5, correlation_length=0.01), sites, 300) - 2
    expected = 2 / np.pi * np.arcsin(MODELS["matern", 1.5](1.0))
    assert (signs[:, 10:] * signs[:, :-10]).mean() == pytest.approx(expected, abs=0.02)


def test_eigenvalues_of_the_exponential_kernel_match_the_closed_form():
    length, terms = 0.3, 20

    def condition(w):
        return (length**2 * w**2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    roots = [optimize.brentq(condition, k * np.pi + 1e-6, (k + 1) * np.pi) for k in range(terms)]
    exact = 2 * length / (1 + (length * np.array(roots)) ** 2)
    computed = expansion.expand(Correlation(0.5), (length,), terms).eigenvalues
    np.testing.assert_allclose(computed, exact, rtol=1e-7)
    field = fields.KarhunenLoeve(1, 1, correlation_length=3, terms=terms, covariance="exponential")
    sites = make_sites([[5.0]], (10,))
    assert field.kept_variance(sites) == pytest.approx(exact.sum(), rel=1e-7)
    assert field.kept_variance(SimpleNamespace(sites=sites)) == field.kept_variance(sites)


@pytest.mark.parametrize("lengths", [(0.3,), (0.5, 0.3), (0.9, 0.7, 0.5)])
def test_a_long_expansion_has_the_models_covariance(lengths):
    x = np.random.default_rng(0).random((len(lengths), 40))
    field = fields.KarhunenLoeve(3, 2, correlation_length=lengths, terms=60, covariance="gaussian")
    normal = np.log(draw(field, make_sites(x, [1] * len(x)), 256) / 3) / 2
    expected = model_matrix(("gaussian", 1.5), x, lengths)
    np.testing.assert_allclose(normal.T @ normal / 256, expected, atol=0.08)
    assert np.abs(normal.mean(axis=0)).max() < 0.01  # Plain Monte Carlo would give about 0.1.


def test_the_kept_variance_is_that_of_the_samples():
    sites = make_sites(midpoints(30, 30), (1, 1))
    field = fields.KarhunenLoeve(1, 1, correlation_length=0.1, terms=10, covariance="exponential")
    variance = np.log(draw(field, sites, 256)).var()
    assert variance == pytest.approx(field.kept_variance(sites), rel=0.02)
    assert variance < 0.5


@pytest.mark.parametrize(
    "lengths", [(0.3, 0.3), pytest.param((0.5, 0.5, 0.5), marks=pytest.mark.long)]
)
def test_eigenfunctions_do_not_depend_on_the_eigensolver(lengths, monkeypatch):
    solve, eigh = expansion.expand.__wrapped__, linalg.eigh
    expected = solve(Correlation(np.inf), lengths, 40).modes.toarray()

    def reversed_eigh(matrix, driver):
        values, vectors = eigh(matrix[::-1, ::-1], driver=driver)
        return values, -vectors[::-1]

    monkeypatch.setattr(linalg, "eigh", reversed_eigh)
    computed = solve(Correlation(np.inf), lengths, 40).modes.toarray()
    np.testing.assert_allclose(computed, expected, atol=1e-9)


def test_a_slow_embedding_warns_and_an_impossible_one_is_refused(monkeypatch):
    field, sites = fields.LogNormal(1, 1, correlation_length=1), make_sites([[0.5]], (1,))
    monkeypatch.setattr(circulant, "_SLOW", 10)
    with pytest.warns(UserWarning, match="larger cell_size"):
        draw(field, sites, 1)
    monkeypatch.setattr(circulant, "_PADDINGS", (0.0,))
    with pytest.raises(ValueError, match="no non-negative circulant embedding"):
        draw(field, sites, 1)
