"""One value for each layer of a grid, and what else such numbers may mean."""

import numpy as np
import pytest
from helpers.grids import X, Y, exact, grid, midpoints

import lodfenics as lod
from lodfenics.fields import Ensemble, LogNormal, Zones

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")
K = np.array([2, 0.5, 7, 3])
ACROSS = {"xmin": 5, "xmax": 0}


def layered(count, dim=3, **options):
    """Layers of the thickness 1, the first on top."""
    return grid([0, 1, 2, 3, 4.5, 5], Y if dim == 3 else None, -np.arange(count + 1), **options)


def transmissivity(data, coefficient, **options):
    width = 6 if data.mesh.topology.dim == 3 else 1
    return exact(data, coefficient, dirichlet=ACROSS, **options).inflow(0.0)["xmin"] / width


@pytest.mark.parametrize("dim", [2, 3])
def test_each_form_lands_in_its_layer(dim):
    column = K.reshape(-1, *[1] * (dim - 1))
    hierarchy = lod.Hierarchy(layered(4, dim, zones=column > 1), refinements=1)
    forms = [
        *(column, [column], [K], [K.tolist()], K.reshape(4, 1, 1), np.stack([column, 2 * column])),
        *(LogNormal(median, 0, correlation_length=1) for median in (column, K, K.tolist())),
        Zones({0: 0.5, 1: K * [1, np.nan, 1, 1]}),
    ]
    for form in forms:
        sample = lod.realisation(hierarchy, form)
        assert sample.x.array == pytest.approx(K[(-midpoints(sample)[dim - 1]).astype(int)])


def test_a_diagonal_tensor_for_each_layer():
    column = K[:3].reshape(3, 1, 1)
    for tensor in ([(column, 1.0, column / 9)], np.stack([column, 1 / column, 1 / column], -1)):
        assert transmissivity(layered(3), tensor) == pytest.approx(9.5)


def test_a_loaded_section_takes_a_source_for_each_layer(tmp_path):
    exact(layered(4, 2), [1.0], dirichlet={"xmin": 0}, output=tmp_path / "section.npz")
    assert lod.load(tmp_path / "section.npz").inflow(K)["xmin"] == pytest.approx(-5 * K.sum())


@pytest.mark.parametrize("dim", [2, 3])
def test_as_many_numbers_as_axes_and_layers_stay_a_tensor(dim):
    data = layered(dim, dim)
    for form in ([K[:dim]], [tuple(K[:dim])], LogNormal(K[:dim], 0, correlation_length=1)):
        with pytest.warns(lod.LodWarning, match=rf"diagonal tensor.*values, \({dim}, 1"):
            assert transmissivity(data, form, samples=1) == pytest.approx(dim * K[0])
    assert transmissivity(data, [np.diag(K[:dim])]) == pytest.approx(dim * K[0])
    assert transmissivity(layered(4, dim), [K[:dim]]) == pytest.approx(4 * K[0])


def test_bare_numbers_stay_samples():
    for form in (K, K.tolist()):
        with pytest.warns(lod.LodWarning, match=r"4 samples.*4 layers.*\(4, 1, 1\)"):
            assert transmissivity(layered(4), form) == pytest.approx(4 * K.mean())
    assert transmissivity(layered(4), Ensemble(K)) == pytest.approx(4 * K.mean())


def test_rows_of_a_plan_are_no_layers():
    plan = lod.Hierarchy(grid(X, X))
    assert lod.realisation(plan, K, 2).x.array == pytest.approx(7)
    with pytest.raises(ValueError, match=r"each layer or row have the shape \(4, 1\)"):
        lod.realisation(plan, [K])
    with pytest.raises(ValueError, match="each layer or row"):  # They may be a row of the section.
        lod.realisation(lod.Hierarchy(grid(X, z=X)), [K])
    square = np.outer(K, K)
    found = lod.realisation(plan, square[..., None]).x.array
    assert sorted(found) == pytest.approx(sorted(square.ravel()))
