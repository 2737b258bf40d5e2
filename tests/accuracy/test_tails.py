"""Heavy tails and noisy runs are told, and light ones are not."""

import warnings

import numpy as np
import pytest
from scipy import stats

import lodfenics as lod
from lodfenics.accuracy import tails

ROD = lod.Hierarchy(lod.grid_mesh(np.linspace(0, 1, 9)), refinements=2)
SQUARE = lod.Hierarchy(lod.grid_mesh(np.linspace(0, 1, 9), np.linspace(0, 1, 9)))


def constant(sigma):
    """The same everywhere, so that E[u] is exp(sigma^2 / 2) times the solution for A = 1."""
    return lod.fields.Custom(lambda rng, x: np.full(x.shape[1], rng.lognormal(0, sigma)))


@pytest.mark.parametrize("sigma", [0.3, 3.0])
def test_the_width_of_a_log_normal_tail_is_its_sigma(sigma):
    rows = np.random.default_rng(0).lognormal(5, sigma, (200, 512))
    widths = np.array([*map(tails.width, rows)]) / sigma
    assert widths.mean() == pytest.approx(1, abs=0.05)
    assert widths.std() < 0.16


@pytest.mark.parametrize("share", [0.01, 0.05, 0.5])
def test_a_jump_between_two_phases_is_no_tail(share):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(512) < share, 1e4, 1.0) * rng.uniform(1, 2, 512)
    assert tails.width(values) < tails.LIGHT


def test_what_is_unseen_is_the_mean_beyond_the_samples_reach():
    law = stats.lognorm(2.0)
    seen = law.expect(ub=law.isf(3 / 1000), conditional=True)
    assert tails.unseen(2.0, 1000) == pytest.approx(1 - seen / law.mean(), rel=1e-6)


@pytest.mark.parametrize("asked", ["solve_tolerance", "tolerance"])
def test_a_tail_beyond_the_cap_is_told(asked):
    with pytest.warns(lod.LodWarning) as caught:
        operator = lod.compress(ROD, constant(3.0), samples=256, method="exact", **{asked: 0.6})
    assert any("tails are too heavy" in str(each.message) for each in caught)
    with pytest.warns(lod.LodWarning) as caught:
        operator.margin(1.0)
    assert any("further off than its margin" in str(each.message) for each in caught)


def test_a_heavy_tail_within_the_cap_is_sampled_until_the_mean_is_right():
    errors = []
    with warnings.catch_warnings(action="error"):
        for seed in range(4):
            operator = lod.compress(
                ROD, constant(2.0), dirichlet={"xmin": 0}, solve_tolerance=0.3, seed=seed
            )
            errors.append(lod.probe(operator.solve(2.0), [1.0])[0] / np.exp(2) - 1)
    assert np.abs(errors).max() < 0.3


@pytest.mark.parametrize("samples", [None, 64])
def test_a_run_that_is_mostly_noise_says_what_to_do(samples):
    with pytest.warns(lod.LodWarning, match="mostly noise.*more samples.*solve_tolerance"):
        lod.compress(SQUARE, constant(2.5), samples=samples, method="exact")


@pytest.mark.parametrize(
    ("field", "samples"),
    [
        (lod.fields.Uniform(0.5, 10, cell_size=1 / 8), None),
        (lod.fields.LogNormal(1, 1, correlation_length=0.2), 16),
        (lod.fields.TwoPhase(1, 10, fraction=0.5, correlation_length=0.2), 64),
        ([1.0, 1e4], None),
    ],
)
def test_a_quiet_run_and_a_given_ensemble_say_nothing(field, samples):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lod.compress(SQUARE, field, samples=samples, method="exact")
    assert not caught
