"""Kept samples: their own solutions and fluxes for any source, against plain solves."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers.jobs import ROOT
from helpers.oracle import assert_close, rough
from helpers.water import EQUATION, POINTS, PUMPING, Water, named_hierarchy

import lodfenics as lod
from lodfenics.correction.one_sample import SampleSolver

FIELD = lod.fields.LogNormal(1e-4, 1.0, correlation_length=0.1)
COUNT = 6
OPTIONS = {"equation": EQUATION, "points": POINTS, "keep": COUNT}
OTHER_WELL = lod.Wells([[0.62, 0.13], POINTS[0]], [-2e-4, 1e-4], background=rough)
RUNS = {
    "localized": {"level": 2, "samples": 8},
    "a tolerance": {"solve_tolerance": 0.5},
}


@pytest.fixture(scope="module", params=RUNS)
def operator(request):
    return lod.compress(named_hierarchy(), FIELD, **OPTIONS, **RUNS[request.param])


@pytest.fixture(scope="module")
def water():
    return Water(named_hierarchy(), EQUATION)


@pytest.fixture(scope="module")
def samples(operator, water):
    return water.samples(FIELD, COUNT, scramblings=operator.info["scramblings"])


@pytest.fixture
def solves():
    """Counts the samples that are factored."""
    with mock.patch.object(SampleSolver, "take", autospec=True, side_effect=SampleSolver.take) as m:
        yield m


def assert_plain(spread, water, solutions, inflows):
    assert_close(spread.mean.x.array - 300, solutions.mean(axis=0) - 300, 1e-8)
    assert_close(spread.at_points - 300, solutions @ water.at(POINTS).T - 300, 1e-8)
    assert_close(spread.std.x.array, solutions.std(axis=0, ddof=1), 1e-8)
    assert_close(
        spread.quantile(0.1).x.array - 300, np.quantile(solutions, 0.1, axis=0) - 300, 1e-8
    )
    for name, each in inflows.items():
        assert_close(spread.inflow[name], each, 1e-8)


def test_any_source_has_the_plain_heads_maps_and_budgets(operator, water, samples, solves):
    assert_plain(operator.distribution(OTHER_WELL), water, *water.each(samples, OTHER_WELL))
    assert solves.call_count == COUNT


def test_named_wells_take_no_solve_beside_a_constant_or_the_last_background(
    operator, water, samples, solves
):
    def assert_heads(source):
        heads = water.each(samples, source)[0] @ water.at(POINTS).T
        assert_close(operator.distribution(source).at_points - 300, heads - 300, 1e-8)

    assert_heads(PUMPING)
    assert solves.call_count == 0
    for rate in (-1e-4, 3e-4):
        assert_heads(lod.Wells(POINTS[:2], rate, background=lambda x: 1e-4 * x[0] ** 2))
    assert solves.call_count == COUNT


def plain_flux(coefficient, solution):
    """The cell means of -A grad u."""
    space = fem.functionspace(solution.function_space.mesh, ("DG", 0, (len(ufl.grad(solution)),)))
    v = ufl.TestFunction(space)
    integrands = ufl.dot(-coefficient * ufl.grad(solution), v), sum(v)
    integrals, measures = (fem.assemble_vector(fem.form(f * ufl.dx)).array for f in integrands)
    return integrals / measures


def test_a_sample_has_its_coefficient_solution_and_flux(operator, water, samples, solves):
    solutions, _ = water.each(samples, PUMPING)
    fluxes = [
        plain_flux(a, water.plain.function(u)) for a, u in zip(samples, solutions, strict=True)
    ]
    spread = operator.distribution(PUMPING)
    sample = spread.sample(4)
    assert solves.call_count == 1
    assert_close(sample.coefficient.x.array, samples[4].x.array, 1e-14)
    assert_close(sample.solution.x.array - 300, solutions[4] - 300, 1e-8)
    assert_close(sample.flux.x.array, fluxes[4], 1e-8)
    assert_close(spread.mean_flux.x.array, np.mean(fluxes, axis=0), 1e-8)


def test_the_mean_flux_of_weighted_tensors_in_3d_survives_a_file(tmp_path):
    """The head 1 - x solves each of these, and a number among them stands for a tensor."""
    tensor = np.array([[2.0, 0.5, 0.3], [0.5, 1.0, 0.0], [0.3, 0.0, 4.0]])
    law = lod.fields.Ensemble([tensor, 7.0], weights=[3, 1])
    sides = dict.fromkeys(["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"], lambda x: 1 - x[0])
    hierarchy = lod.Hierarchy(lod.grid_mesh([0, 0.3, 1], [0, 0.6, 1], [0, 0.5, 1]), refinements=1)
    options = {"level": 1, "method": "exact", "keep": 2, "output": tmp_path / "op.npz"}
    lod.compress(hierarchy, law, dirichlet=sides, **options)
    flux = lod.load(tmp_path / "op.npz").distribution(0.0).mean_flux
    assert_close(flux.x.array.reshape(-1, 3), np.tile([3.25, 0.375, 0.225], (64, 1)), 1e-10)


def test_source_i_of_an_ensemble_goes_with_sample_i(operator, water, samples):
    sources = [lod.Wells([[0.2 + i / 10, 0.7]], -1e-4 * i, background=rough) for i in range(COUNT)]
    loads = [water.load(each) + water.load(replace(PUMPING, background=0.0)) for each in sources]
    solutions, inflows = zip(*map(water.solve, samples, loads), strict=True)
    inflows = {name: np.array([each[name] for each in inflows]) for name in inflows[0]}
    spread = operator.distribution(replace(PUMPING, background=lod.fields.Ensemble(sources)))
    assert_plain(spread, water, np.array(solutions), inflows)


def test_a_random_source_is_independent_of_the_same_field_as_the_coefficient():
    """On a rod with constant A and f, the inflow is -f and the head at the free end f / (2 A)."""
    field = lod.fields.Uniform(1, 3, cell_size=1.0)
    rod = lod.Hierarchy(lod.grid_mesh([0, 0.5, 1]), refinements=1)
    operator = lod.compress(rod, field, dirichlet={"xmin": 0}, points=[1.0], keep=256)
    spread = operator.distribution(field)
    source = -spread.inflow["xmin"]
    coefficient = 0.5 / operator.distribution(1.0).at_points[:, 0]
    assert spread.at_points[:, 0] == pytest.approx(source / (2 * coefficient))
    assert (source.mean(), source.var()) == pytest.approx((2, 1 / 3), rel=0.02)
    assert abs(np.corrcoef(source, coefficient)[0, 1]) < 3 / 256**0.5


@pytest.mark.parametrize("background", [0.0, lambda x: 1e-4 * np.sign(x[0] - 0.5)])
def test_a_closed_domain_has_the_plain_heads(background, solves):
    equation = lod.Diffusion(closed=True, flux={"left": 1e-4})
    source = lod.Wells(POINTS[:2], [-3e-4, 2e-4], background)
    options = {"level": 2, "samples": 3, "keep": 3, "equation": equation, "points": POINTS}
    spread = lod.compress(named_hierarchy(), FIELD, **options).distribution(source)
    assert solves.call_count == (3 if background else 0)
    water = Water(named_hierarchy(), equation)
    solutions, _ = water.each(water.samples(FIELD, 3), source)
    assert_close(spread.at_points, solutions @ water.at(POINTS).T, 1e-8)
    assert_close(spread.std.x.array, solutions.std(axis=0, ddof=1), 1e-8)


def test_a_kept_sample_takes_8_bytes_a_cell_beside_its_rows(tmp_path):
    paths = [tmp_path / f"{keep}.npz" for keep in (0, 20)]
    for path in paths:
        options = {"level": 4, "samples": 20, "method": "exact", "keep": int(path.stem)}
        lod.compress(named_hierarchy(), FIELD, output=path, **options)
    cells = named_hierarchy().sites.fine_cells
    assert paths[1].stat().st_size - paths[0].stat().st_size < 20 * 8.1 * cells


def test_bad_questions_name_their_cause(operator):
    spread = operator.distribution(0.0)
    for ask, cause in (
        (lambda: spread.sample(COUNT), "6 kept samples"),
        (lambda: spread.sample(-1), "at least 0"),
        (lambda: operator.distribution(lod.fields.Ensemble([1.0, 2.0])), "2 realisations.* 6"),
        (lambda: operator.distribution(lod.fields.Ensemble([1.0] * 6, range(1, 7))), "weights"),
        (lambda: operator.distribution(lod.Wells(POINTS, [1.0, 2.0])), "one for each of its 6"),
    ):
        with pytest.raises(ValueError, match=cause):
            ask()


def test_the_samples_of_version_2_warn_where_they_are_compressed(recwarn):
    operator = lod.load(ROOT / "tests" / "data" / "release-0.2.0-operator-questions.npz")
    named = lod.Wells(operator.info["points"], -1.0, background=2.0)
    spread = operator.distribution(named)
    assert not recwarn.list
    with pytest.warns(lod.LodWarning, match=r"0\.2.*std can be"):
        spread.quantile(0.5)
    with pytest.warns(lod.LodWarning, match="exact only for wells at the named points"):
        operator.distribution(lod.Wells([[0.5, 0.5]], -1.0))
    for ask in (
        lambda: spread.sample(0),
        lambda: spread.mean_flux,
        lambda: operator.distribution(FIELD),
        lambda: operator.margin(1.0),
    ):
        with pytest.raises(ValueError, match=r"lodfenics 0\.2.*Build it again"):
            ask()
