"""What holds for every field: reproducibility, invariance and stable descriptions."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from helpers.sites import draw, make_sites

from lodfenics import fields
from lodfenics.fields.base import Stream

FIELDS = {
    "uniform": lambda s: fields.Uniform(1, 9, cell_size=0.1 * s),
    "random": lambda s: fields.Uniform(1, 9, cell_size=0.05 * s, sampling="random"),
    "matern": lambda s: fields.LogNormal(1e-6, 1, correlation_length=0.2 * s, smoothness=1),
    "long": lambda s: fields.LogNormal(1, 1, correlation_length=2 * s, covariance="gaussian"),
    "grid": lambda s: fields.LogNormal(1, 1, correlation_length=0.1 * s, cell_size=0.1 * s),
    "phases": lambda s: fields.TwoPhase(1, 9, fraction=0.4, correlation_length=0.1 * s),
    "expansion": lambda s: fields.KarhunenLoeve(1, 1, correlation_length=0.3 * s, terms=12),
    "zones": lambda s: fields.Zones({"left": FIELDS["uniform"](s)}, FIELDS["matern"](s)),
    "custom": lambda s: fields.Custom(lambda rng, x: 1 + rng.random() + 0 * x[0]),
}
# Many of these points are on grid lines of the fields above.
POINTS = np.indices((19, 19)).reshape(2, -1) / 20 + [[0.025], [0.05]]


@pytest.mark.parametrize("name", FIELDS)
def test_a_sample_does_not_depend_on_the_ranks_or_the_order(name):
    field = FIELDS[name](1)
    whole = draw(field, make_sites(POINTS, (1, 1)), 6)
    for part in (slice(0, 0), slice(3, 4), slice(None, None, -3)):
        sample = field.bind(make_sites(POINTS[:, part], (1, 1)), Stream(0))
        for index in (5, 0, 3, 5):
            np.testing.assert_allclose(sample(index), whole[index, part], rtol=1e-13)
    assert np.isfinite(sample(10**9)).all()
    assert (whole[0] != whole[1]).any()
    assert (whole != draw(field, make_sites(POINTS, (1, 1)), 6, seed=1)).any()


@pytest.mark.parametrize(("scale", "shift"), [(1e5, 0), (1e-6, 0), (0.7, 1e6)])
@pytest.mark.parametrize("name", FIELDS)
def test_units_and_origin_do_not_matter(name, scale, shift):
    moved = make_sites(
        POINTS * scale + shift, [scale + shift] * 2, lower=[shift] * 2, spacing=scale / 32
    )
    expected = draw(FIELDS[name](1), make_sites(POINTS, (1, 1)), 2)
    tolerance = 1e-7 if shift else 1e-9  # The shift costs the coordinates six digits.
    np.testing.assert_allclose(draw(FIELDS[name](scale), moved, 2), expected, rtol=tolerance)


@pytest.mark.parametrize("lengths", [(0.1, 0.3), (0.1, 77.0, 0.3)])
def test_a_mesh_may_lie_in_another_plane(lengths):
    x = [POINTS[0], np.full(POINTS.shape[1], 4.0), POINTS[1]]
    upright = make_sites(x, (1, 4 + 1e-15, 1), lower=(0, 4, 0), gdim=3)
    for make in (
        lambda size: fields.Uniform(1, 2, cell_size=size),
        lambda size: fields.LogNormal(1, 1, correlation_length=size),
        lambda size: fields.KarhunenLoeve(1, 1, correlation_length=size, terms=5),
    ):
        expected = draw(make((0.1, 0.3)), make_sites(POINTS, (1, 1)), 1)
        np.testing.assert_allclose(draw(make(lengths), upright, 1), expected)


@pytest.mark.parametrize("name", FIELDS)
def test_fields_are_frozen_and_described_without_addresses(name):
    first, second = FIELDS[name](1), FIELDS[name](np.float64(1))
    assert repr(first) == repr(second)
    assert "0x" not in repr(first)
    with pytest.raises(FrozenInstanceError):
        first.anything = 1


def log_normal(**options):
    return fields.LogNormal(1, 1, **{"correlation_length": 1, **options})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fields.Uniform(0, 1, cell_size=1), "low must be finite and positive"),
        (lambda: fields.Uniform(2, 1, cell_size=1), "exceeds"),
        (lambda: fields.Uniform(1, "2", cell_size=1), "high must be a number"),
        (lambda: fields.Uniform(1, 2, cell_size=(1, np.nan)), "cell_size must be finite"),
        (lambda: fields.Uniform(1, 2, cell_size=[1] * 4), "one per axis"),
        (lambda: fields.Uniform(1, 2, cell_size=[1]), "extends along x, y"),
        (lambda: fields.Uniform(1, 2, cell_size=1, sampling="halton"), "'sobol', 'random'"),
        (lambda: fields.Uniform(1, 2, cell_size=1e-12), "GB of memory"),
        (lambda: fields.LogNormal(1, -1, correlation_length=1), "sigma"),
        (lambda: log_normal(covariance="cubic"), "'matern', 'exponential'"),
        (lambda: log_normal(smoothness=99), "gaussian"),
        (lambda: log_normal(cell_size=1e-12), "GB of memory"),
        (lambda: fields.TwoPhase(1, 2, fraction=30, correlation_length=1), "between 0 and 1"),
        (lambda: fields.KarhunenLoeve(1, 1, correlation_length=1, terms=0), "terms"),
        (lambda: fields.KarhunenLoeve(1, 1, correlation_length=1, terms=2.5), "integer"),
        (lambda: fields.KarhunenLoeve(1, 1, correlation_length=1, terms=10**8), "GB of memory"),
        (lambda: FIELDS["expansion"](1).kept_variance("mesh"), "Hierarchy"),
        (lambda: fields.Custom(lambda x: x), "two arguments"),
        (lambda: fields.Custom(3), "two arguments"),
        (lambda: fields.Anisotropic([[1, 1], [0, 1]], log_normal()), "symmetric"),
        (lambda: fields.Anisotropic([[1, 2], [2, 1]], log_normal()), "positive definite"),
        (lambda: fields.Anisotropic([[1, 2]], log_normal()), "d x d"),
        (lambda: fields.Anisotropic([1, 2, 3], log_normal()), "2 coordinates"),
        (lambda: fields.Anisotropic([1, 2], 3), "random field"),
        (lambda: fields.Anisotropic([1, 2], fields.Ensemble([np.eye(2)])), "scalar field"),
        (lambda: fields.Zones([1]), "dict"),
        (lambda: fields.Zones({}), "empty"),
        (lambda: fields.Zones({1.5: 1}), "integer tag"),
        (lambda: fields.Zones({"left": -1}), "zone 'left' must be finite and positive"),
        (lambda: fields.Zones({"clay": 1}), "Unknown zone 'clay'.*'left', 'right'"),
        (lambda: fields.Zones({"left": 1}), "no listed zone"),
        (lambda: fields.Zones({"left": 1, 1: 2}), "same zone"),
        (lambda: fields.Zones({"left": 1, "all": 2}), r"\['all', 'left'\]"),
        (lambda: fields.Zones({1: fields.Ensemble([1])}, fields.Ensemble([1, 2])), "same length"),
        (
            lambda: fields.Zones({1: fields.Ensemble([1, 2], [1, 3])}, fields.Ensemble([1, 2])),
            "same weights",
        ),
        (lambda: fields.Ensemble([]), "no samples"),
        (lambda: fields.Ensemble(iter([1])), "sequence"),
        (lambda: fields.Ensemble({0: 1}), "sequence"),
        (lambda: fields.Ensemble([1, 2], [1]), "one for each"),
        (lambda: fields.Ensemble([1, 2], [1, -1]), "positive sum"),
        (lambda: fields.Ensemble([1, 2], [1, np.inf]), "finite"),
        (lambda: fields.Ensemble([1, 2], [1, 1j]), "real numbers"),
        (lambda: fields.Raster(np.ones(2), [(0, 1), (0, 1)]), "samples, ny, nx"),
        (lambda: fields.Raster(np.ones((1, 2, 2)), (0, 1, 0, 1)), "extent must be"),
        (lambda: fields.Raster(np.ones((1, 2, 2)), [(0, 1), (0, 0.5)]), "outside"),
        (lambda: fields.Raster([np.ones((2, 2)), np.ones((4, 1))], [(0, 1)] * 2), "Raster 1"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(make(), make_sites(POINTS, (1, 1)), 2)
